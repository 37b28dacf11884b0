//! The history: what each link and each destination met, with every move, incident and trace.
//!
//! ```text
//!  loop ── inputs ──▶ gatherer (thread) ── batches ──▶ store (thread) ──▶ history.sqlite ◀── reader
//! ```
//!
//! The gatherer never waits for the disk, so a slow one costs no measurement.

pub mod batch;
mod episodes;
pub mod figures;
mod format;
mod gather;
pub mod incident;
mod periods;
pub mod reader;
pub mod report;
pub mod series;
pub mod store;
mod tally;
#[cfg(test)]
mod tests;
mod thinning;
pub mod totals;

use std::collections::VecDeque;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::Duration;

use batch::{Batch, News};
use gather::Gatherer;
pub(super) use gather::{Input, Probed};
use store::Store;
use tracing::{error, info, warn};

use super::Troubles;
use crate::config::monitoring::History;
use crate::net::sys;

pub const FILE: &str = "history.sqlite";
/// Inputs are handed over this many at a time, or with a snapshot, so that the thread seldom wakes.
const PARCEL: usize = 2_048;
/// Parcels that may wait for the gatherer: 30 MB, or ten seconds at the highest probe rate.
const WAITING_PARCELS: usize = 256;
/// Batches that may wait for a slow disk.
const WAITING_BATCHES: usize = 8;
/// Batches kept in memory while the file cannot be written: a day's, by default.
const BACKLOG: usize = 1440;
/// Of those, the newest keep their destinations and events, up to about 40 MB.
const BACKLOG_BULK: usize = 200_000;
/// Time to write the last batch. A hung disk must not keep the daemon from stopping.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// The loop's end.
pub struct Writer {
    parcel: Vec<Input>,
    queue: Option<SyncSender<Vec<Input>>>,
    is_behind: bool,
    /// Disconnects when the threads end.
    finished: Receiver<()>,
}

impl Writer {
    pub(super) fn start(directory: &Path, settings: History, troubles: &Arc<Troubles>) -> anyhow::Result<Self> {
        let (queue, parcels) = sync_channel::<Vec<Input>>(WAITING_PARCELS);
        let (sender, batches) = sync_channel(WAITING_BATCHES);
        let (running, finished) = sync_channel(0);
        let store = Store { path: directory.join(FILE), settings };
        let troubles = Arc::clone(troubles);
        std::thread::Builder::new().name("history".into()).spawn(move || {
            sys::lower_thread_share();
            write(&store, &batches, &troubles);
            drop(running);
        })?;
        std::thread::Builder::new().name("gatherer".into()).spawn(move || gather(&parcels, &sender))?;
        Ok(Self { parcel: Vec::new(), queue: Some(queue), is_behind: false, finished })
    }

    pub(super) fn add(&mut self, input: Input) {
        let is_snapshot = matches!(input, Input::Snapshot(..));
        self.parcel.push(input);
        if is_snapshot || self.parcel.len() >= PARCEL {
            self.hand_over();
        }
    }

    fn hand_over(&mut self) {
        let parcel = std::mem::take(&mut self.parcel);
        let is_behind = self.queue.as_ref().is_some_and(|queue| queue.try_send(parcel).is_err());
        if is_behind && !self.is_behind {
            warn!("the history does not keep up, so it has a gap");
        }
        self.is_behind = is_behind;
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.hand_over();
        self.queue = None;
        let _ = self.finished.recv_timeout(SHUTDOWN_TIMEOUT);
    }
}

fn gather(parcels: &Receiver<Vec<Input>>, batches: &SyncSender<Batch>) {
    let mut gatherer = Gatherer::default();
    let mut unsent = VecDeque::new();
    for input in parcels.iter().flatten() {
        if let Some(batch) = gatherer.add(input) {
            keep(&mut unsent, batch);
        }
        while let Some(batch) = unsent.pop_front() {
            if let Err(TrySendError::Full(batch)) = batches.try_send(batch) {
                unsent.push_front(batch);
                break;
            }
        }
    }
    for batch in unsent.into_iter().chain([gatherer.close()]) {
        let _ = batches.send(batch);
    }
}

/// Adds a batch to those that wait, within the limits.
fn keep(backlog: &mut VecDeque<Batch>, batch: Batch) {
    if backlog.len() == BACKLOG {
        backlog.pop_front();
    }
    let mut bulk = batch.bulk();
    for older in backlog.iter_mut().rev() {
        bulk += older.bulk();
        if bulk > BACKLOG_BULK {
            older.news = News::default();
            if let Some(details) = &mut older.details {
                details.destinations = Vec::new();
            }
        }
    }
    backlog.push_back(batch);
}

fn write(store: &Store, batches: &Receiver<Batch>, troubles: &Troubles) {
    let mut backlog = VecDeque::new();
    let path = store.path.display();
    let mut is_first = true;
    loop {
        let outcome = store.append(backlog.make_contiguous(), is_first);
        let was_failing = troubles.history_failing.swap(outcome.is_err(), Relaxed);
        match outcome {
            Ok(()) => {
                backlog.clear();
                is_first = false;
                if was_failing {
                    info!("the history in {path} is being written again");
                }
            }
            Err(error) if !was_failing => error!("cannot write the history to {path}: {error:#}; steering goes on"),
            Err(_) => {}
        }
        let Ok(batch) = batches.recv() else { return };
        for batch in std::iter::once(batch).chain(batches.try_iter()) {
            keep(&mut backlog, batch);
        }
    }
}
