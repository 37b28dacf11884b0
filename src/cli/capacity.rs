//! `routepilot capacity`.

use ipnet::IpNet;

use super::{ConfigFile, Format, routes};
use crate::api::Request;
use crate::api::capacity::{Capacity, Plan};

#[derive(clap::Args)]
pub struct Options {
    /// A destination, any other prefix, or an address
    #[arg(value_parser = routes::prefix)]
    prefix: IpNet,
    /// Measure only this link
    #[arg(long)]
    link: Option<String>,
    /// Say how many bytes it would send, and send nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

pub fn run(file: &ConfigFile, Options { prefix, link, dry_run, format }: Options) -> anyhow::Result<()> {
    let plan: Plan = file.ask(&Request::PlanCapacity { prefix, link: link.clone() })?;
    if dry_run {
        return format.print(&plan);
    }
    eprint!("{plan}");
    format.print(&file.ask::<Capacity>(&Request::Capacity { prefix, link, max_bytes: plan.max_bytes })?)
}
