//! Records the controller's samples as a trace. A thread of its own writes them, so that a slow or
//! full disk costs samples but never delays a probe.

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;
use std::time::Duration;

use ipnet::IpNet;
use tracing::{error, info, warn};

use crate::base::clock::wall;
use crate::base::units::{DestinationId, LinkId, Time};
use crate::config::Config;
use crate::engine::control::{ProbeId, Sample};
use crate::engine::{Notice, TrafficRecord, View};
use crate::telemetry::trace::{Entry, Kind, Row, Version, Writer};

const BATCH_INTERVAL: Duration = Duration::from_secs(1);
/// The disk may stall for this many intervals before samples are lost.
const QUEUED_BATCHES: usize = 8;

/// Waits for its thread when dropped.
pub struct Recorder {
    /// `None` unless the configuration asks for a recording.
    recording: Option<Recording>,
    /// The latest writer. Each waits for the one before it, as both may write the same file.
    thread: Option<JoinHandle<()>>,
}

struct Recording {
    /// The wall clock when the daemon's own read zero. Later steps of it do not disorder the trace.
    epoch: Duration,
    /// Rows wait this long, in case a late reply corrects a loss.
    delay: Duration,
    waiting: VecDeque<(Option<ProbeId>, Row)>,
    /// By destination: the prefix whose first row is written.
    begun: Vec<Option<IpNet>>,
    next_batch: Time,
    batches: SyncSender<Vec<Row>>,
    is_behind: bool,
}

impl Recorder {
    pub fn start(now: Time, config: &Config) -> Self {
        let mut recorder = Self { recording: None, thread: None };
        recorder.restart(now, config);
        recorder
    }

    /// Never waits for the disk.
    pub fn restart(&mut self, now: Time, config: &Config) {
        self.finish();
        let Some(record) = &config.record else { return };
        let (batches, receiver) = mpsc::sync_channel(QUEUED_BATCHES);
        let path = config.state_dir.join(&record.file);
        let max_size = record.max_size;
        // Older releases can go on reading the trace of a site that watches no traffic.
        let version = if config.passive.is_some() { Version::WithTraffic } else { Version::Probes };
        let previous = self.thread.take();
        self.thread = Some(std::thread::spawn(move || {
            let _ = previous.map(JoinHandle::join);
            write(&path.display().to_string(), Writer::new(path, max_size, version), &receiver);
        }));
        self.recording = Some(Recording {
            epoch: wall().saturating_sub(now.elapsed()),
            delay: config.policies.iter().map(|policy| policy.max_timeout).max().unwrap_or_default(),
            waiting: VecDeque::new(),
            begun: Vec::new(),
            next_batch: now,
            batches,
            is_behind: false,
        });
    }

    pub fn add(&mut self, sample: &Sample, view: View<'_>) {
        if let Some(recording) = &mut self.recording {
            recording.add(sample, view);
        }
    }

    pub fn add_traffic(&mut self, record: &TrafficRecord, view: View<'_>) {
        self.add_entry(
            record.at,
            (record.destination, record.link),
            Entry::Traffic(Kind::Ordinary, record.figures),
            view,
        );
    }

    pub fn on_notice(&mut self, notice: &Notice, view: View<'_>) {
        let Notice::TrialEnded(id, trial) = notice else { return };
        let result = trial.finding.result;
        self.add_entry(trial.at, (*id, trial.home), Entry::Traffic(Kind::BesideTrial, result.home), view);
        self.add_entry(
            trial.at,
            (*id, trial.link),
            Entry::Traffic(Kind::Trial(trial.finding.outcome), result.tried),
            view,
        );
    }

    fn add_entry(&mut self, at: Time, (id, link): (DestinationId, LinkId), entry: Entry, view: View<'_>) {
        let destination = view.destination(id);
        if let Some(recording) = self.recording.as_mut().filter(|_| destination.class().is_none()) {
            let link = view.config().link_name(link).to_owned();
            recording.push(None, Row { time: at + recording.epoch, prefix: destination.prefix(), link, entry });
        }
    }

    /// Hands the thread the rows that no late reply can change any more.
    pub fn flush(&mut self, now: Time) {
        let Some(recording) = self.recording.as_mut().filter(|recording| now >= recording.next_batch) else { return };
        recording.next_batch = now + BATCH_INTERVAL;
        let is_final = |(_, row): &(Option<ProbeId>, Row)| row.time + recording.delay < now + recording.epoch;
        recording.send(recording.waiting.partition_point(is_final));
    }

    fn finish(&mut self) {
        if let Some(mut recording) = self.recording.take() {
            recording.send(recording.waiting.len());
        }
    }
}

impl Drop for Recorder {
    fn drop(&mut self) {
        self.finish();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Recording {
    fn add(&mut self, sample: &Sample, view: View<'_>) {
        let destination = view.destination(sample.destination);
        // A trace has one series for each prefix and link.
        if destination.class().is_some() {
            return;
        }
        if sample.amends {
            if let Some((_, row)) = self.waiting.iter_mut().rfind(|(probe, _)| *probe == Some(sample.probe)) {
                row.entry = Entry::Probe(sample.rtt);
            }
            return;
        }
        let prefix = destination.prefix();
        let index = sample.destination.index();
        self.begun.resize(self.begun.len().max(index + 1), None);
        // Replay starts a prefix on its first link, so that should be BGP's.
        let first = destination.bgp_best().filter(|link| view.carrier().contains(*link));
        if first.is_none_or(|link| link == sample.link) || self.begun[index] == Some(prefix) {
            self.begun[index] = Some(prefix);
            let link = view.config().link_name(sample.link).to_owned();
            self.push(
                Some(sample.probe),
                Row { time: sample.at + self.epoch, prefix, link, entry: Entry::Probe(sample.rtt) },
            );
        }
    }

    /// Within one turn of the loop, traffic's rows come before samples that are a little older.
    fn push(&mut self, probe: Option<ProbeId>, row: Row) {
        let place = self.waiting.partition_point(|(_, earlier)| earlier.time <= row.time);
        self.waiting.insert(place, (probe, row));
    }

    fn send(&mut self, count: usize) {
        let batch = self.waiting.drain(..count).map(|(_, row)| row).collect();
        let is_behind = self.batches.try_send(batch).is_err();
        if is_behind && !self.is_behind {
            warn!("the disk does not keep up, so the recording has a gap");
        }
        self.is_behind = is_behind;
    }
}

fn write(file: &str, mut writer: Writer, batches: &Receiver<Vec<Row>>) {
    let mut was_failing = false;
    for batch in batches.iter().filter(|batch| !batch.is_empty()) {
        let outcome = writer.write(&batch);
        match (&outcome, was_failing) {
            (Err(cause), false) => error!(file, "cannot record to {file}: {cause}; steering goes on"),
            (Ok(()), true) => info!(file, "recording to {file} again"),
            _ => {}
        }
        was_failing = outcome.is_err();
    }
}
