//! What the fields of a v9 or IPFIX record mean. Both number them as IANA's IPFIX registry does.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use super::{Flow, Reader, specified, uptime_span};
use crate::net::headers::{Ethernet, Ip};

/// The enterprise number under which elements describe a flow's way back (RFC 5103, section 6.1).
const REVERSE: u32 = 29_305;

/// The two top bits of forwardingStatus's last byte say that the packets were dropped, or were for
/// the router itself, from this value on (RFC 7270, section 4.12).
const FIRST_NOT_FORWARDED: u8 = 128;
/// Of firewallEvent.
const FLOW_DENIED: u64 = 3;

/// The information elements that we use.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Element {
    SourceV4,
    SourceV6,
    DestinationV4,
    DestinationV6,
    DestinationPrefix,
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
    BytesDropped,
    FrameBytes,
    PacketLength,
    FrameLength,
    FrameSection,
    PacketSection,
    SectionOffset,
    ForwardingStatus,
    FirewallEvent,
    NatEvent,
    Direction,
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
    System,
    Domain,
    LineCard,
    Port,
    MeteringProcess,
    ObservationPoint,
    Template,
    SelectionSequence,
    Sampler,
    SecondSampler,
    ThirdSampler,
    Algorithm,
    PacketsObserved,
    PacketsSelected,
    // From here on, each can state a rate.
    OneIn,
    RandomOneIn,
    PacketInterval,
    PacketSpace,
    TimeInterval,
    TimeSpace,
    SampleSize,
    Population,
    HashLow,
    HashHigh,
    SelectedLow,
    SelectedHigh,
    // Stays last: it sizes `Record`.
    Probability,
}

use Element::*;

impl Element {
    /// A selection sequence names its samplers by repeating one element.
    pub const SAMPLERS: [Self; 3] = [Sampler, SecondSampler, ThirdSampler];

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
            45 | 169 => DestinationPrefix,
            48 | 302 => Sampler,
            50 => RandomOneIn,
            61 => Direction,
            62 => NextHopV6,
            63 => BgpNextHopV6,
            85 => BytesTotal,
            89 => ForwardingStatus,
            102 | 409 => SectionOffset,
            104 | 315 => FrameSection,
            // The exporter's address, and its exporting process.
            130 | 131 | 144 => System,
            132 => BytesDropped,
            138 => ObservationPoint,
            141 => LineCard,
            142 => Port,
            143 => MeteringProcess,
            145 => Template,
            149 => Domain,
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
            190 | 224 => PacketLength,
            230 => NatEvent,
            231 => BytesForward,
            232 => BytesBack,
            // Cisco's ASA had a number of its own at first.
            233 | 40_005 => FirewallEvent,
            301 => SelectionSequence,
            // Whole flows are sampled by the same rules as packets (RFC 7014).
            304 | 390 => Algorithm,
            305 | 396 => PacketInterval,
            306 | 397 => PacketSpace,
            307 | 398 => TimeInterval,
            308 | 399 => TimeSpace,
            309 => SampleSize,
            310 => Population,
            311 => Probability,
            312 => FrameLength,
            // From the IP header on, and from below the MPLS labels.
            313 | 317 => PacketSection,
            318 => PacketsObserved,
            319 => PacketsSelected,
            329 => HashLow,
            330 => HashHigh,
            331 => SelectedLow,
            332 => SelectedHigh,
            352 => FrameBytes,
            _ => return None,
        })
    }

    pub fn enterprise(enterprise: u32, number: u16) -> Option<Self> {
        (enterprise == REVERSE && matches!(Self::standard(number), Some(Bytes | BytesTotal))).then_some(BytesBack)
    }

    /// v9 numbers its scope fields apart (RFC 3954, section 6.1).
    pub fn v9_scope(number: u16) -> Option<Self> {
        match number {
            1 => Some(System),
            2 => Some(InputInterface),
            3 => Some(LineCard),
            5 => Some(Template),
            _ => None,
        }
    }
}

/// What a flow record tells.
pub enum Meaning {
    Sent(Flow),
    /// The packets never left the router.
    Discarded,
    /// A firewall or NAT has opened or closed a flow, and counts its bytes in other records.
    Event,
    Unusable,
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

