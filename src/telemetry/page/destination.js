// One destination: its chart by link, why it is where it is, and its traces.

// What all the charts of a view share.
const frame = (history, links) => ({
  from: history.from_ms, to: history.to_ms, points: history.points, links, incidents: history.incidents.incidents,
});
const movesIn = history => history.events.filter(event => event.event === "move");

// A link without a carrier loses no probes, as none is sent.
const lostShare = path => (path.sent || path.down ? Math.max(path.lost / (path.sent || 1), path.sent ? 0 : path.down) : null);

function describePath(path) {
  const [low, median, high] = path.rtt_ms ?? [];
  return joined(
    path.rtt_ms && `${millis(median)} (${digits(low)} to ${digits(high)})`,
    `${path.lost} of ${path.sent} lost`,
    path.down > 0 && `down ${percent(path.down)} of the time`,
    path.rate_bps > 0 && rate(path.rate_bps));
}

function pathCharts(history, links) {
  const common = { ...frame(history, links), moves: movesIn(history), describe: describePath };
  const hasTraffic = history.points.some(point => Object.values(point.links).some(path => path.rate_bps));
  const spread = path => path.rtt_ms && [path.rtt_ms[0], path.rtt_ms[2]];
  const small = { ...common, height: 110, isFilled: true };
  return [
    note("Median RTT. The band holds 80 % of the replies. Drag across a chart to zoom."),
    chart({ ...common, title: "RTT", height: 240, value: path => path.rtt_ms?.[1] ?? null, spread, format: millis, least: 1 }),
    note("Loss"),
    chart({ ...small, title: "Loss", value: lostShare, format: percent, least: 0.02 }),
    hasTraffic && note("Traffic"),
    hasTraffic && chart({ ...small, title: "Traffic", value: path => path.rate_bps, format: rate, least: 1e3 }),
  ];
}

// Without a history, the daemon's memory holds the medians of about an hour.
function recentChart(history, links) {
  const spec = { title: "RTT", height: 240, moves: movesIn(history), value: path => path.rtt_ms, format: millis, least: 1 };
  return [note(`Only the recent past is shown: ${history.problem}`), chart({ ...frame(history, links), ...spec })];
}

function pathTable(destination, reasoning) {
  const row = path => {
    const verdict = reasoning.verdicts.find(verdict => verdict.link === path.link);
    const contenders = (path.contenders ?? []).map(other => `${memberName(other)}: ${millis(other.rtt_ms)}`);
    const facts = joined(
      verdict?.detail,
      path.member && `member ${memberName(path.member)}`,
      contenders.length > 0 && `compared: ${contenders.join(", ")}`,
      isShown(path.price) && `price ${path.price.toFixed(2)}`,
      isShown(path.one_way_delay_ms) && `${millis(path.one_way_delay_ms)} one way`);
    const name = marked(path.link === destination.active ? "active" : "", path.link);
    return [name, marked(path.state, path.state), millis(path.rtt_ms), percent(path.loss), millis(path.jitter_ms), verdict?.verdict, facts];
  };
  return table(["Link", "State", "RTT", "Loss", "Jitter", "Verdict", "Why"], destination.paths.map(row));
}

function explanationSections(explanation) {
  if (typeof explanation === "string") return section("explanation", "Now", null, note(explanation));
  const part = (id, subject, destination, reasoning) => {
    const facts = joined(`policy ${destination.policy}`, destination.target && `target ${destination.target}`,
      destination.peer && `peer ${destination.peer}`, destination.bgp && `BGP's choice: ${destination.bgp}`);
    return section(id, `${subject} leaves by ${destination.active ?? "an unknown link"} now`, marked("dim", facts),
      html("p", {}, `${reasoning.why[0].toUpperCase()}${reasoning.why.slice(1)}.`),
      destination.problem && html("p", { class: "warn" }, destination.problem),
      pathTable(destination, reasoning));
  };
  const classes = (explanation.classes ?? []).map((own, place) => part(null, `Class ${own.name}`, own, explanation.by_class[place]));
  return [part("explanation", explanation.prefix, explanation, explanation), classes];
}

function tracesSection(prefix, traces) {
  const trace = ({ time_ms, text }, place) => html("details", { id: `trace-${time_ms}`, open: place === 0 && "" },
    html("summary", {}, moment(time_ms)), html("pre", {}, text));
  return section("traces", "Latest traces", null,
    traces.length ? traces.map(trace) : note(`None yet. "routepilot traceroute ${prefix}" takes one.`));
}

function destinationParts({ status, history, explanation }, prefix) {
  const links = palette(status, history.points);
  return [
    html("p", {}, html("a", { href: address({ prefix: null }) }, "← All destinations")),
    section("paths", `Paths to ${prefix}`, legend(links, marked("dim", "┆ move"), marked("dim swatch", "incident")),
      history.problem ? recentChart(history, links) : pathCharts(history, links)),
    explanationSections(explanation),
    !history.problem && tracesSection(prefix, history.traces),
  ];
}
