//! `routepilot status`.

use super::{ConfigFile, Format};
use crate::api::Request;
use crate::api::status::Status;

#[derive(clap::Args)]
pub struct Options {
    /// Leave out the destinations
    #[arg(long)]
    brief: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    options.format.print(&file.ask::<Status>(if options.brief { &Request::Brief } else { &Request::Status })?)
}
