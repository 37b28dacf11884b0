//! Steers classes: nftables gives their packets a link's mark, which leads to that link's table.
//!
//! The nftables table belongs to our socket, so it goes when the daemon dies. Its rules also need an
//! element that expires, so they stop when the daemon hangs (safety rule 6).

use std::io;
use std::ops::RangeInclusive;
use std::time::Duration;

use socket2::Socket;

use super::nftables::{self, Element, Meta, Set, Step, Transaction};
use crate::base::units::Family;
use crate::config::{Config, Dscp, Kernel};
use crate::engine::steering::ClassRoute;

/// The set of the links' interfaces.
pub(super) const LINKS: &str = "links";
/// The set that holds both families until the daemon hangs.
pub(super) const ALIVE: &str = "alive";
/// Just after destination NAT, which may change where a packet is going.
pub(super) const PRIORITY: i32 = -90;

/// Before every chain of the operator's.
pub(super) const FIRST: i32 = i32::MIN + 1;
pub(super) const LOCAL_ADDRESS: [u8; 4] = (libc::RTN_LOCAL as u32).to_ne_bytes();

/// What the rules are made from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    numbers: Kernel,
    hold_time: Duration,
    classes: Vec<Dscp>,
    interfaces: Vec<String>,
}

impl Layout {
    pub fn of(config: &Config) -> Self {
        Self {
            numbers: config.kernel,
            hold_time: config.bgp.hold_time,
            classes: config.classes.iter().map(|class| class.dscp).collect(),
            interfaces: config.live_links().map(|(_, link)| link.interface.clone()).collect(),
        }
    }

    fn maps(&self) -> impl Iterator<Item = (Dscp, Family, String)> {
        let named = |dscp: Dscp, family| (dscp, family, format!("dscp{}_{family}", dscp.0).to_lowercase());
        self.classes.iter().flat_map(move |dscp| Family::BOTH.map(|family| named(*dscp, family)))
    }

    fn build(&self, changes: &mut Transaction) {
        add_table(changes, self.interfaces.iter());
        let chains = add_chains(changes);
        for (dscp, family, map) in self.maps() {
            changes.add_set(&map, Set::Marks(address_length(family) as u32));
            let class = ClassMatch::new(dscp, family);
            // Probes have a mark already, and another program's marks are its own business.
            let may_mark = [Step::Load(Meta::Mark), Step::Is(&[0; 4]), Step::Load(Meta::Family), Step::IsIn(ALIVE)];
            let mark = [load_destination(family), Step::LookUp(&map), Step::Store(Meta::Mark)];
            for (chain, leaves_by_a_link) in chains {
                changes.add_rule(chain, &[&class.steps()[..], &may_mark, leaves_by_a_link, &mark].concat());
            }
        }
    }

    fn fill(&self, changes: &mut Transaction, routes: &[ClassRoute]) {
        for (dscp, family, map) in self.maps() {
            let own = routes.iter().filter(|route| (route.dscp, route.family) == (dscp, family));
            let elements =
                own.flat_map(|route| range_elements(family, &route.addresses, Some(self.numbers.mark_of(route.link))));
            changes.empty_set(&map);
            changes.add_elements(&map, elements);
        }
    }
}

/// Matches the packets of one class in one family.
pub(super) struct ClassMatch {
    family: [u8; 1],
    offset: u32,
    mask: &'static [u8],
    value: Vec<u8>,
}

impl ClassMatch {
    pub fn new(dscp: Dscp, family: Family) -> Self {
        let (offset, mask, value): (_, &[u8], _) = match family {
            Family::V4 => (1, &[0xfc], vec![dscp.octet()]),
            Family::V6 => (0, &[0x0f, 0xc0], (u16::from(dscp.octet()) << 4).to_be_bytes().to_vec()),
        };
        Self { family: [number(family)], offset, mask, value }
    }

