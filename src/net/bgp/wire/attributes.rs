//! Path attributes: split, checked one by one (RFC 7606, section 7), and kept as bytes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::Reader;

pub(super) const OPTIONAL: u8 = 0x80;
pub(super) const TRANSITIVE: u8 = 0x40;
const PARTIAL: u8 = 0x20;
const EXTENDED_LENGTH: u8 = 0x10;

pub(super) mod code {
    pub const ORIGIN: u8 = 1;
    pub const AS_PATH: u8 = 2;
    pub const NEXT_HOP: u8 = 3;
    pub const MED: u8 = 4;
    pub const LOCAL_PREF: u8 = 5;
    pub const ATOMIC_AGGREGATE: u8 = 6;
    pub const AGGREGATOR: u8 = 7;
    pub const COMMUNITIES: u8 = 8;
    pub const ORIGINATOR_ID: u8 = 9;
    pub const CLUSTER_LIST: u8 = 10;
    pub const MP_REACH: u8 = 14;
    pub const MP_UNREACH: u8 = 15;
    pub const EXTENDED_COMMUNITIES: u8 = 16;
    pub const AS4_PATH: u8 = 17;
    pub const AS4_AGGREGATOR: u8 = 18;
    pub const IPV6_COMMUNITIES: u8 = 25;
    pub const LARGE_COMMUNITIES: u8 = 32;
}

const AS_SET: u8 = 1;
const AS_SEQUENCE: u8 = 2;

#[derive(Clone, Copy, Debug)]
pub(super) struct Attribute<'a> {
    pub flags: u8,
    pub code: u8,
    pub value: &'a [u8],
}

/// What to do with one received attribute.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// Well formed, and part of the path that an override repeats.
    Carry(u8),
    /// Well formed, but it ends here.
    Consume,
    Discard,
    TreatAsWithdraw,
}

impl<'a> Attribute<'a> {
    pub fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let [flags, code] = reader.array()?;
        Some(Self { flags, code, value: reader.sized(flags & EXTENDED_LENGTH != 0)? })
    }

    pub fn write(self, out: &mut Vec<u8>) {
        let flags = self.flags & (OPTIONAL | TRANSITIVE | PARTIAL);
        match (self.value.len() as u16).to_be_bytes() {
            [0, length] => out.extend([flags, self.code, length]),
            [high, low] => out.extend([flags | EXTENDED_LENGTH, self.code, high, low]),
        }
        out.extend(self.value);
    }

    /// `Carry` holds the flags with which to pass the attribute on.
    pub fn judge(self) -> Verdict {
        use code::*;
        const BOTH: u8 = OPTIONAL | TRANSITIVE;
        let length = self.value.len();
        let list_of = |size| length > 0 && length.is_multiple_of(size);
        let class = self.flags & BOTH;
        let (expected, well_formed) = match self.code {
            ORIGIN => (TRANSITIVE, matches!(self.value, [0..=2])),
            AS_PATH => (TRANSITIVE, is_as_path(self.value)),
            NEXT_HOP | LOCAL_PREF => (TRANSITIVE, length == 4),
            MED | ORIGINATOR_ID => (OPTIONAL, length == 4),
            ATOMIC_AGGREGATE if length != 0 => return Verdict::Discard,
            ATOMIC_AGGREGATE => (TRANSITIVE, true),
            AGGREGATOR if length != 8 => return Verdict::Discard,
            AGGREGATOR => (BOTH, true),
            COMMUNITIES => (BOTH, list_of(4)),
            CLUSTER_LIST => (OPTIONAL, list_of(4)),
            MP_REACH | MP_UNREACH => (OPTIONAL, true),
            EXTENDED_COMMUNITIES => (BOTH, list_of(8)),
            IPV6_COMMUNITIES => (BOTH, list_of(20)),
            LARGE_COMMUNITIES => (BOTH, list_of(12)),
            // RFC 6793, section 4.1: these have no place between 4-byte speakers.
            AS4_PATH | AS4_AGGREGATOR => return Verdict::Discard,
            // RFC 4271, section 5: what we do not know travels on only if transitive, marked partial.
            _ if class == BOTH => return Verdict::Carry(BOTH | PARTIAL),
            _ if class == OPTIONAL => return Verdict::Discard,
            _ => return Verdict::TreatAsWithdraw,
        };
        match self.code {
            _ if class != expected || !well_formed => Verdict::TreatAsWithdraw,
            // A reflector's attributes would make the router drop an override as a loop.
            NEXT_HOP | LOCAL_PREF | MED | ORIGINATOR_ID | CLUSTER_LIST | MP_REACH | MP_UNREACH => Verdict::Consume,
            _ if class == BOTH => Verdict::Carry(self.flags),
            _ => Verdict::Carry(class),
        }
    }
}

