//! Two sessions, joined by hand.

use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;

use super::frame::{self, Fault};
use super::session::{Output, Session};
use super::*;
use crate::base::units::Time;
use crate::config::Key;

const SECRET: &str = "the secret that both ends share";

fn key(text: &str) -> Key {
    Key::parse(text.as_bytes()).unwrap()
}

fn identity(name: &str) -> Identity {
    Identity { protocol: Protocol::Coop, name: name.to_owned(), asn: 65_000 }
}

fn listener(nonce: u8) -> Session {
    Session::listen(identity("server"), Arc::new([("acme".to_owned(), key(SECRET))].into()), [nonce; 32], Time::ZERO)
}

fn caller(own: Identity, secret: &str) -> Session {
    Session::call(own, &key(secret), [1; 32], Time::ZERO)
}

/// What it has sent, and all else that it has to say.
fn drain(session: &mut Session) -> (Vec<u8>, Vec<Output>) {
    let (mut sent, mut rest) = (Vec::new(), Vec::new());
    while let Some(output) = session.next_output() {
        match output {
            Output::Send(bytes) => sent.extend(bytes),
            other => rest.push(other),
        }
    }
    (sent, rest)
}

/// Passes bytes to and fro, one at a time. Gives each end's bytes and news.
fn run_session(mut ends: [&mut Session; 2], now: Time) -> [(Vec<u8>, Vec<Output>); 2] {
    let mut heard: [(Vec<u8>, Vec<Output>); 2] = Default::default();
    for turn in (0..6).map(|turn| turn % 2) {
        let (sent, news) = drain(ends[turn]);
        for byte in sent.iter() {
            ends[1 - turn].on_bytes(now, &[*byte]);
        }
        heard[turn].0.extend(sent);
        heard[turn].1.extend(news);
    }
    for end in ends.iter_mut() {
        assert_eq!(end.next_output(), None);
    }
    heard
}

fn established() -> (Session, Session) {
    let (mut caller, mut listener) = (caller(identity("acme"), SECRET), listener(2));
    let [(_, first), (_, second)] = run_session([&mut caller, &mut listener], Time::ZERO);
    assert_eq!((first, second), (vec![Output::Up(identity("server"))], vec![Output::Up(identity("acme"))]));
    (caller, listener)
}

fn query() -> Message {
    Message { kind: Kind::QUERY, body: vec![1, 2, 3] }
}

fn down(fault: Fault) -> Output {
    Output::Down(fault.to_string())
}

#[test]
fn a_session_opens_carries_messages_is_kept_alive_and_closes() {
    let (mut caller, mut listener) = established();
    for now in (1..60).map(|seconds| Time::ZERO + Duration::from_secs(seconds)) {
        for end in [&mut caller, &mut listener] {
            end.advance(now);
        }
        assert!(run_session([&mut caller, &mut listener], now).iter().all(|(_, news)| news.is_empty()));
    }
    let now = Time::ZERO + Duration::from_secs(60);
    caller.send(now, query());
    caller.close(now);
    let [_, (_, news)] = run_session([&mut caller, &mut listener], now);
    assert_eq!(news, [Output::Received(query()), Output::Down("the other end closed it".to_owned())]);
}

#[test]
fn silence_ends_a_handshake_in_5_s_and_a_session_in_15() {
    for (mut session, seconds) in [(listener(2), 5), (established().0, 15)] {
        session.advance(Time::ZERO + Duration::from_millis(seconds * 1_000 - 1));
        assert_eq!(drain(&mut session).1, []);
        session.advance(Time::ZERO + Duration::from_secs(seconds));
        assert_eq!(drain(&mut session).1, [down(Fault::HoldTime)]);
    }
}

#[test]
fn a_wrong_key_and_an_unknown_name_fail_alike_at_both_ends() {
    for (name, secret) in [("acme", "some other secret altogether"), ("stranger", SECRET)] {
        for (_, news) in run_session([&mut caller(identity(name), secret), &mut listener(2)], Time::ZERO) {
            assert_eq!(news, [down(Fault::Authentication)]);
        }
    }
}

#[test]
fn a_caller_of_the_other_protocol_is_refused() {
    let own = Identity { protocol: Protocol::Sites, ..identity("acme") };
    assert_eq!(run_session([&mut caller(own, SECRET), &mut listener(2)], Time::ZERO)[1].1, [down(Fault::Version)]);
}

#[test]
fn a_recorded_session_cannot_be_played_again_to_either_end() {
    let [(called, _), (answered, _)] =
        run_session([&mut caller(identity("acme"), SECRET), &mut listener(2)], Time::ZERO);
    let next_caller = Session::call(identity("acme"), &key(SECRET), [9; 32], Time::ZERO);
    for (mut victim, recording) in [(listener(3), called), (next_caller, answered)] {
        victim.on_bytes(Time::ZERO, &recording);
        assert_eq!(drain(&mut victim).1, [down(Fault::Authentication)]);
    }
}

#[test]
fn a_message_cannot_be_repeated_or_turned_back_on_its_sender() {
    let (mut caller, mut listener) = established();
    caller.send(Time::ZERO, query());
    let (bytes, _) = drain(&mut caller);
    listener.on_bytes(Time::ZERO, &bytes.repeat(2));
    assert_eq!(drain(&mut listener).1, [Output::Received(query()), down(Fault::Authentication)]);
    caller.on_bytes(Time::ZERO, &bytes);
    assert_eq!(drain(&mut caller).1, [down(Fault::Authentication)]);
}

#[test]
fn a_flood_of_sound_messages_ends_the_session() {
    let (mut caller, mut listener) = established();
    for _ in 0..1_001 {
        caller.send(Time::ZERO, query());
    }
    listener.on_bytes(Time::ZERO, &drain(&mut caller).0);
    assert_eq!(drain(&mut listener).1.last(), Some(&down(Fault::Flood)));
}

#[test]
fn no_message_is_over_4096_bytes_and_a_longer_one_is_refused_at_its_header() {
    let messages = Message::pack(Kind::UPDATE, &[7, 7], vec![vec![1; 21]; 1_000]);
    assert!(messages.iter().all(|message| message.untagged().len() + frame::TAG <= 4_096 && message.body[1] == 7));
    assert_eq!(messages.iter().map(|message| message.body.len() - 2).sum::<usize>(), 21_000);
    assert_eq!(frame::unframe(&mut &[&[0xff; 16][..], &[0x10, 1, 4]].concat()[..]), Err(Fault::Header));
}

/// The tag was worked out from `docs/development/protocols.md` with Python's `hmac`.
#[test]
fn the_first_open_is_as_the_specification_has_it() {
    let hex: String = drain(&mut caller(identity("acme"), SECRET)).0.iter().map(|byte| format!("{byte:02x}")).collect();
    let body = format!("0102000f0000fde8{}000461636d65", "01".repeat(32));
    let tag = "3bc31f2fd10e5e9c5e2fc11f8eea09c65a96171073554826ad0b4846a76dd18f";
    assert_eq!(hex, format!("{}006101{body}{tag}", "ff".repeat(16)));
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(100))]

    #[test]
    fn no_changed_bit_goes_unnoticed(place in any::<prop::sample::Index>(), bit in 0..8) {
        let (mut caller, mut listener) = established();
        caller.send(Time::ZERO, query());
        let (mut bytes, _) = drain(&mut caller);
        *place.get_mut(&mut bytes) ^= 1_u8 << bit;
        listener.on_bytes(Time::ZERO, &bytes);
        prop_assert!(drain(&mut listener).1.iter().all(|news| matches!(news, Output::Down(_))));
    }
}
