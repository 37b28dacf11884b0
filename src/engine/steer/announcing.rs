//! From the controller's wishes to UPDATEs.

use std::sync::Arc;

use ipnet::IpNet;

use super::{Engine, Entry, Obstacle, Output, Override};
use crate::base::units::{DestinationId, Family, RouterId, Time};
use crate::config::Mode;
use crate::net::bgp::wire::{self, Preference, Subject};

/// ADD-PATH identifiers of our two paths.
const PRIMARY: u32 = 1;
const BACKUP: u32 = 2;

impl Engine {
    /// Brings a destination's override in line with the controller's wish and the routers' paths.
    pub(super) fn reconcile(&mut self, now: Time, id: DestinationId) {
        if self.entry(id).class.is_some() {
            return self.reconcile_class(now, id);
        }
        let Entry { prefix, waiting, .. } = self.entries[id.index()];
        let before = self.overrides.get(prefix).cloned();
        let sound = before.clone().and_then(|entry| self.sound_part(id, entry));
        let wanted = self.wish(id, sound.as_ref());
        let link_of = |entry: &Option<Override>| entry.as_ref().map(|entry| entry.link);
        // An override that has just been revoked leaves no old path to check first.
        let is_move = wanted.is_some() && link_of(&wanted) != link_of(&before) && link_of(&sound) == link_of(&before);
        let settled = sound == wanted || is_move && !self.is_ready_to_move(now, id);
        self.overrides.revoke(prefix, sound);
        let capped = if settled { None } else { self.overrides.change(now, prefix, wanted).err() };
        match capped {
            _ if capped == waiting => {}
            Some(Obstacle::OverrideCap) => drop(self.awaiting_room.insert(id)),
            Some(_) => self.awaiting_turn.push_back(id),
            None => {}
        }
        self.entries[id.index()].waiting = capped;
        let steered_to = self.overrides.get(prefix).map(|entry| entry.link);
        if steered_to != link_of(&before) {
            self.entries[id.index()].steered_at = now;
            self.forwarding.on_change(now, id);
            self.reachability.on_move(now, id, steered_to.is_some());
        }
        self.publish(prefix, before.as_ref());
        self.note_carriage(now, id);
        self.entry(id).classes.clone().into_iter().for_each(|class| self.reconcile_class(now, class));
    }

    /// What may stay of an override, given what the links offer right now (safety rules 2, 10 and 11).
    fn sound_part(&self, id: DestinationId, entry: Override) -> Option<Override> {
        let assessment = &self.entry(id).assessment;
        let wins = |preference| assessment.is_won_by(preference, &self.config);
        let sound = self.config.mode == Mode::Enforce
            && self.holds.get(id, entry.link).is_none()
            && assessment.path(entry.link) == Some(&entry.path)
            && wins(entry.preference);
        let backup = entry.backup.filter(|(link, path)| {
            self.holds.get(id, *link).is_none()
                && assessment.path(*link) == Some(path)
                && entry.preference.raised(-1).is_some_and(wins)
        });
        sound.then_some(Override { backup, ..entry })
    }

