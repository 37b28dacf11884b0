//! Keeps a translated connection on the link whose address it bears.
//!
//! Conntrack knows each connection's public address, and each such address belongs to one link. So
//! nothing is stored for a connection, and those opened before the daemon started are kept too.
//!
//! | Module | Job |
//! |---|---|
//! | `detection` | Whether this host translates at all |
//! | `addresses`, `owners` | Which link each public address belongs to |
//! | `table`, `tag`, `rules` | nftables tags a packet that would leave by another link, and a rule routes the tag |
//! | `reverse_path` | Lets its replies pass a strict `rp_filter` |
//! | `conntrack`, `release`, `probe_flows` | Deletes the translations of a link that no longer works, but for those of probes |

mod addresses;
mod conntrack;
mod detection;
mod owners;
mod probe_flows;
mod release;
mod reverse_path;
mod rules;
mod table;
mod tag;

use std::io;
use std::sync::Arc;

use addresses::{Addresses, Interfaces};
pub(super) use conntrack::delete_unanswered;
use detection::Detector;
pub use probe_flows::ProbeFlows;
pub use release::{LostPaths, Release};
use rtnetlink::sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};
pub(super) use rules::selects_by_tag;
use table::{Layout, Table};

use super::survey::client::Netlink;
use crate::base::units::LinkSet;
use crate::config::{Config, Kernel, Mode};

/// Its calls block.
pub struct Keeper {
    routing: Netlink,
    netfilter: Netlink,
    detector: Detector,
    /// Only while connections are being kept.
    table: Option<Table>,
    addresses: Addresses,
    has_rules: bool,
}

impl Default for Keeper {
    fn default() -> Self {
        Self {
            routing: Netlink::new(NETLINK_ROUTE),
            netfilter: Netlink::new(NETLINK_NETFILTER),
            detector: Detector::default(),
            table: None,
            addresses: Addresses::default(),
            has_rules: false,
        }
    }
}

impl Keeper {
    /// Keeps connections on the links with `carrier` for the next hold time. Tells whether there is
    /// NAT to do that for. After a failure none are kept.
    pub fn renew(&mut self, config: &Config, carrier: LinkSet) -> io::Result<bool> {
        let table = self.table.take();
        if config.mode != Mode::Enforce || !self.detector.finds_nat(&mut self.netfilter) {
            drop(table);
            self.addresses = Addresses::default();
            if self.has_rules {
                remove(config.kernel)?;
                self.has_rules = false;
            }
            return Ok(false);
        }
        let interfaces = Interfaces::read(config)?;
        let layout = Layout::of(config, &interfaces);
        let is_first = table.is_none();
        let mut table = table.map_or_else(Table::open, Ok)?;
        self.has_rules = true;
        rules::set(&mut self.routing, config.kernel, &layout.exits)?;
        reverse_path::set(&mut self.routing, config.kernel, &layout.strict_interfaces())?;
        table.build(&layout)?;

        let seen = table::read_seen(&mut self.netfilter, &layout)?;
        self.addresses.update(config, &interfaces, &seen);
        table.renew(&layout, self.addresses.owners(config), carrier)?;
        // This may take seconds, so the addresses that are known already do not wait for it.
        if is_first {
            self.addresses.infer_the_rest(&mut self.netfilter, &mut self.routing, &interfaces)?;
            table.renew(&layout, self.addresses.owners(config), carrier)?;
        }
        self.table = Some(table);
        Ok(true)
    }

    /// The deletion of the translations that have no way out any more.
    pub fn release(&self, config: Arc<Config>, lost: LostPaths, probes: Arc<ProbeFlows>) -> Release {
        Release { owners: self.addresses.owners(&config), config, lost, probes }
    }
}

/// Removes what does not go with the daemon's socket.
pub(super) fn remove(numbers: Kernel) -> io::Result<()> {
    let mut routing = Netlink::new(NETLINK_ROUTE);
    rules::set(&mut routing, numbers, &[])?;
    reverse_path::set(&mut routing, numbers, &[])
}
