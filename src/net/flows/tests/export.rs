//! Writes datagrams as exporters do, for the unit tests and the benchmark.

use std::net::IpAddr;

/// An element's number and its value in one record.
pub type Field = (u16, Vec<u8>);

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

pub fn shorts(shorts: &[u16]) -> Vec<u8> {
    shorts.iter().flat_map(|short| short.to_be_bytes()).collect()
}

pub fn octets(address: &str) -> Vec<u8> {
    match address.parse().expect("an address") {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn number(element: u16, width: usize, value: u64) -> Field {
    (element, value.to_be_bytes()[8 - width..].into())
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat()
}

/// From 203.0.113.1, by 100.64.1.1 on interface 7.
pub fn v5_record(destination: &[u8], bytes: u32, first: u32, last: u32) -> Vec<u8> {
    let (source, next_hop) = ([203, 0, 113, 1], [100, 64, 1, 1]);
    let rest = [shorts(&[3, 7]), words(&[1, bytes, first, last]), shorts(&[4_000, 443, 0, 0x0600, 0, 0, 0, 0])];
    [&source, destination, &next_hop, &rest.concat()].concat()
}

pub fn v5(uptime: u32, sequence: u32, sampling: u16, records: &[Vec<u8>]) -> Vec<u8> {
    let header = [shorts(&[5, records.len() as u16]), words(&[uptime, 1_700_000_000, 0, sequence])];
    [header.concat(), shorts(&[0, sampling]), records.concat()].concat()
}

pub fn v9(uptime: u32, sequence: u32, domain: u32, sets: &[Vec<u8>]) -> Vec<u8> {
    [shorts(&[9, sets.len() as u16]), words(&[uptime, 1_700_000_000, sequence, domain]), sets.concat()].concat()
}

pub fn ipfix(time: u32, sequence: u32, domain: u32, sets: &[Vec<u8>]) -> Vec<u8> {
    let body = sets.concat();
    [shorts(&[10, 16 + body.len() as u16]), words(&[time, sequence, domain]), body].concat()
}

pub fn set(id: u16, body: &[u8]) -> Vec<u8> {
    let body = padded(body);
    [shorts(&[id, 4 + body.len() as u16]), body].concat()
}

pub fn layout(fields: &[Field]) -> Vec<u8> {
    fields.iter().flat_map(|(element, value)| shorts(&[*element, value.len() as u16])).collect()
}

pub fn values(fields: &[Field]) -> Vec<u8> {
    fields.iter().flat_map(|(_, value)| value.iter().copied()).collect()
}

/// `set_id` is 0 in v9 and 2 in IPFIX.
pub fn template(set_id: u16, id: u16, fields: &[Field]) -> Vec<u8> {
    set(set_id, &[shorts(&[id, fields.len() as u16]), layout(fields)].concat())
}

/// A template set and one record of it.
pub fn described(set_id: u16, id: u16, fields: &[Field]) -> Vec<u8> {
    [template(set_id, id, fields), set(id, &values(fields))].concat()
}

/// An options template whose first field is the scope, and one record of it.
pub fn ipfix_option(fields: &[Field]) -> Vec<u8> {
    [set(3, &[shorts(&[300, fields.len() as u16, 1]), layout(fields)].concat()), set(300, &values(fields))].concat()
}

pub fn v9_option(fields: &[Field]) -> Vec<u8> {
    let header = shorts(&[300, 4, 4 * (fields.len() as u16 - 1)]);
    [set(1, &[header, layout(fields)].concat()), set(300, &values(fields))].concat()
}

fn opaque(bytes: &[u8]) -> Vec<u8> {
    [words(&[bytes.len() as u32]), padded(bytes)].concat()
}

/// An sFlow sample or record.
pub fn tagged(format: u32, body: &[u8]) -> Vec<u8> {
    [words(&[format]), opaque(body)].concat()
}

pub fn sflow(uptime: u32, sequence: u32, samples: &[Vec<u8>]) -> Vec<u8> {
    [words(&[5, 1, 0x7f00_0001, 0, sequence, uptime, samples.len() as u32]), samples.concat()].concat()
}

pub fn flow_sample(rate: u32, output: u32, records: &[Vec<u8>]) -> Vec<u8> {
    tagged(1, &[words(&[1, 3, rate, 0, 0, 3, output, records.len() as u32]), records.concat()].concat())
}

pub fn raw_header(protocol: u32, frame_length: u32, header: &[u8]) -> Vec<u8> {
    tagged(1, &[words(&[protocol, frame_length, 4]), opaque(header)].concat())
}

/// sFlow's record of the VLAN that a packet came by and left by.
pub fn extended_switch(vlan: u32) -> Vec<u8> {
    tagged(1_001, &words(&[vlan, 0, vlan, 0]))
}

/// sFlow's record of an IPv4 next hop.
pub fn extended_router(next_hop: &str) -> Vec<u8> {
    tagged(1_002, &[words(&[1]), octets(next_hop), words(&[24, 24])].concat())
}

/// The headers of a UDP packet from 203.0.113.1.
pub fn ipv4_packet(destination: &[u8], length: u16) -> Vec<u8> {
    let udp = shorts(&[4_000, 443, length.saturating_sub(20), 0]);
    [&shorts(&[0x4500, length, 0, 0, 0x4011, 0])[..], &[203, 0, 113, 1], destination, &udp].concat()
}

/// `types` are the tags, if any, and the EtherType.
pub fn ethernet(types: &[u16], packet: &[u8]) -> Vec<u8> {
    [&[2; 12][..], &shorts(types), packet].concat()
}
