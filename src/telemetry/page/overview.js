// The overview: the links, their charts, and the parts that only some sites have.

function health(link) {
  if (link.state === "down") return marked("down", link.carrier ? "down" : "no carrier");
  if (link.outages.length) return marked("down", "outage");
  if (link.drained) return marked("warn", "drained");
  return marked(link.state, link.state);
}

function loadMeter(link, colour) {
  const whole = link.capacity_bps ?? link.commit_bps;
  const load = [isShown(link.load_bps) && `out ${rate(link.load_bps)}`, isShown(link.inbound_bps) && `in ${rate(link.inbound_bps)}`];
  const width = bits => `${Math.min(100, 100 * bits / whole)}%`;
  return [
    whole && html("div", { class: "meter" },
      html("span", { style: `width: ${width(link.load_bps ?? 0)}; background: ${colour}` }),
      link.commit_bps && html("span", { class: "commit", style: `left: ${width(link.commit_bps)}`, title: "commit" })),
    html("div", { class: "dim" }, joined(load, link.capacity_bps && `capacity ${rate(link.capacity_bps)}`)),
    link.commit_bps && html("div", { class: link.billed_bps > link.commit_bps ? "warn" : "dim" },
      `commit ${rate(link.commit_bps)} · 95th percentile ${rate(link.billed_bps)}`),
  ];
}

function linkCard(link, sums, colour) {
  const outage = ({ family, direction, moved_to, exposed }) => html("div", { class: "down" },
    joined(`${family.replace("ip", "IP")} outage, ${direction}`, moved_to && `traffic leaves by ${moved_to}`, exposed && `exposed: ${exposed}`));
  return html("div", { class: "card", style: `border-left-color: ${colour}` },
    html("b", {}, link.name), health(link), marked("dim", ` · ${joined(link.interface, link.backup_only && "backup only")}`),
    sums && html("div", {}, `best for ${percent(sums.best)} of the traffic · carries ${percent(sums.carried)}`),
    sums?.paths_down > 0 && html("div", { class: "warn" }, `${sums.paths_down} of ${sums.paths_up + sums.paths_down} paths are down`),
    loadMeter(link, colour),
    link.outages.map(outage),
    link.drain?.remains && html("div", { class: "warn" }, link.drain.remains),
    link.problem && html("div", { class: "down" }, link.problem));
}

function routerCard(status, router) {
  const isKernel = status.steering === "kernel";
  const state = isKernel ? (router.problem ? "down" : "up") : router.state;
  const facts = isKernel ? "steering by routes in the main table" : `${router.prefixes} prefixes · ${router.paths} paths`;
  return html("div", { class: "card" },
    html("b", {}, isKernel ? "Kernel routes" : `Router ${router.address}`),
    marked(["up", "established"].includes(state) ? "up" : "down", state),
    html("div", { class: "dim" }, router.problem ?? facts));
}

function siteCharts(status, history, links) {
  const common = { ...frame(history, links), height: 170 };
  const commits = status.links.map((link, place) => ({ value: link.commit_bps, colour: links[place].colour }));
  const limits = commits.filter(limit => limit.value);
  return [
    { title: "Delay behind the fastest link", value: link => link.lag_ms, format: millis, least: 1 },
    { title: "Loss", value: link => link.lost, format: percent, least: 0.01, isFilled: true },
    { title: "Traffic for which the link is best", value: link => link.best, format: percent, least: 1 },
    { title: limits.length ? "Outbound load, and commits" : "Outbound load", value: link => link.load_bps, format: rate, least: 1e3, limits },
  ].map(spec => section(null, spec.title, legend(links), chart({ ...common, ...spec })));
}

const sessionState = session => (session ? marked(session.state, joined(session.state, session.problem)) : "–");

function classesSection(status, sums) {
  const names = status.links.map(link => link.name);
  const classes = Object.keys(Object.values(sums)[0]?.classes ?? {});
  const row = name => [name, ...names.map(link => String(entry(entry(sums, link)?.classes, name) ?? 0))];
  return classes.length > 0 && section("classes", "Classes", marked("dim", "destinations by link"),
    status.marking_problem && html("p", { class: "down" }, status.marking_problem),
    table(["Class", ...names], classes.map(row)));
}

function peersSection(status) {
  const row = peer => [peer.name, sessionState(peer.session), peer.note];
  return status.peers.length > 0 && section("peers", "Peers", null, table(["Peer", "Session", "Measurement"], status.peers.map(row)));
}

