//! What the fields of a v9 or IPFIX record mean. Both number them as IANA's IPFIX registry does.

use std::net::IpAddr;
use std::time::Duration;

use super::{Flow, Rate, Reader, specified, uptime_span};

/// The enterprise number under which elements describe a flow's way back (RFC 5103, section 6.1).
const REVERSE: u32 = 29_305;

/// The information elements that we use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Element {
    SourceV4,
    SourceV6,
    DestinationV4,
    DestinationV6,
    NextHopV4,
    NextHopV6,
    BgpNextHopV4,
    BgpNextHopV6,
    InputInterface,
    OutputInterface,
    Bytes,
    BytesOut,
    BytesTotal,
    BytesForward,
    BytesBack,
    StartUptime,
    EndUptime,
    StartSeconds,
    EndSeconds,
    StartMillis,
    EndMillis,
    StartNtp,
    EndNtp,
    StartMicrosAgo,
    EndMicrosAgo,
    DurationMillis,
    DurationMicros,
    Template,
    Sampler,
    OneIn,
    RandomOneIn,
    PacketInterval,
    PacketSpace,
    TimeInterval,
    TimeSpace,
    SampleSize,
    Population,
    // Stays last: it sizes `Record`.
    Probability,
}

use Element::*;

impl Element {
    pub fn standard(number: u16) -> Option<Self> {
        Some(match number {
            1 => Bytes,
            8 => SourceV4,
            10 => InputInterface,
            12 => DestinationV4,
            14 => OutputInterface,
            15 => NextHopV4,
            18 => BgpNextHopV4,
            21 => EndUptime,
            22 => StartUptime,
            23 => BytesOut,
            27 => SourceV6,
            28 => DestinationV6,
            34 => OneIn,
            48 | 302 => Sampler,
            50 => RandomOneIn,
            62 => NextHopV6,
            63 => BgpNextHopV6,
            85 => BytesTotal,
            145 => Template,
            150 => StartSeconds,
            151 => EndSeconds,
            152 => StartMillis,
            153 => EndMillis,
            // Microseconds and nanoseconds share one encoding (RFC 7011, sections 6.1.9 and 6.1.10).
            154 | 156 => StartNtp,
            155 | 157 => EndNtp,
            158 => StartMicrosAgo,
            159 => EndMicrosAgo,
            161 => DurationMillis,
            162 => DurationMicros,
            231 => BytesForward,
            232 => BytesBack,
            305 => PacketInterval,
            306 => PacketSpace,
            307 => TimeInterval,
            308 => TimeSpace,
            309 => SampleSize,
            310 => Population,
            311 => Probability,
            _ => return None,
        })
    }

    pub fn enterprise(enterprise: u32, number: u16) -> Option<Self> {
        (enterprise == REVERSE && matches!(Self::standard(number), Some(Bytes | BytesTotal))).then_some(BytesBack)
    }

    /// v9 numbers its scope fields apart (RFC 3954, section 6.1).
    pub fn v9_scope(number: u16) -> Option<Self> {
        match number {
            2 => Some(InputInterface),
            5 => Some(Template),
            _ => None,
        }
    }
}

/// Each element's bytes in the datagram; empty where the record lacks it.
pub struct Record<'a>([&'a [u8]; Probability as usize + 1]);

impl<'a> Record<'a> {
    pub const EMPTY: Self = Self([&[]; _]);

    pub fn set(&mut self, element: Element, value: &'a [u8]) {
        self.0[element as usize] = value;
    }

    /// An exporter may leave off leading bytes (RFC 7011, section 6.2).
    pub fn number(&self, element: Element) -> Option<u64> {
        let value = self.0[element as usize];
        (1..=8).contains(&value.len()).then(|| value.iter().fold(0, |number, byte| number << 8 | u64::from(*byte)))
    }

    fn pair(&self, first: Element, second: Element) -> Option<(u64, u64)> {
        Some((self.number(first)?, self.number(second)?))
    }

