//! Writes batches to the file, and sets aside one that cannot be used.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use rusqlite::{Connection, ErrorCode, OptionalExtension, TransactionBehavior, params};
use tracing::warn;

use super::batch::{Batch, Details, News};
use super::figures::LinkKey;
use super::format::{self, Unusable};
use super::incident::Incident;
use super::{periods, thinning};
use crate::base::aside;
use crate::config::monitoring::History;

pub struct Store {
    pub path: PathBuf,
    pub settings: History,
}

impl Store {
    /// Opens the file anew each time, so that one that was removed or replaced is noticed. The first
    /// write of a run checks the file, and closes the incidents that the last run left open.
    pub fn append(&self, batches: &[Batch], is_first: bool) -> anyhow::Result<()> {
        let Err(error) = self.try_append(batches, is_first) else { return Ok(()) };
        let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
        if !error.is::<Unusable>() && !matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)) {
            return Err(error);
        }
        let aside = aside::set_aside(&self.path, "aside").with_context(|| format!("{error}; cannot set it aside"))?;
        warn!("set the history aside as {} and began a new one: {error}", aside.display());
        self.try_append(batches, false)
    }

    fn try_append(&self, batches: &[Batch], is_first: bool) -> anyhow::Result<()> {
        if let Some(directory) = self.path.parent() {
            fs::create_dir_all(directory)?;
        }
        if aside::exists_but_is_no_file(&self.path) {
            return Err(Unusable("it is not a file".into()).into());
        }
        let mut db = Connection::open(&self.path)?;
        let version = format::version(&db)?;
        if version == 0 {
            db.execute_batch("PRAGMA auto_vacuum = FULL")?;
        } else if is_first && db.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? != "ok" {
            return Err(Unusable("it fails SQLite's integrity check".into()).into());
        }
        db.set_prepared_statement_cache_capacity(64);
        let db = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        format::migrate(&db, version)?;
        if is_first {
            let end = "coalesce(iif(json_valid(facts), facts ->> 'last_trouble_ms', NULL), start_ms)";
            db.execute(&format!("UPDATE incident SET is_cut_short = 1, end_ms = {end} WHERE end_ms IS NULL"), [])?;
        }
        let uptime = db.query_row("SELECT uptime FROM progress", [], |row| row.get(0)).optional()?;
        let mut uptime: f64 = uptime.ok_or_else(|| Unusable("its table `progress` is empty".into()))?;
        for batch in batches {
            uptime += batch.covers.as_secs_f64();
            add_records(&db, batch, uptime)?;
            if let Some(details) = &batch.details {
                add_period(&db, batch, details, uptime)?;
            }
            add_news(&db, &batch.news, uptime)?;
        }
        db.execute("UPDATE progress SET uptime = ?", [uptime])?;
        thinning::apply(&db, self.settings, uptime)?;
        Ok(db.commit()?)
    }
}

fn add_records(db: &Connection, batch: &Batch, uptime: f64) -> rusqlite::Result<()> {
    let mut insert = db.prepare_cached("INSERT INTO record VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)")?;
    for (link, r) in &batch.links {
        let f = &r.figures;
        #[rustfmt::skip]
        insert.execute(params![
            batch.time_ms.div_euclid(1_000), uptime, link, r.observed.as_secs_f64(), r.down.as_secs_f64(), r.outages,
            r.moves_in, r.moves_out, f.rtt.sum, f.rtt.weight, f.loss.sum, f.loss.weight, f.within_bounds.sum,
            f.within_bounds.weight, f.gain.sum, f.gain.weight, f.offer.sum, f.offer.weight,
        ])?;
    }
    Ok(())
}

fn stored_key(db: &Connection, name: &str) -> rusqlite::Result<LinkKey> {
    db.prepare_cached("INSERT INTO link (name) SELECT ?1 WHERE ?1 NOT IN (SELECT name FROM link)")?.execute([name])?;
    db.prepare_cached("SELECT id FROM link WHERE name = ?")?.query_row([name], |row| row.get(0).map(LinkKey))
}

fn add_period(db: &Connection, batch: &Batch, details: &Details, uptime: f64) -> anyhow::Result<()> {
    let keys: Vec<LinkKey> = details.links.iter().map(|name| stored_key(db, name)).collect::<Result<_, _>>()?;
    let mut site = details.site.clone();
    let mut destinations = details.destinations.clone();
    let of_paths = destinations.iter_mut().flat_map(|figures| &mut figures.paths).map(|path| &mut path.link);
    for key in site.links.iter_mut().map(|link| &mut link.link).chain(of_paths) {
        *key = keys[key.0 as usize];
    }
    let span = batch.time_ms - batch.covers.as_millis() as i64..batch.time_ms;
    let period = periods::begin(db, 0, span, uptime, &site)?;
    periods::write_blocks(db, period, &destinations)
}

fn add_news(db: &Connection, news: &News, uptime: f64) -> anyhow::Result<()> {
    for event in &news.events {
        let prefix = event.prefix.map(|prefix| prefix.to_string());
        let row = params![event.time_ms, uptime, prefix, serde_json::to_string(&event.fields)?];
        let id = db.prepare_cached("INSERT INTO event VALUES (NULL, ?, ?, ?, ?)")?.insert(row)?;
        if let Some(message) = &event.message {
            db.prepare_cached("INSERT OR REPLACE INTO message VALUES (?, ?)")?.execute(params![id, message])?;
        }
    }
    for trace in &news.traces {
        let row = params![trace.time_ms, uptime, trace.prefix.to_string(), serde_json::to_string(trace)?];
        db.execute("INSERT INTO trace VALUES (NULL, ?, ?, ?, ?)", row)?;
    }
    news.incidents.iter().try_for_each(|incident| put_incident(db, incident, uptime))
}

/// An incident is known by its link and its start, until the file has given it a number.
fn put_incident(db: &Connection, incident: &Incident, uptime: f64) -> anyhow::Result<()> {
    // With a space on both sides of each, so that a query can look for one.
    let prefixes: String = incident.prefixes.iter().map(|prefix| format!(" {prefix} ")).collect();
    let facts = serde_json::to_string(&Incident { prefixes: Vec::new(), ..incident.clone() })?;
    let row = params![incident.link, incident.start_ms, incident.end_ms, uptime, facts, prefixes];
    let update = "UPDATE incident SET end_ms = ?3, is_cut_short = 0, uptime = ?4, facts = ?5, prefixes = ?6
        WHERE link = ?1 AND start_ms = ?2";
    if db.execute(update, row)? == 0 {
        db.execute("INSERT INTO incident VALUES (NULL, ?1, ?2, ?3, 0, ?4, ?5, ?6)", row)?;
    }
    Ok(())
}
