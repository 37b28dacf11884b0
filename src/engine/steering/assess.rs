//! What the routers' paths and the site's own routing allow for one destination: safety rules 2 to 5,
//! 12 and 13.

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;

use super::obstacle::Obstacle;
use super::preference;
use super::unusable::Unusable;
use crate::base::units::{Family, LinkId, RouterId, is_link_local};
use crate::config::{Attribute, Config};
use crate::engine::control::Offer;
use crate::engine::exchange::Chosen;
use crate::engine::routes::decision::{best_paths, link_of, rank};
use crate::engine::routes::site::SiteRouting;
use crate::engine::routes::{Attributes, Preference, Route, Routers};
use crate::engine::verify::Forwarding;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Assessment {
    /// The link that BGP uses by itself, where the kernel or the attributes tell.
    pub bgp_best: Option<LinkId>,
    /// That link is an exchange, and a better member than BGP's own has been found on it.
    pub has_better_member: bool,
    /// The link that the attributes alone point to.
    pub by_attributes: Option<LinkId>,
    /// The link that BGP would fall back on.
    pub bgp_backup: Option<LinkId>,
    /// The links that traffic can be steered to, each with the path that an override would repeat.
    choices: Vec<(LinkId, Arc<Attributes>)>,
    /// The links that have a path, but none that may be used.
    unusable: Vec<(LinkId, Unusable)>,
    /// The highest LOCAL_PREF and lowest MED among the paths that an override competes with.
    to_beat: Option<(u32, u32)>,
    /// What rules out every link, or some.
    pub obstacle: Option<Obstacle>,
}

/// All that a destination is assessed on.
#[derive(Clone, Copy)]
pub struct Assessor<'a> {
    pub config: &'a Config,
    pub routers: &'a Routers,
    pub site: &'a SiteRouting,
    /// The destination has an override, or has had one undone lately.
    pub was_steered: bool,
    /// The member that stands for a link, where one does.
    pub chosen: &'a dyn Fn(LinkId) -> Option<Chosen>,
}

/// A prefix that has routes, with its paths.
type Cover = (IpNet, Vec<Route>);

