//! What one connection's segments are read as.

use proptest::prelude::*;

use super::*;
use crate::base::testing::seeded;
use crate::engine::passive::observation::{RttSamples, Seen, Stall};

#[test]
fn a_handshake_is_an_answered_attempt_with_an_rtt_on_the_link_that_it_left_by() {
    let mut wire = Wire::new();
    let [observation] = wire.syn().wait(40).syn_ack().settle()[..] else { panic!("not one observation") };
    let rtt = Some(RttSamples { count: 1, min: ms(40), mean: ms(40) });
    assert_eq!(observation.seen, Seen { attempted: true, answered: true, rtt, ..Seen::default() });
    assert_eq!((observation.host, observation.link, observation.sees_replies), (wire.far.ip(), A, true));
}

#[test]
fn a_repeated_syn_is_reported_at_once_and_gives_no_rtt() {
    let mut wire = Wire::new();
    wire.syn().wait(1_000).syn();
    assert_eq!(wire.observations.last().unwrap().seen.repeated_attempts, 1);
    assert_eq!(wire.wait(40).syn_ack().rtts(), []);
}

#[test]
fn a_reset_answers_an_attempt_and_a_forged_one_does_not() {
    for (place, is_answer) in [(0, true), (77, false)] {
        let mut wire = Wire::new();
        let reset = TcpHeader { rst: true, ..wire.inbound(place) };
        assert_eq!(wire.syn().wait(40).receive(&reset).settle()[0].seen.answered, is_answer);
    }
}

#[test]
fn a_syn_whose_answer_was_lost_within_the_site_is_no_failed_attempt() {
    assert_eq!(Wire::open().wait(700).syn().settle(), []);
}

#[test]
fn rtt_samples_are_summed_up_and_none_comes_from_data_that_was_sent_twice() {
    let mut wire = Wire::open();
    wire.data(0, 1_000).wait(30).ack(1_000).data(1_000, 1_000).wait(50).ack(2_000);
    assert_eq!(wire.settle()[0].seen.rtt, Some(RttSamples { count: 2, min: ms(30), mean: ms(40) }));
    assert_eq!(wire.data(2_000, 1_000).wait(240).data(2_000, 1_000).wait(40).ack(3_000).rtts(), []);
}

#[test]
fn a_selective_acknowledgement_gives_the_rtt_of_a_segment_behind_a_loss() {
    let mut wire = Wire::open();
    wire.data(0, 1_000).data(1_000, 1_000).wait(40).ack(1_000).data(2_000, 1_000).wait(40).sack(1_000, 2_000, 3_000);
    assert_eq!(wire.wait(5).data(1_000, 1_000).wait(40).ack(3_000).rtts(), [ms(40)]);
}

#[test]
fn fast_retransmission_is_loss_but_no_stall() {
    let mut wire = Wire::open();
    wire.data(0, 1_000).wait(30).data(1_000, 1_000).wait(40).sack(0, 1_000, 2_000).wait(10).data(0, 1_000);
    assert_eq!(wire.counts(), (3, 1, 0));
}

#[test]
fn a_stall_and_its_end_are_reported_at_once() {
    let mut wire = Wire::open();
    let last = |wire: &Wire| wire.observations.last().unwrap().seen;
    wire.data(0, 1_000).data(1_000, 1_000).wait(90).data(1_000, 1_000);
    assert_eq!(last(&wire).stall, Some(Stall { repeats: 1, waited: ms(90) }));
    wire.wait(240).data(0, 1_000).data(1_000, 1_000);
    assert_eq!(last(&wire).stall, Some(Stall { repeats: 2, waited: ms(330) }));
    wire.wait(40).ack(2_000);
    assert_eq!((last(&wire).progressed, last(&wire).stall), (true, None));
}

#[test]
fn an_offloaded_packet_counts_as_its_segments_on_the_wire() {
    let mut wire = Wire::open();
    wire.bytes();
    wire.piece = NonZeroU16::new(1_448);
    wire.data(0, 65_160).wait(40).sack(0, 4_344, 65_160).data(0, 4_344);
    assert_eq!(wire.counts(), (48, 3, 0));
    assert_eq!(wire.bytes(), 48 * (1_448 + 40));
}

#[test]
fn a_segment_that_was_overtaken_or_lost_within_the_site_is_not_loss() {
    let mut wire = Wire::open();
    wire.data(0, 1_000).data(2_000, 1_000).wait(2).data(1_000, 1_000).data(4_000, 1_000).wait(300).data(3_000, 1_000);
    assert_eq!(wire.counts(), (5, 0, 0));
    assert_eq!(wire.data(3_000, 1_000).counts(), (1, 1, 1));
}

#[test]
fn a_packet_that_is_seen_twice_counts_once() {
    let mut wire = Wire::open();
    wire.data(0, 1_000).data(1_000, 1_000).data(0, 1_000).data(1_000, 1_000);
    assert_eq!((wire.counts(), wire.bytes()), ((2, 0, 0), 2_080));
}

#[test]
fn keep_alives_and_probes_of_a_closed_window_are_neither_data_nor_stalls() {
    let mut wire = Wire::open();
    wire.data(0, 1_000).wait(40).ack(1_000).settle();
    assert_eq!(wire.data(999, 1).wait(1_000).data(999, 1).wait(1_000).data(999, 0).counts(), (0, 0, 0));
    let closed = TcpHeader { window_size: 0, ..wire.inbound(1_000) };
    assert_eq!(wire.receive(&closed).data(1_000, 1).wait(400).data(1_000, 1).counts(), (0, 0, 0));
    assert_eq!(wire.ack(1_001).data(1_001, 1).wait(400).data(1_001, 1).counts(), (2, 1, 1));
}

