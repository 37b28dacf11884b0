//! What the kernel says of an interface.

use std::net::IpAddr;
use std::num::NonZeroU32;

use futures_util::TryStreamExt;
use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage, AddressScope};
use netlink_packet_route::link::{
    AfSpecInet6, AfSpecUnspec, InfoPortKind, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use rtnetlink::{Error, Handle};

use super::netlink::tolerate;
use super::underlay;
use crate::base::units::{Family, is_link_local};

pub struct Interface {
    pub index: NonZeroU32,
    pub carrier: bool,
    /// Its gateway is found by ARP or neighbour discovery. PPP and most tunnels have just a far end.
    pub has_neighbours: bool,
    /// The VRF that it is in.
    pub vrf: Option<NonZeroU32>,
    addresses: Vec<Address>,
    message: LinkMessage,
}

/// An address that packets can be sent from.
pub struct Address {
    pub local: IpAddr,
    /// What it is attached to.
    network: IpNet,
    is_deprecated: bool,
    /// Unique local, or of a scope that ends at the link. It reaches the Internet only behind NAT.
    is_local_only: bool,
    /// A secondary IPv4 address, or a temporary IPv6 one.
    is_secondary: bool,
}

impl Interface {
    pub async fn find(netlink: &Handle, name: &str) -> Result<Option<Self>, Error> {
        let found = async {
            let Some(link) = netlink.link().get().match_name(name).execute().try_next().await? else { return Ok(None) };
            let addresses: Vec<_> =
                netlink.address().get().set_link_index_filter(link.header.index).execute().try_collect().await?;
            Ok(NonZeroU32::new(link.header.index).map(|index| Self {
                index,
                carrier: link.header.flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
                addresses: addresses.iter().filter_map(Address::read).collect(),
                has_neighbours: !link.header.flags.intersects(LinkFlags::Noarp | LinkFlags::Pointopoint),
                vrf: vrf_of(&link),
                message: link,
            }))
        };
        found.await.or_else(|error| tolerate(Err(error), &[libc::ENODEV]).map(|()| None))
    }

    pub fn mtu(&self, family: Family) -> u16 {
        let mut mtu = u32::MAX;
        for attribute in &self.message.attributes {
            match attribute {
                LinkAttribute::Mtu(of_device) => mtu = mtu.min(*of_device),
                // A router advertisement may have lowered it for IPv6 alone.
                LinkAttribute::AfSpecUnspec(families) if family == Family::V6 => {
                    mtu = mtu.min(families.iter().find_map(ipv6_mtu).unwrap_or(mtu));
                }
                _ => {}
            }
        }
        mtu.try_into().unwrap_or(u16::MAX)
    }

    pub fn is_attached_to(&self, host: IpAddr) -> bool {
        self.addresses.iter().any(|address| address.network.contains(&host))
    }

    /// The address that the kernel would choose for a far host behind `gateway` (RFC 6724, section 5).
    /// Like the kernel, it takes a unique local or deprecated one only when there is no other.
    pub fn address_toward(&self, family: Family, gateway: Option<IpAddr>) -> Option<IpAddr> {
        let candidates = self.addresses.iter().filter(|address| Family::of(address.local) == family);
        let best = candidates.min_by_key(|address| {
            let is_apart = gateway.is_some_and(|gateway| !address.network.contains(&gateway));
            (address.is_local_only, address.is_deprecated, is_apart, address.is_secondary)
        });
        best.map(|address| address.local)
    }

    /// Of the tunnels that it is, or rests on.
    pub async fn far_ends(&self, netlink: &Handle) -> Result<Vec<IpAddr>, Error> {
        underlay::far_ends(netlink, &self.message).await
    }
}

fn ipv6_mtu(settings: &AfSpecUnspec) -> Option<u32> {
    let AfSpecUnspec::Inet6(settings) = settings else { return None };
    settings.iter().find_map(|setting| match setting {
        AfSpecInet6::DevConf(values) => u32::try_from(values.mtu6).ok().filter(|mtu| *mtu > 0),
        _ => None,
    })
}

fn vrf_of(link: &LinkMessage) -> Option<NonZeroU32> {
    let is_in_vrf = underlay::details(link).any(|detail| *detail == LinkInfo::PortKind(InfoPortKind::Vrf));
    link.attributes.iter().find_map(|attribute| match attribute {
        LinkAttribute::Controller(index) if is_in_vrf => NonZeroU32::new(*index),
        _ => None,
    })
}

/// The host's own address in `message`, and the network that it is attached to.
pub fn with_network(message: &AddressMessage) -> Option<(IpAddr, IpNet)> {
    let mut local = None;
    let mut network = None;
    for attribute in &message.attributes {
        match attribute {
            AddressAttribute::Local(address) => local = Some(*address),
            // The peer's, on a point-to-point link.
            AddressAttribute::Address(address) => network = IpNet::new(*address, message.header.prefix_len).ok(),
            _ => {}
        }
    }
    let network = network?;
    Some((local.unwrap_or(network.addr()), network))
}

impl Address {
    /// None for one that is tentative or link-local.
    pub fn read(message: &AddressMessage) -> Option<Self> {
        let (local, network) = with_network(message)?;
        let flags = message.header.flags;
        if flags.intersects(AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed) || is_link_local(local) {
            return None;
        }
        let is_unique_local = matches!(local, IpAddr::V6(v6) if v6.is_unique_local());
        Some(Self {
            local,
            network,
            is_deprecated: local.is_ipv6() && flags.contains(AddressHeaderFlags::Deprecated),
            is_local_only: is_unique_local || message.header.scope != AddressScope::Universe,
            is_secondary: flags.contains(AddressHeaderFlags::Secondary),
        })
    }
}

/// The kernel applies the higher of the interface's own `rp_filter` and that of `all`.
pub fn filters_strictly(name: &str) -> bool {
    let level = |scope| {
        std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{scope}/rp_filter")).ok()?.trim().parse::<u8>().ok()
    };
    level("all").max(level(name)) == Some(1)
}
