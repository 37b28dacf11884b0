//! A socket on which replies arrive, and the time at which each did.

use std::io;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Socket, Type};

use super::packet::Transport;
use super::sender::{BUFFER_BYTES, on_any_port, raw_socket};
use super::wire::{Arrival, Seen};
use super::{filter, wire};
use crate::base::clock::{Clock, wall};
use crate::base::units::{Family, Time};
use crate::engine::control::{Reply, ReplyKind};
use crate::engine::{Event, ProbeEvent};
use crate::net::sys::{Inbox, Received};

/// Packets taken in one go. More than the buffer holds, so only a flood is ever cut short.
const MAX_PACKETS: usize = 32_768;
/// Without a usable stamp, a reply counts only if it cannot have waited longer than this. The
/// queue is then polled closely for a while.
const PROMPT: Duration = Duration::from_millis(3);
const POLLING: Duration = Duration::from_secs(10);

/// What a packet has been read as.
pub enum Packet {
    Reply(Reply),
    /// With the MTU that a "too big" announces.
    CheckReply {
        reply: Reply,
        mtu: Option<u16>,
    },
    ContestReply(Reply),
    HealthReply(Reply),
}

/// When a packet came.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    pub read: Time,
    /// `None` if the kernel's stamp cannot be trusted.
    pub arrived: Option<Time>,
}

#[derive(Clone, Copy)]
enum Kind {
    /// A raw or UDP socket.
    Ordinary(Transport),
    Wire(Family),
}

pub struct Receiver {
    socket: Socket,
    kind: Kind,
    clock: Clock,
    /// Both clocks when the queue was last empty.
    emptied: Reading,
    /// The kernel's count of packets that found the queue full.
    dropped: u32,
    pub unstamped_until: Time,
}

/// The monotonic and the wall clock at one moment.
#[derive(Clone, Copy, Debug)]
pub(super) struct Reading {
    pub now: Time,
    pub wall: Duration,
}

impl Reading {
    fn take(clock: Clock) -> Self {
        // In this order, a pause between the two makes a packet seem younger, never older than its probe.
        let wall = wall();
        Self { now: clock.now(), wall }
    }

    /// When a packet arrived that the kernel stamped after `earlier`. Its stamps are wall-clock
    /// time, so across a step of that clock they tell nothing.
    pub fn arrival(self, earlier: Self, stamp: Option<Duration>) -> Option<Time> {
        let waited = self.now - earlier.now;
        let steady = self.wall.abs_diff(earlier.wall + waited) < Duration::from_millis(1) + waited / 1_000;
        // No packet is much older than the queue, but a stamp from before a step may seem so.
        let plausible = |age: &Duration| steady && *age <= waited + Duration::from_millis(100);
        let age = self.wall.checked_sub(stamp?).filter(plausible)?;
        Some(Time::ZERO + self.now.elapsed().saturating_sub(age))
    }
}

impl Receiver {
    pub fn open(family: Family, transport: Transport, first_identifier: u16, clock: Clock) -> io::Result<Self> {
        let socket = raw_socket(family, transport)?;
        socket.attach_filter(&filter::replies(family, transport, first_identifier))?;
        Self::on(socket, Kind::Ordinary(transport), clock)
    }

    pub fn open_wire(family: Family, first_identifier: u16, stamp_ports: &[u16], clock: Clock) -> io::Result<Self> {
        let socket = wire::open(family, &filter::answers_on_wire(family, first_identifier, stamp_ports))?;
        Self::on(socket, Kind::Wire(family), clock)
    }

    /// Lets a packet socket pass the replies to STAMP's new ports.
    pub fn follow_ports(&self, first_identifier: u16, stamp_ports: impl Fn(Family) -> Vec<u16>) -> io::Result<()> {
        let Kind::Wire(family) = self.kind else { return Ok(()) };
        self.socket.attach_filter(&filter::answers_on_wire(family, first_identifier, &stamp_ports(family)))
    }

    /// For STAMP, with the port that its probes are to come from.
    pub fn open_udp(family: Family, clock: Clock) -> io::Result<(Self, u16)> {
        let (socket, port) = on_any_port(family, Type::DGRAM.nonblocking())?;
        Ok((Self::on(socket, Kind::Ordinary(Transport::Udp), clock)?, port))
    }

    fn on(socket: Socket, kind: Kind, clock: Clock) -> io::Result<Self> {
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::RxqOvfl, &1)?;
        // Refused in a user namespace, where the default size has to do.
        let _ = setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES);
        Ok(Self { socket, kind, clock, emptied: Reading::take(clock), dropped: 0, unstamped_until: Time::ZERO })
    }

    pub fn drain(
        &mut self,
        inbox: &mut Inbox,
        mut read: impl FnMut(Timing, Arrival<'_>, Seen) -> Option<Packet>,
        mut deliver: impl FnMut(Time, Event),
    ) {
        for _ in 0..MAX_PACKETS / Inbox::PACKETS {
            let packets = inbox.fill(&self.socket);
            let is_emptied = packets.len() < Inbox::PACKETS;
            let reading = Reading::take(self.clock);
            for packet in packets {
                if let Some(dropped) = packet.dropped.filter(|dropped| *dropped != self.dropped) {
                    self.dropped = dropped;
                    deliver(reading.now, Event::Probe(ProbeEvent::RepliesDropped));
                }
                let timing = Timing { read: reading.now, arrived: reading.arrival(self.emptied, packet.stamp) };
                let found = self.arrival_of(&packet).and_then(|(arrival, seen)| read(timing, arrival, seen));
                if let Some(found) = found {
                    deliver(reading.now, self.event(found, reading, packet.stamp));
                }
            }
            if is_emptied {
                self.emptied = reading;
                return;
            }
        }
    }

    fn arrival_of<'a>(&self, packet: &Received<'a>) -> Option<(Arrival<'a>, Seen)> {
        let &Received { from, bytes, interface, .. } = packet;
        match self.kind {
            Kind::Ordinary(transport) => {
                Some((Arrival { transport, from: from?, bytes, interface }, Seen::AfterFilters))
            }
            Kind::Wire(family) => Some((Arrival { interface, ..Arrival::read(family, bytes)? }, Seen::OnWire)),
        }
    }

    fn event(&mut self, packet: Packet, reading: Reading, stamp: Option<Duration>) -> Event {
        match packet {
            Packet::Reply(reply) => Event::Probe(self.with_arrival(reply, reading, stamp)),
            Packet::ContestReply(reply) => Event::ContestProbe(self.with_arrival(reply, reading, stamp)),
            Packet::HealthReply(reply) => {
                Event::HealthReply { arrived: reading.arrival(self.emptied, stamp).unwrap_or(reading.now), reply }
            }
            Packet::CheckReply { reply, mtu: None } => Event::Probe(ProbeEvent::CheckReply(reply)),
            Packet::CheckReply { reply, mtu: Some(mtu) } => Event::Probe(ProbeEvent::CheckTooBig { id: reply.id, mtu }),
        }
    }

    fn with_arrival(&mut self, reply: Reply, reading: Reading, stamp: Option<Duration>) -> ProbeEvent {
        if let Some(arrived) = reading.arrival(self.emptied, stamp) {
            return ProbeEvent::Reply { arrived, reply };
        }
        self.unstamped_until = reading.now + POLLING;
        let waited = reading.now - self.emptied.now;
        if waited <= PROMPT {
            return ProbeEvent::Reply { arrived: self.emptied.now + waited / 2, reply };
        }
        ProbeEvent::Reply { arrived: reading.now, reply: Reply { kind: ReplyKind::Untimed, ..reply } }
    }
}
