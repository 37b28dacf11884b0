//! Reads the file as it stood at one moment. The daemon need not run.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::path::Path;

use anyhow::Context;
use ipnet::IpNet;
use rusqlite::{Connection, OptionalExtension, Row, params};
use serde_json::{Map, Value};

use super::figures::LinkKey;
use super::format;
use super::incident::{Incident, Incidents, Ticket};
use super::periods::Period;
use crate::api::traceroute::Traceroute;

/// A trace belongs to an incident if it began this shortly before it, or after its last trouble.
const TRACE_SLACK_MS: i64 = 5_000;
/// Bounds a ticket's length, and the work for a list.
const TRACES_OF_AN_INCIDENT: usize = 4;
const INCIDENT_COLUMNS: &str = "id, end_ms, is_cut_short, facts";
const INCIDENTS_IN_SPAN: &str = "FROM incident WHERE start_ms < ?2 AND coalesce(end_ms, ?1) >= ?1 AND (?3 IS NULL OR instr(prefixes, ' ' || ?3 || ' '))";

/// Milliseconds of the wall clock.
pub type Span = Range<i64>;

pub struct Reader {
    pub(super) db: Connection,
    links: HashMap<LinkKey, String>,
}

/// The periods that overlap a span, by parent.
pub(super) struct Tree(HashMap<Option<i64>, Vec<Period>>);

impl Tree {
    pub fn roots(&self) -> &[Period] {
        self.0.get(&None).map_or(&[], Vec::as_slice)
    }

    /// Those in the span. `None` if it has none at all, or no longer.
    pub fn children(&self, parent: &Period) -> Option<&[Period]> {
        let children = self.0.get(&Some(parent.id))?;
        children.iter().all(|child| child.tier < parent.tier).then_some(children)
    }
}

/// Opens the history at `path` for `read`.
pub fn read<T>(path: &Path, read: impl FnOnce(&Reader) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let reader = Reader::open(path).with_context(|| format!("cannot read the history in {}", path.display()))?;
    read(&reader)
}

impl Reader {
    fn open(path: &Path) -> anyhow::Result<Self> {
        let db = format::open_for_reading(path)?;
        let mut query = db.prepare("SELECT id, name FROM link")?;
        let links = query.query_map([], |row| Ok((LinkKey(row.get(0)?), row.get(1)?)))?.collect::<Result<_, _>>()?;
        drop(query);
        Ok(Self { db, links })
    }

    pub fn link_names(&self) -> &HashMap<LinkKey, String> {
        &self.links
    }

    pub fn link_name(&self, link: LinkKey) -> &str {
        self.links.get(&link).map_or("?", String::as_str)
    }

    pub(super) fn tree(&self, span: &Span) -> anyhow::Result<Tree> {
        let mut by_parent: HashMap<_, Vec<_>> = HashMap::new();
        for period in Period::select(&self.db, "TRUE", [])? {
            let siblings = by_parent.entry(period.parent).or_default();
            if period.span.end > span.start && period.span.start < span.end {
                siblings.push(period);
            }
        }
        // The newest of each tier have no parent yet, and are newer the lower it is.
        by_parent.entry(None).or_default().sort_by_key(|period| std::cmp::Reverse(period.tier));
        Ok(Tree(by_parent))
    }