    fn wish(&self, id: DestinationId, current: Option<&Override>) -> Option<Override> {
        let (Entry { prefix, assessment, .. }, destination) = (self.entry(id), self.controller.destination(id));
        let link = destination
            .wanted()
            .filter(|link| self.config.mode == Mode::Enforce && self.holds.get(id, *link).is_none())?;
        let path = Arc::clone(assessment.path(link)?);
        // An override keeps its preference while the costs drift, so a steady state is silent.
        let preference =
            current.filter(|entry| entry.link == link).map(|entry| entry.preference).unwrap_or_else(|| {
                let (chosen, others) = self.controller.costs(id, link);
                assessment.preference(chosen, &others, &self.config)
            });
        // The backup must beat the router's own paths too, for which the primary may have to step up.
        let wins = |preference: Option<Preference>| preference.is_some_and(|p| assessment.is_won_by(p, &self.config));
        let roomy =
            [0, 1].into_iter().find(|steps| wins(preference.raised(*steps)) && wins(preference.raised(steps - 1)));
        let family = Family::of_prefix(*prefix);
        let taken = self.config.bgp.sends_backups
            && self.ready_routers(family).all(|router| self.takes_backups(router, family));
        let backup = destination.backup().filter(|_| taken && roomy.is_some());
        let backup = backup.and_then(|link| Some((link, Arc::clone(assessment.path(link)?))));
        // Safety rule 4.
        if assessment.plain == Some(link)
            && backup.as_ref().is_none_or(|(link, _)| assessment.plain_backup == Some(*link))
        {
            return None;
        }
        let preference = preference.raised(roomy.filter(|_| backup.is_some()).unwrap_or(0))?;
        Some(Override { link, path, preference, backup })
    }

    fn ready_routers(&self, family: Family) -> impl Iterator<Item = RouterId> {
        self.routers().filter(move |(_, view)| view.obstacle(family).is_none()).map(|(router, _)| router)
    }

    fn takes_backups(&self, router: RouterId, family: Family) -> bool {
        self.routers[router.index()].agreed.sends_paths[family]
    }

    /// The UPDATEs that take a router from `before` to the override now in force.
    fn updates(&self, router: RouterId, prefix: IpNet, before: Option<&Override>) -> impl Iterator<Item = Output> {
        let numbered = self.takes_backups(router, Family::of_prefix(prefix));
        let part = move |entry: Option<&Override>, path_id| {
            let entry = entry?;
            match path_id {
                PRIMARY => Some((Arc::clone(&entry.path), entry.preference)),
                _ => Some((Arc::clone(&entry.backup.as_ref().filter(|_| numbered)?.1), entry.preference.raised(-1)?)),
            }
        };
        let after = self.overrides.get(prefix);
        // The backup comes last and goes first, so that it is never the best path by accident.
        let order = if after.is_some() { [PRIMARY, BACKUP] } else { [BACKUP, PRIMARY] };
        order.into_iter().filter(move |id| part(before, *id) != part(after, *id)).map(move |id| {
            let subject = Subject { prefix, path_id: numbered.then_some(id) };
            let announced = part(after, id)
                .and_then(|(path, preference)| wire::announcement(subject, &path, preference, self.config.bgp.asn));
            Output::Send(router, announced.unwrap_or_else(|| wire::withdrawal(subject)))
        })
    }

    /// Every router gets every override: iBGP would not pass it from one to another.
    pub(super) fn publish(&mut self, prefix: IpNet, before: Option<&Override>) {
        if self.overrides.get(prefix) != before {
            let ready = self.ready_routers(Family::of_prefix(prefix));
            let updates: Vec<_> = ready.flat_map(|router| self.updates(router, prefix, before)).collect();
            self.outputs.extend(updates);
        }
    }

    pub(super) fn resend(&mut self, router: RouterId, family: Family) {
        if self.routers[router.index()].obstacle(family).is_none() {
            let prefixes = self.overrides.iter().map(|(prefix, _)| prefix).filter(|p| Family::of_prefix(*p) == family);
            let updates: Vec<_> = prefixes.flat_map(|prefix| self.updates(router, prefix, None)).collect();
            self.outputs.extend(updates);
        }
    }

    pub(super) fn withdraw(&mut self, prefix: IpNet) {
        let before = self.overrides.get(prefix).cloned();
        self.overrides.revoke(prefix, None);
        self.publish(prefix, before.as_ref());
    }

    /// For a daemon that is stopping. Tells how many overrides there were.
    pub fn withdraw_all(&mut self) -> usize {
        let prefixes: Vec<IpNet> = self.overrides.iter().map(|(prefix, _)| prefix).collect();
        prefixes.iter().for_each(|prefix| self.withdraw(*prefix));
        prefixes.len()
    }
}
