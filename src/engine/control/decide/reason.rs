//! A decision as a value that explains itself, shared by the log, reports and tests.

use super::bounds::Violation;
use super::loss_test::LossProof;
use super::traffic::TrialResult;
use crate::base::units::{BitRate, DestinationId, LinkId, Millis, Price, Share, Time};
use crate::engine::control::measure::window::Quality;

/// A move to a better path counts as one for loss if the old path lost this much more: by a factor for
/// traffic, and in standard errors for probes.
const CLEARLY_MORE: f64 = 2.0;

/// Why a destination changed link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    PathDown {
        lost: u32,
    },
    CarrierLost,
    RouteWithdrawn,
    /// The provider or the operator has marked the path as not to be used.
    PathUnusable,
    /// The move to that link failed its check.
    Undone,
    BoundExceeded(Violation),
    BetterPath,
    /// It is the better path, and the loss test has shown that it loses less.
    LessLoss(LossProof),
    /// New connections did better on it.
    Trial(TrialResult),
    /// It is the better path only for what the providers ask.
    Price {
        from: Price,
        to: Price,
    },
    /// No path meets the bounds, and this one is clearly less bad.
    LeastBad,
    /// BGP's attributes do not tell which link the router uses.
    Tie,
    /// Nothing has been measured for too long, so BGP chooses again.
    Stale,
    /// The balancer moved this much traffic off a link that was this full.
    Load {
        utilization: Share,
        rate: BitRate,
        /// The link was over its threshold.
        is_relief: bool,
    },
    Pinned,
    Drained,
    BackupOnly,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Move {
    pub at: Time,
    pub destination: DestinationId,
    /// `None`: whichever link BGP's tie-break gives.
    pub from: Option<LinkId>,
    pub to: Option<LinkId>,
    pub reason: Reason,
    pub from_quality: Option<Quality>,
    pub to_quality: Option<Quality>,
}

/// What was wrong with a path that was left.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PathFault {
    Loss(Share),
    Outage,
}

impl Reason {
    /// The stable word for logs and CSV.
    pub fn code(self) -> &'static str {
        match self {
            Self::PathDown { .. } => "path-down",
            Self::CarrierLost => "carrier-lost",
            Self::RouteWithdrawn => "route-withdrawn",
            Self::PathUnusable => "path-unusable",
            Self::Undone => "move-undone",
            Self::BoundExceeded(_) => "bound-exceeded",
            Self::BetterPath | Self::LessLoss(_) => "better-path",
            Self::Trial(_) => "trial",
            Self::Price { .. } => "price",
            Self::LeastBad => "least-bad",
            Self::Tie => "tie",
            Self::Stale => "stale",
            Self::Load { .. } => "load",
            Self::Pinned => "pinned",
            Self::Drained => "drained",
            Self::BackupOnly => "backup-only",
        }
    }
}

impl Move {
    /// `None` unless it leaves a path for its loss, or because that is dead.
    pub fn fault(&self) -> Option<PathFault> {
        match self.reason {
            Reason::PathDown { .. } | Reason::CarrierLost => Some(PathFault::Outage),
            Reason::LessLoss(proof) => Some(PathFault::Loss(proof.active.observed())),
            Reason::BoundExceeded(Violation::Loss { measured, .. }) => Some(PathFault::Loss(measured)),
            Reason::Trial(TrialResult { home, tried }) => {
                let [old, new] = [home, tried].map(|figures| figures.resent.0.max(figures.unanswered.0));
                (old > CLEARLY_MORE * new).then_some(PathFault::Loss(Share(old)))
            }
            Reason::BetterPath | Reason::BoundExceeded(_) | Reason::LeastBad => {
                let (old, new) = self.from_quality.zip(self.to_quality)?;
                old.is_lossier_than(&new, CLEARLY_MORE).then(|| PathFault::Loss(old.loss.observed()))
            }
            _ => None,
        }
    }

    /// The reason with its figures, given the names of the two links.
    pub fn explain(&self, from: &str, to: &str) -> String {
        let figures = |quality: Option<Quality>| match quality {
            Some(Quality { rtt: Millis::LOST, loss, .. }) => format!("{} loss", loss.observed()),
            Some(quality) if quality.is_synchronised() => {
                format!("{} one way, {} loss", quality.one_way_delay(), quality.loss.observed())
            }
            Some(quality) if quality.one_way.is_some() => {
                format!("{} with the fastest way back, {} loss", quality.judged().rtt, quality.loss.observed())
            }
            Some(quality) => format!("{}, {} loss", quality.rtt, quality.loss.observed()),
            None => "no figures yet".to_owned(),
        };
        let old = figures(self.from_quality);
        let new = figures(self.to_quality);
        match self.reason {
            Reason::PathDown { lost } => format!("{lost} probes in a row were lost on {from} ({to}: {new})"),
            Reason::CarrierLost => format!("{from} lost its carrier ({to}: {new})"),
            Reason::RouteWithdrawn => format!("{from} no longer offers the prefix ({to}: {new})"),
            Reason::PathUnusable => format!("the path by {from} is marked as unusable ({to}: {new})"),
            Reason::Undone => format!("the move to {from} failed its check ({to}: {new})"),
            Reason::BoundExceeded(violation) => format!("{violation} ({to}: {new})"),
            Reason::BetterPath => format!("{to} is the better path ({to}: {new}; {from}: {old})"),
            Reason::LessLoss(LossProof { active, alternative }) => format!(
                "{from} lost {} of {} probes while {to} lost {} of {} ({to}: {new})",
                active.lost, active.probes, alternative.lost, alternative.probes
            ),
            Reason::Trial(TrialResult { home, tried }) => {
                format!("new connections did better by {to} ({to}: {tried}; {from}: {home})")
            }
            Reason::Price { from: dear, to: cheap } => {
                format!("the price is {dear} on {from} and {cheap} on {to} ({to}: {new}; {from}: {old})")
            }
            Reason::LeastBad => {
                format!("no path meets the bounds and {to} is the least bad ({to}: {new}; {from}: {old})")
            }
            Reason::Tie => format!("BGP's attributes leave a tie and {to} is the best path ({to}: {new})"),
            Reason::Load { utilization, rate, is_relief: false } => format!(
                "{from} is {utilization} full, and taking {rate} off it evens out the load, \
                 now or when a link fails ({to}: {new})"
            ),
            Reason::Load { utilization, rate, is_relief: true } => {
                format!("{from} is {utilization} full, and this takes {rate} off it ({to}: {new})")
            }
            Reason::Pinned => format!("it is pinned to {to} ({to}: {new})"),
            Reason::Drained => format!("{from} is drained ({to}: {new})"),
            Reason::BackupOnly => format!("{from} is only a backup ({to}: {new})"),
            Reason::Stale => "the measurements are stale, so BGP chooses again".to_owned(),
        }
    }
}
