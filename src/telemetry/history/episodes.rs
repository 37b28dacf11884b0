//! Follows incidents from the first move off a link until its paths have recovered.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::gather::Probed;
use super::incident::{Departure, Incident, Kind, Probes};
use crate::base::units::{Family, Share};
use crate::config::Mode;
use crate::engine::control::PathFault;
use crate::telemetry::reading::Reading;
use crate::telemetry::{Event, Snapshot};

/// Moves off one link that come this close together belong to one incident.
const TOGETHER_MS: i64 = 60_000;
/// On a large site some destination is always leaving, so an incident takes new ones only for this long.
const GATHERING_MS: i64 = 600_000;
/// Beyond this, the oldest is no longer followed, and stays open in the file until the next start.
const MOST_FOLLOWED: usize = 1_000;
const MOST_PREFIXES: usize = 20_000;
const MOST_MOVES: usize = 20;
const MOST_NOTES: usize = 10;
/// A path has recovered after as many replies as would have held this many losses,
const LOSSES_MISSED: f64 = 10.0;
/// and a loss undoes as many replies as would have held this many. So a stray loss keeps no incident open.
const LOSSES_UNDONE: f64 = 3.0;
/// Less loss than this is taken as this, so that a recovery takes 500 probes at most.
const LEAST_LOSS: Share = Share(0.02);
/// Until this many probes are lost after a move, the loss that caused it is the better figure.
const LOSSES_FOR_A_RATE: u64 = 3;
/// What a path that was declared dead may really be losing. Heavy loss, too, takes a few probes in a row.
const LOSS_OF_A_DOUBTFUL_PATH: Share = Share(0.3);
/// From this loss on, it is called an outage.
const LOSS_OF_AN_OUTAGE: Share = Share(0.9);

/// A path that was left, and has not recovered.
struct Ailing {
    episode: u64,
    first_loss: Share,
    /// By this link, up to its last trouble.
    counted: Probes,
    /// Since then, by this link and by the others.
    pending: [Probes; 2],
    /// In replies.
    progress: f64,
}

struct Episode {
    incident: Incident,
    known: BTreeSet<IpNet>,
    ailing: usize,
    /// What is down as a whole: the link, or its provider in one family.
    failing: BTreeSet<Option<Family>>,
    last_move_ms: i64,
    /// It has changed in more than its counts and its last trouble, or in those.
    has_news: bool,
    has_counts: bool,
}

#[derive(Default)]
pub struct Episodes {
    /// By a number that only grows.
    followed: BTreeMap<u64, Episode>,
    made: u64,
    ailing: BTreeMap<IpNet, Vec<Ailing>>,
}

impl Ailing {
    /// Takes a probe by its own link. Tells whether that is a sign of trouble.
    fn on_probe(&mut self, is_lost: bool) -> bool {
        self.progress =
            if is_lost { (self.progress - LOSSES_UNDONE / self.loss()).max(0.0) } else { self.progress + 1.0 };
        self.progress == 0.0
    }

    fn loss(&self) -> f64 {
        let since = self.counted.loss().filter(|_| self.counted.lost >= LOSSES_FOR_A_RATE);
        since.unwrap_or(self.first_loss).0.max(LEAST_LOSS.0)
    }

    fn has_recovered(&self) -> bool {
        self.progress >= LOSSES_MISSED / self.loss()
    }

    fn on_trouble(&mut self, time_ms: i64, episode: &mut Episode) {
        let [own, others] = std::mem::take(&mut self.pending);
        self.progress = 0.0;
        self.counted.add(own);
        episode.incident.probes.add(own);
        episode.incident.other_probes.add(others);
        episode.on_trouble(time_ms);
    }
}

impl Episode {
    fn is_over(&self) -> bool {
        self.ailing == 0 && self.failing.is_empty()
    }

    fn takes_more(&self, time_ms: i64) -> bool {
        let is_recent = (time_ms - self.last_move_ms).abs() <= TOGETHER_MS;
        !self.failing.is_empty() || is_recent && time_ms - self.incident.start_ms <= GATHERING_MS
    }

