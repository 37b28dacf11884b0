//! Chooses primaries and backups together, so that the worst single failure is as mild as it can be.
//!
//! Backups alone cannot do that: a large prefix lands on top of whatever its backup carries, so that
//! link's own traffic has to make room. The search lowers the [`Strain`] plus a price on the traffic
//! that changes its primary. A step places one demand anew, or two or three at once, which lets them swap.

use super::network::Place;
use super::strain::Strain;
use crate::base::units::{LinkId, LinkSet, Share};

/// Each stage's sharpness, and what it may change. Backups come first, as changing them disrupts
/// nothing. Blunt weights then let a large demand pass through a slightly worse place, and sharp ones finish.
const STAGES: [(f64, Scope); 4] =
    [(60.0, Scope::Backups), (40.0, Scope::Both), (125.0, Scope::Both), (400.0, Scope::Both)];
/// What a step must gain in each pass, as a part of the worst utilisation. The large gains come
/// first, so that a plan that is cut short has the best of them.
const LEAST_GAINS: [f64; 4] = [1e-2, 1e-3, 1e-4, 1e-5];
/// Swaps are tried among this many of the largest demands. Smaller ones find room by single moves.
const SWAPPED: usize = 12;
/// Among fewer still, three may change places at once.
const ROTATED: usize = 6;
/// Swaps are slow to try, so they are not used for fine work.
const LEAST_SWAP_GAIN: f64 = 1e-3;
/// Every step lowers the cost, so the search ends by itself; this bounds its time whatever the input.
const MAX_TRIES: usize = 200_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Backups,
    Both,
}

/// Traffic that the search may place. It is part of the strain.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub demand: usize,
    pub rate: f64,
    pub place: Place,
    /// Where its traffic flows now. Any other primary disrupts it.
    pub home: LinkId,
    /// Both hold only links that are up.
    pub primaries: LinkSet,
    pub backups: LinkSet,
}

/// Up to three demands with their new places, which make sense only together.
#[derive(Clone, Debug)]
pub struct Step {
    pub places: Vec<(usize, Place)>,
    /// The worst utilisation after it.
    pub worst: f64,
}

/// The steps in order. None fills a link beyond `fill_limit` while all links work. Moving traffic
/// must take at least `price` times as much off the link that is worst off.
pub fn plan(strain: Strain, mut items: Vec<Item>, fill_limit: Share, price: f64) -> Vec<Step> {
    let Some(worst_link) = strain.worst_link() else { return Vec::new() };
    items.retain(|item| item.rate > 0.0);
    items.sort_by(|a, b| b.rate.total_cmp(&a.rate));
    let mut limits = [0.0; LinkId::LIMIT];
    for link in items.iter().flat_map(|item| item.primaries.iter()) {
        let fill = strain.normal(link);
        limits[link.index()] = fill.load.0.max(fill.capacity.0 * fill_limit.0);
    }
    let price = worst_link.part(price);
    let mut search =
        Search { strain, items, limits, price, scope: Scope::Backups, tries_left: MAX_TRIES, steps: Vec::new() };
    for (sharpness, scope) in STAGES {
        search.scope = scope;
        for least_gain in LEAST_GAINS {
            search.strain.focus(sharpness);
            let least_gain = least_gain * search.strain.worst();
            while search.move_each(least_gain) {}
        }
        let worst = search.strain.worst();
        while search.swap_each(LEAST_SWAP_GAIN * worst) {
            while search.move_each(LEAST_GAINS[LEAST_GAINS.len() - 1] * worst) {}
        }
    }
    search.steps
}

struct Search {
    strain: Strain,
    /// By falling rate.
    items: Vec<Item>,
    /// By link: the most that it may carry while all links work.
    limits: [f64; LinkId::LIMIT],
    /// In utilisation, for each bit a second that is away from home.
    price: f64,
    scope: Scope,
    tries_left: usize,
    steps: Vec<Step>,
}

impl Search {
    /// Tells whether any step was taken.
    fn move_each(&mut self, least_gain: f64) -> bool {
        let taken = self.steps.len();
        for index in 0..self.items.len() {
            if self.may_gain(index, least_gain) {
                self.try_step([index], least_gain);
            }
        }
        self.steps.len() > taken
    }

