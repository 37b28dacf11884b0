//! Where paths come from and route changes go: the BGP sessions, or the kernel's main table.

use std::net::IpAddr;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tracing::{debug, error, info, warn};

use crate::base::clock::Clock;
use crate::base::units::{Family, RouterId};
use crate::config::{Config, Link};
use crate::engine::inbound::Signal;
use crate::engine::routes::{RouterEvent, Update};
use crate::engine::steering::RouteChange;
use crate::engine::{Event, View};
use crate::net::bgp::bmp::Station;
use crate::net::bgp::connection::{Command, Connection, Report};
use crate::net::bgp::session::Session;
use crate::net::bgp::wire::Fault;
use crate::net::kernel::steering::{self, KernelSteering};

/// Reports that may wait for the loop. Beyond that, TCP makes the router wait.
const QUEUE: usize = 64;
/// How long a daemon that stops waits for its last changes to be written.
const FAREWELL: Duration = Duration::from_secs(1);

pub type Reports = mpsc::Receiver<Report>;

pub enum Routers {
    /// By router.
    Bgp(Vec<BgpSession>),
    Kernel {
        commands: mpsc::UnboundedSender<steering::Command>,
        task: JoinHandle<()>,
    },
}

#[derive(Default)]
pub struct BgpSession {
    /// Only while it is established.
    commands: Option<mpsc::UnboundedSender<Command>>,
    has_warned_of_malformed: bool,
}

impl Routers {
    pub fn connect(config: &Config, clock: Clock) -> (Self, Reports) {
        let (sender, reports) = mpsc::channel(QUEUE);
        if config.kernel.steering.is_some() {
            let (commands, received) = mpsc::unbounded_channel();
            let task = tokio::spawn(KernelSteering::new(config.links.clone(), config.kernel, received, sender).run());
            return (Self::Kernel { commands, task }, reports);
        }
        for (id, router) in (0..).map(RouterId).zip(config.bgp.routers.iter().cloned()) {
            let reports = sender.clone();
            if let Some(bmp) = router.bmp {
                tokio::spawn(Station { id, bgp: config.bgp.clone(), router, bmp, clock, reports }.run());
            } else {
                let session = Session::new(&config.bgp, rand::make_rng());
                tokio::spawn(Connection::new(id, router, session, clock, reports).run());
            }
        }
        (Self::Bgp(config.bgp.routers.iter().map(|_| BgpSession::default()).collect()), reports)
    }

    pub fn change_route(&self, router: RouterId, change: RouteChange) {
        match self {
            Self::Bgp(sessions) => sessions[router.index()].send(Command::Apply(change)),
            Self::Kernel { commands, .. } => _ = commands.send(steering::Command::Apply(change)),
        }
    }

    pub fn signal(&self, router: RouterId, signal: Signal) {
        if let Self::Bgp(sessions) = self {
            sessions[router.index()].send(Command::Signal(signal));
        }
    }

    pub fn drop_session(&self, router: RouterId) {
        if let Self::Bgp(sessions) = self {
            sessions[router.index()].send(Command::Abort(Fault::TooManyPrefixes));
        }
    }

    pub fn set_links(&self, links: &[Link]) {
        if let Self::Kernel { commands, .. } = self {
            let _ = commands.send(steering::Command::SetLinks(links.to_vec()));
        }
    }

    /// Logs what is news, and gives the event for the engine.
    pub fn on_report(&mut self, report: Report, view: View<'_>) -> Event {
        let Report { router: id, event, commands } = report;
        let is_known =
            |cause| view.routers().any(|(other, router)| other == id && router.last_error.as_ref() == Some(cause));
        let is_repeated = matches!(&event, RouterEvent::Down { cause, .. } if is_known(cause));
        match (self, &event) {
            (Self::Bgp(sessions), _) => {
                let address = view.config().bgp.routers[id.index()].address;
                sessions[id.index()].on_event(address, &event, commands, is_repeated);
            }
            (Self::Kernel { .. }, RouterEvent::Established(_)) => {
                info!("steering by routes in the kernel's main table, without BGP");
            }
            (Self::Kernel { .. }, RouterEvent::Down { cause, .. }) if !is_repeated => {
                error!("not steering: {cause}; trying again");
            }
            (Self::Kernel { .. }, _) => {}
        }
        Event::Router(id, event)
    }

    /// Waits briefly for what is still to be written.
    pub async fn shut_down(self, mut reports: Reports) {
        let finished = async {
            match self {
                Self::Kernel { commands, task } => {
                    drop((commands, reports));
                    let _ = task.await;
                }
                Self::Bgp(mut sessions) => {
                    for session in &sessions {
                        session.send(Command::Abort(Fault::Shutdown));
                    }
                    while sessions.iter().any(|session| session.commands.is_some()) {
                        let Some(report) = reports.recv().await else { break };
                        if let RouterEvent::Down { .. } = report.event {
                            sessions[report.router.index()].commands = None;
                        }
                    }
                }
            }
        };
        let _ = tokio::time::timeout(FAREWELL, finished).await;
    }
}

impl BgpSession {
    /// A command for a session that has just ended is moot, as its report will show.
    fn send(&self, command: Command) {
        if let Some(commands) = &self.commands {
            let _ = commands.send(command);
        }
    }

    /// `is_repeated` tells that the session has failed in the same way as last time.
    fn on_event(
        &mut self,
        router: IpAddr,
        event: &RouterEvent,
        commands: Option<mpsc::UnboundedSender<Command>>,
        is_repeated: bool,
    ) {
        match event {
            RouterEvent::Established(agreed) => {
                *self = Self { commands, has_warned_of_malformed: false };
                info!(%router, "session with router {router} established");
                for family in Family::BOTH.into_iter().filter(|f| agreed.families[*f] && !agreed.receives_paths[*f]) {
                    warn!(%router, %family, "not steering {family} through router {router}: it does not send every path; enable ADD-PATH as `routepilot router-config` shows");
                }
            }
            RouterEvent::Loaded => debug!(%router, "router {router} has sent its whole table"),
            RouterEvent::Down { cause, .. } if self.commands.is_some() => {
                self.commands = None;
                error!(%router, "session with router {router} ended, and with it the overrides there: {cause}");
            }
            RouterEvent::Down { cause, .. } if !is_repeated => {
                warn!(%router, "no session with router {router}: {cause}; trying again");
            }
            RouterEvent::Update(Update { malformed: Some(attribute), .. }) if !self.has_warned_of_malformed => {
                self.has_warned_of_malformed = true;
                warn!(%router, attribute, "router {router} sent routes with attribute {attribute} malformed or missing; such routes are treated as withdrawn");
            }
            _ => {}
        }
    }
}
