//! The links' records, summed by period.

use anyhow::ensure;
use jiff::Timestamp;
use serde::Serialize;

use super::length;
use crate::api::rounded;
use crate::base::input::csv::cell;
use crate::base::table::{Table, or_dash};
use crate::base::units::{Millis, Share};
use crate::telemetry::history::reader::{Reader, Span};
use crate::telemetry::history::series::rounded_share;

/// The report is built in memory.
const MAX_ROWS: usize = 100_000;
/// SQLite makes NULL of a division by zero, which is what a mean of nothing should be.
const QUERY: &str = "SELECT coalesce(time / ?3 * ?3, min(time)), link, total(observed), total(rtt) / total(rtt_weight),
    total(loss) / total(loss_weight), sum(outages), total(down), total(within) / total(within_weight), sum(moves_in),
    sum(moves_out), total(gain) / total(gain_weight), total(offer) / total(offer_weight)
    FROM record WHERE time >= ?1 AND time < ?2 GROUP BY time / ?3, link ORDER BY time / ?3, link";

#[derive(Debug, Serialize)]
pub struct Rows(Vec<Row>);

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

/// `period` is in seconds.
pub fn read(reader: &Reader, span: &Span, period: Option<u32>) -> anyhow::Result<Rows> {
    let mut statement = reader.db.prepare(QUERY)?;
    let [start, end] = [span.start, span.end].map(|time_ms| time_ms.div_euclid(1_000));
    let rows = statement.query_map((start, end, period), |row| {
        let delay = |column: usize| row.get(column).map(|value: Option<f64>| value.map(rounded));
        let share = |column: usize| row.get(column).map(|value: Option<f64>| value.map(rounded_share));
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
    let rows: Vec<Row> = rows.take(MAX_ROWS + 1).collect::<Result<_, _>>()?;
    ensure!(rows.len() <= MAX_ROWS, "the report has over {MAX_ROWS} rows: choose a longer --period or a shorter span");
    Ok(Rows(rows))
}

impl Rows {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How often and for how many seconds the link was down.
    pub fn outages(&self, link: &str) -> (i64, f64) {
        let own = || self.0.iter().filter(|row| row.link == link);
        (own().map(|row| row.outages).fold(0, i64::saturating_add), rounded(own().map(|row| row.down_s).sum()))
    }

    pub fn csv(&self) -> String {
        let mut text = "start,link,observed_s,rtt_ms,loss,outages,down_s,within_bounds,moves_in,moves_out,gain_ms,gain_on_offer_ms\n".to_owned();
        for row in &self.0 {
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

    pub fn table(&self) -> Table {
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
        for row in &self.0 {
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
        table
    }
}
