//! sFlow samples and their records.

use super::*;

fn packet() -> Vec<u8> {
    ipv4_packet(&octets("198.18.1.1"), 1_000)
}

fn sampled(output: u32, records: &[Vec<u8>]) -> Vec<Flow> {
    flows(&sflow(0, 0, &[flow_sample(100, output, records)]))
}

fn expected(source: &str, destination: &str) -> Flow {
    let (source, destination) = (ip(source), ip(destination));
    Flow { source, destination, next_hop: None, output_interface: Some(7), bytes: 100_000, duration: Duration::ZERO }
}

#[test]
fn counts_the_ip_packet_however_it_is_described() {
    let ends = [octets("203.0.113.1"), octets("198.18.1.1")].concat();
    let offloaded = ipv4_packet(&octets("198.18.1.1"), 0);
    for record in [
        raw_header(1, 1_018, &ethernet(&[0x0800], &packet())),
        raw_header(1, 1_026, &ethernet(&[0x88a8, 5, 0x8100, 6, 0x0800], &packet())),
        raw_header(1, 1_018, &ethernet(&[0x0800], &offloaded)),
        raw_header(11, 1_004, &packet()),
        raw_header(13, 1_008, &[words(&[0x0001_0140]), packet()].concat()),
        tagged(3, &[words(&[1_000, 17]), ends, words(&[0; 4])].concat()),
    ] {
        assert_eq!(sampled(7, &[record]), [expected("203.0.113.1", "198.18.1.1")]);
    }
    let ends = [octets("2001:db8:ffff::1"), octets("2001:db8:1::1")].concat();
    let packet = [shorts(&[0x6000, 0, 960, 0x1140]), ends.clone()].concat();
    for record in [
        raw_header(1, 1_022, &ethernet(&[0x8100, 5, 0x86dd], &packet)),
        raw_header(12, 1_004, &packet),
        tagged(4, &[words(&[1_000, 17]), ends, words(&[0; 4])].concat()),
    ] {
        assert_eq!(sampled(7, &[record]), [expected("2001:db8:ffff::1", "2001:db8:1::1")]);
    }
}

#[test]
fn reads_an_expanded_sample_after_a_counter_sample() {
    let expanded = [words(&[1, 0, 3, 100, 0, 0, 0, 3, 0, 7, 1]), raw_header(11, 1_004, &packet())].concat();
    let datagram = sflow(0, 0, &[tagged(2, &words(&[1, 3, 0])), tagged(3, &expanded)]);
    assert_eq!(flows(&datagram), [expected("203.0.113.1", "198.18.1.1")]);
}

#[test]
fn takes_the_next_hop_from_the_router_record_or_else_the_gateway_record() {
    let next_hop = |plain| {
        let gateway = tagged(1_003, &[words(&[2]), octets("2001:db8:f1::1"), words(&[0; 6])].concat());
        sampled(7, &[extended_switch(100), extended_router(plain), gateway, raw_header(11, 1_004, &packet())])[0]
            .next_hop
    };
    assert_eq!(next_hop("100.64.1.1"), Some(ip("100.64.1.1")));
    assert_eq!(next_hop("0.0.0.0"), Some(ip("2001:db8:f1::1")));
}

#[test]
fn has_no_interface_for_unknown_internal_or_multiple_ones() {
    for output in [0, 0x3fff_ffff, 0x8000_0002] {
        assert_eq!(sampled(output, &[raw_header(11, 1_004, &packet())])[0].output_interface, None);
    }
}

#[test]
fn counts_discarded_foreign_and_cut_off_packets_and_makes_no_flow_of_them() {
    let discarded = Counters { discarded: 1, ..Counters::default() };
    let unusable = Counters { unusable: 1, ..Counters::default() };
    for (output, record, expected) in [
        (0x4000_0001, raw_header(11, 1_004, &packet()), discarded),
        (7, raw_header(1, 64, &ethernet(&[0x0806], &packet())), unusable),
        (7, raw_header(11, 1_004, &packet()[..18]), unusable),
    ] {
        let datagram = sflow(0, 0, &[flow_sample(100, output, &[record])]);
        assert_eq!((receive(&mut collector(), &datagram), losses(&datagram)), (vec![], expected));
    }
}