fn is_as_path(value: &[u8]) -> bool {
    let sound = |(kind, numbers): (u8, &[[u8; 4]])| {
        // AS 0 is forbidden by RFC 7607.
        ((1..=4).contains(&kind) && !numbers.is_empty() && !numbers.contains(&[0; 4])).then_some(2 + 4 * numbers.len())
    };
    segments(value).map(sound).sum::<Option<usize>>() == Some(value.len())
}

fn segments(as_path: &[u8]) -> impl Iterator<Item = (u8, &[[u8; 4]])> {
    let mut reader = Reader(as_path);
    std::iter::from_fn(move || {
        let [kind, count] = reader.array()?;
        Some((kind, reader.bytes(4 * usize::from(count))?.as_chunks().0))
    })
}

/// One path's attributes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Attributes {
    pub next_hop: IpAddr,
    /// The second next hop that an IPv6 route may have.
    pub link_local: Option<Ipv6Addr>,
    pub local_pref: u32,
    pub med: Option<u32>,
    /// The identifier of the router that learned the path first, where another one passed it on.
    pub originator: Option<Ipv4Addr>,
    /// All the others, as on the wire.
    pub(super) carried: Box<[u8]>,
}

impl Attributes {
    /// A path that no BGP speaker sent: its origin is incomplete, and its AS path empty.
    pub fn local(next_hop: IpAddr, local_pref: u32) -> Self {
        let carried = [TRANSITIVE, code::ORIGIN, 1, 2, TRANSITIVE, code::AS_PATH, 0].into();
        Self { next_hop, link_local: None, local_pref, med: None, originator: None, carried }
    }

    /// Takes `asn` off the front of the AS path, once, if it is there.
    pub fn strip_leading(&mut self, asn: u32) {
        let [AS_SEQUENCE, count @ 1..=u8::MAX, numbers @ ..] = self.value(code::AS_PATH) else { return };
        let Some(rest) = numbers.strip_prefix(&asn.to_be_bytes()) else { return };
        let path = if *count == 1 { rest.to_vec() } else { [&[AS_SEQUENCE, count - 1], rest].concat() };
        let mut carried = Vec::new();
        for attribute in self.carried() {
            let value = if attribute.code == code::AS_PATH { &path } else { attribute.value };
            Attribute { value, ..attribute }.write(&mut carried);
        }
        self.carried = carried.into();
    }

    pub(super) fn carried(&self) -> impl Iterator<Item = Attribute<'_>> {
        let mut reader = Reader(&self.carried);
        std::iter::from_fn(move || Attribute::read(&mut reader))
    }

    fn value(&self, code: u8) -> &[u8] {
        self.carried().find(|attribute| attribute.code == code).map_or(&[], |attribute| attribute.value)
    }

    pub fn origin(&self) -> u8 {
        self.value(code::ORIGIN).first().copied().unwrap_or_default()
    }

    pub fn as_path(&self) -> impl Iterator<Item = u32> {
        segments(self.value(code::AS_PATH)).flat_map(|(_, numbers)| numbers).map(|number| u32::from_be_bytes(*number))
    }

    /// As the decision process counts it: a set is one, and confederations are nothing.
    pub fn as_path_length(&self) -> usize {
        let length = |(kind, numbers): (u8, &[[u8; 4]])| match kind {
            AS_SET => 1,
            AS_SEQUENCE => numbers.len(),
            _ => 0,
        };
        segments(self.value(code::AS_PATH)).map(length).sum()
    }

    pub fn neighbour_as(&self) -> Option<u32> {
        let (kind, numbers) = segments(self.value(code::AS_PATH)).find(|(kind, _)| *kind <= AS_SEQUENCE)?;
        numbers.first().filter(|_| kind == AS_SEQUENCE).map(|number| u32::from_be_bytes(*number))
    }

    pub fn has_community(&self, asn: u16, value: u16) -> bool {
        let wanted = [asn.to_be_bytes(), value.to_be_bytes()];
        self.value(code::COMMUNITIES).chunks(4).any(|chunk| chunk == wanted.as_flattened())
    }

    /// Whether the origin validation state is "invalid" (RFC 8097, section 2).
    pub fn is_rpki_invalid(&self) -> bool {
        self.value(code::EXTENDED_COMMUNITIES).chunks(8).any(|chunk| matches!(chunk, [0x43, 0, .., 2]))
    }

    pub fn has_large_community(&self, community: [u32; 3]) -> bool {
        let wanted = community.map(u32::to_be_bytes);
        self.value(code::LARGE_COMMUNITIES).chunks(12).any(|chunk| chunk == wanted.as_flattened())
    }
}
