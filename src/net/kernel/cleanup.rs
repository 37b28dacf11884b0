//! Removes what a daemon left that had no chance to.
//!
//! The kernel tells whose rules and routes there are, and a lock tells whether that daemon still
//! runs. The configuration is not needed: it may have been edited or broken since the start.

use anyhow::{Context, ensure};
use tracing::info;

use super::{instance, leftovers, netlink};
use crate::config::{Config, Kernel};

/// How many daemons had rules and routes in the kernel.
#[derive(Default)]
pub struct Swept {
    crashed: usize,
    running: usize,
}

/// `routepilot cleanup`. It fails if the daemon that it was meant for still runs.
pub fn run(config: Option<&Config>) -> anyhow::Result<()> {
    let expected = config.map_or(Kernel::default().protocol, |config| config.kernel.protocol);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let swept = runtime.block_on(sweep(expected))?;
    if let Some(config) = config {
        let outcome =
            if swept.crashed == 0 { "nothing was removed" } else { "only another daemon's leftovers were removed" };
        return instance::ensure_stopped(config).context(outcome);
    }
    // Without a file, any daemon may be the one that was meant.
    ensure!(swept.crashed > 0 || swept.running == 0, "nothing was removed: another routepilot is already running");
    Ok(())
}

/// Removes the rules and routes of every daemon that no longer runs. `expected` is the protocol
/// number that the configuration names.
pub async fn sweep(expected: u8) -> anyhow::Result<Swept> {
    let netlink = netlink::open()?;
    let mut swept = Swept::default();
    for protocol in leftovers::protocols(&netlink, expected).await? {
        let Ok(_claim) = instance::claim_protocol(protocol) else {
            swept.running += 1;
            continue;
        };
        leftovers::remove(&netlink, protocol).await?;
        info!(protocol, "removed the rules and routes that a daemon with kernel.protocol = {protocol} left behind");
        swept.crashed += 1;
    }
    Ok(swept)
}
