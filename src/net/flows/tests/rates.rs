//! Sampling rates: how they are stated, what they are for, and the operator's word on them.

use super::*;
use crate::config::tests::{MINIMAL, parse};

fn settings(exporters: &str, more: &str) -> Flows {
    parse(format!("{MINIMAL}[flows]\nlisten = '127.0.0.1:2055'\nexporters = {exporters}\n{more}"))
        .unwrap()
        .flows
        .unwrap()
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
        (vec![number(305, 4, 1), number(304, 2, 3), number(309, 4, 1), number(310, 4, 256)], 256_000),
        (vec![number(305, 4, 1), number(309, 4, 1), number(310, 4, 256)], 256_000),
        (vec![number(34, 4, 1), number(305, 4, 1), number(306, 4, 99)], 100_000),
        (vec![number(304, 2, 1), number(305, 4, 1), number(306, 4, 9), number(34, 4, 9)], 10_000),
        (vec![number(304, 2, 2), number(305, 4, 1), number(306, 4, 9), number(307, 4, 1), number(308, 4, 4)], 5_000),
        (vec![number(304, 2, 4), number(34, 4, 3), number(311, 8, 0.5_f64.to_bits())], 2_000),
        (
            vec![number(304, 2, 6), number(329, 8, 0), number(330, 8, 1_023), number(331, 8, 8), number(332, 8, 15)],
            128_000,
        ),
        (vec![number(390, 2, 1), number(396, 8, 1), number(397, 8, 19)], 20_000),
        (vec![number(305, 4, 1), number(306, 4, 0)], 1_000),
        (vec![number(305, 4, 1)], 1_000 * ASSUMED),
        (vec![number(34, 4, 16_000_000)], 16_000_000_000),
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
fn refuses_samplers_beyond_the_limit_but_updates_known_ones() {
    let mut collector = collector();
    let sampler = |id, rate| ipfix_option(&[number(302, 4, id), number(34, 4, rate)]);
    let mut sets: Vec<_> = (0..=MAX_RATES as u64).map(|id| sampler(id, 10)).collect();
    sets.extend([sampler(0, 20), sampler(1, 30), described(2, 256, &record(&[number(302, 4, 0)]))]);
    assert_eq!(volumes(&receive(&mut collector, &ipfix(0, 0, 0, &sets))), [20_000]);
    assert_eq!(collector.counters().over_limit, 1);
}

#[test]
fn each_scope_keeps_its_rates_apart() {
    for element in [10, 14, 138, 141, 142, 143, 301, 302] {
        let option = |id, rate| ipfix_option(&[number(element, 4, id), number(34, 4, rate)]);
        let naming = |id| described(2, 256, &record(&[number(element, 4, id)]));
        let datagram = ipfix(0, 0, 0, &[option(1, 10), option(2, 20), naming(1), naming(2)]);
        assert_eq!(volumes(&flows(&datagram)), [10_000, 20_000], "{element}");
    }
}

#[test]
fn an_interfaces_rate_is_for_the_flows_that_were_sampled_on_it() {
    let option = |index, rate| v9_option(&[number(2, 4, index), number(48, 1, rate), number(34, 4, rate)]);
    let going = |direction| described(0, 256, &record(&[number(10, 2, 1), number(14, 2, 2), number(61, 1, direction)]));
    assert_eq!(volumes(&flows(&v9(0, 0, 0, &[option(1, 10), option(2, 20), going(0), going(1)]))), [10_000, 20_000]);
}

#[test]
fn options_may_speak_for_another_domain_or_line_card_or_for_the_whole_router() {
    let mut collector = collector();
    let option = |scope, id, rate| ipfix_option(&[number(scope, 4, id), number(34, 4, rate)]);
    receive(&mut collector, &ipfix(0, 0, 0, &[option(149, 1, 10), option(149, 2, 20), option(144, 9, 30)]));
    let of_domain = |domain| receive(&mut collector, &ipfix(0, 0, domain, &[described(2, 256, &record(&[]))]))[0].bytes;
    assert_eq!([1, 2, 3].map(of_domain), [10_000, 20_000, 30_000]);

    let card = |id, rate| v9_option(&[number(3, 4, id), number(34, 4, rate)]);
    let system = v9_option(&[number(1, 0, 0), number(34, 4, 60)]);
    receive(&mut collector, &v9(0, 0, 0, &[system, card(1, 40), card(2, 50)]));
    let of_source = |source| receive(&mut collector, &v9(0, 0, source, &[described(0, 256, &record(&[]))]))[0].bytes;
    assert_eq!([1, 2, 3].map(of_source), [40_000, 50_000, 60_000]);
}

#[test]
fn options_from_another_port_count_unless_that_is_an_exporter_of_its_own() {
    let mut collector = collector();
    let data = v9(0, 0, 0, &[described(0, 256, &record(&[]))]);
    receive_from(&mut collector, EXPORTER, 1, &v9(0, 0, 0, &[v9_option(&[number(1, 4, 0), number(34, 4, 100)])]));
    let heard = [2, 1, 2].map(|port| receive_from(&mut collector, EXPORTER, port, &data)[0].bytes);
    assert_eq!(heard, [100_000, 100_000, 1_000 * ASSUMED]);
}

#[test]
fn a_selection_sequence_multiplies_the_rates_of_its_selectors() {
    let sets = [
        ipfix_option(&[number(301, 4, 7), number(302, 4, 1), number(302, 4, 2), number(302, 4, 3)]),
        ipfix_option(&[number(302, 4, 1), number(304, 2, 5)]),
        ipfix_option(&[number(302, 4, 2), number(304, 2, 1), number(305, 4, 1), number(306, 4, 9)]),
        ipfix_option(&[number(302, 4, 3), number(304, 2, 3), number(309, 4, 1), number(310, 4, 5)]),
        described(2, 256, &record(&[number(301, 4, 7)])),
    ];
    assert_eq!(volumes(&flows(&ipfix(0, 0, 0, &sets))), [50_000]);
}

#[test]
fn a_selectors_statistics_give_its_rate_until_one_is_stated() {
    let statistics = ipfix_option(&[number(302, 4, 1), number(318, 8, 990), number(319, 8, 10)]);
    let stated = ipfix_option(&[number(302, 4, 1), number(34, 4, 100)]);
    let data = described(2, 256, &record(&[number(302, 4, 1)]));
    let sets = [statistics.clone(), data.clone(), stated, statistics, data];
    assert_eq!(volumes(&flows(&ipfix(0, 0, 0, &sets))), [99_000, 100_000]);
}

#[test]
fn a_rate_with_its_bytes_the_wrong_way_round_gives_way_to_the_operators_and_is_counted() {
    for rate in [1_u32, 100, 1_000] {
        let swapped = (34, rate.to_le_bytes().to_vec());
        let in_record = v9(0, 0, 0, &[described(0, 256, &record(std::slice::from_ref(&swapped)))]);
        let in_option = v9(0, 0, 0, &[v9_option(&[number(1, 4, 0), swapped]), described(0, 256, &record(&[]))]);
        let packet = raw_header(11, 1_004, &ipv4_packet(&octets("198.18.1.1"), 1_000));
        for datagram in [in_record, in_option, sflow(0, 0, &[flow_sample(rate.swap_bytes(), 7, &[packet])])] {
            assert_eq!(volumes(&receive(&mut collector(), &datagram)), [1_000 * ASSUMED]);
            assert_eq!(losses(&datagram), Counters { implausible_sampling: 1, ..Counters::default() });
        }
    }
}

#[test]
fn a_record_of_a_sampler_that_has_not_been_described_is_counted_as_such() {
    let mut collector = Collector::new(&[ip(EXPORTER)], 1);
    let of_sampler = |id| described(0, 256, &record(&[number(48, 1, id)]));
    receive(&mut collector, &v9(0, 0, 0, &[of_sampler(0), of_sampler(3)]));
    assert_eq!(collector.counters().unknown_sampling, 1);
    let option = |id| v9_option(&[number(1, 4, 0), number(48, 1, id), number(50, 4, 10 * id)]);
    receive(&mut collector, &v9(0, 0, 0, &[option(1), option(2), of_sampler(1), of_sampler(3)]));
    assert_eq!(collector.counters().unknown_sampling, 2);
}

#[test]
fn the_operators_rate_for_an_exporter_holds_whatever_it_states() {
    let overridden = settings("['192.0.2.1', '192.0.2.2']", "sampling-override = { '192.0.2.1' = 256 }");
    let mut collector = Collector::with_settings(&overridden);
    let heard =
        [EXPORTER, "192.0.2.2"].map(|from| receive_from(&mut collector, from, 1, &one_v5_record(10, 0, 0))[0].bytes);
    assert_eq!(heard, [256_000, 10_000]);
    assert_eq!(Vec::from_iter(collector.exporters().iter().map(|one| one.sampling)), [Some(256.0), Some(10.0)]);
}

#[test]
fn a_reload_keeps_the_templates_and_rates_of_the_exporters_that_stay() {
    let mut collector = Collector::with_settings(&settings("'192.0.2.1'", ""));
    let data = v9(0, 0, 0, &[set(256, &values(&record(&[])))]);
    receive(
        &mut collector,
        &v9(0, 0, 0, &[v9_option(&[number(1, 4, 0), number(34, 4, 100)]), template(0, 256, &record(&[]))]),
    );
    collector.reconfigure(&settings("['192.0.2.9', '192.0.2.1']", "sampling = 5"));
    assert_eq!(volumes(&receive(&mut collector, &data)), [100_000]);
    assert_eq!(volumes(&receive_from(&mut collector, "192.0.2.9", 1, &one_v5_record(0, 0, 0))), [5_000]);
    collector.reconfigure(&settings("'192.0.2.9'", ""));
    assert_eq!((receive(&mut collector, &data), collector.counters().datagrams), (vec![], 4));
}
