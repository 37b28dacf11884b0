//! The small types that every layer shares: identifiers, instants, shares and address families.

use std::fmt;
use std::net::IpAddr;
use std::ops::{Add, Sub};
use std::time::Duration;

use ipnet::IpNet;

/// An instant on the controller's monotonic time line, which starts at zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    pub const ZERO: Self = Self(0);

    pub fn elapsed(self) -> Duration {
        Duration::from_nanos(self.0)
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

/// Zero when `earlier` is in fact later.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

/// A delay for arithmetic: unlike a `Duration` it may be negative, or infinite for a lost probe.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Millis(pub f64);

impl Millis {
    pub const LOST: Self = Self(f64::INFINITY);

    pub fn finite(self) -> Option<f64> {
        self.0.is_finite().then_some(self.0)
    }

    /// Negative values become zero, and infinite ones the longest duration.
    pub fn duration(self) -> Duration {
        Duration::try_from_secs_f64(self.0.max(0.0) / 1e3).unwrap_or(Duration::MAX)
    }
}

impl From<Duration> for Millis {
    fn from(span: Duration) -> Self {
        Self(span.as_nanos() as f64 / 1e6)
    }
}

impl fmt::Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.finite() {
            Some(ms) if ms.abs() < 10.0 => write!(f, "{ms:.1} ms"),
            Some(ms) => write!(f, "{ms:.0} ms"),
            None => f.write_str("infinite"),
        }
    }
}

/// A part of a whole, from 0 to 1. Written and shown as a percentage.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Share(pub f64);

impl fmt::Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} %", (self.0 * 1e3).round() / 10.0)
    }
}

/// What a provider asks for a flow, from 0 to 1. It stands for how full an exit is, not for money.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Price(pub f64);

impl fmt::Display for Price {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.2}", self.0)
    }
}

/// Bits a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd, serde::Serialize, serde::Deserialize)]
pub struct BitRate(pub f64);

impl BitRate {
    /// For JSON. A negative rate becomes zero.
    pub fn whole(self) -> u64 {
        self.0.round() as u64
    }
}

impl std::str::FromStr for BitRate {
    type Err = &'static str;

    /// Decimal multiples, in any letter case but for the `B` that would mean bytes.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const HELP: &str = "write bits a second, as in \"500Mbit/s\" or \"1.5Gbps\"";
        let (number, unit) = text.trim().split_at(text.trim().find(char::is_alphabetic).ok_or(HELP)?);
        let lower = unit.to_lowercase();
        let multiple = ["bit/s", "bits/s", "bit", "bps", "b/s"].iter().find_map(|ending| lower.strip_suffix(ending));
        let scale = match multiple.filter(|_| !unit.ends_with("Bps") && !unit.ends_with("B/s")) {
            Some("") => 1.0,
            Some("k") => 1e3,
            Some("m") => 1e6,
            Some("g") => 1e9,
            Some("t") => 1e12,
            _ => return Err(HELP),
        };
        let bits = number.trim().parse::<f64>().ok().map(|number| number * scale);
        bits.filter(|bits| (0.0..=1e15).contains(bits)).map(Self).ok_or(HELP)
    }
}

impl fmt::Display for BitRate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let multiples = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
        let (scale, prefix) = multiples.into_iter().find(|(scale, _)| self.0.abs() >= *scale).unwrap_or((1.0, ""));
        write!(f, "{} {prefix}bit/s", (self.0 / scale * 10.0).round() / 10.0)
    }
}

/// A link's position in the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u8);

impl LinkId {
    /// The most links a site can have: the width of a `LinkSet`.
    pub const LIMIT: usize = 32;

    pub fn index(self) -> usize {
        usize::from(self.0)
    }

    /// The first `count` links, in order.
    pub fn all(count: usize) -> impl Iterator<Item = Self> + Clone {
        (0..count.min(Self::LIMIT) as u8).map(Self)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct LinkSet(u32);

impl LinkSet {
    pub fn contains(self, link: LinkId) -> bool {
        self.0 >> link.0 & 1 == 1
    }

    pub fn set(&mut self, link: LinkId, present: bool) {
        self.0 = self.0 & !(1 << link.0) | u32::from(present) << link.0;
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Its link, if it has exactly one.
    pub fn sole(self) -> Option<LinkId> {
        self.0.is_power_of_two().then(|| LinkId(self.0.trailing_zeros() as u8))
    }

    pub fn covers(self, other: Self) -> bool {
        other.0 & !self.0 == 0
    }

    pub fn iter(self) -> impl Iterator<Item = LinkId> + Clone {
        let highest = LinkId::LIMIT - self.0.leading_zeros() as usize;
        LinkId::all(highest).filter(move |link| self.contains(*link))
    }
}

impl FromIterator<LinkId> for LinkSet {
    fn from_iter<I: IntoIterator<Item = LinkId>>(links: I) -> Self {
        Self(links.into_iter().fold(0, |bits, link| bits | 1 << link.0))
    }
}

/// A destination's position in the controller.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct DestinationId(pub u32);

impl DestinationId {
    pub fn index(self) -> usize {
        self.0 as usize
    }

    pub fn all(count: usize) -> impl Iterator<Item = Self> {
        (0..count as u32).map(Self)
    }
}

/// A router's position in the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouterId(pub u8);

impl RouterId {
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    pub fn of_prefix(prefix: IpNet) -> Self {
        Self::of(prefix.addr())
    }

    /// The prefix of the default route.
    pub fn everything(self) -> IpNet {
        match self {
            Self::V4 => IpNet::V4(ipnet::Ipv4Net::default()),
            Self::V6 => IpNet::V6(ipnet::Ipv6Net::default()),
        }
    }

    /// The first of `addresses` that is of this family.
    pub fn pick(self, addresses: &[IpAddr]) -> Option<IpAddr> {
        addresses.iter().copied().find(|address| Self::of(*address) == self)
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V4 => "IPv4",
            Self::V6 => "IPv6",
        })
    }
}

/// One value for each address family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PerFamily<T>(pub [T; 2]);

impl<T> PerFamily<T> {
    pub fn from_fn(make: impl FnMut(Family) -> T) -> Self {
        Self(Family::BOTH.map(make))
    }
}

impl<T> std::ops::Index<Family> for PerFamily<T> {
    type Output = T;

    fn index(&self, family: Family) -> &T {
        &self.0[family as usize]
    }
}

impl<T> std::ops::IndexMut<Family> for PerFamily<T> {
    fn index_mut(&mut self, family: Family) -> &mut T {
        &mut self.0[family as usize]
    }
}

pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local())
}