impl Assessor<'_> {
    /// `kernel` is the kernel's own choice, where that is not what BGP's attributes say.
    pub fn assess(self, prefix: IpNet, kernel: Option<Forwarding>) -> Assessment {
        let assessment = self.assess_paths(prefix, kernel);
        let family = Family::of_prefix(prefix);
        if self.routers.ready(family).next().is_some() {
            return assessment;
        }
        // With no router to steer through, name the obstacle of one that has a session.
        let mut obstacles = self.routers.iter().filter_map(|(_, router)| Obstacle::of_router(router.readiness(family)));
        assessment
            .obstructed(obstacles.find(|obstacle| *obstacle != Obstacle::NoSession).unwrap_or(Obstacle::NoSession))
    }

    fn assess_paths(self, prefix: IpNet, kernel: Option<Forwarding>) -> Assessment {
        let covering = self.covering(prefix);
        let Some((longest, routes)) = covering.first() else {
            return Assessment { obstacle: Some(Obstacle::NoRoute), ..Assessment::default() };
        };
        let paths = routes.iter().map(|route| &*route.attributes);
        let best = best_paths(paths.clone());
        let by_attributes = self.sole_link(&best);
        let bgp_best = match kernel {
            Some(Forwarding::Links(links)) => links.sole(),
            Some(Forwarding::Elsewhere(_)) => None,
            _ => by_attributes,
        };
        let mut assessment = Assessment { bgp_best, by_attributes, ..Assessment::default() };
        assessment.obstacle = self.obstacle(prefix, &covering[0], &best, kernel);
        if assessment.obstacle.is_some() {
            return assessment;
        }

        let lowest_med = best.iter().map(|path| path.med.unwrap_or(0)).min().unwrap_or(0);
        assessment.to_beat = (*longest == prefix).then_some((highest_local_pref(routes), lowest_med));
        if bgp_best.is_some() && bgp_best == by_attributes {
            assessment.bgp_backup =
                self.sole_link(&best_paths(paths.clone().filter(|path| self.link(path) != bgp_best)));
        }
        let winner = bgp_best.and_then(self.chosen).filter(|chosen| chosen.has_won);
        assessment.has_better_member = winner.is_some_and(|winner| {
            let on_link = best_paths(paths.filter(|path| self.link(path) == bgp_best));
            on_link.iter().any(|path| path.next_hop != winner.member.address)
        });
        for link in LinkId::all(self.config.links.len()) {
            self.consider(prefix, link, self.within_reach(&covering), best[0], &mut assessment);
        }
        if let ([], Some((_, mark))) = (&assessment.choices[..], assessment.unusable.first()) {
            assessment.obstacle = Some(Obstacle::Unusable(*mark));
        }
        assessment
    }

    /// `prefix` and the prefixes that contain it, where they have routes, longest first.
    pub(super) fn covering(self, prefix: IpNet) -> Vec<Cover> {
        let mut covering = self.routers.rib.covering(prefix);
        if self.routers.iter().len() > 1 {
            for (_, routes) in &mut covering {
                routes.retain(|route| !self.is_copy(route, Family::of_prefix(prefix)));
            }
            covering.retain(|(_, routes)| !routes.is_empty());
        }
        covering
    }

    /// Those of `covering` whose paths an override may repeat (safety rule 2).
    pub(super) fn within_reach(self, covering: &[Cover]) -> &[Cover] {
        if self.config.bgp.more_specifics { covering } else { &covering[..covering.len().min(1)] }
    }

    /// Whether the path is of an exchange for which no member stands, though the path may be used.
    fn is_unprobed(self, path: &Attributes) -> bool {
        let is_bare_exchange =
            |link: LinkId| self.config.links[link.index()].is_exchange() && (self.chosen)(link).is_none();
        self.link(path).is_some_and(is_bare_exchange) && Unusable::mark_on(path, &self.config.bgp).is_none()
    }

    /// Whether the router has the path from another of the listed routers, which shows us the
    /// original. With next-hop-self the copy would pass for an exit that is no link.
    fn is_copy(self, route: &Route, family: Family) -> bool {
        let path = &route.attributes;
        self.routers.iter().zip(&self.config.bgp.routers).any(|((id, view), router)| {
            let is_origin = path.originator.is_some() && path.originator == view.identifier;
            id != route.router
                && view.is_ready(family)
                && (is_origin || path.next_hop == router.address && self.link(path).is_none())
        })
    }

    pub(super) fn link(self, path: &Attributes) -> Option<LinkId> {
        link_of(path, &self.config.links)
    }

    fn sole_link(self, paths: &[&Attributes]) -> Option<LinkId> {
        let first = self.link(paths.first()?)?;
        paths.iter().all(|path| self.link(path) == Some(first)).then_some(first)
    }

    /// Whether a router of the site originated the path.
    pub(super) fn is_own(self, path: &Attributes) -> bool {
        self.config.kernel.steering.is_none() && path.as_path().next().is_none()
    }

    /// What rules out every link.
    fn obstacle(
        self,
        prefix: IpNet,
        (longest, routes): &Cover,
        best: &[&Attributes],
        kernel: Option<Forwarding>,
    ) -> Option<Obstacle> {
        let bgp = &self.config.bgp;
        let exact = *longest == prefix;
        let highest = highest_local_pref(routes);
        if highest > *bgp.local_pref.end() || exact && highest == *bgp.local_pref.end() {
            return Some(Obstacle::OperatorPolicy { local_pref: highest });
        }
        // A router prefers its own route whatever the attributes say, unless it is a floating one.
        let is_originated = |route: &Route| self.is_own(&route.attributes) && route.attributes.local_pref > 0;
        if longest.prefix_len() > 0 && routes.iter().any(is_originated) {
            return Some(Obstacle::OwnPrefix(*longest));
        }
        // The router's filter takes NO_EXPORT off a listed prefix that bears a signal's communities.
        if self.config.inbound.as_ref().is_some_and(|inbound| inbound.prefixes.contains(&prefix)) {
            return Some(Obstacle::OwnPrefix(prefix));
        }
        if let Some(foreign) = best.iter().find(|path| self.link(path).is_none()) {
            return Some(Obstacle::ForeignExit(foreign.next_hop));
        }
        if let Some(unprobed) = best.iter().find(|path| self.is_unprobed(path)) {
            return Some(Obstacle::UnprobedMember(unprobed.next_hop));
        }
        if best.iter().any(|path| Unusable::mark_on(path, bgp) == Some(Unusable::Blackhole)) {
            return Some(Obstacle::Unusable(Unusable::Blackhole));
        }
        if !exact && !bgp.more_specifics {
            return Some(Obstacle::CoveringOnly(*longest));
        }
        // A route that replaces one of the same length changes the outcome of no rule.
        // What the router has made of our own override, such as `unreachable`, is for the checks to judge.
        let is_own_doing = self.was_steered && self.site.has_routers_route(prefix);
        let hidden =
            if exact || is_own_doing { None } else { self.site.conflict_with(prefix, *longest).map(Obstacle::Site) };
        match kernel {
            Some(Forwarding::Elsewhere(gateway)) => hidden.or(Some(Obstacle::RoutedElsewhere(gateway))),
            _ => hidden,
        }
    }

    /// Enters `link` as a choice or as unusable, or names what else rules it out.
    fn consider(self, prefix: IpNet, link: LinkId, covering: &[Cover], best: &Attributes, into: &mut Assessment) {
        let bgp = &self.config.bgp;
        let is_bgp_best = into.is_bgps_choice(link);
        let member: Option<IpAddr> = (self.chosen)(link).map(|chosen| chosen.member.address);
        let stands_for_link = |path: &Attributes| {
            self.link(path) == Some(link)
                && member.is_none_or(|member| path.next_hop == member)
                && !self.is_unprobed(path)
        };
        let full_view = |router: RouterId| self.routers[router].is_ready(Family::of_prefix(prefix));
        let offered = covering.iter().find_map(|(_, routes)| {
            // BGP's own choice needs no override, so any router's word for it will do.
            let sound =
                routes.iter().filter(|route| is_bgp_best || full_view(route.router) && !self.is_own(&route.attributes));
            let paths = sound.map(|route| &route.attributes).filter(|path| stands_for_link(path));
            let order = |path: &&Arc<Attributes>| {
                (Unusable::mark_on(path, bgp).is_some(), self.is_own(path), rank(path), path.med)
            };
            Some((paths.min_by_key(order)?, highest_local_pref(routes)))
        });
        let Some((path, local_pref)) = offered else {
            // Such a router hides the link's paths, or shows them with itself as their next hop.
            let needs_ipv6_next_hop = self.config.links[link.index()].sends_ipv4_by_ipv6 && prefix.addr().is_ipv4();
            if needs_ipv6_next_hop && !self.routers_take(prefix, Ipv6Addr::UNSPECIFIED.into()) {
                into.obstacle = Some(Obstacle::NoExtendedNextHop);
            }
            return;
        };
        let path = &self.with_stand_in(path, link);
        let tunnel = self.site.tunnels_inside(prefix).find(|tunnel| tunnel.barred.contains(link) && !is_bgp_best);
        let mark = Unusable::mark_on(path, bgp).or(tunnel.map(|tunnel| Unusable::TunnelEndpoint(tunnel.far_end)));
        if let Some(mark) = mark {
            into.unusable.push((link, mark));
            return;
        }
        let med_loses = into.to_beat.is_some_and(|(_, med)| rank(path) != rank(best) || med <= *bgp.med.start());
        let obstacle = if is_bgp_best {
            None
        } else if local_pref > *bgp.local_pref.end() {
            Some(Obstacle::OperatorPolicy { local_pref })
        } else if bgp.steer_by == Attribute::Med && med_loses {
            Some(Obstacle::MedCannotWin)
        } else {
            self.obstacle_to_announcing(prefix, path)
        };
        match obstacle {
            None => into.choices.push((link, Arc::clone(path))),
            Some(_) => into.obstacle = obstacle,
        }
    }

    /// iBGP cannot say which interface a link-local next hop is on, so the link's stand-in takes its place.
    fn with_stand_in(self, path: &Arc<Attributes>, link: LinkId) -> Arc<Attributes> {
        match self.config.links[link.index()].stand_in() {
            Some(next_hop) if is_link_local(path.next_hop) => {
                Arc::new(Attributes { next_hop, ..Attributes::clone(path) })
            }
            _ => Arc::clone(path),
        }
    }

    /// Whether every router that gets overrides takes one for `prefix` with such a next hop.
    fn routers_take(self, prefix: IpNet, next_hop: IpAddr) -> bool {
        let mut routers = self.routers.ready(Family::of_prefix(prefix));
        routers.all(|(_, router)| router.agreed.allows_next_hop(prefix, next_hop))
    }

    /// Why the routers could not take an override that repeats `path`.
    fn obstacle_to_announcing(self, prefix: IpNet, path: &Attributes) -> Option<Obstacle> {
        if is_link_local(path.next_hop) {
            return Some(Obstacle::LinkLocalNextHop(path.next_hop));
        }
        if !self.routers_take(prefix, path.next_hop) {
            return Some(Obstacle::NoExtendedNextHop);
        }
        (!path.fits_in_override()).then_some(Obstacle::TooLarge)
    }
}

