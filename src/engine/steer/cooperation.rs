//! What far sites and providers say, put in the controller's terms.

use std::sync::Arc;

use ipnet::IpNet;

use super::{Engine, Origin};
use crate::base::units::{DestinationId, LinkId, Millis, Time};
use crate::config::{Destination, Dscp, Peer, Policy};
use crate::engine::control::{Probe, Quote};
use crate::engine::peers::{Level, Stream};
use crate::net::probe::Traits;

impl Engine {
    /// The DSCP and the configured policy of each of its classes, and then of the rest of its traffic.
    pub(super) fn parts_of<'d>(
        &self,
        destination: &'d Destination,
    ) -> impl Iterator<Item = (Dscp, &'d Policy)> + use<'d> {
        let classes = destination.classes.iter().map(|class| (class.dscp, &*class.policy));
        classes.chain([(self.config.probe.dscp, &*destination.policy)])
    }

    pub fn dscp_of(&self, id: DestinationId) -> Dscp {
        self.entry(id).class.as_ref().map_or(self.config.probe.dscp, |(class, _)| class.dscp)
    }

    pub(super) fn set_peer(&mut self, id: DestinationId, peer: Option<Arc<Peer>>) {
        match (self.stamped.binary_search(&id), &peer) {
            (Err(place), Some(_)) => self.stamped.insert(place, id),
            (Ok(place), None) => drop(self.stamped.remove(place)),
            _ => {}
        }
        self.entries[id.index()].peer = peer;
    }

    /// The destinations and classes that are measured toward a peer.
    pub fn toward(&self, peer: &str) -> impl Iterator<Item = DestinationId> {
        self.stamped.iter().copied().filter(move |id| self.entry(*id).peer.as_ref().is_some_and(|own| own.name == peer))
    }

    /// The number by which a peer knows one path's probes.
    fn stream(&self, id: DestinationId, link: LinkId) -> Option<Stream> {
        Some(Stream((1 + self.stamped.binary_search(&id).ok()? * LinkId::LIMIT + link.index()) as u16))
    }

    pub fn traits_of(&self, probe: &Probe) -> Traits<'_> {
        // Most sites have neither, and are spared a look at the entry for every probe.
        if self.classes.is_empty() && self.stamped.is_empty() {
            return Traits::default();
        }
        let entry = self.entry(probe.destination);
        let peer = entry.peer.as_ref().zip(self.stream(probe.destination, probe.link));
        Traits { class: entry.class.as_ref().map(|(class, _)| &**class), peer }
    }

    /// Takes a peer's feedback, if the stream is one that we send to that peer.
    pub fn set_reported(&mut self, peer: &str, stream: Stream, transit: Millis) {
        let Some(number) = usize::from(stream.0).checked_sub(1) else { return };
        let Some(&id) = self.stamped.get(number / LinkId::LIMIT) else { return };
        if self.entry(id).peer.as_ref().is_some_and(|own| own.name == peer) {
            self.controller.set_reported(id, LinkId((number % LinkId::LIMIT) as u8), Some(transit));
        }
    }

    /// The bounds that we ask of a peer: for each DSCP, the strictest of our own toward it.
    pub fn own_levels(&self, peer: &str) -> Vec<Level> {
        Level::strictest(with_peer(&self.config.destinations, peer).flat_map(|destination| self.parts_of(destination)))
    }

    pub fn levels_of(&self, peer: &str) -> &[Level] {
        self.levels.get(peer).map_or(&[], Vec::as_slice)
    }

    /// Holds our traffic toward a peer to its bounds as well as to ours.
    pub fn set_levels(&mut self, now: Time, peer: &str, levels: Vec<Level>) {
        if self.levels_of(peer) != levels {
            self.levels.insert(peer.to_owned(), levels);
            self.levels.retain(|_, levels| !levels.is_empty());
            let config = Arc::clone(&self.config);
            with_peer(&config.destinations, peer)
                .for_each(|destination| self.put(now, destination, Origin::Configured));
        }
    }

    /// Its session has ended, and with it all that it said.
    pub fn forget_peer(&mut self, now: Time, peer: &str) {
        self.set_levels(now, peer, Vec::new());
        for id in Vec::from_iter(self.toward(peer)) {
            LinkId::all(LinkId::LIMIT).for_each(|link| self.controller.set_reported(id, link, None));
        }
    }

    /// A price holds for all classes of the prefix.
    pub fn set_quote(&mut self, prefix: IpNet, link: LinkId, quote: Quote) {
        if let Some(id) = self.find(prefix) {
            let parts = self.entries[id.index()].with_classes(id);
            parts.for_each(|part| self.controller.set_quote(part, link, Some(quote)));
        }
    }
}

fn with_peer<'d>(destinations: &'d [Destination], peer: &str) -> impl Iterator<Item = &'d Destination> {
    destinations.iter().filter(move |destination| destination.peer.as_ref().is_some_and(|own| own.name == peer))
}
