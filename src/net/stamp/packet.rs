//! STAMP test packets (RFC 8762, 4.2 and 4.3), with the session identifier and padding of RFC 8972.

use std::time::Duration;

use hmac::Mac;

use crate::base::units::Millis;
use crate::config::Key;
use crate::engine::peers::Stream;
use crate::net::PROGRAM_NAME;

/// Seconds from 1900 to 1970.
const NTP_EPOCH: u64 = 2_208_988_800;
/// The S bit of an error estimate (RFC 4656, 4.1.2).
const SYNCHRONISED: u16 = 0x8000;
/// Its Z bit (RFC 8186).
const PTP_FORMAT: u16 = 0x4000;
/// The HMAC covers this much of an authenticated packet, and ends it.
const SIGNED: usize = 96;

/// Where the fields lie. A request ends after `stream`, but for zeros.
struct Layout {
    length: usize,
    /// TWAMP Light leaves out the last three zeros of an open packet (RFC 8762, 4.6).
    shortest: usize,
    sent: usize,
    stream: usize,
    received: usize,
    /// Where a reply repeats the request's sequence number, and its timestamp and error estimate.
    echoed_number: usize,
    echoed_sent: usize,
    ttl: usize,
}

const OPEN: Layout =
    Layout { length: 44, shortest: 41, sent: 4, stream: 14, received: 16, echoed_number: 24, echoed_sent: 28, ttl: 40 };
const AUTHENTICATED: Layout = Layout {
    length: 112,
    shortest: 112,
    sent: 16,
    stream: 26,
    received: 32,
    echoed_number: 48,
    echoed_sent: 64,
    ttl: 80,
};

/// In NTP's format: seconds since 1900 and their fraction, 32 bits each. It wraps in 2036.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Timestamp(pub u64);

impl Timestamp {
    pub fn of(since_1970: Duration) -> Self {
        let fraction = (u64::from(since_1970.subsec_nanos()) << 32) / 1_000_000_000;
        Self(since_1970.as_secs().wrapping_add(NTP_EPOCH) << 32 | fraction)
    }

    pub fn since(self, earlier: Self) -> Millis {
        Millis(self.0.wrapping_sub(earlier.0).cast_signed() as f64 * 1e3 / 2_f64.powi(32))
    }
}

/// A reading of a clock, and how far that clock can be trusted (RFC 4656, 4.1.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockReading {
    pub time: Timestamp,
    estimate: u16,
}

impl ClockReading {
    /// `error` is `None` for a clock that is not synchronised.
    pub fn new(time: Timestamp, error: Option<Duration>) -> Self {
        // The error is its multiplier times 2 to its scale, in the units of a timestamp.
        let units = (error.unwrap_or(Duration::from_secs(16)).as_secs_f64() * 2_f64.powi(32)) as u64;
        let scale = (u64::BITS - units.leading_zeros()).saturating_sub(7);
        let multiplier = (units >> scale) as u16 + 1;
        Self { time, estimate: if error.is_some() { SYNCHRONISED } else { 0 } | (scale as u16) << 8 | multiplier }
    }

    pub fn is_synchronised(self) -> bool {
        self.estimate & SYNCHRONISED != 0
    }

    /// `raw` is a timestamp of the same packet, in whichever format that uses (RFC 8186).
    fn interpret(self, raw: Timestamp) -> Timestamp {
        let ptp = || Duration::from_secs(raw.0 >> 32) + Duration::from_nanos(raw.0 & u64::from(u32::MAX));
        if self.estimate & PTP_FORMAT == 0 { raw } else { Timestamp::of(ptp()) }
    }

    fn bytes(self) -> Vec<u8> {
        [&self.time.0.to_be_bytes()[..], &self.estimate.to_be_bytes()].concat()
    }
}

/// A packet that is long enough for its mode and, if that is authenticated, bears the right HMAC.
pub struct Packet<'a> {
    bytes: &'a [u8],
    key: Option<&'a Key>,
}

fn layout(key: Option<&Key>) -> &'static Layout {
    if key.is_some() { &AUTHENTICATED } else { &OPEN }
}

