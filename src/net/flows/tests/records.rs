//! Records that are not plain flows: of dropped packets, of single frames, and of events.

use super::*;

#[test]
fn packets_that_the_router_dropped_or_kept_were_not_sent() {
    for width in [1, 4] {
        for status in [0, 64, 66, 127] {
            assert_eq!(flow(&record(&[number(89, width, status)])).bytes, 1_000 * ASSUMED);
        }
        for verdict in [number(89, width, 128), number(89, width, 129), number(89, width, 195), number(233, width, 3)] {
            let datagram = v9(0, 0, 0, &[described(0, 256, &record(&[verdict]))]);
            assert_eq!(receive(&mut collector(), &datagram), []);
            assert_eq!(losses(&datagram), Counters { discarded: 1, ..Counters::default() });
        }
    }
    assert_eq!(flow(&record(&[number(132, 4, 400)])).bytes, 600 * ASSUMED);
}

#[test]
fn a_section_of_a_frame_or_of_a_packet_counts_as_that_packet() {
    let packet = ipv4_packet(&octets("198.18.1.1"), 1_000);
    let offloaded = ipv4_packet(&octets("198.18.1.1"), 0);
    for fields in [
        vec![number(312, 2, 1_014), (315, ethernet(&[0x0800], &packet))],
        vec![number(312, 2, 1_018), (315, ethernet(&[0x8100, 5, 0x0800], &offloaded))],
        vec![(315, ethernet(&[0x8847, 0x0001, 0x0040, 0x0002, 0x0140], &packet))],
        vec![(315, ethernet(&[0x8864, 0x1100, 1, 1_002, 0x21], &packet))],
        vec![(104, ethernet(&[0x0800], &packet)), number(102, 2, 0)],
        vec![(313, packet.clone())],
        vec![(8, octets("203.0.113.1")), (12, octets("198.18.1.1")), number(224, 2, 1_000)],
    ] {
        assert_eq!(flow(&fields), flow(&record(&[])), "{fields:?}");
    }
}

#[test]
fn takes_whichever_count_of_bytes_is_filled_in_and_needs_no_source() {
    let aggregated = flow(&[(45, octets("198.18.1.0")), number(1, 4, 0), number(23, 4, 1_000)]);
    assert_eq!((aggregated.destination, aggregated.bytes), (ip("198.18.1.0"), 1_000 * ASSUMED));
}

#[test]
fn a_record_that_cannot_be_used_is_counted_unless_it_only_tells_of_an_event() {
    let ends = [(8, octets("203.0.113.1")), (12, octets("198.18.1.1"))];
    let packet = ipv4_packet(&octets("198.18.1.1"), 1_000);
    for (fields, unusable) in [
        (ends.to_vec(), 1),
        (vec![number(1, 4, 1_000), number(14, 4, 7)], 1),
        (vec![(315, ethernet(&[0x0800], &packet[..12]))], 1),
        (vec![(313, packet.clone()), number(409, 2, 20)], 1),
        ([&ends[..], &[number(230, 1, 1)]].concat(), 0),
    ] {
        let datagram = ipfix(0, 0, 0, &[described(2, 256, &fields)]);
        assert_eq!(receive(&mut collector(), &datagram), []);
        assert_eq!(losses(&datagram), Counters { unusable, ..Counters::default() }, "{fields:?}");
    }
}
