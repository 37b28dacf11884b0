//! What a simulated path, and the target at its end, do to a probe.

use std::time::Duration;

use rand::RngExt;

use super::rig::normal;
use crate::base::input::document::{Parsed, Value};
use crate::base::units::{Millis, Share, Time};
use crate::engine::control::Random;

/// The longest delay, spell or blip.
const LONGEST: Duration = Duration::from_secs(10);
const MILLISECOND: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Default)]
pub struct Conditions {
    rtt: Duration,
    /// The standard deviation of the RTT, which is normal.
    jitter: Duration,
    loss: Share,
    /// The mean length of a spell of loss. Zero: each probe is lost by itself.
    spell: Duration,
    blips: Option<Blips>,
    /// This share of the replies comes later by `late_by`.
    late: Share,
    late_by: Duration,
}

/// The whole link drops everything at regular times, as a radio link does at a handover.
#[derive(Clone, Copy)]
struct Blips {
    length: Duration,
    every: Duration,
    first: Duration,
}

/// Whether one path was in a spell of loss when it was last probed, and when that was.
#[derive(Clone, Copy, Default)]
pub struct SpellState(Option<(Time, bool)>);

impl Blips {
    fn read(value: Value<'_>) -> Parsed<Self> {
        const HOUR: Duration = Duration::from_secs(3_600);
        let table = value.section(&["length", "every", "first"])?;
        let length = table.require("length", "length = \"200ms\"")?.duration(MILLISECOND..=LONGEST)?;
        let every = table.require("every", "every = \"15s\"")?.duration(length..=HOUR)?;
        let first = table.optional("first", |v| v.duration(Duration::ZERO..=HOUR))?.unwrap_or(every);
        Ok(Self { length, every, first })
    }

    fn covers(self, now: Time) -> bool {
        let since_first = now.elapsed().checked_sub(self.first);
        since_first.is_some_and(|since| since.as_nanos() % self.every.as_nanos() < self.length.as_nanos())
    }
}

impl Conditions {
    pub fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&["rtt", "jitter", "loss", "spell", "blips", "late", "late-by"])?;
        let delay = |value: Value<'_>| value.duration(Duration::ZERO..=LONGEST);
        let mut conditions = Self::default();
        table.set("rtt", &mut conditions.rtt, delay)?;
        table.set("jitter", &mut conditions.jitter, delay)?;
        table.set("loss", &mut conditions.loss, Value::share)?;
        table.only_with(&["spell"], conditions.loss.0 > 0.0, "a `loss` above 0")?;
        table.set("spell", &mut conditions.spell, delay)?;
        conditions.blips = table.optional("blips", Blips::read)?;
        table.set("late", &mut conditions.late, Value::share)?;
        table.only_with(&["late-by"], conditions.late.0 > 0.0, "a `late` above 0")?;
        table.set("late-by", &mut conditions.late_by, delay)?;
        Ok(conditions)
    }

    /// The RTT of a probe, or `None` if it is lost.
    pub fn draw(self, now: Time, state: &mut SpellState, random: &mut Random) -> Option<Duration> {
        let mut rtt = Millis(Millis::from(self.rtt).0 + Millis::from(self.jitter).0 * normal(random)).duration();
        if self.late.0 > 0.0 && random.random_bool(self.late.0) {
            rtt += self.late_by;
        }
        let is_lost = random.random_bool(self.chance_of_loss(now, *state));
        *state = SpellState(Some((now, is_lost)));
        let is_in_blip = self.blips.is_some_and(|blips| blips.covers(now));
        (!is_lost && !is_in_blip).then_some(rtt)
    }

    /// Spells and the gaps between them have exponential lengths (Gilbert's model, in continuous
    /// time), so the last probe's fate matters less the longer ago it was.
    fn chance_of_loss(self, now: Time, state: SpellState) -> f64 {
        let loss = self.loss.0;
        let Some((then, was_lost)) = state.0 else { return loss };
        if self.spell.is_zero() || loss >= 1.0 {
            return loss;
        }
        let memory = (-(now - then).div_duration_f64(self.spell) / (1.0 - loss)).exp();
        (loss + (f64::from(was_lost) - loss) * memory).clamp(0.0, 1.0)
    }
}

/// A target that answers by a token bucket, which all paths share.
#[derive(Clone, Copy)]
pub struct Limiter {
    per_second: f64,
    depth: f64,
    tokens: f64,
    refilled: Time,
}

impl Limiter {
    pub fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&["per-second", "depth"])?;
        let per_second = table.require("per-second", "per-second = 2")?.number(0.01..=1e6)?;
        let depth = table.require("depth", "depth = 3")?.number(1.0..=1e6)?;
        Ok(Self { per_second, depth, tokens: depth, refilled: Time::ZERO })
    }

    pub fn answers(&mut self, now: Time) -> bool {
        self.tokens = self.depth.min(self.tokens + self.per_second * (now - self.refilled).as_secs_f64());
        self.refilled = now;
        let has_token = self.tokens >= 1.0;
        if has_token {
            self.tokens -= 1.0;
        }
        has_token
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    #[test]
    fn spells_keep_the_share_of_loss_and_mostly_last_one_probe_at_five_a_second() {
        let spell = Duration::from_millis(200);
        let conditions = Conditions { loss: Share(0.02), spell, ..Conditions::default() };
        let mut random = Random::seed_from_u64(1);
        let mut state = SpellState::default();
        let lost: Vec<bool> =
            (0..200_000).map(|n| conditions.draw(Time::ZERO + spell * n, &mut state, &mut random).is_none()).collect();
        let spells: Vec<usize> = lost.split(|lost| !lost).map(<[bool]>::len).filter(|length| *length > 0).collect();
        let single = spells.iter().filter(|length| **length == 1).count();
        assert!((3_700..4_300).contains(&spells.iter().sum::<usize>()));
        assert!((59..66).contains(&(100 * single / spells.len())), "{single} of {}", spells.len());
    }
}
