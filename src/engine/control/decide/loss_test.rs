//! The loss test: a sequential test of whether the active path loses more than one alternative.
//!
//! A loss on the active path opens it. It then counts the probes of both paths, until the difference
//! is too large to be chance, or the alternative has lost about as much, or the loss has stopped.
//! The evidence is in *spells*: losses with no reply between them have one cause, and count once.

use crate::base::units::Share;
use crate::config::Policy;
use crate::engine::control::measure::spells::Fate;
use crate::engine::control::measure::window::LossCount;

/// The log-likelihood ratio that is proof beside an alternative that never loses: seven spells to none.
const PROOF: f64 = 4.8;
/// The `noise-margin` at which [`PROOF`] holds. A likelihood ratio grows with the square of a margin.
const USUAL_MARGIN: f64 = 4.0;
/// Chance gets a try with every loss that the paths share. At 1, needless moves an hour would be the
/// same at any loss. More makes them rarer where loss is heavy, as with a target that limits its rate.
const PROOF_PER_CAUTION: f64 = 1.5;
/// A limiter that drops most probes may favour one path for a few probes, but not for this many.
const FEWEST_PROBES: u32 = 32;
/// Paths count as equal unless the active one has this many times the spells of the other.
const EQUAL_RATIO: f64 = 1.5;
/// Proof of some loss may come before its size is known. This many spells give that to within a third.
const SPELLS_TO_MEASURE: u32 = 12;
/// A path that is proven to lose this much more than another is next to failed: TCP all but stops.
const GRAVE_EXCESS: Share = Share(0.1);
/// Loss has stopped after a run of replies that should have held this many spells (a chance of 1 in 400).
const MISSING_SPELLS: u32 = 6;
/// So that the first few spells do not promise a high rate, this many replies are assumed before them.
const ASSUMED_REPLIES: u32 = 50;
/// Counts fade over this many probes, in which a path that loses 1 % has enough spells for proof.
const MEMORY: u32 = 1_024;

/// One path's probes since some loss.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    replies: u32,
    lost: u32,
    spells: u32,
    replies_in_a_row: u32,
}

impl Tally {
    fn add(&mut self, fate: Fate) {
        match fate {
            Fate::Answered => {
                self.replies += 1;
                self.replies_in_a_row += 1;
            }
            Fate::Lost { starts_spell } => {
                self.lost += 1;
                self.spells += u32::from(starts_spell);
                self.replies_in_a_row = 0;
            }
            Fate::Found => {
                self.replies += 1;
                self.lost = self.lost.saturating_sub(1);
                self.spells = self.spells.saturating_sub(1);
            }
        }
    }

    fn count(self) -> LossCount {
        LossCount { lost: self.lost, probes: self.lost + self.replies }
    }

    /// The probes, with each spell taken as one.
    fn trials(self) -> f64 {
        f64::from(self.replies + self.spells)
    }

    fn is_full(self) -> bool {
        self.count().probes >= MEMORY
    }

    fn halve(&mut self) {
        self.replies /= 2;
        self.lost /= 2;
        self.spells /= 2;
        self.replies_in_a_row /= 2;
    }

    fn has_stopped_losing(self) -> bool {
        let replies_among_losses = self.replies - self.replies_in_a_row + ASSUMED_REPLIES;
        self.spells == 0 || self.replies_in_a_row * self.spells > MISSING_SPELLS * replies_among_losses
    }
}

/// The log-likelihood of so many spells in so many trials, at the rate that fits them best.
fn log_likelihood(spells: u32, trials: f64) -> f64 {
    let term = |count: f64| if count > 0.0 { count * (count / trials).ln() } else { 0.0 };
    term(spells.into()) + term(trials - f64::from(spells))
}

/// The counts which show that the active path is the lossier.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LossProof {
    pub active: LossCount,
    pub alternative: LossCount,
}

impl LossProof {
    pub fn excess(self) -> Share {
        Share(self.active.credible().0 - self.alternative.observed().0)
    }

