//! Compares a destination's paths as they are now, and changes nothing: for decisions, for the
//! balancer and for `explain`.

use super::choice::LinkChoice;
use crate::base::units::{BitRate, LinkId, LinkSet, Millis, Share, Time};
use crate::config::{Policy, Rank, Switch};
use crate::engine::control::balance::Demand;
use crate::engine::control::decide::bounds::{Violation, violation};
use crate::engine::control::decide::damping::Delay;
use crate::engine::control::decide::rank::PerPath;
use crate::engine::control::decide::reason::Reason;
use crate::engine::control::decide::switch::{Candidate, Comparison};
use crate::engine::control::measure::window::Quality;
use crate::engine::control::paths::Paths;
use crate::engine::control::shared::Links;

/// Utilisations are compared in millionths, which makes them whole numbers that can be ordered.
const UTILIZATION_STEPS: f64 = 1e6;

/// The first thing that keeps traffic from moving to a path by choice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Eligibility {
    Active,
    NoRoute,
    Down,
    PinnedElsewhere,
    Drained,
    BackupOnly,
    Probation {
        until: Time,
    },
    NoReturn,
    /// Traffic left it for what it lost, and no trial has cleared it since.
    Shunned,
    NoRoom {
        utilization: Share,
    },
    Unmeasured,
    /// It is losing probes right now, and might be dying.
    Suspect,
    Infeasible(Violation),
    /// The active path has no figures to compare with.
    Incomparable,
    /// The policy moves only when a bound is broken.
    GoodEnough,
    /// `needed` is the RTT at which it would be, where the ranking has such a figure.
    NotClearlyBetter {
        needed: Option<Millis>,
    },
    /// How far the cumulative sum is toward its threshold.
    Accumulating(Share),
    Delayed(Delay),
    /// The delay followed the traffic to the active path, and would follow it here.
    OwnLoad {
        until: Time,
    },
    /// The active link's load has surged, and the balancer has the first go at it.
    AwaitingRelief {
        until: Time,
    },
    Outranked,
}

/// What counts against a link when traffic must go somewhere, the gravest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Drawbacks {
    drained: bool,
    shunned: bool,
    not_the_planned_backup: bool,
    backup_only: bool,
    /// Zero if there is room.
    overload: u64,
    on_probation: bool,
}

pub struct LinkOptions<'a> {
    choice: &'a LinkChoice,
    paths: &'a Paths,
    policy: &'a Policy,
    links: &'a Links,
}

impl<'a> LinkOptions<'a> {
    pub fn new(choice: &'a LinkChoice, paths: &'a Paths, policy: &'a Policy, links: &'a Links) -> Self {
        Self { choice, paths, policy, links }
    }

    pub fn is_down(&self, link: LinkId) -> bool {
        self.paths.is_down(link, self.links.carrier, self.policy)
    }

    /// Whether the path is measured, and within the policy's bounds.
    fn is_feasible(&self, link: LinkId) -> bool {
        self.paths.quality(link).is_some_and(|quality| violation(&quality, self.policy).is_none())
    }

    fn alternatives(&self, active: LinkId) -> LinkSet {
        self.paths.alternatives(active, self.choice.offered(), self.links.carrier, self.policy)
    }

    fn has_room_on(&self, link: LinkId) -> bool {
        self.choice.wanted().is_none_or(|active| self.links.headroom.admits(active, link, self.choice.rate()))
    }

    /// What rules `link` out whatever its figures, and whatever its load.
    fn obstacle(&self, link: LinkId, now: Time) -> Option<Eligibility> {
        let probation = &self.paths[link].probation;
        if !self.choice.offered().contains(link) {
            Some(Eligibility::NoRoute)
        } else if self.is_down(link) {
            Some(Eligibility::Down)
        } else if self.choice.is_on_pinned_link() {
            Some(Eligibility::PinnedElsewhere)
        } else if self.links.drained.contains(link) {
            Some(Eligibility::Drained)
        } else if self.links.backup_only.contains(link) {
            Some(Eligibility::BackupOnly)
        } else if !probation.is_over(now) {
            Some(Eligibility::Probation { until: probation.until() })
        } else if !self.choice.damping().allows_return_to(link, now, self.policy) {
            Some(Eligibility::NoReturn)
        } else if self.choice.advice.shunned.contains(link) {
            Some(Eligibility::Shunned)
        } else {
            None
        }
    }

    /// The balancer knows the links' capacities, so a queue that has followed binds only the policy.
    fn is_open_to_policy(&self, link: LinkId, now: Time) -> bool {
        self.obstacle(link, now).is_none() && self.choice.avoids_for_own_load(link, self.paths, now).is_none()
    }

