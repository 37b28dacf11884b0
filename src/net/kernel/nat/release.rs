//! Deletes the translations that have no way out, so that their next packets start afresh on a working link.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use rtnetlink::sys::protocols::{NETLINK_NETFILTER, NETLINK_ROUTE};

use super::addresses::Interfaces;
use super::conntrack::{self, Connection};
use super::owners::Owners;
use super::probe_flows::ProbeFlows;
use crate::base::units::{LinkId, LinkSet};
use crate::config::Config;
use crate::net::kernel::survey::client::Netlink;

/// Where connections can no longer go by which links.
#[derive(Clone, Default)]
pub struct LostPaths {
    /// Toward anywhere.
    everywhere: LinkSet,
    /// The longest match decides.
    destinations: JointPrefixMap<IpNet, LinkSet>,
}

impl LostPaths {
    pub fn everywhere(links: LinkSet) -> Self {
        Self { everywhere: links, ..Self::default() }
    }

    /// Takes every destination, each before those inside it.
    pub fn add(&mut self, prefix: IpNet, lost: LinkSet) {
        if !lost.is_empty() || self.destinations.get_lpm(&prefix).is_some() {
            self.destinations.insert(prefix, lost);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.everywhere.is_empty() && self.destinations.is_empty()
    }

    /// Whether `other` has lost nothing that this has not.
    pub fn covers(&self, other: &Self) -> bool {
        let has = |(prefix, lost): (IpNet, &LinkSet)| {
            self.destinations.get(&prefix).copied().unwrap_or_default().covers(*lost)
        };
        self.everywhere.covers(other.everywhere) && other.destinations.iter().all(has)
    }

    fn toward(&self, far: IpAddr) -> LinkSet {
        self.destinations.get_lpm(&far.into()).map(|(_, lost)| *lost).unwrap_or_default()
    }
}

pub struct Release {
    pub(super) config: Arc<Config>,
    pub(super) owners: Owners,
    pub(super) lost: LostPaths,
    pub(super) probes: Arc<ProbeFlows>,
}

impl Release {
    pub fn is_empty(&self) -> bool {
        self.lost.is_empty()
    }

    /// Walks through conntrack once, which blocks. Tells how many it deleted of each link, by name.
    pub fn run(&self) -> io::Result<Vec<(&str, usize)>> {
        let interfaces = Interfaces::read(&self.config)?;
        let mut routing = Netlink::new(NETLINK_ROUTE);
        let mut reading = Netlink::new(NETLINK_NETFILTER);
        let mut deleting = Netlink::new(NETLINK_NETFILTER);
        let mut counts = [0; LinkId::LIMIT];
        let is_public = |address| self.owners.known.contains_key(&address);
        conntrack::walk(&mut reading, is_public, |connection| {
            let Some(link) = self.owners.link_of(connection.public) else { return Ok(()) };
            if connection.is_translated && !is_public(connection.public) {
                return Ok(());
            }
            if self.is_stranded(&connection, link, &mut routing, &interfaces)? && connection.delete(&mut deleting)? {
                counts[link.index()] += 1;
            }
            Ok(())
        })?;
        let by_name = self.config.live_links().map(|(id, link)| (link.name.as_str(), counts[id.index()]));
        Ok(by_name.filter(|(_, count)| *count > 0).collect())
    }

    fn is_stranded(
        &self,
        connection: &Connection,
        link: LinkId,
        routing: &mut Netlink,
        interfaces: &Interfaces,
    ) -> io::Result<bool> {
        // A connection that is kept untranslated, such as this host's own from the link's address,
        // goes too: only that frees it from a lost path, and lets the next link translate it.
        let is_path_lost = self.lost.toward(connection.far).contains(link);
        let is_link_lost = connection.is_translated && self.lost.everywhere.contains(link);
        if !is_path_lost && !is_link_lost {
            return Ok(false);
        }
        // Probes keep to their link whatever the routes say, and go on while its path is lost.
        if self.probes.resemble(connection, &self.config) && connection.is_local(routing)? {
            return Ok(false);
        }
        let Some(route) = connection.route(routing)? else { return Ok(is_link_lost) };
        // What leaves by no link, as between two hosts of the site, has lost nothing. What is still
        // routed by the lost path would only be translated to it again.
        let exits = interfaces.links_of(&route);
        Ok(!exits.is_empty() && (is_link_lost || !exits.contains(link)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_working_destination_inside_a_lost_one_is_not_lost() {
        let first = LinkSet::from_iter([LinkId(0)]);
        let mut lost = LostPaths::default();
        lost.add("198.17.0.0/16".parse().unwrap(), LinkSet::default());
        assert!(lost.is_empty());
        lost.add("198.18.0.0/16".parse().unwrap(), first);
        lost.add("198.18.1.0/24".parse().unwrap(), LinkSet::default());
        assert_eq!(lost.toward("198.18.2.1".parse().unwrap()), first);
        assert!(lost.toward("198.18.1.1".parse().unwrap()).is_empty());
        assert!(lost.covers(&LostPaths::default()) && !LostPaths::default().covers(&lost));
    }
}
