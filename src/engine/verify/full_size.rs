//! Checks that a path carries full-size packets: before a move for a gain, and while an override stands.
//!
//! Probes are small, so they pass a path that drops large packets without a word, and there real
//! connections hang. A *round* sends one large probe by the link. If that is lost it is tried again,
//! each time beside a small probe by the same link and a large one by another link, the *witness*:
//!
//! ```text
//!  a large probe is answered                      ──▶ the path carries them
//!  a router says "too big"                        ──▶ start again at the size that it names
//!  none is, but the small and the witness's are   ──▶ the path drops them
//!  anything else                                  ──▶ no evidence: the target may be what drops them
//! ```

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use super::reachability::{CheckProbe, Via};
use crate::base::units::{DestinationId, LinkId, Time};
use crate::config::TargetMethod;
use crate::engine::control::{ProbeId, Reply, ReplyKind};

/// Bytes, with the IP header: Ethernet's MTU. A link may take more, but the Internet beyond it does not.
const FULL_LENGTH: u16 = 1_500;
/// With the first, seven large probes must be lost. At 20 % loss that happens once in 80,000 rounds.
const RETRIES: usize = 6;
const RETRY_GAP: Duration = Duration::from_millis(50);
/// The large probe goes first, so that it is the last that a target's rate limit drops.
const RETRY: [Role; 3] = [Role::Large, Role::Small, Role::Witness];
const PROBES: usize = 1 + RETRIES * RETRY.len();
/// Of the small probes, and again of the witness's. Half, as traffic may be leaving the witness for its loss.
const REPLIES_NEEDED: usize = RETRIES / 2;
/// Real paths narrow once or twice. Whoever announces ever smaller MTUs must not keep a round going.
const MAX_NARROWINGS: u8 = 4;
/// How long a round's result holds. A move may wait about this long for the caps.
const CLEARANCE_LIFETIME: Duration = Duration::from_secs(60);
/// A round without evidence has cost many probes, and the next is likely to end alike.
const GAPS_AFTER_NO_EVIDENCE: u32 = 30;
/// All rounds rest this long when the caps have no room.
const CAP_PAUSE: Duration = Duration::from_millis(50);

