// The incidents and the events of the time range.

const LISTED_EVENTS = 25;

// It opens the incident's first destination, with some time before and after.
function incidentLink(incident, prefix) {
  const end = incident.end_ms ?? Date.now();
  const margin = Math.max(10 * MINUTE, end - incident.start_ms);
  const span = { range: null, from: incident.start_ms - margin, to: incident.end_ms ? end + margin : null };
  return html("a", { href: address({ prefix, ...span }) }, prefix);
}

function incidentTable(incidents, chosen) {
  const row = incident => {
    const first = chosen ?? incident.moves[0]?.prefix;
    const lasted = length((incident.end_ms - incident.start_ms) / 1000);
    const { sent, lost } = incident.probes;
    return [
      moment(incident.start_ms),
      incident.end_ms === null ? marked("down", "still open") : `${incident.cut_short ? "at least " : ""}${lasted}`,
      incident.link,
      incident.kind === "loss" && sent ? `${percent(lost / sent)} loss` : incident.kind,
      first ? [incidentLink(incident, first), incident.prefix_count > 1 && ` and ${incident.prefix_count - 1} more`] : "the link",
      html("a", { href: `incidents/${Number(incident.id)}` }, `#${incident.id}`),
      joined(incident.located, incident.asn && `the paths cross AS${incident.asn}`, incident.notes),
    ];
  };
  return table(["Start", "Length", "Link", "What", "Prefixes", "Ticket", "Where"], incidents.map(row));
}

function whatHappened(event) {
  if (!["move", "class-move"].includes(event.event)) return event.event.replaceAll("-", " ");
  const verb = event.mode === "observe" || event.obstacle ? "would move " : "";
  return `${event.class ? `${event.class}: ` : ""}${verb}${event.from || "BGP"} → ${event.to || "BGP"}`;
}

function journalParts({ status, history }, prefix) {
  const { incidents, more } = history.incidents;
  const subject = event => event.prefix && !event.event.startsWith("inbound")
    ? html("a", { href: address({ prefix: event.prefix }) }, event.prefix)
    : event.prefix ?? event.link ?? (status.steering === "kernel" ? "kernel routes" : event.router);
  const row = event => [moment(event.time_ms), subject(event), whatHappened(event), event.message ?? event.reason];
  const events = history.events.slice(0, LISTED_EVENTS);
  const zone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  return [
    !history.problem && section("incidents", "Incidents", more > 0 && marked("dim", `and ${more} older`),
      incidents.length ? incidentTable(incidents, prefix) : note("None in this time.")),
    section("events", "Moves and other events", history.events.length > events.length && marked("dim", `the newest ${events.length}`),
      events.length ? table(["Time", "Subject", "Event", "Why"], events.map(row)) : note("None in this time.")),
    note(`From ${moment(history.from_ms)} to ${moment(history.to_ms)}. Times are in ${zone}.`),
  ];
}
