//! A train of STAMP probes. The reflector's stamps tell when each arrived, whatever the way back does to its reply.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::listener::read_clock;
use super::packet::{self as stamp, ClockReading, Packet, Timestamp};
use crate::base::units::Millis;
use crate::config::Peer;
use crate::engine::peers::Stream;

pub struct StampTrain {
    to: SocketAddr,
    peer: Arc<Peer>,
    /// The first packet's timestamp. Each later one is a unit later, by which its reply is known.
    first: ClockReading,
    began: Timestamp,
    /// By the reflector's clock.
    received: Vec<Option<Timestamp>>,
}

impl StampTrain {
    pub fn new(to: SocketAddr, peer: Arc<Peer>, length: usize) -> Self {
        let first = read_clock();
        Self { to, peer, first, began: first.time, received: vec![None; length] }
    }

    /// The UDP payloads. They are of no stream, so the far site leaves them out of the delays that it reports.
    pub fn requests(&self, first_number: u16, size: u16) -> impl Iterator<Item = Vec<u8>> {
        (0..self.received.len() as u32).map(move |place| {
            let mut sent = self.first;
            sent.time.0 = sent.time.0.wrapping_add(place.into());
            stamp::request(u32::from(first_number) + place, sent, Stream::default(), size.into(), self.peer.stamp_key())
        })
    }

    /// `wall` is when the first packet is sent.
    pub fn begin(&mut self, wall: Duration) {
        self.began = Timestamp::of(wall);
    }

    /// A reply counts once, from the address and port that were probed, and under the peer's key.
    pub fn read(&mut self, from: SocketAddr, bytes: &[u8]) -> Option<()> {
        let is_from_peer = (from.ip(), from.port()) == (self.to.ip(), self.to.port());
        let packet = is_from_peer.then(|| Packet::open(bytes, self.peer.stamp_key()))??;
        let place = usize::try_from(packet.echoed().0.wrapping_sub(self.first.time.0)).ok()?;
        self.received.get_mut(place)?.get_or_insert(packet.received());
        Some(())
    }

    pub fn arrivals(&self) -> impl Iterator<Item = (usize, Millis)> {
        self.received.iter().enumerate().filter_map(|(place, at)| Some((place, (*at)?.since(self.began))))
    }
}
