//! sFlow version 5, as sflow.org specifies it: each flow sample is one packet.

use std::net::IpAddr;
use std::time::Duration;

use super::{Flow, Found, Output, Rate, Reader, Sink, specified};
use crate::net::headers::{Ethernet, Ip, below_labels};

// The formats of a sample.
const FLOW_SAMPLE: u32 = 1;
const EXPANDED_FLOW_SAMPLE: u32 = 3;

// The formats of a record within a flow sample.
const RAW_HEADER: u32 = 1;
const SAMPLED_IPV4: u32 = 3;
const SAMPLED_IPV6: u32 = 4;
const EXTENDED_ROUTER: u32 = 1_002;
const EXTENDED_GATEWAY: u32 = 1_003;

// The protocols that a raw header may begin with.
const HEADER_ETHERNET: u32 = 1;
const HEADER_IPV4: u32 = 11;
const HEADER_IPV6: u32 = 12;
const HEADER_MPLS: u32 = 13;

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
    let stated = Rate::one_in(sample.skip(4 + id)?.u32()?.into());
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
            // The sample is of use without a next hop.
            EXTENDED_ROUTER => next_hop = specified(address(&mut record).flatten()),
            EXTENDED_GATEWAY => bgp_next_hop = address(&mut record).flatten(),
            _ => {}
        }
    }
    if interface_format == DISCARDED {
        output.counters.discarded += 1;
    } else if let Some(Packet { source, destination, length }) = packet {
        let flow = Flow {
            source,
            destination,
            next_hop: next_hop.or(bgp_next_hop),
            output_interface: (interface_format == SINGLE_INTERFACE && index != INTERNAL).then_some(index),
            bytes: length.into(),
            duration: Duration::ZERO,
        };
        let rate = output.rate(stated, || Found::Nothing);
        output.emit(flow, rate);
    } else {
        output.counters.unusable += 1;
    }
    Some(())
}

/// `None` if the packet is not IP or is cut off before its addresses, which is no fault of the datagram.
fn raw_header(protocol: u32, Reader(header): Reader<'_>, frame_length: u32) -> Option<Packet> {
    let packet = match protocol {
        HEADER_ETHERNET => Ethernet::read(header)?.packet,
        HEADER_IPV4 | HEADER_IPV6 => header,
        HEADER_MPLS => below_labels(header)?,
        _ => return None,
    };
    let framing = (header.len() - packet.len()) as u32;
    // The IP length, as NetFlow counts.
    let Ip { source, destination, length, .. } = Ip::read(packet, frame_length.saturating_sub(framing))?;
    Some(Packet { source, destination, length })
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
