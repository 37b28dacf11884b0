//! Which of two links served a trial's connections better.
//!
//! Each measure parts the connections into good and bad ones, and a likelihood-ratio test tells
//! whether the bad ones favour a link by more than chance. What the difference is worth follows from
//! the policy's cost: the RTT, and `loss-penalty` for each percent that is lost.
//!
//! A move needs strong proof that holds without any one host (safety rule 15). Stopping needs little.

use std::collections::BTreeMap;
use std::time::Duration;

use super::hosts::{FEWEST_HOSTS, HostKey, median};
use crate::base::input::values::keywords;
use crate::base::units::{Millis, Share};
use crate::config::{Policy, Switch};
use crate::engine::control::{TrafficFigures, TrialResult};

/// The log-likelihood ratio that proves fewer failures: about 20 connections without one, where the
/// usual link fails one in four.
const PROOF_OF_FAILURES: f64 = 5.0;
/// Each connection says far more of loss and delay, so their proof can be stricter at little cost.
const PROOF: f64 = 8.0;
/// Enough to stop a trial: a chance of about one in a hundred.
const WARNING: f64 = 3.0;
/// One bad connection stops nothing.
const FEWEST_BAD: u32 = 2;
/// Connections on trial before a move for loss, and before one for delay alone.
const FEWEST_FOR_LOSS: usize = 6;
const FEWEST_FOR_DELAY: usize = 12;
/// A link that fails one connection in four gets through so many once in 5,000 trials.
const THOROUGH: usize = 30;
/// A difference that so many do not prove is too small to matter.
const MOST: usize = 100;
/// The weight of a connection in the share sent again: a bulk transfer counts like a web page.
const MAX_SEGMENTS: u32 = 100;

keywords! {
    /// Of the link on trial.
    pub enum Outcome {
        Better = "better",
        Equal = "equal",
        Slower = "slower",
        Lossier = "lossier",
        Failing = "failing",
        Inconclusive = "inconclusive",
    }
}

impl Outcome {
    pub const ALL: [Self; 6] =
        [Self::Better, Self::Equal, Self::Slower, Self::Lossier, Self::Failing, Self::Inconclusive];
}

#[derive(Clone, Copy, Debug)]
pub struct Connection {
    pub host: HostKey,
    /// Its SYN had to be sent again, or it stalled for good.
    pub has_failed: bool,
    pub sent: u32,
    pub resent: u32,
    /// The lowest.
    pub rtt: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Finding {
    pub outcome: Outcome,
    /// The link on trial is proven to lose less, which probes may be unable to see.
    pub loses_less: bool,
    pub result: TrialResult,
}

pub struct Terms<'a> {
    pub policy: &'a Policy,
    pub favour: Millis,
    pub known_harm: Millis,
    /// The link has failed traffic before, so a few good connections do not clear it.
    pub must_be_thorough: bool,
    /// Both links got the same kind of attempts.
    pub is_fair: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Measure {
    Failures,
    Resent,
    Delay,
}

impl Measure {
    fn of_connection(self, connection: &Connection) -> Option<f64> {
        match self {
            Self::Failures => Some(connection.has_failed.into()),
            Self::Resent => (connection.sent > 0).then(|| f64::from(connection.resent) / f64::from(connection.sent)),
            Self::Delay => connection.rtt.map(|rtt| Millis::from(rtt).0),
        }
    }

