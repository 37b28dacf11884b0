//! `routepilot routes`.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{ConfigFile, Format};
use crate::api::Request;
use crate::api::routes::Routes;

#[derive(clap::Args)]
pub struct Options {
    /// A prefix or an address; without a route of its own, the longest covering one is shown
    #[arg(value_parser = prefix)]
    prefix: IpNet,
    #[command(flatten)]
    format: Format,
}

pub fn prefix(text: &str) -> Result<IpNet, &'static str> {
    let parsed = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    parsed.map(|prefix| prefix.trunc()).map_err(|_| "write a prefix or an address, as in 198.18.1.0/24")
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    options.format.print(&file.ask::<Routes>(&Request::Routes { prefix: options.prefix })?)
}
