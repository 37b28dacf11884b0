//! Keeps a destination off a link after a move there was undone, for longer each time.

use std::collections::BTreeMap;
use std::time::Duration;

use super::failure::Failure;
use crate::base::units::{DestinationId, LinkId, LinkSet, Time};

/// Each retry may cost the traffic a second or two, so it must be rare. It doubles with each failure.
const FIRST_HOLD: Duration = Duration::from_secs(30);
/// A set-up that has been mended gets its moves back within the hour.
const LONGEST_HOLD: Duration = Duration::from_secs(3_600);
/// A failure this long after the last hold ended counts as a first one.
const MEMORY: Duration = LONGEST_HOLD;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hold {
    pub failure: Failure,
    pub length: Duration,
    pub until: Time,
    /// The traffic had a working path to go back to. If that dies, a retry has nothing to lose.
    had_fallback: bool,
    in_force: bool,
}

#[derive(Debug, Default)]
pub struct HoldDowns(BTreeMap<(DestinationId, LinkId), Hold>);

impl HoldDowns {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> usize {
        self.0.values().filter(|hold| hold.in_force).count()
    }

    pub fn start(&mut self, now: Time, path: (DestinationId, LinkId), failure: Failure, had_fallback: bool) -> Hold {
        let length = self.0.get(&path).map_or(FIRST_HOLD, |last| LONGEST_HOLD.min(last.length * 2));
        let hold = Hold { failure, length, until: now + length, had_fallback, in_force: true };
        self.0.insert(path, hold);
        hold
    }

    pub fn get(&self, id: DestinationId, link: LinkId) -> Option<&Hold> {
        self.0.get(&(id, link)).filter(|hold| hold.in_force)
    }

    /// The holds in force on a destination's links.
    pub fn of(&self, id: DestinationId) -> impl Iterator<Item = (LinkId, &Hold)> {
        let all = self.0.range((id, LinkId(0))..=(id, LinkId(u8::MAX)));
        all.filter(|(_, hold)| hold.in_force).map(|((_, link), hold)| (*link, hold))
    }

    pub fn links(&self, id: DestinationId) -> LinkSet {
        self.of(id).map(|(link, _)| link).collect()
    }

    /// Up to `limit` holds that have run out, whose destination has lost its fallback, or that are overruled.
    pub fn ended(
        &self,
        now: Time,
        is_cut_off: impl Fn(DestinationId) -> bool,
        is_overruled: impl Fn(DestinationId, LinkId) -> bool,
        limit: usize,
    ) -> Vec<(DestinationId, LinkId)> {
        let has_ended = |&(id, link): &(DestinationId, LinkId), hold: &Hold| {
            // A black hole for large packets keeps traffic away only while it has a choice.
            let gives_way = hold.failure.is_of_size() && is_overruled(id, link);
            now >= hold.until || hold.had_fallback && is_cut_off(id) || gives_way
        };
        let ended = self.0.iter().filter(|(path, hold)| hold.in_force && has_ended(path, hold));
        ended.map(|(path, _)| *path).take(limit).collect()
    }

    pub fn release(&mut self, now: Time, paths: &[(DestinationId, LinkId)]) {
        for path in paths {
            self.0.entry(*path).and_modify(|hold| hold.in_force = false);
        }
        self.0.retain(|_, hold| hold.in_force || now < hold.until + MEMORY);
    }

    /// Ends every hold, and forgets the failures behind them. Gives the destinations concerned.
    pub fn clear(&mut self) -> Vec<DestinationId> {
        std::mem::take(&mut self.0).into_keys().map(|(id, _)| id).collect()
    }

    pub fn forget(&mut self, id: DestinationId) {
        self.0.extract_if((id, LinkId(0))..=(id, LinkId(u8::MAX)), |_, _| true).count();
    }
}
