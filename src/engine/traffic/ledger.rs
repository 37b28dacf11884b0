//! The volume of traffic toward each prefix, in bounded memory.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixSet;

use super::volume::Volume;
use super::{Flow, exit_of};
use crate::base::units::{BitRate, LinkId, Time};
use crate::config::{Config, Link, Volumes};
use crate::engine::View;

/// Prefixes with a volume of their own. Traffic to further ones still counts toward its link.
pub const MAX_PREFIXES: usize = 65_536;
/// Addresses that no provider delivers to.
const PRIVATE: [&str; 9] = [
    "10.0.0.0/8",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "169.254.0.0/16",
    "127.0.0.0/8",
    "224.0.0.0/3",
    "fc00::/7",
    "fe80::/10",
    "ff00::/8",
];

/// Bytes to book, from a flow record or from the capture.
#[derive(Clone, Copy)]
pub struct Entry {
    pub host: IpAddr,
    /// `None` leaves it to BGP's choice.
    pub link: Option<LinkId>,
    pub bytes: u64,
    pub duration: Duration,
}

#[derive(Default)]
pub struct Ledger {
    inside: JointPrefixSet<IpNet>,
    /// Boxed, so that the table's growth moves little.
    volumes: HashMap<IpNet, Box<Volume>>,
    /// By link: what found no place among the volumes.
    remainders: [Volume; LinkId::LIMIT],
    not_outbound: u64,
}

impl Ledger {
    /// Traffic to these, and to private addresses, is not outbound.
    pub fn set_inside(&mut self, networks: &[IpNet]) {
        let private = PRIVATE.iter().filter_map(|prefix| prefix.parse().ok());
        self.inside = private.chain(networks.iter().map(IpNet::trunc)).collect();
    }

    pub fn add(&mut self, now: Time, Entry { host, link, bytes, duration }: Entry, view: View<'_>) {
        let Some(prefix) = self.account_of(host, view) else {
            self.not_outbound += 1;
            return;
        };
        if self.volumes.len() < MAX_PREFIXES || self.volumes.contains_key(&prefix) || view.find(prefix).is_some() {
            let volume = self.volumes.entry(prefix).or_default();
            volume.add(now, bytes as f64, duration);
            volume.note_host(host, bytes);
            volume.spread.add(link, bytes);
        } else if let Some(link) = link.or_else(|| exit_of(host, view)) {
            self.remainders[link.index()].add(now, bytes as f64, duration);
        }
    }

    fn account_of(&self, address: IpAddr, view: View<'_>) -> Option<IpNet> {
        if self.inside.get_lpm(&address.into()).is_some() {
            return None;
        }
        let prefix = view.account_of(address)?;
        if prefix.prefix_len() > 0 || !view.config().bgp.more_specifics {
            return Some(prefix);
        }
        // Under a default route alone, the usual longest prefixes stand in for routes.
        let length = if address.is_ipv4() { 24 } else { 48 };
        IpNet::new(address, length).ok().map(|net| net.trunc())
    }

    pub fn len(&self) -> usize {
        self.volumes.len()
    }

    pub fn not_outbound(&self) -> u64 {
        self.not_outbound
    }

    pub fn prefixes(&self) -> Vec<IpNet> {
        self.volumes.keys().copied().collect()
    }

    pub fn volume(&self, prefix: IpNet) -> Option<&Volume> {
        self.volumes.get(&prefix).map(Box::as_ref)
    }

    pub fn volume_mut(&mut self, prefix: IpNet) -> Option<&mut Volume> {
        self.volumes.get_mut(&prefix).map(Box::as_mut)
    }

    pub fn close_remainders(&mut self, since: Time, now: Time, settings: &Volumes) {
        for volume in &mut self.remainders {
            volume.close(since, now, BitRate(0.0), settings);
        }
    }

    /// When the table is nearly full, the median forecast: the smaller half has to go.
    pub fn floor(&self) -> Option<BitRate> {
        if self.volumes.len() <= MAX_PREFIXES * 3 / 4 {
            return None;
        }
        let mut rates: Vec<f64> = self.volumes.values().map(|volume| volume.forecast().0).collect();
        let middle = rates.len() / 2;
        Some(BitRate(*rates.select_nth_unstable_by(middle, f64::total_cmp).1))
    }

    /// Gives the volume if it stays. That of a destination always does.
    pub fn keep_or_drop(
        &mut self,
        now: Time,
        prefix: IpNet,
        floor: Option<BitRate>,
        view: View<'_>,
    ) -> Option<&Volume> {
        let volume = self.volume(prefix)?;
        let is_small = volume.is_idle() || floor.is_some_and(|floor| volume.forecast().0 <= floor.0);
        if !is_small || view.find(prefix).is_some() {
            return self.volume(prefix);
        }
        let dropped = self.volumes.remove(&prefix)?;
        for (link, part) in dropped.links() {
            self.remainders[link.index()].add(now, part.0 * dropped.last_bytes(), Duration::ZERO);
        }
        None
    }

    /// For every link that there can be, without the traffic to the prefixes in `except`.
    pub fn forecast_by_link(&self, except: impl Iterator<Item = IpNet>) -> Vec<BitRate> {
        let mut rates: Vec<f64> = self.remainders.iter().map(|volume| volume.forecast().0).collect();
        let all = self.volumes.values().map(|volume| (&**volume, 1.0));
        let excepted = except.filter_map(|prefix| self.volume(prefix)).map(|volume| (volume, -1.0));
        for (volume, sign) in all.chain(excepted) {
            for (link, part) in volume.links() {
                rates[link.index()] += sign * part.0 * volume.forecast().0;
            }
        }
        rates.into_iter().map(|rate| BitRate(rate.max(0.0))).collect()
    }
}

pub fn link_named_by(flow: &Flow, config: &Config) -> Option<LinkId> {
    let has_interface = |link: &Link| link.flow_interface.is_some_and(|index| flow.output_interface == Some(index));
    let has_next_hop =
        |link: &Link| flow.next_hop.is_some_and(|hop| link.next_hops.contains(&hop) || link.gateways.contains(&hop));
    // Links may share a gateway or an interface, so the one that has both comes first.
    let candidates = config.live_links().filter(|(_, link)| has_next_hop(link) || has_interface(link));
    let named = candidates.min_by_key(|(_, link)| !(has_next_hop(link) && has_interface(link)));
    let exchange = || config.live_links().find(|(_, link)| flow.next_hop.is_some_and(|hop| link.has_member(hop)));
    named.or_else(exchange).map(|(id, _)| id)
}
