//! Keeps the kernel's marks in step with the engine's classes. A thread of its own writes them, but
//! only at the loop's bidding: if the loop hangs, they lapse.

use std::sync::mpsc::{self, SyncSender};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tracing::{info, warn};

use crate::base::units::Time;
use crate::engine::steer::{ClassRoute, Engine};
use crate::net::kernel::marking::{Layout, Marker};

/// A third of the shortest hold time.
const RENEWAL: Duration = Duration::from_secs(1);
/// While the thread is busy.
const RETRY: Duration = Duration::from_millis(50);

type Problem = Arc<Mutex<Option<String>>>;

#[derive(Default)]
pub struct Classes {
    /// From the first class on.
    writer: Option<SyncSender<(Layout, Vec<ClassRoute>)>>,
    problem: Problem,
    due: Time,
}

impl Classes {
    /// Why the kernel has none of the marks.
    pub fn problem(&self) -> Option<String> {
        self.problem.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Tells when to return, if at all.
    pub fn step(&mut self, now: Time, engine: &mut Engine) -> Option<Time> {
        if self.writer.is_none() && engine.config.classes.is_empty() {
            return None;
        }
        let is_due = now >= self.due;
        if is_due {
            engine.review_classes(now);
        }
        if engine.take_marks_changed() || is_due {
            let writer = self.writer.get_or_insert_with(|| start(Arc::clone(&self.problem)));
            let taken = writer.try_send((Layout::of(&engine.config), engine.class_routes())).is_ok();
            if !taken {
                self.due = now + RETRY;
            } else if is_due {
                self.due = now + RENEWAL;
            }
        }
        Some(self.due)
    }
}

fn start(problem: Problem) -> SyncSender<(Layout, Vec<ClassRoute>)> {
    let (sender, wishes) = mpsc::sync_channel(1);
    std::thread::spawn(move || {
        let mut marker = Marker::default();
        for (layout, routes) in wishes {
            let failure = marker.renew(layout, routes).err().map(|error| {
                format!("nftables refuses the marks: {error}; classes need Linux 5.12 or later, with nf_tables and nft_fib_inet")
            });
            let before =
                std::mem::replace(&mut *problem.lock().unwrap_or_else(PoisonError::into_inner), failure.clone());
            match &failure {
                _ if failure == before => {}
                Some(failure) => warn!("classes follow the rest of their traffic, as {failure}"),
                None => info!("classes can be steered again"),
            }
        }
    });
    sender
}
