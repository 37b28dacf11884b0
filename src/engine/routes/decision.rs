//! What a router would choose by itself, as far as attributes tell (RFC 4271, section 9.1.2.2).

use std::cmp::Reverse;
use std::net::IpAddr;

use crate::base::units::LinkId;
use crate::config::Link;
use crate::engine::routes::attributes::Attributes;

/// The steps before MED; lower is better.
pub fn rank(path: &Attributes) -> (Reverse<u32>, usize, u8) {
    (Reverse(path.local_pref), path.as_path_length(), path.origin())
}

/// The paths that the attributes do not rule out. Later steps depend on what only the router knows.
pub fn best_paths<'a>(paths: impl Iterator<Item = &'a Attributes> + Clone) -> Vec<&'a Attributes> {
    let best = paths.clone().map(rank).min();
    let level: Vec<_> = paths.filter(|path| Some(rank(path)) == best).collect();
    // Routers differ on a missing MED and on MEDs of different neighbours, so those leave a tie.
    let beaten = |path: &Attributes| {
        level
            .iter()
            .any(|other| other.neighbour_as() == path.neighbour_as() && other.med.is_some() && other.med < path.med)
    };
    level.iter().copied().filter(|path| !beaten(path)).collect()
}

/// The link that the path's next hop belongs to.
pub fn link_of(path: &Attributes, links: &[Link]) -> Option<LinkId> {
    let via = |hop: IpAddr| LinkId::all(links.len()).find(|link| links[link.index()].next_hops.contains(&hop));
    // A next hop that a link names comes first, as transit can be bought across an exchange.
    let exchange = || LinkId::all(links.len()).find(|link| links[link.index()].has_member(path.next_hop));
    via(path.next_hop).or_else(|| via(path.link_local?.into())).or_else(exchange)
}
