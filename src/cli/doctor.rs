//! `routepilot doctor`.

use anyhow::ensure;

use super::{ConfigFile, Format};
use crate::tools::doctor;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Check only whether the systemd unit can start; -c defaults to the unit's own file
    #[arg(long)]
    start: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let findings = if options.start {
        doctor::examine_start(file.config.clone())?
    } else {
        doctor::examine(file.load()?, &file.path())?
    };
    options.format.print(&findings)?;
    ensure!(findings.broken == 0, "something is broken; each finding says how to fix it");
    Ok(())
}
