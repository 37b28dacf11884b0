//! The SQLite file: its format, its retention, and what becomes of one that cannot be used.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use rusqlite::{Connection, ErrorCode, params};
use tracing::warn;

use super::Batch;
use crate::base::aside;
use crate::config::monitoring::History;

const VERSION: i64 = 1;
/// `uptime` is the seconds recorded so far. Retention goes by it, so a wrong date erases nothing.
const SCHEMA: &str = "CREATE TABLE record (
    time INTEGER NOT NULL, uptime REAL NOT NULL, link TEXT NOT NULL, observed REAL, down REAL,
    outages INTEGER, moves_in INTEGER, moves_out INTEGER, rtt REAL, rtt_weight REAL, loss REAL, loss_weight REAL,
    within REAL, within_weight REAL, gain REAL, gain_weight REAL, offer REAL, offer_weight REAL) STRICT";

/// Why a file is no history that this version can use.
#[derive(Debug)]
struct Unusable(String);

impl std::fmt::Display for Unusable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

/// False for an empty file.
pub fn is_initialised(db: &Connection) -> anyhow::Result<bool> {
    let version: i64 = db.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    let schema: Option<String> =
        db.query_row("SELECT max(sql) FROM sqlite_schema WHERE type = 'table'", [], |row| row.get(0))?;
    match (version, schema) {
        (0, None) => Ok(false),
        (VERSION, Some(schema)) if schema == SCHEMA => Ok(true),
        (0 | VERSION, _) => Err(Unusable("its tables are not those of a history".into()).into()),
        _ => Err(Unusable(format!("it has format version {version}, and this program knows {VERSION}")).into()),
    }
}

pub struct Store {
    pub path: PathBuf,
    pub settings: History,
}

impl Store {
    /// Opens the file anew each time, so that one that was removed or replaced is noticed.
    pub fn append(&self, batches: &[Batch], verify: bool) -> anyhow::Result<()> {
        let Err(error) = self.try_append(batches, verify) else { return Ok(()) };
        let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
        if !error.is::<Unusable>() && !matches!(code, Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)) {
            return Err(error);
        }
        let aside = aside::set_aside(&self.path, "aside").with_context(|| format!("{error}; cannot set it aside"))?;
        warn!("set the history aside as {} and began a new one: {error}", aside.display());
        self.try_append(batches, false)
    }

    fn try_append(&self, batches: &[Batch], verify: bool) -> anyhow::Result<()> {
        if let Some(directory) = self.path.parent() {
            fs::create_dir_all(directory)?;
        }
        if aside::exists_but_is_no_file(&self.path) {
            return Err(Unusable("it is not a file".into()).into());
        }
        let mut db = Connection::open(&self.path)?;
        let initialised = is_initialised(&db)?;
        if !initialised {
            db.execute_batch("PRAGMA auto_vacuum = FULL")?;
        } else if verify && db.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0))? != "ok" {
            return Err(Unusable("it fails SQLite's integrity check".into()).into());
        }
        let db = db.transaction()?;
        if !initialised {
            db.execute_batch(&format!("{SCHEMA}; PRAGMA user_version = {VERSION}"))?;
        }
        let newest = "SELECT coalesce((SELECT uptime FROM record ORDER BY rowid DESC LIMIT 1), 0.0)";
        let mut uptime: f64 = db.query_row(newest, [], |row| row.get(0))?;
        for batch in batches {
            uptime += batch.covers.as_secs_f64();
            for (link, r) in &batch.links {
                let f = &r.figures;
                #[rustfmt::skip]
                db.execute("INSERT INTO record VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?,?)", params![
                    batch.time, uptime, link, r.observed.as_secs_f64(), r.down.as_secs_f64(), r.outages, r.moves_in,
                    r.moves_out, f.rtt.sum, f.rtt.weight, f.loss.sum, f.loss.weight, f.within_bounds.sum,
                    f.within_bounds.weight, f.gain.sum, f.gain.weight, f.offer.sum, f.offer.weight,
                ])?;
            }
        }
        db.execute(
            "DELETE FROM record WHERE rowid < (SELECT rowid FROM record WHERE uptime > ? ORDER BY rowid LIMIT 1)",
            [uptime - self.settings.retention.as_secs_f64()],
        )?;
        let used = "SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size";
        let oldest = "DELETE FROM record WHERE rowid IN (SELECT rowid FROM record ORDER BY rowid LIMIT 128)";
        while db.query_row(used, [], |row| row.get::<_, i64>(0))? > self.settings.max_size.cast_signed() {
            let deleted = db.execute(oldest, [])?;
            if deleted == 0 {
                break;
            }
        }
        Ok(db.commit()?)
    }
}
