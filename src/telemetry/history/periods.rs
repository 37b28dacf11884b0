//! The periods in the file, and the destinations' figures in each.
//!
//! Periods form a tree. Those of the lowest tier are the daemon's records. Once a slot of the next
//! tier is over, its periods are summed into a *parent*, and so on up to days. The tree is stored, and
//! not derived from the times, so a restart or a step of the clock only makes for a shorter parent.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::ops::Range;

use ipnet::IpNet;
use rusqlite::{Connection, OptionalExtension, Params, params};
use serde::de::DeserializeOwned;

use super::figures::{DestinationFigures, SiteFigures};
use super::format::Unusable;

/// The slots of the tiers above the lowest: ten minutes, an hour, and a day in UTC.
const SLOTS_MS: [i64; 3] = [600_000, 3_600_000, 86_400_000];
pub const TOP_TIER: u8 = SLOTS_MS.len() as u8;
/// Summing holds a block of each child in memory. Only a very short `history.interval` gets here.
const MAX_CHILDREN: usize = 60;
/// Destinations in one row: enough to fill a few pages, and few enough to read for one of them.
const BLOCK: usize = 256;
/// What SQLite adds to a row, with its index entry.
const ROW_OVERHEAD: usize = 48;

#[derive(Clone, Debug)]
pub struct Period {
    pub id: i64,
    pub tier: u8,
    pub parent: Option<i64>,
    /// Milliseconds of the wall clock.
    pub span: Range<i64>,
    pub uptime: f64,
    /// The destinations that thinning has left out. `None` before that.
    pub omitted: Option<u32>,
}

impl Period {
    /// Those that meet `condition`, which is SQL, in the order in which they were made.
    pub fn select(db: &Connection, condition: &str, values: impl Params) -> rusqlite::Result<Vec<Self>> {
        let query = format!("SELECT id, tier, parent, start_ms, end_ms, uptime, omitted FROM period WHERE {condition}");
        let read = |row: &rusqlite::Row<'_>| {
            Ok(Self {
                id: row.get(0)?,
                tier: row.get(1)?,
                parent: row.get(2)?,
                span: row.get(3)?..row.get(4)?,
                uptime: row.get(5)?,
                omitted: row.get(6)?,
            })
        };
        let mut periods: Vec<Self> = db.prepare_cached(&query)?.query_map(values, read)?.collect::<Result<_, _>>()?;
        periods.sort_by_key(|period| period.id);
        Ok(periods)
    }

    /// Whether it holds every destination.
    pub fn is_whole(&self) -> bool {
        self.omitted.unwrap_or(0) == 0
    }

    pub fn length_ms(&self) -> i64 {
        self.span.end.saturating_sub(self.span.start)
    }

    pub fn site(&self, db: &Connection) -> anyhow::Result<SiteFigures> {
        let mut query = db.prepare_cached("SELECT site FROM period WHERE id = ?")?;
        decode(&query.query_row([self.id], |row| row.get::<_, Vec<u8>>(0))?)
    }

    pub fn destination(&self, db: &Connection, prefix: IpNet) -> anyhow::Result<Option<DestinationFigures>> {
        let mut query =
            db.prepare_cached("SELECT figures FROM block WHERE period = ? AND first <= ? ORDER BY first DESC LIMIT 1")?;
        let block: Option<Vec<u8>> = query.query_row(params![self.id, key(prefix)], |row| row.get(0)).optional()?;
        let Some(block) = block else { return Ok(None) };
        Ok(decode::<Vec<DestinationFigures>>(&block)?.into_iter().find(|figures| figures.prefix == prefix))
    }

    pub fn destinations<'a>(&self, db: &'a Connection) -> Destinations<'a> {
        Destinations { db, period: self.id, after: Some(Vec::new()), block: VecDeque::new() }
    }

    /// Takes out the destinations that `keep` refuses.
    pub fn thin(&self, db: &Connection, keep: impl Fn(IpNet) -> bool) -> anyhow::Result<()> {
        let mut kept = Vec::new();
        let mut omitted = 0;
        let mut destinations = self.destinations(db);
        while let Some(figures) = destinations.next()? {
            if keep(figures.prefix) {
                kept.push(figures);
            } else {
                omitted += 1;
            }
        }
        db.execute("DELETE FROM block WHERE period = ?", [self.id])?;
        let reset = "UPDATE period SET omitted = coalesce(omitted, 0) + ?, bytes = length(site) + ? WHERE id = ?";
        db.execute(reset, params![omitted, ROW_OVERHEAD as i64, self.id])?;
        write_blocks(db, self.id, &kept)
    }

    /// Its children go with it.
    pub fn delete(&self, db: &Connection) -> anyhow::Result<()> {
        for child in Self::select(db, "parent = ? AND tier < ?", params![self.id, self.tier])? {
            child.delete(db)?;
        }
        db.execute("DELETE FROM block WHERE period = ?", [self.id])?;
        db.execute("DELETE FROM period WHERE id = ?", [self.id])?;
        Ok(())
    }
}

