//! Writes the marks of classes, trials and detours to nftables. A thread does it for each, but only at the
//! loop's bidding: if the loop hangs, they lapse.

use std::io;
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tracing::{error, info};

use crate::base::units::Time;
use crate::config::Config;
use crate::engine::steering::{ClassRoute, DetourRoute, TrialRoute};
use crate::net::kernel::{detours, marking, trials};

/// While the thread is busy.
const RETRY: Duration = Duration::from_millis(50);

pub type Classes = Writer<marking::Marker>;
pub type Detours = Writer<detours::Marker>;
pub type Trials = Writer<trials::Marker>;

/// One table of marks in the kernel.
pub trait Table: Default + 'static {
    type Route: Send;
    /// What it needs of the kernel, what its failure leads to, and the news that it works again.
    const NEEDS: &str;
    const FAILING: &str;
    const MENDED: &str;

    fn write(&mut self, config: &Arc<Config>, routes: Vec<Self::Route>) -> io::Result<()>;
}

impl Table for marking::Marker {
    type Route = ClassRoute;
    const NEEDS: &str = "classes need Linux 5.12 or later, with nf_tables and nft_fib_inet";
    const FAILING: &str = "classes follow the rest of their traffic";
    const MENDED: &str = "classes can be steered again";

    fn write(&mut self, config: &Arc<Config>, routes: Vec<ClassRoute>) -> io::Result<()> {
        self.renew(marking::Layout::of(config), routes)
    }
}

impl Table for trials::Marker {
    type Route = TrialRoute;
    const NEEDS: &str = "trials need Linux 5.12 or later, with nft_ct, nft_fib_inet, nft_numgen and conntrack labels";
    const FAILING: &str = "trials get no connections";
    const MENDED: &str = "the marks of trials are no longer refused";

    fn write(&mut self, config: &Arc<Config>, routes: Vec<TrialRoute>) -> io::Result<()> {
        self.renew(trials::Layout::of(config), routes)
    }
}

impl Table for detours::Marker {
    type Route = DetourRoute;
    const NEEDS: &str = "a detour needs Linux 5.12 or later, with nf_tables and nft_fib_inet";
    const FAILING: &str = "only destinations and the default route leave a failed provider";
    const MENDED: &str = "the marks of detours are no longer refused";

    fn write(&mut self, config: &Arc<Config>, routes: Vec<DetourRoute>) -> io::Result<()> {
        self.renew(config, routes)
    }
}

type Marks<T> = (Arc<Config>, Vec<<T as Table>::Route>);
type Problem = Arc<Mutex<Option<String>>>;

#[derive(Default)]
pub struct Writer<T: Table> {
    /// From the first marks on.
    thread: Option<SyncSender<Marks<T>>>,
    /// The latest marks, until the thread has taken them.
    unwritten: Option<Marks<T>>,
    problem: Problem,
}

impl<T: Table> Writer<T> {
    /// Why the kernel has none of the marks.
    pub fn problem(&self) -> Option<String> {
        self.problem.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&mut self, config: &Arc<Config>, routes: Vec<T::Route>) {
        self.unwritten = Some((Arc::clone(config), routes));
    }

    /// Tells when to try again, if that is needed.
    pub fn flush(&mut self, now: Time) -> Option<Time> {
        let marks = self.unwritten.take()?;
        let thread = self.thread.get_or_insert_with(|| start::<T>(Arc::clone(&self.problem)));
        let Err(TrySendError::Full(marks)) = thread.try_send(marks) else { return None };
        self.unwritten = Some(marks);
        Some(now + RETRY)
    }
}

fn start<T: Table>(problem: Problem) -> SyncSender<Marks<T>> {
    let (sender, wanted) = mpsc::sync_channel::<Marks<T>>(1);
    std::thread::spawn(move || {
        let mut table = T::default();
        let mut last_failure = None;
        for (config, routes) in wanted {
            let outcome = table.write(&config, routes);
            let failure = outcome.err().map(|error| format!("nftables refuses the marks: {error}; {}", T::NEEDS));
            if failure == last_failure {
                continue;
            }
            problem.lock().unwrap_or_else(PoisonError::into_inner).clone_from(&failure);
            match &failure {
                Some(failure) => error!("{}, as {failure}", T::FAILING),
                None => info!("{}", T::MENDED),
            }
            last_failure = failure;
        }
    });
    sender
}
