//! The probes under way, so that each counts once.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::targets::Probee;
use crate::units::{DestinationId, LinkId, Time};

/// The number that a probe carries on the wire. It wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProbeId(u32);

impl ProbeId {
    /// Enough for the highest probe rate over the longest timeout.
    pub const BITS: u32 = 20;
    const MASK: u32 = (1 << Self::BITS) - 1;

    pub fn new(number: u32) -> Self {
        Self(number & Self::MASK)
    }

    pub fn number(self) -> u32 {
        self.0
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// On the path's schedule.
    Scheduled,
    /// An extra sample after a loss, to learn sooner whether the path is lossy.
    FollowUp,
    /// Tells whether the path is dead. It is no sample: it was sent because of a loss.
    Burst,
    /// Tries another target or method.
    Scout(Probee),
    /// A scout within a burst, for which the verdict waits.
    BurstScout(Probee),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Waiting,
    /// Counted as lost, though a late reply can still correct that.
    TimedOut,
    Settled,
}

#[derive(Clone, Copy, Debug)]
pub struct Flight {
    pub destination: DestinationId,
    pub link: LinkId,
    pub target: IpAddr,
    pub probee: Probee,
    pub purpose: Purpose,
    pub sent: Time,
    /// A reply after this is too late even to correct a loss.
    pub expires: Time,
    pub stage: Stage,
    /// The far site has shown that it arrived, so a missing reply is no loss on the way out.
    pub delivered: bool,
}

#[derive(Debug, Default)]
pub struct Ledger {
    oldest: ProbeId,
    flights: VecDeque<Flight>,
}

impl Ledger {
    #[cfg(test)]
    pub fn starting_at(oldest: ProbeId) -> Self {
        Self { oldest, flights: VecDeque::new() }
    }

    pub fn open(&mut self, flight: Flight) -> ProbeId {
        let over =
            |old: &Flight| old.stage == Stage::Settled || old.stage == Stage::TimedOut && old.expires < flight.sent;
        while self.flights.front().is_some_and(over) || self.flights.len() > ProbeId::MASK as usize {
            self.flights.pop_front();
            self.oldest = ProbeId::new(self.oldest.0 + 1);
        }
        self.flights.push_back(flight);
        ProbeId::new(self.oldest.0 + self.flights.len() as u32 - 1)
    }

    pub fn get_mut(&mut self, id: ProbeId) -> Option<&mut Flight> {
        self.flights.get_mut(ProbeId::new(id.0.wrapping_sub(self.oldest.0)).0 as usize)
    }
}
