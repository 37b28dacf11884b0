//! `[[link]]`.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::{IpNet, Ipv6Net};

use super::Coop;
use crate::base::input::document::{Parsed, Section, Value};
use crate::base::input::values::keywords;
use crate::base::units::{BitRate, Family, LinkId, PerFamily, is_link_local};

/// Of one link: room for a few routers of its provider in each family.
pub const MAX_NEXT_HOPS: usize = 8;
/// Of one link. A longer list is more likely a mistake.
const MAX_TUNNEL_ENDPOINTS: usize = 16;
/// An exchange has a LAN of each family, and for a while two when it renumbers.
pub const MAX_PEERING_LANS: usize = 4;
/// The largest peering LANs are a /19 and a /48. A much shorter prefix is a mistake, and would claim other paths.
const SHORTEST_PEERING_LAN: PerFamily<u8> = PerFamily([16, 32]);
/// Peering is cheaper than transit, and few applications notice this much delay.
const EXCHANGE_BIAS: Duration = Duration::from_millis(20);
const MAX_BIAS: Duration = Duration::from_secs(1);
/// A `next-hop` in here stands in for a link-local gateway. No real host has such an address (RFC 6666).
pub const STAND_INS: Ipv6Net = Ipv6Net::new_assert(Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 0), 64);

keywords! {
    pub enum FamilyName {
        V4 = "ipv4",
        V6 = "ipv6",
    }
}

keywords! {
    /// What a provider takes the 95th percentile of.
    #[derive(Default)]
    pub enum Billing {
        #[default]
        Outbound = "outbound",
        /// Of each direction by itself; the higher one is billed.
        LargerPercentile = "larger-percentile",
        /// Of the direction that is higher in each interval.
        PercentileOfLarger = "percentile-of-larger",
        Sum = "sum",
    }
}

/// The default carries no family, and so is neither probed nor steered to.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Link {
    pub name: String,
    pub interface: String,
    /// The probes' first hop: at most one of each family, and none on a point-to-point link.
    pub gateways: Vec<IpAddr>,
    /// `gateway = "auto"`: the first hop is that of the interface's default route, and `gateways` is empty.
    pub has_auto_gateway: bool,
    /// The IPv6 gateway takes IPv4 too (RFC 8950).
    pub sends_ipv4_by_ipv6: bool,
    /// `next_hops` are the gateways of the moment, which the daemon fills in.
    pub has_auto_next_hops: bool,
    /// A path with one of these next hops belongs to this link.
    pub next_hops: Vec<IpAddr>,
    /// The LANs of an Internet exchange. A path with a next hop on one belongs to this link, which has no gateway.
    pub exchange: Vec<IpNet>,
    /// The delay that its paths are forgiven when they are compared with other links'.
    pub bias: Duration,
    /// At most one address of each family; it takes the place of `probe.source`.
    pub sources: Vec<IpAddr>,
    pub families: PerFamily<bool>,
    /// The far ends of a tunnel that the kernel does not describe, such as OpenVPN's.
    pub tunnel_endpoints: Vec<IpAddr>,
    /// Far hosts by which its provider is judged.
    pub targets: Vec<IpAddr>,
    /// Carries traffic only where no other link can.
    pub backup_only: bool,
    pub capacity: Option<BitRate>,
    pub commit: Option<BitRate>,
    /// Per Mbit/s over the commit.
    pub price: f64,
    /// The day of the month, in UTC, on which a bill begins.
    pub billing_day: u8,
    pub billing: Billing,
    /// The number by which flow records name its interface.
    pub flow_interface: Option<u32>,
    pub coop: Option<Coop>,
}

impl Link {
    /// One host would let its own failure pass for the provider's. More than four only slow an inquiry.
    pub const TARGETS_OF_A_FAMILY: RangeInclusive<usize> = 2..=4;

    /// Holds the place of a link that a reload removed. It carries nothing.
    pub(super) fn vacant() -> Self {
        Self::default()
    }

