//! Which host stands for a prefix, and the ways that lead there.

use std::fmt;
use std::net::IpAddr;

use anyhow::ensure;
use ipnet::IpNet;

use crate::base::units::{Family, LinkId, is_link_local};
use crate::config::{Dscp, TargetMethod};
use crate::engine::health::Witness;
use crate::engine::routes::decision::{link_of, rank};
use crate::engine::{DestinationView, View};

/// A host, and how to probe it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Aim {
    /// The destination that it stands for, or else what was asked for.
    pub prefix: IpNet,
    pub target: IpAddr,
    /// Never STAMP.
    pub method: TargetMethod,
    /// It is a peer's reflector, and answers as one.
    pub reflects: bool,
    pub dscp: Dscp,
}

/// A link, and on an exchange one of its members.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Way {
    pub link: LinkId,
    /// Takes the place of the link's gateway.
    pub next_hop: Option<IpAddr>,
}

/// Why nothing may be sent by a way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocked {
    Removed,
    NoCarrier,
    /// A member of an exchange gets packets only for what it announces.
    NotAnnounced,
}

impl fmt::Display for Blocked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Removed => "a reload has removed the link",
            Self::NoCarrier => "the link has no carrier",
            Self::NotAnnounced => "the exchange does not offer the prefix",
        })
    }
}

impl Aim {
    /// An address stands for itself. A prefix has its destination's target, or else its first host.
    pub fn at_prefix(view: View<'_>, prefix: IpNet) -> anyhow::Result<Self> {
        let is_address = prefix.prefix_len() == prefix.max_prefix_len();
        let destination = view.covering(prefix);
        let is_suitable = |aim: &Self| aim.prefix == prefix || prefix.contains(&aim.target);
        if let Some(aim) = destination.and_then(Self::at_destination).filter(is_suitable) {
            return Ok(aim);
        }
        // The first address of an IPv6 prefix is the routers' anycast address.
        let skipped = usize::from(!is_address && prefix.addr().is_ipv6());
        let target = prefix.hosts().nth(skipped).unwrap_or(prefix.addr());
        ensure!(is_remote(target), "{target} is not the address of a remote host; name one, or its prefix");
        Ok(Self {
            prefix: destination.map_or(prefix, DestinationView::prefix),
            ..Self::at_witness(view, Witness::untried(target, view.config()))
        })
    }

    /// As its links are being compared. `None` if it has no target.
    pub fn at_destination(destination: DestinationView<'_>) -> Option<Self> {
        let measured = destination.measured();
        let reference = measured.reference();
        let target = reference.map(|(target, _)| target).or(measured.first_target())?;
        let untried = Witness::untried(target, destination.config()).method;
        let method = reference.map_or(untried, |(_, method)| method);
        let reflects = method == TargetMethod::Stamp;
        let method = if reflects { untried } else { method };
        Some(Self { prefix: destination.prefix(), target, method, reflects, dscp: destination.dscp() })
    }

    pub fn at_witness(view: View<'_>, Witness { address, method }: Witness) -> Self {
        let prefix = view.covering(address.into()).map_or(address.into(), DestinationView::prefix);
        let method = if method == TargetMethod::Stamp { TargetMethod::Echo } else { method };
        Self { prefix, target: address, method, reflects: false, dscp: view.config().probe.dscp }
    }

    pub fn family(&self) -> Family {
        Family::of(self.target)
    }

    /// One for each link of the family, and for an exchange one for each member that is being compared.
    /// The member that stands for a link comes first.
    pub fn ways(&self, view: View<'_>) -> Vec<Way> {
        let mut ways = Vec::new();
        for (link, _) in view.config().live_links().filter(|(_, link)| link.carries(self.family())) {
            let next_hops = self.next_hops(view, link);
            if next_hops.is_empty() {
                ways.push(Way { link, next_hop: None });
            }
            ways.extend(next_hops.into_iter().map(|hop| Way { link, next_hop: Some(hop) }));
        }
        ways
    }

    /// It must be asked again before each probe, as routes come and go. `name` is what the link was called at first.
    pub fn check(&self, view: View<'_>, way: Way, name: &str) -> Result<(), Blocked> {
        if view.config().link_name(way.link) != name {
            return Err(Blocked::Removed);
        }
        if !view.carrier().contains(way.link) {
            return Err(Blocked::NoCarrier);
        }
        let is_announced = || way.next_hop.is_some_and(|hop| self.announcers(view, way.link).contains(&hop));
        if view.config().links[way.link.index()].is_exchange() && !is_announced() {
            return Err(Blocked::NotAnnounced);
        }
        Ok(())
    }

    fn next_hops(&self, view: View<'_>, link: LinkId) -> Vec<IpAddr> {
        if let Some(destination) = view.find(self.prefix)
            && let Some(chosen) = destination.member(link)
        {
            let others = destination.contenders(link).into_iter().map(|(member, _)| member.address);
            return std::iter::once(chosen.address).chain(others.filter(|other| *other != chosen.address)).collect();
        }
        if view.config().links[link.index()].is_exchange() {
            return self.announcers(view, link).into_iter().take(1).collect();
        }
        Vec::new()
    }

    /// The next hops of the link's routes that cover the prefix, best first.
    fn announcers(&self, view: View<'_>, link: LinkId) -> Vec<IpAddr> {
        let mut next_hops = Vec::new();
        for (_, mut routes) in view.rib().covering(self.prefix) {
            routes.retain(|route| link_of(&route.attributes, &view.config().links) == Some(link));
            routes.sort_by_key(|route| rank(&route.attributes));
            next_hops.extend(routes.iter().map(|route| route.attributes.next_hop));
        }
        next_hops
    }
}

fn is_remote(address: IpAddr) -> bool {
    let is_special = match address {
        // "This network" (RFC 1122).
        IpAddr::V4(address) => address.octets()[0] == 0 || address.is_broadcast() || address.is_link_local(),
        IpAddr::V6(address) => address.to_ipv4_mapped().is_some(),
    };
    !(is_special
        || address.is_unspecified()
        || address.is_loopback()
        || address.is_multicast()
        || is_link_local(address))
}
