//! The next hops by which a link offers a destination, for links that have more than their gateway.

use std::net::IpAddr;

use ipnet::IpNet;

use super::assess::Assessor;
use super::unusable::Unusable;
use crate::base::units::{Family, LinkId};
use crate::engine::exchange::{Candidates, Member, SEATS};
use crate::engine::routes::Attributes;
use crate::engine::routes::decision::{best_paths, rank};

impl Assessor<'_> {
    /// For each link that is probed by way of its paths' next hops.
    pub fn members(self, prefix: IpNet, targets: &[IpAddr]) -> Vec<(LinkId, Candidates)> {
        let family = Family::of_prefix(prefix);
        let has_bgp = self.config.kernel.steering.is_none();
        let links = self.config.live_links().filter(|(_, link)| has_bgp && link.is_probed_by_next_hop(family));
        let mut covering = None;
        let mut all = Vec::new();
        for (id, link) in links {
            let covering = covering.get_or_insert_with(|| self.covering(prefix));
            let offered = self.within_reach(covering).iter().find_map(|(route_prefix, routes)| {
                let paths = routes.iter().map(|route| &*route.attributes);
                let paths: Vec<_> = paths.filter(|path| self.link(path) == Some(id) && !self.is_own(path)).collect();
                (!paths.is_empty()).then_some((route_prefix, paths))
            });
            // Discovery may pick a router outside the prefix, and no member has offered to carry that.
            let offered = offered.filter(|(route_prefix, _)| {
                !link.is_exchange() || targets.iter().all(|target| route_prefix.contains(target))
            });
            let paths = offered.map(|(_, paths)| paths).unwrap_or_default();
            all.push((
                id,
                if link.is_exchange() { self.contenders(paths, family) } else { self.best_hop(paths, family) },
            ));
        }
        all
    }

    fn contenders(self, paths: Vec<&Attributes>, family: Family) -> Candidates {
        let best = best_paths(paths.iter().copied());
        let bgp_best =
            best.first().map(|path| path.next_hop).filter(|hop| best.iter().all(|path| path.next_hop == *hop));
        let mut candidates = Candidates { bgp_best, ..Candidates::default() };
        for member in self.in_order(paths, family) {
            // A route server and a direct session may both give a member's path.
            if candidates.members.len() < SEATS
                && candidates.members.iter().all(|known| known.address != member.address)
            {
                candidates.members.push(member);
            }
        }
        candidates
    }

    /// A provider's several routers are no rivals, so the choice among them is left to BGP.
    fn best_hop(self, paths: Vec<&Attributes>, family: Family) -> Candidates {
        let best = self.in_order(paths, family).next();
        Candidates { members: best.into_iter().collect(), bgp_best: best.map(|member| member.address) }
    }

    /// The members of those paths that may be used and can be probed, as BGP ranks them.
    fn in_order(self, mut paths: Vec<&Attributes>, family: Family) -> impl Iterator<Item = Member> {
        paths.retain(|path| Unusable::mark_on(path, &self.config.bgp).is_none() && Family::of(path.next_hop) == family);
        paths.sort_by_key(|path| (rank(path), path.med, path.next_hop));
        paths.into_iter().map(|path| Member { address: path.next_hop, asn: path.as_path().next() })
    }
}
