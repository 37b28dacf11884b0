//! NetFlow v9 and IPFIX: layouts, times and sampling rates.

use super::*;

/// The flow of one record, which v9 and IPFIX must read alike.
fn flow(fields: &[Field]) -> Flow {
    let found = flows(&ipfix(0, 0, 0, &[described(2, 256, fields)]));
    assert_eq!(flows(&v9(0, 0, 0, &[described(0, 256, fields)])), found);
    assert_eq!(found.len(), 1);
    found[0]
}

/// An options template whose first field is the scope, and one record of it.
fn ipfix_option(fields: &[Field]) -> Vec<u8> {
    [set(3, &[shorts(&[300, fields.len() as u16, 1]), layout(fields)].concat()), set(300, &values(fields))].concat()
}

fn v9_option(fields: &[Field]) -> Vec<u8> {
    let header = shorts(&[300, 4, 4 * (fields.len() as u16 - 1)]);
    [set(1, &[header, layout(fields)].concat()), set(300, &values(fields))].concat()
}

#[test]
fn reads_ipv6_from_a_template_with_room_for_both_families() {
    let unused = [8, 12, 15].map(|element| (element, vec![0; 4]));
    let used = [(27, octets("2001:db8:ffff::1")), (28, octets("2001:db8:1::1")), (62, octets("fe80::1"))];
    let expected = Flow {
        source: ip("2001:db8:ffff::1"),
        destination: ip("2001:db8:1::1"),
        next_hop: Some(ip("fe80::1")),
        output_interface: Some(70_000),
        bytes: 0x01_0203 * ASSUMED,
        duration: Duration::ZERO,
    };
    assert_eq!(flow(&[&unused[..], &used, &[number(14, 4, 70_000), number(1, 3, 0x01_0203)]].concat()), expected);
}

#[test]
fn takes_the_bgp_next_hop_only_without_an_ip_next_hop() {
    let next_hop = |plain, bgp| flow(&record(&[(18, octets(bgp)), (15, octets(plain))])).next_hop;
    assert_eq!(next_hop("100.64.1.1", "100.64.2.1"), Some(ip("100.64.1.1")));
    assert_eq!(next_hop("0.0.0.0", "100.64.2.1"), Some(ip("100.64.2.1")));
    assert_eq!(next_hop("0.0.0.0", "0.0.0.0"), None);
}

#[test]
fn takes_the_outer_header_of_a_tunnel() {
    assert_eq!(flow(&record(&[(12, octets("10.0.0.1"))])).destination, ip("198.18.1.1"));
}

#[test]
fn reads_every_kind_of_time() {
    let ntp = u64::from(u32::MAX) << 32;
    let kinds = [
        vec![number(22, 4, u64::from(u32::MAX) - 999), number(21, 4, 2_000)],
        vec![number(150, 4, 1_700_000_000), number(151, 4, 1_700_000_003)],
        vec![number(152, 8, 1_700_000_000_500), number(153, 8, 1_700_000_003_500)],
        vec![number(154, 8, 5 << 32), number(155, 8, 8 << 32)],
        vec![number(156, 8, ntp), number(157, 8, 2 << 32)],
        vec![number(158, 4, 4_000_000), number(159, 4, 1_000_000)],
        vec![number(161, 2, 3_000)],
        vec![number(162, 4, 3_000_000)],
    ];
    for times in kinds {
        assert_eq!(flow(&record(&times)).duration, Duration::from_secs(3), "{times:?}");
    }
}

#[test]
fn reads_every_kind_of_rate_in_records_and_in_options() {
    let kinds = [
        (vec![number(34, 4, 100)], 100_000),
        (vec![number(34, 4, 0)], 1_000 * ASSUMED),
        (vec![number(50, 2, 100)], 100_000),
        (vec![number(305, 4, 1), number(306, 4, 99)], 100_000),
        (vec![number(305, 4, 2), number(306, 4, 3)], 2_500),
        (vec![number(305, 4, 100)], 100_000),
        (vec![number(307, 4, 10), number(308, 4, 90)], 10_000),
        (vec![number(309, 4, 5), number(310, 4, 100)], 20_000),
        (vec![number(311, 8, 0.001_f64.to_bits())], 1_000_000),
        (vec![number(311, 4, 0.25_f32.to_bits().into())], 4_000),
        (vec![number(34, 8, u64::MAX)], u64::MAX),
    ];
    for (rate, bytes) in kinds {
        assert_eq!(flow(&record(&rate)).bytes, bytes, "{rate:?}");
        let scoped = |scope| [&[number(scope, 4, 0)], &rate[..]].concat();
        let by_ipfix = ipfix(0, 0, 0, &[ipfix_option(&scoped(149)), described(2, 256, &record(&[]))]);
        let by_v9 = v9(0, 0, 0, &[v9_option(&scoped(1)), described(0, 256, &record(&[]))]);
        assert_eq!([flows(&by_ipfix)[0].bytes, flows(&by_v9)[0].bytes], [bytes; 2], "{rate:?}");
    }
}

