//! The parser and the kernel's filter, which must read a packet alike.

use std::os::unix::net::UnixDatagram;

use etherparse::IpNumber;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::base::testing::seeded;
use crate::config::Dscp;
use crate::net::headers::{Ethernet, Ip};

const DATA: u16 = 700;

/// One segment's headers in each wrapping, with its ends.
fn wrappings(port: u16) -> Vec<(SocketAddr, SocketAddr, Vec<u8>)> {
    let mut all = Vec::new();
    for (near, far) in [("203.0.113.9", "198.18.1.7:443"), ("[2001:db8:ffff::9]", "[2001:db8:1::7]:443")] {
        let (near, far) = (address(&format!("{near}:{port}")), address(far));
        let header = with_options(tcp(near, far, FIRST, 1), &[1; 12]);
        let packet = segment(near, far, &header, DATA);
        let lengthened = if near.is_ipv4() {
            let mut with_option =
                ip(near.ip(), far.ip(), IpNumber::TCP, &[&[1; 4][..], &header.to_bytes()].concat(), DATA);
            with_option[0] += 1;
            with_option
        } else {
            segment_with_extensions(near, far, &header, DATA)
        };
        let frames = [
            frame(ROUTER, GATEWAY, &[], &packet),
            frame(ROUTER, GATEWAY, &[], &lengthened),
            frame(ROUTER, GATEWAY, &[0x8100, 5], &packet),
            frame(ROUTER, GATEWAY, &[0x88a8, 5, 0x8100, 6], &lengthened),
            pppoe_frame(ROUTER, GATEWAY, &packet),
        ];
        all.extend(frames.map(|frame| (near, far, frame)));
    }
    all
}

/// What the kernel passes of each frame, by way of a socket that needs no privilege.
fn filtered(sample: Sample) -> impl Fn(&[u8]) -> Option<Vec<u8>> {
    let (sender, receiver) = UnixDatagram::pair().unwrap();
    socket2::SockRef::from(&receiver).attach_filter(&filter::program_for_any_frame(sample)).unwrap();
    receiver.set_nonblocking(true).unwrap();
    move |frame| {
        sender.send(frame).unwrap();
        let mut passed = [0; 2_048];
        receiver.recv(&mut passed).ok().map(|length| passed[..length].to_vec())
    }
}

#[test]
fn the_kernel_passes_the_headers_of_the_sampled_flows_and_no_payload() {
    let sample = Sample::everything(0xdead_beef).scaled(0.25);
    let filter = filtered(sample);
    let mut passed = 0;
    for (near, far, headers) in (40_000..40_100).flat_map(wrappings) {
        let is_watched = sample.contains(near, far);
        assert_eq!(sample.contains(far, near), is_watched);
        let whole = [&headers[..], &[0xaa; DATA as usize]].concat();
        assert_eq!(filter(&whole), is_watched.then_some(headers));
        passed += u32::from(is_watched);
    }
    assert!((220..=280).contains(&passed), "{passed} of 1,000");
}

#[test]
fn neither_the_kernel_nor_the_parser_takes_a_fragment_for_a_segment() {
    let (near, far, mut fragment) = wrappings(40_000).remove(0);
    fragment[14 + 7] = 1;
    assert_eq!(filtered(Sample::everything(0))(&fragment), None);
    let mut wire = Wire { near, far, ..Wire::new() };
    assert_eq!((wire.frame(A, true, &fragment).settle(), wire.bytes()), (vec![], 752));
}

#[test]
fn the_filter_has_room_for_every_interface_that_can_be_configured() {
    let interfaces: Vec<_> = (1..=3 * LinkId::LIMIT as u32).filter_map(NonZeroU32::new).collect();
    let socket = UnixDatagram::unbound().unwrap();
    socket2::SockRef::from(&socket).attach_filter(&filter::program(&interfaces, Sample::everything(0), true)).unwrap();
}

#[test]
fn the_length_of_the_data_is_read_through_every_wrapping() {
    for (near, far, headers) in wrappings(40_000) {
        let ip = Ip::read(Ethernet::read(&headers).unwrap().packet, 0).unwrap();
        let segment = segment::Segment::read(&ip, None).unwrap();
        assert_eq!((segment.from, segment.to, segment.length), (near, far, DATA.into()));
    }
}

#[test]
fn a_packet_too_large_to_state_its_length_has_that_of_its_frame_on_a_link_without_headers() {
    let mut wire = Wire::new();
    let mut packet = segment(wire.near, wire.far, &wire.outbound(0), 0);
    packet[1..4].copy_from_slice(&[46 << 2, 0, 0]);
    wire.watcher.on_frame(&Frame {
        at: wire.now,
        interface: interface_of(A).get(),
        is_outgoing: true,
        is_ethernet: false,
        vlan: None,
        piece: NonZeroU16::new(1_000),
        length: 100_040,
        headers: &packet,
    });
    let observation = wire.settle()[0];
    assert_eq!((observation.seen.sent, observation.dscp), (100, Dscp(46)));
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn survives_damaged_frames(
        damage in prop::collection::vec(any::<(Index, [(Index, u8); 3], Option<Index>, bool, u16)>(), 50),
    ) {
        let mut wire = Wire::open();
        let mut sound: Vec<_> = wrappings(40_000).into_iter().map(|(_, _, frame)| frame).collect();
        let reply = with_options(wire.inbound(0), &[5, 10, 0, 0, 0, 1, 0, 0, 0, 9]);
        sound.extend(vec![frame(GATEWAY, ROUTER, &[], &segment(wire.far, wire.near, &reply, 0)); 5]);
        for (choice, changes, cut, is_outgoing, piece) in damage {
            let mut damaged = choice.get(&sound).clone();
            for (place, byte) in changes {
                *place.get_mut(&mut damaged) = byte;
            }
            damaged.truncate(cut.map_or(damaged.len(), |cut| cut.index(damaged.len())));
            wire.piece = NonZeroU16::new(piece);
            wire.frame(A, is_outgoing, &damaged).wait(20);
        }
        prop_assert!(wire.settle().iter().all(|observation| observation.seen.resent <= observation.seen.sent));
    }
}
