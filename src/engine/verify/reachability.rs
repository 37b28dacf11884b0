//! Checks that a destination still answers ordinary traffic after a move.
//!
//! A link's own probes do not show that. They carry the link's address and bypass the router's
//! routes, so they pass where the site's traffic meets a missing NAT rule, a provider's source
//! filter or a route that does not resolve.
//!
//! A *round* sends one unmarked probe from each of the site's source addresses. A source that stays
//! silent is tried again, each time beside a probe by the link itself:
//!
//! ```text
//!  unmarked answered                       ──▶ the source works
//!  unmarked lost, the link's answered      ──▶ the source is cut off
//!  both lost                               ──▶ no verdict: that is the failure detector's business
//! ```
//!
//! A source counts only once it has been answered somewhere, since a host has addresses that reach
//! nothing, and a host beside the router may have no way out at all. A move by choice also waits for
//! a round on the old path, which excuses the sources that this destination never answered.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use smallvec::SmallVec;

use crate::base::units::{DestinationId, Family, LinkId, Time};
use crate::config::TargetMethod;
use crate::engine::control::{ProbeId, Reply, ReplyKind};

/// From the move to the first round, and then between rounds. They spread over six seconds because
/// a router on another box does not say when it has installed a route.
const FIRST_GAPS: [Duration; 5] = [
    Duration::from_millis(200),
    Duration::from_millis(400),
    Duration::from_millis(800),
    Duration::from_millis(1_600),
    Duration::from_millis(3_200),
];
/// Between later rounds, for what breaks while the override stands.
const STEADY_GAP: Duration = Duration::from_secs(60);
/// A move that has passed this many rounds, over three seconds, is undone only when two rounds in a row
/// fail, this far apart. Replies to the site may return by another link, whose blip is not this one's fault.
const ROUNDS_UNTIL_INSTALLED: usize = 4;
const SECOND_OPINION_GAP: Duration = Duration::from_secs(1);
/// After a round without a verdict on a link that answered in part.
const DOUBT_GAP: Duration = Duration::from_millis(500);
/// A silent source is tried this many more times. The link must answer all but one of its probes,
/// so 20 % loss gives a false verdict about once in 100,000 rounds.
const RETRIES: u8 = 6;
const RETRY_GAP: Duration = Duration::from_millis(50);
/// How long a round on the old path holds. A move may wait about this long for the caps.
const BASELINE_LIFETIME: Duration = Duration::from_secs(60);

/// Where an unmarked probe comes from. `None` leaves that to the kernel.
pub type Source = Option<IpAddr>;
type Sources = SmallVec<[Source; 2]>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    Ordinary(Source),
    Link(LinkId),
}

/// A probe to send at once. It is never a sample of a link (safety rule 8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CheckProbe {
    pub id: ProbeId,
    pub destination: DestinationId,
    pub target: IpAddr,
    pub method: TargetMethod,
    pub via: Via,
    /// Bytes with the IP header, or as many as its link takes. `None` is a small probe.
    pub length: Option<u16>,
}

/// How a destination can be checked right now.
#[derive(Clone, Copy, Debug)]
pub struct Subject {
    pub target: IpAddr,
    pub method: TargetMethod,
    /// The link that should carry the traffic, if that is known.
    pub link: Option<LinkId>,
    /// How long a reply may take.
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    /// The round on the old path is over, so the move may go ahead.
    BaselineTaken,
    CutOff(Source),
}

#[derive(Debug)]
struct Round {
    subject: Subject,
    /// The sources that ought to be answered, and have not been yet.
    silent: Sources,
    /// Probes from the other sources that have not been answered.
    unproven: usize,
    retries: u8,
    link_replies: u8,
    probes: Vec<ProbeId>,
}

#[derive(Debug, Default)]
struct Check {
    /// The rounds since the move, while the destination is steered.
    rounds: Option<usize>,
    /// A move waits for the round that is due or under way.
    is_baseline: bool,
    baseline_until: Time,
    /// Sources that the destination did not answer before the move either.
    excused: Sources,
    /// The last round found a source cut off.
    was_cut_off: bool,
    round: Option<Round>,
    due: Option<Time>,
}

/// The default checks nothing, for drivers that have no network.
#[derive(Debug, Default)]
pub struct Reachability {
    enabled: bool,
    addresses: Vec<IpAddr>,
    /// The sources that some destination has answered.
    proven: BTreeSet<(Family, Source)>,
    checks: BTreeMap<DestinationId, Check>,
    /// Steps of the rounds under way and of baselines. They come before `waiting` under the cap.
    urgent: BTreeSet<(Time, DestinationId)>,
    waiting: BTreeSet<(Time, DestinationId)>,
    in_flight: BTreeMap<ProbeId, CheckProbe>,
    outbox: VecDeque<CheckProbe>,
}

