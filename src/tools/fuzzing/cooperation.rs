//! The targets for STAMP, the authenticated sessions, and the two protocols that those carry.

use std::io::Cursor;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use hmac::Mac;

use super::{SEPARATOR, pieces};
use crate::base::input::document::Document;
use crate::base::units::{BitRate, DestinationId, LinkId, Millis, Price, Time};
use crate::config::provider::Provider;
use crate::config::{Dscp, Key, Peer, Policy, StampMode, TargetMethod};
use crate::cooperation::channel::session::{Output, Session};
use crate::cooperation::channel::{Identity, Kind, Message, Protocol};
use crate::cooperation::prices::pricing::Pricer;
use crate::cooperation::prices::wire::{self as coop_wire, Update};
use crate::cooperation::prices::{FlowId, load_file};
use crate::cooperation::sites::{self as site_wire, SiteMessage};
use crate::engine::control::{Probe, ProbeId, ReplyKind};
use crate::engine::peers::{Level, Stream};
use crate::net::stamp::packet::{self as stamp, ClockReading, Timestamp};
use crate::net::stamp::reflector::{Arrival, Client, Reflector};
use crate::net::stamp::sender::Sender;

static KEY: LazyLock<Key> = LazyLock::new(|| Key::parse(&b"a key for the fuzzer"[..]).expect("a long enough key"));

fn moment(seconds: u64) -> ClockReading {
    ClockReading::new(Timestamp::of(Duration::from_secs(seconds)), None)
}

fn arrival() -> Arrival {
    Arrival { from: [198, 18, 1, 1].into(), at: moment(1_800_000_100).time, ttl: 60 }
}

fn reflector() -> Reflector {
    let client = |key| Client { name: Some("far".to_owned()), allow: Vec::new(), key };
    Reflector::new(vec![client(None), client(Some(KEY.clone()))])
}

/// A sender with one open probe under way, and that probe.
fn sender() -> (Sender, Vec<u8>) {
    let name = String::new();
    let stamp = StampMode::Open;
    let peer =
        Arc::new(Peer { name, port: 862, address: None, key: None, stamp, allow: Vec::new(), synchronised: false });
    let id = ProbeId::new(1);
    let destination = DestinationId(0);
    let target = arrival().from;
    let probe = Probe { id, destination, link: LinkId(0), target, method: TargetMethod::Stamp, serial: 0 };
    let mut sender = Sender::default();
    let request = sender.write(Time::ZERO, moment(1_800_000_000), &probe, &peer, Stream(1), 60);
    (sender, request)
}

/// Packets for a reflector and for a sender. Each comes a second time with the HMAC that no mutation would give it.
pub fn stamp(input: &[u8]) -> usize {
    let mut reflector = reflector();
    let (mut sender, _) = sender();
    let mut replies = 0;
    let mut accepted = 0;
    for piece in pieces(input) {
        let signed = piece.get(..96).zip(piece.get(112..));
        let signed = signed.map(|(head, rest)| [head, &KEY.mac(&[head]).finalize().into_bytes()[..16], rest].concat());
        for packet in signed.iter().map(Vec::as_slice).chain([piece]) {
            if let Ok(reply) = reflector.answer(Time::ZERO, arrival(), packet, || moment(1_800_000_100)) {
                assert_eq!(reply.len(), packet.len());
                accepted += 1;
            }
        }
        if let Some(reply) = sender.read((arrival().from, 862).into(), piece) {
            assert!(matches!(reply.kind, ReplyKind::Reflected(stamps) if stamps.transit.0.is_finite()));
            replies += 1;
        }
    }
    assert!(replies <= 1, "one probe was answered twice");
    assert!(reflector.medians(Time::ZERO, "far", true).iter().all(|(_, median)| median.0.is_finite()));
    accepted + replies
}

pub fn stamp_seeds() -> Vec<Vec<u8>> {
    let (_, request) = sender();
    let reply = reflector().answer(Time::ZERO, arrival(), &request, || moment(1_800_000_100)).expect("an answer");
    let numbered = |key| stamp::request(1, moment(1_800_000_001), Stream(3), 120, key);
    vec![[request, reply].join(SEPARATOR), [numbered(None), numbered(Some(&KEY))].join(SEPARATOR)]
}

fn ends() -> [Session; 2] {
    let own = |name: &str| Identity { protocol: Protocol::Coop, name: name.to_owned(), asn: 65_000 };
    let keyring = Arc::new([("acme".to_owned(), KEY.clone())].into());
    [
        Session::call(own("acme"), &KEY, [1; 32], Time::ZERO),
        Session::listen(own("server"), keyring, [2; 32], Time::ZERO),
    ]
}

/// Hands what one end has sent to the other, and gives it too.
fn pass(ends: &mut [Session; 2], from: usize) -> Vec<u8> {
    let outputs = std::iter::from_fn(|| ends[from].next_output());
    let sent =
        Vec::from_iter(outputs.flat_map(|output| if let Output::Send(bytes) = output { bytes } else { Vec::new() }));
    ends[1 - from].on_bytes(Time::ZERO, &sent);
    sent
}

