//! What the kernel says of an interface.

use std::net::IpAddr;
use std::num::NonZeroU32;

use futures_util::TryStreamExt;
use ipnet::IpNet;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::LinkFlags;
use rtnetlink::{Error, Handle};

use super::netlink::tolerate;
use crate::base::units::{Family, is_link_local};

pub struct Interface {
    pub index: NonZeroU32,
    pub carrier: bool,
    /// Each usable address, with the network that it is attached to.
    addresses: Vec<(IpAddr, IpNet)>,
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
                addresses: addresses.iter().filter_map(usable).collect(),
            }))
        };
        found.await.or_else(|error| tolerate(Err(error), &[libc::ENODEV]).map(|()| None))
    }

    pub fn is_attached_to(&self, host: IpAddr) -> bool {
        self.addresses.iter().any(|(_, network)| network.contains(&host))
    }

    /// The address on the gateway's network, or else the first of its family.
    pub fn address_toward(&self, family: Family, gateway: Option<IpAddr>) -> Option<IpAddr> {
        let candidates = self.addresses.iter().filter(|(address, _)| Family::of(*address) == family);
        let apart = |network: &IpNet| gateway.is_some_and(|gateway| !network.contains(&gateway));
        candidates.min_by_key(|(_, network)| apart(network)).map(|(address, _)| *address)
    }
}

pub fn usable(message: &AddressMessage) -> Option<(IpAddr, IpNet)> {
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
    let address = local.unwrap_or(network?.addr());
    let ready = !message.header.flags.intersects(AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed);
    (ready && !is_link_local(address)).then_some((address, network?))
}

/// The kernel applies the higher of the interface's own `rp_filter` and that of `all`.
pub fn filters_strictly(name: &str) -> bool {
    let level = |scope| {
        std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{scope}/rp_filter")).ok()?.trim().parse::<u8>().ok()
    };
    level("all").max(level(name)) == Some(1)
}
