//! `state.json`: the pins, drains, billing meters and changes of announcements that outlast a restart.
//!
//! What a file of this version may lack has a default, and an older routepilot passes over it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::ensure;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tracing::{error, info, warn};

use crate::base::aside;
use crate::base::units::Time;
use crate::engine::control::balance::{LinkMeter, LoadHistory};
use crate::engine::inbound::{ChangeAges, Planner};

const VERSION: u32 = 1;
const MAX_BYTES: u64 = 64 << 20;
const RETRY: Duration = Duration::from_secs(5);

/// Times are seconds since 1970; without one, an order stands until it is taken back.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    pub pins: BTreeMap<IpNet, Pin>,
    pub drains: BTreeMap<String, Drain>,
    /// Those in both directions.
    #[serde(default)]
    pub full_drains: BTreeMap<String, FullDrain>,
    pub meters: BTreeMap<String, LinkMeter>,
    #[serde(default)]
    pub load_history: LoadHistory,
    #[serde(default)]
    pub announcements: BTreeMap<IpNet, Announcements>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FullDrain {
    /// Only while it has not begun.
    pub from: Option<u64>,
    pub until: Option<u64>,
}

/// Of one of the site's own prefixes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Announcements {
    /// When they changed, in the last day.
    changes: Vec<u64>,
    /// A signal is in force, so the daemon's end will be one more change.
    is_steered: bool,
}

impl Announcements {
    pub fn of(planner: &Planner, now: Time, wall: Duration) -> BTreeMap<IpNet, Self> {
        let mut all = BTreeMap::<IpNet, Self>::new();
        for (prefix, ages) in planner.change_ages(now) {
            all.entry(prefix).or_default().changes =
                ages.iter().map(|age| wall.saturating_sub(*age).as_secs()).collect();
        }
        for own in planner.prefixes().iter().filter(|own| !own.in_force.is_empty()) {
            all.entry(own.prefix).or_default().is_steered = true;
        }
        all
    }
}

