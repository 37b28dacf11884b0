//! Our sender against our reflector, and the sites' messages. The lab holds both against another implementation.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;

use super::packet::{self as stamp, ClockReading, Packet, Timestamp};
use super::reflector::{Arrival, Client, Reflector, Refusal};
use super::sender::Sender;
use crate::base::units::{DestinationId, LinkId, Millis, Share, Time};
use crate::config::tests::{MINIMAL, parse};
use crate::config::{Dscp, Key, Peer, Policy, TargetMethod};
use crate::cooperation::channel::{Kind, Message};
use crate::cooperation::sites::{self as wire, SiteMessage};
use crate::engine::control::{Probe, ProbeId, ReplyKind};
use crate::engine::peers::{Level, Stream};

const STREAM: Stream = Stream(7);
const FAR: ([u8; 4], u16) = ([198, 18, 1, 1], 862);

fn at(millis: u64) -> Timestamp {
    Timestamp::of(Duration::from_millis(1_800_000_000_000 + millis))
}

fn moment(millis: u64) -> ClockReading {
    ClockReading::new(at(millis), Some(Duration::from_millis(1)))
}

fn reflector(key: Option<&Key>) -> Reflector {
    let allow = vec!["203.0.113.0/24".parse().unwrap()];
    Reflector::new(vec![Client { name: Some("branch".to_owned()), allow, key: key.cloned() }])
}

fn answer(reflector: &mut Reflector, packet: &[u8], millis: u64) -> Result<Vec<u8>, Refusal> {
    let arrival = Arrival { from: [203, 0, 113, 1].into(), at: at(millis), ttl: 61 };
    reflector.answer(Time::ZERO, arrival, packet, || moment(millis + 1))
}

/// With a key that nobody else has, if `more` names a file.
fn peer(more: &str) -> Arc<Peer> {
    parse(format!("{MINIMAL}[[peer]]\nname = \"branch\"\n{more}")).unwrap().peers.remove(0)
}

fn send(sender: &mut Sender, peer: &Arc<Peer>, size: u16) -> Vec<u8> {
    let (id, target) = (ProbeId::new(5), FAR.0.into());
    let probe =
        Probe { id, destination: DestinationId(0), link: LinkId(0), target, method: TargetMethod::Stamp, serial: 0 };
    sender.write(Time::ZERO, moment(1_000), &probe, peer, STREAM, size)
}

#[test]
fn a_reply_gives_the_transit_once_and_only_from_where_the_probe_went() {
    for (settings, size, length) in
        [("", 0, 44), ("", 200, 200), ("key-file = \"k\"", 56, 112), ("key-file = \"k\"", 900, 900)]
    {
        let (peer, mut sender) = (peer(settings), Sender::default());
        let request = send(&mut sender, &peer, size);
        let reply = answer(&mut reflector(peer.stamp_key()), &request, 6_020).unwrap();
        assert_eq!((request.len(), reply.len()), (length, length));
        assert_eq!(sender.read(SocketAddr::from((FAR.0, 863)), &reply), None);
        let ReplyKind::Reflected(stamps) = sender.read(FAR.into(), &reply).unwrap().kind else { panic!() };
        assert!((stamps.transit.0 - 5_020.0).abs() < 1e-3 && stamps.synchronised, "{stamps:?}");
        assert_eq!(sender.read(FAR.into(), &reply), None);
    }
}

#[test]
fn under_a_key_neither_end_takes_a_changed_or_an_open_packet() {
    let (peer, mut sender) = (peer("key-file = \"k\""), Sender::default());
    let (request, mut far) = (send(&mut sender, &peer, 0), reflector(peer.stamp_key()));
    let changed = |packet: &[u8]| [&packet[..35], &[packet[35] ^ 1], &packet[36..]].concat();
    for forged in [changed(&request), stamp::request(0, moment(0), STREAM, 112, None)] {
        assert_eq!(answer(&mut far, &forged, 0), Err(Refusal::Unreadable));
    }
    assert_eq!(sender.read(FAR.into(), &changed(&answer(&mut far, &request, 0).unwrap())), None);
}

