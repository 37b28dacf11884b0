//! The probes that were sent lately: tells whose a reply is, and lets it count once.
//!
//! A packet has room for only 16 bits of a number, beside its identifier. At the highest rates several
//! probes under way share those, and their flows tell them apart.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::packet::{Response, Token};
use super::wire::Seen;
use crate::base::units::{LinkId, Time};
use crate::config::TargetMethod;
use crate::engine::control::ProbeId;

/// The longest `max-timeout`, and a second for rounding.
const KEPT_SECONDS: u32 = 11;
/// As many as the engine can have under way.
const MAX_RECORDS: usize = 1 << ProbeId::BITS;
/// Probes this far apart bear the same number.
const NUMBERS: usize = 1 << u16::BITS;
/// More than a site's classes, links and paths have between them.
const MAX_SYN_PAYLOADS: usize = 64;

/// What a probe was sent for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Errand {
    Sample,
    Contest,
    Check,
    Health,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sent {
    pub id: ProbeId,
    pub errand: Errand,
    /// `None`: by ordinary forwarding.
    pub link: Option<LinkId>,
}

/// A reply is seen twice: on the wire, and after the host's filters.
#[derive(Clone, Copy, PartialEq)]
enum Sighting {
    Awaited,
    /// It has counted, and the same packet may yet come through the filters.
    TakenFromWire,
    /// From now on only the filters' side counts.
    Filtered,
}

struct Record {
    sent: Sent,
    flow: u32,
    second: u32,
    sighting: Sighting,
}

pub struct Ledger {
    /// The oldest first.
    records: VecDeque<Record>,
    next_number: u16,
    second: u32,
    /// The lengths of the data that SYNs have carried lately.
    syn_payloads: VecDeque<u16>,
}

/// Spreads even neighbouring addresses evenly over all numbers.
pub fn scatter(address: IpAddr, salt: u32) -> u32 {
    /// 2⁶⁴ over the golden ratio (Knuth, 6.4).
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    let bits = match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    };
    let mut mixed = 0_u64;
    for word in [(bits >> 64) as u64, bits as u64, salt.into()] {
        mixed = (mixed ^ word).wrapping_mul(MULTIPLIER).rotate_left(32);
    }
    mixed as u32
}

fn flow(target: IpAddr, identifier: u16, port: u16) -> u32 {
    scatter(target, u32::from(identifier) << 16 | u32::from(port))
}

impl Ledger {
    pub fn new(first_number: u16) -> Self {
        Self { records: VecDeque::new(), next_number: first_number, second: 0, syn_payloads: VecDeque::new() }
    }

    /// Forgets the probes that no reply can count for any more.
    pub fn advance(&mut self, now: Time) {
        self.second = now.elapsed().as_secs() as u32;
        while self.records.pop_front_if(|record| record.second + KEPT_SECONDS < self.second).is_some() {}
    }

    /// Gives the token that the probe is to carry. `port` is the source port of a TCP probe, and else 0.
    pub fn add(&mut self, sent: Sent, target: IpAddr, identifier: u16, port: u16) -> Token {
        if self.records.len() == MAX_RECORDS {
            self.records.pop_front();
        }
        // A check by ordinary forwarding stands for real traffic, which the host's filters do apply to.
        let sighting = if sent.link.is_some() { Sighting::Awaited } else { Sighting::Filtered };
        self.records.push_back(Record { sent, flow: flow(target, identifier, port), second: self.second, sighting });
        let number = self.next_number;
        self.next_number = number.wrapping_add(1);
        Token { identifier, number }
    }

    /// A closed port acknowledges a SYN's data too, so its answer is off by that much.
    pub fn note_syn_payload(&mut self, length: u16) {
        if length > 0 && !self.syn_payloads.contains(&length) {
            self.syn_payloads.truncate(MAX_SYN_PAYLOADS - 1);
            self.syn_payloads.push_front(length);
        }
    }

    /// The probe that `response` concerns, unless this sighting of it is not to be passed on.
    pub fn claim(&mut self, response: &Response, seen: Seen) -> Option<Sent> {
        let payloads = self.syn_payloads.iter().filter(|_| response.method == TargetMethod::Tcp);
        let shifted = payloads.map(|length| Token::from_bits(response.token.bits().wrapping_sub((*length).into())));
        let place = std::iter::once(response.token).chain(shifted).find_map(|token| self.find(token, response))?;
        let record = &mut self.records[place];
        let (counts, next) = match (record.sighting, seen) {
            (Sighting::Awaited, Seen::OnWire) => (true, Sighting::TakenFromWire),
            (sighting, Seen::OnWire) => (false, sighting),
            (sighting, Seen::AfterFilters) => (sighting != Sighting::TakenFromWire, Sighting::Filtered),
        };
        record.sighting = next;
        counts.then_some(record.sent)
    }

    fn find(&self, token: Token, response: &Response) -> Option<usize> {
        let wanted = flow(response.target, token.identifier, response.port);
        let later_probes = self.next_number.wrapping_sub(1).wrapping_sub(token.number);
        let newest = self.records.len().checked_sub(usize::from(later_probes) + 1)?;
        (0..=newest).rev().step_by(NUMBERS).find(|place| self.records[*place].flow == wanted)
    }
}