impl State {
    /// A change whose time is still to come, as after a step of the clock, counts as just made.
    pub fn change_ages(&self, wall: Duration) -> ChangeAges {
        let ages = |(prefix, saved): (&IpNet, &Announcements)| {
            let made = saved.changes.iter().map(|time| wall.saturating_sub(Duration::from_secs(*time)));
            (*prefix, made.chain(saved.is_steered.then_some(Duration::ZERO)).collect())
        };
        self.announcements.iter().map(ages).collect()
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    pub link: String,
    pub until: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Drain {
    pub until: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    state: T,
}

/// Told whether the state reached the disk.
pub type Receipt = Box<dyn FnOnce(bool) + Send>;

/// Writes on a thread of its own, and finishes that when dropped.
pub struct Store {
    jobs: Option<SyncSender<(State, Option<Receipt>)>>,
    thread: Option<JoinHandle<()>>,
}

impl Store {
    /// A file that cannot be read is set aside, and the daemon starts without it.
    pub fn open(directory: &Path) -> (Self, State) {
        let path = directory.join("state.json");
        let (state, mut damaged) = match read(&path) {
            Ok(state) => (state, false),
            Err(error) => {
                error!("cannot read {}: {error:#}; starting without its pins, drains and meters", path.display());
                (State::default(), true)
            }
        };
        damaged = damaged && set_aside(&path).is_err();
        let (jobs, receiver) = mpsc::sync_channel(32);
        let thread = std::thread::spawn(move || keep(&path, damaged, &receiver));
        (Self { jobs: Some(jobs), thread: Some(thread) }, state)
    }

    pub fn save(&self, state: State, receipt: Option<Receipt>) {
        let Some(jobs) = &self.jobs else { return };
        if let Err(mpsc::TrySendError::Full((_, Some(receipt)))) = jobs.try_send((state, receipt)) {
            receipt(false);
        }
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.jobs = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn read(path: &Path) -> anyhow::Result<State> {
    ensure!(!aside::exists_but_is_no_file(path), "it is not a file");
    let mut bytes = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(State::default()),
        file => file?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?,
    };
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is over the limit of {} MiB", MAX_BYTES >> 20);
    let version = serde_json::from_slice::<Versioned<BTreeMap<String, serde::de::IgnoredAny>>>(&bytes)?.version;
    ensure!(version == VERSION, "it is of version {version}, and this routepilot knows {VERSION}");
    Ok(serde_json::from_slice::<Versioned<State>>(&bytes)?.state)
}

fn set_aside(path: &Path) -> io::Result<()> {
    match aside::set_aside(path, "damaged") {
        Ok(name) => warn!("set {} aside as {}", path.display(), name.display()),
        // The operator has taken it away meanwhile.
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => return Err(error),
    }
    Ok(())
}

/// By way of another file, so that a crash or a full disk leaves the old one whole.
fn write(path: &Path, state: &State) -> io::Result<()> {
    let temporary = path.with_extension("new");
    match temporary.symlink_metadata() {
        // A crash cut this write short. It may belong to another user, so it is not opened again.
        Ok(found) if found.is_file() => fs::remove_file(&temporary)?,
        Ok(_) => set_aside(&temporary)?,
        Err(_) => {}
    }
    let written = File::create_new(&temporary).and_then(|mut file| {
        file.write_all(&serde_json::to_vec(&Versioned { version: VERSION, state })?)?;
        file.sync_all()?;
        fs::rename(&temporary, path)
    });
    written.inspect_err(|_| _ = fs::remove_file(&temporary))
}

fn keep(path: &Path, mut damaged: bool, jobs: &Receiver<(State, Option<Receipt>)>) {
    let mut unsaved = None;
    loop {
        let was_failing = unsaved.is_some();
        let (state, receipt) = match (jobs.recv_timeout(RETRY), unsaved.take()) {
            (Ok(job), _) => job,
            (Err(RecvTimeoutError::Timeout), Some(state)) => (state, None),
            (Err(RecvTimeoutError::Timeout), None) => continue,
            (Err(RecvTimeoutError::Disconnected), _) => return,
        };
        let outcome = if damaged { set_aside(path) } else { Ok(()) }.and_then(|()| {
            damaged = false;
            write(path, &state)
        });
        match &outcome {
            Err(error) if !was_failing => error!("cannot write {}: {error}; steering goes on", path.display()),
            Ok(()) if was_failing => info!("{} is being written again", path.display()),
            _ => {}
        }
        unsaved = outcome.is_err().then_some(state);
        if let Some(receipt) = receipt {
            receipt(outcome.is_ok());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::BitRate;
    use crate::config::Billing;

    #[test]
    fn the_meters_of_the_released_version_carry_over_under_every_billing_rule() {
        let directory = tempfile::tempdir().unwrap();
        fs::write(directory.path().join("state.json"), include_str!("../../tests/fixtures/released-state.json"))
            .unwrap();
        let (_, mut state) = Store::open(directory.path());
        assert_eq!((state.pins.len(), state.drains.len()), (1, 1));
        let meter = state.meters.get_mut("a").unwrap();
        let before = meter.outbound().percentile().unwrap();
        assert_eq!(before, BitRate(873.0));
        for rule in [Billing::Outbound, Billing::LargerPercentile, Billing::PercentileOfLarger, Billing::Sum] {
            assert_eq!(meter.percentile(rule), Some(before), "{rule}");
        }
        let later = jiff::Timestamp::from_second(1_797_740_400).unwrap();
        meter.record(later, Duration::from_secs(60), Some(BitRate(9e9)), BitRate(0.0));
        assert_eq!((meter.outbound().percentile(), meter.percentile(Billing::Sum)), (Some(before), Some(BitRate(9e9))));
    }

    #[test]
    fn a_signal_that_was_in_force_counts_as_one_more_change() {
        let file = r#"{"pins":{},"drains":{},"meters":{},"announcements":{"203.0.113.0/24":{"changes":[400,9000],"is_steered":true}}}"#;
        let ages = serde_json::from_str::<State>(file).unwrap().change_ages(Duration::from_secs(1_000));
        assert_eq!(ages[&"203.0.113.0/24".parse().unwrap()], [600, 0, 0].map(Duration::from_secs));
    }

    #[test]
    fn a_file_of_version_1_opens_whole_and_survives_being_saved() {
        let directory = tempfile::tempdir().unwrap();
        let file = r#"{"version":1,"pins":{"198.18.1.0/24":{"link":"b","until":1900000000}},"drains":{"a":{"until":null}},"meters":{}}"#;
        fs::write(directory.path().join("state.json"), file).unwrap();
        let (store, mut state) = Store::open(directory.path());
        assert_eq!(
            state.pins[&"198.18.1.0/24".parse().unwrap()],
            Pin { link: "b".to_owned(), until: Some(1_900_000_000) }
        );
        assert_eq!(state.drains["a"], Drain { until: None });
        let mut meter = LinkMeter::new(5);
        meter.record(
            jiff::Timestamp::from_second(1_800_000_000).unwrap(),
            Duration::from_secs(300),
            Some(BitRate(3e6)),
            BitRate(1e6),
        );
        state.meters.insert("a".to_owned(), meter);
        store.save(state.clone(), None);
        drop(store);
        assert_eq!(Store::open(directory.path()).1, state);
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    }

    #[test]
    fn a_damaged_or_newer_file_is_set_aside_not_overwritten() {
        let directory = tempfile::tempdir().unwrap();
        for (n, file) in
            (1..).zip([r#"{"version":1,"pins":{"198.18"#, r#"{"version":2,"pins":{},"drains":{},"meters":{}}"#])
        {
            fs::write(directory.path().join("state.json"), file).unwrap();
            let (store, state) = Store::open(directory.path());
            store.save(state, None);
            drop(store);
            assert_eq!(fs::read_to_string(directory.path().join(format!("state.json.damaged-{n}"))).unwrap(), file);
        }
    }
}