    fn address(&self, element: Element) -> Option<IpAddr> {
        let mut value = Reader(self.0[element as usize]);
        match value.0.len() {
            4 => value.ipv4(),
            16 => value.ipv6(),
            _ => None,
        }
    }

    /// `None` for a record that is not about IP traffic, such as a NAT event.
    pub fn flow(&self) -> Option<Flow> {
        // A template may have room for both families, with zeros in the one that is not used.
        let ends = |source, destination| {
            let destination = self.address(destination).filter(|address| !address.is_unspecified())?;
            Some((self.address(source)?, destination))
        };
        let (source, destination) = ends(SourceV4, DestinationV4).or_else(|| ends(SourceV6, DestinationV6))?;
        let next_hops = [NextHopV4, NextHopV6, BgpNextHopV4, BgpNextHopV6];
        let counts = [Bytes, BytesOut, BytesForward, BytesTotal];
        Some(Flow {
            source,
            destination,
            next_hop: next_hops.into_iter().find_map(|element| specified(self.address(element))),
            output_interface: self.number(OutputInterface).and_then(|index| index.try_into().ok()),
            bytes: counts.into_iter().find_map(|element| self.number(element))?,
            duration: self.duration().unwrap_or_default(),
        })
    }

    /// The other half of a bidirectional record. If the far end spoke first, it is the outbound one.
    pub fn reverse(&self, forward: Flow) -> Option<Flow> {
        let bytes = self.number(BytesBack).filter(|bytes| *bytes > 0)?;
        let output_interface = self.number(InputInterface).and_then(|index| index.try_into().ok());
        let Flow { source, destination, duration, .. } = forward;
        Some(Flow { source: destination, destination: source, next_hop: None, output_interface, bytes, duration })
    }

    fn duration(&self) -> Option<Duration> {
        let span = |start, end| self.pair(start, end).map(|(start, end)| end.saturating_sub(start));
        let ntp_span = |(start, end): (u64, u64)| {
            // In 2⁻³² s, and the seconds wrap in 2036.
            let ticks = u128::try_from(end.wrapping_sub(start).cast_signed()).unwrap_or(0);
            Duration::from_nanos(((ticks * 1_000_000_000) >> 32) as u64)
        };
        span(StartMillis, EndMillis)
            .map(Duration::from_millis)
            .or_else(|| self.pair(StartUptime, EndUptime).map(|(start, end)| uptime_span(start as u32, end as u32)))
            .or_else(|| self.pair(StartNtp, EndNtp).map(ntp_span))
            .or_else(|| span(EndMicrosAgo, StartMicrosAgo).map(Duration::from_micros))
            .or_else(|| self.number(DurationMicros).map(Duration::from_micros))
            .or_else(|| self.number(DurationMillis).map(Duration::from_millis))
            .or_else(|| span(StartSeconds, EndSeconds).map(Duration::from_secs))
    }

    /// The sampling rate that the record itself states (RFC 5477, section 8.2).
    pub fn rate(&self) -> Option<Rate> {
        let systematic = |(taken, skipped): (u64, u64)| Rate::new(taken, taken.checked_add(skipped)?);
        self.number(OneIn)
            .and_then(Rate::one_in)
            .or_else(|| Rate::one_in(self.number(RandomOneIn)?))
            .or_else(|| match self.number(PacketSpace) {
                Some(space) => systematic((self.number(PacketInterval)?, space)),
                // Without a space, the interval can only be meant as v9's one-in-N.
                None => Rate::one_in(self.number(PacketInterval)?),
            })
            .or_else(|| systematic(self.pair(TimeInterval, TimeSpace)?))
            .or_else(|| Rate::new(self.number(SampleSize)?, self.number(Population)?))
            .or_else(|| Rate::with_probability(self.float(Probability)?))
    }

    fn float(&self, element: Element) -> Option<f64> {
        let value = self.0[element as usize];
        let narrow = || value.try_into().ok().map(|bytes| f32::from_be_bytes(bytes).into());
        value.try_into().ok().map(f64::from_be_bytes).or_else(narrow)
    }
}
