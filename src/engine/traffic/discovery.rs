//! Which prefixes to follow: the busiest whose traffic can be predicted (Fonte, appendix A).

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::exit_of;
use super::volume::Volume;
use crate::base::units::{BitRate, Time};
use crate::config::{Action, Destination, Discovery, Policy};
use crate::engine::steer::{Engine, Origin};

/// Hysteresis on the set: a followed prefix counts this many times its traffic, and leaves only
/// after this many intervals in a row outside the selection.
const INCUMBENCY: f64 = 1.5;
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
    /// Empty until the first search has ended.
    targets: Vec<IpAddr>,
    wants_search: bool,
    searching: bool,
    searched_at: Time,
    pause: Duration,
    intervals_out: u32,
}

#[derive(Debug, Default)]
pub struct Discoverer {
    followed: BTreeMap<IpNet, Followed>,
}

fn ruling<'a>(settings: &'a Discovery, prefix: IpNet, engine: &Engine) -> (Option<Action>, &'a Arc<Policy>) {
    let by_origin = settings.rules.iter().any(|rule| !rule.origins.is_empty());
    let routes = if by_origin { engine.rib().covering(prefix) } else { Vec::new() };
    settings.ruling(prefix, routes.first().and_then(|(_, routes)| routes.first()?.attributes.as_path().last()))
}

fn is_configured(prefix: IpNet, engine: &Engine) -> bool {
    engine.find(prefix).is_some_and(|id| engine.entry(id).origin == Some(Origin::Configured))
}

impl Discoverer {
    pub fn len(&self) -> usize {
        self.followed.len()
    }

    /// The prefixes that deserve a place, most deserving first.
    fn select(&self, settings: &Discovery, volumes: &HashMap<IpNet, Volume>, engine: &Engine) -> Vec<IpNet> {
        let (mut candidates, mut total, mut covered) = (Vec::new(), 0.0, 0.0);
        for (prefix, volume) in volumes {
            let (rate, incumbent) = (volume.forecast().0, self.followed.contains_key(prefix));
            let favour = if incumbent { INCUMBENCY } else { 1.0 };
            let action = ruling(settings, *prefix, engine).0;
            if is_configured(*prefix, engine) {
                (total, covered) = (total + rate, covered + rate);
            } else if action != Some(Action::Exclude) && prefix.prefix_len() > 0 {
                total += rate;
                let included = action == Some(Action::Include) && rate > 0.0;
                let predictable = volume.error().is_some_and(|error| error <= settings.max_error * favour);
                // Traffic that leaves by a peer, say, cannot be steered.
                if (included || predictable && rate * favour >= settings.min_rate.0)
                    && exit_of(prefix.addr(), engine).is_some()
                {
                    candidates.push((included, rate * favour, rate, *prefix));
                }
            }
        }
        candidates.sort_by(|a, b| b.0.cmp(&a.0).then(b.1.total_cmp(&a.1)).then(a.3.cmp(&b.3)));
        let wanted = candidates.into_iter().take_while(|(included, _, rate, _)| {
            let needed = *included || covered < settings.traffic_share.0 * total;
            covered += rate;
            needed
        });
        wanted.take(settings.max_destinations).map(|(.., prefix)| prefix).collect()
    }

    pub fn review(&mut self, now: Time, volumes: &HashMap<IpNet, Volume>, engine: &mut Engine) -> Vec<News> {
        let config = Arc::clone(&engine.config);
        let Some(settings) = &config.discovery else { return Vec::new() };
        let selection = self.select(settings, volumes, engine);
        let selected: HashSet<&IpNet> = selection.iter().collect();
        for (prefix, followed) in &mut self.followed {
            let stays = selected.contains(prefix) || engine.pin_of(*prefix).is_some();
            followed.intervals_out = if stays { 0 } else { followed.intervals_out + 1 };
            match engine.find(*prefix).map(|id| engine.controller.destination(id).reference()) {
                Some(Some(_)) => followed.pause = FIRST_PAUSE,
                _ => followed.wants_search |= now >= followed.searched_at + followed.pause,
            }
        }
        let news = self.drop_where(now, engine, |_, followed, _| followed.intervals_out >= GRACE);
        for prefix in selection {
            if self.followed.len() < settings.max_destinations {
                let fresh = || Followed {
                    targets: Vec::new(),
                    wants_search: true,
                    searching: false,
                    searched_at: now,
                    pause: FIRST_PAUSE / 2,
                    intervals_out: 0,
                };
                self.followed.entry(prefix).or_insert_with(fresh);
            }
        }
        news
    }

    fn drop_where(
        &mut self,
        now: Time,
        engine: &mut Engine,
        mut goes: impl FnMut(IpNet, &Followed, &Engine) -> bool,
    ) -> Vec<News> {
        let gone: Vec<_> = self.followed.extract_if(.., |prefix, followed| goes(*prefix, followed, engine)).collect();
        let remove = |(prefix, _)| {
            let id = engine.find(prefix).filter(|_| !is_configured(prefix, engine))?;
            engine.remove(now, id);
            Some(News::Dropped { prefix })
        };
        gone.into_iter().filter_map(remove).collect()
    }

    /// Applies new rules, policies and links to what is being followed.
    pub fn reconfigure(&mut self, now: Time, engine: &mut Engine) -> Vec<News> {
        let (config, mut kept) = (Arc::clone(&engine.config), 0);
        let news = self.drop_where(now, engine, |prefix, _, engine| {
            let Some(settings) = &config.discovery else { return true };
            let stays = kept < settings.max_destinations
                && !is_configured(prefix, engine)
                && ruling(settings, prefix, engine).0 != Some(Action::Exclude);
            kept += usize::from(stays);
            !stays
        });
        self.followed.iter().for_each(|(prefix, followed)| followed.give(now, *prefix, engine));
        news
    }

    pub fn next_search(&mut self, now: Time, volumes: &HashMap<IpNet, Volume>) -> Option<Search> {
        let waiting = self.followed.iter_mut().filter(|(_, followed)| followed.wants_search && !followed.searching);
        let rate = |prefix: &IpNet| volumes.get(prefix).map_or(0.0, |volume| volume.forecast().0);
        let (prefix, followed) = waiting.max_by(|a, b| rate(a.0).total_cmp(&rate(b.0)))?;
        (followed.searching, followed.searched_at) = (true, now);
        Some(Search { prefix: *prefix, hosts: volumes.get(prefix).map(Volume::hosts).unwrap_or_default() })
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
        (followed.searching, followed.wants_search, followed.searched_at) = (false, false, now);
        followed.pause = (followed.pause * 2).min(LONGEST_PAUSE);
        if targets.is_empty() || targets == followed.targets {
            return None;
        }
        let first = std::mem::replace(&mut followed.targets, targets.clone()).is_empty();
        followed.give(now, prefix, engine);
        engine.find(prefix).into_iter().for_each(|id| engine.controller.set_rate(id, rate));
        Some(if first { News::Following { prefix, rate, targets } } else { News::Retargeted { prefix, targets } })
    }
}

impl Followed {
    fn give(&self, now: Time, prefix: IpNet, engine: &mut Engine) {
        let config = Arc::clone(&engine.config);
        if let Some(settings) = config.discovery.as_ref().filter(|_| !self.targets.is_empty()) {
            let policy = Arc::clone(ruling(settings, prefix, engine).1);
            let destination = Destination {
                prefix,
                targets: self.targets.clone(),
                policy,
                classes: settings.classes.clone(),
                peer: None,
            };
            engine.put(now, &destination, Origin::Discovered);
        }
    }
}
