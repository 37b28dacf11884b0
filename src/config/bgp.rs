//! `[bgp]` and `[[bgp.router]]`.

use std::collections::HashSet;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use super::Kernel;
use crate::base::input::document::{Parsed, Section, Value};
use crate::base::input::values::keywords;
use crate::base::units::{Family, is_link_local};

/// Each may send a full table, which is kept in memory.
const MAX_ROUTERS: usize = 16;
/// In one list. A longer one is more likely a mistake.
pub(super) const MAX_COMMUNITIES: usize = 64;

keywords! {
    /// The attribute by which an override wins.
    pub enum Attribute {
        LocalPref = "local-pref",
        Med = "med",
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Bgp {
    pub asn: u32,
    pub router_id: Ipv4Addr,
    pub steer_by: Attribute,
    pub local_pref: RangeInclusive<u32>,
    pub med: RangeInclusive<u32>,
    pub hold_time: Duration,
    pub more_specifics: bool,
    /// A path with one of these, or with a LOCAL_PREF below the floor, is no candidate.
    pub unusable_communities: Vec<Community>,
    pub min_local_pref: u32,
    pub max_overrides: usize,
    /// Changes to overrides in any one second.
    pub max_change_rate: u32,
    /// Paths accepted from one router.
    pub max_paths: usize,
    /// Not a key: set when links have capacities and `load.backups` is on.
    pub sends_backups: bool,
    pub routers: Vec<Router>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Router {
    pub address: IpAddr,
    pub port: u16,
    pub local_address: Option<IpAddr>,
    /// The TCP-MD5 key (RFC 2385).
    pub password: Option<String>,
    /// Set when its paths come by BMP rather than by ADD-PATH.
    pub bmp: Option<Bmp>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bmp {
    pub listen: SocketAddr,
    /// The only address that may connect.
    pub from: IpAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Community {
    /// RFC 1997.
    Standard(u16, u16),
    /// RFC 8092.
    Large([u32; 3]),
}

impl Community {
    pub(super) fn read(value: Value<'_>) -> Parsed<Self> {
        let help = "write it as in \"65001:666\", or a large one as in \"65001:1:2\"";
        Self::parse(value.text()?).ok_or_else(|| value.invalid("is not a community", help))
    }

    /// Also as BIRD writes one: `(65001, 666)`.
    fn parse(text: &str) -> Option<Self> {
        let bare = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).unwrap_or(text);
        let parts: Vec<u32> = bare.split([':', ',']).map(|part| part.trim().parse().ok()).collect::<Option<_>>()?;
        match parts[..] {
            [asn, value] => Some(Self::Standard(asn.try_into().ok()?, value.try_into().ok()?)),
            [asn, first, second] => Some(Self::Large([asn, first, second])),
            _ => None,
        }
    }
}

impl fmt::Display for Community {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Standard(asn, value) => write!(f, "{asn}:{value}"),
            Self::Large([asn, first, second]) => write!(f, "{asn}:{first}:{second}"),
        }
    }
}

impl Bgp {
    /// With `kernel.steer` the kernel stands in as the one router, which has only default routes.
    pub(super) fn read_or_imply(top: &Section<'_>, kernel: Kernel) -> Parsed<Self> {
        let Some(caps) = kernel.steering else {
            let example =
                "a [bgp] table with `asn` and `router-id`; or, with no BGP speaker, `steer = true` in [kernel]";
            return Self::read(top.require("bgp", example)?);
        };
        top.only_with(&["bgp"], false, "kernel.steer = false")?;
        let address = Ipv4Addr::UNSPECIFIED;
        let kernel = Router { address: address.into(), port: 0, local_address: None, password: None, bmp: None };
        let max_overrides = caps.overrides;
        let max_change_rate = caps.change_rate;
        let defaults = Self::with_defaults(64_512, address, vec![kernel]);
        Ok(Self { more_specifics: true, max_overrides, max_change_rate, max_paths: usize::MAX, ..defaults })
    }

    fn with_defaults(asn: u32, router_id: Ipv4Addr, routers: Vec<Router>) -> Self {
        Self {
            asn,
            router_id,
            steer_by: Attribute::LocalPref,
            local_pref: 200..=299,
            med: 0..=99,
            hold_time: Duration::from_secs(9),
            more_specifics: false,
            unusable_communities: Vec::new(),
            min_local_pref: 1,
            sends_backups: false,
            max_overrides: 10_000,
            max_change_rate: 1_000,
            max_paths: 8_000_000,
            routers,
        }
    }

    fn read(value: Value<'_>) -> Parsed<Self> {
        let table = value.section(&[
            "asn",
            "router-id",
            "steer-by",
            "local-pref",
            "med",
            "hold-time",
            "more-specifics",
            "unusable-communities",
            "min-local-pref",
            "max-overrides",
            "max-change-rate",
            "max-paths",
            "router",
        ])?;
        let mut bgp = Self::with_defaults(
            table.require("asn", "the site's AS number: asn = 65000")?.integer(1..=u32::MAX - 1)?,
            router_id(table.require("router-id", "router-id = \"203.0.113.2\"")?)?,
            read_routers(table.require("router", "a [[bgp.router]] table with `address`")?)?,
        );
        if bgp.routers.iter().any(|router| router.address == bgp.router_id) {
            let help = "routepilot is a BGP speaker of its own: give it an identifier that no router uses";
            return Err(table.at("router-id").invalid("is a router's address", help));
        }
        let range = |value: Value<'_>| value.range(|end| end.integer(0..=u32::MAX));
        table.set("steer-by", &mut bgp.steer_by, Value::keyword)?;
        table.set("local-pref", &mut bgp.local_pref, range)?;
        table.only_with(&["med"], bgp.steer_by == Attribute::Med, "steer-by = \"med\"")?;
        table.set("med", &mut bgp.med, range)?;
        table.set("hold-time", &mut bgp.hold_time, hold_time)?;
        table.set("more-specifics", &mut bgp.more_specifics, Value::flag)?;
        table
            .set("unusable-communities", &mut bgp.unusable_communities, |v| v.list(MAX_COMMUNITIES, Community::read))?;
        // Zero would make a candidate of a path with LOCAL_PREF 0, against safety rule 13.
        table.set("min-local-pref", &mut bgp.min_local_pref, |v| v.integer(1..=*bgp.local_pref.end()))?;
        table.set("max-overrides", &mut bgp.max_overrides, |v| v.integer(0..=1_000_000))?;
        table.set("max-change-rate", &mut bgp.max_change_rate, |v| v.integer(1..=1_000_000))?;
        table.set("max-paths", &mut bgp.max_paths, |v| v.integer(1..=100_000_000))?;
        Ok(bgp)
    }
}

fn router_id(value: Value<'_>) -> Parsed<Ipv4Addr> {
    match value.address()? {
        IpAddr::V4(id) => Ok(id),
        IpAddr::V6(_) => Err(value.invalid("is not an IPv4 address", "a BGP identifier has that form on IPv6 too")),
    }
}

/// Zero, which would turn the hold timer off, is refused: safety rule 6.
fn hold_time(value: Value<'_>) -> Parsed<Duration> {
    let span = value.duration(Duration::from_secs(3)..=Duration::from_secs(90))?;
    if span.subsec_nanos() != 0 {
        return Err(value.invalid("is not a whole number of seconds", "BGP carries it in seconds"));
    }
    Ok(span)
}

fn read_routers(list: Value<'_>) -> Parsed<Vec<Router>> {
    let mut seen = Vec::new();
    let mut listeners = HashSet::new();
    list.list(MAX_ROUTERS, |value| {
        let table = value.section(&["address", "port", "local-address", "password", "bmp-listen", "bmp-from"])?;
        let written = table.require("address", "address = \"203.0.113.1\"")?;
        let router = Router {
            address: written.address()?,
            port: table.optional("port", |v| v.integer(1..=u16::MAX))?.unwrap_or(179),
            local_address: table.optional("local-address", Value::address)?,
            password: table.optional("password", password)?,
            bmp: bmp(&table, written.address()?)?,
        };
        if is_link_local(router.address) {
            return Err(written.invalid("is link-local", "use a global or loopback address of the router"));
        }
        if seen.contains(&router.address) {
            return Err(written.invalid("is a duplicate", "list each router once"));
        }
        seen.push(router.address);
        if router.bmp.is_some_and(|bmp| !listeners.insert(bmp.listen)) {
            return Err(table.at("bmp-listen").invalid("is a duplicate", "give each router a port of its own"));
        }
        let family = Family::of(router.address);
        if router.local_address.is_some_and(|local| Family::of(local) != family) {
            let help = format!("the router's address is {family}");
            return Err(table.at("local-address").invalid("is of the other address family", help));
        }
        Ok(router)
    })
}

fn bmp(table: &Section<'_>, router: IpAddr) -> Parsed<Option<Bmp>> {
    table.only_with(&["bmp-from"], table.get("bmp-listen").is_some(), "bmp-listen")?;
    table.optional("bmp-listen", |value| {
        let usable = |listen: &SocketAddr| listen.port() != 0 && !listen.ip().is_unspecified();
        let help = "give the address and port that the router is to connect to, as in \"203.0.113.2:11019\"";
        let listen = value.text()?.parse().ok().filter(usable);
        let listen = listen.ok_or_else(|| value.invalid("is not an address and port", help))?;
        let from = table.optional("bmp-from", Value::address)?.unwrap_or(router);
        if Family::of(from) != Family::of(listen.ip()) {
            let help = format!("only {from} may connect: listen on its family, or set `bmp-from`");
            return Err(value.invalid("is of the other address family", help));
        }
        Ok(Bmp { listen, from })
    })
}

/// Only what can be written unescaped in both BIRD's and FRR's configuration.
fn password(value: Value<'_>) -> Parsed<String> {
    let text = value.verbatim()?;
    let plain = |byte: u8| byte.is_ascii_graphic() && !b"\"\\?".contains(&byte);
    if !(1..=80).contains(&text.len()) || !text.bytes().all(plain) {
        let help = "use 1 to 80 ASCII characters, without spaces, `\"`, `\\` or `?`";
        return Err(value.problem("`password` is not usable as a TCP-MD5 key", help));
    }
    Ok(text.to_owned())
}
