//! NetFlow v9 and IPFIX: layouts, times and padding.

use super::*;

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
fn padding_need_not_be_zeros() {
    let unpadded = |id, body: &[u8]| [shorts(&[id, 4 + body.len() as u16]), body.into()].concat();
    let fields = record(&[]);
    let rate = [number(34, 4, 100)];
    for length in 1..8 {
        let padded = |id, body: Vec<u8>| unpadded(id, &[body, vec![0xa5; length]].concat());
        let sets = |set_id, options_head: [u16; 3]| {
            vec![
                padded(set_id + 1, [shorts(&options_head), layout(&rate)].concat()),
                unpadded(300, &[values(&rate), vec![0xa5; length.min(3)]].concat()),
                padded(set_id, [shorts(&[256, 3]), layout(&fields)].concat()),
                padded(256, values(&fields)),
            ]
        };
        assert_eq!(volumes(&flows(&ipfix(0, 0, 0, &sets(2, [300, 1, 1])))), [100_000], "{length}");
        let with_tail = [v9(0, 0, 0, &sets(0, [300, 0, 4])), vec![0xa5; length]].concat();
        assert_eq!(volumes(&flows(&with_tail)), [100_000], "{length}");
    }
    let long_zeros = set(256, &[values(&fields), vec![0; 40]].concat());
    assert_eq!(flows(&v9(0, 0, 0, &[template(0, 256, &fields), long_zeros])).len(), 1);
}

#[test]
fn a_v9_datagram_that_was_cut_short_does_not_pass_for_padded() {
    let whole = v9(0, 0, 0, &[described(0, 256, &record(&[]))]);
    assert_eq!(losses(&whole[..whole.len() - 2]), Counters { malformed: 1, ..Counters::default() });
}
