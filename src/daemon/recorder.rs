//! Records the controller's samples as a trace. A thread of its own writes them, so that a slow or
//! full disk costs samples but never delays a probe.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;
use std::time::Duration;

use ipnet::IpNet;
use tracing::{info, warn};

use crate::base::clock::wall;
use crate::base::units::Time;
use crate::engine::control::ProbeId;
use crate::engine::steer::Engine;
use crate::telemetry::trace::{Row, Writer};

const BATCH_INTERVAL: Duration = Duration::from_secs(1);
const QUEUED_BATCHES: usize = 8;

pub struct Recorder {
    /// The wall clock when the daemon's own read zero. Later steps of it do not disorder the trace.
    epoch: Duration,
    /// Rows wait this long, in case a late reply corrects a loss.
    delay: Duration,
    waiting: VecDeque<(ProbeId, Row)>,
    /// By destination: the prefix whose first row is written.
    begun: Vec<Option<IpNet>>,
    next_batch: Time,
    batches: Option<SyncSender<Vec<Row>>>,
    thread: Option<JoinHandle<()>>,
    behind: bool,
}

impl Recorder {
    /// `None` unless the configuration asks for a recording.
    pub fn start(now: Time, engine: &mut Engine) -> Option<Self> {
        let config = &engine.config;
        engine.controller.report_samples(config.record.is_some());
        let record = config.record.as_ref()?;
        let (batches, receiver) = mpsc::sync_channel(QUEUED_BATCHES);
        let (path, max_size) = (config.state_dir.join(&record.file), record.max_size);
        let thread =
            std::thread::spawn(move || write(&path.display().to_string(), Writer::new(path, max_size), &receiver));
        Some(Self {
            epoch: wall().saturating_sub(now.elapsed()),
            delay: config.policies.iter().map(|policy| policy.max_timeout).max().unwrap_or_default(),
            waiting: VecDeque::new(),
            begun: Vec::new(),
            next_batch: now,
            batches: Some(batches),
            thread: Some(thread),
            behind: false,
        })
    }

    pub fn collect(&mut self, now: Time, engine: &mut Engine) {
        while let Some(sample) = engine.controller.next_sample() {
            // A trace has one series for each prefix and link.
            if engine.entry(sample.destination).class.is_some() {
                continue;
            }
            if sample.amends {
                if let Some((_, row)) = self.waiting.iter_mut().rfind(|(probe, _)| *probe == sample.probe) {
                    row.rtt = sample.rtt;
                }
                continue;
            }
            let (entry, index) = (engine.entry(sample.destination), sample.destination.index());
            self.begun.resize(self.begun.len().max(index + 1), None);
            // Replay starts a prefix on its first link, so that should be BGP's.
            let first = entry.plain().filter(|link| engine.controller.carrier().contains(*link));
            if first.is_none_or(|link| link == sample.link) || self.begun[index] == Some(entry.prefix) {
                self.begun[index] = Some(entry.prefix);
                let link = engine.config.link_name(sample.link).to_owned();
                self.waiting.push_back((
                    sample.probe,
                    Row { time: sample.at + self.epoch, prefix: entry.prefix, link, rtt: sample.rtt },
                ));
            }
        }
        if now >= self.next_batch {
            self.next_batch = now + BATCH_INTERVAL;
            self.send(self.waiting.partition_point(|(_, row)| row.time + self.delay < now + self.epoch));
        }
    }

    fn send(&mut self, count: usize) {
        let batch = self.waiting.drain(..count).map(|(_, row)| row).collect();
        let behind = self.batches.as_ref().is_some_and(|batches| batches.try_send(batch).is_err());
        if behind && !self.behind {
            warn!("the disk does not keep up, so the recording has a gap");
        }
        self.behind = behind;
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.send(self.waiting.len());
        self.batches = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn write(file: &str, mut writer: Writer, batches: &Receiver<Vec<Row>>) {
    let mut failing = false;
    for batch in batches.iter().filter(|batch| !batch.is_empty()) {
        let outcome = writer.write(&batch);
        match (&outcome, failing) {
            (Err(error), false) => warn!(file, "cannot record to {file}: {error}; steering goes on"),
            (Ok(()), true) => info!(file, "recording to {file} again"),
            _ => {}
        }
        failing = outcome.is_err();
    }
}