impl Assessment {
    /// For the debug log.
    pub fn describe(&self, config: &Config) -> String {
        let offered: Vec<&str> = self.choices.iter().map(|(link, _)| config.link_name(*link)).collect();
        let best = self.bgp_best.map_or("none", |link| config.link_name(link));
        let obstacle = self.obstacle.map(|obstacle| format!("; {obstacle}")).unwrap_or_default();
        format!("on offer are [{}], and the router's own choice is {best}{obstacle}", offered.join(", "))
    }

    /// Whether the traffic takes the link's path without an override.
    pub fn is_bgps_choice(&self, link: LinkId) -> bool {
        self.bgp_best == Some(link) && !self.has_better_member
    }

    pub fn unusable(&self, link: LinkId) -> Option<Unusable> {
        self.unusable.iter().find(|(other, _)| *other == link).map(|(_, mark)| *mark)
    }

    /// Keeps what BGP does, but offers nothing.
    pub fn obstructed(self, obstacle: Obstacle) -> Self {
        Self { bgp_best: self.bgp_best, by_attributes: self.by_attributes, obstacle: Some(obstacle), ..Self::default() }
    }

    pub fn offer(&self) -> Offer {
        Offer { links: self.choices.iter().map(|(link, _)| *link).collect(), bgp_best: self.bgp_best }
    }