    fn of_link(self, figures: &TrafficFigures) -> Option<f64> {
        match self {
            Self::Failures => Some(figures.unanswered.0),
            Self::Resent => Some(figures.resent.0),
            Self::Delay => figures.rtt.map(|rtt| rtt.0),
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Count {
    all: u32,
    bad: u32,
}

impl Count {
    fn plus(self, other: Self) -> Self {
        Self { all: self.all + other.all, bad: self.bad + other.bad }
    }

    fn minus(self, other: Self) -> Self {
        Self { all: self.all - other.all, bad: self.bad - other.bad }
    }

    fn log_likelihood(self) -> f64 {
        let term =
            |count: u32| if count > 0 { f64::from(count) * (f64::from(count) / f64::from(self.all)).ln() } else { 0.0 };
        term(self.bad) + term(self.all - self.bad)
    }

    /// How much better a higher share of bad ones than `other`'s explains the counts than an equal share.
    fn evidence_of_more_than(self, other: Self) -> f64 {
        if self.bad * other.all <= other.bad * self.all {
            return 0.0;
        }
        self.log_likelihood() + other.log_likelihood() - self.plus(other).log_likelihood()
    }
}

/// What one measure says of the link on trial.
struct Difference {
    measure: Measure,
    /// In milliseconds of cost; negative if it is worse.
    gain: f64,
    is_proven_better: bool,
    seems_worse: bool,
}

pub struct Evidence {
    home: Vec<Connection>,
    tried: Vec<Connection>,
    result: TrialResult,
}

impl Evidence {
    pub fn new(home: Vec<Connection>, tried: Vec<Connection>) -> Self {
        let result = TrialResult { home: figures(&home), tried: figures(&tried) };
        Self { home, tried, result }
    }

    pub fn finding(&self, outcome: Outcome) -> Finding {
        Finding { outcome, loses_less: false, result: self.result }
    }

    fn difference(&self, measure: Measure, terms: &Terms<'_>) -> Option<Difference> {
        let home = measure.of_link(&self.result.home)?;
        let tried = measure.of_link(&self.result.tried)?;
        let line = home.midpoint(tried);
        let mut by_host: BTreeMap<HostKey, [Count; 2]> = BTreeMap::new();
        for (side, connections) in [&self.home, &self.tried].into_iter().enumerate() {
            for connection in connections {
                let Some(value) = measure.of_connection(connection) else { continue };
                let count = &mut by_host.entry(connection.host).or_default()[side];
                *count = count.plus(Count { all: 1, bad: (value > line).into() });
            }
        }
        let [at_home, on_trial] =
            [0, 1].map(|side| by_host.values().map(|host| host[side]).fold(Count::default(), Count::plus));
        let without = |host: &[Count; 2]| at_home.minus(host[0]).evidence_of_more_than(on_trial.minus(host[1]));
        let weakest = by_host.values().map(without).fold(at_home.evidence_of_more_than(on_trial), f64::min);
        let suffering_hosts = by_host.values().filter(|host| host[0].bad > 0).count();

        let per_share = 100.0 * Millis::from(terms.policy.loss_penalty).0;
        // Loss that the links share must not pass for a difference, so most of it has to go.
        let is_halved = 2.0 * tried <= home;
        let (gain, is_proven) = match measure {
            Measure::Failures => {
                (per_share * (home - tried), weakest >= PROOF_OF_FAILURES && is_halved && terms.is_fair)
            }
            Measure::Resent => (per_share * (home - tried), weakest >= PROOF && is_halved),
            Measure::Delay => (home - tried, weakest >= PROOF),
        };
        Some(Difference {
            measure,
            gain,
            is_proven_better: is_proven && suffering_hosts >= FEWEST_HOSTS,
            seems_worse: on_trial.bad >= FEWEST_BAD && on_trial.evidence_of_more_than(at_home) >= WARNING,
        })
    }
}

fn figures(connections: &[Connection]) -> TrafficFigures {
    let mut hosts: Vec<HostKey> = connections.iter().map(|connection| connection.host).collect();
    hosts.sort_unstable();
    hosts.dedup();
    let mut segments = 0.0;
    let mut resent = 0.0;
    for connection in connections {
        let weight = f64::from(connection.sent.min(MAX_SEGMENTS));
        segments += weight;
        resent += weight * Measure::Resent.of_connection(connection).unwrap_or(0.0);
    }
    let failed = connections.iter().filter(|connection| connection.has_failed).count();
    TrafficFigures {
        hosts: hosts.len() as u32,
        rtt: median(connections.iter().filter_map(|one| Measure::Delay.of_connection(one)).collect()).map(Millis),
        resent: Share(resent / f64::max(segments, 1.0)),
        unanswered: Share(failed as f64 / connections.len().max(1) as f64),
    }
}

/// `None` while more connections may yet decide.
pub fn judge(evidence: &Evidence, terms: &Terms<'_>) -> Option<Finding> {
    let policy = terms.policy;
    let measures = [Measure::Failures, Measure::Resent, Measure::Delay];
    let differences: Vec<Difference> =
        measures.iter().filter_map(|measure| evidence.difference(*measure, terms)).collect();
    let sum =
        |counts: fn(&Difference) -> bool| differences.iter().filter(|one| counts(one)).map(|one| one.gain).sum::<f64>();
    let home_cost = evidence.result.home.cost(policy).0;
    let least_gain = Millis::from(policy.min_gain).0.max(policy.min_gain_percent.0 * home_cost);
    let count = evidence.tried.len();

    // The usual link's failures take longer to show than the other's delay.
    let possible_gain = sum(|one| one.gain > 0.0).max(terms.known_harm.0) + terms.favour.0;
    let shown_harm = -sum(|one| one.seems_worse && one.gain < 0.0);
    let worst = differences.iter().find(|one| one.seems_worse && one.gain < 0.0);
    if let Some(worst) = worst.filter(|_| shown_harm - possible_gain >= Millis::from(policy.min_gain).0) {
        return Some(evidence.finding(match worst.measure {
            Measure::Failures => Outcome::Failing,
            Measure::Resent => Outcome::Lossier,
            Measure::Delay => Outcome::Slower,
        }));
    }

    // What counts for the link must be proven, and what counts against it need not be.
    let sure_gain = sum(|one| one.is_proven_better || one.gain < 0.0) + terms.favour.0;
    let loses_less = differences.iter().any(|one| one.is_proven_better && one.measure != Measure::Delay);
    let needed = match (terms.must_be_thorough, loses_less) {
        (true, _) => THOROUGH,
        (false, true) => FEWEST_FOR_LOSS,
        (false, false) => FEWEST_FOR_DELAY,
    };
    let is_proven = differences.iter().any(|one| one.is_proven_better);
    let is_broad = count >= needed && evidence.result.tried.hosts as usize >= FEWEST_HOSTS;
    if is_proven && is_broad && sure_gain >= least_gain && bounds_allow(&evidence.result, policy) {
        return Some(Finding { loses_less, ..evidence.finding(Outcome::Better) });
    }

    let is_leaning = differences.iter().any(|one| one.gain.abs() >= least_gain);
    (count >= if is_leaning { MOST } else { THOROUGH }).then(|| evidence.finding(Outcome::Equal))
}

/// Whether the switching policy moves to a better path with these figures.
fn bounds_allow(result: &TrialResult, policy: &Policy) -> bool {
    match policy.switch {
        Switch::ChooseBest => true,
        Switch::ChooseGood => result.home.breaks_bounds(policy),
        _ => result.home.breaks_bounds(policy) || !result.tried.breaks_bounds(policy),
    }
}
