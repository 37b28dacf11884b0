//! The flow collector: NetFlow v5 and v9, IPFIX and sFlow v5 datagrams in, [`Flow`]s out.
//!
//! The decoders are our own. netflow_parser builds a vector of typed values for every record, of
//! which we need a handful, and leaves sampling rates and sFlow to its caller. Here a record is
//! read in place, and only a new stream, template or sampler allocates. The tests hold the result
//! against netflow_parser and real exporters.
//!
//! The work on a datagram is linear in its length, and memory is bounded by the limits below.

mod counters;
mod netflow5;
mod record;
mod sampling;
mod scopes;
mod sets;
mod sflow;
pub mod socket;
mod stream;
mod template;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

pub use counters::{Counters, Trouble};
use sampling::Rate;
use scopes::Found;
use serde::{Deserialize, Serialize};
use stream::{Format, Header, Streams};

use crate::base::bytes::Reader;
use crate::config::Flows;
pub use crate::engine::traffic::Flow;

/// Streams (source port, format and domain) of one exporter. The longest silent one makes room.
const MAX_STREAMS: usize = 64;
/// Templates of one stream. The one announced longest ago makes room.
const MAX_TEMPLATES: usize = 128;
/// Fields of one template. A longer one is refused.
const MAX_FIELDS: usize = 256;
/// Samplers and interfaces of one stream that have a rate of their own. Further ones are refused.
const MAX_RATES: usize = 256;
/// No usual active timeout is longer, so a longer flow is more likely a wrong clock.
const MAX_DURATION: Duration = Duration::from_secs(3_600);

pub struct Collector {
    exporters: BTreeMap<IpAddr, Exporter>,
    assumed: Rate,
    counters: Counters,
}

#[derive(Default)]
struct Exporter {
    streams: Streams,
    /// The operator's word, which holds whatever the exporter states.
    forced: Option<Rate>,
    /// That which its latest record was multiplied by.
    applied: Option<Rate>,
    counters: Counters,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExporterReport {
    pub address: IpAddr,
    /// Its latest record stood for so many times its bytes.
    pub sampling: Option<f64>,
    #[serde(flatten)]
    pub counters: Counters,
}

impl Collector {
    /// Where an exporter states no rate, it is taken to sample one packet in `assumed_sampling`.
    pub fn new(exporters: &[IpAddr], assumed_sampling: u32) -> Self {
        Self {
            exporters: exporters.iter().map(|address| (address.to_canonical(), Exporter::default())).collect(),
            assumed: Rate::one_in(assumed_sampling.into()).unwrap_or(Rate::UNSAMPLED),
            counters: Counters::default(),
        }
    }

    pub(crate) fn with_settings(settings: &Flows) -> Self {
        let mut collector = Self::new(&[], settings.sampling);
        collector.reconfigure(settings);
        collector
    }

    /// An exporter that stays keeps its templates and rates, which it may repeat only after minutes.
    pub(crate) fn reconfigure(&mut self, settings: &Flows) {
        self.assumed = Rate::one_in(settings.sampling.into()).unwrap_or(Rate::UNSAMPLED);
        self.exporters.retain(|address, _| settings.exporters.contains(address));
        for address in &settings.exporters {
            let forced = settings.sampling_overrides.iter().find(|(exporter, _)| exporter == address);
            self.exporters.entry(*address).or_default().forced =
                forced.and_then(|(_, rate)| Rate::one_in((*rate).into()));
        }
    }

    /// Hands each flow in `datagram` to `sink`, and tells what the datagram added to the counters.
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], sink: impl FnMut(Flow)) -> Counters {
        let mut added = Counters { datagrams: 1, ..Counters::default() };
        if let Some(exporter) = self.exporters.get_mut(&from.ip().to_canonical()) {
            let Exporter { streams, forced, applied, counters } = exporter;
            let mut output = Output { sink, assumed: self.assumed, forced: *forced, applied, counters: &mut added };
            if decode(streams, from.port(), Reader(datagram), &mut output).is_none() {
                added.malformed += 1;
            }
            if forced.is_some() {
                // The operator has dealt with these.
                added.implausible_sampling = 0;
                added.unknown_sampling = 0;
            }
            counters.add(&added);
        } else {
            added.unlisted += 1;
        }
        self.counters.add(&added);
        added
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    pub(crate) fn exporters(&self) -> Vec<ExporterReport> {
        let report = |(address, exporter): (&IpAddr, &Exporter)| ExporterReport {
            address: *address,
            sampling: exporter.applied.map(Rate::factor),
            counters: exporter.counters,
        };
        self.exporters.iter().map(report).collect()
    }
}

/// `None` if malformed, here and in every decoder.
fn decode(streams: &mut Streams, port: u16, mut body: Reader<'_>, output: &mut Output<impl Sink>) -> Option<()> {
    let header = Header::read(&mut body)?;
    let (stream, others) = streams.find(port, &header, output.counters)?;
    match header.format {
        Format::Netflow5 => netflow5::decode(body, header.count, output),
        Format::Netflow9 | Format::Ipfix => sets::decode(body, stream, others, output),
        Format::Sflow => sflow::decode(body, header.count, output),
    }
}

trait Sink: FnMut(Flow) {}

impl<F: FnMut(Flow)> Sink for F {}

/// Where decoders put flows, so that the rules common to all formats are applied in one place.
struct Output<'a, S> {
    sink: S,
    assumed: Rate,
    forced: Option<Rate>,
    applied: &'a mut Option<Rate>,
    counters: &'a mut Counters,
}

impl<S: Sink> Output<'_, S> {
    /// `stated` is the record's own rate, and `announced` looks up one that options gave.
    fn rate(&mut self, stated: Option<Rate>, announced: impl FnOnce() -> Found) -> Rate {
        let plausible = stated.filter(|rate| rate.is_plausible());
        self.counters.implausible_sampling += u64::from(plausible != stated);
        self.forced.or(plausible).unwrap_or_else(|| match announced() {
            Found::Rate(rate) if rate.is_plausible() => rate,
            Found::Rate(_) => {
                self.counters.implausible_sampling += 1;
                self.assumed
            }
            Found::Guess(None) if self.assumed != Rate::UNSAMPLED => self.assumed,
            Found::Guess(rate) => {
                self.counters.unknown_sampling += 1;
                rate.unwrap_or(self.assumed)
            }
            Found::Nothing => self.assumed,
        })
    }

    fn emit(&mut self, sampled: Flow, rate: Rate) {
        self.counters.records += 1;
        *self.applied = Some(rate);
        (self.sink)(Flow {
            next_hop: specified(sampled.next_hop),
            output_interface: sampled.output_interface.filter(|index| *index != 0),
            bytes: rate.scale(sampled.bytes),
            duration: sampled.duration.min(MAX_DURATION),
            ..sampled
        });
    }
}

/// Exporters fill an address that they do not know with zeros.
fn specified(address: Option<IpAddr>) -> Option<IpAddr> {
    address.map(|address| address.to_canonical()).filter(|address| !address.is_unspecified())
}

/// The time between two readings of an uptime in milliseconds, which wraps every 49.7 days.
fn uptime_span(first: u32, last: u32) -> Duration {
    Duration::from_millis(last.wrapping_sub(first).cast_signed().try_into().unwrap_or(0))
}
