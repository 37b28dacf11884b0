//! `routepilot report`. It reads the history file, so the daemon need not run.

use std::time::Duration;

use clap::Args;
use jiff::Timestamp;

use super::{ConfigFile, Format};
use crate::telemetry::history::{FILE, summary};

#[derive(Args)]
pub struct Options {
    /// The start: a date (UTC), an RFC 3339 time, or an age such as 7d [default: the oldest record]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    since: Option<i64>,
    /// The end, which is left out [default: the newest record]
    #[arg(long, value_name = "TIME", value_parser = moment)]
    until: Option<i64>,
    /// One row a link for each period of this length, such as 1h or 1d
    #[arg(long, value_name = "DURATION", value_parser = period)]
    period: Option<u32>,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    format: Format,
}

fn moment(text: &str) -> Result<i64, &'static str> {
    let age = || Timestamp::now().checked_sub(humantime::parse_duration(text).ok()?).ok();
    let time = text.parse::<Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse()).ok().or_else(age);
    time.map(Timestamp::as_second).ok_or("write 2026-03-01, 2026-03-01T12:00:00Z, or an age such as 7d")
}

fn period(text: &str) -> Result<u32, &'static str> {
    let length = humantime::parse_duration(text).ok().filter(|length| *length >= Duration::from_secs(60));
    length.and_then(|length| length.as_secs().try_into().ok()).ok_or("write a minute or more, such as 1h or 1d")
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let span = options.since.unwrap_or(i64::MIN)..options.until.unwrap_or(i64::MAX);
    anyhow::ensure!(!span.is_empty(), "--since must be earlier than --until");
    let summary = summary::read(&file.load()?.state_dir.join(FILE), span, options.period)?;
    if options.csv { super::print(&summary.csv()) } else { options.format.print(&summary) }
}
