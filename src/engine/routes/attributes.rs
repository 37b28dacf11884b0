//! A path's attributes. Most are kept as bytes, since an override must repeat them exactly.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::base::bytes::Reader;

pub const OPTIONAL: u8 = 0x80;
pub const TRANSITIVE: u8 = 0x40;
pub const PARTIAL: u8 = 0x20;
const EXTENDED_LENGTH: u8 = 0x10;

pub mod code {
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
pub struct Attribute<'a> {
    pub flags: u8,
    pub code: u8,
    pub value: &'a [u8],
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
}

/// The type and the numbers of each segment of an AS path.
pub fn segments(as_path: &[u8]) -> impl Iterator<Item = (u8, &[[u8; 4]])> {
    let mut reader = Reader(as_path);
    std::iter::from_fn(move || {
        let [kind, count] = reader.array()?;
        Some((kind, reader.bytes(4 * usize::from(count))?.as_chunks().0))
    })
}

/// The large community on every override. 21072 spells "RP".
pub fn marker(asn: u32) -> [u32; 3] {
    [asn, 21_072, 1]
}

/// The one attribute that an override changes in order to win.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preference {
    LocalPref(u32),
    Med(u32),
}

impl Preference {
    /// This many steps more preferred; fewer if negative.
    pub fn raised(self, steps: i32) -> Option<Self> {
        match self {
            Self::LocalPref(value) => value.checked_add_signed(steps).map(Self::LocalPref),
            Self::Med(value) => value.checked_add_signed(-steps).map(Self::Med),
        }
    }
}

/// What the paths that come from the kernel's main table have in place of a LOCAL_PREF.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum KernelPreference {
    /// A link that has a carrier.
    OnOffer = 50,
    /// A link that the kernel's own default route takes.
    KernelsChoice = 100,
    /// Any other route. No override can beat it.
    Operators = u32::MAX,
}

/// Of a 4096-byte UPDATE, what is left for a path's own attributes beside the header, an IPv6 next
/// hop and prefix, both preferences, NO_EXPORT and the marker.
const ROOM_IN_OVERRIDE: usize = 4_096 - 107;

/// One path's attributes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Attributes {
    /// An IPv4 route may have an IPv6 one (RFC 8950).
    pub next_hop: IpAddr,
    /// The second next hop that may follow an IPv6 one.
    pub link_local: Option<Ipv6Addr>,
    pub local_pref: u32,
    pub med: Option<u32>,
    /// The identifier of the router that learned the path first, where another one passed it on.
    pub originator: Option<Ipv4Addr>,
    /// All the others, as on the wire.
    pub carried: Box<[u8]>,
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

    pub fn carried(&self) -> impl Iterator<Item = Attribute<'_>> {
        let mut reader = Reader(&self.carried);
        std::iter::from_fn(move || Attribute::read(&mut reader))
    }

    fn value(&self, code: u8) -> &[u8] {
        self.carried().find(|attribute| attribute.code == code).map_or(&[], |attribute| attribute.value)
    }

    pub fn fits_in_override(&self) -> bool {
        self.carried.len() <= ROOM_IN_OVERRIDE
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