    fn on_trouble(&mut self, time_ms: i64) {
        self.incident.last_trouble_ms = self.incident.last_trouble_ms.max(time_ms);
        self.has_counts = true;
    }

    /// A provider is trusted again only some time after it answers, so its paths tell the end better.
    fn on_whole_link_down(&mut self, time_ms: i64) {
        if self.incident.prefix_count == 0 {
            self.on_trouble(time_ms);
        }
    }

    fn note(&mut self, note: String) {
        if self.incident.notes.len() < MOST_NOTES && !self.incident.notes.contains(&note) {
            self.incident.notes.push(note);
        }
    }

    fn describe(&self) -> Incident {
        let Incident { probes, kind, .. } = self.incident;
        let by_probes = probes.loss().filter(|_| probes.lost >= LOSSES_FOR_A_RATE);
        let kind = by_probes.map_or(kind, |loss| if loss >= LOSS_OF_AN_OUTAGE { Kind::Outage } else { Kind::Loss });
        Incident { kind, end_ms: self.is_over().then_some(self.incident.last_trouble_ms), ..self.incident.clone() }
    }
}

impl Episodes {
    pub fn on_event(&mut self, time_ms: i64, mode: Mode, event: &Event) {
        match event {
            Event::Move { prefix, from: Some(link), to, why, fault: Some(fault), .. } => {
                let departure = Departure { time_ms, prefix: *prefix, to: to.clone(), message: why.clone() };
                self.on_departure(link, mode, *fault, departure);
            }
            Event::Link { link, up } => {
                let note = (!up).then(|| "the link had no carrier, or no destination answered by it".to_owned());
                self.on_whole_link(time_ms, mode, link, None, note);
            }
            Event::Provider { link, family, outage } => {
                let note = outage.as_ref().map(|outage| outage.summary());
                self.on_whole_link(time_ms, mode, link, Some(*family), note);
            }
            _ => {}
        }
    }

    /// The episode that trouble on `link` belongs to now.
    fn current(&mut self, time_ms: i64, mode: Mode, link: &str) -> u64 {
        let is_current = |episode: &Episode| episode.incident.link == link && episode.takes_more(time_ms);
        if let Some((number, _)) = self.followed.iter().rfind(|(_, episode)| is_current(episode)) {
            return *number;
        }
        if self.followed.len() == MOST_FOLLOWED {
            self.followed.pop_first();
        }
        self.made += 1;
        let enforced = mode == Mode::Enforce;
        let episode = Episode {
            incident: Incident { link: link.to_owned(), start_ms: time_ms, enforced, ..Incident::default() },
            known: BTreeSet::new(),
            ailing: 0,
            failing: BTreeSet::new(),
            last_move_ms: time_ms,
            has_news: true,
            has_counts: false,
        };
        self.followed.insert(self.made, episode);
        self.made
    }

    fn on_departure(&mut self, link: &str, mode: Mode, fault: PathFault, departure: Departure) {
        let Departure { time_ms, prefix, .. } = departure;
        let is_by_link = |path: &Ailing| self.followed.get(&path.episode).is_some_and(|e| e.incident.link == link);
        if self.ailing.get(&prefix).is_some_and(|paths| paths.iter().any(is_by_link)) {
            return;
        }
        let number = self.current(time_ms, mode, link);
        let Some(episode) = self.followed.get_mut(&number) else { return };
        let first_loss = match fault {
            PathFault::Loss(loss) => loss,
            PathFault::Outage => {
                episode.incident.kind = Kind::Outage;
                LOSS_OF_A_DOUBTFUL_PATH
            }
        };
        episode.ailing += 1;
        episode.last_move_ms = time_ms;
        episode.on_trouble(time_ms);
        episode.has_news = true;
        let incident = &mut episode.incident;
        if !episode.known.contains(&prefix) {
            incident.prefix_count += 1;
            if incident.prefixes.len() < MOST_PREFIXES {
                episode.known.insert(prefix);
                incident.prefixes.push(prefix);
            }
            if incident.moves.len() < MOST_MOVES {
                incident.moves.push(departure);
            }
        }
        let path = Ailing {
            episode: number,
            first_loss,
            counted: Probes::default(),
            pending: Default::default(),
            progress: 0.0,
        };
        self.ailing.entry(prefix).or_default().push(path);
    }

