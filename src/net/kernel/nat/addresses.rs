//! Which link each public address belongs to.
//!
//! The surest evidence comes first: the address is on the link's interface; new connections by the
//! link are translated to it; or the connections that bore it at the start were routed by the link.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use nix::ifaddrs::getifaddrs;
use nix::net::if_::if_nametoindex;

use super::conntrack;
use super::owners::Owners;
use crate::base::units::{Family, LinkId, LinkSet, PerFamily, is_link_local};
use crate::config::{Config, Link};
use crate::net::kernel::route::Route;
use crate::net::kernel::survey::client::Netlink;
use crate::net::sys;

/// Remembered besides those in use now: room for a pool of a /20.
pub const MAX_ADDRESSES: usize = 4_096;
/// The connections of one address whose routes are looked up. They nearly always agree.
const SAMPLE: usize = 32;

/// The links by which each address has lately been the public one of a new connection.
#[derive(Default)]
pub struct Seen {
    pub translated: BTreeMap<IpAddr, LinkSet>,
    pub untranslated: BTreeMap<IpAddr, LinkSet>,
}

/// What the kernel has on the links' interfaces.
pub struct Interfaces {
    /// Of each link whose interface exists, with the link's gateways.
    indexes: Vec<(LinkId, u32, Vec<IpAddr>)>,
    /// Each address, with the length of its network.
    addresses: BTreeMap<IpNet, LinkSet>,
}

impl Interfaces {
    pub fn read(config: &Config) -> io::Result<Self> {
        let mut indexes = Vec::new();
        for (id, link) in config.live_links() {
            if let Ok(index) = if_nametoindex(link.interface.as_str()) {
                indexes.push((id, index, link.gateways.clone()));
            }
        }
        let mut addresses = BTreeMap::new();
        for entry in getifaddrs()? {
            let [address, mask] = [entry.address, entry.netmask].map(|address| sys::host(&address?));
            let Some((address, mask)) = address.zip(mask) else { continue };
            let Ok(network) = IpNet::with_netmask(address, mask) else { continue };
            // An IPv4 address may have a label, such as eth0:1.
            let interface = entry.interface_name.split(':').next();
            let on_it = || config.live_links().filter(|(_, link)| Some(link.interface.as_str()) == interface);
            // Of several links on one interface, those whose gateway is on the address's network.
            let is_near = |link: &Link| link.gateways.iter().any(|gateway| network.contains(gateway));
            let near: LinkSet = on_it().filter(|(_, link)| is_near(link)).map(|(id, _)| id).collect();
            let links = if near.is_empty() { on_it().map(|(id, _)| id).collect() } else { near };
            if !links.is_empty() && !is_link_local(address) {
                addresses.insert(network, links);
            }
        }
        Ok(Self { indexes, addresses })
    }

    pub fn networks(&self) -> BTreeSet<IpNet> {
        self.addresses.keys().map(IpNet::trunc).collect()
    }

    /// The links that `route` leads by.
    pub fn links_of(&self, route: &Route) -> LinkSet {
        let mut links = LinkSet::default();
        for hop in &route.hops {
            let on_it = || self.indexes.iter().filter(|(_, index, _)| *index == hop.interface);
            let by_gateway = on_it().find(|(.., gateways)| hop.gateway.is_some_and(|own| gateways.contains(&own)));
            for (link, ..) in on_it() {
                if by_gateway.is_none_or(|(named, ..)| named == link) {
                    links.set(*link, true);
                }
            }
        }
        links
    }
}

fn note(all: &mut PerFamily<LinkSet>, address: IpAddr, links: LinkSet) {
    for link in links.iter() {
        all[Family::of(address)].set(link, true);
    }
}

#[derive(Default)]
pub struct Addresses {
    /// It outlasts the evidence: a connection may be idle for days, and a dead link loses its addresses.
    links: BTreeMap<IpAddr, LinkSet>,
    /// The links that have been seen to translate a connection.
    translating: PerFamily<LinkSet>,
    /// The links that have been seen to carry one untranslated, from an address that is no link's.
    routing: PerFamily<LinkSet>,
    /// By link, as they were when the evidence was gathered.
    interface_names: Vec<String>,
}

impl Addresses {
    pub fn update(&mut self, config: &Config, interfaces: &Interfaces, seen: &Seen) {
        let names: Vec<String> = config.links.iter().map(|link| link.interface.clone()).collect();
        let is_same = |link: LinkId| names.get(link.index()) == self.interface_names.get(link.index());
        self.links.retain(|_, links| links.iter().all(is_same));
        for links in self.translating.0.iter_mut().chain(&mut self.routing.0) {
            *links = links.iter().filter(|link| is_same(*link)).collect();
        }
        self.interface_names = names;
        if self.links.len() > seen.translated.len() + interfaces.addresses.len() + MAX_ADDRESSES {
            self.links.clear();
        }
        self.links.extend(&seen.translated);
        self.links.extend(interfaces.addresses.iter().map(|(network, links)| (network.addr(), *links)));
        for (address, links) in &seen.translated {
            note(&mut self.translating, *address, *links);
        }
        for (address, links) in seen.untranslated.iter().filter(|(address, _)| !self.links.contains_key(address)) {
            note(&mut self.routing, *address, *links);
        }
    }

    /// Gives each other address in conntrack to the link that most of its connections are routed by.
    pub fn infer_the_rest(
        &mut self,
        netfilter: &mut Netlink,
        routing: &mut Netlink,
        interfaces: &Interfaces,
    ) -> io::Result<()> {
        let mut samples: BTreeMap<IpAddr, Vec<LinkSet>> = BTreeMap::new();
        let is_known = |address| self.links.contains_key(&address);
        conntrack::walk(netfilter, is_known, |connection| {
            let has_room = samples.len() < MAX_ADDRESSES || samples.contains_key(&connection.public);
            if !connection.is_translated || is_known(connection.public) || !has_room {
                return Ok(());
            }
            let sample = samples.entry(connection.public).or_default();
            if sample.len() < SAMPLE {
                let route = connection.route(routing)?;
                sample.push(route.map(|route| interfaces.links_of(&route)).unwrap_or_default());
            }
            Ok(())
        })?;
        for (address, sample) in samples {
            let is_majority =
                |links: &&LinkSet| 2 * sample.iter().filter(|other| other == links).count() > sample.len();
            if let Some(links) = sample.iter().find(is_majority) {
                self.links.insert(address, *links);
            }
        }
        Ok(())
    }

    pub fn owners(&self, config: &Config) -> Owners {
        // A connection that began untranslated stays so, and a link that translates would not accept it.
        let untranslated = PerFamily::from_fn(|family| {
            let link = self.routing[family].sole().filter(|link| !config.exchanges().contains(*link))?;
            let mut others = config.live_links().filter(|(id, other)| *id != link && other.carries(family));
            // One that has not been seen to translate may be carrying such connections, and must not lose them.
            let all_translate = others.all(|(id, _)| self.translating[family].contains(id));
            (all_translate && !self.translating[family].is_empty()).then_some(link)
        });
        Owners { known: self.links.clone(), untranslated }
    }
}