#[test]
fn strangers_floods_and_other_reflectors_get_no_answer() {
    let (mut far, request) = (reflector(None), stamp::request(0, moment(0), STREAM, 0, None));
    let arrival = Arrival { from: [203, 0, 114, 1].into(), at: at(0), ttl: 1 };
    assert_eq!(far.answer(Time::ZERO, arrival, &request, || moment(0)), Err(Refusal::Stranger));
    let bounced = answer(&mut reflector(None), &answer(&mut far, &request, 10).unwrap(), 900_000).unwrap();
    assert_eq!(answer(&mut far, &bounced, 50), Err(Refusal::Loop));
    assert_eq!((0..30_000).filter(|_| answer(&mut far, &request, 10).is_ok()).count(), 19_999);
}

#[test]
fn times_compare_across_the_end_of_the_ntp_era_and_in_ptp_format() {
    let end = Duration::from_secs(2_085_978_496);
    assert_eq!(
        Timestamp::of(end + Duration::from_secs(1)).since(Timestamp::of(end - Duration::from_secs(1))),
        Millis(2e3)
    );
    let mut reply = [0; 44];
    reply[12] = 0x40;
    reply[16..24].copy_from_slice(&(1_800_000_000_u64 << 32 | 250_000_000).to_be_bytes());
    assert_eq!(Packet::open(&reply, None).unwrap().received(), at(250));
}

#[test]
fn the_median_is_fed_back_when_it_changes_and_in_keepalives_and_ignores_replays() {
    let mut far = reflector(None);
    let probe = |far: &mut Reflector, sent: u64, transit: u64| {
        answer(far, &stamp::request(0, moment(sent), STREAM, 0, None), sent + transit).unwrap();
    };
    let news = |far: &mut Reflector, all| {
        Vec::from_iter(far.medians(Time::ZERO, "branch", all).iter().map(|(_, ms)| ms.0.round()))
    };
    for n in 0..16 {
        probe(&mut far, n * 100, 20);
    }
    assert_eq!((news(&mut far, false), news(&mut far, false), news(&mut far, true)), (vec![20.0], vec![], vec![20.0]));
    for n in 0..16 {
        probe(&mut far, n * 100, 9_000);
    }
    for n in 16..23 {
        probe(&mut far, n * 100, 90);
    }
    assert_eq!(news(&mut far, false), [0.0; 0]);
    for n in 23..25 {
        probe(&mut far, n * 100, 90);
    }
    assert_eq!(news(&mut far, false), [90.0]);
}

#[test]
fn messages_read_back_and_a_peers_level_tightens_but_never_loosens() {
    let level = Level {
        dscp: Dscp(46),
        max_one_way_delay: Some(Duration::from_millis(45)),
        max_loss: Share(0.5),
        max_jitter: None,
    };
    let medians = vec![(STREAM, Millis(-4_980.25))];
    assert_eq!(SiteMessage::parse(&wire::levels(&[level])), Some(SiteMessage::Levels(vec![level])));
    assert_eq!(SiteMessage::parse(&wire::feedback(Kind::KEEPALIVE, &medians)[0]), Some(SiteMessage::Feedback(medians)));
    assert_eq!(SiteMessage::parse(&wire::warning(&[Dscp(46)])), Some(SiteMessage::Warning(vec![Dscp(46)])));
    let own = Policy { max_jitter: Some(Duration::from_millis(9)), ..Policy::default() };
    assert_eq!(level.tighten(&own), Policy { max_one_way_delay: level.max_one_way_delay, ..own });
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(300))]

    #[test]
    fn no_reply_is_longer_than_its_request(packet in prop::collection::vec(any::<u8>(), 0..130)) {
        let reply = answer(&mut reflector(None), &packet, 0).ok();
        prop_assert_eq!(reply.map(|reply| reply.len()), Some(packet.len()).filter(|length| *length >= 41));
    }

    #[test]
    fn levels_that_are_read_are_written_the_same(dscp in 0..70_u8, rest in any::<[u8; 12]>(), cut in 12..=13_usize) {
        let body = [&[dscp][..], &rest[..4], &[0, rest[5] & 0x1f], &rest[6..]].concat()[..cut].to_vec();
        let message = Message { kind: Kind::LEVELS, body };
        if let Some(SiteMessage::Levels(levels)) = SiteMessage::parse(&message) {
            prop_assert!(levels[0].max_loss.0 <= 1.0 && levels[0].dscp.0 < 64);
            prop_assert_eq!(wire::levels(&levels), message);
        }
    }
}
