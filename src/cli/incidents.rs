//! `routepilot incidents`. It reads the history file, so the daemon need not run.

use anyhow::Context;
use clap::Args;
use ipnet::IpNet;

use super::{ConfigFile, Format, span};
use crate::telemetry::history::{FILE, reader};

/// Bounds the memory and the time.
const MOST_LISTED: u32 = 1_000;

#[derive(Args)]
pub struct Options {
    /// Print this one in full: when, which prefixes, the figures and the traces
    #[arg(conflicts_with_all = ["since", "until", "prefix"])]
    id: Option<u32>,
    #[command(flatten)]
    span: span::SpanOptions,
    /// List only those that affected this destination
    #[arg(long)]
    prefix: Option<IpNet>,
    #[command(flatten)]
    format: Format,
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let span = options.span.span()?;
    let config = file.load()?;
    let path = config.state_dir.join(FILE);
    let is_kept = config.monitoring.history.enabled || path.exists();
    anyhow::ensure!(is_kept, "incidents are kept in the history, and history.enabled is false");
    let Some(id) = options.id else {
        let prefix = options.prefix.map(|prefix| prefix.trunc());
        return options.format.print(&reader::read(&path, |reader| reader.incidents(&span, prefix, MOST_LISTED))?);
    };
    let ticket = reader::read(&path, |reader| reader.ticket(id.into()))?;
    options
        .format
        .print(&ticket.with_context(|| format!("there is no incident {id}; `routepilot incidents` lists them"))?)
}
