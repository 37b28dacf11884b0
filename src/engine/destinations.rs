//! The destinations and their classes: which there are, and what each is to the controller.
//!
//! To the controller, each class of a destination is a destination of its own.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::control::{Controller, Move, Spec};
use super::peers::Peers;
use super::steering::{Assessment, Obstacle};
use crate::base::units::{DestinationId, Family, LinkId, Time};
use crate::config::{Class, Config, Destination, Peer, Policy};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Configured,
    Discovered,
}

#[derive(Debug)]
pub struct Entry {
    pub prefix: IpNet,
    pub origin: Origin,
    pub targets: Vec<IpAddr>,
    /// Where this is one class of a destination: which, and of which. It then has no assessment.
    pub class: Option<(Arc<Class>, DestinationId)>,
    /// Its own classes, highest first.
    pub classes: Vec<DestinationId>,
    pub peer: Option<Arc<Peer>>,
    pub assessment: Assessment,
    pub last_move: Option<Box<Move>>,
    /// A decision that is reported only once its path has been found to carry full-size packets.
    pub held_back: Option<Box<Move>>,
    /// When its override or mark last went to another link.
    pub steered_at: Time,
    pub load: LoadShare,
}

/// The link whose load a destination is really part of, which in observe mode is not the one it wants.
#[derive(Clone, Copy, Debug, Default)]
pub struct LoadShare {
    link: Option<LinkId>,
    since: Time,
    previous: Option<LinkId>,
}

impl LoadShare {
    pub fn set(&mut self, now: Time, link: Option<LinkId>) {
        if link != self.link {
            *self = Self { link, since: now, previous: self.link.or(link) };
        }
    }

    /// The links that carried it over the last `span`, each with its part of that time.
    pub fn over(self, now: Time, span: Duration) -> impl Iterator<Item = (LinkId, f64)> {
        let stayed = now - self.since;
        let present = if stayed >= span { 1.0 } else { stayed.div_duration_f64(span) };
        [(self.link, present), (self.previous, 1.0 - present)]
            .into_iter()
            .filter_map(|(link, part)| Some((link?, part)))
    }
}

impl Entry {
    /// `id`, which is its own, and then those of its classes.
    pub fn with_classes(&self, id: DestinationId) -> impl Iterator<Item = DestinationId> {
        std::iter::once(id).chain(self.classes.iter().copied())
    }
}

/// What [`Destinations::put`] has done.
pub struct Placed {
    pub id: DestinationId,
    pub is_new: bool,
    pub removed_classes: Vec<DestinationId>,
}

#[derive(Debug, Default)]
pub struct Destinations {
    /// By identifier. That of a removed destination stays until the identifier is taken again.
    entries: Vec<Entry>,
    by_prefix: JointPrefixMap<IpNet, DestinationId>,
    /// The classes of all destinations.
    classes: BTreeSet<DestinationId>,
    pins: BTreeMap<IpNet, LinkId>,
    /// Classes have none of their own.
    target_count: usize,
    pub peers: Peers,
}

impl std::ops::Index<DestinationId> for Destinations {
    type Output = Entry;

    fn index(&self, id: DestinationId) -> &Entry {
        &self.entries[id.index()]
    }
}

impl std::ops::IndexMut<DestinationId> for Destinations {
    fn index_mut(&mut self, id: DestinationId) -> &mut Entry {
        &mut self.entries[id.index()]
    }
}

impl Destinations {
    pub fn len(&self) -> usize {
        self.by_prefix.len()
    }

    pub fn target_count(&self) -> usize {
        self.target_count
    }

    /// In order of prefix, without the classes.
    pub fn ids(&self) -> impl Iterator<Item = DestinationId> {
        self.by_prefix.values().copied()
    }

    /// Those that follow `last`, in the same order; without it, all.
    pub fn ids_after(&self, last: Option<IpNet>) -> impl Iterator<Item = DestinationId> {
        let rest = match last {
            Some(last) => self.by_prefix.iter_from(&last, false),
            None => self.by_prefix.iter(),
        };
        rest.map(|(_, id)| *id)
    }

