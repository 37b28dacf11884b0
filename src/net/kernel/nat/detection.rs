//! Tells whether this host translates addresses, without making it track connections.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use netlink_packet_netfilter::nftables::{ChainAttribute, ChainMessage, NfTablesMessage};
use netlink_packet_netfilter::{NetfilterHeader, NetfilterMessage, NetfilterMessageInner, NetfilterProtoFamily};

use super::conntrack;
use crate::net::kernel::survey::client::Netlink;

/// Absent while conntrack is not loaded. Asking by netlink would load it.
const CONNECTION_COUNT: &str = "/proc/sys/net/netfilter/nf_conntrack_count";
/// A search has the kernel walk its whole table, so it is rare.
const SEARCH_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Detector {
    /// When conntrack was last searched for a translation, and whether it had one.
    last_search: Option<(Instant, bool)>,
}

impl Detector {
    pub fn finds_nat(&mut self, netfilter: &mut Netlink) -> bool {
        // Where there is NAT our own probes are tracked, so the table is not empty.
        let is_tracking = std::fs::read_to_string(CONNECTION_COUNT).is_ok_and(|count| count.trim() != "0");
        is_tracking && (has_nat_chain(netfilter) || self.has_translation(netfilter))
    }

    /// The NAT of legacy iptables shows only in its connections.
    fn has_translation(&mut self, netfilter: &mut Netlink) -> bool {
        if let Some((at, found)) = self.last_search
            && at.elapsed() < SEARCH_INTERVAL
        {
            return found;
        }
        let found = conntrack::has_source_translation(netfilter).unwrap_or(false);
        self.last_search = Some((Instant::now(), found));
        found
    }
}

/// A kernel that refuses the question has no nftables, and so no such chain.
fn has_nat_chain(netfilter: &mut Netlink) -> bool {
    let header = NetfilterHeader::new(NetfilterProtoFamily::Unspec, 0, 0);
    let request = NfTablesMessage::GetChain(ChainMessage { attributes: Vec::new() });
    let nat = ChainAttribute::Type("nat".to_owned());
    let mut found = false;
    let _ = netfilter.dump(NetfilterMessage::new(header, request), |message| {
        if let NetfilterMessageInner::NfTables(NfTablesMessage::NewChain(chain)) = message.inner {
            found = chain.attributes.contains(&nat);
        }
        if found { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    found
}
