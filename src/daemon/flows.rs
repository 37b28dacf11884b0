//! The flow socket, and the searches for discovered destinations' targets.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::base::units::{Family, Time};
use crate::config::Flows;
use crate::engine::steer::Engine;
use crate::engine::traffic::{News, Traffic};
use crate::net::probe::Prober;
use crate::net::probe::finder;

/// Datagrams taken between two looks at the probes.
const BATCH: usize = 64;
const SEARCHES: usize = 16;
const PERMIT_RETRY: Duration = Duration::from_millis(50);

pub struct FlowService {
    pub traffic: Traffic,
    listen: SocketAddr,
    socket: UdpSocket,
    datagram: Vec<u8>,
    searches: JoinSet<(IpNet, Vec<IpAddr>)>,
    /// Some prefix may be waiting for a search.
    look_for_work: bool,
    permits: (finder::Permits, mpsc::Receiver<oneshot::Sender<()>>),
    waiting_permit: Option<oneshot::Sender<()>>,
    warned_of_strangers: bool,
}

/// What woke the service.
pub enum Wake {
    Readable,
    Permit(oneshot::Sender<()>),
    Found(IpNet, Vec<IpAddr>),
}

impl FlowService {
    pub fn new(settings: &Flows, socket: UdpSocket, now: Time) -> Self {
        let mut service = Self {
            traffic: Traffic::new(settings, now),
            listen: settings.listen,
            socket,
            datagram: vec![0; 65_536],
            searches: JoinSet::new(),
            look_for_work: false,
            permits: mpsc::channel(SEARCHES),
            waiting_permit: None,
            warned_of_strangers: false,
        };
        service.traffic.set_attached(&attached_networks());
        service
    }

    pub fn listens_on(&self, address: SocketAddr) -> bool {
        self.listen == address
    }

    /// `socket` replaces the present one, if the address has changed.
    pub fn reconfigure(&mut self, settings: &Flows, socket: Option<UdpSocket>, now: Time, engine: &mut Engine) {
        if let Some(socket) = socket {
            (self.listen, self.socket) = (settings.listen, socket);
        }
        self.traffic.reconfigure(settings, now, engine).iter().for_each(log);
        self.traffic.set_attached(&attached_networks());
    }

    /// Discovery must already be off in the engine's configuration.
    pub fn close(mut self, settings: &Flows, now: Time, engine: &mut Engine) {
        self.reconfigure(settings, None, now, engine);
        let all: Vec<_> = engine.entries().map(|(id, _)| id).collect();
        all.into_iter().for_each(|id| engine.controller.set_rate(id, Default::default()));
    }

    pub async fn wait(&mut self) -> Wake {
        tokio::select! {
            _ = self.socket.readable() => Wake::Readable,
            Some(permit) = self.permits.1.recv(), if self.waiting_permit.is_none() => Wake::Permit(permit),
            Some(Ok((prefix, targets))) = self.searches.join_next() => Wake::Found(prefix, targets),
        }
    }

    pub fn on_wake(&mut self, wake: Wake, now: Time, engine: &mut Engine) {
        match wake {
            Wake::Readable => self.receive(now, engine),
            Wake::Permit(permit) => self.waiting_permit = Some(permit),
            Wake::Found(prefix, targets) => {
                self.traffic.on_found(now, prefix, targets, engine).iter().for_each(log);
                self.look_for_work = true;
            }
        }
    }

    fn receive(&mut self, now: Time, engine: &Engine) {
        for _ in 0..BATCH {
            let Ok((length, from)) = self.socket.try_recv_from(&mut self.datagram) else { return };
            self.traffic.receive(now, from, &self.datagram[..length], engine);
            if !self.warned_of_strangers && self.traffic.summary().collector.unlisted > 0 {
                self.warned_of_strangers = true;
                let exporter = from.ip().to_canonical();
                warn!(%exporter, "ignoring flows from {exporter}, and from any other address that is not in flows.exporters");
            }
        }
    }

    /// Does what is due, and tells when to return.
    pub fn step(&mut self, now: Time, engine: &mut Engine, prober: &Prober) -> Time {
        if now >= self.traffic.deadline() {
            self.traffic.close_interval(now, engine).iter().for_each(log);
            self.traffic.set_attached(&attached_networks());
            self.look_for_work = true;
        }
        while self.look_for_work && self.searches.len() < SEARCHES {
            let Some(search) = self.traffic.next_search(now) else { break };
            let (ways, permits) = (prober.ways(Family::of_prefix(search.prefix)), self.permits.0.clone());
            self.searches.spawn(async move { (search.prefix, finder::targets(&search, &ways, &permits).await) });
        }
        self.look_for_work = false;
        if let Some(permit) = self.waiting_permit.take_if(|_| engine.controller.reserve_probe(now)) {
            let _ = permit.send(());
        }
        self.traffic.deadline().min(if self.waiting_permit.is_some() {
            now + PERMIT_RETRY
        } else {
            self.traffic.deadline()
        })
    }
}

fn attached_networks() -> Vec<IpNet> {
    let host = |address: Option<nix::sys::socket::SockaddrStorage>| crate::net::sys::host(&address?);
    let network =
        |found: nix::ifaddrs::InterfaceAddress| IpNet::with_netmask(host(found.address)?, host(found.netmask)?).ok();
    nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(network).collect()
}

fn log(news: &News) {
    let list = |targets: &[IpAddr]| targets.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", ");
    match news {
        News::Following { prefix, rate, targets } => {
            info!(%prefix, "following {prefix}, which takes {rate}, by way of {}", list(targets))
        }
        News::Retargeted { prefix, targets } => {
            info!(%prefix, "the targets of {prefix} fell silent; now trying {}", list(targets))
        }
        News::Dropped { prefix } => info!(%prefix, "no longer following {prefix}; BGP chooses its link again"),
    }
}
