//! `routepilot router-config`.

use std::net::IpAddr;

use anyhow::{Context, bail};

use super::ConfigFile;
use crate::net::bgp::connection::local_address;
use crate::net::bgp::dialect::{Dialect, Peering};

#[derive(clap::Args)]
pub struct Options {
    /// The router's software
    #[arg(ignore_case = true)]
    software: Dialect,
    /// Which router, when the file lists several
    #[arg(long, value_name = "ADDRESS")]
    router: Option<IpAddr>,
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let config = file.load()?;
    anyhow::ensure!(config.kernel.steering.is_none(), "with kernel.steer there is no router to set up");
    let routers = &config.bgp.routers;
    let listed = routers.iter().map(|router| router.address.to_string()).collect::<Vec<_>>().join(", ");
    let router = match (options.router, &routers[..]) {
        (None, [only]) => only,
        (None, _) => bail!("the file lists several routers; choose one with --router: {listed}"),
        (Some(address), _) => {
            let found = routers.iter().find(|router| router.address == address);
            found.with_context(|| format!("the file lists no router {address}, only {listed}"))?
        }
    };
    let neighbour = local_address(router).filter(|local| *local != router.address).with_context(|| {
        format!(
            "cannot tell from which address router {} will see routepilot; set `local-address` in its [[bgp.router]]",
            router.address
        )
    })?;
    let inbound = config.inbound.as_ref();
    let peering = Peering { bgp: &config.bgp, router, neighbour, links: &config.links, inbound };
    if let Some(shortfall) = options.software.shortfall(&peering) {
        eprintln!("warning: {shortfall}");
    }
    super::print(&options.software.write(&peering))
}