/// A byte that tells how many true turns come first and which end is fed, and then that end's reads.
/// With its high bit, each piece is instead a type and a body, which the other end signs.
pub fn session(input: &[u8]) -> usize {
    let Some((&options, input)) = input.split_first() else { return 0 };
    let mut ends = ends();
    let fed = usize::from(options >> 2 & 1);
    let is_signed = options >= 128;
    for turn in 0..usize::from(options & 3) {
        pass(&mut ends, turn % 2);
    }
    for piece in pieces(input) {
        match piece.split_first() {
            Some((kind, body)) if is_signed => {
                ends[1 - fed].send(Time::ZERO, Message { kind: Kind(*kind), body: body.to_vec() });
                pass(&mut ends, 1 - fed);
            }
            _ => ends[fed].on_bytes(Time::ZERO, piece),
        }
    }
    let outputs = Vec::from_iter(std::iter::from_fn(|| ends[fed].next_output()));
    let is_forged = |output: &Output| !is_signed && matches!(output, Output::Received(_));
    assert!(!outputs.iter().any(is_forged), "a message was taken that nobody had signed");
    outputs.iter().filter(|output| matches!(output, Output::Up(_) | Output::Received(_))).count()
}

pub fn session_seeds() -> Vec<Vec<u8>> {
    let mut ends = ends();
    let [open, answer, keepalive] = [0, 1, 0].map(|from| pass(&mut ends, from));
    vec![[&[4], &open[..], SEPARATOR, &keepalive].concat(), [&[0], &answer[..]].concat(), vec![128 | 4 | 3, 5, 1, 2]]
}

/// Each piece is a type and a body.
fn messages(input: &[u8]) -> impl Iterator<Item = Message> {
    pieces(input).filter_map(<[u8]>::split_first).map(|(kind, body)| Message { kind: Kind(*kind), body: body.to_vec() })
}

fn seed(message: &Message) -> Vec<u8> {
    [&[message.kind.0], &message.body[..]].concat()
}

pub fn sites(input: &[u8]) -> usize {
    let own = Policy { max_one_way_delay: Some(Duration::from_millis(80)), ..Policy::default() };
    let check = |said: SiteMessage| match said {
        SiteMessage::Levels(levels) => {
            for level in &levels {
                let agreed = level.tighten(&own);
                assert!(agreed.max_one_way_delay.is_some() && agreed.max_one_way_delay <= own.max_one_way_delay);
                assert!((0.0..=own.max_loss.0).contains(&agreed.max_loss.0));
            }
        }
        SiteMessage::Feedback(medians) => assert!(medians.iter().all(|(_, median)| median.0.is_finite())),
        SiteMessage::Receipts(arrived) => assert!(arrived.len() <= input.len() / 8),
        SiteMessage::Warning(damped) => assert!(damped.iter().all(|dscp| dscp.0 < 64)),
    };
    let mut accepted = 0;
    for said in messages(input).filter_map(|message| SiteMessage::parse(&message)) {
        check(said);
        accepted += 1;
    }
    accepted
}

pub fn site_seeds() -> Vec<Vec<u8>> {
    let levels = site_wire::levels(&[Level::of(Dscp(46), &Policy::default())]);
    let feedback = site_wire::feedback(Kind::FEEDBACK, &[(Stream(1), Millis(-20.0))]);
    [&levels, &feedback[0], &site_wire::warning(&[Dscp(46)])].map(seed).into()
}

/// Messages for either side. A piece that begins with `c` is also tried as the load file, which is slow.
pub fn coop(input: &[u8]) -> usize {
    static PROVIDER: LazyLock<Provider> = LazyLock::new(|| {
        let file =
            Document::from_bytes("coop-server.toml", &include_bytes!("../../../examples/coop/coop-server.toml")[..]);
        file.and_then(|file| file.read(Provider::read)).expect("a valid example")
    });
    let mut pricer = Pricer::new(PROVIDER.pricing.clone(), PROVIDER.exits.clone());
    let mut prices = Vec::new();
    let files = pieces(input).filter(|piece| piece.starts_with(b"c"));
    for flows in files.filter_map(|piece| load_file::read("load.csv", Cursor::new(piece.to_vec()), &PROVIDER).ok()) {
        pricer.observe(Time::ZERO, &flows);
    }
    for message in messages(input) {
        let asked = coop_wire::parse_query(&message).into_iter().flatten();
        prices.extend(asked.filter_map(|(prefix, rate)| pricer.price(FlowId { prefix, customer: Some(0) }, rate)));
        prices.extend(Update::parse(&message).into_iter().flat_map(|update| update.prices).map(|(_, price)| price));
    }
    assert!(prices.iter().all(|price| (0.0..=1.0).contains(&price.0)));
    prices.len()
}

pub fn coop_seeds() -> Vec<Vec<u8>> {
    let prefixes = ["198.18.1.0/24", "2001:db8:1::/48"].map(|prefix| prefix.parse().expect("a prefix"));
    let query = coop_wire::query(prefixes.into_iter().map(|prefix| (prefix, BitRate(1e6))));
    let update =
        Update { lifetime: Duration::from_secs(60), prices: prefixes.map(|prefix| (prefix, Price(0.5))).into() };
    vec![
        [&include_bytes!("../../../examples/coop/load.csv")[..], &seed(&query[0])].join(SEPARATOR),
        seed(&update.messages()[0]),
    ]
}
