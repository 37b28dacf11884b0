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
use crate::engine::steer::Engine;
use crate::engine::steer::site_routing::SiteRouting;
use crate::engine::steer::verify::forwarding::Forwarding;
use crate::net::bgp::session::State;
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
    asked: Time,
    prefixes: Vec<IpNet>,
}

pub enum News {
    Routing(Box<SiteRouting>),
    Answers { asked: Time, answers: Vec<(IpNet, Forwarding)> },
}

/// The thread ends when this is dropped.
pub struct Survey {
    questions: mpsc::Sender<Questions>,
    pub news: async_mpsc::Receiver<News>,
    /// One batch is out at a time.
    is_waiting: bool,
}

impl Survey {
    pub fn start(engine: &mut Engine) -> Self {
        engine.watch_forwarding();
        let (questions, received) = mpsc::channel();
        let (sender, news) = async_mpsc::channel(1);
        let setting = Setting::of(engine);
        std::thread::spawn(move || serve(setting, &received, &sender));
        Self { questions, news, is_waiting: false }
    }

    /// Asks what is due, and tells when to return.
    pub fn step(&mut self, now: Time, engine: &mut Engine) -> Option<Time> {
        if !self.is_waiting {
            let prefixes = engine.take_questions(now);
            self.is_waiting = !prefixes.is_empty()
                && self.questions.send(Questions { setting: Setting::of(engine), asked: now, prefixes }).is_ok();
        }
        engine.next_question_at().filter(|_| !self.is_waiting)
    }

    pub fn on_news(&mut self, now: Time, news: News, engine: &mut Engine) {
        match news {
            News::Routing(routing) => engine.set_site_routing(now, *routing),
            News::Answers { asked, answers } => {
                self.is_waiting = false;
                for (prefix, answer) in answers {
                    engine.on_forwarding(now, asked, prefix, answer);
                }
            }
        }
    }
}

impl Setting {
    fn of(engine: &Engine) -> Self {
        let established = engine.routers().filter(|(_, view)| view.state == State::Established);
        let routers = established.map(|(id, _)| engine.config.bgp.routers[id.index()].address).collect();
        Self { config: Arc::clone(&engine.config), routers }
    }

    fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.config, &other.config) && self.routers == other.routers
    }
}

/// Returns when the loop has gone.
fn serve(mut setting: Setting, questions: &Receiver<Questions>, news: &async_mpsc::Sender<News>) -> Option<()> {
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
                news.blocking_send(News::Routing(Box::new(reported.insert(routing).clone()))).ok()?;
            }
        }
        if let Some(Questions { asked, prefixes, .. }) = batch {
            let answers = prefixes.into_iter().map(|prefix| (prefix, surveyor.forwarding(prefix))).collect();
            news.blocking_send(News::Answers { asked, answers }).ok()?;
        }
    }
}
