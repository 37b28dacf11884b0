//! Keeps the file within its retention and its size.
//!
//! Each kind of content has a share of the room. Shares count only once the file is full: then the
//! kind that is farthest over its share gives up its oldest part, or that part's detail.

use std::collections::HashSet;

use ipnet::IpNet;
use rusqlite::types::Value;
use rusqlite::{Connection, params, params_from_iter};

use super::periods::{self, Period, TOP_TIER};
use crate::config::monitoring::History;

/// The most periods of each tier below the top: by default 2 days, 14 days and 90 days.
const MOST_PERIODS: [u32; TOP_TIER as usize] = [2_880, 2_016, 2_160];
/// A thinned period keeps this many of the busiest destinations, and of those that moved.
const BUSIEST: usize = 100;
const MOVED: usize = 400;
/// What led to a move, and what came of it, is within this time of it.
const AROUND_A_MOVE_MS: i64 = 3_600_000;
/// One step takes a twentieth of a table at most, so that it overshoots little, however small that is.
const STEPS_FOR_A_TABLE: i64 = 20;
const LONGEST_STEP: i64 = 2_000;
/// Typical rows, with their index entries. They only decide whose turn it is; the limit goes by the pages.
const RECORD_BYTES: i64 = 140;
const EVENT_BYTES: i64 = 150;
const MESSAGE_BYTES: i64 = 90;
const INCIDENT_BYTES: i64 = 2_000;
const TRACE_BYTES: i64 = 3_000;