/// Reads a period's destinations in order of prefix, a block at a time.
pub struct Destinations<'a> {
    db: &'a Connection,
    period: i64,
    /// The key of the last block read. `None` at the end.
    after: Option<Vec<u8>>,
    block: VecDeque<DestinationFigures>,
}

impl Destinations<'_> {
    fn peek(&mut self) -> anyhow::Result<Option<IpNet>> {
        while self.block.is_empty()
            && let Some(after) = self.after.take()
        {
            let next = "SELECT first, figures FROM block WHERE period = ? AND first > ? ORDER BY first LIMIT 1";
            let read = |row: &rusqlite::Row<'_>| Ok((row.get(0)?, row.get::<_, Vec<u8>>(1)?));
            let mut query = self.db.prepare_cached(next)?;
            if let Some((first, block)) = query.query_row(params![self.period, after], read).optional()? {
                self.after = Some(first);
                self.block = decode(&block)?;
            }
        }
        Ok(self.block.front().map(|figures| figures.prefix))
    }

    pub fn next(&mut self) -> anyhow::Result<Option<DestinationFigures>> {
        self.peek()?;
        Ok(self.block.pop_front())
    }
}

/// Sorts as prefixes do.
fn key(prefix: IpNet) -> Vec<u8> {
    match prefix.addr() {
        IpAddr::V4(address) => [&[4][..], &address.octets(), &[prefix.prefix_len()]].concat(),
        IpAddr::V6(address) => [&[6][..], &address.octets(), &[prefix.prefix_len()]].concat(),
    }
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> anyhow::Result<T> {
    Ok(postcard::from_bytes(bytes).map_err(|error| Unusable(format!("some of its figures are damaged: {error}")))?)
}

/// `destinations` are in order of prefix.
pub fn write_blocks(db: &Connection, period: i64, destinations: &[DestinationFigures]) -> anyhow::Result<()> {
    for block in destinations.chunks(BLOCK) {
        let bytes = postcard::to_stdvec(block)?;
        db.prepare_cached("INSERT INTO block VALUES (?, ?, ?)")?.execute(params![
            period,
            key(block[0].prefix),
            bytes
        ])?;
        let size = (bytes.len() + ROW_OVERHEAD) as i64;
        db.prepare_cached("UPDATE period SET bytes = bytes + ? WHERE id = ?")?.execute([size, period])?;
    }
    Ok(())
}

fn without_parent(db: &Connection, tier: u8) -> rusqlite::Result<Vec<Period>> {
    Period::select(db, "parent IS NULL AND tier = ?", [tier])
}

/// Adds a period that has no destinations yet, and gives its id. If it begins a new slot, the
/// periods before it get their parent.
pub fn begin(db: &Connection, tier: u8, span: Range<i64>, uptime: f64, site: &SiteFigures) -> anyhow::Result<i64> {
    if let Some(slot) = SLOTS_MS.get(usize::from(tier)) {
        let waiting = without_parent(db, tier)?;
        let is_elsewhere = |period: &Period| period.span.start.div_euclid(*slot) != span.start.div_euclid(*slot);
        if waiting.len() >= MAX_CHILDREN || waiting.iter().any(is_elsewhere) {
            sum_up(db, tier)?;
        }
    }
    let site = postcard::to_stdvec(site)?;
    let bytes = (site.len() + ROW_OVERHEAD) as i64;
    let mut insert = db.prepare_cached("INSERT INTO period VALUES (NULL, ?, NULL, ?, ?, ?, ?, NULL, ?)")?;
    Ok(insert.insert(params![tier, span.start, span.end, uptime, bytes, site])?)
}

/// Gives a parent to the periods of `tier` that have none.
pub fn sum_up(db: &Connection, tier: u8) -> anyhow::Result<()> {
    let children = without_parent(db, tier)?;
    let Some(last) = children.last() else { return Ok(()) };
    let mut site = SiteFigures::default();
    let mut span = last.span.clone();
    for child in &children {
        site.add(&child.site(db)?);
        span = span.start.min(child.span.start)..span.end.max(child.span.end);
    }
    let parent = begin(db, tier + 1, span, last.uptime, &site)?;
    db.execute("UPDATE period SET parent = ? WHERE parent IS NULL AND tier = ?", params![parent, tier])?;

    let mut readers: Vec<_> = children.iter().map(|child| child.destinations(db)).collect();
    let mut block = Vec::with_capacity(BLOCK);
    while let Some(figures) = DestinationFigures::merged(&take_lowest_prefix(&mut readers)?) {
        block.push(figures);
        if block.len() == BLOCK {
            write_blocks(db, parent, &block)?;
            block.clear();
        }
    }
    write_blocks(db, parent, &block)
}

/// What each reader has of the lowest prefix that any has left.
fn take_lowest_prefix(readers: &mut [Destinations<'_>]) -> anyhow::Result<Vec<DestinationFigures>> {
    let mut lowest = None;
    for reader in readers.iter_mut() {
        lowest = lowest.into_iter().chain(reader.peek()?).min();
    }
    let is_lowest = |figures: &mut DestinationFigures| Some(figures.prefix) == lowest;
    Ok(readers.iter_mut().filter_map(|reader| reader.block.pop_front_if(is_lowest)).collect())
}
