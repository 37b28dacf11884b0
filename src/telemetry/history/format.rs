//! The tables of the SQLite file, and the way from each released format to the present one.

use std::fmt;
use std::path::Path;

use rusqlite::{Connection, OpenFlags};

pub const VERSION: i64 = 2;

/// Version 1. `uptime` is the seconds recorded so far. Retention goes by it, so a wrong date erases nothing.
const RECORDS: &str = "CREATE TABLE record (
    time INTEGER NOT NULL, uptime REAL NOT NULL, link TEXT NOT NULL, observed REAL, down REAL,
    outages INTEGER, moves_in INTEGER, moves_out INTEGER, rtt REAL, rtt_weight REAL, loss REAL, loss_weight REAL,
    within REAL, within_weight REAL, gain REAL, gain_weight REAL, offer REAL, offer_weight REAL) STRICT";

/// What version 2 adds. It leaves `record` as it is. `merged` is the uptime up to which that holds hours.
const DETAILS: &str = "
CREATE TABLE progress (uptime REAL NOT NULL, merged REAL NOT NULL) STRICT;
CREATE TABLE link (id INTEGER PRIMARY KEY, name TEXT NOT NULL) STRICT;
CREATE TABLE period (
    id INTEGER PRIMARY KEY, tier INTEGER NOT NULL, parent INTEGER, start_ms INTEGER NOT NULL, end_ms INTEGER NOT NULL,
    uptime REAL NOT NULL, bytes INTEGER NOT NULL, omitted INTEGER, site BLOB NOT NULL) STRICT;
CREATE TABLE block (period INTEGER NOT NULL, first BLOB NOT NULL, figures BLOB NOT NULL) STRICT;
CREATE TABLE event (
    id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, uptime REAL NOT NULL, prefix TEXT, fields TEXT NOT NULL) STRICT;
CREATE TABLE message (id INTEGER PRIMARY KEY, text TEXT NOT NULL) STRICT;
CREATE TABLE incident (
    id INTEGER PRIMARY KEY AUTOINCREMENT, link TEXT NOT NULL, start_ms INTEGER NOT NULL, end_ms INTEGER,
    is_cut_short INTEGER NOT NULL, uptime REAL NOT NULL, facts TEXT NOT NULL, prefixes TEXT NOT NULL) STRICT;
CREATE TABLE trace (
    id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, uptime REAL NOT NULL, prefix TEXT NOT NULL,
    hops TEXT NOT NULL) STRICT;
CREATE INDEX period_by_parent ON period (parent, tier);
CREATE INDEX block_by_period ON block (period, first);
CREATE INDEX event_by_prefix ON event (prefix);
INSERT INTO progress VALUES (coalesce((SELECT uptime FROM record ORDER BY rowid DESC LIMIT 1), 0.0), -1.0)";

/// Each leads from the version that is its place here to the next. A new file takes them all.
const MIGRATIONS: [&str; VERSION as usize] = [RECORDS, DETAILS];

/// Why a file is no history that this version can use.
#[derive(Debug)]
pub struct Unusable(pub String);

impl fmt::Display for Unusable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Unusable {}

fn tables(db: &Connection) -> rusqlite::Result<Vec<String>> {
    let mut listing = db.prepare("SELECT sql FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%'")?;
    listing.query_map([], |row| row.get(0))?.collect()
}

/// The file's version, which is 0 for an empty one. Tables that the operator has added do no harm.
pub fn version(db: &Connection) -> anyhow::Result<usize> {
    let stated: i64 = db.query_row("PRAGMA user_version", [], |row| row.get(0))?;
    let Some(steps) = usize::try_from(stated).ok().and_then(|version| MIGRATIONS.get(..version)) else {
        return Err(Unusable(format!("it has format version {stated}, and this program knows up to {VERSION}")).into());
    };
    let model = Connection::open_in_memory()?;
    for step in steps {
        model.execute_batch(step)?;
    }
    let found = tables(db)?;
    let is_foreign = steps.is_empty() && !found.is_empty();
    if is_foreign || !tables(&model)?.iter().all(|table| found.contains(table)) {
        return Err(Unusable("its tables are not those of a history".into()).into());
    }
    Ok(steps.len())
}

/// To be called in a transaction, so that a crash leaves the file as it was.
pub fn migrate(db: &Connection, from: usize) -> rusqlite::Result<()> {
    for (step, version) in MIGRATIONS.iter().zip(1..).skip(from) {
        db.execute_batch(step)?;
        db.pragma_update(None, "user_version", version)?;
    }
    Ok(())
}

/// Opens a file of any version as it stands at one moment, and leaves it unchanged. The tables that
/// an older one lacks are there, and empty.
pub fn open_for_reading(path: &Path) -> anyhow::Result<Connection> {
    // The system's message tells a missing file from a forbidden one; SQLite's does not.
    anyhow::ensure!(path.metadata()?.is_file(), "it is not a file");
    std::fs::File::open(path)?;
    // Where it may write, SQLite can roll back what a crash left half done.
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    db.execute_batch("PRAGMA temp_store = MEMORY; BEGIN")?;
    for step in &MIGRATIONS[version(&db)?..] {
        db.execute_batch(&step.replace("CREATE TABLE", "CREATE TEMP TABLE"))?;
    }
    Ok(db)
}