    /// That of `prefix` and those inside it.
    pub fn within(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, DestinationId)> {
        self.by_prefix.children(&prefix).map(|(inner, id)| (inner, *id))
    }

    pub fn find(&self, prefix: IpNet) -> Option<DestinationId> {
        self.by_prefix.get(&prefix).copied()
    }

    /// The longest destination that contains `prefix`.
    pub fn covering(&self, prefix: IpNet) -> Option<DestinationId> {
        self.by_prefix.get_lpm(&prefix).map(|(_, id)| *id)
    }

    pub fn prefix_containing(&self, address: IpAddr) -> Option<IpNet> {
        self.by_prefix.get_lpm_prefix(&address.into())
    }

    pub fn classes(&self) -> &BTreeSet<DestinationId> {
        &self.classes
    }

    /// The destination that `id` is, or is a class of.
    pub fn whole_of(&self, id: DestinationId) -> DestinationId {
        // This is asked for every probe, and most sites are spared a look at the entry.
        if self.classes.is_empty() {
            return id;
        }
        self[id].class.as_ref().map_or(id, |(_, whole)| *whole)
    }

    /// The destinations and classes that are measured toward a peer.
    pub fn toward(&self, peer: &str) -> impl Iterator<Item = DestinationId> {
        self.peers.measured().filter(move |id| self.is_toward(*id, peer))
    }

    pub fn is_toward(&self, id: DestinationId, peer: &str) -> bool {
        self[id].peer.as_ref().is_some_and(|own| own.name == peer)
    }

    pub fn pin_of(&self, prefix: IpNet) -> Option<LinkId> {
        self.pins.get(&prefix).copied()
    }

    pub fn set_pins(&mut self, pins: BTreeMap<IpNet, LinkId>, controller: &mut Controller) {
        let before = std::mem::replace(&mut self.pins, pins);
        for prefix in before.keys().chain(self.pins.keys()) {
            let Some(id) = self.find(*prefix) else { continue };
            for part in self[id].with_classes(id) {
                controller.set_pin(part, self.pin_of(*prefix));
            }
        }
    }

    /// Adds a destination, or changes the one with its prefix.
    pub fn put(
        &mut self,
        now: Time,
        destination: &Destination,
        origin: Origin,
        config: &Config,
        controller: &mut Controller,
    ) -> Placed {
        let (class_policies, policy) = self.policies_of(destination, config);
        let known = self.find(destination.prefix);
        self.target_count -= known.map_or(0, |id| self[id].targets.len());
        self.target_count += destination.targets.len();
        let part = Part { destination, origin, class: None, policy };
        let id = self.put_part(now, known, part, config, controller);
        self.by_prefix.insert(destination.prefix, id);

        let mut old_classes = std::mem::take(&mut self[id].classes);
        for (class, policy) in destination.classes.iter().zip(class_policies) {
            // What was measured holds for as long as the probes stay the same.
            let is_alike = |old: &DestinationId| {
                self[*old].class.as_ref().is_some_and(|(old, _)| old.dscp == class.dscp && old.size == class.size)
            };
            let kept = old_classes.iter().position(is_alike).map(|place| old_classes.swap_remove(place));
            let part = Part { destination, origin, class: Some((Arc::clone(class), id)), policy };
            let class_id = self.put_part(now, kept, part, config, controller);
            self[id].classes.push(class_id);
            self.classes.insert(class_id);
        }
        for class in &old_classes {
            self.remove_part(now, *class, controller);
        }
        Placed { id, is_new: known.is_none(), removed_classes: old_classes }
    }

    /// Those of its classes, and its own: as configured, but for their turns and a peer's bounds.
    fn policies_of(&self, destination: &Destination, config: &Config) -> (Vec<Arc<Policy>>, Arc<Policy>) {
        if destination.classes.is_empty() && destination.peer.is_none() {
            return (Vec::new(), Arc::clone(&destination.policy));
        }
        let mut policies = self.peers.agreed_policies(destination, config);
        if !destination.classes.is_empty() {
            take_turns(&mut policies);
        }
        let own = policies.pop().map_or_else(|| Arc::clone(&destination.policy), Arc::new);
        (policies.into_iter().map(Arc::new).collect(), own)
    }