    pub fn is_vacant(&self) -> bool {
        self.name.is_empty()
    }

    /// Whether probes by the two take the same way.
    pub fn leads_as(&self, other: &Self) -> bool {
        self.interface == other.interface
            && self.has_auto_gateway == other.has_auto_gateway
            && Family::BOTH.into_iter().all(|family| self.gateway(family) == other.gateway(family))
            && self.sources == other.sources
            && self.exchange == other.exchange
    }

    pub fn is_exchange(&self) -> bool {
        !self.exchange.is_empty()
    }

    pub fn has_member(&self, address: IpAddr) -> bool {
        self.exchange.iter().any(|lan| lan.contains(&address))
    }

    /// Whether a path may lead by another neighbour than the gateway, so that probes must follow it.
    pub fn is_probed_by_next_hop(&self, family: Family) -> bool {
        let is_other = |hop: &IpAddr| {
            Family::of(*hop) == family && family.pick(&self.gateways).is_some_and(|gateway| gateway != *hop)
        };
        self.carries(family) && (self.is_exchange() || self.next_hops.iter().any(is_other))
    }

    fn read_exchange(&mut self, table: &Section<'_>, by_kernel: bool, earlier: &[Self]) -> Parsed<()> {
        table.only_with(&["exchange"], !by_kernel, "up a [bgp] table in place of kernel.steer")?;
        let read_lan = |value: Value<'_>| {
            let lan = value.prefix()?;
            let overlaps =
                |other: &&Self| other.exchange.iter().any(|theirs| theirs.contains(&lan) || lan.contains(theirs));
            if lan.prefix_len() < SHORTEST_PEERING_LAN[Family::of_prefix(lan)] {
                return Err(value.invalid(
                    "is too large for a peering LAN",
                    "use the network that `ip address` shows on the exchange's port",
                ));
            }
            if let Some(other) = earlier.iter().find(overlaps) {
                let complaint = format!("overlaps the exchange of link \"{}\"", other.name);
                return Err(
                    value.invalid(complaint, "paths are told apart by their next hop, so a LAN belongs to one link")
                );
            }
            Ok(lan)
        };
        table.set("exchange", &mut self.exchange, |v| v.list(MAX_PEERING_LANS, read_lan))?;
        if self.is_exchange() {
            self.bias = EXCHANGE_BIAS;
            if let Some(key) = ["gateway", "next-hop"].into_iter().find(|key| table.get(key).is_some()) {
                let help = "each member is probed by way of its own address; transit bought across the exchange is a link of its own";
                return Err(table.at(key).problem(format!("`{key}` does not go with `exchange`"), help));
            }
        }
        table.set("bias", &mut self.bias, |v| v.duration(Duration::ZERO..=MAX_BIAS))
    }

    /// The configured first hop for packets of this family.
    pub fn gateway(&self, family: Family) -> Option<IpAddr> {
        let family = if self.sends_ipv4_by_ipv6 { Family::V6 } else { family };
        family.pick(&self.gateways)
    }

    /// The next hop that overrides have in place of a link-local one.
    pub fn stand_in(&self) -> Option<IpAddr> {
        self.next_hops.iter().copied().find(|hop| IpNet::V6(STAND_INS).contains(hop))
    }

    fn read_gateway(&mut self, table: &Section<'_>) -> Parsed<()> {
        let Some(value) = table.get("gateway") else { return Ok(()) };
        let is_auto = |value: &Value<'_>| value.text().is_ok_and(|text| text.eq_ignore_ascii_case("auto"));
        let items = value.items();
        self.has_auto_gateway = items.iter().any(is_auto);
        if !self.has_auto_gateway {
            self.gateways = value.address_per_family()?;
        } else if items.len() > 1 {
            let help = "write gateway = \"auto\" alone; `families` can limit it to one family";
            return Err(value.problem("\"auto\" stands for the gateways of both families", help));
        }
        Ok(())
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
        table.only_with(&["price", "billing-day", "billing"], self.commit.is_some(), "a `commit`")?;
        self.price = table.optional("price", |v| v.number(0.0..=1e9))?.unwrap_or(1.0);
        self.billing_day = table.optional("billing-day", |v| v.integer(1..=28))?.unwrap_or(1);
        table.set("billing", &mut self.billing, Value::keyword)?;
        self.flow_interface = table.optional("flow-interface", |v| v.integer(1..=u32::MAX))?;
        self.coop = table.optional("coop", Coop::read)?;
        Ok(self)
    }

    fn read_targets(&mut self, table: &Section<'_>) -> Parsed<()> {
        table.only_with(&["targets"], !self.is_exchange(), "a `gateway` in place of `exchange`")?;
        let (fewest, most) = Self::TARGETS_OF_A_FAMILY.into_inner();
        let mut distinct = BTreeSet::new();
        let targets = table.optional("targets", |list| {
            list.list(2 * most, |value| match value.address()? {
                target if !self.carries(Family::of(target)) => {
                    Err(value.invalid("is of a family that the link does not carry", "give the link such a gateway"))
                }
                target if self.gateways.contains(&target) || is_link_local(target) => {
                    Err(value.invalid("is on the link itself", "name hosts beyond the provider's network"))
                }
                target if !distinct.insert(target) => Err(value.invalid("is a duplicate", "list each target once")),
                target => Ok(target),
            })
        })?;
        self.targets = targets.unwrap_or_default();
        for family in Family::BOTH {
            let count = self.targets.iter().filter(|target| Family::of(**target) == family).count();
            if count > 0 && !Self::TARGETS_OF_A_FAMILY.contains(&count) {
                let help = format!("name {fewest} to {most} of a family, so that one dead host fails no link");
                return Err(table.at("targets").problem(format!("`targets` has {count} of {family}"), help));
            }
        }
        Ok(())
    }

    pub fn carries(&self, family: Family) -> bool {
        self.families[family]
    }

    /// Whether probes of this family would go the same way on both links.
    fn is_probed_like(&self, other: &Self, family: Family) -> bool {
        let way = |link: &Self| (link.has_auto_gateway, link.gateway(family), family.pick(&link.sources));
        let share_family = self.carries(family) && other.carries(family);
        share_family
            && !self.is_exchange()
            && !other.is_exchange()
            && self.interface == other.interface
            && way(self) == way(other)
    }

    /// Settles the families from the keys that were given.
    fn read_families(&mut self, table: &Section<'_>, by_kernel: bool) -> Parsed<()> {
        let named: Vec<FamilyName> = table.optional("families", |v| v.list(2, Value::keyword))?.unwrap_or_default();
        let lans = self.exchange.iter().map(IpNet::addr);
        let addresses: Vec<IpAddr> = self.gateways.iter().chain(&self.next_hops).copied().chain(lans).collect();
        let has_address = PerFamily::from_fn(|family| family.pick(&addresses).is_some());
        let follows_both = self.has_auto_gateway && self.next_hops.is_empty();
        for (family, name) in Family::BOTH.into_iter().zip([FamilyName::V4, FamilyName::V6]) {
            self.families[family] = if named.is_empty() {
                has_address[family] || follows_both
            } else {
                // With BGP, an IPv6 address may be there for the sake of IPv4 alone.
                named.contains(&name) || (by_kernel && has_address[family])
            };
            if !self.carries(family) && family.pick(&self.sources).is_some() {
                let help = format!("the link carries no {family}: give it such a gateway or next hop");
                return Err(table.at("source").problem(format!("the {family} `source` has no effect here"), help));
            }
        }
        self.sends_ipv4_by_ipv6 = self.carries(Family::V4) && !has_address[Family::V4] && has_address[Family::V6];
        let is_named = |family| has_address[family] || (family == Family::V4 && self.sends_ipv4_by_ipv6);
        let is_known = |family| by_kernel || self.has_auto_gateway || is_named(family);
        if let Some(family) = Family::BOTH.into_iter().find(|family| self.carries(*family) && !is_known(*family)) {
            let message = format!("nothing tells which {family} paths belong to this link");
            return Err(table.at("families").problem(message, format!("give it an {family} `gateway` or `next-hop`")));
        }
        if self.families == PerFamily::default() {
            let other = if by_kernel { "families = [\"ipv4\"]" } else { "the `next-hop` of its BGP paths" };
            let example = format!(
                "the provider's next hop: gateway = \"100.64.1.1\" or \"auto\"; or, on a point-to-point link, {other}"
            );
            table.require("gateway", &example)?;
        }
        Ok(())
    }

    /// With BGP, a path is known by the gateway unless `next-hop` says otherwise.
    fn imply_next_hops(&mut self) {
        self.has_auto_next_hops = self.has_auto_gateway && self.next_hops.is_empty();
        for gateway in &self.gateways {
            if Family::of(*gateway).pick(&self.next_hops).is_none() {
                self.next_hops.push(*gateway);
            }
        }
    }

    /// The kernel tells links apart by interface, so any address that no other link has will do.
    fn invent_next_hops(&mut self, earlier: &[Self]) {
        let is_unique = |gateway: &IpAddr| {
            !is_link_local(*gateway) && earlier.iter().all(|other| !other.next_hops.contains(gateway))
        };
        // By its name, so that it stays the same through a reload.
        let [a, b, c, ..] = BuildHasherDefault::<DefaultHasher>::default().hash_one(&self.name).to_be_bytes();
        for family in Family::BOTH {
            let stand_in = match family {
                Family::V4 => Ipv4Addr::new(0, a, b, c | 1).into(),
                Family::V6 => Ipv6Addr::new(0x100, 0, 0, 0, 0, a.into(), b.into(), c.into()).into(),
            };
            if self.carries(family) {
                self.next_hops.push(family.pick(&self.gateways).filter(is_unique).unwrap_or(stand_in));
            }
        }
    }
}