    fn swap_each(&mut self, least_gain: f64) -> bool {
        let taken = self.steps.len();
        let count = self.items.len().min(SWAPPED);
        for first in 0..count {
            for second in 0..count {
                if first == second || !self.may_gain(first, least_gain) {
                    continue;
                }
                self.try_step([first, second], least_gain);
                let thirds = if first.max(second) < ROTATED { count.min(ROTATED) } else { 0 };
                for third in (second + 1..thirds).filter(|third| *third != first) {
                    self.try_step([first, second, third], least_gain);
                }
            }
        }
        self.steps.len() > taken
    }

    /// Whether it would gain enough if the item vanished. That is quick to tell, and rules out most.
    fn may_gain(&self, index: usize, least_gain: f64) -> bool {
        let item = &self.items[index];
        let total = self.strain.total_weight();
        let rest = (total - self.strain.most_relief(item.place, item.rate)).max(0.0);
        let gain = self.strain.at(total) - self.strain.at(rest) + self.charge(item, item.place.primary);
        self.tries_left > 0 && gain > least_gain
    }

    /// Takes these items out, and puts each in turn in the best place. Undoes that unless it gains enough.
    fn try_step<const N: usize>(&mut self, indices: [usize; N], least_gain: f64) {
        self.tries_left = self.tries_left.saturating_sub(1);
        let items = indices.map(|index| self.items[index]);
        let mut gain = self.strain.at(self.strain.total_weight());
        for item in &items {
            self.strain.add(item.place, -item.rate);
            gain += self.charge(item, item.place.primary);
        }
        let places = items.map(|item| {
            let place = self.best_place(&item)?;
            self.strain.add(place, item.rate);
            gain -= self.charge(&item, place.primary);
            Some(place)
        });
        gain -= self.strain.at(self.strain.total_weight());

        if gain > least_gain && places.iter().all(Option::is_some) {
            let mut step = Step { places: Vec::new(), worst: self.strain.worst() };
            for (index, place) in indices.into_iter().zip(places.into_iter().flatten()) {
                self.items[index].place = place;
                step.places.push((self.items[index].demand, place));
            }
            self.steps.push(step);
            return;
        }
        for (item, place) in items.iter().zip(places) {
            if let Some(place) = place {
                self.strain.add(place, -item.rate);
            }
            self.strain.add(item.place, item.rate);
        }
    }

    /// For an item that has been taken out.
    fn best_place(&self, item: &Item) -> Option<Place> {
        let mut growth = [0.0; LinkId::LIMIT];
        for link in item.primaries.iter().chain(item.backups.without(item.primaries).iter()) {
            growth[link.index()] = self.strain.growth(link, item.rate);
        }
        let total = self.strain.total_weight();
        let has_room = |link: &LinkId| self.strain.normal(*link).load.0 + item.rate <= self.limits[link.index()];
        let in_scope = |link: &LinkId| self.scope == Scope::Both || *link == item.place.primary;
        let costed = item.primaries.iter().filter(in_scope).filter(has_room).filter_map(|primary| {
            let added = |backup: LinkId| (self.strain.weight_after(primary, backup) * growth[backup.index()], backup);
            let backups = item.backups.iter().filter(|backup| *backup != primary);
            let best = backups.map(added).min_by(|a, b| a.0.total_cmp(&b.0));
            // Traffic that is lost in a failure strains no link, but that is no way to relieve one.
            if best.is_none() && item.place.backup.is_some() {
                return None;
            }
            let of_backup = best.map_or(0.0, |(weight, _)| weight);
            let weight = total + self.strain.weight(primary) * growth[primary.index()] + of_backup;
            let place = Place { primary, backup: best.map(|(_, backup)| backup) };
            Some((self.strain.at(weight) + self.charge(item, primary), place))
        });
        costed.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, place)| place)
    }

    fn charge(&self, item: &Item, primary: LinkId) -> f64 {
        if primary == item.home { 0.0 } else { self.price * item.rate }
    }
}
