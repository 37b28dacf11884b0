//! `[passive]`: evidence from the site's own traffic.

use super::link::interface;
use super::{Discovery, Link, Volumes};
use crate::base::input::document::{Parsed, Value, suggest};
use crate::base::units::{LinkId, Share};

/// Less than this would not pay for the capture's own timers.
const MIN_CPU: Share = Share(0.01);
/// IEEE 802.1Q reserves 0 and 4095.
const VLANS: std::ops::RangeInclusive<u16> = 1..=4094;

#[derive(Clone, Debug, PartialEq)]
pub struct Passive {
    /// Send a few new connections by other links, to compare them.
    pub trials: bool,
    /// The part of one core that the capture may use. It watches fewer flows to stay within it.
    pub max_cpu: Share,
    /// Connections that are followed at one time.
    pub max_flows: usize,
    /// A link that has none is watched on its own interface.
    pub mirrors: Vec<Mirror>,
    /// `None` beside `[flows]`: the exporters supply the volumes then, so that nothing counts twice.
    pub volumes: Option<Volumes>,
}

/// Where a copy of a link's frames arrives, when the router is another box.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mirror {
    pub link: String,
    pub interface: String,
    pub vlan: Option<u16>,
    /// The provider's end: frames to it are outbound. There is this, `router_mac`, or both.
    pub gateway_mac: Option<MacAddress>,
    /// The site's end: frames from it are outbound.
    pub router_mac: Option<MacAddress>,
}

pub type MacAddress = [u8; 6];

impl Default for Passive {
    fn default() -> Self {
        Self { trials: false, max_cpu: Share(0.05), max_flows: 65_536, mirrors: Vec::new(), volumes: None }
    }
}

impl Passive {
    pub(super) fn read(
        value: Value<'_>,
        links: &[Link],
        has_exporters: bool,
        discovery: Option<&Discovery>,
    ) -> Parsed<Self> {
        let table = value.section(&[
            "trials",
            "max-cpu",
            "max-flows",
            "mirror",
            "local",
            "interval",
            "forecast",
            "forecast-window",
            "lpema-alpha",
        ])?;
        let mut passive = Self::default();
        table.set("trials", &mut passive.trials, Value::flag)?;
        table.set("max-cpu", &mut passive.max_cpu, max_cpu)?;
        table.set("max-flows", &mut passive.max_flows, |v| v.integer(256..=1 << 20))?;
        table.set("mirror", &mut passive.mirrors, |v| read_mirrors(v, links))?;
        table.only_with(Volumes::KEYS, !has_exporters, "it in [flows]")?;
        if !has_exporters {
            passive.volumes = Some(Volumes::read(&table, discovery)?);
        }
        Ok(passive)
    }
}

fn max_cpu(value: Value<'_>) -> Parsed<Share> {
    let share = value.share()?;
    if share < MIN_CPU {
        return Err(value.invalid("is too low", "use a value from 1% to 100% of one core"));
    }
    Ok(share)
}

fn read_mirrors(list: Value<'_>, links: &[Link]) -> Parsed<Vec<Mirror>> {
    let mut earlier: Vec<Mirror> = Vec::new();
    list.list(2 * LinkId::LIMIT, |value| {
        let mirror = Mirror::read(value, links)?;
        if let Some(other) = earlier.iter().find(|other| other.overlaps(&mirror)) {
            let message = format!("the same frames could belong to the mirror of link \"{}\"", other.link);
            return Err(value.problem(message, "give each its own `vlan`, `gateway-mac` or `router-mac`"));
        }
        earlier.push(mirror.clone());
        Ok(mirror)
    })
}

impl Mirror {
    fn read(value: Value<'_>, links: &[Link]) -> Parsed<Self> {
        let table = value.section(&["link", "interface", "vlan", "gateway-mac", "router-mac"])?;
        let link = table.require("link", "link = \"transit-a\"")?;
        let name = link.text()?;
        let names = links.iter().map(|link| link.name.as_str());
        if !names.clone().any(|known| known == name) {
            return Err(link.invalid("is an unknown link", suggest(name, names)));
        }
        let mirror = Self {
            link: name.to_owned(),
            interface: interface(table.require("interface", "interface = \"eth3\"")?)?,
            vlan: table.optional("vlan", |v| v.integer(VLANS))?,
            gateway_mac: table.optional("gateway-mac", mac_address)?,
            router_mac: table.optional("router-mac", mac_address)?,
        };
        if mirror.gateway_mac.is_none() && mirror.router_mac.is_none() {
            let help = "add the provider's `gateway-mac`, or the `router-mac` of the site's end";
            return Err(value.problem("nothing tells which of the mirrored frames are outbound", help));
        }
        Ok(mirror)
    }

    fn overlaps(&self, other: &Self) -> bool {
        fn may_agree<T: PartialEq>(one: Option<T>, other: Option<T>) -> bool {
            one.is_none() || other.is_none() || one == other
        }
        self.interface == other.interface
            && may_agree(self.vlan, other.vlan)
            && may_agree(self.gateway_mac, other.gateway_mac)
            && may_agree(self.router_mac, other.router_mac)
    }
}

fn mac_address(value: Value<'_>) -> Parsed<MacAddress> {
    let byte = |digits: &str| {
        let is_hex = digits.len() == 2 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        u8::from_str_radix(digits, 16).ok().filter(|_| is_hex)
    };
    let bytes: Option<Vec<u8>> = value.text()?.split([':', '-']).map(byte).collect();
    let address = bytes.and_then(|bytes| bytes.try_into().ok());
    address.ok_or_else(|| value.invalid("is not a MAC address", "write it as in \"02:00:5e:10:00:01\""))
}