    pub fn path(&self, link: LinkId) -> Option<&Arc<Attributes>> {
        self.choices.iter().find(|(other, _)| *other == link).map(|(_, path)| path)
    }

    /// The value that the costs map to, moved as far as it takes to beat the router's own paths.
    pub fn preference(&self, chosen: f64, others: &[f64], config: &Config) -> Preference {
        let (local_pref, med) =
            self.to_beat.map_or((0, u32::MAX), |(local_pref, med)| (local_pref + 1, med.saturating_sub(1)));
        match config.bgp.steer_by {
            Attribute::LocalPref => {
                Preference::LocalPref(preference::local_pref(chosen, others, &config.bgp.local_pref).max(local_pref))
            }
            Attribute::Med => Preference::Med(preference::med(chosen, others, &config.bgp.med).min(med)),
        }
    }

    /// Whether `preference` is of the configured kind and range, and beats the router's own paths.
    pub fn is_won_by(&self, preference: Preference, config: &Config) -> bool {
        match (preference, config.bgp.steer_by) {
            (Preference::LocalPref(ours), Attribute::LocalPref) => {
                config.bgp.local_pref.contains(&ours) && self.to_beat.is_none_or(|(theirs, _)| ours > theirs)
            }
            (Preference::Med(ours), Attribute::Med) => {
                config.bgp.med.contains(&ours) && self.to_beat.is_none_or(|(_, theirs)| ours < theirs)
            }
            _ => false,
        }
    }
}

fn highest_local_pref(routes: &[Route]) -> u32 {
    routes.iter().map(|route| route.attributes.local_pref).max().unwrap_or(0)
}
