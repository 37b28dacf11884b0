//! Why traffic is, or is not, on each path: for decisions, for the balancer and for `explain`.

use super::Destination;
use crate::config::Switch;
use crate::control::agenda::Agenda;
use crate::control::decide::bounds::{Violation, violation};
use crate::control::decide::damping::Delay;
use crate::control::decide::switch::Contest;
use crate::control::load::Demand;
use crate::units::{BitRate, LinkId, LinkSet, Millis, Share, Time};

/// The first thing that keeps traffic from moving to a path by choice.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Standing {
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
    Outranked,
}

impl Destination {
    /// What rules `link` out whatever its figures, and whatever its load.
    pub(super) fn bar(&self, link: LinkId, now: Time, agenda: &Agenda) -> Option<Standing> {
        let until = self.paths[link.index()].trusted_from;
        let bars = [
            (!self.offer.links.contains(link), Standing::NoRoute),
            (self.is_down(link, agenda.carrier), Standing::Down),
            (self.pin.is_some() && self.pin == self.active, Standing::PinnedElsewhere),
            (agenda.drained.contains(link), Standing::Drained),
            (agenda.backup_only.contains(link), Standing::BackupOnly),
            (now < until, Standing::Probation { until }),
            (!self.damping.allows_return_to(link, now, &self.policy), Standing::NoReturn),
        ];
        bars.into_iter().find_map(|(applies, standing)| applies.then_some(standing))
    }

    pub(super) fn has_room_on(&self, link: LinkId, agenda: &Agenda) -> bool {
        self.wanted().is_none_or(|active| agenda.room.admits(active, link, self.rate))
    }

    pub(in crate::control) fn standing(&self, link: LinkId, now: Time, agenda: &Agenda) -> Standing {
        if self.wanted() == Some(link) {
            return Standing::Active;
        }
        if let Some(bar) = self.bar(link, now, agenda) {
            return bar;
        }
        if !self.has_room_on(link, agenda) {
            return Standing::NoRoom { utilization: agenda.room.utilization(link, self.rate) };
        }
        let Some(quality) = self.evidence(link).quality else { return Standing::Unmeasured };
        if self.evidence(link).liveness.streak() > 0 {
            return Standing::Suspect;
        }
        let pair = self.candidates(self.wanted().into_iter().chain([link]), agenda);
        let [active, _] = pair[..] else { return Standing::Incomparable };
        let (contest, policy) = (Contest::new(&pair, &self.policy), &*self.policy);
        if contest.proposal(0).is_some() {
            return self.damping.delay(now, policy).map_or(Standing::Outranked, Standing::Delayed);
        }
        match (violation(&quality, policy), violation(&active.quality, policy), policy.switch) {
            (Some(broken), None, switch) if switch != Switch::ChooseBest => Standing::Infeasible(broken),
            (_, None, Switch::ChooseGood) => Standing::GoodEnough,
            (.., Switch::Cumulative) => Standing::Accumulating(Share(self.memories[link.index()].tally.progress())),
            _ => {
                let way_back = quality.one_way.map_or(0.0, |_| quality.rtt.0 - quality.judged().rtt.0);
                Standing::NotClearlyBetter { needed: contest.rtt_needed(1, 0).map(|rtt| Millis(rtt.0 + way_back)) }
            }
        }
    }

    /// Whether the path is measured, and within the policy's bounds.
    pub(super) fn is_feasible(&self, link: LinkId) -> bool {
        self.evidence(link).quality.is_some_and(|quality| violation(&quality, &self.policy).is_none())
    }

    /// This destination as the balancer sees it, and the links that perform as well as its own.
    pub(in crate::control) fn demand(&self, now: Time, agenda: &Agenda) -> Option<(Demand, LinkSet)> {
        let primary = self.wanted().filter(|_| !self.is_class)?;
        let feasible = self.alternatives(primary, agenda.carrier).filter(|link| self.is_feasible(*link));
        let proven = |link: &LinkId| now >= self.paths[link.index()].trusted_from && !agenda.drained.contains(*link);
        let backups: LinkSet = feasible.clone().chain([primary]).filter(proven).collect();
        // A failover is the controller's own business, and takes evidence that the balancer lacks.
        let free = self.damping.delay(now, &self.policy).is_none()
            && self.evidence(primary).quality.is_some()
            && !self.is_down(primary, agenda.carrier);
        let open = feasible.filter(|link| free && self.bar(*link, now, agenda).is_none());
        let alike = open.clone().filter(|link| {
            let pair = self.candidates([*link, primary].into_iter(), agenda);
            Contest::new(&pair, &self.policy).is_content_with(0, 1)
        });
        let alike: LinkSet = alike.collect();
        let primaries = if agenda.room.is_strained(primary) { open.collect() } else { alike };
        Some((Demand { rate: self.rate, primary, backup: self.backup(), primaries, backups }, alike))
    }

    /// Tells whether that is a change.
    pub(in crate::control) fn plan_backup(&mut self, link: Option<LinkId>) -> bool {
        std::mem::replace(&mut self.backup, link) != link
    }

    /// Where the traffic should go if its link fails.
    pub fn backup(&self) -> Option<LinkId> {
        self.backup.filter(|link| self.offer.links.contains(*link) && Some(*link) != self.active)
    }

    /// The forecast of its traffic.
    pub fn rate(&self) -> BitRate {
        self.rate
    }
}