#[test]
fn what_the_old_link_lost_does_not_count_against_the_new_one() {
    let mut wire = Wire::open();
    let flow = wire.data(0, 1_000).settle()[0].flow;
    wire.link = B;
    let [observation] = wire.data(0, 1_000).wait(40).ack(1_000).settle()[..] else { panic!("not one observation") };
    assert_eq!((observation.flow, observation.link), (flow, B));
    assert_eq!(observation.seen, Seen { sent: 1, progressed: true, ..Seen::default() });
}

#[test]
fn a_syn_that_is_repeated_by_another_link_has_failed_on_the_first() {
    let mut wire = Wire::new();
    wire.syn().settle();
    wire.link = B;
    let seen: Vec<_> = wire.syn().wait(40).syn_ack().settle().iter().map(|one| (one.link, one.seen)).collect();
    let failed = Seen { repeated_attempts: 1, ..Seen::default() };
    assert_eq!(seen, [(A, failed), (B, Seen { attempted: true, answered: true, ..Seen::default() })]);
}

#[test]
fn without_replies_there_is_still_an_answer_an_rtt_loss_and_a_stall() {
    let mut wire = Wire::new();
    let observation = wire.syn().wait(40).data(0, 0).settle()[0];
    let rtt = observation.seen.rtt.unwrap().min;
    assert_eq!((observation.sees_replies, observation.seen.answered, rtt), (false, true, ms(40)));
    assert_eq!(wire.data(0, 1_000).wait(200).data(1_000, 1_000).wait(45).data(0, 1_000).counts(), (3, 1, 0));
    assert_eq!(wire.data(2_000, 1_000).wait(240).data(2_000, 1_000).counts(), (2, 1, 1));
    assert_eq!(wire.data(3_000, 1_000).wait(40).ack(4_000).data(3_999, 1).counts(), (1, 0, 0));
}

#[test]
fn replies_that_have_moved_out_of_sight_stop_being_awaited() {
    let mut wire = Wire::open();
    for place in (0..5).map(|round| round * 2_000) {
        wire.data(place, 1_000).data(place + 1_000, 1_000).wait(70).data(place, 1_000).wait(5);
    }
    let observations = wire.settle();
    assert_eq!(observations.iter().filter(|observation| observation.seen.stall.is_some()).count(), 2);
    assert!(!observations.last().unwrap().sees_replies);
}

#[test]
fn packets_that_the_capture_missed_give_no_loss_no_stall_and_no_rtt() {
    let mut wire = Wire::open();
    wire.data(0, 1_000).wait(200);
    wire.watcher.on_gap(wire.now);
    wire.wait(1).data(9_000, 1_000).data(5_000, 1_000).wait(1).ack(5_000).wait(38).ack(10_000);
    let [Observation { seen, .. }] = wire.settle()[..] else { panic!("not one observation") };
    assert_eq!((seen.resent, seen.stall, seen.rtt), (0, None, None));

    // The acknowledgements were missed, and the loss is real.
    wire.data(10_000, 1_000).wait(200);
    wire.watcher.on_gap(wire.now);
    assert_eq!(wire.wait(5).data(10_000, 1_000).counts(), (2, 1, 0));
    wire.ack(11_000).data(11_000, 1_000).wait(200);
    wire.watcher.on_gap(wire.now);
    assert_eq!(wire.wait(5).ack(12_000).rtts(), []);
}

#[test]
fn a_connection_that_is_met_midway_counts_no_earlier_data_as_lost() {
    assert_eq!(Wire::new().data(5_000, 1_000).wait(300).data(3_000, 1_000).counts(), (2, 0, 0));
}

#[test]
fn ports_that_are_used_again_begin_a_new_connection() {
    let mut wire = Wire::open();
    wire.data(0, 9_000).settle();
    let accepted = TcpHeader { syn: true, ..wire.outbound(999) };
    assert_eq!(wire.send(&accepted, 0).data(1_000, 1_000).counts(), (1, 0, 0));
    assert!(wire.syn().settle()[0].seen.attempted);
}

#[test]
fn an_acknowledgement_of_what_was_never_sent_is_no_progress() {
    let mut wire = Wire::open();
    assert_eq!(wire.data(0, 1_000).wait(200).ack(50_000_000).wait(40).data(0, 1_000).counts(), (2, 1, 1));
}

proptest! {
    #![proptest_config(seeded(200))]

    /// Gaps may be joined, so some repeats may go uncounted. With few segments none does.
    #[test]
    fn never_more_is_counted_as_sent_again_than_was(places in prop::collection::vec(0..24_u32, 1..40)) {
        let mut wire = Wire::open();
        for place in &places {
            wire.data(place * 1_000, 1_000).wait(2);
        }
        let distinct = std::collections::BTreeSet::from_iter(&places).len();
        let repeats = (places.len() - distinct) as u32;
        let (sent, resent, _) = wire.counts();
        prop_assert_eq!(sent as usize, places.len());
        prop_assert!(resent <= repeats && (distinct > 4 || resent == repeats), "{resent} of {repeats}");
    }
}