    /// A trial's move is one by choice, so the penalty for frequent moves binds it. The hold time does
    /// not: the last move may be what led into the fault.
    pub fn open_to_trial(&self, now: Time) -> LinkSet {
        if self.choice.damping().is_penalised(now, self.policy) {
            return LinkSet::default();
        }
        let is_open = |link: &LinkId| {
            matches!(self.obstacle(*link, now), None | Some(Eligibility::Shunned))
                && self.choice.avoids_for_own_load(*link, self.paths, now).is_none()
                && self.has_room_on(*link)
        };
        self.choice.offered().iter().filter(is_open).collect()
    }

    /// The link as it would be with this destination on it. `None` without figures.
    fn candidate(&self, link: LinkId) -> Option<Candidate> {
        let quality = self.paths.quality(link)?.judged();
        let headroom = &self.links.headroom;
        let arriving = if self.choice.wanted() == Some(link) { 0.0 } else { self.choice.rate().0 };
        let spare = headroom.ceiling(link).map(|ceiling| BitRate(ceiling.0 - headroom.load(link).0 - arriving));
        let price = self.choice.quotes.effective_price(link, self.choice.offered(), self.policy);
        Some(Candidate {
            link,
            quality,
            memory: self.paths[link].memory,
            spare,
            price,
            bias: self.links.biases[link.index()],
        })
    }

    /// Those of `links` that have figures.
    fn candidates(&self, links: impl IntoIterator<Item = LinkId>) -> PerPath<Candidate> {
        links.into_iter().filter_map(|link| self.candidate(link)).collect()
    }

    /// The active path and those that traffic may move to by choice. `None` while a path is still
    /// gathering its first samples, so that the first move is to the best of all.
    fn eligible_candidates(&self, now: Time) -> Option<PerPath<Candidate>> {
        let is_active = |link: LinkId| self.choice.wanted() == Some(link);
        let is_open = |link: LinkId| self.is_open_to_policy(link, now) && self.has_room_on(link);
        let eligible: LinkSet =
            self.choice.offered().iter().filter(|link| is_active(*link) || is_open(*link)).collect();
        let some_lack_figures = eligible.iter().any(|link| self.paths.quality(link).is_none());
        let longest_wait = self.policy.window.min(2 * self.policy.min_samples);
        if some_lack_figures && eligible.iter().all(|link| self.paths[link].evidence.window.len() < longest_wait) {
            return None;
        }
        // A path that is losing probes right now might be dying.
        let steady = eligible.iter().filter(|link| is_active(*link) || !self.paths.liveness(*link).is_silent());
        Some(self.candidates(steady))
    }

    /// Where traffic goes when it must go somewhere: to the link with the least [`Drawbacks`]. Among
    /// equals it is the best ranked, and else one that has no figures.
    pub fn best_of(&self, links: LinkSet, now: Time) -> Option<LinkId> {
        let candidates = self.candidates(links.iter());
        let order = Comparison::new(&candidates, self.policy).order();
        let ranked = order.into_iter().map(|place| candidates[place].link);
        let any_has_room = links.iter().any(|link| self.links.headroom.fits(link, self.choice.rate()));
        ranked.chain(links.iter()).min_by_key(|link| self.drawbacks(*link, any_has_room, now))
    }

    fn drawbacks(&self, link: LinkId, any_has_room: bool, now: Time) -> Drawbacks {
        let has_room = self.links.headroom.fits(link, self.choice.rate());
        let utilization = self.links.headroom.utilization(link, self.choice.rate());
        let is_planned = self.choice.backup() == Some(link) && (has_room || !any_has_room);
        Drawbacks {
            drained: self.links.drained.contains(link),
            shunned: self.choice.advice.shunned.contains(link),
            not_the_planned_backup: !is_planned,
            backup_only: self.links.backup_only.contains(link),
            overload: if has_room { 0 } else { (utilization.0 * UTILIZATION_STEPS) as u64 },
            on_probation: !self.paths[link].probation.is_over(now),
        }
    }

    pub fn best_answering_alternative(&self, active: LinkId, now: Time) -> Option<LinkId> {
        self.best_of(self.paths.answering(self.alternatives(active)), now)
    }

    /// One that is answering if there is any, and else one that is not down.
    pub fn best_alternative(&self, active: LinkId, now: Time) -> Option<LinkId> {
        self.best_answering_alternative(active, now).or_else(|| self.best_of(self.alternatives(active), now))
    }

    /// Where traffic goes when BGP's attributes leave a tie.
    pub fn best_eligible(&self, now: Time) -> Option<LinkId> {
        let eligible = self.eligible_candidates(now)?;
        self.best_of(eligible.iter().map(|candidate| candidate.link).collect(), now)
    }

