//! The overrides in force, within their caps (safety rule 9).

use std::collections::BTreeMap;
use std::sync::Arc;

use ipnet::IpNet;

use super::obstacle::Obstacle;
use crate::base::units::{DestinationId, LinkId, Time};
use crate::config;
use crate::engine::control::rate::RateCap;
use crate::net::bgp::wire::{Attributes, Preference};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Override {
    pub link: LinkId,
    pub path: Arc<Attributes>,
    pub preference: Preference,
    /// A second path, one step less preferred, on which the router falls back by itself.
    pub backup: Option<(LinkId, Arc<Attributes>)>,
}

#[derive(Debug)]
pub struct Overrides {
    in_force: BTreeMap<IpNet, Override>,
    /// The classes that are steered in the kernel. Each counts as an override.
    marks: BTreeMap<DestinationId, LinkId>,
    limit: usize,
    changes: RateCap,
}

impl Overrides {
    pub fn new(bgp: &config::Bgp) -> Self {
        Self {
            in_force: BTreeMap::new(),
            marks: BTreeMap::new(),
            limit: bgp.max_overrides,
            changes: RateCap::new(bgp.max_change_rate),
        }
    }

    /// Gives the prefixes that no longer fit under the cap.
    pub fn set_caps(&mut self, bgp: &config::Bgp) -> Vec<IpNet> {
        self.limit = bgp.max_overrides;
        self.changes.set_limit(bgp.max_change_rate);
        while self.in_force.len() + self.marks.len() > self.limit && self.marks.pop_last().is_some() {}
        self.in_force.keys().skip(self.limit).copied().collect()
    }

    pub fn get(&self, prefix: IpNet) -> Option<&Override> {
        self.in_force.get(&prefix)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (IpNet, &Override)> {
        self.in_force.iter().map(|(prefix, entry)| (*prefix, entry))
    }

    pub fn has_room(&self) -> bool {
        self.in_force.len() + self.marks.len() < self.limit
    }

    pub fn mark(&self, class: DestinationId) -> Option<LinkId> {
        self.marks.get(&class).copied()
    }

    pub fn marks(&self) -> impl Iterator<Item = (DestinationId, LinkId)> {
        self.marks.iter().map(|(class, link)| (*class, *link))
    }

    /// For a class that has no mark.
    pub fn set_mark(&mut self, now: Time, class: DestinationId, link: LinkId) -> Result<(), Obstacle> {
        self.admit(now, true)?;
        self.marks.insert(class, link);
        Ok(())
    }

    pub fn unmark(&mut self, class: DestinationId) {
        self.marks.remove(&class);
    }

    fn admit(&mut self, now: Time, is_new: bool) -> Result<(), Obstacle> {
        if is_new && !self.has_room() {
            return Err(Obstacle::OverrideCap);
        }
        if self.changes.take(now) { Ok(()) } else { Err(Obstacle::ChangeCap) }
    }

    pub fn next_change_at(&self) -> Time {
        self.changes.free_at()
    }

    /// Announces, replaces or withdraws by choice, if the caps allow.
    pub fn change(&mut self, now: Time, prefix: IpNet, wanted: Option<Override>) -> Result<(), Obstacle> {
        self.admit(now, !self.in_force.contains_key(&prefix))?;
        match wanted {
            Some(entry) => self.in_force.insert(prefix, entry),
            None => self.in_force.remove(&prefix),
        };
        Ok(())
    }

    /// Cuts an override down to the part that is still safe. No cap delays that (safety rule 2).
    pub fn revoke(&mut self, prefix: IpNet, remainder: Option<Override>) {
        match remainder {
            Some(entry) => self.in_force.insert(prefix, entry),
            None => self.in_force.remove(&prefix),
        };
    }
}