#[derive(Clone, Copy, Debug)]
enum Content {
    /// The periods of a tier that have all their destinations, and those that are thinned.
    Whole(u8),
    Thinned(u8),
    /// The links' records as they were written, and those that are merged into hours.
    Records,
    HourlyRecords,
    /// A table of rows with an `id`, and the size of one.
    Rows(&'static str, i64),
}

/// In percent. With the default size and 10,000 destinations on two links, each of them keeps its
/// ten minutes for most of a day, its hours for some days, and its days for months.
const SHARES: [(Content, i64); 14] = [
    (Content::Whole(0), 3),
    (Content::Whole(1), 20),
    (Content::Whole(2), 16),
    (Content::Whole(3), 15),
    (Content::Thinned(0), 5),
    (Content::Thinned(1), 4),
    (Content::Thinned(2), 4),
    (Content::Thinned(3), 2),
    (Content::Records, 7),
    (Content::HourlyRecords, 3),
    (Content::Rows("event", EVENT_BYTES), 12),
    (Content::Rows("message", MESSAGE_BYTES), 3),
    (Content::Rows("incident", INCIDENT_BYTES), 3),
    (Content::Rows("trace", TRACE_BYTES), 3),
];

pub fn apply(db: &Connection, settings: History, uptime: f64) -> anyhow::Result<()> {
    expire(db, uptime - settings.retention.as_secs_f64())?;
    for (tier, most) in (0..).zip(MOST_PERIODS) {
        while number(db, &format!("SELECT count(*) FROM period WHERE tier = {tier}"))? > most.into() {
            if !delete_oldest(db, &format!("tier = {tier} AND parent IS NOT NULL"))? {
                break;
            }
        }
    }
    let pages = "SELECT (page_count - freelist_count) * page_size
        FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
    while number(db, pages)? > settings.max_size.cast_signed() {
        if !shrink(db)? {
            break;
        }
    }
    Ok(())
}

fn number(db: &Connection, query: &str) -> rusqlite::Result<i64> {
    Ok(db.prepare_cached(query)?.query_row([], |row| row.get::<_, Option<i64>>(0))?.unwrap_or(0))
}

/// Deletes what was recorded before `uptime`.
fn expire(db: &Connection, uptime: f64) -> anyhow::Result<()> {
    for table in ["record", "event", "trace"] {
        let first_kept = format!("SELECT rowid FROM {table} WHERE uptime > ? ORDER BY rowid LIMIT 1");
        let after_all = format!("SELECT max(rowid) + 1 FROM {table}");
        db.execute(&format!("DELETE FROM {table} WHERE rowid < coalesce(({first_kept}), ({after_all}))"), [uptime])?;
    }
    db.execute("DELETE FROM incident WHERE uptime <= ? AND end_ms IS NOT NULL", [uptime])?;
    delete_orphaned_messages(db)?;
    Period::select(db, "parent IS NULL AND uptime <= ?", [uptime])?.iter().try_for_each(|period| period.delete(db))
}

fn delete_orphaned_messages(db: &Connection) -> rusqlite::Result<usize> {
    let after_all = "SELECT max(id) + 1 FROM message";
    db.execute(&format!("DELETE FROM message WHERE id < coalesce((SELECT min(id) FROM event), ({after_all}))"), [])
}

/// Takes one step. False if nothing is left to give up.
fn shrink(db: &Connection) -> anyhow::Result<bool> {
    let mut fullness = Vec::new();
    for (content, share) in SHARES {
        fullness.push((content.bytes(db)? / share, content));
    }
    fullness.sort_by_key(|(fullness, _)| std::cmp::Reverse(*fullness));
    for (_, content) in fullness {
        if content.shrink(db)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The rowid of the first record that is not merged.
const FIRST_UNMERGED: &str =
    "SELECT rowid FROM record WHERE uptime > (SELECT merged FROM progress) ORDER BY rowid LIMIT 1";

impl Content {
    fn periods(self) -> String {
        match self {
            Self::Whole(tier) => format!("tier = {tier} AND omitted IS NULL"),
            Self::Thinned(tier) => format!("tier = {tier} AND omitted IS NOT NULL"),
            _ => "FALSE".to_owned(),
        }
    }

    fn rows(self, db: &Connection) -> rusqlite::Result<i64> {
        let query = match self {
            Self::Whole(_) | Self::Thinned(_) => return Ok(0),
            Self::Records => format!("SELECT (SELECT max(rowid) FROM record) + 1 - ({FIRST_UNMERGED})"),
            Self::HourlyRecords => format!("SELECT count(*) FROM record WHERE rowid < ({FIRST_UNMERGED})"),
            Self::Rows(table, _) => format!("SELECT (SELECT max(id) FROM {table}) + 1 - (SELECT min(id) FROM {table})"),
        };
        number(db, &query)
    }

    fn bytes(self, db: &Connection) -> rusqlite::Result<i64> {
        match self {
            Self::Whole(_) | Self::Thinned(_) => {
                number(db, &format!("SELECT sum(bytes) FROM period WHERE {}", self.periods()))
            }
            Self::Records | Self::HourlyRecords => Ok(self.rows(db)?.saturating_mul(RECORD_BYTES)),
            Self::Rows(_, size) => Ok(self.rows(db)?.saturating_mul(size)),
        }
    }

    /// False if it has nothing to give up.
    fn shrink(self, db: &Connection) -> anyhow::Result<bool> {
        let rows = self.rows(db)?;
        let step = (rows / STEPS_FOR_A_TABLE).clamp(1, LONGEST_STEP);
        let table = match self {
            Self::Whole(_) => return thin_oldest(db, &self.periods()),
            Self::Thinned(_) => return delete_oldest(db, &self.periods()),
            _ if rows == 0 => return Ok(false),
            Self::Records => return merge_records(db, step.max(rows.min(LONGEST_STEP) / 4)),
            Self::HourlyRecords => "record",
            Self::Rows(table, _) => table,
        };
        let oldest = format!("DELETE FROM {table} WHERE rowid IN (SELECT rowid FROM {table} ORDER BY rowid LIMIT ?)");
        let deleted = db.execute(&oldest, [step])?;
        delete_orphaned_messages(db)?;
        Ok(deleted > 0)
    }
}

fn oldest(db: &Connection, condition: &str) -> rusqlite::Result<Option<Period>> {
    Ok(Period::select(db, &format!("id = (SELECT min(id) FROM period WHERE {condition})"), [])?.pop())
}

/// Periods of one parent are thinned and deleted together, so that they stand in for it or do not.
fn with_siblings(db: &Connection, period: Period) -> rusqlite::Result<Vec<Period>> {
    match period.parent {
        Some(parent) => Period::select(db, "parent = ?", [parent]),
        None => Ok(vec![period]),
    }
}

fn delete_oldest(db: &Connection, condition: &str) -> anyhow::Result<bool> {
    let Some(period) = oldest(db, condition)? else { return Ok(false) };
    with_siblings(db, period)?.iter().try_for_each(|period| period.delete(db))?;
    Ok(true)
}

fn thin_oldest(db: &Connection, condition: &str) -> anyhow::Result<bool> {
    let Some(period) = oldest(db, condition)? else { return Ok(false) };
    if period.parent.is_none() && period.tier < TOP_TIER {
        periods::sum_up(db, period.tier)?;
        return Ok(true);
    }
    let parent = Period::select(db, "id = ?", [period.parent])?.pop();
    let kept = notable(db, parent.as_ref().unwrap_or(&period))?;
    for sibling in with_siblings(db, period)? {
        sibling.thin(db, |prefix| kept.contains(&prefix))?;
    }
    Ok(true)
}

/// The busiest destinations of a period, and the busiest of those that moved in it or near it.
fn notable(db: &Connection, period: &Period) -> anyhow::Result<HashSet<IpNet>> {
    let mut query = db.prepare_cached("SELECT prefix FROM event WHERE time_ms BETWEEN ? AND ? AND +prefix NOT NULL")?;
    let near = [period.span.start.saturating_sub(AROUND_A_MOVE_MS), period.span.end.saturating_add(AROUND_A_MOVE_MS)];
    let mut moved: HashSet<IpNet> = HashSet::new();
    for prefix in query.query_map(near, |row| row.get::<_, String>(0))? {
        moved.extend(prefix?.parse::<IpNet>());
    }
    let mut by_weight = Vec::new();
    let mut destinations = period.destinations(db);
    while let Some(figures) = destinations.next()? {
        by_weight.push((figures.weight, figures.prefix));
    }
    by_weight.sort_by(|a, b| b.0.total_cmp(&a.0));
    let prefixes = by_weight.iter().map(|(_, prefix)| *prefix);
    let busiest = prefixes.clone().take(BUSIEST);
    Ok(busiest.chain(prefixes.filter(|prefix| moved.contains(prefix)).take(MOVED)).collect())
}

/// Merges about `count` of the oldest unmerged records into one for each hour and link. Every sum is
/// kept. The newest record is never merged.
fn merge_records(db: &Connection, count: i64) -> anyhow::Result<bool> {
    let first = number(db, FIRST_UNMERGED)?;
    // The records of one batch have one uptime, and stay together.
    let next_batch = "SELECT rowid FROM record WHERE rowid > ?1
        AND uptime > (SELECT uptime FROM record WHERE rowid >= ?1 ORDER BY rowid LIMIT 1) ORDER BY rowid LIMIT 1";
    let end: Option<i64> = db.query_row(&format!("SELECT ({next_batch})"), [first + count - 1], |row| row.get(0))?;
    let Some(end) = end else { return Ok(false) };
    let mut sums = db.prepare_cached(
        "SELECT min(rowid), min(time), max(uptime), link, total(observed), total(down), sum(outages), sum(moves_in),
        sum(moves_out), total(rtt), total(rtt_weight), total(loss), total(loss_weight), total(within),
        total(within_weight), total(gain), total(gain_weight), total(offer), total(offer_weight)
        FROM record WHERE rowid >= ? AND rowid < ? GROUP BY time / 3600, link",
    )?;
    let columns = sums.column_count();
    let hours = sums.query_map([first, end], |row| (0..columns).map(|column| row.get(column)).collect())?;
    let hours: Vec<Vec<Value>> = hours.collect::<Result<_, _>>()?;
    let advance = "UPDATE progress SET merged = (SELECT max(uptime) FROM record WHERE rowid >= ? AND rowid < ?)";
    db.execute(advance, params![first, end])?;
    db.execute("DELETE FROM record WHERE rowid >= ? AND rowid < ?", [first, end])?;
    let mut insert = db.prepare_cached(
        "INSERT INTO record (rowid, time, uptime, link, observed, down, outages, moves_in, moves_out, rtt, rtt_weight,
        loss, loss_weight, within, within_weight, gain, gain_weight, offer, offer_weight)
        VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)",
    )?;
    for hour in hours {
        insert.execute(params_from_iter(hour))?;
    }
    Ok(true)
}
