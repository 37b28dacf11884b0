//! A new configuration for a running daemon.

use std::net::IpAddr;

use anyhow::{bail, ensure};

use super::{Config, Link};
use crate::base::units::LinkId;

impl Config {
    /// Readies `self` to take over from `running`. Links keep their places, since what has been
    /// measured is filed by place; one that is gone leaves a vacancy.
    pub fn prepare_reload(mut self, running: &Self) -> anyhow::Result<Self> {
        let new = &self.bgp;
        let old = &running.bgp;
        let fixed = [
            ("control-socket", self.control_socket == running.control_socket),
            ("state-dir", self.state_dir == running.state_dir),
            ("[kernel]", self.kernel == running.kernel),
            ("[history], [http] or [on-event]", self.monitoring == running.monitoring),
            (
                "site.listen",
                self.site.as_ref().map(|site| site.listen) == running.site.as_ref().map(|site| site.listen),
            ),
            ("bgp.asn", new.asn == old.asn),
            ("bgp.router-id", new.router_id == old.router_id),
            ("bgp.hold-time", new.hold_time == old.hold_time),
            ("[[bgp.router]]", new.routers == old.routers),
        ];
        if let Some((key, _)) = fixed.iter().find(|(_, same)| !same) {
            bail!("{key} has changed, which takes a restart");
        }
        self.arrange_links(&running.links.iter().map(|link| link.name.as_str()).collect::<Vec<_>>());
        ensure!(
            self.links.len() <= LinkId::LIMIT,
            "the old and the new links together are over the limit of {}; restart instead",
            LinkId::LIMIT
        );
        for (link, before) in self.links.iter_mut().zip(&running.links) {
            if link.has_auto_next_hops && before.has_auto_next_hops && link.leads_as(before) {
                link.next_hops.clone_from(&before.next_hops);
            }
        }
        Ok(self)
    }

    /// The same configuration with `gateways`, by link, as the next hops of the links that follow theirs.
    /// None if that changes nothing. An address that two links have tells no path apart, and is left out.
    pub fn with_gateways(&self, gateways: &[Vec<IpAddr>]) -> Option<Self> {
        let mut links = self.links.clone();
        for (place, own) in gateways.iter().enumerate() {
            // A link that has lost its default routes keeps its paths.
            if own.is_empty() || !links.get(place).is_some_and(|link| link.has_auto_next_hops) {
                continue;
            }
            let is_others = |address: &IpAddr| {
                let mut others = self.links.iter().zip(gateways).enumerate().filter(|(other, _)| *other != place);
                others.any(|(_, (link, theirs))| {
                    if link.has_auto_next_hops { theirs } else { &link.next_hops }.contains(address)
                })
            };
            links[place].next_hops = own.iter().copied().filter(|address| !is_others(address)).collect();
        }
        (links != self.links).then(|| Self { links, ..self.clone() })
    }

    /// Puts the links where `places` names them. An empty name is a vacancy, free for a new link.
    pub fn arrange_links(&mut self, places: &[&str]) {
        let mut incoming = std::mem::take(&mut self.links);
        for name in places {
            let kept = incoming.iter().position(|link| link.name == *name);
            self.links.push(kept.map_or_else(Link::vacant, |place| incoming.remove(place)));
        }
        // A place that is vacated only now may still be named in what is under way.
        let mut free = (0..places.len()).filter(|place| places[*place].is_empty());
        for link in incoming {
            match free.next() {
                Some(place) => self.links[place] = link,
                None => self.links.push(link),
            }
        }
    }
}
