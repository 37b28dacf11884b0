//! The socket on which flow records arrive, and the log's account of those that cannot be used.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};

use tokio::net::UdpSocket;
use tracing::warn;

use super::traffic::TrafficService;
use crate::api::status;
use crate::base::units::Time;
use crate::config::Flows;
use crate::engine::View;
use crate::net::flows::{Collector, Counters, ExporterReport, Trouble};

/// Datagrams taken between two looks at the probes.
const BATCH: usize = 64;
/// The largest that UDP carries.
const MAX_DATAGRAM: usize = 65_536;

pub struct FlowService {
    listen: SocketAddr,
    collector: Collector,
    socket: UdpSocket,
    datagram: Vec<u8>,
    /// What has been logged since the last reload, and of which exporter. Strangers count as one.
    logged: BTreeSet<(Trouble, Option<IpAddr>)>,
}

impl FlowService {
    pub fn new(settings: &Flows, socket: UdpSocket) -> Self {
        let collector = Collector::with_settings(settings);
        Self { listen: settings.listen, collector, socket, datagram: vec![0; MAX_DATAGRAM], logged: BTreeSet::new() }
    }

    pub fn listens_on(&self, address: SocketAddr) -> bool {
        self.listen == address
    }

    /// `socket` replaces the present one, if the address has changed.
    pub fn reconfigure(&mut self, settings: &Flows, socket: Option<UdpSocket>) {
        if let Some(socket) = socket {
            self.socket = socket;
        }
        self.listen = settings.listen;
        self.collector.reconfigure(settings);
        self.logged.clear();
    }

    pub fn counters(&self) -> Counters {
        self.collector.counters()
    }

    pub fn summary(&self, traffic: &TrafficService) -> status::Flows {
        status::Flows { collector: self.counters(), volumes: traffic.summary() }
    }

    pub fn exporters(&self) -> Vec<ExporterReport> {
        self.collector.exporters()
    }

    pub async fn readable(&self) -> std::io::Result<()> {
        self.socket.readable().await
    }

    pub fn receive(&mut self, now: Time, service: &mut TrafficService, view: View<'_>) {
        for _ in 0..BATCH {
            let Ok((length, from)) = self.socket.try_recv_from(&mut self.datagram) else { return };
            let datagram = &self.datagram[..length];
            let added = self.collector.receive(from, datagram, |flow| service.traffic.record(now, &flow, view));
            for (trouble, _) in added.troubles() {
                self.log(trouble, from.ip().to_canonical());
            }
        }
    }

    fn log(&mut self, trouble: Trouble, exporter: IpAddr) {
        if !self.logged.insert((trouble, (trouble != Trouble::Unlisted).then_some(exporter))) {
            return;
        }
        if trouble == Trouble::Unlisted {
            warn!(%exporter, "ignoring flows from {exporter}, and from any other address that is not in flows.exporters");
        } else {
            warn!(%exporter, cause = trouble.name(), "exporter {exporter} sends {trouble}; {}", trouble.fix());
        }
    }
}