pub(super) fn read_links(list: Value<'_>, by_kernel: bool) -> Parsed<Vec<Link>> {
    let mut earlier: Vec<Link> = Vec::new();
    list.list(LinkId::LIMIT, |value| {
        let table = value.section(&[
            "name",
            "interface",
            "gateway",
            "next-hop",
            "exchange",
            "bias",
            "source",
            "families",
            "targets",
            "tunnel-endpoint",
            "backup-only",
            "capacity",
            "commit",
            "price",
            "billing-day",
            "billing",
            "flow-interface",
            "coop",
        ])?;
        let mut link = Link {
            name: table.require("name", "name = \"transit-a\"")?.name()?,
            interface: interface(table.require("interface", "interface = \"eth1\"")?)?,
            ..Link::default()
        }
        .read_terms(&table)?;
        link.read_exchange(&table, by_kernel, &earlier)?;
        link.read_gateway(&table)?;
        table.only_with(&["next-hop"], !by_kernel, "up a [bgp] table in place of kernel.steer")?;
        table.set("next-hop", &mut link.next_hops, |v| v.list(MAX_NEXT_HOPS, Value::address))?;
        table.set("source", &mut link.sources, Value::address_per_family)?;
        link.read_families(&table, by_kernel)?;
        link.read_targets(&table)?;
        if by_kernel {
            link.invent_next_hops(&earlier);
        } else {
            link.imply_next_hops();
        }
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
pub(super) fn interface(value: Value<'_>) -> Parsed<String> {
    let name = value.text()?;
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:".contains(c);
    if !(1..=15).contains(&name.len()) || name.contains(forbidden) {
        return Err(value.invalid("is not an interface name", "use the name that `ip link` shows: at most 15 bytes"));
    }
    Ok(name.to_owned())
}
