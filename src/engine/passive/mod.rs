//! Evidence from the site's own TCP traffic.
//!
//! | Module | Job |
//! |---|---|
//! | `observation` | What the capture reports |
//! | `hosts` | One path's RTT and loss, with each far host's weight capped |
//! | `flows` | Whether one path's flows are moving or stalled right now |
//! | `watched` | One destination's paths, and what follows from them without a trial |
//! | `inquiry` | When a trial is worth making, and what earlier ones showed |
//! | `obstacle` | Why a destination can have none |
//! | `trial`, `verdict` | The new connections by two links, and which link served them better |

mod flows;
mod hosts;
mod inquiry;
pub mod observation;
mod obstacle;
mod trial;
mod verdict;
mod watched;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

pub use inquiry::{Conclusion, Inquiry, Question};
pub use obstacle::TrialObstacle;
pub use trial::Trial;
pub use verdict::{Finding, Outcome};
pub use watched::Watched;

use crate::base::units::{DestinationId, LinkId, Time};

/// How often a destination's evidence is looked at. Trouble does not wait for that.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);
/// Trials at one time (safety rule 9).
pub const MAX_TRIALS: usize = 16;
/// Paths that keep the connections of their trials. The kernel is told of all of them each second.
const MAX_KEPT_PATHS: usize = 1_024;

/// Since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Times that troubled flows started the failure detector.
    pub alarms: u64,
    /// In the order of [`Outcome::ALL`].
    pub trials: [u64; Outcome::ALL.len()],
}

#[derive(Debug, Default)]
pub struct Passive {
    /// The destinations and classes that have had traffic lately.
    watched: BTreeMap<DestinationId, Watched>,
    /// In order of time. An entry whose time is not its destination's is left over from a removed one.
    reviews: VecDeque<(Time, DestinationId)>,
    pub trials: BTreeMap<DestinationId, Trial>,
    /// The paths on which the connections of trials stay, oldest first.
    pub kept: VecDeque<(DestinationId, LinkId)>,
    /// Whether the kernel's marks may no longer be the right ones.
    pub marks_changed: bool,
    pub counters: Counters,
}

impl Passive {
    pub fn get(&self, id: DestinationId) -> Option<&Watched> {
        self.watched.get(&id)
    }

    pub fn get_mut(&mut self, id: DestinationId) -> Option<&mut Watched> {
        self.watched.get_mut(&id)
    }

    pub fn watch(&mut self, now: Time, id: DestinationId) -> &mut Watched {
        self.watched.entry(id).or_insert_with(|| {
            let review_at = now + REVIEW_INTERVAL;
            self.reviews.push_back((review_at, id));
            Watched::new(now, review_at)
        })
    }

    pub fn next_review(&self) -> Option<Time> {
        self.reviews.front().map(|(due, _)| *due)
    }

    /// A destination whose review is due. Its next one is then set.
    pub fn take_review(&mut self, now: Time) -> Option<DestinationId> {
        loop {
            let (due, id) = self.reviews.pop_front_if(|(due, _)| *due <= now)?;
            if let Some(watched) = self.watched.get_mut(&id).filter(|watched| watched.review_at == due) {
                watched.review_at = now + REVIEW_INTERVAL;
                self.reviews.push_back((watched.review_at, id));
                return Some(id);
            }
        }
    }

    pub fn start_trial(&mut self, id: DestinationId, trial: Trial) {
        self.release(id, trial.link);
        if self.kept.len() == MAX_KEPT_PATHS {
            let is_over = |(id, _): &(DestinationId, LinkId)| !self.trials.contains_key(id);
            let oldest = self.kept.iter().position(is_over).unwrap_or(0);
            self.kept.remove(oldest);
        }
        self.kept.push_back((id, trial.link));
        self.trials.insert(id, trial);
        self.marks_changed = true;
    }

    pub fn end_trial(&mut self, id: DestinationId, outcome: Outcome) -> Option<Trial> {
        let trial = self.trials.remove(&id)?;
        self.counters.trials[outcome as usize] += 1;
        self.marks_changed = true;
        Some(trial)
    }

    /// The connections that trials put on this path follow the routes from now on.
    pub fn release(&mut self, id: DestinationId, link: LinkId) {
        let before = self.kept.len();
        self.kept.retain(|path| *path != (id, link));
        self.marks_changed |= self.kept.len() != before;
    }

    /// The links that the destination may use have changed.
    pub fn on_new_offer(&mut self, id: DestinationId) {
        self.marks_changed |= self.kept.iter().any(|(kept, _)| *kept == id);
    }

    /// Drops the evidence. The connections of earlier trials keep their link.
    pub fn stop_watching(&mut self, id: DestinationId) {
        self.watched.remove(&id);
        self.end_trial(id, Outcome::Inconclusive);
    }

    /// The destination is gone.
    pub fn forget(&mut self, id: DestinationId) {
        self.stop_watching(id);
        self.on_new_offer(id);
        self.kept.retain(|(kept, _)| *kept != id);
    }
}
