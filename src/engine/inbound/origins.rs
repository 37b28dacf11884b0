//! What the routers' paths say of the site's own prefixes: who originates each, and to whom it can be announced.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::plan::Obstacle;
use super::prefix::Conditions;
use super::signal::{self, KNOWN, ORIGIN};
use crate::base::units::{Family, LinkId, LinkSet, PerFamily, RouterId};
use crate::config::{Config, Inbound};
use crate::engine::routes::decision::link_of;
use crate::engine::routes::{Attributes, Route, Routers};

/// A transit provider offers the default route or nearly every prefix, so the table's first few
/// show whether its session is up.
const SAMPLED_PREFIXES: usize = 256;
/// NO_EXPORT (RFC 1997).
const NO_EXPORT: (u16, u16) = (0xffff, 0xff01);

/// The routers that originate a prefix and have the filter for it, each with its own route.
pub type Origins = BTreeMap<RouterId, Arc<Attributes>>;

/// Which routers have a session with each link's provider.
#[derive(Debug, Default)]
pub struct Sessions {
    /// Those that had one when the link last had any.
    routers: BTreeMap<(Family, LinkId), BTreeSet<RouterId>>,
    up: PerFamily<LinkSet>,
}

impl Sessions {
    pub fn survey(&mut self, routers: &Routers, config: &Config) {
        for everything in [IpNet::from(Ipv4Net::default()), Ipv6Net::default().into()] {
            let family = Family::of_prefix(everything);
            let transit = config.links_for(everything).without(config.exchanges());
            let mut found: BTreeMap<LinkId, BTreeSet<RouterId>> = BTreeMap::new();
            for prefix in routers.rib.within(everything).take(SAMPLED_PREFIXES) {
                for route in routers.rib.exact(prefix).iter().filter(|route| is_learned(route, config)) {
                    if let Some(link) = link_of(&route.attributes, &config.links) {
                        found.entry(link).or_default().insert(route.router);
                    }
                }
                if transit.iter().all(|link| found.contains_key(&link)) {
                    break;
                }
            }
            self.up[family] = found.keys().copied().collect();
            self.routers.extend(found.into_iter().map(|(link, routers)| ((family, link), routers)));
        }
    }

    /// All but the links' health: `working` holds the transit links that carry the prefix.
    pub fn conditions(
        &self,
        prefix: IpNet,
        origins: &Result<Origins, Obstacle>,
        config: &Config,
        inbound: &Inbound,
    ) -> Conditions {
        let family = Family::of_prefix(prefix);
        let mut conditions = Conditions { obstacle: origins.as_ref().err().copied(), ..Conditions::default() };
        for (id, link) in config.live_links().filter(|(_, link)| inbound.is_announced_by(link, prefix)) {
            conditions.announced.set(id, true);
            let Ok(origins) = origins else { continue };
            let own_routers = self.routers.get(&(family, id));
            let knows = |router: &RouterId, key: u32| {
                let known = origins.get(router).map(|origin| signal::parameters(origin, config.bgp.asn, KNOWN));
                known.is_some_and(|mut known| known.any(|other| other == key))
            };
            let is_known = |key: u32| match own_routers {
                Some(routers) => routers.iter().all(|router| knows(router, key)),
                None => origins.keys().any(|router| knows(router, key)),
            };
            let is_originated = own_routers.into_iter().flatten().any(|router| origins.contains_key(router));
            conditions.steerable.set(id, is_known(signal::link_key(link)));
            conditions.with_communities.set(id, signal::communities_key(link, inbound).is_some_and(is_known));
            conditions.working.set(id, is_originated && self.up[family].contains(id) && !link.is_exchange());
        }
        conditions
    }
}

/// Whether the router has the path from an eBGP neighbour of its own.
fn is_learned(route: &Route, config: &Config) -> bool {
    route.attributes.originator.is_none() && !is_originated(route, config)
}

/// The operator may have put the site's own AS on the path.
fn is_originated(route: &Route, config: &Config) -> bool {
    let path = &route.attributes;
    path.originator.is_none() && path.as_path().all(|asn| asn == config.bgp.asn)
}

/// Only routes for just this prefix count: a signal never makes a more-specific (safety rule 14).
pub fn find(prefix: IpNet, routers: &Routers, config: &Config) -> Result<Origins, Obstacle> {
    let family = Family::of_prefix(prefix);
    if routers.ready(family).next().is_none() {
        return Err(Obstacle::NoSession);
    }
    let mut routes = routers.rib.exact(prefix);
    routes.retain(|route| routers[route.router].is_ready(family) && is_originated(route, config));
    if routes.is_empty() {
        return Err(Obstacle::NotOriginated);
    }
    let preference = |route: &Route| signal::parameters(&route.attributes, config.bgp.asn, ORIGIN).next();
    routes.retain(|route| preference(route).is_some());
    // Of a router's routes the most preferred comes last, and stays: it is the one that providers get.
    routes.sort_by_key(preference);
    let origins: Origins = routes.into_iter().map(|route| (route.router, route.attributes)).collect();
    if origins.values().any(|origin| origin.has_community(NO_EXPORT.0, NO_EXPORT.1)) {
        return Err(Obstacle::NotExported);
    }
    if origins.is_empty() { Err(Obstacle::NoFilter) } else { Ok(origins) }
}
