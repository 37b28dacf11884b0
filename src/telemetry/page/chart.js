// Charts over time, drawn as SVG at the width that they are given.

const MARGIN = { left: 66, right: 10, top: 8, bottom: 20 };
const MINUTE = 60e3;
const HOUR = 60 * MINUTE;
const DAY = 24 * HOUR;
const TIME_STEPS = [
  ...[1, 5, 10, 30].map(count => count * 1000),
  ...[1, 2, 5, 10, 15, 30].map(count => count * MINUTE),
  ...[1, 2, 3, 6, 12].map(count => count * HOUR),
  ...[1, 2, 7, 14, 30, 90, 365].map(count => count * DAY),
];
// Pixels: the room for a label of time, and the least drag that selects a range.
const LABEL_WIDTH = 56;
const LEAST_DRAG = 8;

function timeTicks(from, to, width) {
  const least = (to - from) * LABEL_WIDTH / width;
  const step = TIME_STEPS.find(step => step >= least) ?? least;
  const offset = new Date(from).getTimezoneOffset() * MINUTE;
  const first = Math.ceil((from - offset) / step) * step + offset;
  const times = Array.from({ length: Math.floor((to - first) / step) + 1 }, (_, place) => first + place * step);
  const isDate = time => step >= DAY || clock(time) === "00:00:00";
  return times.map(time => [time, isDate(time) ? day(time).slice(5) : clock(time).slice(0, step < MINUTE ? 8 : 5)]);
}

function valueTicks(highest, count) {
  const power = 10 ** Math.floor(Math.log10(highest / count));
  const step = power * [1, 2, 2.5, 5, 10].find(factor => factor * power * count >= highest * 0.9999);
  return Array.from({ length: Math.ceil(highest / step - 1e-4) + 1 }, (_, place) => place * step);
}

// The stretches of points that have a value and follow each other, so that a gap stays a gap.
function runs(points, read) {
  const found = [];
  let last = null;
  for (const point of points) {
    const value = read(point);
    if (!isShown(value)) {
      last = null;
      continue;
    }
    const follows = last && point.start_ms - last.end_ms < (last.end_ms - last.start_ms) / 2;
    if (!follows) found.push([]);
    found.at(-1).push({ start: point.start_ms, end: point.end_ms, value });
    last = point;
  }
  return found;
}

function drawLink(spec, link, x, y) {
  const of = read => point => (entry(point.links, link.name) ? read(point.links[link.name]) : null);
  const steps = (run, pick) => run.flatMap(({ start, end, value }) => [start, end].map(time => `${x(time)} ${y(pick(value))}`));
  const outline = (run, low, high) => `M${[...steps(run, high), ...steps(run, low).reverse()].join("L")}Z`;
  const area = (read, low, high) => {
    const d = runs(spec.points, of(read)).map(run => outline(run, low, high)).join("");
    return svg("path", { class: "spread", fill: link.colour, d });
  };
  const d = runs(spec.points, of(spec.value)).map(run => `M${steps(run, value => value).join("L")}`).join("");
  return [
    spec.spread && area(spec.spread, ([low]) => low, ([, high]) => high),
    spec.isFilled && area(spec.value, () => 0, value => value),
    svg("path", { class: "series", "data-link": link.name, stroke: link.colour, d }),
  ];
}

function highestValue(spec) {
  const figures = spec.points.flatMap(point => Object.values(point.links));
  const highest = Math.max(spec.least, ...figures.map(spec.value), ...(spec.limits ?? []).map(limit => limit.value));
  // One wild reply must not flatten the medians, so the spread may run off the top.
  const spread = spec.spread ? Math.max(0, ...figures.map(figure => spec.spread(figure)?.[1] ?? 0)) : 0;
  return Math.max(highest, Math.min(spread, 2 * highest));
}

