//! A full status, gathered a few destinations at each turn of the loop so that no probe waits for it.

use crate::api::socket::Answer;
use crate::api::status::{Destination, Status};
use crate::base::units::Time;
use crate::engine::View;

/// About a millisecond's work.
const SLICE: usize = 400;

pub struct StatusJob {
    status: Status,
    answer: Answer,
}

impl StatusJob {
    pub fn new(status: Status, answer: Answer) -> Self {
        Self { status, answer }
    }

    /// Gives itself back unless it is done.
    pub fn proceed(mut self, view: View<'_>, now: Time) -> Option<Self> {
        let marking = self.status.marking_problem.as_deref();
        let listed = &mut self.status.destinations;
        let before = listed.len();
        let rest = view.destinations_after(listed.last().map(|last| last.prefix));
        listed.extend(rest.take(SLICE).map(|destination| Destination::of(destination, now, marking)));
        if listed.len() == before + SLICE {
            return Some(self);
        }
        // Writing megabytes of JSON takes its time.
        tokio::task::spawn_blocking(move || self.answer.send(Ok(self.status)));
        None
    }
}