impl Reachability {
    /// The site's source addresses. Checks begin with the first call.
    pub fn set_addresses(&mut self, addresses: &[IpAddr]) {
        self.addresses = addresses.to_vec();
        self.proven.retain(|(_, source)| source.is_none_or(|address| self.addresses.contains(&address)));
        self.enabled = true;
    }

    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    fn sources(&self, family: Family) -> Sources {
        let named = self.addresses.iter().filter(|address| Family::of(**address) == family);
        std::iter::once(None).chain(named.copied().map(Some)).collect()
    }

    /// Whether no destination has yet answered one of this family's sources.
    pub fn has_unproven_source(&self, family: Family) -> bool {
        self.enabled && self.sources(family).iter().any(|source| !self.proven.contains(&(family, *source)))
    }

    pub fn has_baseline(&self, now: Time, id: DestinationId) -> bool {
        !self.enabled || self.checks.get(&id).is_some_and(|check| now < check.baseline_until)
    }

    /// Starts a round on the path in use, which ends in [`Verdict::BaselineTaken`].
    pub fn take_baseline(&mut self, now: Time, id: DestinationId) {
        let check = self.checks.entry(id).or_default();
        if !check.is_baseline {
            check.is_baseline = true;
            self.end_round(id);
            self.schedule(id, Some(now));
        }
    }

    /// The destination is now steered to another link, or no longer at all.
    pub fn on_move(&mut self, now: Time, id: DestinationId, is_steered: bool) {
        if !self.enabled {
            return;
        }
        self.end_round(id);
        let check = self.checks.entry(id).or_default();
        check.rounds = is_steered.then_some(0);
        check.is_baseline = false;
        check.baseline_until = Time::ZERO;
        self.schedule(id, is_steered.then(|| now + FIRST_GAPS[0]));
    }

    pub fn forget(&mut self, id: DestinationId) {
        self.end_round(id);
        self.schedule(id, None);
        self.checks.remove(&id);
    }

    fn schedule(&mut self, id: DestinationId, due: Option<Time>) {
        let Some(check) = self.checks.get_mut(&id) else { return };
        if let Some(before) = check.due {
            self.urgent.remove(&(before, id));
            self.waiting.remove(&(before, id));
        }
        check.due = due;
        let queue = if check.round.is_some() || check.is_baseline { &mut self.urgent } else { &mut self.waiting };
        queue.extend(due.map(|due| (due, id)));
    }

    fn end_round(&mut self, id: DestinationId) -> Option<Round> {
        let round = self.checks.get_mut(&id)?.round.take()?;
        for probe in &round.probes {
            self.in_flight.remove(probe);
        }
        Some(round)
    }

    /// `room_at` is when the cap on checks next has room.
    pub fn deadline(&self, room_at: Time) -> Option<Time> {
        let waiting = self.waiting.first().map(|(due, _)| room_at.max(*due));
        self.urgent.first().map(|(due, _)| *due).into_iter().chain(waiting).min()
    }

    /// A destination for [`Self::step`]. Without `has_room`, no new round after a move begins.
    pub fn next_due(&self, now: Time, has_room: bool) -> Option<DestinationId> {
        let waiting = self.waiting.first().filter(|_| has_room);
        self.urgent.first().into_iter().chain(waiting).find(|(due, _)| *due <= now).map(|(_, id)| *id)
    }

    /// Does what is due for a destination. `subject` is `None` while it has no target that answers.
    /// `reserve` takes one probe's place under the caps, and numbers it.
    pub fn step(
        &mut self,
        now: Time,
        id: DestinationId,
        subject: Option<Subject>,
        reserve: impl FnMut() -> Option<ProbeId>,
    ) -> Option<Verdict> {
        match (&self.checks.get(&id)?.round, subject) {
            (None, Some(subject)) => self.begin_round(now, id, subject, reserve),
            (Some(round), Some(_)) if round.retries < RETRIES && !round.silent.is_empty() => {
                self.retry(now, id, reserve)
            }
            _ => self.conclude(now, id),
        }
    }

    fn begin_round(
        &mut self,
        now: Time,
        id: DestinationId,
        subject: Subject,
        reserve: impl FnMut() -> Option<ProbeId>,
    ) -> Option<Verdict> {
        let family = Family::of(subject.target);
        let sources = self.sources(family);
        let check = self.checks.get_mut(&id)?;
        if check.is_baseline {
            check.excused.clear();
        }
        let counts = |source: &Source| self.proven.contains(&(family, *source)) && !check.excused.contains(source);
        let silent: Sources = sources.iter().copied().filter(counts).collect();
        let unproven = sources.len() - silent.len();
        check.round = Some(Round { subject, silent, unproven, retries: 0, link_replies: 0, probes: Vec::new() });
        if !self.send(id, sources.into_iter().map(Via::Ordinary), reserve) {
            return self.postpone(now, id);
        }
        self.schedule(id, Some(now + subject.timeout));
        None
    }

