//! The prefixes being followed: when each comes and goes, and when its targets are searched for.

use std::collections::{HashMap, HashSet, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::selection::{Selection, is_configured, ruling};
use crate::base::units::{BitRate, Time};
use crate::config::{Action, Destination};
use crate::engine::{Engine, Event, View};

/// A followed prefix leaves only after this many intervals in a row outside the selection.
const GRACE: u32 = 3;
/// Between two searches for one prefix's targets; it doubles while they stay silent.
const FIRST_PAUSE: Duration = Duration::from_secs(15);
const LONGEST_PAUSE: Duration = Duration::from_secs(3_600);

/// A prefix that needs targets, and the hosts in it that traffic goes to.
#[derive(Clone, Debug, PartialEq)]
pub struct Search {
    pub prefix: IpNet,
    pub hosts: Vec<IpAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum News {
    Following { prefix: IpNet, rate: BitRate, targets: Vec<IpAddr> },
    Retargeted { prefix: IpNet, targets: Vec<IpAddr> },
    Dropped { prefix: IpNet },
}

#[derive(Debug)]
struct Followed {
    /// Empty until a search has found some.
    targets: Vec<IpAddr>,
    is_searching: bool,
    /// When the latest search ended.
    searched_at: Option<Time>,
    pause: Duration,
    intervals_out: u32,
}

#[derive(Debug, Default)]
pub struct Discoverer {
    followed: HashMap<IpNet, Followed>,
    /// Most deserving first. Each review writes it anew.
    to_search: VecDeque<IpNet>,
    /// No longer followed, which the engine has yet to hear.
    to_remove: Vec<IpNet>,
    /// Followed since before a reload, and yet to be held against the new rules.
    to_renew: Vec<IpNet>,
}

impl Discoverer {
    pub fn len(&self) -> usize {
        self.followed.len()
    }

    pub fn follows(&self, prefix: IpNet) -> bool {
        self.followed.contains_key(&prefix)
    }

    pub fn has_work(&self) -> bool {
        !self.to_remove.is_empty() || !self.to_renew.is_empty()
    }

    /// At the end of each interval.
    pub fn review(&mut self, now: Time, selection: Selection, view: View<'_>) {
        let Some(settings) = &view.config().discovery else { return };
        let selected = selection.finish(settings);
        let is_selected: HashSet<&IpNet> = selected.iter().collect();
        let mut unselected = Vec::new();
        for (prefix, followed) in &mut self.followed {
            let stays = is_selected.contains(prefix) || view.pin_of(*prefix).is_some();
            followed.intervals_out = if stays { 0 } else { followed.intervals_out + 1 };
            if !is_selected.contains(prefix) {
                unselected.push(*prefix);
            }
        }
        let gone = self.followed.extract_if(|_, followed| followed.intervals_out >= GRACE);
        self.to_remove.extend(gone.map(|(prefix, _)| prefix));
        for prefix in &selected {
            if self.followed.len() < settings.max_destinations {
                self.followed.entry(*prefix).or_insert_with(Followed::new);
            }
        }
        self.to_search.clear();
        for prefix in selected.into_iter().chain(unselected) {
            let Some(followed) = self.followed.get_mut(&prefix) else { continue };
            if view.find(prefix).is_some_and(|destination| destination.measured().reference().is_some()) {
                followed.pause = FIRST_PAUSE;
            } else if !followed.is_searching && followed.searched_at.is_none_or(|at| now >= at + followed.pause) {
                self.to_search.push_back(prefix);
            }
        }
    }

    /// New rules, policies and links apply to what is being followed.
    pub fn on_reload(&mut self) {
        self.to_renew = self.followed.keys().copied().collect();
        // If some have to go, the same ones do every time.
        self.to_renew.sort_unstable();
    }

    pub fn advance(&mut self, now: Time, engine: &mut Engine, limit: usize) -> Vec<News> {
        let mut news = Vec::new();
        for _ in 0..limit {
            if let Some(prefix) = self.to_remove.pop() {
                news.extend(remove(now, prefix, engine));
            } else if let Some(prefix) = self.to_renew.pop() {
                self.renew(now, prefix, engine);
            }
        }
        news
    }

    fn renew(&mut self, now: Time, prefix: IpNet, engine: &mut Engine) {
        let view = engine.view();
        let stays = view.config().discovery.as_ref().is_some_and(|settings| {
            self.followed.len() <= settings.max_destinations
                && !is_configured(prefix, view)
                && ruling(settings, prefix, view).0 != Some(Action::Exclude)
        });
        if !stays {
            self.to_remove.extend(self.followed.remove_entry(&prefix).map(|(prefix, _)| prefix));
        } else if let Some(followed) = self.followed.get(&prefix).filter(|followed| !followed.targets.is_empty()) {
            put(now, prefix, &followed.targets, engine);
        }
    }

    pub fn close(self, now: Time, engine: &mut Engine) -> Vec<News> {
        self.followed.into_keys().chain(self.to_remove).filter_map(|prefix| remove(now, prefix, engine)).collect()
    }

    pub fn next_search(&mut self) -> Option<IpNet> {
        while let Some(prefix) = self.to_search.pop_front() {
            if let Some(followed) = self.followed.get_mut(&prefix) {
                followed.is_searching = true;
                return Some(prefix);
            }
        }
        None
    }

    pub fn on_found(
        &mut self,
        now: Time,
        prefix: IpNet,
        targets: Vec<IpAddr>,
        rate: BitRate,
        engine: &mut Engine,
    ) -> Option<News> {
        let followed = self.followed.get_mut(&prefix)?;
        followed.is_searching = false;
        followed.pause = (followed.pause * 2).min(LONGEST_PAUSE);
        followed.searched_at = Some(now);
        if targets.is_empty() || targets == followed.targets {
            return None;
        }
        let is_first = followed.targets.is_empty();
        followed.targets.clone_from(&targets);
        put(now, prefix, &targets, engine);
        if let Some(id) = engine.view().find(prefix).map(|destination| destination.id) {
            engine.handle(now, Event::Rate(id, rate));
        }
        Some(if is_first { News::Following { prefix, rate, targets } } else { News::Retargeted { prefix, targets } })
    }
}

impl Followed {
    fn new() -> Self {
        Self { targets: Vec::new(), is_searching: false, searched_at: None, pause: FIRST_PAUSE / 2, intervals_out: 0 }
    }
}

fn put(now: Time, prefix: IpNet, targets: &[IpAddr], engine: &mut Engine) {
    let view = engine.view();
    let Some(settings) = &view.config().discovery else { return };
    let policy = Arc::clone(ruling(settings, prefix, view).1);
    let destination =
        Destination { prefix, targets: targets.to_vec(), policy, classes: settings.classes.clone(), peer: None };
    engine.handle(now, Event::Discovered(destination));
}

fn remove(now: Time, prefix: IpNet, engine: &mut Engine) -> Option<News> {
    let was_discovered = engine.view().find(prefix).is_some() && !is_configured(prefix, engine.view());
    engine.handle(now, Event::NoLongerFollowed(prefix));
    was_discovered.then_some(News::Dropped { prefix })
}
