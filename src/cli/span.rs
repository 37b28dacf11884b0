//! `--since` and `--until`, for the commands that read the history.

use clap::Args;
use jiff::Timestamp;

use crate::telemetry::history::reader::Span;

#[derive(Args)]
pub struct SpanOptions {
    /// The start: a date (UTC), an RFC 3339 time, or an age such as 7d [default: the oldest record]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<i64>,
    /// The end, which is left out [default: the newest record]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<i64>,
}

/// In milliseconds, but to the second.
fn moment(text: &str) -> Result<i64, &'static str> {
    let age = || Timestamp::now().checked_sub(humantime::parse_duration(text).ok()?).ok();
    let time = text.parse::<Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse()).ok().or_else(age);
    time.map(|time| time.as_second() * 1_000).ok_or("write 2026-03-01, 2026-03-01T12:00:00Z, or an age such as 7d")
}

impl SpanOptions {
    pub fn span(&self) -> anyhow::Result<Span> {
        let span = self.since.unwrap_or(i64::MIN)..self.until.unwrap_or(i64::MAX);
        anyhow::ensure!(!span.is_empty(), "--since must be earlier than --until");
        Ok(span)
    }
}
