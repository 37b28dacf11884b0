mod export;
mod properties;
mod rates;
mod records;
mod sflow;
mod streams;
mod templates;

use export::*;

use super::*;

const EXPORTER: &str = "192.0.2.1";
/// The rate that the collector under test assumes, so that it shows when none was found.
const ASSUMED: u64 = 7;

fn ip(address: &str) -> IpAddr {
    address.parse().unwrap()
}

fn collector() -> Collector {
    Collector::new(&[ip(EXPORTER)], ASSUMED as u32)
}

fn receive_from(collector: &mut Collector, address: &str, port: u16, datagram: &[u8]) -> Vec<Flow> {
    let mut flows = Vec::new();
    collector.receive(SocketAddr::new(ip(address), port), datagram, |flow| flows.push(flow));
    flows
}

fn receive(collector: &mut Collector, datagram: &[u8]) -> Vec<Flow> {
    receive_from(collector, EXPORTER, 5_000, datagram)
}

/// The flows of a datagram that must be sound.
fn flows(datagram: &[u8]) -> Vec<Flow> {
    let mut collector = collector();
    let flows = receive(&mut collector, datagram);
    assert_eq!(collector.counters(), Counters { datagrams: 1, records: flows.len() as u64, ..Counters::default() });
    flows
}

/// The flow of one record, which v9 and IPFIX must read alike.
fn flow(fields: &[Field]) -> Flow {
    let found = flows(&ipfix(0, 0, 0, &[described(2, 256, fields)]));
    assert_eq!(flows(&v9(0, 0, 0, &[described(0, 256, fields)])), found);
    assert_eq!(found.len(), 1);
    found[0]
}

/// What a datagram adds to the counters, of those that tell of no flow or of a fault.
fn losses(datagram: &[u8]) -> Counters {
    let added = collector().receive(SocketAddr::new(ip(EXPORTER), 5_000), datagram, drop);
    Counters { datagrams: 0, records: 0, ..added }
}

fn volumes(flows: &[Flow]) -> Vec<u64> {
    flows.iter().map(|flow| flow.bytes).collect()
}

/// A record of 1,000 bytes with `more` fields.
fn record(more: &[Field]) -> Vec<Field> {
    [&[(8, octets("203.0.113.1")), (12, octets("198.18.1.1")), number(1, 4, 1_000)], more].concat()
}

fn one_v5_record(sampling: u16, first: u32, last: u32) -> Vec<u8> {
    v5(0, 0, sampling, &[v5_record(&octets("198.18.1.1"), 1_000, first, last)])
}

#[test]
fn reads_netflow_v5() {
    let expected = Flow {
        source: ip("203.0.113.1"),
        destination: ip("198.18.1.1"),
        next_hop: Some(ip("100.64.1.1")),
        output_interface: Some(7),
        bytes: 100_000,
        duration: Duration::from_millis(2_500),
    };
    assert_eq!(flows(&one_v5_record(0x4000 | 100, 500, 3_000)), [expected]);
}

#[test]
fn assumes_a_rate_only_where_none_is_stated() {
    assert_eq!(flows(&one_v5_record(0, 0, 0))[0].bytes, 1_000 * ASSUMED);
    assert_eq!(flows(&one_v5_record(1, 0, 0))[0].bytes, 1_000);
    let mut assuming_zero = Collector::new(&[ip(EXPORTER)], 0);
    assert_eq!(volumes(&receive(&mut assuming_zero, &one_v5_record(0, 0, 0))), [1_000]);
}

#[test]
fn duration_survives_uptime_wrap_and_stays_between_zero_and_an_hour() {
    let duration = |first, last| flows(&one_v5_record(1, first, last))[0].duration;
    assert_eq!(duration(u32::MAX - 999, 1_000), Duration::from_secs(2));
    assert_eq!(duration(2_000, 1_000), Duration::ZERO);
    assert_eq!(duration(0, 90_000_000), Duration::from_secs(3_600));
}

#[test]
fn hears_listed_exporters_only_and_takes_mapped_addresses_as_ipv4() {
    let mut collector = Collector::new(&[ip(EXPORTER), ip("::ffff:192.0.2.2")], 1);
    let heard = ["::ffff:192.0.2.1", "192.0.2.2", "192.0.2.3"]
        .map(|address| receive_from(&mut collector, address, 1, &one_v5_record(1, 0, 0)).len());
    assert_eq!(heard, [1, 1, 0]);
    assert_eq!(collector.counters(), Counters { datagrams: 3, records: 2, unlisted: 1, ..Counters::default() });
}

#[test]
fn counts_malformed_datagrams_and_carries_on() {
    let broken = [
        vec![],
        shorts(&[7; 40]),
        one_v5_record(1, 0, 0)[..60].into(),
        shorts(&[10, 99, 0, 0, 0, 0, 0, 0]),
        ipfix(0, 0, 0, &[shorts(&[256, 0])]),
        ipfix(0, 0, 0, &[shorts(&[256, 40, 1])]),
        ipfix(0, 0, 0, &[template(2, 255, &record(&[]))]),
        ipfix(0, 0, 0, &[set(3, &shorts(&[256, 1, 2, 34, 4]))]),
        v9(0, 0, 0, &[template(0, 256, &[])]),
        v9(0, 0, 0, &[template(0, 256, &[(1, vec![])]), set(256, &[1; 8])]),
        words(&[5, 0, 0, 0, 0, u32::MAX]),
        sflow(0, 0, &[words(&[1, u32::MAX])]),
    ];
    for datagram in broken {
        let mut collector = collector();
        assert_eq!(receive(&mut collector, &datagram), []);
        assert_eq!(collector.counters().malformed, 1, "{datagram:?}");
        assert_eq!(receive(&mut collector, &one_v5_record(1, 0, 0)).len(), 1);
    }
}
