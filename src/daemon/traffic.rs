//! The volumes of the site's traffic, and the searches for discovered destinations' targets.

use std::net::IpAddr;

use ipnet::IpNet;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tracing::info;

use crate::api::status;
use crate::base::units::{Family, Time};
use crate::config::Volumes;
use crate::engine::traffic::{News, Traffic};
use crate::engine::{Engine, Event};
use crate::net::probe::{Prober, finder};
use crate::net::sys;

/// Searches for targets at once. Each has one probe under way on every link.
const SEARCHES: usize = 16;

pub struct TrafficService {
    pub traffic: Traffic,
    searches: JoinSet<(IpNet, Vec<IpAddr>)>,
    permits: finder::Permits,
    permit_requests: mpsc::Receiver<oneshot::Sender<()>>,
    /// The search that the engine's next permit is for.
    awaiting_permit: Option<oneshot::Sender<()>>,
}

/// What woke the service.
pub enum Wake {
    PermitWanted(oneshot::Sender<()>),
    Found(IpNet, Vec<IpAddr>),
}

impl TrafficService {
    pub fn new(settings: &Volumes, now: Time) -> Self {
        let mut traffic = Traffic::new(settings, now);
        traffic.set_attached(&attached_networks());
        let (permits, permit_requests) = mpsc::channel(SEARCHES);
        Self { traffic, searches: JoinSet::new(), permits, permit_requests, awaiting_permit: None }
    }

    pub fn reconfigure(&mut self, settings: &Volumes) {
        self.traffic.reconfigure(settings);
        self.traffic.set_attached(&attached_networks());
    }

    pub fn close(self, now: Time, engine: &mut Engine) {
        log(self.traffic.close(now, engine));
    }

    pub fn summary(&self) -> status::Volumes {
        status::Volumes {
            not_outbound: self.traffic.records_not_outbound(),
            prefixes: self.traffic.prefix_count(),
            discovered: self.traffic.followed_count(),
        }
    }

    pub async fn wait(&mut self) -> Wake {
        tokio::select! {
            Some(grant) = self.permit_requests.recv(), if self.awaiting_permit.is_none() => Wake::PermitWanted(grant),
            Some(Ok((prefix, targets))) = self.searches.join_next() => Wake::Found(prefix, targets),
            else => std::future::pending().await,
        }
    }

    pub fn on_wake(&mut self, wake: Wake, now: Time, engine: &mut Engine) {
        match wake {
            Wake::PermitWanted(grant) => {
                self.awaiting_permit = Some(grant);
                engine.handle(now, Event::ProbePermitWanted);
            }
            Wake::Found(prefix, targets) => log(self.traffic.on_found(now, prefix, targets, engine)),
        }
    }

    pub fn on_permit(&mut self) {
        if let Some(grant) = self.awaiting_permit.take() {
            let _ = grant.send(());
        }
    }

    /// Does what is due, and tells when to return.
    pub fn step(&mut self, now: Time, engine: &mut Engine, prober: &Prober) -> Time {
        if now >= self.traffic.interval_end() {
            self.traffic.set_attached(&attached_networks());
        }
        log(self.traffic.advance(now, engine));
        while self.searches.len() < SEARCHES
            && let Some(search) = self.traffic.next_search()
        {
            let ways = prober.ways(Family::of_prefix(search.prefix));
            let permits = self.permits.clone();
            self.searches.spawn(async move { (search.prefix, finder::targets(&search, &ways, &permits).await) });
        }
        self.traffic.deadline()
    }
}

fn attached_networks() -> Vec<IpNet> {
    let host = |address: Option<nix::sys::socket::SockaddrStorage>| sys::host(&address?);
    let network =
        |found: nix::ifaddrs::InterfaceAddress| IpNet::with_netmask(host(found.address)?, host(found.netmask)?).ok();
    nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(network).collect()
}

fn log(all: impl IntoIterator<Item = News>) {
    let list = |targets: &[IpAddr]| targets.iter().map(IpAddr::to_string).collect::<Vec<_>>().join(", ");
    for news in all {
        match news {
            News::Following { prefix, rate, targets } => {
                info!(%prefix, "following {prefix}, which takes {rate}, by way of {}", list(&targets))
            }
            News::Retargeted { prefix, targets } => {
                info!(%prefix, "the targets of {prefix} fell silent; now trying {}", list(&targets))
            }
            News::Dropped { prefix } => info!(%prefix, "no longer following {prefix}; BGP chooses its link again"),
        }
    }
}
