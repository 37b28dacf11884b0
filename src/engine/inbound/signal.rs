//! The signal: the site's own route, sent back to its router with large communities that name the steps.
//!
//! The router's printed filter tags its own route with what it understands, and only a route with
//! those tags is ever answered by a signal. Every community is `ASN:FUNCTION:PARAMETER` (RFC 8195).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::plan::{Plan, Step};
use crate::base::units::{Family, is_link_local};
use crate::config::{Config, Inbound, Link, MAX_PREPENDS};
use crate::engine::routes::attributes::{Attribute, OPTIONAL, TRANSITIVE, code};
use crate::engine::routes::{Attributes, Rib};

/// All that are routepilot's. The first is that of the marker.
pub const FUNCTIONS: RangeInclusive<u32> = FLAG..=ORIGIN;
/// Its parameter is one of the two below.
pub const FLAG: u32 = 21_072;
pub const IS_SIGNAL: u32 = 2;
/// The next hop is no gateway, but an address by which the router finds its own route.
pub const HAS_NO_GATEWAY: u32 = 3;
/// The parameter of these is a link's key.
pub const WITHHOLD: u32 = 21_073;
pub const GRACEFUL_SHUTDOWN: u32 = 21_074;
/// The two add up.
pub const PREPEND_ONCE: u32 = 21_075;
pub const PREPEND_TWICE: u32 = 21_076;
/// Its parameter is the key of a link's communities.
pub const COMMUNITIES: u32 = 21_077;
/// From the router: its filter knows this key.
pub const KNOWN: u32 = 21_078;
/// From the router: it originates the route, with this preference.
pub const ORIGIN: u32 = 21_079;

/// The next hops that BIRD shows for its routes without a gateway, and that FRR gives a signal (RFC 7600, RFC 6666).
pub const NO_GATEWAY_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
pub const NO_GATEWAY_V6: Ipv6Addr = Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 1);

/// Routers' default. BIRD shows its own routes with the highest value instead.
const USUAL_LOCAL_PREF: u32 = 100;
/// More-specifics that are stepped over in the search for an address that none of them covers.
const MAX_MORE_SPECIFICS: usize = 256;

/// One signal to add, replace or, without a path, withdraw.
#[derive(Clone, Debug, PartialEq)]
pub struct Signal {
    pub prefix: IpNet,
    pub path: Option<Attributes>,
}

/// FNV-1a. Routers' files hold these numbers, so it must never change.
pub fn key_of(text: &str) -> u32 {
    text.bytes().fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

/// By name, so that it outlasts a change of the links' order.
pub fn link_key(link: &Link) -> u32 {
    key_of(&link.name)
}

/// It changes with the communities, so that a filter printed for other ones is not taken to know them.
pub fn communities_key(link: &Link, inbound: &Inbound) -> Option<u32> {
    let words: Vec<String> = inbound.communities(link).iter().map(ToString::to_string).collect();
    (!words.is_empty()).then(|| key_of(&format!("{} {}", link.name, words.join(" "))))
}

/// The parameters of the path's communities that have this function.
pub fn parameters(path: &Attributes, asn: u32, function: u32) -> impl Iterator<Item = u32> {
    large_communities(path).filter(move |community| community[..2] == [asn, function]).map(|community| community[2])
}

fn large_communities(path: &Attributes) -> impl Iterator<Item = [u32; 3]> {
    let lists = path.carried().filter(|attribute| attribute.code == code::LARGE_COMMUNITIES);
    let communities = lists.flat_map(|list| list.value.as_chunks::<4>().0.as_chunks::<3>().0);
    communities.map(|community| community.map(u32::from_be_bytes))
}

/// The path that carries `plan`. It repeats `origin`, so that the operator's own attributes reach the providers,
/// and has no higher a LOCAL_PREF, so that it loses wherever the filter does not raise it.
pub fn path(prefix: IpNet, origin: &Attributes, plan: &Plan, config: &Config, rib: &Rib) -> Attributes {
    let asn = config.bgp.asn;
    let gateway = Some(origin.next_hop).filter(|next_hop| is_gateway(*next_hop, prefix));
    let mut ours = vec![[FLAG, IS_SIGNAL]];
    ours.extend(gateway.is_none().then_some([FLAG, HAS_NO_GATEWAY]));
    for (link, measure) in plan {
        ours.extend(words_for(measure.step, &config.links[link.index()], config));
    }
    let operators =
        large_communities(origin).filter(|[owner, function, _]| *owner != asn || !FUNCTIONS.contains(function));
    let all = operators.chain(ours.into_iter().map(|[function, parameter]| [asn, function, parameter]));
    let value: Vec<u8> = all.flatten().flat_map(u32::to_be_bytes).collect();

    let mut carried = Vec::new();
    for attribute in origin.carried().filter(|attribute| attribute.code != code::LARGE_COMMUNITIES) {
        attribute.write(&mut carried);
    }
    Attribute { flags: OPTIONAL | TRANSITIVE, code: code::LARGE_COMMUNITIES, value: &value }.write(&mut carried);
    Attributes {
        next_hop: gateway.unwrap_or_else(|| uncovered_address(prefix, rib)),
        link_local: None,
        local_pref: if origin.local_pref == u32::MAX { USUAL_LOCAL_PREF } else { origin.local_pref },
        med: origin.med,
        originator: None,
        carried: carried.into(),
    }
}

/// The function and parameter of each community that the step takes.
fn words_for(step: Step, link: &Link, config: &Config) -> Vec<[u32; 2]> {
    let key = link_key(link);
    let (prepends, further) = match step {
        Step::Prepend(count) => (count, None),
        Step::Communities { prepends } => {
            let key = config.inbound.as_ref().and_then(|inbound| communities_key(link, inbound));
            (prepends, key.map(|key| [COMMUNITIES, key]))
        }
        Step::GracefulShutdown => (MAX_PREPENDS, Some([GRACEFUL_SHUTDOWN, key])),
        Step::Withhold => (0, Some([WITHHOLD, key])),
    };
    let once = (prepends % 2 == 1).then_some([PREPEND_ONCE, key]);
    let twice = (prepends >= 2).then_some([PREPEND_TWICE, key]);
    [once, twice, further].into_iter().flatten().collect()
}

fn is_gateway(next_hop: IpAddr, prefix: IpNet) -> bool {
    let stands_in = next_hop == NO_GATEWAY_V4 || next_hop == NO_GATEWAY_V6 || next_hop.is_unspecified();
    Family::of(next_hop) == Family::of_prefix(prefix) && !stands_in && !is_link_local(next_hop)
}

/// An address that the router resolves by its own route for `prefix`. With it as the next hop, the
/// signal forwards as the route that it displaces. The last one is the least likely to be in use.
fn uncovered_address(prefix: IpNet, rib: &Rib) -> IpAddr {
    let mut address = prefix.broadcast();
    for _ in 0..MAX_MORE_SPECIFICS {
        let inner = rib.longest_prefix(address).filter(|inner| inner.prefix_len() > prefix.prefix_len());
        let below = inner.map(|inner| match inner.network() {
            IpAddr::V4(first) => IpAddr::from(Ipv4Addr::from_bits(first.to_bits().saturating_sub(1))),
            IpAddr::V6(first) => IpAddr::from(Ipv6Addr::from_bits(first.to_bits().saturating_sub(1))),
        });
        match below.filter(|below| prefix.contains(below)) {
            Some(below) => address = below,
            None => break,
        }
    }
    address
}