fn put(packet: &mut [u8], at: usize, field: &[u8]) {
    packet[at..][..field.len()].copy_from_slice(field);
}

fn sign(packet: &mut [u8], key: Option<&Key>) {
    if let Some(key) = key {
        let tag = key.mac(&[&packet[..SIGNED]]).finalize().into_bytes();
        put(packet, SIGNED, &tag[..AUTHENTICATED.length - SIGNED]);
    }
}

/// A sender's packet, of `size` bytes if its mode needs no more.
pub fn request(number: u32, sent: ClockReading, stream: Stream, size: usize, key: Option<&Key>) -> Vec<u8> {
    let layout = layout(key);
    let mut packet = vec![0; size.max(layout.length)];
    put(&mut packet, 0, &number.to_be_bytes());
    put(&mut packet, layout.sent, &sent.bytes());
    put(&mut packet, layout.stream, &stream.0.to_be_bytes());
    match packet.len().checked_sub(layout.length + 4) {
        // An Extra Padding TLV, with the U flag that a sender must set.
        Some(padding) => {
            let name = if padding >= PROGRAM_NAME.len() { PROGRAM_NAME } else { &[] };
            put(&mut packet, layout.length, &[&[0x80, 1], &(padding as u16).to_be_bytes(), name].concat());
        }
        None => packet.truncate(layout.length),
    }
    sign(&mut packet, key);
    packet
}

/// The timestamp that `bytes` would repeat as a reply in either mode. Nothing is verified yet.
pub fn echoes(bytes: &[u8]) -> impl Iterator<Item = Timestamp> {
    let echoed = |layout: Layout| Some(Timestamp(u64::from_be_bytes(*bytes.get(layout.echoed_sent..)?.first_chunk()?)));
    [OPEN, AUTHENTICATED].into_iter().filter_map(echoed)
}

impl<'a> Packet<'a> {
    pub fn open(bytes: &'a [u8], key: Option<&'a Key>) -> Option<Self> {
        let is_signed =
            |key: &Key| key.mac(&[&bytes[..SIGNED]]).verify_truncated_left(&bytes[SIGNED..AUTHENTICATED.length]);
        (bytes.len() >= layout(key).shortest && key.is_none_or(|key| is_signed(key).is_ok()))
            .then_some(Self { bytes, key })
    }

    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|offset| self.bytes[at + offset])
    }

    fn timestamp(&self, at: usize) -> Timestamp {
        Timestamp(u64::from_be_bytes(self.field(at)))
    }

    /// When it was sent, by its sender's clock.
    pub fn sent(&self) -> ClockReading {
        let at = layout(self.key).sent;
        let raw = ClockReading { time: self.timestamp(at), estimate: u16::from_be_bytes(self.field(at + 8)) };
        ClockReading { time: raw.interpret(raw.time), ..raw }
    }

    pub fn stream(&self) -> Stream {
        Stream(u16::from_be_bytes(self.field(layout(self.key).stream)))
    }

    /// Of a reply: when the request arrived, by the reflector's clock.
    pub fn received(&self) -> Timestamp {
        self.sent().interpret(self.timestamp(layout(self.key).received))
    }

    /// Of a reply: the request's own timestamp.
    pub fn echoed(&self) -> Timestamp {
        self.timestamp(layout(self.key).echoed_sent)
    }

    /// A stateless reflector's reply to this request, exactly as long.
    pub fn reply(&self, received: Timestamp, ttl: u8, sent: ClockReading) -> Vec<u8> {
        let layout = layout(self.key);
        let mut reply = self.bytes.to_vec();
        reply[4..layout.length.min(self.bytes.len())].fill(0);
        put(&mut reply, layout.sent, &sent.bytes());
        put(&mut reply, layout.stream, &self.field::<2>(layout.stream));
        put(&mut reply, layout.received, &received.0.to_be_bytes());
        put(&mut reply, layout.echoed_number, &self.field::<4>(0));
        put(&mut reply, layout.echoed_sent, &self.field::<10>(layout.sent));
        reply[layout.ttl] = ttl;
        sign(&mut reply, self.key);
        reply
    }
}
