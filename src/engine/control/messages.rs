//! The values that pass between the controller and its driver: probes out, replies in, and what they came to.

use std::net::IpAddr;
use std::time::Duration;

use super::measure::one_way::Stamps;
use super::measure::sent_probes::ProbeId;
use crate::base::units::{DestinationId, LinkId, Millis, Time};
use crate::config::TargetMethod;

/// A probe to send at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub id: ProbeId,
    pub destination: DestinationId,
    pub link: LinkId,
    pub target: IpAddr,
    pub method: TargetMethod,
    /// Differs between a destination's probes that are under way together.
    pub serial: u8,
}

/// A packet that claims to concern one of our probes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reply {
    pub id: ProbeId,
    /// Who answered; for an ICMP error, whom the quoted probe was for.
    pub target: IpAddr,
    pub method: TargetMethod,
    pub kind: ReplyKind,
    /// The link by which it arrived, where that is known.
    pub returned_by: Option<LinkId>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ReplyKind {
    /// `far_time` is the target's time of day when the probe arrived.
    Answer { far_time: Option<Duration> },
    /// The answer of a STAMP reflector.
    Reflected(Stamps),
    /// Unreachable, or out of hops: a loss.
    Undeliverable,
    /// The probe's size is at fault, not the path.
    TooBig,
    /// When it arrived is not known, as just after a step of the wall clock.
    Untimed,
}

/// One measurement, as it entered a window.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sample {
    pub at: Time,
    pub destination: DestinationId,
    pub link: LinkId,
    pub probe: ProbeId,
    pub rtt: Millis,
    /// A late reply: it replaces the loss reported for the same probe.
    pub amends: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Counters {
    pub sent: u64,
    pub answered: u64,
    pub lost: u64,
    /// Answered after their timeout. They count as answered, not as lost.
    pub late: u64,
    /// Failed locally or outlasted a stall, and so count neither way.
    pub void: u64,
    /// Duplicates, and packets that matched no probe.
    pub ignored: u64,
    /// Scheduled probes that the driver came too late for.
    pub delayed: u64,
}
