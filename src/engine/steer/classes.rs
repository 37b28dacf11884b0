//! Classes of a destination's traffic. To the controller, each is a destination of its own.
//!
//! BGP has one best path for a prefix, so a class that wants another link is marked in the kernel.

use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use super::verify::forwarding::Forwarding;
use super::{Engine, Obstacle};
use crate::base::units::{DestinationId, Family, LinkId, Time};
use crate::config::{Dscp, Mode, Policy};
use crate::engine::control::PathState;

/// Routes and destinations inside a prefix, which its marks must leave out.
const MAX_HOLES: usize = 256;

/// Packets with this DSCP, to these addresses, leave by this link.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClassRoute {
    pub dscp: Dscp,
    pub family: Family,
    pub addresses: RangeInclusive<u128>,
    pub link: LinkId,
}

/// Lays contention windows end to end, highest class first and the rest of the traffic last
/// (Yannuzzi et al., 4.A.2). One that its policy leaves empty is half a slot wide.
pub(super) fn take_turns(policies: &mut [Policy]) {
    let mut start = Duration::ZERO;
    for policy in policies {
        let (earliest, latest) = policy.contention_window.clone().into_inner();
        let latest = if latest.is_zero() { policy.slot / 2 } else { latest };
        policy.contention_window = start + earliest..=start + latest;
        start += latest;
    }
}

fn span(prefix: IpNet) -> RangeInclusive<u128> {
    match prefix {
        IpNet::V4(net) => net.network().to_bits().into()..=net.broadcast().to_bits().into(),
        IpNet::V6(net) => net.network().to_bits()..=net.broadcast().to_bits(),
    }
}

/// The addresses of `prefix` that are in none of `holes`.
fn without(prefix: IpNet, mut holes: Vec<IpNet>) -> Vec<RangeInclusive<u128>> {
    holes.sort();
    let (first, last) = span(prefix).into_inner();
    let (mut rest, mut next) = (Vec::new(), Some(first));
    for hole in holes.into_iter().map(span) {
        let Some(from) = next.filter(|from| from <= hole.end()) else { continue };
        rest.extend((from < *hole.start()).then(|| from..=hole.start() - 1));
        next = hole.end().checked_add(1);
    }
    rest.extend(next.filter(|from| *from <= last).map(|from| from..=last));
    rest
}

impl Engine {
    /// The link that carries a destination's traffic, but for classes that are marked.
    pub fn carrier_of(&self, id: DestinationId) -> Option<LinkId> {
        let entry = self.entry(self.whole_of(id));
        let Some(steered) = self.overrides.get(entry.prefix) else { return entry.plain() };
        match self.forwarding.outcome(self.whole_of(id)) {
            None => Some(steered.link),
            Some(Forwarding::Links(links)) => links.sole(),
            Some(_) => None,
        }
    }

    /// The destination that `id` is, or is a class of.
    pub fn whole_of(&self, id: DestinationId) -> DestinationId {
        self.entry(id).class.as_ref().map_or(id, |(_, whole)| *whole)
    }

    pub fn mark_of(&self, id: DestinationId) -> Option<LinkId> {
        self.overrides.mark(id)
    }

    /// What is routed by itself inside `prefix`, as the longest match would have it. One over the
    /// limit at most.
    fn holes(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        let destinations = self.by_prefix.children(&prefix).map(|(inner, _)| inner);
        self.rib.within(prefix).chain(destinations).filter(move |inner| *inner != prefix).take(MAX_HOLES + 1)
    }

    /// Brings a class's mark in line with the controller's wish. The safety rules hold as they do
    /// for an override: only a link that offers the prefix, on evidence, and within the caps.
    pub(super) fn reconcile_class(&mut self, now: Time, id: DestinationId) {
        let (class, whole) = (self.controller.destination(id), self.entry(self.whole_of(id)));
        let is_sound = |link: &LinkId| {
            let state = || class.view(*link, self.controller.carrier()).state;
            self.config.mode == Mode::Enforce
                && whole.is_offered_by(*link)
                && self.holds.get(id, *link).is_none()
                && class.links().contains(*link)
                && state() == PathState::Up
        };
        let wanted = class.wanted().filter(is_sound).filter(|link| self.carrier_of(id) != Some(*link));
        let is_riddled = wanted.is_some() && self.holes(whole.prefix).count() > MAX_HOLES;
        let wanted = wanted.filter(|_| !is_riddled);
        let before = self.overrides.mark(id);
        let stays = before.filter(is_sound);
        let is_move = wanted.is_some() && wanted != before;
        let wanted = if is_move && !self.is_ready_to_move(now, id) { stays } else { wanted };
        if before != wanted {
            self.overrides.unmark(id);
        }
        let capped = wanted.filter(|_| before != wanted).and_then(|link| self.overrides.set_mark(now, id, link).err());
        self.entries[id.index()].waiting = capped.or(is_riddled.then_some(Obstacle::TooManyInside));
        let after = self.overrides.mark(id);
        if after != before {
            self.marks_changed = true;
            self.reachability.on_move(now, id, after.is_some());
        }
    }

    /// A class's evidence comes and goes without a move, so this is to be called now and then.
    pub fn review_classes(&mut self, now: Time) {
        self.classes.clone().into_iter().for_each(|id| self.reconcile_class(now, id));
    }

    /// Whether a mark has changed since this was last asked.
    pub fn take_marks_changed(&mut self) -> bool {
        std::mem::take(&mut self.marks_changed)
    }

    /// No two of one DSCP overlap.
    pub fn class_routes(&self) -> Vec<ClassRoute> {
        let routes = self.overrides.marks().filter_map(|(id, link)| {
            let entry = self.entry(id);
            let (dscp, family) = (entry.class.as_ref()?.0.dscp, Family::of_prefix(entry.prefix));
            let holes = Some(Vec::from_iter(self.holes(entry.prefix))).filter(|holes| holes.len() <= MAX_HOLES)?;
            Some(without(entry.prefix, holes).into_iter().map(move |addresses| ClassRoute {
                dscp,
                family,
                addresses,
                link,
            }))
        });
        routes.flatten().collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::testing::seeded(200))]

        #[test]
        fn what_remains_of_a_prefix_is_exactly_the_addresses_in_no_hole(
            holes in prop::collection::vec((any::<u8>(), 121..=128_u8), 0..6),
        ) {
            // At the very end of the address space, where the address after a hole overflows.
            let net = |last: u8, length| IpNet::new(std::net::Ipv6Addr::from_bits(!0xff | u128::from(last)).into(), length);
            let prefix = net(0, 120).unwrap();
            let holes: Vec<IpNet> = holes.into_iter().map(|(last, length)| net(last, length).unwrap().trunc()).collect();
            let expected = span(prefix).filter(|address| !holes.iter().any(|hole| span(*hole).contains(address)));
            prop_assert_eq!(Vec::from_iter(without(prefix, holes.clone()).into_iter().flatten()), Vec::from_iter(expected));
        }
    }
}
