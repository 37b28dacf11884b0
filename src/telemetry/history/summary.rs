//! The history summed by period and link, for `routepilot report`.

use std::fmt;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use rusqlite::{Connection, OpenFlags};
use serde::Serialize;

use super::store::is_initialised;
use crate::api::rounded;
use crate::base::input::csv::cell;
use crate::base::table::{Table, or_dash};
use crate::base::units::{Millis, Share};

/// The report is built in memory.
const MAX_ROWS: usize = 100_000;
/// SQLite makes NULL of a division by zero, which is what a mean of nothing should be.
const QUERY: &str = "SELECT coalesce(time / ?3 * ?3, min(time)), link, total(observed), total(rtt) / total(rtt_weight),
    total(loss) / total(loss_weight), sum(outages), total(down), total(within) / total(within_weight), sum(moves_in),
    sum(moves_out), total(gain) / total(gain_weight), total(offer) / total(offer_weight)
    FROM record WHERE time >= ?1 AND time < ?2 GROUP BY time / ?3, link ORDER BY time / ?3, link";

#[derive(Debug, Serialize)]
pub struct Summary {
    version: u32,
    rows: Vec<Row>,
}

#[derive(Debug, Serialize)]
struct Row {
    start: String,
    link: String,
    observed_s: f64,
    rtt_ms: Option<f64>,
    loss: Option<f64>,
    outages: i64,
    down_s: f64,
    within_bounds: Option<f64>,
    moves_in: i64,
    moves_out: i64,
    gain_ms: Option<f64>,
    gain_on_offer_ms: Option<f64>,
}

/// `span` and `period` are in seconds.
pub fn read(path: &Path, span: Range<i64>, period: Option<u32>) -> anyhow::Result<Summary> {
    let rows = query(path, span, period).with_context(|| format!("cannot read the history in {}", path.display()))?;
    ensure!(rows.len() <= MAX_ROWS, "the report has over {MAX_ROWS} rows: choose a longer --period or a shorter span");
    Ok(Summary { version: 1, rows })
}

fn query(path: &Path, span: Range<i64>, period: Option<u32>) -> anyhow::Result<Vec<Row>> {
    // The system's message tells a missing file from a forbidden one; SQLite's does not.
    std::fs::File::open(path)?;
    // Where it may write, SQLite can roll back what a crash left half done.
    let db = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    if !is_initialised(&db)? {
        return Ok(Vec::new());
    }
    let mut statement = db.prepare(QUERY)?;
    let rows = statement.query_map((span.start, span.end, period), |row| {
        let delay = |column: usize| row.get(column).map(|value: Option<f64>| value.map(rounded));
        let share = |column: usize| row.get(column).map(|value: Option<f64>| value.map(|v| (v * 1e6).round() / 1e6));
        Ok(Row {
            start: or_dash(Timestamp::from_second(row.get(0)?).ok()),
            link: row.get(1)?,
            observed_s: rounded(row.get(2)?),
            rtt_ms: delay(3)?,
            loss: share(4)?,
            outages: row.get(5)?,
            down_s: rounded(row.get(6)?),
            within_bounds: share(7)?,
            moves_in: row.get(8)?,
            moves_out: row.get(9)?,
            gain_ms: delay(10)?,
            gain_on_offer_ms: delay(11)?,
        })
    })?;
    Ok(rows.take(MAX_ROWS + 1).collect::<Result<_, _>>()?)
}

impl Summary {
    pub fn csv(&self) -> String {
        let mut text = "start,link,observed_s,rtt_ms,loss,outages,down_s,within_bounds,moves_in,moves_out,gain_ms,gain_on_offer_ms\n".to_owned();
        for row in &self.rows {
            let Row { start, observed_s, outages, down_s, moves_in, moves_out, .. } = row;
            let [rtt, loss, within, gain, offer] =
                [row.rtt_ms, row.loss, row.within_bounds, row.gain_ms, row.gain_on_offer_ms]
                    .map(|value| value.map(|value| value.to_string()).unwrap_or_default());
            let link = cell(&row.link);
            text += &format!(
                "{start},{link},{observed_s},{rtt},{loss},{outages},{down_s},{within},{moves_in},{moves_out},{gain},{offer}\n"
            );
        }
        text
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.rows.is_empty() {
            return writeln!(f, "Nothing was recorded in that time.");
        }
        let length = |seconds: f64| humantime::format_duration(std::time::Duration::from_secs(seconds.round() as u64));
        let mut table = Table::new(&[
            "START",
            "LINK",
            "OBSERVED",
            "RTT",
            "LOSS",
            "OUTAGES",
            "DOWN",
            "IN BOUNDS",
            "MOVES IN",
            "OUT",
            "GAIN",
            "ON OFFER",
        ]);
        for row in &self.rows {
            let [rtt, gain, offer] =
                [row.rtt_ms, row.gain_ms, row.gain_on_offer_ms].map(|value| or_dash(value.map(Millis)));
            let [loss, within] = [row.loss, row.within_bounds].map(|value| or_dash(value.map(Share)));
            table.row(&[
                &row.start,
                &row.link,
                &length(row.observed_s),
                &rtt,
                &loss,
                &row.outages,
                &length(row.down_s),
                &within,
                &row.moves_in,
                &row.moves_out,
                &gain,
                &offer,
            ]);
        }
        table.fmt(f)
    }
}
