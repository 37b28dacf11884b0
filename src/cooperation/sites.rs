//! What two sites tell each other once their session is established.

use std::time::Duration;

use crate::base::bytes::Reader;
use crate::base::units::{Millis, Share};
use crate::config::Dscp;
use crate::cooperation::channel::{Kind, Message};
use crate::engine::peers::{Level, Stream};
use crate::net::stamp::packet::Timestamp;

/// Loss travels in parts per million.
const MILLION: f64 = 1e6;

#[derive(Debug, PartialEq)]
pub enum SiteMessage {
    /// They replace all earlier ones.
    Levels(Vec<Level>),
    /// For each stream, the median of the reflector's clock less the sender's.
    Feedback(Vec<(Stream, Millis)>),
    /// The classes that damping keeps off a better path. They too replace all earlier ones.
    Warning(Vec<Dscp>),
    /// The timestamps of probes that have arrived. Only who has seen a probe can know its timestamp.
    Receipts(Vec<Timestamp>),
}

impl SiteMessage {
    pub fn parse(message: &Message) -> Option<Self> {
        let body = Reader(&message.body);
        match message.kind {
            Kind::LEVELS => body.all(read_level).map(Self::Levels),
            Kind::FEEDBACK | Kind::KEEPALIVE => body.all(read_median).map(Self::Feedback),
            Kind::WARNING => body.all(read_dscp).map(Self::Warning),
            Kind::RECEIPTS => body.all(|body| body.array().map(u64::from_be_bytes).map(Timestamp)).map(Self::Receipts),
            _ => None,
        }
    }
}

fn read_dscp(body: &mut Reader<'_>) -> Option<Dscp> {
    body.u8().filter(|number| *number < 64).map(Dscp)
}

fn read_level(body: &mut Reader<'_>) -> Option<Level> {
    let bound = |micros: u32| (micros > 0).then(|| Duration::from_micros(micros.into()));
    Some(Level {
        dscp: read_dscp(body)?,
        max_one_way_delay: bound(body.u32()?),
        max_loss: Some(Share(f64::from(body.u32()?) / MILLION)).filter(|loss| loss.0 <= 1.0)?,
        max_jitter: bound(body.u32()?),
    })
}

fn read_median(body: &mut Reader<'_>) -> Option<(Stream, Millis)> {
    Some((Stream(body.u16()?), Millis(i64::from_be_bytes(body.array()?) as f64 / 1e3)))
}

/// At most one for each DSCP, so that they fit in one message.
pub fn levels(levels: &[Level]) -> Message {
    let micros = |bound: Option<Duration>| bound.map_or(0, |bound| bound.as_micros() as u32).to_be_bytes();
    let entry = |level: &Level| {
        let loss = ((level.max_loss.0 * MILLION).round() as u32).to_be_bytes();
        [&[level.dscp.0][..], &micros(level.max_one_way_delay), &loss, &micros(level.max_jitter)].concat()
    };
    Message { kind: Kind::LEVELS, body: levels.iter().flat_map(entry).collect() }
}

/// `kind` is FEEDBACK or KEEPALIVE.
pub fn feedback(kind: Kind, medians: &[(Stream, Millis)]) -> Vec<Message> {
    let entry = |(stream, median): &(Stream, Millis)| {
        [&stream.0.to_be_bytes()[..], &((median.0 * 1e3).round() as i64).to_be_bytes()].concat()
    };
    Message::pack(kind, &[], medians.iter().map(entry))
}

pub fn warning(damped: &[Dscp]) -> Message {
    Message { kind: Kind::WARNING, body: damped.iter().map(|dscp| dscp.0).collect() }
}

pub fn receipts(arrived: &[Timestamp]) -> Vec<Message> {
    Message::pack(Kind::RECEIPTS, &[], arrived.iter().map(|sent| sent.0.to_be_bytes().into()))
}
