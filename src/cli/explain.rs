//! `routepilot explain`.

use ipnet::IpNet;

use super::{ConfigFile, Format, routes};
use crate::api::Request;
use crate::api::explain::Explanation;

#[derive(clap::Args)]
pub struct Options {
    /// A destination, or a prefix or address within one
    #[arg(value_parser = routes::prefix)]
    prefix: IpNet,
    #[command(flatten)]
    format: Format,
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    options.format.print(&file.ask::<Explanation>(&Request::Explain { prefix: options.prefix })?)
}
