// What is shown is all in the address, so that it can be shared: #PREFIX?range=24h&sort=loss

const RANGES = new Map([["1h", HOUR], ["6h", 6 * HOUR], ["24h", DAY], ["7d", 7 * DAY], ["30d", 30 * DAY], ["1y", 365 * DAY]]);
const ORDERS = [...$("sort").options].map(option => option.value);
const REFRESH = 10e3;
// A long range costs the daemon more, and changes less.
const SLOW_REFRESH = 60e3;
const TYPING_PAUSE = 250;
const LATEST_TIME = 8e15;

function chosen() {
  const [path, ...rest] = location.hash.slice(1).split("?");
  const query = new URLSearchParams(rest.join("?"));
  const whole = name => (/^\d+$/.test(query.get(name)) ? Math.min(Number(query.get(name)), LATEST_TIME) : null);
  const from = whole("from");
  return {
    prefix: /^[\da-f:.]+\/\d+$/i.test(path) ? path : null,
    range: RANGES.has(query.get("range")) ? query.get("range") : null,
    from,
    to: isShown(from) && whole("to") > from ? whole("to") : null,
    filter: query.get("filter") || null,
    sort: ORDERS.includes(query.get("sort")) ? query.get("sort") : null,
    page: whole("page"),
  };
}

const queryOf = fields => new URLSearchParams(Object.entries(fields).filter(([, value]) => isShown(value))).toString();

function address(changes) {
  const { prefix, ...fields } = { ...chosen(), ...changes };
  const query = queryOf(fields);
  return `#${prefix ?? ""}${query && "?"}${query}`;
}

function go(changes) {
  location.hash = address(changes);
}

async function get(path, fields = {}) {
  const response = await fetch(`${path}?${queryOf(fields)}`);
  if (!response.ok) throw new Error((await response.text()).trim());
  return response.json();
}

// The same shape as the history's, from what the daemon has in memory.
async function recentHistory(prefix, status, problem) {
  const [samples, events] = await Promise.all([get(prefix ? `rtt/${prefix}` : "rtt"), get("events.json")]);
  const points = samples.slice(1).map((sample, place) => ({
    start_ms: samples[place].time_ms,
    end_ms: sample.time_ms,
    links: Object.fromEntries(Object.entries(sample.rtt_ms).map(([name, rtt_ms]) => [name, { rtt_ms }])),
  }));
  const to_ms = points.at(-1)?.end_ms ?? Date.now();
  return {
    problem, points, to_ms,
    from_ms: points[0]?.start_ms ?? to_ms - HOUR,
    events: events.filter(event => !prefix || event.prefix === prefix).map(event => ({ ...event, mode: status.mode })),
    incidents: { incidents: [] },
  };
}

async function load({ prefix, range, from, to, filter, sort, page }) {
  const when = isShown(from) ? { from, to } : { from: -RANGES.get(range ?? "1h") };
  const status = await get("brief.json");
  const [history, overview, list, explanation] = await Promise.all([
    get("history.json", { ...when, prefix }).catch(error => recentHistory(prefix, status, error.message)),
    !prefix && get("overview.json"),
    !prefix && get("destinations.json", { ...when, filter, sort, page }),
    prefix && get(`explain/${prefix}`).catch(error => error.message),
  ]);
  return { status, history, overview, list, explanation };
}

function drawControls(choice) {
  const current = isShown(choice.from) ? null : choice.range ?? "1h";
  const link = range => html("a", { href: address({ range, from: null, to: null }), "aria-current": range === current && "true" }, range);
  $("ranges").replaceChildren(...[...RANGES.keys()].map(link));
  $("home").href = address({ prefix: null });
  $("list").hidden = Boolean(choice.prefix);
  $("sort").value = choice.sort ?? "prefix";
  if (document.activeElement !== $("filter")) $("filter").value = choice.filter ?? "";
  document.title = joined(choice.prefix, "routepilot");
}

function replaceParts(container, parts) {
  const opened = new Map([...container.querySelectorAll("details")].map(details => [details.id, details.open]));
  container.replaceChildren(...parts.flat(Infinity).filter(isShown));
  for (const details of container.querySelectorAll("details")) details.open = opened.get(details.id) ?? details.open;
}

function draw(data, { prefix }) {
  const { status, history } = data;
  $("summary").textContent = `${status.mode} mode · ${status.steered} of ${counted(status.total, "destination")} steered`;
  replaceParts($("view"), prefix ? destinationParts(data, prefix) : overviewParts(data));
  replaceParts($("journal"), journalParts(data, prefix));
  if (!prefix) drawList(data);
  if (!$("custom").open) {
    $("from").value = moment(history.from_ms).slice(0, 16);
    $("to").value = moment(history.to_ms).slice(0, 16);
  }
  drawCharts();
}

let timer;
let loads = 0;

async function refresh() {
  clearTimeout(timer);
  const number = ++loads;
  const choice = chosen();
  let pause = REFRESH;
  drawControls(choice);
  document.body.setAttribute("aria-busy", "true");
  try {
    const data = await load(choice);
    if (number !== loads) return;
    draw(data, choice);
    $("error").textContent = "";
    if (data.history.to_ms - data.history.from_ms > 6 * HOUR) pause = SLOW_REFRESH;
  } catch (error) {
    if (number !== loads) return;
    $("error").textContent = `These figures are stale: ${error.message}`;
  }
  document.body.setAttribute("aria-busy", "false");
  refreshAfter(pause);
}

// Not while someone is selecting text or a time range, nor while nobody looks.
function refreshAfter(pause) {
  const isInUse = () => String(getSelection()) !== "" || document.querySelector(".selection");
  timer = setTimeout(() => (document.hidden || isInUse() ? refreshAfter(1000) : refresh()), pause);
}

// The choice is kept where the browser allows it. Otherwise the system's setting decides.
function setUpTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const stored = act => { try { return act(localStorage); } catch { return null; } };
  const classes = document.documentElement.classList;
  system.onchange = () => classes.toggle("dark", (stored(store => store.theme) ?? (system.matches ? "dark" : "")) === "dark");
  system.onchange();
  $("theme").onclick = () => {
    const theme = classes.toggle("dark") ? "dark" : "light";
    stored(store => store.setItem("theme", theme));
  };
}

let typing;
$("filter").oninput = () => {
  clearTimeout(typing);
  typing = setTimeout(() => location.replace(address({ filter: $("filter").value || null, page: null })), TYPING_PAUSE);
};
$("sort").onchange = () => go({ sort: $("sort").value, page: null });
$("times").onsubmit = event => {
  event.preventDefault();
  const [from, to] = ["from", "to"].map(id => new Date($(id).value).getTime()).sort((a, b) => a - b);
  $("custom").open = false;
  go({ range: null, from, to: Math.max(to, from + MINUTE) });
};
onhashchange = event => {
  const subject = url => new URL(url).hash.slice(1).split("?")[0];
  if (subject(event.oldURL) !== subject(event.newURL)) scrollTo(0, 0);
  refresh();
};
onresize = drawCharts;
setUpTheme();
refresh();
