//! A full status, gathered a few destinations at each turn of the loop so that no probe waits for it.

use crate::api::status::{self, Status};
use crate::base::units::Time;
use crate::engine::steer::{Engine, Entry};

/// About a millisecond's work.
const SLICE: usize = 400;

pub struct StatusJob {
    status: Status,
    deliver: Box<dyn FnOnce(Status) + Send>,
}

impl StatusJob {
    /// `deliver` runs off the loop, where it may take its time.
    pub fn new(status: Status, deliver: impl FnOnce(Status) + Send + 'static) -> Self {
        Self { status, deliver: Box::new(deliver) }
    }

    /// Gives itself back unless it is done.
    pub fn proceed(mut self, engine: &Engine, now: Time) -> Option<Self> {
        let marking = self.status.marking_problem.as_deref();
        let describe = |(id, entry): (_, &Entry)| status::destination(engine, id, entry, now, marking);
        let listed = &mut self.status.destinations;
        let before = listed.len();
        match listed.last() {
            Some(last) => listed.extend(engine.entries_after(last.prefix).take(SLICE).map(describe)),
            None => listed.extend(engine.entries().take(SLICE).map(describe)),
        }
        if listed.len() == before + SLICE {
            return Some(self);
        }
        tokio::task::spawn_blocking(move || (self.deliver)(self.status));
        None
    }
}
