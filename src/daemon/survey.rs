//! Puts the engine's questions to the kernel, on a thread that may block.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use ipnet::IpNet;
use tokio::sync::mpsc as async_mpsc;
use tracing::{error, info};

use crate::base::units::Time;
use crate::config::Config;
use crate::engine::routes::site::SiteRouting;
use crate::engine::{Engine, Event, View};
use crate::net::kernel::survey::Surveyor;

/// The kernel gives no notice of some changes to its routes, so they are read this often.
const INTERVAL: Duration = Duration::from_secs(1);
/// Reading a full table takes seconds. The pause after it is this many times as long.
const REST: u32 = 30;

/// What a survey depends on.
#[derive(Clone)]
struct Setting {
    config: Arc<Config>,
    /// The routers that have a session with us.
    routers: Vec<IpAddr>,
}

struct Questions {
    setting: Setting,
    prefixes: Vec<IpNet>,
}

/// The thread ends when this is dropped.
pub struct Survey(mpsc::Sender<Questions>);

impl Survey {
    pub fn start(now: Time, engine: &mut Engine, events: async_mpsc::Sender<Event>) -> Self {
        // From now on the engine announces nothing before the kernel has answered.
        engine.handle(now, Event::SiteRouting(Box::default()));
        let (questions, received) = mpsc::channel();
        let setting = Setting::of(engine.view());
        std::thread::spawn(move || serve(setting, &received, &events));
        Self(questions)
    }

    pub fn ask(&self, view: View<'_>, prefixes: Vec<IpNet>) {
        let _ = self.0.send(Questions { setting: Setting::of(view), prefixes });
    }
}

impl Setting {
    fn of(view: View<'_>) -> Self {
        let established = view.routers().filter(|(_, router)| router.is_established());
        let routers = established.map(|(id, _)| view.config().bgp.routers[id.index()].address).collect();
        Self { config: Arc::clone(view.config()), routers }
    }

    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.config, &other.config) && self.routers == other.routers
    }
}

/// Returns when the loop has gone.
fn serve(mut setting: Setting, questions: &Receiver<Questions>, events: &async_mpsc::Sender<Event>) -> Option<()> {
    let mut surveyor = Surveyor::new();
    let mut reported = None;
    let mut is_failing = false;
    let mut due = Instant::now();
    loop {
        let batch = match questions.recv_timeout(due.saturating_duration_since(Instant::now())) {
            Ok(batch) => Some(batch),
            Err(RecvTimeoutError::Timeout) => None,
            Err(RecvTimeoutError::Disconnected) => return None,
        };
        if let Some(batch) = batch.as_ref().filter(|batch| !batch.setting.is(&setting)) {
            setting = batch.setting.clone();
            due = Instant::now();
        }
        // The survey goes first: an answer lets the engine announce, and it must know the rules by then.
        if Instant::now() >= due {
            let began = Instant::now();
            let outcome = surveyor.survey(&setting.config, &setting.routers);
            due = Instant::now() + INTERVAL.max(began.elapsed() * REST);
            match (&outcome, is_failing) {
                (Err(cause), false) => {
                    error!("cannot read the kernel's routes: {cause}; no more-specific is announced")
                }
                (Ok(_), true) => info!("the kernel's routes can be read again"),
                _ => {}
            }
            is_failing = outcome.is_err();
            let routing = outcome.unwrap_or_else(|_| SiteRouting::unread());
            if reported.as_ref() != Some(&routing) {
                events.blocking_send(Event::SiteRouting(Box::new(reported.insert(routing).clone()))).ok()?;
            }
        }
        if let Some(Questions { prefixes, .. }) = batch {
            let answers = prefixes.into_iter().map(|prefix| (prefix, surveyor.forwarding(prefix))).collect();
            events.blocking_send(Event::Forwarding(answers)).ok()?;
        }
    }
}
