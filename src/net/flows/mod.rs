//! The flow collector: NetFlow v5 and v9, IPFIX and sFlow v5 datagrams in, [`Flow`]s out.
//!
//! The decoders are our own. netflow_parser builds a vector of typed values for every record, of
//! which we need a handful, and leaves sampling rates and sFlow to its caller. Here a record is
//! read in place, and only a new stream, template or sampler allocates. The tests hold the result
//! against netflow_parser and real exporters.
//!
//! The work on a datagram is linear in its length, and memory is bounded by the limits below.

mod netflow5;
mod record;
mod sampling;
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

use sampling::Rate;
use serde::{Deserialize, Serialize};
use stream::{Exporter, Format, Header};

use crate::base::bytes::Reader;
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    /// All datagrams, whatever became of them.
    pub datagrams: u64,
    /// Flows handed on.
    pub records: u64,
    /// Datagrams from an address that is not a listed exporter.
    pub unlisted: u64,
    /// Datagrams that are broken or of an unknown version. Flows ahead of the fault still count.
    pub malformed: u64,
    /// Sets of records that were dropped because their template is not known.
    pub before_template: u64,
    /// Times that an exporter's uptime or sequence went back, or it sent from a new port.
    pub restarts: u64,
    /// Streams, templates and sampling rates that were refused or pushed out to bound memory.
    pub over_limit: u64,
}

pub struct Collector {
    exporters: BTreeMap<IpAddr, Exporter>,
    assumed: Rate,
    counters: Counters,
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

    /// Hands each flow in `datagram` to `sink`.
    pub fn receive(&mut self, from: SocketAddr, datagram: &[u8], sink: impl FnMut(Flow)) {
        self.counters.datagrams += 1;
        let Some(exporter) = self.exporters.get_mut(&from.ip().to_canonical()) else {
            self.counters.unlisted += 1;
            return;
        };
        let mut output = Output { sink, assumed: self.assumed, counters: &mut self.counters };
        if decode(exporter, from.port(), Reader(datagram), &mut output).is_none() {
            self.counters.malformed += 1;
        }
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }
}

/// `None` if malformed, here and in every decoder.
fn decode(exporter: &mut Exporter, port: u16, mut body: Reader<'_>, output: &mut Output<impl Sink>) -> Option<()> {
    let header = Header::read(&mut body)?;
    let (stream, others) = exporter.stream(port, &header, output.counters)?;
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
    counters: &'a mut Counters,
}

impl<S: Sink> Output<'_, S> {
    fn emit(&mut self, sampled: Flow, rate: Option<Rate>) {
        self.counters.records += 1;
        (self.sink)(Flow {
            next_hop: specified(sampled.next_hop),
            output_interface: sampled.output_interface.filter(|index| *index != 0),
            bytes: rate.unwrap_or(self.assumed).scale(sampled.bytes),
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