    pub fn steps(&self) -> [Step<'_>; 5] {
        [
            Step::Load(Meta::Family),
            Step::Is(&self.family),
            Step::LoadHeader { offset: self.offset, length: self.mask.len() as u32 },
            Step::Mask(self.mask),
            Step::Is(&self.value),
        ]
    }
}

/// Adds the chains that mark forwarded packets and this host's own. With each comes its test that a
/// packet would leave by one of our links anyway: never what the operator routes elsewhere.
pub(super) fn add_chains(changes: &mut Transaction) -> [(&'static str, &'static [Step<'static>]); 2] {
    changes.add_chain("forwarded", "filter", libc::NF_INET_PRE_ROUTING, PRIORITY);
    changes.add_chain("local", "route", libc::NF_INET_LOCAL_OUT, PRIORITY);
    let forwarded = &[Step::LoadRoute, Step::IsIn(LINKS)];
    // A packet that bears one link's own address would be dropped by the next provider.
    let local = &[Step::Load(Meta::OutputName), Step::IsIn(LINKS), Step::LoadSourceKind, Step::IsNot(&LOCAL_ADDRESS)];
    [("forwarded", forwarded), ("local", local)]
}

/// A table of the daemon's own, with the sets [`ALIVE`] and [`LINKS`].
pub(super) fn add_table<'a>(changes: &mut Transaction, interfaces: impl Iterator<Item = &'a String>) {
    changes.add_owned_table();
    changes.add_set(ALIVE, Set::Families);
    changes.add_set(LINKS, Set::InterfaceNames);
    changes.add_elements(LINKS, interfaces.map(|name| Element::Plain(nftables::interface_name(name))));
}

pub(super) fn keep_alive(changes: &mut Transaction, hold_time: Duration) {
    changes.empty_set(ALIVE);
    changes.add_elements(ALIVE, Family::BOTH.map(|family| Element::Expiring(vec![number(family)], hold_time)));
}

/// A range of addresses as a set holds it, or with a mark as a map does.
pub(super) fn range_elements(family: Family, range: &RangeInclusive<u128>, mark: Option<u32>) -> Vec<Element> {
    let spare = 16 - address_length(family);
    let key = |address: u128| address.to_be_bytes()[spare..].to_vec();
    let first = key(*range.start());
    let mut elements = vec![match mark {
        Some(mark) => Element::From(first, mark),
        None => Element::Plain(first),
    }];
    if *range.end() < u128::MAX >> (8 * spare) {
        elements.push(Element::Until(key(range.end() + 1)));
    }
    elements
}

pub(super) fn load_destination(family: Family) -> Step<'static> {
    let offset = if family == Family::V4 { 16 } else { 24 };
    Step::LoadHeader { offset, length: address_length(family) as u32 }
}

pub(super) fn address_length(family: Family) -> usize {
    if family == Family::V4 { 4 } else { 16 }
}

pub(super) fn number(family: Family) -> u8 {
    (if family == Family::V4 { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 }) as u8
}

#[derive(Default)]
pub struct Marker {
    installed: Option<(Socket, Layout, Vec<ClassRoute>)>,
}

impl Marker {
    /// Makes these the marks for the next hold time. After a failure there are none.
    pub fn renew(&mut self, layout: Layout, routes: Vec<ClassRoute>) -> io::Result<()> {
        let mut changes = Transaction::on(&format!("routepilot{}", layout.numbers.protocol));
        let (socket, before) = match self.installed.take().filter(|(_, old, _)| *old == layout) {
            Some((socket, _, before)) => (socket, before),
            None if routes.is_empty() => return Ok(()),
            None => {
                layout.build(&mut changes);
                (nftables::open()?, Vec::new())
            }
        };
        if routes != before {
            layout.fill(&mut changes, &routes);
        }
        keep_alive(&mut changes, layout.hold_time);
        changes.commit(&socket)?;
        self.installed = Some((socket, layout, routes));
        Ok(())
    }
}
