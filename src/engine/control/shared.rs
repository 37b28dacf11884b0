//! What all destinations share, and how it is lent to one of them.

use std::collections::{BTreeSet, VecDeque};

use super::balance::LinkHeadroom;
use super::budget::ProbeBudget;
use super::decide::own_load::Arrivals;
use super::failure::Blips;
use super::host_cap::HostCap;
use super::scheduler::Scheduler;
use super::{Random, Sample};
use crate::base::units::{DestinationId, LinkId, LinkSet, Millis, Time};
use crate::config::Policy;

/// What holds for a link whatever the destination.
#[derive(Debug)]
pub struct Links {
    /// The links that have a carrier.
    pub carrier: LinkSet,
    /// The links that the operator has told traffic to leave.
    pub drained: LinkSet,
    /// The links that are kept for failures.
    pub backup_only: LinkSet,
    /// By link: the delay that its paths are forgiven when they are compared.
    pub biases: [Millis; LinkId::LIMIT],
    pub headroom: LinkHeadroom,
    /// Indexed by link.
    pub blips: [Blips; LinkId::LIMIT],
    pub arrivals: [Arrivals; LinkId::LIMIT],
}

impl Links {
    /// How much slower than the path by `active` that by `other` may be, and still be its equal.
    pub fn favour(&self, other: LinkId, active: LinkId) -> Millis {
        Millis(self.biases[other.index()].0 - self.biases[active.index()].0)
    }
}

#[derive(Debug)]
pub struct Shared {
    pub random: Random,
    pub links: Links,
    pub scheduler: Scheduler,
    pub budget: ProbeBudget,
    pub host_cap: HostCap,
    /// The destinations found to stay for their own load, which the driver has yet to hear of.
    pub own_loads: BTreeSet<DestinationId>,
    /// `None` unless somebody asked for the samples.
    pub samples: Option<VecDeque<Sample>>,
}

/// What a part of a destination works with while it handles one event.
pub struct Context<'a> {
    pub now: Time,
    pub destination: DestinationId,
    pub policy: &'a Policy,
    pub links: &'a Links,
    pub scheduler: &'a mut Scheduler,
    pub random: &'a mut Random,
}

impl Shared {
    pub fn new(max_rate: u32, random: Random) -> Self {
        let links = Links {
            carrier: LinkId::all(LinkId::LIMIT).collect(),
            drained: LinkSet::default(),
            backup_only: LinkSet::default(),
            biases: [Millis(0.0); LinkId::LIMIT],
            headroom: LinkHeadroom::default(),
            blips: Default::default(),
            arrivals: Default::default(),
        };
        Self {
            random,
            links,
            scheduler: Scheduler::new(),
            budget: ProbeBudget::new(max_rate),
            host_cap: HostCap::default(),
            own_loads: BTreeSet::new(),
            samples: None,
        }
    }

    pub fn context<'a>(&'a mut self, now: Time, destination: DestinationId, policy: &'a Policy) -> Context<'a> {
        let Self { links, scheduler, random, .. } = self;
        Context { now, destination, policy, links, scheduler, random }
    }
}
