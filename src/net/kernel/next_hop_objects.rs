//! The kernel's next-hop objects. Where `nexthop_compat_mode` is off, a route names only its object.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::ops::ControlFlow;

use rtnetlink::packet_core::{NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator};

use super::route::Hop;
use super::survey::client::Netlink;

/// These numbers and sizes are those of `linux/rtnetlink.h` and `linux/nexthop.h`.
const RTM_GETNEXTHOP: u16 = 106;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const HEADER_BYTES: usize = 8;
const MEMBER_BYTES: usize = 8;

/// Objects that are read. A router makes about one for each neighbour.
const LIMIT: usize = 65_536;

#[derive(Default)]
struct Object {
    id: u32,
    interface: Option<u32>,
    gateway: Option<IpAddr>,
    /// Of a group.
    members: Vec<u32>,
}

pub struct NextHopObjects(HashMap<u32, Object>);

impl NextHopObjects {
    pub fn read(netlink: &mut Netlink) -> io::Result<Self> {
        let mut objects = HashMap::new();
        netlink.dump(Object::default(), |object| {
            objects.insert(object.id, object);
            if objects.len() < LIMIT { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        })?;
        Ok(Self(objects))
    }

    /// The kernel allows no group within a group.
    pub fn hops(&self, id: u32) -> Vec<Hop> {
        let Some(object) = self.0.get(&id) else { return Vec::new() };
        let members = object.members.iter().filter_map(|member| self.0.get(member));
        std::iter::once(object).chain(members).filter_map(Object::hop).collect()
    }
}

impl Object {
    fn hop(&self) -> Option<Hop> {
        Some(Hop { interface: self.interface?, gateway: self.gateway })
    }
}

/// The only request is that for all objects: a header of zeros.
impl NetlinkSerializable for Object {
    fn message_type(&self) -> u16 {
        RTM_GETNEXTHOP
    }

    fn buffer_len(&self) -> usize {
        HEADER_BYTES
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.fill(0);
    }
}

impl NetlinkDeserializable for Object {
    type Error = io::Error;

    fn deserialize(_: &NetlinkHeader, payload: &[u8]) -> io::Result<Self> {
        let mut object = Self::default();
        for attribute in NlasIterator::new(payload.get(HEADER_BYTES..).unwrap_or_default()) {
            let attribute = attribute.map_err(io::Error::other)?;
            let value = attribute.value();
            match attribute.kind() {
                NHA_ID => object.id = number(value).unwrap_or_default(),
                NHA_GROUP => object.members = value.chunks(MEMBER_BYTES).filter_map(number).collect(),
                NHA_OIF => object.interface = number(value),
                NHA_GATEWAY => object.gateway = address(value),
                _ => {}
            }
        }
        Ok(object)
    }
}

fn number(bytes: &[u8]) -> Option<u32> {
    bytes.first_chunk().copied().map(u32::from_ne_bytes)
}

/// Of the family that its length tells.
pub fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}