/// How a path can be checked right now.
#[derive(Clone, Copy, Debug)]
pub struct SizePlan {
    pub target: IpAddr,
    pub method: TargetMethod,
    /// Tried when the first method gives no evidence.
    pub other_method: Option<TargetMethod>,
    pub link: LinkId,
    pub witness: LinkId,
    /// How long a reply may take.
    pub timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SizeVerdict {
    /// Nothing speaks against the move that was waiting.
    MayMove,
    /// The move that was waiting must not be made.
    Refuse(LinkId),
    /// The path in use drops full-size packets.
    Undo(LinkId),
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Role {
    Large,
    Small,
    Witness,
}

#[derive(Debug)]
struct Round {
    plan: SizePlan,
    length: u16,
    witness_length: u16,
    narrowings: u8,
    /// Since the round last started again.
    probes: Vec<ProbeId>,
    /// The roles of those that were answered.
    replies: Vec<Role>,
}

impl Round {
    fn new(plan: SizePlan) -> Self {
        let length = FULL_LENGTH;
        Self { plan, length, witness_length: length, narrowings: 0, probes: Vec::new(), replies: Vec::new() }
    }

    fn replies_to(&self, role: Role) -> usize {
        self.replies.iter().filter(|answered| **answered == role).count()
    }

    fn carries(&self) -> bool {
        self.replies.contains(&Role::Large)
    }

    fn drops(&self) -> bool {
        !self.carries() && [Role::Small, Role::Witness].into_iter().all(|role| self.replies_to(role) >= REPLIES_NEEDED)
    }

    /// The next probe's role, and how long to wait after it.
    fn next(&self) -> (Role, Duration) {
        let Some(retried) = self.probes.len().checked_sub(1) else { return (Role::Large, self.plan.timeout) };
        let role = RETRY[retried % RETRY.len()];
        let wait = match role {
            Role::Large | Role::Small => Duration::ZERO,
            Role::Witness if self.probes.len() + 1 < PROBES => RETRY_GAP,
            Role::Witness => self.plan.timeout,
        };
        (role, wait)
    }

    fn probe(&self, id: ProbeId, destination: DestinationId, role: Role) -> CheckProbe {
        let SizePlan { target, method, link, witness, .. } = self.plan;
        let (link, length) = match role {
            Role::Large => (link, Some(self.length)),
            Role::Small => (link, None),
            Role::Witness => (witness, Some(self.witness_length)),
        };
        CheckProbe { id, destination, target, method, via: Via::Link(link), length }
    }
}

#[derive(Debug, Default)]
struct Check {
    /// A move to this link waits for the round that is due or under way.
    awaited: Option<LinkId>,
    /// A move to this link may be made until then.
    cleared: Option<(LinkId, Time)>,
    /// Between rounds, while the destination is steered.
    gap: Option<Duration>,
    round: Option<Round>,
    due: Option<Time>,
}

#[derive(Debug, Default)]
pub struct FullSize {
    checks: BTreeMap<DestinationId, Check>,
    queue: BTreeSet<(Time, DestinationId)>,
    paused_until: Time,
    in_flight: BTreeMap<ProbeId, (DestinationId, Role)>,
    outbox: VecDeque<CheckProbe>,
}

impl FullSize {
    /// The link that the destination waits to move to.
    pub fn awaited(&self, id: DestinationId) -> Option<LinkId> {
        self.checks.get(&id)?.awaited
    }

    pub fn is_cleared(&self, now: Time, id: DestinationId, link: LinkId) -> bool {
        let cleared = self.checks.get(&id).and_then(|check| check.cleared);
        cleared.is_some_and(|(cleared, until)| cleared == link && now < until)
    }

    /// From now on a move to `link` waits for a round, or none does.
    pub fn set_awaited(&mut self, now: Time, id: DestinationId, link: Option<LinkId>) {
        if self.awaited(id) == link {
            return;
        }
        self.end_round(id);
        let check = self.checks.entry(id).or_default();
        check.awaited = link;
        let due = if link.is_some() { Some(now) } else { check.gap.map(|gap| now + gap) };
        self.schedule(id, due);
    }

    /// The destination is now steered to another link, which is to be checked after each `gap`, or no longer at all.
    pub fn on_move(&mut self, now: Time, id: DestinationId, gap: Option<Duration>) {
        self.forget(id);
        if let Some(gap) = gap {
            self.checks.insert(id, Check { gap: Some(gap), ..Check::default() });
            self.schedule(id, Some(now + gap));
        }
    }

    pub fn forget(&mut self, id: DestinationId) {
        self.end_round(id);
        self.schedule(id, None);
        self.checks.remove(&id);
    }

    fn schedule(&mut self, id: DestinationId, due: Option<Time>) {
        let Some(check) = self.checks.get_mut(&id) else { return };
        if let Some(before) = std::mem::replace(&mut check.due, due) {
            self.queue.remove(&(before, id));
        }
        self.queue.extend(due.map(|due| (due, id)));
    }

    fn end_round(&mut self, id: DestinationId) -> Option<Round> {
        let round = self.checks.get_mut(&id)?.round.take()?;
        for probe in &round.probes {
            self.in_flight.remove(probe);
        }
        Some(round)
    }

    pub fn deadline(&self) -> Option<Time> {
        self.queue.first().map(|(due, _)| self.paused_until.max(*due))
    }

    /// A destination for [`Self::step`].
    pub fn next_due(&self, now: Time) -> Option<DestinationId> {
        self.queue.first().filter(|(due, _)| self.paused_until.max(*due) <= now).map(|(_, id)| *id)
    }

    /// Does what is due for a destination. `plan` is `None` while there is nothing to check or to check
    /// with. `reserve` takes one probe's place under the caps, and numbers it.
    pub fn step(
        &mut self,
        now: Time,
        id: DestinationId,
        plan: Option<SizePlan>,
        mut reserve: impl FnMut() -> Option<ProbeId>,
    ) -> Option<SizeVerdict> {
        let check = self.checks.get_mut(&id)?;
        let Some(plan) = plan else {
            self.end_round(id);
            return self.conclude(now, id);
        };
        let round = check.round.get_or_insert_with(|| Round::new(plan));
        while !round.carries() && round.probes.len() < PROBES {
            let Some(probe) = reserve() else {
                self.paused_until = now + CAP_PAUSE;
                return None;
            };
            let (role, wait) = round.next();
            round.probes.push(probe);
            self.in_flight.insert(probe, (id, role));
            self.outbox.push_back(round.probe(probe, id, role));
            if !wait.is_zero() {
                self.schedule(id, Some(now + wait));
                return None;
            }
        }
        let lacks_evidence = !round.carries() && !round.drops();
        let Some(method) = round.plan.other_method.filter(|_| lacks_evidence) else { return self.conclude(now, id) };
        let second = Round::new(SizePlan { method, other_method: None, ..round.plan });
        self.restart(now, id, second);
        None
    }

    fn restart(&mut self, now: Time, id: DestinationId, round: Round) {
        self.end_round(id);
        self.checks.entry(id).or_default().round = Some(round);
        self.schedule(id, Some(now));
    }

    fn conclude(&mut self, now: Time, id: DestinationId) -> Option<SizeVerdict> {
        let round = self.end_round(id);
        let dropping = round.as_ref().filter(|round| round.drops()).map(|round| round.plan.link);
        let was_in_vain = dropping.is_none() && round.is_some_and(|round| !round.carries());
        let check = self.checks.get_mut(&id)?;
        let verdict = match (check.awaited.take(), dropping) {
            (Some(_), Some(link)) => Some(SizeVerdict::Refuse(link)),
            (Some(link), None) => {
                check.cleared = Some((link, now + CLEARANCE_LIFETIME));
                Some(SizeVerdict::MayMove)
            }
            (None, dropping) => dropping.map(SizeVerdict::Undo),
        };
        let gaps = if was_in_vain { GAPS_AFTER_NO_EVIDENCE } else { 1 };
        let due = check.gap.map(|gap| now + gap * gaps);
        self.schedule(id, due);
        verdict
    }

    pub fn next_probe(&mut self) -> Option<CheckProbe> {
        self.outbox.pop_front()
    }

    fn round_of(&mut self, probe: ProbeId) -> Option<(DestinationId, Role, &mut Round)> {
        let (id, role) = self.in_flight.remove(&probe)?;
        Some((id, role, self.checks.get_mut(&id)?.round.as_mut()?))
    }

    pub fn on_reply(&mut self, now: Time, reply: Reply) {
        let Some((id, role, round)) = self.round_of(reply.id) else { return };
        let is_answer = matches!(reply.kind, ReplyKind::Answer { .. });
        if !is_answer || (round.plan.target, round.plan.method) != (reply.target, reply.method) {
            return;
        }
        round.replies.push(role);
        if role == Role::Large {
            self.schedule(id, Some(now));
        }
    }

    /// A path that says so is no black hole: real senders hear it too, and send less.
    pub fn on_too_big(&mut self, now: Time, probe: ProbeId, mtu: u16) {
        let Some((id, role, round)) = self.round_of(probe) else { return };
        let (length, witness_length) = match role {
            Role::Large if mtu < round.length => (mtu, round.witness_length),
            Role::Witness if mtu < round.witness_length => (round.length, mtu),
            _ => return,
        };
        if round.narrowings < MAX_NARROWINGS && !round.carries() {
            let narrower = Round { length, witness_length, narrowings: round.narrowings + 1, ..Round::new(round.plan) };
            self.restart(now, id, narrower);
        }
    }
}
