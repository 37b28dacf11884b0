//! The link and IP headers of a packet of which only the start is at hand: one that was captured
//! here, or that an exporter sampled.

use std::net::IpAddr;

use etherparse::{EtherType, IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice, Ipv6RawExtHeaderSlice};

use crate::base::bytes::Reader;
use crate::config::{Dscp, MacAddress};

/// 802.1Q, 802.1ad, and the double tagging that came before it.
pub const VLAN_TYPES: [EtherType; 3] =
    [EtherType::VLAN_TAGGED_FRAME, EtherType::PROVIDER_BRIDGING, EtherType::VLAN_DOUBLE_TAGGED_FRAME];
/// The part of a tag that names the VLAN.
pub const VLAN_MASK: u16 = 0x0fff;
pub const PPPOE_SESSION: EtherType = EtherType(0x8864);
/// Between the EtherType and PPP's protocol number (RFC 2516, section 4).
pub const PPPOE_HEADER_BYTES: usize = 6;
/// PPP's numbers for IPv4 and IPv6.
pub const PPP_IP: [u16; 2] = [0x21, 0x57];
const MPLS: EtherType = EtherType(0x8847);
/// Set in the last label of a stack (RFC 3032, section 2.1).
const BOTTOM_OF_STACK: u32 = 0x100;
/// The IPv6 extension headers that are stepped over. They share one layout.
pub const EXTENSIONS: [IpNumber; 3] =
    [IpNumber::IPV6_HEADER_HOP_BY_HOP, IpNumber::IPV6_ROUTE_HEADER, IpNumber::IPV6_DESTINATION_OPTIONS];
/// One of each, and destination options twice (RFC 8200, section 4.1).
pub const MAX_EXTENSIONS: usize = 4;

/// An Ethernet frame that holds an IP packet.
#[derive(Clone, Copy, Debug)]
pub struct Ethernet<'a> {
    pub destination: MacAddress,
    pub source: MacAddress,
    /// Of the outermost tag that names one.
    pub vlan: Option<u16>,
    pub is_pppoe: bool,
    pub packet: &'a [u8],
}

impl<'a> Ethernet<'a> {
    pub fn read(frame: &'a [u8]) -> Option<Self> {
        let mut rest = Reader(frame);
        let destination = rest.array()?;
        let source = rest.array()?;
        let mut vlan = None;
        let mut ether_type = EtherType(rest.u16()?);
        while VLAN_TYPES.contains(&ether_type) {
            let named = rest.u16()? & VLAN_MASK;
            vlan = vlan.or((named != 0).then_some(named));
            ether_type = EtherType(rest.u16()?);
        }
        match ether_type {
            EtherType::IPV4 | EtherType::IPV6 => {}
            PPPOE_SESSION if PPP_IP.contains(&rest.skip(PPPOE_HEADER_BYTES)?.u16()?) => {}
            MPLS => rest = Reader(below_labels(rest.0)?),
            _ => return None,
        }
        Some(Self { destination, source, vlan, is_pppoe: ether_type == PPPOE_SESSION, packet: rest.0 })
    }
}

/// What follows a stack of MPLS labels.
pub fn below_labels(stack: &[u8]) -> Option<&[u8]> {
    let mut rest = Reader(stack);
    while rest.u32()? & BOTTOM_OF_STACK == 0 {}
    Some(rest.0)
}

#[derive(Clone, Copy, Debug)]
pub struct Ip<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub dscp: Dscp,
    /// Zero in IPv6.
    pub identification: u16,
    /// Of the whole packet.
    pub length: u32,
    /// With options and extension headers.
    pub header_length: u32,
    /// What `body` begins with. A fragment of either family reads as IPv6's fragment header.
    pub protocol: IpNumber,
    /// As much as there is of what follows the headers.
    pub body: &'a [u8],
}

impl<'a> Ip<'a> {
    /// `whole_length` is that of the packet before it was cut. It counts only where the header states
    /// none, as with some kinds of segmentation offload.
    pub fn read(packet: &'a [u8], whole_length: u32) -> Option<Self> {
        match packet.first()? >> 4 {
            4 => Self::read_v4(packet, whole_length),
            6 => Self::read_v6(packet, whole_length),
            _ => None,
        }
    }

    fn read_v4(packet: &'a [u8], whole_length: u32) -> Option<Self> {
        let header = Ipv4HeaderSlice::from_slice(packet).ok()?;
        let stated = u32::from(header.total_len());
        Some(Self {
            source: header.source().into(),
            destination: header.destination().into(),
            dscp: Dscp(header.dcp().value()),
            identification: header.identification(),
            length: if stated == 0 { whole_length } else { stated },
            header_length: header.slice().len() as u32,
            protocol: if header.is_fragmenting_payload() {
                IpNumber::IPV6_FRAGMENTATION_HEADER
            } else {
                header.protocol()
            },
            body: &packet[header.slice().len()..],
        })
    }

    fn read_v6(packet: &'a [u8], whole_length: u32) -> Option<Self> {
        let header = Ipv6HeaderSlice::from_slice(packet).ok()?;
        let mut protocol = header.next_header();
        let mut body = &packet[header.header_len()..];
        for _ in 0..MAX_EXTENSIONS {
            if !EXTENSIONS.contains(&protocol) {
                break;
            }
            let Ok(extension) = Ipv6RawExtHeaderSlice::from_slice(body) else { break };
            protocol = extension.next_header();
            body = &body[extension.slice().len()..];
        }
        let stated = u32::from(header.payload_length());
        Some(Self {
            source: header.source().into(),
            destination: header.destination().into(),
            dscp: Dscp(header.dscp().value()),
            identification: 0,
            length: if stated == 0 { whole_length } else { stated + header.header_len() as u32 },
            header_length: (packet.len() - body.len()) as u32,
            protocol,
            body,
        })
    }
}
