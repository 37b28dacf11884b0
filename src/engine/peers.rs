//! Far sites: the service levels that they ask for, and the numbers by which they know our probes.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::base::units::{DestinationId, LinkId, Share};
use crate::config::{Config, Destination, Dscp, Policy};

/// The probes of one class to one destination by one link. STAMP calls this a session identifier.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stream(pub u16);

#[derive(Debug, Default)]
pub struct Peers {
    /// The destinations and classes that have a peer, in order.
    measured: Vec<DestinationId>,
    /// What each peer asks for, by its name.
    levels: BTreeMap<String, Vec<Level>>,
}

impl Peers {
    pub fn measured(&self) -> impl ExactSizeIterator<Item = DestinationId> {
        self.measured.iter().copied()
    }

    pub fn set_measured(&mut self, id: DestinationId, has_peer: bool) {
        match self.measured.binary_search(&id) {
            Err(place) if has_peer => self.measured.insert(place, id),
            Ok(place) if !has_peer => _ = self.measured.remove(place),
            _ => {}
        }
    }

    /// The number by which a peer knows one path's probes. Zero is left out.
    pub fn stream(&self, id: DestinationId, link: LinkId) -> Option<Stream> {
        let place = self.measured.binary_search(&id).ok()?;
        Some(Stream((1 + place * LinkId::LIMIT + link.index()) as u16))
    }

    pub fn path_of(&self, stream: Stream) -> Option<(DestinationId, LinkId)> {
        let number = usize::from(stream.0).checked_sub(1)?;
        Some((*self.measured.get(number / LinkId::LIMIT)?, LinkId((number % LinkId::LIMIT) as u8)))
    }

    pub fn levels(&self, peer: &str) -> &[Level] {
        self.levels.get(peer).map_or(&[], Vec::as_slice)
    }

    /// Tells whether they have changed.
    pub fn set_levels(&mut self, peer: &str, levels: Vec<Level>) -> bool {
        let has_changed = self.levels(peer) != levels;
        if levels.is_empty() {
            self.levels.remove(peer);
        } else {
            self.levels.insert(peer.to_owned(), levels);
        }
        has_changed
    }

    /// The policies of a destination's classes and then its own, held to its peer's bounds as well.
    pub fn agreed_policies(&self, destination: &Destination, config: &Config) -> Vec<Policy> {
        let asked = destination.peer.as_ref().map_or(&[][..], |peer| self.levels(&peer.name));
        let agree = |(dscp, policy): (Dscp, &Policy)| match asked.iter().find(|level| level.dscp == dscp) {
            Some(level) => level.tighten(policy),
            None => policy.clone(),
        };
        policies_by_dscp(destination, config).map(agree).collect()
    }
}

/// The bounds that we ask of a peer: for each DSCP, the strictest of our own toward it.
pub fn own_levels(config: &Config, peer: &str) -> Vec<Level> {
    let toward = config.destinations.iter().filter(|destination| destination.is_toward(peer));
    Level::strictest(toward.flat_map(|destination| policies_by_dscp(destination, config)))
}

/// The DSCP and the configured policy of each of its classes, and then of the rest of its traffic.
fn policies_by_dscp<'a>(
    destination: &'a Destination,
    config: &Config,
) -> impl Iterator<Item = (Dscp, &'a Policy)> + use<'a> {
    let classes = destination.classes.iter().map(|class| (class.dscp, &*class.policy));
    classes.chain([(config.probe.dscp, &*destination.policy)])
}

/// The service level that a site asks for one class.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Level {
    pub dscp: Dscp,
    pub max_one_way_delay: Option<Duration>,
    pub max_loss: Share,
    pub max_jitter: Option<Duration>,
}

impl Level {
    pub fn of(dscp: Dscp, policy: &Policy) -> Self {
        Self {
            dscp,
            max_one_way_delay: policy.max_one_way_delay,
            max_loss: policy.max_loss,
            max_jitter: policy.max_jitter,
        }
    }

    /// One for each DSCP.
    pub fn strictest<'p>(policies: impl Iterator<Item = (Dscp, &'p Policy)>) -> Vec<Self> {
        let mut levels: BTreeMap<Dscp, Self> = BTreeMap::new();
        for level in policies.map(|(dscp, policy)| Self::of(dscp, policy)) {
            levels.entry(level.dscp).and_modify(|known| *known = known.and(level)).or_insert(level);
        }
        levels.into_values().collect()
    }

    fn and(self, other: Self) -> Self {
        let lower = |a: Option<Duration>, b| a.into_iter().chain(b).min();
        Self {
            dscp: self.dscp,
            max_one_way_delay: lower(self.max_one_way_delay, other.max_one_way_delay),
            max_loss: Share(self.max_loss.0.min(other.max_loss.0)),
            max_jitter: lower(self.max_jitter, other.max_jitter),
        }
    }

    /// What two sites agree on is the stricter of each bound, so a peer can loosen none of ours.
    pub fn tighten(self, policy: &Policy) -> Policy {
        let Self { max_one_way_delay, max_loss, max_jitter, .. } = self.and(Self::of(self.dscp, policy));
        Policy { max_one_way_delay, max_loss, max_jitter, ..policy.clone() }
    }
}