    /// The alternatives that a burst tries: the best, and where load could decide otherwise by the
    /// time of the verdict, all.
    pub fn failover_candidates(&self, active: LinkId, now: Time) -> LinkSet {
        let all = self.alternatives(active);
        let best = self.best_alternative(active, now);
        let has_capacity = best.is_some_and(|best| self.links.headroom.ceiling(best).is_some());
        if has_capacity && self.choice.rate() > BitRate(0.0) { all } else { best.into_iter().collect() }
    }

    /// The best path that traffic may move to, of those whose loss test `is_worth` probes, given its doubt.
    pub fn alternative_to_test(
        &self,
        active: LinkId,
        now: Time,
        is_worth: impl Fn(Option<f64>) -> bool,
    ) -> Option<LinkId> {
        let is_in_doubt = |link: &LinkId| is_worth(self.paths[*link].memory.loss.doubt(self.policy));
        let is_open = |link: &LinkId| *link != active && self.is_open_to_policy(*link, now);
        let links: LinkSet = self.choice.offered().iter().filter(is_in_doubt).filter(is_open).collect();
        if links == LinkSet::default() || self.is_down(active) {
            return None;
        }
        self.best_of(links, now)
    }

    /// Like any move, one that the operator asks for takes a path that is measured, answering and
    /// not on probation.
    fn is_ready(&self, link: LinkId, now: Time) -> bool {
        self.choice.offered().contains(link)
            && self.links.carrier.contains(link)
            && self.paths.liveness(link).is_answering()
            && self.paths.quality(link).is_some()
            && self.paths[link].probation.is_over(now)
    }

    /// What the operator's pin, drain or backup-only link calls for.
    pub fn operator_move(&self, now: Time) -> Option<(LinkId, Reason)> {
        let Links { drained, backup_only, .. } = *self.links;
        if let Some(pin) = self.choice.pin.filter(|pin| !drained.contains(*pin)) {
            if self.choice.wanted() == Some(pin) {
                return None;
            }
            if self.is_ready(pin, now) {
                return Some((pin, Reason::Pinned));
            }
        }
        let active = self.choice.wanted()?;
        let reason = if drained.contains(active) {
            Reason::Drained
        } else if backup_only.contains(active) {
            Reason::BackupOnly
        } else {
            return None;
        };
        let is_better = |link| !drained.contains(link) && (reason == Reason::Drained || !backup_only.contains(link));
        let choices = self.alternatives(active).iter().filter(|link| self.is_ready(*link, now) && is_better(*link));
        Some((self.best_of(choices.collect(), now)?, reason))
    }

    /// The move that the switching policy wants, away from the `active` path of this `quality`.
    pub fn policy_move(&self, active: LinkId, quality: &Quality, now: Time) -> Option<(LinkId, Reason)> {
        if self.is_plainly_best(active, quality) {
            return None;
        }
        let candidates = self.eligible_candidates(now)?;
        let position = candidates.iter().position(|candidate| candidate.link == active)?;
        let (to, reason) = Comparison::new(&candidates, self.policy).proposal(position)?;
        self.load_hindrance(to, reason, now).is_none().then_some((to, reason))
    }

    /// Why a move for `reason` waits for the loads to settle. One off a path that breaks a bound never does.
    fn load_hindrance(&self, to: LinkId, reason: Reason, now: Time) -> Option<Eligibility> {
        let active = self.choice.wanted().filter(|_| reason == Reason::BetterPath)?;
        let headroom = &self.links.headroom;
        if let Some(until) = headroom.awaits_relief(now, active) {
            return Some(Eligibility::AwaitingRelief { until });
        }
        let needed = BitRate(self.choice.rate().0 + headroom.dip(now, to).0);
        let utilization = headroom.utilization(to, needed);
        (!headroom.admits(active, to, needed)).then_some(Eligibility::NoRoom { utilization })
    }

    /// Nearly always the active path is sound and no other is much faster, which settles a ranking by cost.
    fn is_plainly_best(&self, active: LinkId, quality: &Quality) -> bool {
        let policy = self.policy;
        let by_cost = policy.rank == Rank::Cost && policy.switch != Switch::Cumulative && self.choice.quotes.is_empty();
        let is_much_faster = |link: LinkId| {
            let lead = self.paths.quality(link).map(|other| quality.rtt.0 - other.judged().rtt.0);
            lead.is_some_and(|lead| lead + self.links.favour(link, active).0 >= Millis::from(policy.min_gain).0)
        };
        let has_loss_proof = |link: LinkId| self.paths[link].memory.loss.proof(policy).is_some();
        let is_lossy = quality.loss.lost >= 2 || self.paths.links().iter().any(has_loss_proof);
        by_cost && !is_lossy && self.is_feasible(active) && !self.paths.links().iter().any(is_much_faster)
    }

