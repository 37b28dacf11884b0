//! Tells the flows of our own probes from the site's connections.

use super::conntrack::{Connection, Service};
use crate::base::units::{Family, PerFamily};
use crate::config::Config;

/// What probes and checks are sent from.
pub struct ProbeFlows {
    /// The other ICMP identifiers follow it, and wrap around.
    pub first_identifier: u16,
    pub identifiers: u16,
    pub tcp_ports: PerFamily<Vec<u16>>,
}

impl ProbeFlows {
    /// Whether `connection` is a probe's, provided that this host began it.
    pub(super) fn resemble(&self, connection: &Connection, config: &Config) -> bool {
        match connection.service {
            Service::Icmp { identifier } => identifier.wrapping_sub(self.first_identifier) < self.identifiers,
            Service::Tcp { source_port } => self.tcp_ports[Family::of(connection.far)].contains(&source_port),
            Service::Udp { destination_port } => config.peers.iter().any(|peer| peer.port == destination_port),
            Service::Other => false,
        }
    }
}
