//! The hosts by which a provider is judged: those that its link names, and a few destinations' targets.

use std::net::IpAddr;

use smallvec::SmallVec;

use crate::base::units::{Family, LinkId, LinkSet};
use crate::config::{Config, Link, TargetMethod};

pub const MAX_WITNESSES: usize = *Link::TARGETS_OF_A_FAMILY.end();
/// One dead host says nothing of a provider.
pub const FEWEST_HOSTS: usize = *Link::TARGETS_OF_A_FAMILY.start();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Witness {
    pub address: IpAddr,
    pub method: TargetMethod,
}

pub type Witnesses = SmallVec<[Witness; MAX_WITNESSES]>;

impl Witness {
    /// For a host that has yet to answer by any method. Most answer an echo.
    pub fn untried(address: IpAddr, config: &Config) -> Self {
        let ladder = config.probe.method.ladder(Family::of(address));
        let method = if ladder.contains(&TargetMethod::Echo) { TargetMethod::Echo } else { ladder[0] };
        Self { address, method }
    }
}

/// A destination's target.
#[derive(Clone, Copy, Debug)]
pub struct Candidate {
    pub witness: Witness,
    /// The links by which it is not being answered.
    pub silent_by: LinkSet,
}

/// The link's own targets, filled up with the destinations'. Those that still answer by it come first,
/// so that a fault further on does not pass for the provider's. Too few to judge by give none.
pub fn of_link(link: LinkId, family: Family, config: &Config, candidates: &[Candidate]) -> Witnesses {
    let named_by = |links: &[Link]| -> Vec<Witness> {
        let targets = links.iter().flat_map(|link| &link.targets).filter(|target| Family::of(**target) == family);
        targets.map(|target| Witness::untried(*target, config)).collect()
    };
    let of_destinations = |is_silent: bool| {
        let matching = candidates.iter().filter(|candidate| candidate.silent_by.contains(link) == is_silent);
        let all: Vec<Witness> = matching.map(|candidate| candidate.witness).collect();
        // Neighbouring prefixes often share their fate.
        all.iter().copied().step_by((all.len() / MAX_WITNESSES).max(1)).collect()
    };
    let own = named_by(&config.links[link.index()..=link.index()]);
    let of_others = if own.is_empty() { named_by(&config.links) } else { Vec::new() };
    let mut witnesses = Witnesses::new();
    for witness in [own, of_destinations(false), of_others, of_destinations(true)].concat() {
        if witnesses.len() < MAX_WITNESSES && witnesses.iter().all(|known| known.address != witness.address) {
            witnesses.push(witness);
        }
    }
    if witnesses.len() < FEWEST_HOSTS { Witnesses::new() } else { witnesses }
}