    fn retry(&mut self, now: Time, id: DestinationId, reserve: impl FnMut() -> Option<ProbeId>) -> Option<Verdict> {
        let round = self.checks.get_mut(&id)?.round.as_mut()?;
        round.retries += 1;
        let wait = if round.retries < RETRIES { RETRY_GAP } else { round.subject.timeout };
        // The link's probe goes last, so that it is the one that a target's rate limit drops.
        let ordinary = round.silent.clone().into_iter().map(Via::Ordinary);
        let routes = ordinary.chain(round.subject.link.map(Via::Link));
        if !self.send(id, routes, reserve) {
            return self.postpone(now, id);
        }
        self.schedule(id, Some(now + wait));
        None
    }

    /// Tells whether the caps had room for all.
    fn send(
        &mut self,
        id: DestinationId,
        routes: impl Iterator<Item = Via>,
        mut reserve: impl FnMut() -> Option<ProbeId>,
    ) -> bool {
        let Some(round) = self.checks.get_mut(&id).and_then(|check| check.round.as_mut()) else { return false };
        for via in routes {
            let Some(number) = reserve() else { return false };
            let Subject { target, method, .. } = round.subject;
            let probe = CheckProbe { id: number, destination: id, target, method, via, length: None };
            round.probes.push(probe.id);
            self.in_flight.insert(probe.id, probe);
            self.outbox.push_back(probe);
        }
        true
    }

    /// The caps have no room. A move does not wait for that, and any other round is tried again.
    fn postpone(&mut self, now: Time, id: DestinationId) -> Option<Verdict> {
        self.end_round(id);
        if self.checks.get(&id)?.is_baseline {
            return self.conclude(now, id);
        }
        self.schedule(id, Some(now + DOUBT_GAP));
        None
    }

    fn conclude(&mut self, now: Time, id: DestinationId) -> Option<Verdict> {
        let (mut cut_off, mut is_in_doubt) = (Sources::new(), false);
        if let Some(round) = self.end_round(id) {
            let family = Family::of(round.subject.target);
            if round.link_replies + 1 >= RETRIES {
                cut_off.extend(round.silent.into_iter().filter(|source| self.proven.contains(&(family, *source))));
            } else {
                is_in_doubt = !round.silent.is_empty() && round.link_replies > 0;
            }
        }
        let check = self.checks.get_mut(&id)?;
        let was_cut_off = std::mem::replace(&mut check.was_cut_off, !cut_off.is_empty());
        let has_stood = check.rounds.is_some_and(|rounds| rounds >= ROUNDS_UNTIL_INSTALLED) && !check.is_baseline;
        if has_stood && check.was_cut_off && !was_cut_off {
            self.schedule(id, Some(now + SECOND_OPINION_GAP));
            return None;
        }
        let verdict = if check.is_baseline {
            check.is_baseline = false;
            check.baseline_until = now + BASELINE_LIFETIME;
            check.excused = cut_off;
            Some(Verdict::BaselineTaken)
        } else {
            cut_off.first().copied().map(Verdict::CutOff)
        };
        let due = check.rounds.as_mut().map(|rounds| {
            *rounds = rounds.saturating_add(1);
            let usual = FIRST_GAPS.get(*rounds).copied().unwrap_or(STEADY_GAP);
            // Doubt is followed up only soon after the move, or a lossy link would be checked without end.
            now + if is_in_doubt && *rounds < 2 * FIRST_GAPS.len() { DOUBT_GAP.min(usual) } else { usual }
        });
        self.schedule(id, due);
        verdict
    }

    pub fn next_probe(&mut self) -> Option<CheckProbe> {
        self.outbox.pop_front()
    }

    pub fn on_reply(&mut self, now: Time, reply: Reply) {
        let is_answer = matches!(reply.kind, ReplyKind::Answer { .. });
        let matches = |probe: &&CheckProbe| is_answer && (probe.target, probe.method) == (reply.target, reply.method);
        let Some(&probe) = self.in_flight.get(&reply.id).filter(matches) else { return };
        self.in_flight.remove(&reply.id);
        let Some(check) = self.checks.get_mut(&probe.destination) else { return };
        let Some(round) = &mut check.round else { return };
        let Via::Ordinary(source) = probe.via else {
            round.link_replies += 1;
            return;
        };
        self.proven.insert((Family::of(probe.target), source));
        check.excused.retain(|excused| *excused != source);
        if round.silent.contains(&source) {
            round.silent.retain(|silent| *silent != source);
        } else {
            round.unproven = round.unproven.saturating_sub(1);
        }
        if round.silent.is_empty() && round.unproven == 0 {
            self.schedule(probe.destination, Some(now));
        }
    }
}
