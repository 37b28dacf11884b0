//! A new configuration for a running daemon.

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
        Ok(self)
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
