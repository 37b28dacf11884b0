//! `routepilot report`. It reads the history file, so the daemon need not run.

use std::time::Duration;

use clap::Args;

use super::{ConfigFile, Format, print, span};
use crate::telemetry::history::report::{Report, html, rows};
use crate::telemetry::history::{FILE, reader};

#[derive(Args)]
pub struct Options {
    #[command(flatten)]
    span: span::SpanOptions,
    /// One row a link for each period of this length, such as 1h or 1d
    #[arg(long, value_name = "DURATION", value_parser = period)]
    period: Option<u32>,
    /// Print the links' rows as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print one HTML file that needs no other, with charts
    #[arg(long, conflicts_with_all = ["json", "csv"])]
    html: bool,
    #[command(flatten)]
    format: Format,
}

fn period(text: &str) -> Result<u32, &'static str> {
    let length = humantime::parse_duration(text).ok().filter(|length| *length >= Duration::from_secs(60));
    length.and_then(|length| length.as_secs().try_into().ok()).ok_or("write a minute or more, such as 1h or 1d")
}

/// Nothing is printed while the file is open, as a pager would then keep the daemon from writing to it.
pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let span = options.span.span()?;
    let path = file.load()?.state_dir.join(FILE);
    let period = options.period;
    if options.csv {
        print(&reader::read(&path, |reader| rows::read(reader, &span, period))?.csv())
    } else if options.html {
        print(&reader::read(&path, |reader| html::document(reader, &Report::read(reader, &span, period)?))?)
    } else {
        options.format.print(&reader::read(&path, |reader| Report::read(reader, &span, period))?)
    }
}