function pricesSection(status, sums) {
  const links = status.links.filter(link => link.coop);
  const row = link => [link.name, entry(sums, link.name)?.price?.toFixed(2) ?? "–", sessionState(link.coop)];
  return links.length > 0 && section("prices", "Providers' prices", null, table(["Link", "Mean price", "Session"], links.map(row)));
}

const memberName = member => joined(member.address, member.asn && `AS${member.asn}`);

function exchangeSections(sums) {
  const MOST_MEMBERS = 10;
  return Object.entries(sums).filter(([, link]) => link.members).map(([name, { members }]) => {
    const busiest = members.sort((a, b) => b.destinations - a.destinations).slice(0, MOST_MEMBERS);
    return section(`exchange-${name}`, `Exchange ${name}`, marked("dim", `${counted(members.length, "member")} measured`),
      table(["Member", "Destinations carried"], busiest.map(member => [memberName(member), String(member.destinations)])));
  });
}

function inboundSection({ inbound }) {
  const remark = (own, link) =>
    joined(link.cause && `for ${link.cause}`, link.wanted && `wants ${link.wanted}, as ${link.reason}`, link.problem, own.problem);
  const rows = own => own.links.length
    ? own.links.map(link => [own.prefix, link.link, link.step, remark(own, link)])
    : [[own.prefix, "–", "–", own.problem]];
  return inbound && section("inbound", "Inbound steering", marked("dim", `${inbound.outage} for outages · ${inbound.load} for load`),
    table(["Own prefix", "Link", "Announcement", "Note"], inbound.prefixes.flatMap(rows)));
}

function overviewParts({ status, overview, history }) {
  const links = palette(status, history.points);
  const sums = overview.links;
  const open = overview.open_incidents;
  return [
    html("div", { class: "grid", id: "cards" },
      status.links.map((link, place) => linkCard(link, entry(sums, link.name), links[place].colour)),
      status.routers.map(router => routerCard(status, router))),
    open.length > 0 && fill(section("open", "Open incidents", null, incidentTable(open)), { class: "alarm" }, []),
    history.problem
      ? section(null, "Mean RTT of all destinations", legend(links), recentChart(history, links))
      : html("div", { class: "grid wide" }, siteCharts(status, history, links)),
    html("div", { class: "grid wide" },
      classesSection(status, sums), peersSection(status), pricesSection(status, sums), exchangeSections(sums), inboundSection(status)),
  ];
}

function gainText({ delay_ms, loss, outage_s }) {
  const way = (saved, better, worse) => (saved > 0 ? better : worse);
  return joined(
    Math.abs(delay_ms) >= 0.05 && `${millis(Math.abs(delay_ms))} ${way(delay_ms, "faster", "slower")}`,
    Math.abs(loss) >= 0.0001 && `${percent(Math.abs(loss))} ${way(loss, "less", "more")} loss`,
    Math.abs(outage_s) >= 0.5 && `${length(Math.abs(outage_s))} ${way(outage_s, "less", "more")} outage`);
}

function drawList({ status, list }) {
  const names = status.links.map(link => link.name);
  const now = (row, name) => {
    const path = entry(row.paths, name);
    if (!path) return marked("dim", "–");
    if (path.down) return marked("down", "down");
    return marked(row.active === name ? "active" : "dim", joined(millis(path.rtt_ms), path.loss > 0 && `${percent(path.loss)} loss`));
  };
  const cells = row => [
    html("a", { href: address({ prefix: row.prefix }) }, row.prefix),
    row.active ?? "–",
    ...names.map(name => now(row, name)),
    row.rate_bps ? rate(row.rate_bps) : null,
    row.worst_loss > 0 && `${percent(row.worst_loss)} by ${row.worst_link}`,
    (row.gain && gainText(row.gain)) || null,
    row.state,
  ];
  const gain = status.mode === "observe" ? "Gain on offer" : "Gain";
  const headings = ["Prefix", "Leaves by", ...names.map(name => `${name} now`), "Traffic", "Worst loss", gain, "State"];
  $("destinations").replaceChildren(table(headings, list.rows.map(cells)));
  $("count").textContent = `${list.found} found · page ${list.page} of ${list.pages}`;
  for (const [id, page] of [["back", list.page - 1], ["next", list.page + 1]]) {
    $(id).disabled = page < 1 || page > list.pages;
    $(id).onclick = () => go({ page });
  }
}