#[test]
fn the_narrowest_scope_gives_the_rate() {
    let sets = [
        v9_option(&[number(1, 4, 0), number(34, 4, 2)]),
        v9_option(&[number(5, 2, 257), number(34, 4, 3)]),
        v9_option(&[number(2, 4, 9), number(34, 4, 4)]),
        v9_option(&[number(1, 4, 0), number(48, 1, 1), number(50, 4, 5)]),
        described(0, 256, &record(&[number(10, 2, 8)])),
        described(0, 257, &record(&[number(10, 2, 8)])),
        described(0, 257, &record(&[number(10, 2, 9)])),
        described(0, 257, &record(&[number(10, 2, 9), number(48, 2, 1)])),
        described(0, 257, &record(&[number(10, 2, 9), number(48, 2, 1), number(34, 4, 6)])),
    ];
    assert_eq!(volumes(&flows(&v9(0, 0, 0, &sets))), [2_000, 3_000, 4_000, 5_000, 6_000]);
}

#[test]
fn another_domain_shares_named_samplers_only() {
    let mut collector = collector();
    receive(&mut collector, &ipfix(0, 0, 6, &[ipfix_option(&[number(302, 8, 4), number(34, 4, 50)])]));
    let sets = [described(2, 256, &record(&[number(302, 4, 4)])), described(2, 257, &record(&[]))];
    assert_eq!(volumes(&receive(&mut collector, &ipfix(0, 0, 512, &sets))), [50_000, 1_000 * ASSUMED]);
}

#[test]
fn steps_over_variable_length_and_enterprise_fields() {
    let layout = [shorts(&[256, 5, 82, 0xffff, 0x8001, 2]), words(&[9]), layout(&record(&[]))].concat();
    let short = [&[3, 1, 1, 1, 9, 9][..], &values(&record(&[]))].concat();
    let long = [&[255, 1, 4][..], &[1; 260], &[9, 9], &values(&record(&[]))].concat();
    let datagram = ipfix(0, 0, 0, &[set(2, &layout), set(256, &[short, long].concat())]);
    assert_eq!(volumes(&flows(&datagram)), [1_000 * ASSUMED; 2]);
}

#[test]
fn a_bidirectional_record_gives_two_flows() {
    let layout = [shorts(&[256, 4]), layout(&record(&[])), shorts(&[0x8001, 4]), words(&[29_305])].concat();
    let found = flows(&ipfix(0, 0, 0, &[set(2, &layout), set(256, &[values(&record(&[])), words(&[50])].concat())]));
    let found: Vec<_> = found.iter().map(|flow| (flow.destination, flow.bytes / ASSUMED)).collect();
    assert_eq!(found, [(ip("198.18.1.1"), 1_000), (ip("203.0.113.1"), 50)]);
}

#[test]
fn counts_data_before_its_template_and_reads_the_rest() {
    let mut collector = collector();
    let datagram = v9(0, 0, 0, &[set(256, &values(&record(&[]))), described(0, 256, &record(&[]))]);
    assert_eq!(receive(&mut collector, &datagram).len(), 1);
    assert_eq!((collector.counters().before_template, collector.counters().malformed), (1, 0));
}

#[test]
fn a_new_template_replaces_the_old_one() {
    let reversed: Vec<_> = record(&[]).into_iter().rev().collect();
    let found = flows(&ipfix(0, 0, 0, &[described(2, 256, &record(&[])), described(2, 256, &reversed)]));
    assert_eq!(found, [flow(&record(&[])); 2]);
}

#[test]
fn withdraws_one_template_or_all_of_a_kind() {
    for (set_id, withdrawn, left) in [(2, 256, 1), (2, 2, 0), (3, 3, 2)] {
        let templates = [256, 257].map(|id| template(2, id, &record(&[]))).concat();
        let data = [256, 257].map(|id| set(id, &values(&record(&[])))).concat();
        let datagram = ipfix(0, 0, 0, &[templates, set(set_id, &shorts(&[withdrawn, 0])), data]);
        assert_eq!(receive(&mut collector(), &datagram).len(), left);
    }
}

#[test]
fn the_oldest_template_makes_room() {
    let mut collector = collector();
    let mut sets: Vec<_> = (0..=MAX_TEMPLATES as u16).map(|index| template(2, 256 + index, &record(&[]))).collect();
    sets.extend([256, 257, 256 + MAX_TEMPLATES as u16].map(|id| set(id, &values(&record(&[])))));
    assert_eq!(receive(&mut collector, &ipfix(0, 0, 0, &sets)).len(), 2);
    assert_eq!((collector.counters().over_limit, collector.counters().before_template), (1, 1));
}

#[test]
fn refuses_an_overlong_template_and_forgets_the_one_it_replaces() {
    let mut collector = collector();
    let of_length = |fields: usize| described(2, 256, &record(&vec![number(210, 1, 0); fields - 3]));
    assert_eq!(receive(&mut collector, &ipfix(0, 0, 0, &[of_length(MAX_FIELDS), of_length(MAX_FIELDS + 1)])).len(), 1);
    assert_eq!((collector.counters().over_limit, collector.counters().before_template), (1, 1));
}

#[test]
fn refuses_samplers_beyond_the_limit_but_updates_known_ones() {
    let mut collector = collector();
    let sampler = |id, rate| ipfix_option(&[number(302, 4, id), number(34, 4, rate)]);
    let mut sets: Vec<_> = (0..=MAX_RATES as u64).map(|id| sampler(id, 10)).collect();
    sets.extend([sampler(0, 20), sampler(1, 30), described(2, 256, &record(&[number(302, 4, 0)]))]);
    assert_eq!(volumes(&receive(&mut collector, &ipfix(0, 0, 0, &sets))), [20_000]);
    assert_eq!(collector.counters().over_limit, 1);
}
