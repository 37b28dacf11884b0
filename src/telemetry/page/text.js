// Elements and figures. Data only ever becomes text nodes and attribute values.

const $ = id => document.getElementById(id);
const isShown = part => part !== null && part !== undefined && part !== false;

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (isShown(value)) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter(isShown));
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const marked = (kind, ...children) => html("span", { class: kind }, children);
const note = (...children) => html("p", { class: "dim" }, children);
const joined = (...parts) => parts.flat().filter(Boolean).join(" · ");
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
// A name such as "constructor" must not find what every object has.
const entry = (object, name) => (object && Object.hasOwn(object, name) ? object[name] : undefined);

function section(id, title, extra, ...children) {
  return html("section", { id }, html("header", {}, html("h2", {}, title), extra), children);
}

function table(headings, rows) {
  const row = cells => html("tr", {}, cells.map((cell, place) => html("td", { "data-label": headings[place] }, cell)));
  const head = html("thead", {}, html("tr", {}, headings.map(heading => html("th", {}, heading))));
  return html("div", { class: "scroll" }, html("table", {}, head, html("tbody", {}, rows.map(row))));
}

const digits = value => String(Number(Math.abs(value) >= 100 ? value.toFixed(0) : value.toPrecision(3)));
const millis = value => (isShown(value) ? `${digits(value)} ms` : "–");
const percent = share => (isShown(share) ? `${Number((100 * share).toFixed(Math.abs(share) < 0.01 ? 2 : 1))} %` : "–");

function rate(bits) {
  if (!isShown(bits)) return "–";
  const [scale, prefix] = [[1e12, "T"], [1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([scale]) => bits >= scale) ?? [1, ""];
  return `${digits(bits / scale)} ${prefix}bit/s`;
}

function length(seconds) {
  const [scale, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([scale]) => Math.abs(seconds) >= 2 * scale) ?? [1, "s"];
  return `${Math.round(seconds / scale)} ${unit}`;
}

// In the browser's time zone, which the page names.
const twoDigits = number => String(number).padStart(2, "0");
function day(time) {
  const date = new Date(time);
  return `${date.getFullYear()}-${twoDigits(date.getMonth() + 1)}-${twoDigits(date.getDate())}`;
}
function clock(time) {
  const date = new Date(time);
  return [date.getHours(), date.getMinutes(), date.getSeconds()].map(twoDigits).join(":");
}
const moment = time => `${day(time)} ${clock(time)}`;

// Colours that differ to colour-blind readers too, and show on both backgrounds.
const COLOURS = ["#2f7fe0", "#e08a18", "#12a594", "#b05fe0", "#d6408b", "#8a9c20"];

// The configured links in their order, and then those that only the history knows.
function palette(status, points) {
  const past = points.flatMap(point => Object.keys(point.links));
  const names = [...new Set([...status.links.map(link => link.name), ...past])];
  return names.map((name, place) => ({ name, colour: COLOURS[place % COLOURS.length] }));
}

const dot = link => html("span", { style: `color: ${link.colour}` }, `● ${link.name}`);
const legend = (links, ...more) => html("span", { class: "legend" }, links.map(dot), more);
