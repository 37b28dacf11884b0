//! Writes the classes' marks to nftables. A thread of its own does it, but only at the loop's
//! bidding: if the loop hangs, they lapse.

use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tracing::{error, info};

use crate::base::units::Time;
use crate::config::Config;
use crate::engine::steering::ClassRoute;
use crate::net::kernel::marking::{Layout, Marker};

/// While the thread is busy.
const RETRY: Duration = Duration::from_millis(50);

type Marks = (Layout, Vec<ClassRoute>);
type Problem = Arc<Mutex<Option<String>>>;

#[derive(Default)]
pub struct Classes {
    /// From the first class on.
    writer: Option<SyncSender<Marks>>,
    /// The latest marks, until the thread has taken them.
    unwritten: Option<Marks>,
    problem: Problem,
}

impl Classes {
    /// Why the kernel has none of the marks.
    pub fn problem(&self) -> Option<String> {
        self.problem.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&mut self, config: &Config, routes: Vec<ClassRoute>) {
        self.unwritten = Some((Layout::of(config), routes));
    }

    /// Tells when to try again, if that is needed.
    pub fn flush(&mut self, now: Time) -> Option<Time> {
        let marks = self.unwritten.take()?;
        let writer = self.writer.get_or_insert_with(|| start(Arc::clone(&self.problem)));
        let Err(TrySendError::Full(marks)) = writer.try_send(marks) else { return None };
        self.unwritten = Some(marks);
        Some(now + RETRY)
    }
}

fn start(problem: Problem) -> SyncSender<Marks> {
    let (sender, wanted) = mpsc::sync_channel(1);
    std::thread::spawn(move || {
        let mut marker = Marker::default();
        let mut last_failure = None;
        for (layout, routes) in wanted {
            let failure = marker.renew(layout, routes).err().map(|error| {
                format!("nftables refuses the marks: {error}; classes need Linux 5.12 or later, with nf_tables and nft_fib_inet")
            });
            if failure == last_failure {
                continue;
            }
            problem.lock().unwrap_or_else(PoisonError::into_inner).clone_from(&failure);
            match &failure {
                Some(failure) => error!("classes follow the rest of their traffic, as {failure}"),
                None => info!("classes can be steered again"),
            }
            last_failure = failure;
        }
    });
    sender
}
