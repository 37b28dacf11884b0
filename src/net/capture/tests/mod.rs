//! From frames to observations and volumes, in virtual time.

mod connections;
mod frames;
mod limits;
mod packets;
mod places;

use std::net::SocketAddr;
use std::num::{NonZeroU16, NonZeroU32};
use std::time::Duration;

use etherparse::TcpHeader;
use frames::*;

use super::*;
use crate::base::units::{LinkId, Share, Time};
use crate::engine::passive::observation::Observation;
use crate::engine::traffic::Sent;

const A: LinkId = LinkId(0);
const B: LinkId = LinkId(1);
/// So near the end of the numbers that every test wraps them.
const FIRST: u32 = u32::MAX - 2_500;
const MAX_FLOWS: usize = 256;

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn interface_of(link: LinkId) -> NonZeroU32 {
    NonZeroU32::new(u32::from(link.0) + 10).unwrap()
}

fn settings(taps: Vec<Tap>) -> Settings {
    Settings { taps, max_cpu: Share(1.0), max_flows: MAX_FLOWS, counts_volumes: true }
}

/// One connection of a site with two links. Places in its stream count from its first byte of data.
struct Wire {
    watcher: Watcher,
    now: Time,
    near: SocketAddr,
    far: SocketAddr,
    link: LinkId,
    piece: Option<NonZeroU16>,
    observations: Vec<Observation>,
    volumes: Vec<Sent>,
}

impl Wire {
    fn new() -> Self {
        let taps = [A, B].map(|link| Tap { link, interface: interface_of(link), way: Way::Whole });
        Self {
            watcher: Watcher::new(settings(taps.into()), Sample::everything(7)),
            now: Time::ZERO + Duration::from_secs(1),
            near: address("203.0.113.9:40000"),
            far: address("198.18.1.7:443"),
            link: A,
            piece: None,
            observations: Vec::new(),
            volumes: Vec::new(),
        }
    }

    /// After a handshake of 40 ms, of which nothing is left to report.
    fn open() -> Self {
        let mut wire = Self::new();
        wire.syn().wait(40).syn_ack().settle();
        wire
    }

    fn frame(&mut self, link: LinkId, is_outgoing: bool, headers: &[u8]) -> &mut Self {
        self.watcher.on_frame(&Frame {
            at: self.now,
            interface: interface_of(link).get(),
            is_outgoing,
            is_ethernet: true,
            vlan: None,
            piece: self.piece,
            length: headers.len() as u32,
            headers,
        });
        self.wait(0)
    }

    fn wait(&mut self, millis: u64) -> &mut Self {
        self.now = self.now + ms(millis);
        let batch = self.watcher.take(self.now);
        self.observations.extend(batch.observations);
        self.volumes.extend(batch.volumes);
        self
    }

    fn send(&mut self, header: &TcpHeader, length: u16) -> &mut Self {
        self.frame(self.link, true, &frame(ROUTER, GATEWAY, &[], &segment(self.near, self.far, header, length)))
    }

    /// Replies always come by link b.
    fn receive(&mut self, header: &TcpHeader) -> &mut Self {
        self.frame(B, false, &frame(GATEWAY, ROUTER, &[], &segment(self.far, self.near, header, 0)))
    }

    fn outbound(&self, place: u32) -> TcpHeader {
        tcp(self.near, self.far, FIRST.wrapping_add(place), 1)
    }

    fn inbound(&self, place: u32) -> TcpHeader {
        tcp(self.far, self.near, 1, FIRST.wrapping_add(place))
    }

    fn syn(&mut self) -> &mut Self {
        self.send(&syn(self.near, self.far, FIRST - 1), 0)
    }

    fn syn_ack(&mut self) -> &mut Self {
        self.receive(&TcpHeader { syn: true, ..self.inbound(0) })
    }

    fn data(&mut self, place: u32, length: u16) -> &mut Self {
        self.send(&self.outbound(place), length)
    }

    fn ack(&mut self, place: u32) -> &mut Self {
        self.receive(&self.inbound(place))
    }

    fn sack(&mut self, place: u32, start: u32, end: u32) -> &mut Self {
        let [start, end] = [start, end].map(|edge| FIRST.wrapping_add(edge).to_be_bytes());
        // After an option that is not known.
        self.receive(&with_options(self.inbound(place), &[&[254, 4, 0, 0, 1, 1, 5, 10][..], &start, &end].concat()))
    }

    /// All that has been observed since this was last asked.
    fn settle(&mut self) -> Vec<Observation> {
        self.wait(300);
        std::mem::take(&mut self.observations)
    }

    /// Segments sent and sent again, and the last stall's repeats.
    fn counts(&mut self) -> (u32, u32, u32) {
        let all: Vec<_> = self.settle().into_iter().map(|observation| observation.seen).collect();
        let repeats = all.iter().filter_map(|seen| seen.stall).next_back().map_or(0, |stall| stall.repeats);
        (all.iter().map(|seen| seen.sent).sum(), all.iter().map(|seen| seen.resent).sum(), repeats)
    }

    fn rtts(&mut self) -> Vec<Duration> {
        self.settle().iter().filter_map(|observation| observation.seen.rtt).map(|rtt| rtt.mean).collect()
    }

    fn bytes(&mut self) -> u64 {
        self.wait(300).volumes.drain(..).map(|sent| sent.bytes).sum()
    }
}
