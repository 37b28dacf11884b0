//! The loop's side of the BGP sessions: orders to them, and log lines about them.

use std::time::Duration;

use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::base::clock::Clock;
use crate::base::units::{Family, RouterId};
use crate::config::{Config, Router};
use crate::engine::steer::Engine;
use crate::net::bgp::bmp::Station;
use crate::net::bgp::connection::{Connection, Order, Report};
use crate::net::bgp::session::{Event, Session};
use crate::net::bgp::wire::{self, Fault};
use crate::net::kernel::adapter;

/// Reports that may wait for the loop. Beyond that, TCP makes the router wait.
const QUEUE: usize = 64;
const FAREWELL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Peer {
    orders: Option<mpsc::UnboundedSender<Order>>,
    warned_of_malformed: bool,
}

pub struct Routers(Vec<Peer>);

/// Starts the task that is, to the engine, this router.
fn spawn(config: &Config, id: RouterId, router: &Router, clock: Clock, reports: mpsc::Sender<Report>) {
    if config.kernel.steering.is_some() {
        tokio::spawn(adapter::run(config.links.clone(), config.kernel, id, reports));
    } else if let Some(bmp) = router.bmp {
        tokio::spawn(Station { id, bgp: config.bgp.clone(), router: router.clone(), bmp, clock, reports }.run());
    } else {
        let session = Session::new(&config.bgp, rand::make_rng());
        tokio::spawn(Connection::new(id, router.clone(), session, clock, reports).run());
    }
}

impl Routers {
    pub fn connect(config: &Config, clock: Clock) -> (Self, mpsc::Receiver<Report>) {
        let (sender, reports) = mpsc::channel(QUEUE);
        for (id, router) in (0..).map(RouterId).zip(&config.bgp.routers) {
            spawn(config, id, router, clock, sender.clone());
        }
        (Self(config.bgp.routers.iter().map(|_| Peer::default()).collect()), reports)
    }

    /// An order for a session that has just ended is moot, as its report will show.
    pub fn order(&self, router: RouterId, order: Order) {
        if let Some(orders) = &self.0[router.index()].orders {
            let _ = orders.send(order);
        }
    }

    pub fn relink(&self, config: &Config) {
        (0..)
            .map(RouterId)
            .take(self.0.len())
            .for_each(|router| self.order(router, Order::Links(config.links.clone())));
    }

    /// Must see each report before the engine does.
    pub fn observe(&mut self, engine: &Engine, report: &Report) {
        let peer = &mut self.0[report.router.index()];
        let router = engine.config.bgp.routers[report.router.index()].address;
        let by_kernel = engine.config.kernel.steering.is_some();
        match &report.event {
            Event::Established(_) if by_kernel => {
                peer.orders = report.orders.clone();
                info!("steering by routes in the kernel's main table, without BGP");
            }
            Event::Established(agreed) => {
                *peer = Peer { orders: report.orders.clone(), warned_of_malformed: false };
                info!(%router, "session with router {router} established");
                for family in Family::BOTH.into_iter().filter(|f| agreed.families[*f] && !agreed.receives_paths[*f]) {
                    warn!(%router, %family, "not steering {family} through router {router}: it does not send every path; enable ADD-PATH as `routepilot router-config` shows");
                }
            }
            Event::Down { cause, .. } => {
                let known =
                    engine.routers().any(|(id, view)| id == report.router && view.last_error.as_ref() == Some(cause));
                let was_up = peer.orders.take().is_some();
                if by_kernel && !known {
                    warn!("not steering: {cause}; trying again");
                } else if was_up {
                    warn!(%router, "session with router {router} ended, and with it the overrides there: {cause}");
                } else if !known {
                    warn!(%router, "no session with router {router}: {cause}; trying again");
                }
            }
            Event::Update(wire::Update { malformed: Some(attribute), .. })
                if !std::mem::replace(&mut peer.warned_of_malformed, true) =>
            {
                warn!(%router, attribute, "router {router} sent routes with attribute {attribute} malformed or missing; such routes are treated as withdrawn");
            }
            _ => {}
        }
    }

    /// Ends the sessions, waiting briefly for what they still have to write.
    pub async fn shut_down(&mut self, mut reports: mpsc::Receiver<Report>) {
        (0..).map(RouterId).take(self.0.len()).for_each(|router| self.order(router, Order::Abort(Fault::Shutdown)));
        let all_closed = async {
            while self.0.iter().any(|peer| peer.orders.is_some()) {
                let Some(report) = reports.recv().await else { break };
                if let Event::Down { .. } = report.event {
                    self.0[report.router.index()].orders = None;
                }
            }
        };
        let _ = tokio::time::timeout(FAREWELL, all_closed).await;
    }
}