    /// The cost of the path by `link`, and of every other offered one. Without figures it is infinite.
    pub fn costs(&self, link: LinkId) -> (f64, PerPath<f64>) {
        let offered = self.choice.offered();
        let candidates = self.candidates(offered.iter().filter(|link| !self.is_down(*link)));
        let costs = Comparison::new(&candidates, self.policy).costs;
        let cost = |link| candidates.iter().position(|c| c.link == link).map_or(f64::INFINITY, |place| costs[place]);
        (cost(link), offered.iter().filter(|other| *other != link).map(cost).collect())
    }

    pub fn eligibility(&self, link: LinkId, now: Time) -> Eligibility {
        let policy = self.policy;
        if self.choice.wanted() == Some(link) {
            return Eligibility::Active;
        }
        if let Some(obstacle) = self.obstacle(link, now) {
            return obstacle;
        }
        if !self.has_room_on(link) {
            return Eligibility::NoRoom { utilization: self.links.headroom.utilization(link, self.choice.rate()) };
        }
        let Some(quality) = self.paths.quality(link) else { return Eligibility::Unmeasured };
        if self.paths.liveness(link).is_silent() {
            return Eligibility::Suspect;
        }
        let pair = self.candidates(self.choice.wanted().into_iter().chain([link]));
        let [active, _] = pair[..] else { return Eligibility::Incomparable };
        if let Some(until) = self.choice.avoids_for_own_load(link, self.paths, now) {
            return Eligibility::OwnLoad { until };
        }
        let comparison = Comparison::new(&pair, policy);
        if let Some((_, reason)) = comparison.proposal(0) {
            if let Some(hindrance) = self.load_hindrance(link, reason, now) {
                return hindrance;
            }
            return self.choice.damping().delay(now, policy).map_or(Eligibility::Outranked, Eligibility::Delayed);
        }
        match (violation(&quality, policy), violation(&active.quality, policy), policy.switch) {
            (Some(broken), None, switch) if switch != Switch::ChooseBest => Eligibility::Infeasible(broken),
            (_, None, Switch::ChooseGood) => Eligibility::GoodEnough,
            (.., Switch::Cumulative) => Eligibility::Accumulating(Share(self.paths[link].memory.cusum.progress())),
            _ => {
                let way_back = quality.one_way.map_or(0.0, |_| quality.rtt.0 - quality.judged().rtt.0);
                Eligibility::NotClearlyBetter {
                    needed: comparison.rtt_needed(1, 0).map(|rtt| Millis(rtt.0 + way_back)),
                }
            }
        }
    }

    /// Whether the penalty for recent moves keeps traffic off a better path.
    pub fn is_damped(&self, now: Time) -> bool {
        let is_penalised = |link| matches!(self.eligibility(link, now), Eligibility::Delayed(Delay::Penalty { .. }));
        self.paths.links().iter().any(is_penalised)
    }

    /// Whether the balancer may take traffic off `active`. A failover is the detector's business,
    /// and takes evidence that the balancer lacks.
    fn may_rebalance_from(&self, active: LinkId, now: Time) -> bool {
        let is_held = self.choice.damping().delay(now, self.policy).is_some();
        !is_held && self.paths.quality(active).is_some() && !self.is_down(active)
    }

    pub fn may_rebalance(&self, from: LinkId, to: LinkId, now: Time) -> bool {
        self.may_rebalance_from(from, now) && self.obstacle(to, now).is_none() && self.is_feasible(to)
    }

    /// This destination as the balancer sees it, and the links that perform as well as its own.
    pub fn demand(&self, now: Time) -> Option<(Demand, LinkSet)> {
        let primary = self.choice.wanted()?;
        let feasible: LinkSet = self.alternatives(primary).iter().filter(|link| self.is_feasible(*link)).collect();
        let is_proven = |link: &LinkId| self.paths[*link].probation.is_over(now) && !self.links.drained.contains(*link);
        let backups: LinkSet = feasible.iter().chain([primary]).filter(is_proven).collect();
        let may_leave = self.may_rebalance_from(primary, now);
        let open: LinkSet = feasible.iter().filter(|link| may_leave && self.obstacle(*link, now).is_none()).collect();
        let performs_as_well = |link: &LinkId| {
            let pair = self.candidates([*link, primary]);
            Comparison::new(&pair, self.policy).is_content_with(0, 1)
        };
        // After a surge, a queue may be all that makes another path look as good.
        let is_comparable = self.links.headroom.awaits_relief(now, primary).is_none();
        let as_good: LinkSet = open.iter().filter(|link| is_comparable && performs_as_well(link)).collect();
        let primaries = if self.links.headroom.is_over_threshold(primary) { open } else { as_good };
        let demand = Demand { rate: self.choice.rate(), primary, backup: self.choice.backup(), primaries, backups };
        Some((demand, as_good))
    }
}
