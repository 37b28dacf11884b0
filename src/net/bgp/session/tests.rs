use proptest::prelude::*;
use rand::SeedableRng;

use super::*;
use crate::base::units::Family;
use crate::config::tests::{MINIMAL, parse};
use crate::engine::routes::Nlri;

fn at(millis: u64) -> Time {
    Time::ZERO + Duration::from_millis(millis)
}

fn theirs() -> Open {
    let all = PerFamily([true; 2]);
    let capabilities = Capabilities { families: all, sends_paths: all, ..Capabilities::default() };
    Open { asn: 65_000, hold_time: Duration::from_secs(240), identifier: [203, 0, 113, 1].into(), capabilities }
}

fn keepalive() -> Vec<u8> {
    wire::frame(Kind::Keepalive, &[])
}

fn outputs(session: &mut Session) -> Vec<Output> {
    std::iter::from_fn(|| session.next_output()).collect()
}

fn connected() -> Session {
    let mut session = Session::new(&parse(MINIMAL).unwrap().bgp, Random::seed_from_u64(1));
    session.advance(at(0));
    session.on_connect(at(0));
    outputs(&mut session);
    session
}

fn established() -> Session {
    let mut session = connected();
    session.on_bytes(at(0), &[theirs().encode(), keepalive()].concat());
    outputs(&mut session);
    session
}

fn assert_ends_with(session: &mut Session, notification: impl Into<Notification>) {
    let outputs = outputs(session);
    assert!(
        outputs.contains(&Output::Send(notification.into().encode())) && outputs.contains(&Output::Close),
        "{outputs:?}"
    );
}

#[test]
fn establishes_from_bytes_that_come_one_by_one() {
    let mut session = connected();
    for byte in [theirs().encode(), keepalive()].concat().chunks(1) {
        session.on_bytes(at(1), byte);
    }
    assert_eq!(outputs(&mut session).pop(), Some(Output::Event(RouterEvent::Established(wire::tests::ADD_PATH))));
}

#[test]
fn refuses_an_unsuitable_peer_with_the_reason() {
    let cases = [
        (Open { asn: 65_001, ..theirs() }, Fault::BadPeerAs),
        (Open { identifier: [203, 0, 113, 2].into(), ..theirs() }, Fault::BadIdentifier),
        (Open { hold_time: Duration::ZERO, ..theirs() }, Fault::UnacceptableHoldTime),
    ];
    for (open, fault) in cases {
        let mut session = connected();
        session.on_bytes(at(0), &open.encode());
        assert_ends_with(&mut session, fault);
    }
}

#[test]
fn holds_for_nine_seconds_whatever_the_router_proposes() {
    let mut session = established();
    for tenth in 1..90 {
        session.advance(at(tenth * 100));
    }
    let keepalives = outputs(&mut session).into_iter().filter(|output| *output == Output::Send(keepalive())).count();
    assert!((2..=4).contains(&keepalives));
    session.advance(at(9_000));
    assert_ends_with(&mut session, Fault::HoldTimerExpired);
}

#[test]
fn a_bad_header_or_an_unexpected_message_ends_the_session() {
    let oversized = [&[0xff; 16][..], &[0x10, 1, 2]].concat();
    let cases = [
        (vec![0; 19], Fault::NotSynchronized.into()),
        (oversized, Fault::BadMessageLength.with(&[0x10, 1])),
        (theirs().encode(), Fault::UnexpectedInEstablished.into()),
    ];
    for (bytes, notification) in cases {
        let mut session = established();
        session.on_bytes(at(1), &bytes);
        assert_ends_with(&mut session, notification);
    }
}

#[test]
fn takes_an_extended_message_in_pieces_from_a_router_that_offers_them() {
    let capabilities = Capabilities { extended_messages: true, ..theirs().capabilities };
    let withdrawn = [0, 0, 0, 1, 24, 198, 18, 1].repeat(8_000);
    let update = wire::frame(Kind::Update, &[&64_000_u16.to_be_bytes()[..], &withdrawn, &[0, 0]].concat());
    let mut session = connected();
    for piece in [Open { capabilities, ..theirs() }.encode(), keepalive(), update].concat().chunks(1_500) {
        session.on_bytes(at(1), piece);
    }
    let last = outputs(&mut session).pop();
    let Some(Output::Event(RouterEvent::Update(update))) = last else { panic!("{last:?}") };
    assert_eq!(update.withdrawn.len(), 8_000);
}

