//! sFlow version 5, as sflow.org specifies it: each flow sample is one packet.

use std::net::IpAddr;
use std::time::Duration;

use super::{Flow, Output, Rate, Reader, Sink, specified};

// The formats of a sample.
const FLOW_SAMPLE: u32 = 1;
const EXPANDED_FLOW_SAMPLE: u32 = 3;

// The formats of a record within a flow sample.
const RAW_HEADER: u32 = 1;
const SAMPLED_IPV4: u32 = 3;
const SAMPLED_IPV6: u32 = 4;
const EXTENDED_ROUTER: u32 = 1_001;
const EXTENDED_GATEWAY: u32 = 1_003;

// The protocols that a raw header may begin with.
const HEADER_ETHERNET: u32 = 1;
const HEADER_IPV4: u32 = 11;
const HEADER_IPV6: u32 = 12;

/// The ways in which an output interface is given; a third stands for several interfaces.
const SINGLE_INTERFACE: u32 = 0;
const DISCARDED: u32 = 1;
/// The index that stands for the device itself.
const INTERNAL: u32 = 0x3fff_ffff;

struct Packet {
    source: IpAddr,
    destination: IpAddr,
    length: u32,
}

pub fn decode(mut body: Reader<'_>, count: u32, output: &mut Output<impl Sink>) -> Option<()> {
    for _ in 0..count {
        let format = body.u32()?;
        let sample = opaque(&mut body)?;
        if matches!(format, FLOW_SAMPLE | EXPANDED_FLOW_SAMPLE) {
            flow_sample(sample, format == EXPANDED_FLOW_SAMPLE, output)?;
        }
    }
    Some(())
}

fn flow_sample(mut sample: Reader<'_>, expanded: bool, output: &mut Output<impl Sink>) -> Option<()> {
    // The expanded form spends two words on the source and on each interface, the compact form one.
    let id = if expanded { 8 } else { 4 };
    let rate = Rate::one_in(sample.skip(4 + id)?.u32()?.into());
    let word = sample.skip(8 + id)?.u32()?;
    let (interface_format, index) = if expanded { (word, sample.u32()?) } else { (word >> 30, word & INTERNAL) };

    let mut packet = None;
    let mut next_hop = None;
    let mut bgp_next_hop = None;
    for _ in 0..sample.u32()? {
        let format = sample.u32()?;
        let mut record = opaque(&mut sample)?;
        match format {
            RAW_HEADER => {
                let protocol = record.u32()?;
                let frame_length = record.u32()?;
                let stripped = record.u32()?;
                packet = raw_header(protocol, opaque(&mut record)?, frame_length.saturating_sub(stripped)).or(packet);
            }
            SAMPLED_IPV4 | SAMPLED_IPV6 => {
                let read = if format == SAMPLED_IPV4 { Reader::ipv4 } else { Reader::ipv6 };
                let length = record.u32()?;
                let source = read(record.skip(4)?)?;
                let destination = read(&mut record)?;
                packet = packet.or(Some(Packet { source, destination, length }));
            }
            EXTENDED_ROUTER => next_hop = specified(address(&mut record)?),
            EXTENDED_GATEWAY => bgp_next_hop = address(&mut record)?,
            _ => {}
        }
    }
    if let Some(Packet { source, destination, length }) = packet.filter(|_| interface_format != DISCARDED) {
        let flow = Flow {
            source,
            destination,
            next_hop: next_hop.or(bgp_next_hop),
            output_interface: (interface_format == SINGLE_INTERFACE && index != INTERNAL).then_some(index),
            bytes: length.into(),
            duration: Duration::ZERO,
        };
        output.emit(flow, rate);
    }
    Some(())
}

/// `None` if the packet is not IP or is cut off before its addresses, which is no fault of the datagram.
fn raw_header(protocol: u32, mut header: Reader<'_>, frame_length: u32) -> Option<Packet> {
    let captured = header.0.len();
    match protocol {
        HEADER_ETHERNET => {
            let mut ether_type = header.skip(12)?.u16()?;
            // 802.1Q, 802.1ad, and the double tagging that came before it.
            while matches!(ether_type, 0x8100 | 0x88a8 | 0x9100) {
                ether_type = header.skip(2)?.u16()?;
            }
            if !matches!(ether_type, 0x0800 | 0x86dd) {
                return None;
            }
        }
        HEADER_IPV4 | HEADER_IPV6 => {}
        _ => return None,
    }
    let framing = (captured - header.0.len()) as u32;
    // The IP length, as NetFlow counts. Segmentation offload can leave it at zero.
    let length = |stated: u16, fixed: u32| match stated {
        0 => frame_length.saturating_sub(framing),
        _ => u32::from(stated) + fixed,
    };
    Some(match header.u8()? >> 4 {
        4 => Packet {
            length: length(header.skip(1)?.u16()?, 0),
            source: header.skip(8)?.ipv4()?,
            destination: header.ipv4()?,
        },
        6 => Packet {
            length: length(header.skip(3)?.u16()?, 40),
            source: header.skip(2)?.ipv6()?,
            destination: header.ipv6()?,
        },
        _ => return None,
    })
}

/// `Some(None)` for an address that the agent does not know.
pub fn address(reader: &mut Reader<'_>) -> Option<Option<IpAddr>> {
    match reader.u32()? {
        0 => Some(None),
        1 => reader.ipv4().map(Some),
        2 => reader.ipv6().map(Some),
        _ => None,
    }
}

/// Bytes that are preceded by their length and padded to whole words (RFC 4506, section 4.10).
fn opaque<'a>(reader: &mut Reader<'a>) -> Option<Reader<'a>> {
    let length = reader.u32()?.try_into().ok()?;
    let value = reader.bytes(length)?;
    // Padding that is missing at the very end does no harm.
    reader.skip(length.wrapping_neg() % 4);
    Some(Reader(value))
}
