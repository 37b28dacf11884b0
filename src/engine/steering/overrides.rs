//! The overrides and the classes' marks in force, within their caps (safety rule 9).

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use ipnet::IpNet;

use super::obstacle::Obstacle;
use crate::base::units::{DestinationId, LinkId, Time};
use crate::config::Bgp;
use crate::engine::control::rate::RateCap;
use crate::engine::routes::{Attributes, Preference};

/// ADD-PATH identifiers of our two paths.
const PRIMARY: u32 = 1;
const BACKUP: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Override {
    pub link: LinkId,
    pub path: Arc<Attributes>,
    pub preference: Preference,
    /// A second path, one step less preferred, on which the router falls back by itself.
    pub backup: Option<(LinkId, Arc<Attributes>)>,
}

/// One route to add, replace or remove. The BGP speaker makes an UPDATE of it, and the kernel a route.
#[derive(Clone, Debug, PartialEq)]
pub struct RouteChange {
    pub prefix: IpNet,
    /// Which of our paths it is, for a router that takes several.
    pub path_id: Option<u32>,
    /// `None` withdraws it.
    pub route: Option<SteeredPath>,
}

/// A link's own path, and the preference that makes it win.
#[derive(Clone, Debug, PartialEq)]
pub struct SteeredPath {
    pub link: LinkId,
    pub path: Arc<Attributes>,
    pub preference: Preference,
}

impl Override {
    fn part(&self, path_id: u32) -> Option<SteeredPath> {
        if path_id == PRIMARY {
            return Some(SteeredPath { link: self.link, path: Arc::clone(&self.path), preference: self.preference });
        }
        let (link, path) = self.backup.clone()?;
        Some(SteeredPath { link, path, preference: self.preference.raised(-1)? })
    }
}

/// The changes that take a router from one override to another.
pub fn route_changes(
    prefix: IpNet,
    before: Option<&Override>,
    after: Option<&Override>,
    takes_backups: bool,
) -> impl Iterator<Item = RouteChange> {
    // The backup comes last and goes first, so that it is never the best path by accident.
    let order = if after.is_some() { [PRIMARY, BACKUP] } else { [BACKUP, PRIMARY] };
    order.into_iter().filter(move |id| takes_backups || *id == PRIMARY).filter_map(move |id| {
        let route = after.and_then(|entry| entry.part(id));
        let has_changed = route != before.and_then(|entry| entry.part(id));
        has_changed.then(|| RouteChange { prefix, path_id: takes_backups.then_some(id), route })
    })
}

#[derive(Debug)]
pub struct Overrides {
    in_force: BTreeMap<IpNet, Override>,
    /// The classes that are steered in the kernel. Each counts as an override.
    marks: BTreeMap<DestinationId, LinkId>,
    limit: usize,
    changes: RateCap,
    /// What keeps each destination's change from being made.
    waiting: BTreeMap<DestinationId, Obstacle>,
    /// Those that wait for the cap on changes, first come first served, and for that on overrides.
    /// One that is no longer in `waiting` is passed over.
    awaiting_turn: VecDeque<DestinationId>,
    awaiting_room: BTreeSet<DestinationId>,
}

impl Overrides {
    pub fn new(bgp: &Bgp) -> Self {
        Self {
            in_force: BTreeMap::new(),
            marks: BTreeMap::new(),
            limit: bgp.max_overrides,
            changes: RateCap::new(bgp.max_change_rate),
            waiting: BTreeMap::new(),
            awaiting_turn: VecDeque::new(),
            awaiting_room: BTreeSet::new(),
        }
    }

    /// Gives the prefixes that no longer fit under the cap.
    pub fn set_caps(&mut self, bgp: &Bgp) -> Vec<IpNet> {
        self.limit = bgp.max_overrides;
        self.changes.set_limit(bgp.max_change_rate);
        while self.marks.len() > self.limit.saturating_sub(self.in_force.len()) {
            self.marks.pop_last();
        }
        self.in_force.keys().skip(self.limit).copied().collect()
    }

    pub fn get(&self, prefix: IpNet) -> Option<&Override> {
        self.in_force.get(&prefix)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (IpNet, &Override)> {
        self.in_force.iter().map(|(prefix, entry)| (*prefix, entry))
    }

    /// Announces, replaces or withdraws by choice, if the caps allow.
    pub fn change(&mut self, now: Time, prefix: IpNet, wanted: Option<Override>) -> Result<(), Obstacle> {
        self.admit(now, !self.in_force.contains_key(&prefix))?;
        self.revoke(prefix, wanted);
        Ok(())
    }

    /// Cuts an override down to the part that is still safe. No cap delays that (safety rule 2).
    pub fn revoke(&mut self, prefix: IpNet, remainder: Option<Override>) {
        match remainder {
            Some(entry) => self.in_force.insert(prefix, entry),
            None => self.in_force.remove(&prefix),
        };
    }

    pub fn mark(&self, class: DestinationId) -> Option<LinkId> {
        self.marks.get(&class).copied()
    }

    pub fn marks(&self) -> impl Iterator<Item = (DestinationId, LinkId)> {
        self.marks.iter().map(|(class, link)| (*class, *link))
    }

    /// The old mark goes at once, and the new one comes if the caps allow.
    pub fn change_mark(&mut self, now: Time, class: DestinationId, wanted: Option<LinkId>) -> Result<(), Obstacle> {
        if self.mark(class) == wanted {
            return Ok(());
        }
        self.marks.remove(&class);
        if let Some(link) = wanted {
            self.admit(now, true)?;
            self.marks.insert(class, link);
        }
        Ok(())
    }

    fn has_room(&self) -> bool {
        self.in_force.len() + self.marks.len() < self.limit
    }

    fn admit(&mut self, now: Time, is_new: bool) -> Result<(), Obstacle> {
        if is_new && !self.has_room() {
            return Err(Obstacle::OverrideCap);
        }
        if self.changes.take(now) { Ok(()) } else { Err(Obstacle::ChangeCap) }
    }

    pub fn waiting(&self, id: DestinationId) -> Option<Obstacle> {
        self.waiting.get(&id).copied()
    }

    /// Notes what keeps a change from being made, if anything. Gives what did so before.
    pub fn set_waiting(&mut self, id: DestinationId, obstacle: Option<Obstacle>) -> Option<Obstacle> {
        match obstacle {
            Some(obstacle) => self.waiting.insert(id, obstacle),
            None => self.waiting.remove(&id),
        }
    }

    /// The same, and [`Self::next_in_line`] gives the destination once that cap has room.
    pub fn line_up(&mut self, id: DestinationId, cap: Option<Obstacle>) {
        if self.set_waiting(id, cap) == cap {
            return;
        }
        match cap {
            Some(Obstacle::OverrideCap) => _ = self.awaiting_room.insert(id),
            Some(_) => self.awaiting_turn.push_back(id),
            None => {}
        }
    }

    pub fn next_in_line(&mut self, now: Time) -> Option<DestinationId> {
        while self.changes.free_at() <= now {
            let id = match self.awaiting_turn.pop_front() {
                None if self.has_room() => self.awaiting_room.pop_first()?,
                next => next?,
            };
            if self.waiting.remove(&id).is_some() {
                return Some(id);
            }
        }
        None
    }

    pub fn deadline(&self) -> Option<Time> {
        let is_awaited = !self.awaiting_turn.is_empty() || self.has_room() && !self.awaiting_room.is_empty();
        is_awaited.then(|| self.changes.free_at())
    }

    /// The destination or class is gone.
    pub fn forget(&mut self, id: DestinationId) {
        self.marks.remove(&id);
        self.waiting.remove(&id);
    }
}