#[test]
fn reconnects_with_a_growing_but_bounded_back_off() {
    let (mut session, mut now, mut waits) = (connected(), at(0), Vec::new());
    for _ in 0..8 {
        session.on_disconnect(now, "refused".to_owned());
        waits.push(session.deadline() - now);
        now = session.deadline();
        session.advance(now);
        assert_eq!(outputs(&mut session).pop(), Some(Output::Connect));
    }
    assert!(waits[..5].is_sorted() && waits[0] <= FIRST_BACKOFF, "{waits:?}");
    assert!((Duration::from_secs(3)..=LONGEST_BACKOFF).contains(&waits[7]));
}

#[test]
fn merges_updates_only_where_that_keeps_their_meaning() {
    let nlri = Nlri { prefix: "198.18.1.0/24".parse().unwrap(), path_id: 1 };
    let path = |asn| (wire::tests::path("100.64.1.1", &[asn], &[]), vec![nlri]);
    let announce = |asns: &[u32]| Update { announced: asns.iter().copied().map(path).collect(), ..Update::default() };
    let withdraw = Update { withdrawn: vec![nlri], ..Update::default() };
    let malformed = Update { malformed: Some(1), ..withdraw.clone() };
    let end = Update { end_of_rib: Some(Family::V4), ..Update::default() };
    let cases = [
        (vec![announce(&[1]), announce(&[2]), announce(&[3]), announce(&[4])], announce(&[1, 2, 3]), 1),
        (vec![withdraw.clone(), announce(&[1])], Update { withdrawn: vec![nlri], ..announce(&[1]) }, 0),
        (vec![announce(&[1]), withdraw.clone(), announce(&[2])], announce(&[1]), 2),
        (vec![withdraw.clone(), malformed], withdraw, 1),
        (vec![announce(&[1]), end], announce(&[1]), 1),
    ];
    for (mut updates, merged, left) in cases {
        let mut session = established();
        let mut first = updates.remove(0);
        for update in updates {
            session.emit(RouterEvent::Update(update));
        }
        session.merge_next_updates(&mut first, 3);
        assert_eq!(first, merged);
        assert_eq!(outputs(&mut session).len(), left);
    }
}

#[test]
fn the_table_is_whole_at_end_of_rib_or_after_a_pause() {
    let loaded = |session: &mut Session, now| {
        session.advance(now);
        outputs(session).contains(&Output::Event(RouterEvent::Loaded))
    };
    let (v4_end, v6_end) =
        (wire::frame(Kind::Update, &[0; 4]), wire::frame(Kind::Update, &[0, 0, 0, 6, 0x80, 15, 3, 0, 2, 1]));
    let mut session = established();
    session.on_bytes(at(10), &v4_end);
    assert!(!loaded(&mut session, at(1_000)) && loaded(&mut session, at(1_010)));
    let mut session = established();
    session.on_bytes(at(10), &[v4_end, v6_end].concat());
    assert!(loaded(&mut session, at(10)));
}

#[test]
fn passes_on_a_request_for_a_refresh() {
    let mut session = established();
    session.on_bytes(at(1), &wire::frame(Kind::RouteRefresh, &[0, 2, 0, 1]));
    assert_eq!(outputs(&mut session), [Output::Event(RouterEvent::Refresh(Family::V6))]);
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(500))]

    #[test]
    fn garbage_in_any_state_is_survived_in_bounded_memory(
        messages in prop::collection::vec((0..7_u8, prop::collection::vec(any::<u8>(), 0..60), any::<bool>()), 1..5),
        up in any::<bool>(),
    ) {
        let mut session = if up { established() } else { connected() };
        for (kind, body, framed) in messages {
            let header = [&[0xff; 16][..], &[0, 19 + body.len() as u8, kind]].concat();
            session.on_bytes(at(1), &[if framed { &header[..] } else { &[] }, &body].concat());
            prop_assert!(session.partial.len() < wire::MAX_MESSAGE);
        }
    }
}