    fn has(&self, element: Element) -> bool {
        !self.0[element as usize].is_empty()
    }

    /// Most records do not, and are spared the search for a rate.
    pub fn may_state_rate(&self) -> bool {
        self.0[OneIn as usize..].iter().any(|value| !value.is_empty())
    }

    pub fn pair(&self, first: Element, second: Element) -> Option<(u64, u64)> {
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

    pub fn meaning(&self) -> Meaning {
        let is_forwarded = self.number(ForwardingStatus).is_none_or(|status| (status as u8) < FIRST_NOT_FORWARDED);
        if !is_forwarded || self.number(FirewallEvent) == Some(FLOW_DENIED) {
            return Meaning::Discarded;
        }
        match self.flow() {
            Some(flow) => Meaning::Sent(flow),
            None if self.has(FirewallEvent) || self.has(NatEvent) => Meaning::Event,
            None => Meaning::Unusable,
        }
    }

    fn flow(&self) -> Option<Flow> {
        let packet = self.sampled_packet();
        let (source, destination) = self.ends().or(packet.map(|packet| (packet.source, packet.destination)))?;
        let of_one_packet = || packet.map(|packet| packet.length.into()).or(self.number(PacketLength));
        let next_hops = [NextHopV4, NextHopV6, BgpNextHopV4, BgpNextHopV6];
        Some(Flow {
            source,
            destination,
            next_hop: next_hops.into_iter().find_map(|element| specified(self.address(element))),
            output_interface: self.number(OutputInterface).and_then(|index| index.try_into().ok()),
            bytes: self.bytes().or_else(of_one_packet).or_else(|| self.number(FrameLength))?,
            duration: self.duration().unwrap_or_default(),
        })
    }

    /// A record that is aggregated by destination has no source.
    fn ends(&self) -> Option<(IpAddr, IpAddr)> {
        // A template may have room for both families, with zeros in the one that is not used.
        let is_used = |address: &IpAddr| !address.is_unspecified();
        let destinations = [DestinationV4, DestinationV6, DestinationPrefix];
        let destination = destinations.into_iter().find_map(|element| self.address(element).filter(is_used))?;
        let source = match destination {
            IpAddr::V4(_) => self.address(SourceV4).unwrap_or(Ipv4Addr::UNSPECIFIED.into()),
            IpAddr::V6(_) => self.address(SourceV6).unwrap_or(Ipv6Addr::UNSPECIFIED.into()),
        };
        Some((source, destination))
    }

    /// Those that left. A template may have room for several counts, with zeros in those that are not used.
    fn bytes(&self) -> Option<u64> {
        let arrived = self.number(Bytes);
        if let Some(arrived) = arrived.filter(|bytes| *bytes > 0) {
            return Some(arrived.saturating_sub(self.number(BytesDropped).unwrap_or(0)));
        }
        let others = [BytesOut, BytesForward, BytesTotal, FrameBytes].into_iter();
        let mut counts = others.filter_map(|element| self.number(element));
        counts.clone().find(|bytes| *bytes > 0).or(arrived).or_else(|| counts.next())
    }

    /// The start of one packet, which some routers export in place of a flow's fields (RFC 7133).
    fn sampled_packet(&self) -> Option<Ip<'a>> {
        let frame = self.0[FrameSection as usize];
        let packet = if frame.is_empty() { self.0[PacketSection as usize] } else { Ethernet::read(frame)?.packet };
        if packet.is_empty() || self.number(SectionOffset).is_some_and(|offset| offset > 0) {
            return None;
        }
        let framing = frame.len().saturating_sub(packet.len()) as u64;
        let length = self.number(FrameLength).map(|length| length.saturating_sub(framing));
        Ip::read(packet, length.and_then(|length| length.try_into().ok()).unwrap_or(0))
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

    pub fn float(&self, element: Element) -> Option<f64> {
        let value = self.0[element as usize];
        let narrow = || value.try_into().ok().map(|bytes| f32::from_be_bytes(bytes).into());
        value.try_into().ok().map(f64::from_be_bytes).or_else(narrow)
    }
}
