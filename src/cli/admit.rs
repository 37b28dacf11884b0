//! `routepilot admit`.

use ipnet::IpNet;

use super::{ConfigFile, Format, routes};
use crate::api::Request;
use crate::api::admit::Admission;
use crate::base::units::BitRate;

#[derive(clap::Args)]
pub struct Options {
    /// A destination, or a prefix or address within one
    #[arg(value_parser = routes::prefix)]
    prefix: IpNet,
    /// The further traffic, as in 50Mbit/s
    #[arg(long)]
    rate: BitRate,
    #[command(flatten)]
    format: Format,
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    options.format.print(&file.ask::<Admission>(&Request::Admit { prefix: options.prefix, rate: options.rate })?)
}