    pub fn is_grave(self) -> bool {
        self.excess() >= GRAVE_EXCESS
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct LossTest {
    active: Tally,
    alternative: Tally,
}

impl LossTest {
    fn is_open(&self) -> bool {
        self.active.spells > 0
    }

    /// The active path's spells, less those that an equal path might have had.
    fn lead(&self) -> f64 {
        let scale = self.active.trials() / self.alternative.trials().max(1.0);
        f64::from(self.active.spells) - EQUAL_RATIO * scale * f64::from(self.alternative.spells)
    }

    /// How much better two rates of loss explain the counts than one, as a log-likelihood ratio.
    fn evidence(&self) -> f64 {
        let Self { active, alternative } = *self;
        let apart =
            log_likelihood(active.spells, active.trials()) + log_likelihood(alternative.spells, alternative.trials());
        apart - log_likelihood(active.spells + alternative.spells, active.trials() + alternative.trials())
    }

    /// Runs before a probe is counted rather than after, so that a late reply can still take back its loss.
    fn close_or_fade(&mut self) {
        if self.lead() <= 0.0 || self.active.has_stopped_losing() {
            *self = Self::default();
        } else if self.active.is_full() || self.alternative.is_full() {
            self.active.halve();
            self.alternative.halve();
        }
    }
}

/// What is remembered of one path's loss, beyond its window.
#[derive(Clone, Copy, Debug, Default)]
pub struct LossRecord {
    /// Of the active path against this one. `None` for the active path itself, and before any sample.
    test: Option<LossTest>,
    /// This path's spells in about the last [`MEMORY`] samples.
    recent_spells: f32,
    /// The loss for which traffic left this path, until that stops. The window has seen little of it.
    left_for: Option<Tally>,
}

impl LossRecord {
    /// Takes a scheduled sample of this path.
    pub fn add_sample(&mut self, fate: Fate) {
        self.recent_spells *= 1.0 - 1.0 / MEMORY as f32;
        match fate {
            Fate::Lost { starts_spell: true } => self.recent_spells += 1.0,
            Fate::Found => self.recent_spells = (self.recent_spells - 1.0).max(0.0),
            _ => {}
        }
        let Some(tally) = &mut self.left_for else { return };
        tally.add(fate);
        if tally.is_full() {
            tally.halve();
        }
        if tally.has_stopped_losing() {
            self.left_for = None;
        }
    }

    /// Takes a probe of the active path, in the test against this one.
    pub fn add_to_active(&mut self, fate: Fate) {
        let Some(test) = &mut self.test else { return };
        if test.is_open() && fate != Fate::Found {
            test.close_or_fade();
        }
        if test.is_open() || fate == (Fate::Lost { starts_spell: true }) {
            test.active.add(fate);
        }
        if !test.is_open() {
            *test = LossTest::default();
        }
    }

    /// Takes a probe of this path, while another is the active one.
    pub fn add_to_alternative(&mut self, fate: Fate) {
        let test = self.test.get_or_insert_default();
        if test.is_open() && fate != Fate::Found {
            test.close_or_fade();
        }
        if test.is_open() {
            test.alternative.add(fate);
        }
    }

    /// Whether it is the test that tells if the active path is lossier than this one.
    pub fn is_tested(&self) -> bool {
        self.test.is_some()
    }

    pub fn end_test(&mut self) {
        self.test = None;
    }

    /// Zero for a path that never loses. It grows slowly with the loss that an equal path would share.
    fn caution(&self) -> f64 {
        f64::from(self.recent_spells).ln_1p()
    }

    pub fn proof(&self, policy: &Policy) -> Option<LossProof> {
        // One loss is no evidence, whatever the margin.
        let test = self.test.filter(|test| test.active.spells >= 2)?;
        let proof = LossProof { active: test.active.count(), alternative: test.alternative.count() };
        if proof.alternative.probes < FEWEST_PROBES || test.lead() <= 0.0 {
            return None;
        }
        let needed = (PROOF + PROOF_PER_CAUTION * self.caution()) * (policy.noise_margin / USUAL_MARGIN).powi(2);
        (test.evidence() >= needed).then_some(proof)
    }

    /// By how many spells the active path is worse than this path's own loss makes usual. `None`
    /// unless the test is open and has more to learn.
    pub fn doubt(&self, policy: &Policy) -> Option<f64> {
        let test = self.test.filter(LossTest::is_open)?;
        let by_chance = f64::from(self.recent_spells).sqrt();
        let is_settled = self.proof(policy).is_some() && test.active.spells >= SPELLS_TO_MEASURE;
        (!is_settled).then(|| test.lead() - by_chance)
    }

    /// Traffic leaves this path for the one with the record `next`.
    pub fn on_left_for(&mut self, next: &Self, policy: &Policy) {
        if next.proof(policy).is_some() {
            self.left_for = next.test.map(|test| test.active);
        }
    }

    /// The loss that was proven of this path and has not stopped since, or else zero.
    pub fn proven_loss(&self) -> Share {
        self.left_for.map_or(Share(0.0), |tally| tally.count().credible())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SPELL: Fate = Fate::Lost { starts_spell: true };

    fn record() -> LossRecord {
        let mut record = LossRecord::default();
        record.add_to_alternative(Fate::Answered);
        record
    }

    /// The active path meets `fate`, and then both answer 19 probes.
    fn add_round(record: &mut LossRecord, fate: Fate) {
        record.add_to_active(fate);
        record.add_to_alternative(Fate::Answered);
        for _ in 0..19 {
            record.add_to_active(Fate::Answered);
            record.add_to_alternative(Fate::Answered);
        }
    }

    fn spells_until_proof(mut record: LossRecord) -> u32 {
        let mut spells = 0;
        while record.proof(&Policy::default()).is_none() {
            add_round(&mut record, SPELL);
            spells += 1;
        }
        spells
    }

    #[test]
    fn seven_spells_to_none_are_proof_and_it_takes_more_beside_a_path_that_has_lost_before() {
        assert_eq!(spells_until_proof(record()), 7);
        assert_eq!(spells_until_proof(LossRecord { recent_spells: 20.0, ..record() }), 14);
    }

    #[test]
    fn one_long_spell_is_no_proof() {
        let mut record = record();
        record.add_to_active(SPELL);
        for _ in 0..100 {
            record.add_to_active(Fate::Lost { starts_spell: false });
            record.add_to_alternative(Fate::Answered);
        }
        assert_eq!(record.proof(&Policy::default()), None);
    }

    #[test]
    fn the_test_closes_when_the_alternative_loses_as_much_or_the_loss_stops_or_was_a_late_reply() {
        let endings: [fn(&mut LossRecord); 3] = [
            |record| record.add_to_alternative(SPELL),
            |record| record.add_to_active(Fate::Found),
            |record| {
                for _ in 0..15 {
                    add_round(record, Fate::Answered);
                }
            },
        ];
        for end in endings {
            let mut record = record();
            add_round(&mut record, SPELL);
            assert_eq!(record.doubt(&Policy::default()), Some(1.0));
            end(&mut record);
            record.add_to_active(Fate::Answered);
            assert_eq!(record.doubt(&Policy::default()), None);
        }
    }
}
