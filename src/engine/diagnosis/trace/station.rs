//! What one hop, or the target, has answered, and how often it is probed.

use std::net::IpAddr;
use std::time::Duration;

use crate::base::units::{Share, Time};

const GAP: Duration = Duration::from_millis(200);
/// Linux, and so most small routers, send one ICMP error a second to any one host.
const SLOW_GAP: Duration = Duration::from_millis(1_200);
/// Fewer lost probes than this may be bad luck on any path.
const FEWEST_LOSSES: u32 = 3;
/// A hop is slowed once it has missed so many, and one for every two answers. Answers count two seconds sooner
/// than losses do, so a hop that truly loses 20 % is seldom slowed.
const LOSSES_TO_SLOW: u32 = 8;
/// Of the routers that answer for one hop, as when the route changes during a trace.
const MAX_ADDRESSES: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Without those that are under way.
    pub sent: u32,
    pub lost: u32,
}

impl Tally {
    pub fn received(self) -> u32 {
        self.sent - self.lost
    }

    pub fn loss(self) -> Share {
        Share(f64::from(self.lost) / f64::from(self.sent.max(1)))
    }

    pub fn shows_loss(self) -> bool {
        self.lost >= FEWEST_LOSSES
    }

    /// By three standard errors, so that chance alone does it about once in 700 times.
    pub fn clearly_loses_more_than(self, other: Self) -> bool {
        if self.sent == 0 || other.sent == 0 {
            return false;
        }
        let pooled = Self { sent: self.sent + other.sent, lost: self.lost + other.lost }.loss().0;
        let variance = pooled * (1.0 - pooled) * (1.0 / f64::from(self.sent) + 1.0 / f64::from(other.sent));
        self.loss().0 - other.loss().0 > 3.0 * variance.sqrt()
    }

    /// The chance of losing no more than this where `loss` is the truth. `loss` must be under 1.
    pub fn chance_of_so_few_losses(self, Share(loss): Share) -> f64 {
        let mut term = (1.0 - loss).powf(self.sent.into());
        let mut sum = term;
        for lost in 0..self.lost {
            term *= f64::from(self.sent - lost) / f64::from(lost + 1) * loss / (1.0 - loss);
            sum += term;
        }
        sum
    }
}

#[derive(Debug, Default)]
pub struct Station {
    pub due: Time,
    pub tally: Tally,
    /// It is probed slowly, and its count goes on.
    pub is_spared: bool,
    /// Since when it is probed slowly and counted afresh, and its count until then.
    slowed: Option<(Time, Tally)>,
    /// Each with the number of its answers.
    addresses: Vec<(IpAddr, u32)>,
    rtts: Vec<Duration>,
}

impl Station {
    pub fn is_slowed(&self) -> bool {
        self.slowed.is_some()
    }

    pub fn reschedule(&mut self, now: Time, slowly: bool) {
        let gap = if slowly || self.is_spared || self.is_slowed() { SLOW_GAP } else { GAP };
        // It keeps its pace through a late turn of the loop, but does not catch up after a long wait.
        self.due = (self.due + gap).max(now + gap * 9 / 10);
    }

    pub fn count_answer(&mut self, sent: Time, from: Option<IpAddr>, rtt: Option<Duration>) {
        self.tally_for(sent).sent += 1;
        self.rtts.extend(rtt);
        let Some(from) = from else { return };
        if let Some((_, answers)) = self.addresses.iter_mut().find(|(known, _)| *known == from) {
            *answers += 1;
        } else if self.addresses.len() < MAX_ADDRESSES {
            self.addresses.push((from, 1));
        }
        self.addresses.sort_by_key(|(_, answers)| std::cmp::Reverse(*answers));
    }

    pub fn count_loss(&mut self, sent: Time) {
        let tally = self.tally_for(sent);
        tally.sent += 1;
        tally.lost += 1;
    }

    fn tally_for(&mut self, sent: Time) -> &mut Tally {
        match &mut self.slowed {
            Some((since, earlier)) if sent < *since => earlier,
            _ => &mut self.tally,
        }
    }

    pub fn slow_down_if_needed(&mut self, now: Time) {
        if !self.is_slowed() && self.tally.lost >= LOSSES_TO_SLOW.max(self.tally.received().div_ceil(2)) {
            self.slowed = Some((now, std::mem::take(&mut self.tally)));
            self.due = now + SLOW_GAP;
        }
    }

    /// What to show of it: the fresh count, unless that has no answer yet.
    pub fn shown_tally(&self) -> Tally {
        match self.slowed {
            Some((_, Tally { sent, lost })) if self.tally.received() == 0 => {
                Tally { sent: sent + self.tally.sent, lost: lost + self.tally.lost }
            }
            _ => self.tally,
        }
    }

    pub fn tally_at_full_pace(&self) -> Tally {
        self.slowed.map_or(self.tally, |(_, earlier)| earlier)
    }

    /// The one that has answered most.
    pub fn address(&self) -> Option<IpAddr> {
        self.addresses.first().map(|(address, _)| *address)
    }

    pub fn other_addresses(&self) -> Vec<IpAddr> {
        self.addresses.iter().skip(1).map(|(address, _)| *address).collect()
    }

    pub fn median_rtt(&self) -> Option<Duration> {
        let mut rtts = self.rtts.clone();
        rtts.sort();
        rtts.get(rtts.len() / 2).copied()
    }
}
