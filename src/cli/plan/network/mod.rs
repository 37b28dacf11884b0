//! The planners for the network behind the edge.

use crate::cli::ConfigFile;

#[derive(clap::Subcommand)]
pub enum Command {}

pub fn run(_: &ConfigFile, command: Command) -> anyhow::Result<()> {
    match command {}
}
