//! `routepilot traceroute`.

use std::io::{self, IsTerminal};

use ipnet::IpNet;

use super::{ConfigFile, Format, routes};
use crate::api::Request;
use crate::api::traceroute::Traceroute;

#[derive(clap::Args)]
pub struct Options {
    /// A destination, any other prefix, or an address
    #[arg(value_parser = routes::prefix)]
    prefix: IpNet,
    #[command(flatten)]
    format: Format,
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    if io::stderr().is_terminal() {
        eprintln!("Tracing by every link. This takes from 10 seconds to a minute.");
    }
    options.format.print(&file.ask::<Traceroute>(&Request::Traceroute { prefix: options.prefix })?)
}
