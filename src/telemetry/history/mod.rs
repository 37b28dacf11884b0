//! The history: one record a link for every six snapshots, however many destinations there are.

mod store;
pub mod summary;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::Duration;

use store::Store;
use tracing::{error, info};

use super::snapshot::Figures;
use super::{Event, Snapshot, Troubles};
use crate::config::monitoring::History;

pub const FILE: &str = "history.sqlite";
/// A record a minute, by default.
const SNAPSHOTS_PER_RECORD: u32 = 6;
/// Batches that may wait for a slow disk, so that the loop never does.
const QUEUE: usize = 64;
/// Batches kept in memory while the file cannot be written: a day's, by default.
const BACKLOG: usize = 1440;
/// Time to write the last batch. A hung disk must not keep the daemon from stopping.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// Sums, so that records of any length and order add up.
#[derive(Debug, Default)]
struct Record {
    observed: Duration,
    down: Duration,
    outages: u32,
    moves_in: u32,
    moves_out: u32,
    /// Weighted by seconds.
    figures: Figures,
}

#[derive(Debug, Default)]
struct Batch {
    /// Seconds of the wall clock. It only labels the batch; every length is by the monotonic clock.
    time: i64,
    covers: Duration,
    links: BTreeMap<String, Record>,
}

pub struct Writer {
    open: Batch,
    snapshots: u32,
    queue: Option<SyncSender<Batch>>,
    /// Disconnects when the thread ends.
    finished: Receiver<()>,
}

impl Writer {
    pub(super) fn start(directory: &Path, settings: History, troubles: &Arc<Troubles>) -> anyhow::Result<Self> {
        let (queue, batches) = sync_channel(QUEUE);
        let (running, finished) = sync_channel(0);
        let store = Store { path: directory.join(FILE), settings };
        let troubles = Arc::clone(troubles);
        std::thread::Builder::new().name("history".into()).spawn(move || {
            write(&store, &batches, &troubles);
            drop(running);
        })?;
        Ok(Self { open: Batch::default(), snapshots: 0, queue: Some(queue), finished })
    }

    fn record(&mut self, link: &str) -> &mut Record {
        self.open.links.entry(link.to_owned()).or_default()
    }

    pub fn on_event(&mut self, event: &Event) {
        match event {
            Event::Move { class: None, from, to, .. } => {
                if let Some(link) = from {
                    self.record(link).moves_out += 1;
                }
                if let Some(link) = to {
                    self.record(link).moves_in += 1;
                }
            }
            Event::Link { link, up: false } => self.record(link).outages += 1,
            _ => {}
        }
    }

    pub fn on_snapshot(&mut self, snapshot: &Snapshot) {
        self.open.covers += snapshot.covers;
        for link in &snapshot.links {
            let record = self.record(&link.name);
            let seconds = snapshot.covers.as_secs_f64();
            record.observed += snapshot.covers;
            if !link.is_up {
                record.down += snapshot.covers;
            }
            record.figures.rtt.merge(link.figures.rtt, seconds);
            record.figures.loss.merge(link.figures.loss, seconds);
            record.figures.within_bounds.merge(link.figures.within_bounds, seconds);
            record.figures.gain.merge(link.figures.gain, seconds);
            record.figures.offer.merge(link.figures.offer, seconds);
        }
        self.snapshots += 1;
        if self.snapshots >= SNAPSHOTS_PER_RECORD {
            self.flush();
        }
    }

    /// With the queue full, the batch stays open and goes on adding up.
    fn flush(&mut self) {
        let mut batch = std::mem::take(&mut self.open);
        batch.time = jiff::Timestamp::now().as_second();
        self.snapshots = 0;
        let Some(queue) = &self.queue else { return };
        if let Err(TrySendError::Full(batch)) = queue.try_send(batch) {
            self.open = batch;
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.flush();
        self.queue = None;
        let _ = self.finished.recv_timeout(SHUTDOWN_TIMEOUT);
    }
}

fn write(store: &Store, batches: &Receiver<Batch>, troubles: &Troubles) {
    let mut backlog = VecDeque::new();
    let path = store.path.display();
    let mut verify = true;
    loop {
        let outcome = store.append(backlog.make_contiguous(), verify);
        let was_failing = troubles.history_failing.swap(outcome.is_err(), Relaxed);
        match outcome {
            Ok(()) => {
                backlog.clear();
                verify = false;
                if was_failing {
                    info!("the history in {path} is being written again");
                }
            }
            Err(error) if !was_failing => error!("cannot write the history to {path}: {error:#}; steering goes on"),
            Err(_) => {}
        }
        let Ok(batch) = batches.recv() else { return };
        if backlog.len() == BACKLOG {
            backlog.pop_front();
        }
        backlog.push_back(batch);
    }
}
