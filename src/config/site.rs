//! `[[link]]` and `[[destination]]`.

use std::collections::HashSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;

use super::{Class, Coop, Peer, Policies, Policy, Tracking, class};
use crate::base::input::document::{Parsed, Section, Value};
use crate::base::input::values::keywords;
use crate::base::units::{BitRate, Family, LinkId, PerFamily, is_link_local};

/// Bounds the memory that the measurements take.
const MAX_DESTINATIONS: usize = 100_000;
/// Destinations with a peer, and their classes: each takes a STAMP session identifier for every link.
const MAX_STAMPED: usize = 1_024;
/// Of one destination. A few that answer are enough to judge its paths.
const MAX_TARGETS: usize = 16;
/// Of one link: room for a few routers of its provider in each family.
const MAX_NEXT_HOPS: usize = 8;
/// Of one link. A longer list is more likely a mistake.
const MAX_TUNNEL_ENDPOINTS: usize = 16;

keywords! {
    pub enum FamilyName {
        V4 = "ipv4",
        V6 = "ipv6",
    }
}

/// The default carries no family, and so is neither probed nor steered to.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub name: String,
    pub interface: String,
    /// The probes' first hop: at most one of each family, and none on a point-to-point link.
    pub gateways: Vec<IpAddr>,
    /// A path with one of these next hops belongs to this link.
    pub next_hops: Vec<IpAddr>,
    /// At most one address of each family; it takes the place of `probe.source`.
    pub sources: Vec<IpAddr>,
    pub families: PerFamily<bool>,
    /// The far ends of a tunnel that the kernel does not describe, such as OpenVPN's.
    pub tunnel_endpoints: Vec<IpAddr>,
    /// Carries traffic only where no other link can.
    pub backup_only: bool,
    pub capacity: Option<BitRate>,
    pub commit: Option<BitRate>,
    /// Per Mbit/s over the commit.
    pub price: f64,
    /// The day of the month, in UTC, on which a bill begins.
    pub billing_day: u8,
    /// The number by which flow records name its interface.
    pub flow_interface: Option<u32>,
    pub coop: Option<Coop>,
}

impl Link {
    /// Holds the place of a link that a reload removed. It carries nothing.
    pub(super) fn vacant() -> Self {
        Self::default()
    }

    pub fn is_vacant(&self) -> bool {
        self.name.is_empty()
    }

    /// Whether probes by the two take the same way.
    pub fn leads_as(&self, other: &Self) -> bool {
        (&self.interface, &self.gateways, &self.sources) == (&other.interface, &other.gateways, &other.sources)
    }

    fn read_terms(mut self, table: &Section<'_>) -> Parsed<Self> {
        table.set("tunnel-endpoint", &mut self.tunnel_endpoints, |v| v.list(MAX_TUNNEL_ENDPOINTS, Value::address))?;
        table.set("backup-only", &mut self.backup_only, Value::flag)?;
        self.capacity = table.optional("capacity", Value::bit_rate)?;
        table.only_with(&["commit"], self.capacity.is_some(), "a `capacity`")?;
        self.commit = table.optional("commit", Value::bit_rate)?;
        if self.commit > self.capacity {
            return Err(table
                .at("commit")
                .invalid("is above the capacity", "a link cannot carry more than its capacity"));
        }
        table.only_with(&["price", "billing-day"], self.commit.is_some(), "a `commit`")?;
        self.price = table.optional("price", |v| v.number(0.0..=1e9))?.unwrap_or(1.0);
        self.billing_day = table.optional("billing-day", |v| v.integer(1..=28))?.unwrap_or(1);
        self.flow_interface = table.optional("flow-interface", |v| v.integer(1..=u32::MAX))?;
        self.coop = table.optional("coop", Coop::read)?;
        Ok(self)
    }

    pub fn carries(&self, family: Family) -> bool {
        self.families[family]
    }

    /// Whether probes of this family would go the same way on both links.
    fn is_probed_like(&self, other: &Self, family: Family) -> bool {
        let way = |link: &Self| (family.pick(&link.gateways), family.pick(&link.sources));
        self.carries(family) && other.carries(family) && self.interface == other.interface && way(self) == way(other)
    }

