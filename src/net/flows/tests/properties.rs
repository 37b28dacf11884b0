//! Generated datagrams, sound and damaged.

use netflow_parser::NetflowParser;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::*;
use crate::base::testing::seeded;

/// A destination, a byte count, an uptime and a duration.
type Facts = ([u8; 4], u32, u32, u32);

fn facts() -> impl Strategy<Value = Vec<Facts>> {
    vec(([1..224_u8, 0..255, 0..255, 0..255], any::<u32>(), 0..1_u32 << 31, 0..3_600_000_u32), 1..20)
}

/// The same flows in v5, v9 and IPFIX, with the fields rotated by `turn`.
fn netflow(facts: &[Facts], turn: usize) -> [Vec<u8>; 3] {
    let fields = |&(destination, bytes, first, span): &Facts| {
        let mut fields = vec![(8, octets("203.0.113.1")), (12, destination.into()), number(1, 4, bytes.into())];
        fields.extend([number(22, 4, first.into()), number(21, 4, (first + span).into()), number(7, 2, 4_000)]);
        fields.rotate_left(turn);
        fields
    };
    let data = set(256, &facts.iter().flat_map(|facts| values(&fields(facts))).collect::<Vec<_>>());
    let sets = |set_id| [template(set_id, 256, &fields(&facts[0])), data.clone()];
    let fixed: Vec<_> =
        facts.iter().map(|(to, bytes, first, span)| v5_record(to, *bytes, *first, first + span)).collect();
    [v5(0, 0, 0, &fixed), v9(0, 0, 0, &sets(0)), ipfix(0, 0, 0, &sets(2))]
}

/// What `netflow` leaves out: options, variable lengths, enterprise fields and sFlow.
fn intricate() -> [Vec<u8>; 3] {
    let rate = [number(305, 4, 2), number(306, 4, 98)];
    let options = |set_id, header: [u16; 3]| {
        [set(set_id, &[shorts(&header), layout(&rate)].concat()), set(300, &values(&rate))].concat()
    };
    let variable = [shorts(&[256, 5, 82, 0xffff, 0x8001, 2]), words(&[29_305]), layout(&record(&[]))].concat();
    let data = [vec![255, 0, 1, 1, 9, 9], values(&record(&[]))].concat();
    let header = raw_header(1, 99, &ethernet(&[0x8100, 5, 0x0800], &ipv4_packet(&[198, 18, 1, 1], 77)));
    [
        ipfix(0, 0, 0, &[options(3, [300, 2, 1]), set(2, &variable), set(256, &data)]),
        v9(0, 0, 0, &[options(1, [300, 0, 8]), described(0, 256, &record(&[number(154, 8, 1), number(155, 8, 2)]))]),
        sflow(0, 0, &vec![flow_sample(100, 7, &[header, extended_switch(5), extended_router("100.64.1.1")]); 2]),
    ]
}

proptest! {
    #![proptest_config(seeded(200))]

    #[test]
    fn reads_what_was_written_as_netflow_parser_does(facts in facts(), turn in 0..6_usize) {
        for datagram in netflow(&facts, turn) {
            let ours = flows(&datagram);
            let (theirs, error) = NetflowParser::default().parse_bytes_as_netflow_common_flowsets(&datagram);
            prop_assert!(error.is_none(), "{error:?}");
            prop_assert_eq!((ours.len(), theirs.len()), (facts.len(), facts.len()));
            for ((ours, theirs), &(destination, bytes, _, span)) in ours.iter().zip(theirs).zip(&facts) {
                let written = (IpAddr::from(destination), u64::from(bytes) * ASSUMED, u128::from(span));
                prop_assert_eq!((ours.destination, ours.bytes, ours.duration.as_millis()), written);
                prop_assert_eq!((Some(ours.source), Some(ours.destination)), (theirs.src_addr, theirs.dst_addr));
                prop_assert_eq!(theirs.last_seen.zip(theirs.first_seen).map(|(last, first)| last - first), Some(span.into()));
            }
        }
    }

    #[test]
    fn survives_damaged_datagrams(
        facts in facts(),
        damage in vec((vec((any::<Index>(), prop_oneof![Just(0), Just(255), any::<u8>()]), 1..5), any::<Option<Index>>()), 10),
    ) {
        let mut collector = collector();
        for sound in netflow(&facts, 0).into_iter().chain(intricate()) {
            let expected = flows(&sound);
            prop_assert!(!expected.is_empty());
            for (changes, cut) in &damage {
                let mut damaged = sound.clone();
                for (place, byte) in changes {
                    *place.get_mut(&mut damaged) = *byte;
                }
                damaged.truncate(cut.map_or(sound.len(), |cut| cut.index(sound.len())));
                let found = receive(&mut collector, &damaged);
                prop_assert!(found.len() <= damaged.len() / 4);
                prop_assert!(found.iter().all(|flow| flow.duration <= MAX_DURATION));
            }
            // Damage may have announced a rate, but the flows themselves are read as before.
            let ends = |flows: &[Flow]| flows.iter().map(|flow| (flow.source, flow.destination)).collect::<Vec<_>>();
            prop_assert_eq!(ends(&receive(&mut collector, &sound)), ends(&expected));
        }
    }
}
