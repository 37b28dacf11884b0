//! Changes to what the engine steers: a new configuration, discovered destinations, pins and drains.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Assessment, Engine, Entry, Obstacle, Origin, classes};
use crate::base::units::{DestinationId, Family, LinkId, LinkSet, Time};
use crate::config::{Class, Config, Destination, Policy};
use crate::engine::control::Spec;
use crate::engine::control::balance::Balancer;

/// Checks take at most one part in this many of the probe cap, so that the checks of one mass
/// failover leave room to detect the next.
const CHECK_SHARE: u32 = 4;
/// Probes a second. One round with every source silent needs about this many.
const MIN_CHECK_RATE: u32 = 40;

impl Engine {
    /// `config` must keep links in their places, as [`Config::succeed`] sees to.
    /// Discovered destinations stay; whoever found them must give them again.
    pub fn reconfigure(&mut self, now: Time, config: Arc<Config>) {
        let old = std::mem::replace(&mut self.config, Arc::clone(&config));
        self.controller.set_max_rate(config.probe.max_rate);
        self.check_cap.set_limit(config.probe.max_rate.div_ceil(CHECK_SHARE).max(MIN_CHECK_RATE));
        if old.load != config.load {
            self.balancer = Balancer::new(config.load.clone());
        }
        for (id, (before, after)) in LinkId::all(LinkId::LIMIT).zip(old.links.iter().zip(&config.links)) {
            if !before.leads_as(after) {
                self.controller.forget_link(id);
            }
        }
        let listed: HashSet<IpNet> = config.destinations.iter().map(|destination| destination.prefix).collect();
        let dropped = self
            .entries()
            .filter(|(_, entry)| entry.origin == Some(Origin::Configured) && !listed.contains(&entry.prefix));
        dropped.map(|(id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| self.remove(now, id));
        config.destinations.iter().for_each(|destination| self.put(now, destination, Origin::Configured));
        if !config.load.backups || config.links.iter().all(|link| link.capacity.is_none()) {
            self.controller.forget_backups();
        }
        self.marks_changed = true;
        self.overrides.set_caps(&config.bgp).into_iter().for_each(|prefix| self.withdraw(prefix));
        self.set_drained(self.controller.drained());
        self.reassess_all(now);
        // A reload is how the operator says that something has been mended.
        let held = self.holds.clear();
        self.offer_again(now, held);
    }

    /// Adds a destination, or changes the one with its prefix.
    pub fn put(&mut self, now: Time, destination: &Destination, origin: Origin) {
        let (prefix, mut policies) = (destination.prefix, self.policies_of(destination));
        let Some(policy) = policies.pop() else { return };
        let id = self.put_part(now, self.find(prefix), destination, None, policy);
        self.entries[id.index()].origin = Some(origin);
        self.by_prefix.insert(prefix, id);
        let mut before = std::mem::take(&mut self.entries[id.index()].classes);
        for (class, policy) in destination.classes.iter().zip(policies) {
            // What was measured holds for as long as the probes stay the same.
            let is_alike = |old: &Class| (old.dscp, old.size) == (class.dscp, class.size);
            let kept =
                before.iter().position(|old| self.entry(*old).class.as_ref().is_some_and(|(old, _)| is_alike(old)));
            let kept = kept.map(|place| before.swap_remove(place));
            let part = self.put_part(now, kept, destination, Some((Arc::clone(class), id)), policy);
            self.entries[id.index()].classes.push(part);
            self.classes.insert(part);
        }
        before.into_iter().for_each(|class| self.remove_part(now, class));
        // Its links may have changed, though the assessment has not.
        self.renew_offer(now, id);
        self.reassess(now, id);
        self.apply_moves(now);
    }

    /// Those of its classes, and then its own: as configured, but for their turns and a peer's bounds.
    fn policies_of(&self, destination: &Destination) -> Vec<Arc<Policy>> {
        if destination.classes.is_empty() && destination.peer.is_none() {
            return vec![Arc::clone(&destination.policy)];
        }
        let asked = destination.peer.as_ref().and_then(|peer| self.levels.get(&peer.name));
        let agreed = self.parts_of(destination).map(|(dscp, policy)| {
            let level = asked.into_iter().flatten().find(|level| level.dscp == dscp);
            level.map_or_else(|| policy.clone(), |level| level.tighten(policy))
        });
        let mut policies: Vec<Policy> = agreed.collect();
        if !destination.classes.is_empty() {
            classes::take_turns(&mut policies);
        }
        policies.into_iter().map(Arc::new).collect()
    }

    /// Gives the controller a destination or one of its classes. `known` is what it knows that by.
    fn put_part(
        &mut self,
        now: Time,
        known: Option<DestinationId>,
        Destination { prefix, targets, peer, .. }: &Destination,
        class: Option<(Arc<Class>, DestinationId)>,
        policy: Arc<Policy>,
    ) -> DestinationId {
        let (prefix, method) = (*prefix, self.config.probe.method);
        let is_sized = peer.is_some() || class.as_ref().is_some_and(|(class, _)| class.size.is_some());
        let methods =
            if is_sized { method.sized_ladder(peer.is_some()) } else { method.ladder(Family::of_prefix(prefix)) };
        let links = self.config.links_for(prefix);
        let spec = Spec { targets: targets.clone(), methods, links, policy, is_class: class.is_some() };
        let id = if let Some(id) = known {
            self.controller.configure_destination(now, id, spec);
            id
        } else {
            let id = self.controller.add_destination(now, spec);
            let entry = Entry {
                prefix,
                assessment: if class.is_some() {
                    Assessment::default()
                } else {
                    Assessment::default().obstructed(Obstacle::NoSession)
                },
                waiting: None,
                origin: None,
                carriage: Default::default(),
                steered_at: now,
                last_move: None,
                class: None,
                classes: Vec::new(),
                peer: None,
            };
            match self.entries.get_mut(id.index()) {
                Some(place) => *place = entry,
                None => self.entries.push(entry),
            }
            self.controller.set_pin(id, self.pins.get(&prefix).copied());
            if class.is_none() {
                self.forwarding.add(now, id);
            }
            id
        };
        self.entries[id.index()].class = class;
        self.set_peer(id, peer.clone());
        id
    }

    pub fn remove(&mut self, now: Time, id: DestinationId) {
        self.apply_moves(now);
        let entry = &mut self.entries[id.index()];
        let (prefix, classes) = (entry.prefix, std::mem::take(&mut entry.classes));
        self.by_prefix.remove(&prefix);
        classes.into_iter().chain([id]).for_each(|part| self.remove_part(now, part));
        self.withdraw(prefix);
    }

    fn remove_part(&mut self, now: Time, id: DestinationId) {
        let entry = &mut self.entries[id.index()];
        (entry.origin, entry.waiting) = (None, None);
        self.set_peer(id, None);
        self.marks_changed |= self.classes.remove(&id);
        self.overrides.unmark(id);
        self.forwarding.remove(id);
        self.reachability.forget(id);
        self.holds.forget(id);
        self.controller.remove_destination(now, id);
    }

    pub fn find(&self, prefix: IpNet) -> Option<DestinationId> {
        self.by_prefix.get(&prefix).copied()
    }

    /// The longest destination that contains `prefix`.
    pub fn covering(&self, prefix: IpNet) -> Option<DestinationId> {
        self.by_prefix.get_lpm(&prefix).map(|(_, id)| *id)
    }

    /// What traffic to `address` counts toward: the longer of its route and its destination.
    pub fn account_of(&self, address: IpAddr) -> Option<IpNet> {
        let route = self.rib.longest_match(address).map(|(prefix, _)| prefix);
        let destination = self.by_prefix.get_lpm_prefix(&address.into());
        route.into_iter().chain(destination).max_by_key(IpNet::prefix_len)
    }

    /// Replaces all pins. One for a prefix that is no destination waits until it is.
    pub fn set_pins(&mut self, pins: BTreeMap<IpNet, LinkId>) {
        let before = std::mem::replace(&mut self.pins, pins);
        for prefix in before.keys().chain(self.pins.keys()) {
            if let Some(id) = self.by_prefix.get(prefix) {
                let pin = self.pins.get(prefix).copied();
                self.entries[id.index()].with_classes(*id).for_each(|part| self.controller.set_pin(part, pin));
            }
        }
    }

    pub fn pin_of(&self, prefix: IpNet) -> Option<LinkId> {
        self.pins.get(&prefix).copied()
    }

    pub fn set_drained(&mut self, drained: LinkSet) {
        let backup_only = self.config.live_links().filter(|(_, link)| link.backup_only).map(|(id, _)| id).collect();
        self.controller.set_avoided(drained, backup_only);
    }
}