    /// Settles the families and next hops from the keys that were given.
    fn complete(&mut self, table: &Section<'_>, by_kernel: bool) -> Parsed<()> {
        table.only_with(&["next-hop"], !by_kernel, "up a [bgp] table in place of kernel.steer")?;
        table.only_with(&["families"], by_kernel, "kernel.steer; with BGP, `next-hop` gives the families")?;
        self.next_hops = table.optional("next-hop", |v| v.list(MAX_NEXT_HOPS, Value::address))?.unwrap_or_default();
        self.sources = table.optional("source", Value::address_per_family)?.unwrap_or_default();
        let named: Vec<FamilyName> = table.optional("families", |v| v.list(2, Value::keyword))?.unwrap_or_default();
        for (family, name) in Family::BOTH.into_iter().zip([FamilyName::V4, FamilyName::V6]) {
            let gateway = family.pick(&self.gateways);
            let next_hop = family.pick(&self.next_hops);
            self.families[family] = gateway.or(next_hop).is_some() || named.contains(&name);
            if !self.carries(family) && family.pick(&self.sources).is_some() {
                let help = format!("the link carries no {family}: give it such a gateway or next hop");
                return Err(table.at("source").problem(format!("the {family} `source` has no effect here"), help));
            }
            if self.carries(family) && next_hop.is_none() {
                // The kernel tells links apart by interface, so any address of the link's own will do.
                let unique = gateway.filter(|gateway| !by_kernel || !is_link_local(*gateway));
                // By its name, so that it stays the same through a reload.
                let [a, b, c, ..] = BuildHasherDefault::<DefaultHasher>::default().hash_one(&self.name).to_be_bytes();
                self.next_hops.push(unique.unwrap_or(match family {
                    Family::V4 => Ipv4Addr::new(0, a, b, c | 1).into(),
                    Family::V6 => Ipv6Addr::new(0x100, 0, 0, 0, 0, a.into(), b.into(), c.into()).into(),
                }));
            }
        }
        if self.next_hops.is_empty() {
            let other = if by_kernel { "families = [\"ipv4\"]" } else { "the `next-hop` of its BGP paths" };
            let example =
                format!("the provider's next hop: gateway = \"100.64.1.1\"; or, on a point-to-point link, {other}");
            table.require("gateway", &example)?;
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Destination {
    pub prefix: IpNet,
    pub targets: Vec<IpAddr>,
    pub policy: Arc<Policy>,
    /// Highest first.
    pub classes: Vec<Arc<Class>>,
    /// The site whose reflector answers at the targets.
    pub peer: Option<Arc<Peer>>,
}

impl Destination {
    pub fn is_toward(&self, peer: &str) -> bool {
        self.peer.as_ref().is_some_and(|own| own.name == peer)
    }
}

/// What a destination may refer to.
pub(super) struct Known<'a> {
    pub links: &'a [Link],
    pub policies: &'a Policies,
    pub classes: &'a [Arc<Class>],
    pub peers: &'a [Arc<Peer>],
}

pub(super) fn read_links(list: Value<'_>, by_kernel: bool) -> Parsed<Vec<Link>> {
    let mut earlier: Vec<Link> = Vec::new();
    list.list(LinkId::LIMIT, |value| {
        let table = value.section(&[
            "name",
            "interface",
            "gateway",
            "next-hop",
            "source",
            "families",
            "tunnel-endpoint",
            "backup-only",
            "capacity",
            "commit",
            "price",
            "billing-day",
            "flow-interface",
            "coop",
        ])?;
        let mut link = Link {
            name: table.require("name", "name = \"transit-a\"")?.name()?,
            interface: interface(table.require("interface", "interface = \"eth1\"")?)?,
            gateways: table.optional("gateway", Value::address_per_family)?.unwrap_or_default(),
            ..Link::default()
        }
        .read_terms(&table)?;
        link.complete(&table, by_kernel)?;
        for other in &earlier {
            if other.name == link.name {
                return Err(table.at("name").invalid("is a duplicate", "give each link a name of its own"));
            }
            if let Some(shared) = link.next_hops.iter().find(|hop| other.next_hops.contains(hop)) {
                let help = if is_link_local(*shared) {
                    "paths are told apart by their next hop: set `next-hop` to each provider's global address"
                } else {
                    "paths are told apart by their next hop, so each link needs its own `gateway` or `next-hop`"
                };
                let key = if link.gateways.contains(shared) { "gateway" } else { "next-hop" };
                let message = format!("{key} {shared} already belongs to link \"{}\"", other.name);
                return Err(table.at(key).problem(message, help));
            }
            if let Some(family) = Family::BOTH.into_iter().find(|family| link.is_probed_like(other, *family)) {
                let message = format!("this link's {family} probes would go the same way as link \"{}\"'s", other.name);
                return Err(table.at("interface").problem(message, "give each its own `gateway` or `source`"));
            }
        }
        earlier.push(link.clone());
        Ok(link)
    })
}

/// The kernel's own rule for interface names.
fn interface(value: Value<'_>) -> Parsed<String> {
    let name = value.text()?;
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:".contains(c);
    if !(1..=15).contains(&name.len()) || name.contains(forbidden) {
        return Err(value.invalid("is not an interface name", "use the name that `ip link` shows: at most 15 bytes"));
    }
    Ok(name.to_owned())
}

pub(super) fn read_destinations(list: Value<'_>, known: &Known<'_>) -> Parsed<Vec<Destination>> {
    let Known { links, policies, .. } = known;
    let mut seen = HashSet::new();
    let mut classed = 0;
    let mut stamped = 0;
    list.list(MAX_DESTINATIONS, |value| {
        let table = value.section(&["prefix", "targets", "policy", "classes", "peer"])?;
        let written = table.require("prefix", "prefix = \"198.18.1.0/24\"")?;
        let prefix = written.prefix()?;
        if !seen.insert(prefix) {
            return Err(written.invalid("is a duplicate", "list each prefix once, with all its targets"));
        }
        let family = Family::of_prefix(prefix);
        if !links.iter().any(|link| link.carries(family)) {
            let help = format!("no link has an {family} gateway: add one to each link that carries {family}");
            return Err(written.invalid("cannot be probed", help));
        }
        let mut distinct = HashSet::new();
        let targets = table.require("targets", "hosts inside the prefix: targets = [\"198.18.1.1\"]")?;
        let targets = targets.list(MAX_TARGETS, |value| match value.address()? {
            target if !prefix.contains(&target) => {
                Err(value.invalid(format!("is outside {prefix}"), "a target must be a host inside its prefix"))
            }
            target if !distinct.insert(target) => Err(value.invalid("is a duplicate", "list each target once")),
            target => Ok(target),
        })?;
        let policy = table.optional("policy", |v| policies.named(v))?.unwrap_or_else(|| policies.fallback());
        let classes = table.optional("classes", |v| class::named(v, known.classes))?.unwrap_or_default();
        let peer = table.optional("peer", |v| Peer::named(v, known.peers))?;
        classed += classes.len();
        stamped += if peer.is_some() { 1 + classes.len() } else { 0 };
        for (key, count, limit) in [("classes", classed, class::MAX_CLASSED), ("peer", stamped, MAX_STAMPED)] {
            if count > limit {
                let help = format!("the limit is {limit}, counting each class of each destination");
                return Err(table.at(key).problem(format!("too many destinations have `{key}`"), help));
            }
        }
        let all = classes.iter().map(|class| &class.policy).chain(Some(&policy));
        if let Some(smoothed) = all.into_iter().find(|policy| peer.is_some() && policy.tracking == Tracking::LpEma) {
            let complaint = format!("does not go with the `tracking` of policy {}", smoothed.name);
            return Err(table.at("peer").invalid(complaint, "one-way delay is judged by its plain median"));
        }
        Ok(Destination { prefix, targets, policy, classes, peer })
    })
}
