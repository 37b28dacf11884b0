//! When a trial is worth making for one destination, and what earlier ones showed.

use std::time::Duration;

use super::verdict::{Finding, Outcome};
use crate::base::input::values::keywords;
use crate::base::units::{LinkId, LinkSet, Millis, Time};
use crate::config::Policy;

/// No link is tried again sooner, whatever has happened.
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);
/// The pause after a trial starts at `recovery-time`, and doubles up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(900);
/// Where nothing is wrong, the pauses are this many times as long.
const ROUTINE_PAUSES: u32 = 4;
/// A pause ends early if the path in use has since become this many times as costly.
const WORSENING: f64 = 1.5;
/// Traffic stays off a link for at most this long after the last trial that found it at fault.
const LONGEST_SHUN: Duration = Duration::from_secs(3_600);

keywords! {
    pub enum Question {
        /// The traffic is in trouble: would another link do better?
        Trouble = "trouble",
        /// No probe is answered: which link is the best?
        Unprobed = "unprobed",
        /// Traffic left this link for what it lost: has that ended?
        Recovered = "recovered",
    }
}

impl Question {
    pub const SHARES: [u32; 2] = [4, 10];

    /// One in so many new connections is put on trial. Those that suffer already have less to lose.
    pub fn one_in(self) -> u32 {
        Self::SHARES[usize::from(self != Self::Trouble)]
    }
}

/// How a trial ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Conclusion {
    pub at: Time,
    pub question: Question,
    pub home: LinkId,
    pub link: LinkId,
    pub finding: Finding,
}

/// What is remembered of a link that was tried, or left.
#[derive(Clone, Copy, Debug)]
struct Record {
    link: LinkId,
    at: Time,
    pause: Duration,
    /// What the path in use cost then.
    home_cost: Millis,
    shunned_until: Time,
}

#[derive(Debug, Default)]
pub struct Inquiry {
    records: Vec<Record>,
    /// The link that a trial chose, while the traffic is on it.
    pub chosen: Option<LinkId>,
    pub last: Option<Box<Conclusion>>,
}

impl Inquiry {
    /// The links that traffic left for what they lost, and that no trial has cleared since.
    pub fn shunned(&self, now: Time) -> LinkSet {
        self.records.iter().filter(|record| now < record.shunned_until).map(|record| record.link).collect()
    }

    /// Whether a trial chose the `wanted` link. The choice outlives a lost session, as any other does.
    pub fn upholds(&self, wanted: Option<LinkId>) -> bool {
        self.chosen.is_some_and(|chosen| wanted.is_none_or(|wanted| wanted == chosen))
    }

    pub fn clear(&mut self, link: LinkId) {
        for record in self.records.iter_mut().filter(|record| record.link == link) {
            record.shunned_until = Time::ZERO;
        }
    }

    /// Whether enough time has passed since the link was last tried, or enough has changed.
    pub fn is_due(&self, now: Time, link: LinkId, question: Question, home_cost: Millis, policy: &Policy) -> bool {
        let Some(record) = self.records.iter().find(|record| record.link == link) else { return true };
        let pause = if question == Question::Unprobed { record.pause * ROUTINE_PAUSES } else { record.pause };
        let has_worsened = home_cost.0 > record.home_cost.0 * WORSENING + Millis::from(policy.min_gain).0;
        now - record.at >= if has_worsened { SHORTEST_PAUSE } else { pause }
    }

    /// `home_cost` is what the path that is in use from now on costs.
    pub fn conclude(&mut self, conclusion: Conclusion, home_cost: Millis, policy: &Policy) {
        let Conclusion { at, home, link, finding, .. } = conclusion;
        self.last = Some(Box::new(conclusion));
        if finding.outcome == Outcome::Better {
            self.chosen = Some(link);
            self.clear(link);
            let left = self.postpone(at, home, home_cost, policy);
            if finding.loses_less {
                left.shunned_until = at + LONGEST_SHUN;
            }
            return;
        }
        let record = self.postpone(at, link, home_cost, policy);
        match finding.outcome {
            Outcome::Equal => record.shunned_until = Time::ZERO,
            Outcome::Lossier | Outcome::Failing if at < record.shunned_until => {
                record.shunned_until = at + LONGEST_SHUN
            }
            _ => {}
        }
    }

    fn postpone(&mut self, now: Time, link: LinkId, home_cost: Millis, policy: &Policy) -> &mut Record {
        let first_pause = policy.recovery_time.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        let mut record = Record { link, at: now, pause: first_pause, home_cost, shunned_until: Time::ZERO };
        if let Some(earlier) = self.records.extract_if(.., |record| record.link == link).next() {
            record.shunned_until = earlier.shunned_until;
            if now - earlier.at < earlier.pause * ROUTINE_PAUSES + LONGEST_PAUSE {
                record.pause = LONGEST_PAUSE.min(earlier.pause * 2);
            }
        }
        self.records.push_mut(record)
    }

    /// The evidence for the chosen link has gone stale, so its question is open again.
    pub fn drop_choice(&mut self) {
        self.chosen = None;
        self.records.clear();
    }
}