function drawChart(spec, width) {
  const { from, to, height } = spec;
  const right = width - MARGIN.right;
  const floor = height - MARGIN.bottom;
  const ticks = valueTicks(highestValue(spec), height > 150 ? 5 : 2);
  const within = share => Math.min(1, Math.max(0, share));
  const x = time => +(MARGIN.left + (right - MARGIN.left) * within((time - from) / (to - from))).toFixed(1);
  const y = value => +(floor - (floor - MARGIN.top) * within(value / ticks.at(-1))).toFixed(1);
  const across = value => `M${MARGIN.left} ${y(value)}H${right}`;
  const shade = ({ start_ms, end_ms }) => svg("rect", {
    class: "incident", x: x(start_ms), width: Math.max(2, x(end_ms ?? to) - x(start_ms)), y: MARGIN.top, height: floor - MARGIN.top,
  });
  const labels = timeTicks(from, to, right - MARGIN.left).filter(([time]) => x(time) < width - 16);
  return svg("svg", { viewBox: `0 0 ${width} ${height}`, height, role: "img", "aria-label": spec.title },
    ticks.map(value => [
      svg("path", { class: "rule", d: across(value) }),
      svg("text", { x: MARGIN.left - 6, y: y(value) + 4, "text-anchor": "end" }, spec.format(value)),
    ]),
    labels.map(([time, label]) => svg("text", { x: x(time), y: height - 4, "text-anchor": "middle" }, label)),
    spec.incidents.map(shade),
    (spec.limits ?? []).map(limit => svg("path", { class: "limit", stroke: limit.colour, d: across(limit.value) })),
    spec.links.map(link => drawLink(spec, link, x, y)),
    (spec.moves ?? []).map(move => svg("path", { class: "move", d: `M${x(move.time_ms)} ${MARGIN.top}V${floor}` })),
    !spec.points.length && svg("text", { x: width / 2, y: height / 2, "text-anchor": "middle" }, "Nothing is recorded for this time yet"));
}

// What the pointer is over. `slack` is the time that a few pixels stand for.
function describeMoment(spec, time, slack) {
  const point = spec.points.find(point => point.start_ms <= time && time <= point.end_ms);
  const describe = spec.describe ?? (figures => spec.format(spec.value(figures)));
  const links = spec.links.filter(link => entry(point?.links, link.name));
  const moves = (spec.moves ?? []).filter(move => Math.abs(move.time_ms - time) <= slack).slice(0, 3);
  return [
    point && html("div", { class: "dim" }, `${moment(point.start_ms)} to ${clock(point.end_ms)}`),
    ...links.map(link => html("div", {}, dot(link), ` ${describe(point.links[link.name])}`)),
    ...moves.map(move => html("div", {}, joined(`${clock(move.time_ms)} ${whatHappened(move)}`, move.message))),
  ].filter(Boolean);
}

// A pointer shows the figures under it, and a drag selects a time range.
function followPointer(box, spec, tip) {
  const place = event => event.clientX - box.getBoundingClientRect().left;
  const perPixel = () => (spec.to - spec.from) / (box.clientWidth - MARGIN.left - MARGIN.right);
  const timeAt = pixel => Math.round(spec.from + (pixel - MARGIN.left) * perPixel());
  const selection = svg("rect", { class: "selection", y: 0, height: spec.height });
  let anchor = null;
  box.onpointermove = event => {
    const pixel = place(event);
    tip.replaceChildren(...describeMoment(spec, timeAt(pixel), 5 * perPixel()));
    tip.hidden = !tip.childNodes.length;
    const isLeft = pixel < box.clientWidth / 2;
    tip.style.left = isLeft ? `${pixel + 14}px` : "";
    tip.style.right = isLeft ? "" : `${box.clientWidth - pixel + 14}px`;
    if (anchor !== null) {
      box.firstChild.append(fill(selection, { x: Math.min(anchor, pixel), width: Math.abs(pixel - anchor) }, []));
    }
  };
  box.onpointerdown = event => {
    anchor = place(event);
    box.onpointermove(event);
  };
  box.onpointerleave = event => {
    anchor = null;
    selection.remove();
    tip.hidden = event.pointerType === "mouse" || tip.hidden;
  };
  box.onpointerup = event => {
    const ends = [anchor ?? place(event), place(event)].sort((a, b) => a - b);
    anchor = null;
    if (ends[1] - ends[0] >= LEAST_DRAG) go({ range: null, from: timeAt(ends[0]), to: timeAt(ends[1]) });
  };
}

// `spec` has: title, from, to, height, points, links, incidents, value(figures), format(value), and the least top of
// the scale. It may have: spread(figures), isFilled, describe(figures), moves and limits.
function chart(spec) {
  const tip = html("div", { class: "tip", hidden: "" });
  const box = html("div", { class: "chart", style: `height: ${spec.height}px` });
  box.draw = () => box.replaceChildren(drawChart(spec, box.clientWidth), tip);
  followPointer(box, spec, tip);
  return box;
}

// A chart knows its width only once it is in the document.
const drawCharts = () => document.querySelectorAll(".chart").forEach(box => box.draw());
