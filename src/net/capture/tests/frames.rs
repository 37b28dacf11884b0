//! Writes packets as they are captured, for the tests, the benchmark and the fuzzer's seeds.

use std::net::{IpAddr, SocketAddr};

use etherparse::{IpNumber, Ipv4Header, Ipv6Header, TcpHeader};

pub const ROUTER: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const GATEWAY: [u8; 6] = [2, 0, 0, 0, 0, 2];
/// The option that every real SYN has.
pub const SEGMENT_SIZE: [u8; 4] = [2, 4, 5, 180];

/// An acknowledgement with an open window.
pub fn tcp(from: SocketAddr, to: SocketAddr, sequence: u32, acknowledged: u32) -> TcpHeader {
    TcpHeader {
        ack: true,
        acknowledgment_number: acknowledged,
        ..TcpHeader::new(from.port(), to.port(), sequence, 500)
    }
}

pub fn syn(from: SocketAddr, to: SocketAddr, sequence: u32) -> TcpHeader {
    with_options(TcpHeader { syn: true, ack: false, ..tcp(from, to, sequence, 0) }, &SEGMENT_SIZE)
}

pub fn with_options(mut header: TcpHeader, options: &[u8]) -> TcpHeader {
    header.set_options_raw(options).expect("options that fit");
    header
}

/// The headers of a packet in which `data` bytes follow `headers`.
pub fn ip(from: IpAddr, to: IpAddr, protocol: IpNumber, headers: &[u8], data: u16) -> Vec<u8> {
    let length = headers.len() as u16 + data;
    let mut packet = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let header = Ipv4Header::new(length, 64, protocol, from.octets(), to.octets()).expect("a short packet");
            Ipv4Header { header_checksum: header.calc_header_checksum(), ..header }.to_bytes().to_vec()
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let (source, destination) = (from.octets(), to.octets());
            let header = Ipv6Header { source, destination, next_header: protocol, ..Ipv6Header::default() };
            Ipv6Header { payload_length: length, ..header }.to_bytes().to_vec()
        }
        _ => panic!("addresses of two families"),
    };
    packet.extend(headers);
    packet
}

pub fn segment(from: SocketAddr, to: SocketAddr, header: &TcpHeader, data: u16) -> Vec<u8> {
    ip(from.ip(), to.ip(), IpNumber::TCP, &header.to_bytes(), data)
}

/// `tags` are each a type and a VLAN.
pub fn frame(from: [u8; 6], to: [u8; 6], tags: &[u16], packet: &[u8]) -> Vec<u8> {
    let ether_type = if packet[0] >> 4 == 4 { 0x0800 } else { 0x86dd };
    let types = tags.iter().chain([&ether_type]).flat_map(|word| word.to_be_bytes());
    to.into_iter().chain(from).chain(types).chain(packet.iter().copied()).collect()
}

pub fn pppoe_frame(from: [u8; 6], to: [u8; 6], packet: &[u8]) -> Vec<u8> {
    let protocol = if packet[0] >> 4 == 4 { 0x21 } else { 0x57 };
    [&to[..], &from, &[0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, protocol], packet].concat()
}

/// A segment behind hop-by-hop and destination options.
pub fn segment_with_extensions(from: SocketAddr, to: SocketAddr, header: &TcpHeader, data: u16) -> Vec<u8> {
    let headers = [&[60, 0, 1, 4, 0, 0, 0, 0][..], &[6, 1, 1, 12], &[0; 12], &header.to_bytes()].concat();
    ip(from.ip(), to.ip(), IpNumber::IPV6_HEADER_HOP_BY_HOP, &headers, data)
}
