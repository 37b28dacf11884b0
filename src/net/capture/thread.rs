//! The thread that reads the ring, and the handle by which the daemon directs it.

use std::io;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, watch};
use tracing::warn;

use super::budget::{Budget, REVIEW_INTERVAL, Usage};
use super::socket::{LAYOUT, PacketSocket};
use super::stamps::Stamps;
use super::{Batch, Frame, Sample, Settings, Watcher};
use crate::base::clock::{Clock, thread_cpu_time, wall};
use crate::base::units::Time;

/// Without packets the thread still wakes this often, for reports that fall due and for new settings.
const IDLE_WAIT: Duration = Duration::from_millis(100);
/// Batches that wait for the daemon's loop: about a second's worth.
const WAITING_BATCHES: usize = 128;
/// Blocks that are read before their news is passed on: a millisecond or two of work.
const BLOCKS_A_ROUND: u32 = LAYOUT.blocks / 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Counters {
    /// Whose headers were read.
    pub packets: u64,
    /// Packets that the kernel could not hand over. They do not count as loss.
    pub dropped: u64,
    /// Of all flows, the part that is watched.
    pub share: f64,
    /// Connections that are being followed.
    pub flows: usize,
    /// Segments of connections for which there was no room.
    pub over_flow_limit: u64,
    /// Observations that were made.
    pub observations: u64,
    /// Those of them that the engine was not given, as there were too many.
    pub observations_dropped: u64,
}

/// The thread ends soon after this is dropped.
pub struct Capture {
    pub batches: mpsc::Receiver<Batch>,
    settings: watch::Sender<Settings>,
    counters: Arc<Mutex<Counters>>,
}

impl Capture {
    pub fn start(settings: Settings, clock: Clock) -> io::Result<Self> {
        let sample = Sample::everything(rand::random());
        let mut socket = PacketSocket::open()?;
        socket.watch(&settings, sample)?;
        let (batch_sender, batches) = mpsc::channel(WAITING_BATCHES);
        let (settings_sender, new_settings) = watch::channel(settings.clone());
        let counters = Arc::new(Mutex::new(Counters { share: 1.0, ..Counters::default() }));
        let reader = Reader {
            socket,
            clock,
            watcher: Watcher::new(settings, sample),
            stamps: Stamps::default(),
            budget: Budget::default(),
            batches: batch_sender,
            new_settings,
            published: Arc::clone(&counters),
            packets: 0,
            dropped: 0,
            undelivered: 0,
            is_filter_stale: false,
        };
        std::thread::Builder::new().name("capture".into()).spawn(move || reader.run())?;
        Ok(Self { batches, settings: settings_sender, counters })
    }

    /// For whoever keeps the settings up to date.
    pub fn settings(&self) -> watch::Sender<Settings> {
        self.settings.clone()
    }

    pub fn counters(&self) -> Counters {
        *self.counters.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Reader {
    socket: PacketSocket,
    clock: Clock,
    watcher: Watcher,
    stamps: Stamps,
    budget: Budget,
    batches: mpsc::Sender<Batch>,
    new_settings: watch::Receiver<Settings>,
    published: Arc<Mutex<Counters>>,
    packets: u64,
    dropped: u64,
    /// Observations that found the daemon's queue full.
    undelivered: u64,
    /// The kernel refused the latest settings.
    is_filter_stale: bool,
}

/// How things stood at a review.
struct Mark {
    at: Time,
    cpu: Duration,
    counters: Counters,
}

impl Reader {
    fn run(mut self) {
        let mut reviewed = self.mark();
        while !self.batches.is_closed() {
            self.socket.wait(IDLE_WAIT);
            self.read();
            self.deliver();
            if self.new_settings.has_changed().unwrap_or(false) {
                let settings = self.new_settings.borrow_and_update().clone();
                self.apply(settings, self.watcher.sample());
            }
            if self.clock.now() - reviewed.at >= REVIEW_INTERVAL {
                let mark = self.mark();
                self.review(&reviewed, &mark);
                reviewed = mark;
            }
            *self.published.lock().unwrap_or_else(PoisonError::into_inner) = self.counters();
        }
    }

    fn read(&mut self) {
        let Self { socket, clock, watcher, stamps, .. } = self;
        // Whatever was dropped came after the packets that wait now, and before this moment.
        let dropped = socket.take_drops();
        let has_stepped = stamps.compare_clocks(clock.now(), wall(), clock.now());
        if dropped > 0 || has_stepped {
            watcher.on_gap(clock.now());
        }
        self.dropped += u64::from(dropped);
        // The round ends with the packets of this moment, so that it reads none from after further drops.
        let began = clock.now();
        for _ in 0..BLOCKS_A_ROUND {
            let mut now = None;
            let mut is_up_to_date = false;
            let packets = socket.read_block(|stamp, frame| {
                let now = *now.get_or_insert_with(|| clock.now());
                let at = stamps.time_of(stamp, now).unwrap_or_else(|| {
                    watcher.on_gap(now);
                    now
                });
                is_up_to_date = at >= began;
                watcher.on_frame(&Frame { at, ..frame });
            });
            self.packets += u64::from(packets.unwrap_or(0));
            if packets.is_none() || is_up_to_date {
                return;
            }
        }
    }

    fn deliver(&mut self) {
        let batch = self.watcher.take(self.clock.now());
        let observations = batch.observations.len() as u64;
        if (observations > 0 || !batch.volumes.is_empty()) && self.batches.try_send(batch).is_err() {
            self.undelivered += observations;
        }
    }

    fn apply(&mut self, settings: Settings, sample: Sample) {
        let outcome = self.socket.watch(&settings, sample);
        let now = self.clock.now();
        match &outcome {
            Ok(()) if sample != self.watcher.sample() => self.watcher.set_sample(now, sample),
            Err(error) if !self.is_filter_stale => warn!("cannot change what is captured: {error}; trying again"),
            _ => {}
        }
        self.is_filter_stale = outcome.is_err();
        if settings != *self.watcher.settings() {
            self.watcher.reconfigure(now, settings);
        }
    }

    fn review(&mut self, before: &Mark, now: &Mark) {
        let usage = Usage {
            span: now.at - before.at,
            cpu: now.cpu.saturating_sub(before.cpu),
            packets: now.counters.packets - before.counters.packets,
            dropped: now.counters.dropped - before.counters.dropped,
            observations: now.counters.observations - before.counters.observations,
        };
        let sample = self.budget.review(self.watcher.sample(), usage, self.watcher.settings().max_cpu);
        if sample != self.watcher.sample() || self.is_filter_stale {
            self.apply(self.watcher.settings().clone(), sample);
        }
    }

    fn mark(&self) -> Mark {
        Mark { at: self.clock.now(), cpu: thread_cpu_time(), counters: self.counters() }
    }

    fn counters(&self) -> Counters {
        let analyser = &self.watcher.analyser;
        Counters {
            packets: self.packets,
            dropped: self.dropped,
            share: self.watcher.sample().share().0,
            flows: self.watcher.flow_count(),
            over_flow_limit: analyser.refused,
            observations: analyser.outbox().offered,
            observations_dropped: analyser.outbox().over_limit + self.undelivered,
        }
    }
}
