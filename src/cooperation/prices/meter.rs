//! A provider's traffic from flow records.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::ensure;
use ipnet::IpNet;
use prefix_trie::joint::{JointPrefixMap, JointPrefixSet};

use super::{Flow, FlowId, MAX_FLOWS};
use crate::base::units::{BitRate, LinkId, Time};
use crate::config::provider::{Exit, Provider};
use crate::config::{Flows, Volumes};
use crate::engine::traffic::volume::Volume;
use crate::net::flows::Collector;

/// Longer than the usual active timeout, for which an exporter may say nothing.
const MAX_SILENCE: Duration = Duration::from_secs(90);

pub struct Meter {
    settings: Volumes,
    collector: Collector,
    exits: Vec<Exit>,
    /// By source.
    customers: JointPrefixMap<IpNet, usize>,
    /// The server has no routing table, so traffic counts toward the prefixes that it is told of.
    prefixes: JointPrefixSet<IpNet>,
    volumes: BTreeMap<(FlowId, LinkId), Volume>,
    closed_at: Time,
    last_heard: Option<Time>,
}

impl Meter {
    pub fn new(settings: &Flows, provider: &Provider, now: Time) -> Self {
        let sources = provider
            .customers
            .iter()
            .enumerate()
            .flat_map(|(place, one)| one.sources.iter().map(move |net| (*net, place)));
        Self {
            settings: settings.volumes.clone(),
            collector: Collector::with_settings(settings),
            exits: provider.exits.clone(),
            customers: sources.collect(),
            prefixes: JointPrefixSet::new(),
            volumes: BTreeMap::new(),
            closed_at: now,
            last_heard: None,
        }
    }

    /// Records that name none of the exits, or a `local` destination, are of other traffic.
    pub fn receive(&mut self, now: Time, from: SocketAddr, datagram: &[u8]) {
        self.collector.receive(from, datagram, |record| {
            let exit = self.exits.iter().position(|exit| {
                record.next_hop.is_some_and(|hop| exit.next_hops.contains(&hop))
                    || exit.flow_interface.is_some_and(|number| record.output_interface == Some(number))
            });
            let to = record.destination;
            let is_local = |net: &IpNet| net.contains(&record.destination);
            let Some(exit) = exit.filter(|_| !self.settings.local.iter().any(is_local)) else { return };
            self.last_heard = Some(now);
            let around = |length| IpNet::new(to, length).map_or(to.into(), |net| net.trunc());
            let prefix =
                self.prefixes.get_lpm(&to.into()).unwrap_or_else(|| around(if to.is_ipv4() { 16 } else { 32 }));
            let customer = self.customers.get_lpm(&record.source.into()).map(|(_, customer)| *customer);
            let own = (FlowId { prefix, customer }, LinkId(exit as u8));
            let has_room = self.volumes.len() < MAX_FLOWS || self.volumes.contains_key(&own);
            let key = if has_room { own } else { (FlowId { prefix: around(0), customer: None }, own.1) };
            self.volumes.entry(key).or_default().add(now, record.bytes as f64, record.duration);
        });
    }

    /// Ends an interval. `asked` are the prefixes to tell apart in the next.
    pub fn close(&mut self, now: Time, asked: impl Iterator<Item = IpNet>) -> anyhow::Result<Vec<Flow>> {
        let since = self.closed_at;
        self.closed_at = now;
        self.prefixes = asked.collect();
        self.volumes.retain(|_, volume| {
            volume.close(since, now, BitRate(0.0), &self.settings);
            !volume.is_idle()
        });
        // A silent exporter must not pass for empty exits.
        let is_known =
            self.last_heard.is_some_and(|last_heard| now - last_heard < MAX_SILENCE.max(2 * self.settings.interval));
        ensure!(is_known, "no flow record from the exporters names an exit");
        Ok(self.volumes.iter().map(|(&(id, exit), volume)| Flow { id, exit, rate: volume.forecast() }).collect())
    }
}