    /// Newest first, with the fields that the event command gets. With a prefix, those of that prefix.
    pub fn events(&self, span: &Span, prefix: Option<IpNet>, limit: u32) -> anyhow::Result<Vec<Map<String, Value>>> {
        let of_prefix = if prefix.is_some() { "prefix = ?3" } else { "?3 IS NULL" };
        let mut query = self.db.prepare(&format!(
            "SELECT time_ms, fields, prefix, text FROM event LEFT JOIN message USING (id)
            WHERE time_ms >= ?1 AND time_ms < ?2 AND {of_prefix} ORDER BY id DESC LIMIT ?4"
        ))?;
        let read = |row: &Row<'_>| -> anyhow::Result<_> {
            let mut fields: Map<String, Value> = serde_json::from_str(row.get_ref(1)?.as_str()?)?;
            fields.insert("time_ms".into(), row.get::<_, i64>(0)?.into());
            for (name, column) in [("prefix", 2), ("message", 3)] {
                fields.extend(row.get::<_, Option<String>>(column)?.map(|text| (name.into(), text.into())));
            }
            Ok(fields)
        };
        query.query_and_then(params![span.start, span.end, text(prefix), limit], read)?.collect()
    }

    /// The newest that began before `until_ms`, newest first.
    pub fn traces(&self, prefix: IpNet, until_ms: i64, limit: u32) -> anyhow::Result<Vec<Traceroute>> {
        let mut query =
            self.db.prepare("SELECT hops FROM trace WHERE prefix = ? AND time_ms < ? ORDER BY id DESC LIMIT ?")?;
        query.query_and_then(params![prefix.to_string(), until_ms, limit], trace)?.collect()
    }

    /// Those that overlap `span`, without their prefixes. With a prefix, those that affected it.
    pub fn incidents(&self, span: &Span, prefix: Option<IpNet>, limit: u32) -> anyhow::Result<Incidents> {
        let prefix = text(prefix);
        let listing = format!("SELECT {INCIDENT_COLUMNS} {INCIDENTS_IN_SPAN} ORDER BY id DESC LIMIT ?4");
        let mut query = self.db.prepare(&listing)?;
        let found = query.query_and_then(params![span.start, span.end, prefix, limit], incident)?;
        let mut incidents: Vec<Incident> = found.collect::<anyhow::Result<_>>()?;
        let begun = self.trace_times()?;
        for incident in &mut incidents {
            incident.located = locate(incident, &self.traces_of(incident, &begun)?);
        }
        let count = format!("SELECT count(*) {INCIDENTS_IN_SPAN}");
        let all: u32 = self.db.query_row(&count, params![span.start, span.end, prefix], |row| row.get(0))?;
        Ok(Incidents { version: 1, more: all as usize - incidents.len(), incidents })
    }

    pub fn open_incidents(&self, limit: u32) -> anyhow::Result<Vec<Incident>> {
        Ok(self.incidents(&(i64::MAX..i64::MAX), None, limit)?.incidents)
    }

    /// By link.
    pub fn incident_counts(&self, span: &Span) -> anyhow::Result<BTreeMap<String, u32>> {
        let mut query = self.db.prepare(&format!("SELECT link, count(*) {INCIDENTS_IN_SPAN} GROUP BY link"))?;
        let counts =
            query.query_map(params![span.start, span.end, text(None)], |row| Ok((row.get(0)?, row.get(1)?)))?;
        Ok(counts.collect::<Result<_, _>>()?)
    }

    pub fn ticket(&self, id: i64) -> anyhow::Result<Option<Ticket>> {
        let query = format!("SELECT {INCIDENT_COLUMNS}, prefixes FROM incident WHERE id = ?");
        let read = |row: &Row<'_>| Ok((incident(row), row.get::<_, String>(4)?));
        let Some((incident, prefixes)) = self.db.query_row(&query, [id], read).optional()? else { return Ok(None) };
        let mut incident = incident?;
        incident.prefixes = prefixes.split_whitespace().map(str::parse).collect::<Result<_, _>>()?;
        let traces = self.traces_of(&incident, &self.trace_times()?)?;
        incident.located = locate(&incident, &traces);
        Ok(Some(Ticket { version: 1, incident, traces }))
    }

    /// Each trace's start and id, in order of time.
    fn trace_times(&self) -> rusqlite::Result<Vec<(i64, i64)>> {
        let mut query = self.db.prepare("SELECT time_ms, id FROM trace ORDER BY time_ms")?;
        query.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?.collect()
    }

    /// The first that were taken in its time toward one of its prefixes, or any, if the whole link failed.
    fn traces_of(&self, incident: &Incident, begun: &[(i64, i64)]) -> anyhow::Result<Vec<Traceroute>> {
        let start = incident.start_ms.saturating_sub(TRACE_SLACK_MS);
        let end = incident.end_ms.unwrap_or(i64::MAX).saturating_add(TRACE_SLACK_MS);
        let in_time =
            begun[begun.partition_point(|(time, _)| *time < start)..].iter().take_while(|(time, _)| *time <= end);
        let mut query = self.db.prepare_cached(
            "SELECT hops FROM trace, incident WHERE trace.id = ? AND incident.id = ?
            AND (? OR instr(prefixes, ' ' || prefix || ' '))",
        )?;
        let mut traces = Vec::new();
        // An incident that stays open for weeks has many traces of others in its time.
        for (_, id) in in_time.take(25 * TRACES_OF_AN_INCIDENT) {
            for found in query.query_and_then(params![id, incident.id, !incident.notes.is_empty()], trace)? {
                traces.push(found?);
            }
            if traces.len() == TRACES_OF_AN_INCIDENT {
                break;
            }
        }
        Ok(traces)
    }
}

fn text(prefix: Option<IpNet>) -> Option<String> {
    prefix.map(|prefix| prefix.to_string())
}

fn trace(row: &Row<'_>) -> anyhow::Result<Traceroute> {
    serde_json::from_str(row.get_ref(0)?.as_str()?).context("a trace in the history is damaged")
}

fn incident(row: &Row<'_>) -> anyhow::Result<Incident> {
    let facts = serde_json::from_str(row.get_ref(3)?.as_str()?).context("an incident in the history is damaged")?;
    Ok(Incident { id: row.get(0)?, end_ms: row.get(1)?, cut_short: row.get(2)?, ..facts })
}

fn locate(incident: &Incident, traces: &[Traceroute]) -> Option<String> {
    let mut by_its_link = traces.iter().flat_map(|trace| &trace.links).filter(|trace| trace.link == incident.link);
    by_its_link.find_map(|trace| Some(trace.fault.as_ref()?.message.clone()))
}
