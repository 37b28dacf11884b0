//! Which stream a datagram belongs to, and whether its exporter has restarted.
//!
//! Templates are valid for one transport session and observation domain (RFC 7011, section 8).
//! So two exporting processes on one box, say one for each uplink, do not disturb each other.

use super::scopes::Rates;
use super::template::Templates;
use super::{Counters, MAX_STREAMS, Reader, sflow};

/// How far uptime, in milliseconds, may go back because datagrams overtook each other.
const LATE_UPTIME: u32 = 5_000;
/// The same for sequence numbers, which in v5 and IPFIX count records.
const LATE_SEQUENCE: u32 = 10_000;
/// A counter that is lower than before, but at most this far ahead modulo 2³², has wrapped.
const WRAP: u32 = 1 << 26;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Netflow5,
    Netflow9,
    Ipfix,
    Sflow,
}

pub struct Header {
    pub format: Format,
    /// Of records in v5 and of samples in sFlow. Exporters disagree on what v9's counts.
    pub count: u32,
    /// The engine, source id, observation domain or sub-agent.
    domain: u32,
    position: Position,
}

/// How far a stream has come.
#[derive(Clone, Copy)]
struct Position {
    sequence: u32,
    /// Uptime in milliseconds; in IPFIX, which has none, the time of day in seconds.
    clock: u32,
}

impl Header {
    /// Leaves in `datagram` what the format's decoder reads.
    pub fn read(datagram: &mut Reader<'_>) -> Option<Self> {
        let (format, count, clock, sequence, domain);
        match (datagram.u16()?, datagram.u16()?) {
            (5, records) => {
                format = Format::Netflow5;
                count = records.into();
                clock = datagram.u32()?;
                sequence = datagram.skip(8)?.u32()?;
                domain = datagram.u16()?.into();
            }
            (9, _) => {
                format = Format::Netflow9;
                count = 0;
                clock = datagram.u32()?;
                sequence = datagram.skip(4)?.u32()?;
                domain = datagram.u32()?;
            }
            (10, length) => {
                *datagram = Reader(datagram.bytes(usize::from(length).checked_sub(4)?)?);
                format = Format::Ipfix;
                count = 0;
                clock = datagram.u32()?;
                sequence = datagram.u32()?;
                domain = datagram.u32()?;
            }
            // sFlow's version takes four bytes.
            (0, 5) => {
                let _agent = sflow::address(datagram)?;
                format = Format::Sflow;
                domain = datagram.u32()?;
                sequence = datagram.u32()?;
                clock = datagram.u32()?;
                count = datagram.u32()?;
            }
            _ => return None,
        }
        Some(Self { format, count, domain, position: Position { sequence, clock } })
    }
}

pub struct Stream {
    pub port: u16,
    pub format: Format,
    pub domain: u32,
    position: Position,
    /// It has carried more than options.
    pub has_flows: bool,
    pub templates: Templates,
    pub rates: Rates,
}

impl Stream {
    fn new(port: u16, &Header { format, domain, position, .. }: &Header) -> Self {
        Self {
            port,
            format,
            domain,
            position,
            has_flows: false,
            templates: Templates::default(),
            rates: Rates::default(),
        }
    }

    /// Whether its rates may apply to `other`. One from another port that has flows of its own is
    /// another process, or the same before a restart.
    pub fn may_speak_for(&self, other: &Self) -> bool {
        self.format == other.format && (self.port == other.port || !self.has_flows) && !self.rates.is_empty()
    }

    fn advance(&mut self, header: &Header, counters: &mut Counters) {
        let before = self.position;
        let now = header.position;
        let step_back = |before: u32, now: u32| match before.checked_sub(now) {
            Some(distance) if now.wrapping_sub(before) > WRAP => distance,
            _ => 0,
        };
        let behind = step_back(before.sequence, now.sequence);
        if self.format != Format::Ipfix && step_back(before.clock, now.clock) > LATE_UPTIME {
            counters.restarts += 1;
            *self = Self::new(self.port, header);
        } else if behind > LATE_SEQUENCE || (behind > 0 && now.clock > before.clock) {
            // Templates stay until they are replaced. An exporter that merely numbers its datagrams
            // oddly would otherwise lose them each time, and none of its flows would be read.
            counters.restarts += 1;
            self.position = now;
        } else if behind == 0 {
            self.position = now;
        }
    }
}

/// Those of one exporter, the most recently heard first.
#[derive(Default)]
pub struct Streams(Vec<Stream>);

impl Streams {
    /// The stream that `header` continues or starts, and all the others.
    pub fn find(&mut self, port: u16, header: &Header, counters: &mut Counters) -> Option<(&mut Stream, &[Stream])> {
        let alike = |stream: &Stream| stream.format == header.format && stream.domain == header.domain;
        if let Some(index) = self.0.iter().position(|stream| stream.port == port && alike(stream)) {
            self.0[index].advance(header, counters);
            self.0[..=index].rotate_right(1);
        } else {
            counters.restarts += u64::from(self.0.iter().any(alike));
            counters.over_limit += u64::from(self.0.len() == MAX_STREAMS);
            self.0.truncate(MAX_STREAMS - 1);
            self.0.insert(0, Stream::new(port, header));
        }
        self.0.split_first_mut().map(|(stream, others)| (stream, &*others))
    }
}
