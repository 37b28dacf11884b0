//! The probes under way, so that each counts once.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::targets::ProbeTarget;
use crate::base::units::{DestinationId, LinkId, Time};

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
    /// Counts only in the loss test of the active path against this alternative.
    LossTest { alternative: LinkId, target: ProbeTarget },
    /// Tells when a path that has just failed answers again.
    BlipCheck,
    /// Tells whether the path is dead. It is no sample: it was sent because of a loss.
    Burst,
    /// Tries another target or method.
    TargetCheck(ProbeTarget),
    /// A target check within a burst, for which the verdict waits.
    BurstTargetCheck(ProbeTarget),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeState {
    Waiting,
    /// Counted as lost, though a late reply can still correct that.
    TimedOut,
    Settled,
}

#[derive(Clone, Copy, Debug)]
pub struct SentProbe {
    pub destination: DestinationId,
    pub link: LinkId,
    pub address: IpAddr,
    pub target: ProbeTarget,
    pub purpose: Purpose,
    pub sent: Time,
    /// A reply after this is too late even to correct a loss.
    pub expires: Time,
    pub state: ProbeState,
    /// The far site has shown that it arrived, so a missing reply is no loss on the way out.
    pub delivered: bool,
}

/// Probes in the order of sending, so that an identifier is a position.
#[derive(Debug, Default)]
pub struct SentProbes {
    oldest: ProbeId,
    probes: VecDeque<SentProbe>,
}

impl SentProbe {
    /// Whether no reply can change anything any more.
    fn is_over(&self, now: Time) -> bool {
        match self.state {
            ProbeState::Waiting => false,
            ProbeState::TimedOut => self.expires < now,
            ProbeState::Settled => true,
        }
    }
}

impl SentProbes {
    #[cfg(test)]
    pub fn starting_at(oldest: ProbeId) -> Self {
        Self { oldest, probes: VecDeque::new() }
    }

    pub fn add(&mut self, probe: SentProbe) -> ProbeId {
        while self.probes.front().is_some_and(|old| old.is_over(probe.sent)) || self.is_out_of_identifiers() {
            self.probes.pop_front();
            self.oldest = ProbeId::new(self.oldest.0 + 1);
        }
        self.probes.push_back(probe);
        ProbeId::new(self.oldest.0 + self.probes.len() as u32 - 1)
    }

    pub fn get(&self, id: ProbeId) -> Option<&SentProbe> {
        self.probes.get(self.position(id))
    }

    pub fn get_mut(&mut self, id: ProbeId) -> Option<&mut SentProbe> {
        self.probes.get_mut(self.position(id))
    }

    fn position(&self, id: ProbeId) -> usize {
        ProbeId::new(id.0.wrapping_sub(self.oldest.0)).0 as usize
    }

    fn is_out_of_identifiers(&self) -> bool {
        self.probes.len() > ProbeId::MASK as usize
    }
}
