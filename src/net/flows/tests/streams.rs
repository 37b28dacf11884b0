//! Restarts, and keeping streams apart.

use super::*;

fn data() -> Vec<u8> {
    set(256, &values(&record(&[])))
}

/// Restarts counted in datagrams with these clocks and sequence numbers.
fn restarts(write: impl Fn(u32, u32) -> Vec<u8>, positions: &[(u32, u32)]) -> u64 {
    let mut collector = collector();
    for (clock, sequence) in positions {
        receive(&mut collector, &write(*clock, *sequence));
    }
    collector.counters().restarts
}

#[test]
fn tells_a_restart_from_reordering_and_wrapping_in_every_format() {
    let formats: [fn(u32, u32) -> Vec<u8>; 4] = [
        |clock, sequence| v5(clock, sequence, 0, &[]),
        |clock, sequence| v9(clock, sequence, 0, &[]),
        |clock, sequence| ipfix(clock, sequence, 0, &[]),
        |clock, sequence| sflow(clock, sequence, &[]),
    ];
    for write in formats {
        assert_eq!(restarts(write, &[(9_002, 90), (9_000, 30), (9_001, 60), (9_003, 120)]), 0);
        assert_eq!(restarts(write, &[(u32::MAX - 5, u32::MAX - 5), (10, 10)]), 0);
        assert_eq!(restarts(write, &[(9_000, 90), (9_010, 0), (9_011, 30)]), 1);
        assert_eq!(restarts(write, &[(3_000_000_000, 3_000_000_000), (10, 0), (11, 30)]), 1);
    }
}

#[test]
fn forgets_templates_when_uptime_goes_back() {
    let mut collector = collector();
    receive(&mut collector, &v9(60_000, 5, 0, &[template(0, 256, &record(&[]))]));
    assert_eq!(receive(&mut collector, &v9(100, 6, 0, &[data()])), []);
    assert_eq!(receive(&mut collector, &v9(200, 7, 0, &[described(0, 256, &record(&[]))])).len(), 1);
    assert_eq!((collector.counters().restarts, collector.counters().before_template), (1, 1));
}

#[test]
fn keeps_templates_when_only_the_sequence_goes_back() {
    let mut collector = collector();
    receive(&mut collector, &ipfix(100, 500, 0, &[template(2, 256, &record(&[]))]));
    assert_eq!(receive(&mut collector, &ipfix(101, 0, 0, &[data()])).len(), 1);
    assert_eq!(collector.counters().restarts, 1);
}

#[test]
fn a_new_port_starts_afresh_and_leaves_the_old_one_working() {
    let mut collector = collector();
    receive_from(&mut collector, EXPORTER, 1, &ipfix(0, 0, 0, &[template(2, 256, &record(&[]))]));
    let heard = [2, 1, 2, 1].map(|port| receive_from(&mut collector, EXPORTER, port, &ipfix(0, 0, 0, &[data()])).len());
    assert_eq!(heard, [0, 1, 0, 1]);
    assert_eq!(collector.counters().restarts, 1);
}

#[test]
fn the_longest_silent_stream_makes_room() {
    let mut collector = collector();
    for domain in 0..=MAX_STREAMS as u32 {
        receive(&mut collector, &ipfix(0, 0, domain, &[template(2, 256, &record(&[]))]));
        assert_eq!(receive(&mut collector, &ipfix(0, 0, 0, &[data()])).len(), 1);
    }
    assert_eq!(collector.counters().over_limit, 1);
    assert_eq!([2, 1].map(|domain| receive(&mut collector, &ipfix(0, 0, domain, &[data()])).len()), [1, 0]);
}