    /// `known` is the identifier that the controller has for it already.
    fn put_part(
        &mut self,
        now: Time,
        known: Option<DestinationId>,
        part: Part<'_>,
        config: &Config,
        controller: &mut Controller,
    ) -> DestinationId {
        let mut spec = part.spec(config);
        // An exchange is probed only while a member offers the prefix.
        let probed = known.map(|id| controller.destination(id).links()).unwrap_or_default();
        spec.links = spec.links.without(config.exchanges().without(probed));
        let Part { destination: Destination { prefix, targets, peer, .. }, origin, class, .. } = part;
        let id = match known {
            Some(id) => {
                controller.configure_destination(now, id, spec);
                id
            }
            None => {
                let id = controller.add_destination(now, spec);
                controller.set_pin(id, self.pin_of(*prefix));
                self.create(now, id, *prefix, class.is_some());
                id
            }
        };
        let entry = &mut self[id];
        entry.origin = origin;
        entry.targets.clone_from(targets);
        entry.class = class;
        entry.peer = peer.clone();
        self.peers.set_measured(id, peer.is_some());
        id
    }

    fn create(&mut self, now: Time, id: DestinationId, prefix: IpNet, is_class: bool) {
        let unassessed = Assessment::default();
        let entry = Entry {
            prefix,
            origin: Origin::Configured,
            targets: Vec::new(),
            class: None,
            classes: Vec::new(),
            peer: None,
            assessment: if is_class { unassessed } else { unassessed.obstructed(Obstacle::NoSession) },
            last_move: None,
            held_back: None,
            steered_at: now,
            load: LoadShare::default(),
        };
        match self.entries.get_mut(id.index()) {
            Some(place) => *place = entry,
            None => self.entries.push(entry),
        }
    }

    /// Gives the identifiers that are now free: those of its classes, and its own.
    pub fn remove(&mut self, now: Time, id: DestinationId, controller: &mut Controller) -> Vec<DestinationId> {
        let prefix = self[id].prefix;
        self.by_prefix.remove(&prefix);
        self.target_count -= self[id].targets.len();
        let mut parts = std::mem::take(&mut self[id].classes);
        parts.push(id);
        for part in &parts {
            self.remove_part(now, *part, controller);
        }
        parts
    }

    fn remove_part(&mut self, now: Time, id: DestinationId, controller: &mut Controller) {
        self[id].peer = None;
        self.peers.set_measured(id, false);
        self.classes.remove(&id);
        controller.remove_destination(now, id);
    }
}

/// A destination, or one of its classes.
struct Part<'a> {
    destination: &'a Destination,
    origin: Origin,
    class: Option<(Arc<Class>, DestinationId)>,
    policy: Arc<Policy>,
}

impl Part<'_> {
    fn spec(&self, config: &Config) -> Spec {
        let Destination { prefix, targets, peer, .. } = self.destination;
        let method = config.probe.method;
        let is_sized = peer.is_some() || self.class.as_ref().is_some_and(|(class, _)| class.size.is_some());
        Spec {
            targets: targets.clone(),
            methods: if is_sized {
                method.sized_ladder(peer.is_some())
            } else {
                method.ladder(Family::of_prefix(*prefix))
            },
            links: config.links_for(*prefix),
            policy: Arc::clone(&self.policy),
            is_class: self.class.is_some(),
        }
    }
}

/// Lays contention windows end to end, highest class first and the rest of the traffic last
/// (Yannuzzi et al., 4.A.2). One that its policy leaves empty is half a slot wide.
fn take_turns(policies: &mut [Policy]) {
    let mut start = Duration::ZERO;
    for policy in policies {
        let (earliest, latest) = policy.contention_window.clone().into_inner();
        let latest = if latest.is_zero() { policy.slot / 2 } else { latest };
        policy.contention_window = start + earliest..=start + latest;
        start += latest;
    }
}