    /// Without a note, that part works again.
    fn on_whole_link(&mut self, time_ms: i64, mode: Mode, link: &str, part: Option<Family>, note: Option<String>) {
        let Some(note) = note else {
            for episode in self.followed.values_mut().filter(|episode| episode.incident.link == link) {
                if episode.failing.remove(&part) {
                    episode.on_whole_link_down(time_ms);
                    episode.last_move_ms = time_ms;
                    episode.has_news = true;
                }
            }
            return;
        };
        let number = self.current(time_ms, mode, link);
        let Some(episode) = self.followed.get_mut(&number) else { return };
        episode.incident.kind = Kind::Outage;
        episode.failing.insert(part);
        episode.note(note);
        episode.on_trouble(time_ms);
        episode.has_news = true;
    }

    pub fn on_shared_as(&mut self, link: &str, asn: u32) {
        if let Some(episode) = self.followed.values_mut().rfind(|episode| episode.incident.link == link) {
            episode.incident.asn = Some(asn);
            episode.has_news = true;
        }
    }

    pub fn on_probe(&mut self, link: &str, probed: &Probed) {
        let is_lost = probed.rtt.finite().is_none();
        for path in self.ailing.get_mut(&probed.prefix).into_iter().flatten().filter(|_| !probed.amends) {
            let Some(episode) = self.followed.get_mut(&path.episode) else { continue };
            let is_own = episode.incident.link == link;
            path.pending[usize::from(!is_own)].add(Probes { sent: 1, lost: is_lost.into() });
            if is_own && path.on_probe(is_lost) {
                path.on_trouble(probed.time_ms, episode);
            }
        }
    }

    /// Lets go of the paths that have recovered, and of those that are no longer measured.
    pub fn on_snapshot(&mut self, snapshot: &Snapshot, readings: &[Reading]) {
        let time_ms = snapshot.at.as_millisecond();
        let column = |episode: &Episode| snapshot.links.iter().position(|link| link.name == episode.incident.link);
        self.ailing.retain(|prefix, paths| {
            let reading = readings.binary_search_by_key(prefix, |reading| reading.prefix).ok().map(|at| &readings[at]);
            paths.retain_mut(|path| {
                let Some(episode) = self.followed.get_mut(&path.episode) else { return false };
                let column = column(episode);
                // Without a carrier no probe is sent, and so none is lost.
                let has_no_carrier = column.is_some_and(|column| !snapshot.links[column].carrier);
                if has_no_carrier {
                    path.on_trouble(time_ms, episode);
                }
                let is_measured = reading.zip(column).is_some_and(|(reading, column)| reading.path(column).is_some());
                let is_ailing = has_no_carrier || is_measured && !path.has_recovered();
                episode.ailing -= usize::from(!is_ailing);
                episode.has_news |= episode.is_over();
                is_ailing
            });
            !paths.is_empty()
        });
        for episode in self.followed.values_mut().filter(|episode| !episode.failing.is_empty()) {
            episode.on_whole_link_down(time_ms);
            if column(episode).is_none() {
                episode.failing.clear();
                episode.has_news = true;
            }
        }
        self.followed.retain(|_, episode| episode.has_news || !episode.is_over() || episode.takes_more(time_ms));
    }

    /// The incidents that have changed since they were last taken. New counts alone are a change only
    /// `with_counts`.
    pub fn take_changed(&mut self, with_counts: bool) -> Vec<Incident> {
        let changed =
            self.followed.values_mut().filter(|episode| episode.has_news || with_counts && episode.has_counts);
        let take = |episode: &mut Episode| {
            episode.has_news = false;
            episode.has_counts = false;
            episode.describe()
        };
        changed.map(take).collect()
    }
}
