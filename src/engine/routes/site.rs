//! The operator's own routing on this host, and what a new route would do to it (safety rule 12).
//!
//! Asking the kernel where one packet goes is not enough. It says nothing of packets from other
//! sources, and once an override is in place it hides the route beneath it.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::base::units::{Family, LinkSet, PerFamily};

/// The table that overrides go into.
pub const MAIN_TABLE: u32 = 254;

/// The default has no routes, rules or tunnels, and so forbids nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SiteRouting {
    /// The operator's policy rules, in order.
    pub rules: PerFamily<Vec<Rule>>,
    /// By number. The main table lacks the overrides, and the BGP routes that lead to a link.
    pub tables: BTreeMap<u32, Table>,
    /// Its rules and routes are too many, or could not be read.
    pub unread: PerFamily<bool>,
    pub tunnels: Vec<Tunnel>,
    /// Links that are tunnels whose far end is not known.
    pub opaque_tunnels: LinkSet,
    /// Addresses of this host that stand for the site's own traffic.
    pub addresses: Vec<IpAddr>,
    /// The site's traffic passes through this host: a router is on it, or we steer its kernel.
    pub has_router: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rule {
    pub priority: u32,
    /// It applies only to destinations in this prefix.
    pub to: Option<IpNet>,
    /// It applies only to some packets: by source, mark, interface, port or the like.
    pub is_selective: bool,
    pub action: RuleAction,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RuleAction {
    /// Routes of `suppress_up_to` bits or fewer count as no match.
    LookUp {
        table: u32,
        suppress_up_to: Option<u8>,
    },
    Discard,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Table(BTreeMap<IpNet, Vec<Route>>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Route {
    pub metric: u32,
    /// It applies only to some source addresses, or to one type of service.
    pub is_selective: bool,
    pub target: Target,
    /// The BGP router on this host installed it.
    pub is_routers: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Target {
    /// Every next hop belongs to one of these links.
    Links(LinkSet),
    /// Another interface or gateway, this host itself, or nowhere.
    Elsewhere(Option<IpAddr>),
    /// On to the next rule.
    Throw,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Tunnel {
    pub far_end: IpAddr,
    /// The length of the route that now leads there. An override that is shorter does not affect it.
    pub route_length: u8,
    /// The links by which the tunnel's own packets cannot leave.
    pub barred: LinkSet,
}

/// Why a more-specific route must not be added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conflict {
    /// The kernel has a route of the operator's for this covering prefix.
    OperatorRoute(IpNet),
    /// The kernel's route for this covering prefix depends on the source address.
    SourceRoute(IpNet),
    /// It would lead traffic around this policy rule.
    PolicyRule { priority: u32 },
    /// The rules and routes are too many or unreadable, so it is not known what it would bypass.
    Unread,
}

impl Table {
    pub fn insert(&mut self, prefix: IpNet, route: Route) {
        self.0.entry(prefix).or_default().push(route);
    }

    /// The routes for `prefix` and for the prefixes that contain it, longest first.
    fn covering(&self, prefix: IpNet) -> impl Iterator<Item = (IpNet, &[Route])> {
        let covers = std::iter::successors(Some(prefix), IpNet::supernet);
        covers.filter_map(|cover| Some((cover, self.0.get(&cover)?.as_slice())))
    }

    fn has_route_inside(&self, prefix: IpNet) -> bool {
        let mut following = self.0.range(prefix..).map(|(inner, _)| inner).filter(|inner| **inner != prefix);
        following.next().is_some_and(|inner| prefix.contains(inner))
    }

    /// The route that a packet to `prefix` takes, unless one of the selective routes applies to it.
    fn best(&self, prefix: IpNet) -> Option<(IpNet, Route)> {
        self.covering(prefix).find_map(|(cover, routes)| {
            let general = routes.iter().filter(|route| !route.is_selective);
            Some((cover, *general.min_by_key(|route| route.metric)?))
        })
    }

    /// A selective route that takes some packets to `prefix` before the general one does.
    fn selective(&self, prefix: IpNet, general_length: u8) -> Option<IpNet> {
        let mut covers = self.covering(prefix).take_while(|(cover, _)| cover.prefix_len() >= general_length);
        covers.find(|(_, routes)| routes.iter().any(|route| route.is_selective)).map(|(cover, _)| cover)
    }
}

impl Rule {
    fn concerns(&self, prefix: IpNet) -> bool {
        self.to.is_none_or(|to| to.contains(&prefix) || prefix.contains(&to))
    }

    fn takes_all_of(&self, prefix: IpNet) -> bool {
        !self.is_selective && self.to.is_none_or(|to| to.contains(&prefix))
    }

    /// Whether a route of this length in the main table ends the search at this rule.
    fn accepts_from_main(&self, length: u8) -> bool {
        match self.action {
            RuleAction::LookUp { table, suppress_up_to } => table == MAIN_TABLE && Some(length) > suppress_up_to,
            RuleAction::Discard => false,
        }
    }
}

impl SiteRouting {
    pub fn unread() -> Self {
        Self { unread: PerFamily([true; 2]), ..Self::default() }
    }

    /// Why a route for `prefix` must not be added to the main table, where it has none. `cover` is
    /// the longest route that the links offer for it.
    pub fn conflict_with(&self, prefix: IpNet, cover: IpNet) -> Option<Conflict> {
        if self.unread[Family::of_prefix(prefix)] {
            return Some(Conflict::Unread);
        }
        let main = self.tables.get(&MAIN_TABLE)?;
        let best = main.best(prefix).filter(|(route, _)| route.prefix_len() >= cover.prefix_len());
        // A default route is always in the table, so none there means that the kernel has none.
        let present = best.map(|(route, _)| route).or(Some(cover).filter(|cover| cover.prefix_len() > 0));
        if let Some(route) = main.selective(prefix, present.map_or(0, |route| route.prefix_len())) {
            return Some(Conflict::SourceRoute(route));
        }
        match best {
            None => {}
            Some((route, Route { target: Target::Links(_), .. })) if route == cover => {}
            Some((route, _)) => return Some(Conflict::OperatorRoute(route)),
        }
        let priority = self.bypassed_rule(prefix, present.map(|route| route.prefix_len()))?;
        Some(Conflict::PolicyRule { priority })
    }

    /// Whether the main table's route for just this prefix is the router's.
    pub fn has_routers_route(&self, prefix: IpNet) -> bool {
        let best = self.tables.get(&MAIN_TABLE).and_then(|main| main.best(prefix));
        best.is_some_and(|(found, route)| found == prefix && route.is_routers)
    }

    /// A rule that gets packets to `prefix` now, and would not get them once the main table has a
    /// route for it. `present` is the length of the route that the main table has now.
    fn bypassed_rule(&self, prefix: IpNet, present: Option<u8>) -> Option<u32> {
        let mut is_shadowed = false;
        for rule in self.rules[Family::of_prefix(prefix)].iter().filter(|rule| rule.concerns(prefix)) {
            let ends_search = match rule.action {
                RuleAction::LookUp { table: MAIN_TABLE, .. } => {
                    let matches_now = present.is_some_and(|length| rule.accepts_from_main(length));
                    is_shadowed |= !matches_now && rule.accepts_from_main(prefix.prefix_len());
                    matches_now
                }
                _ if !is_shadowed => false,
                RuleAction::Discard => return Some(rule.priority),
                RuleAction::LookUp { table, suppress_up_to } => {
                    let Some(table) = self.tables.get(&table) else { continue };
                    let best = table.best(prefix).filter(|(route, _)| Some(route.prefix_len()) > suppress_up_to);
                    let is_varied = table.has_route_inside(prefix) || table.selective(prefix, 0).is_some();
                    match best.map(|(cover, route)| (cover.prefix_len(), route.target)) {
                        _ if is_varied => return Some(rule.priority),
                        None | Some((_, Target::Throw)) => false,
                        // The site's ordinary default route, kept in a table of its own.
                        Some((0, Target::Links(_))) if rule.takes_all_of(prefix) => true,
                        Some(_) => return Some(rule.priority),
                    }
                }
            };
            if ends_search && rule.takes_all_of(prefix) {
                break;
            }
        }
        None
    }

    /// The tunnels whose far end an override of `prefix` would take with it.
    pub fn tunnels_inside(&self, prefix: IpNet) -> impl Iterator<Item = &Tunnel> {
        let follows = move |tunnel: &&Tunnel| tunnel.route_length <= prefix.prefix_len();
        self.tunnels.iter().filter(move |tunnel| prefix.contains(&tunnel.far_end)).filter(follows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::units::LinkId;

    const VPN: u32 = 7;

    fn net(text: &str) -> IpNet {
        text.parse().unwrap()
    }

    fn by_link() -> Route {
        Route {
            is_routers: false,
            metric: 100,
            is_selective: false,
            target: Target::Links([LinkId(0)].into_iter().collect()),
        }
    }

    fn elsewhere() -> Route {
        Route { target: Target::Elsewhere(None), ..by_link() }
    }

    fn look_up(priority: u32, table: u32) -> Rule {
        Rule { priority, to: None, is_selective: false, action: RuleAction::LookUp { table, suppress_up_to: None } }
    }

    fn main_without_default(priority: u32) -> Rule {
        Rule { action: RuleAction::LookUp { table: MAIN_TABLE, suppress_up_to: Some(0) }, ..look_up(priority, 0) }
    }

    fn selective(rule: Rule) -> Rule {
        Rule { is_selective: true, ..rule }
    }

    /// For 198.18.1.0/24 under a default route.
    fn conflict(rules: &[Rule], routes: &[(u32, &str, Route)]) -> Option<Conflict> {
        let mut routing = SiteRouting::default();
        routing.rules[Family::V4] = rules.to_vec();
        routing.tables.insert(MAIN_TABLE, Table::default());
        for (table, prefix, route) in routes {
            routing.tables.entry(*table).or_default().insert(net(prefix), *route);
        }
        routing.conflict_with(net("198.18.1.0/24"), net("0.0.0.0/0"))
    }

    #[test]
    fn a_covering_route_of_the_operators_is_respected_even_by_a_link() {
        let rules = [look_up(32_766, MAIN_TABLE)];
        let default = (MAIN_TABLE, "0.0.0.0/0", by_link());
        assert_eq!(conflict(&rules, &[default, (MAIN_TABLE, "198.18.1.0/25", elsewhere())]), None);
        for route in [elsewhere(), by_link(), Route { target: Target::Throw, ..by_link() }] {
            let found = conflict(&rules, &[default, (MAIN_TABLE, "198.18.0.0/16", route)]);
            assert_eq!(found, Some(Conflict::OperatorRoute(net("198.18.0.0/16"))));
        }
    }

    #[test]
    fn of_several_default_routes_the_lowest_metric_counts() {
        let with_vpn_at = |metric| {
            let vpn = Route { metric, ..elsewhere() };
            conflict(&[], &[(MAIN_TABLE, "0.0.0.0/0", by_link()), (MAIN_TABLE, "0.0.0.0/0", vpn)])
        };
        assert_eq!(with_vpn_at(200), None);
        assert_eq!(with_vpn_at(50), Some(Conflict::OperatorRoute(net("0.0.0.0/0"))));
    }

    #[test]
    fn a_route_that_depends_on_the_source_is_respected() {
        let by_source = (MAIN_TABLE, "0.0.0.0/0", Route { is_selective: true, ..by_link() });
        assert_eq!(conflict(&[], &[by_source]), Some(Conflict::SourceRoute(net("0.0.0.0/0"))));
    }

    #[test]
    fn a_rule_is_bypassed_only_behind_a_look_at_the_main_table_that_now_fails() {
        let routes = [(MAIN_TABLE, "0.0.0.0/0", by_link()), (VPN, "0.0.0.0/0", elsewhere())];
        let vpn = selective(look_up(200, VPN));
        let main = look_up(32_766, MAIN_TABLE);
        assert_eq!(conflict(&[vpn, main], &routes), None);
        assert_eq!(conflict(&[look_up(100, MAIN_TABLE), vpn], &routes), None);
        assert_eq!(conflict(&[vpn, main_without_default(300), main], &routes), None);
        let bypassed = Some(Conflict::PolicyRule { priority: 200 });
        assert_eq!(conflict(&[main_without_default(100), vpn, main], &routes), bypassed);
        assert_eq!(conflict(&[selective(main_without_default(100)), vpn, main], &routes), bypassed);
        assert_eq!(conflict(&[look_up(100, MAIN_TABLE), vpn], &routes[1..]), bypassed);
        let discard = Rule { action: RuleAction::Discard, ..vpn };
        assert_eq!(conflict(&[main_without_default(100), discard, main], &routes), bypassed);
    }

    #[test]
    fn a_later_rule_that_does_not_touch_the_prefix_is_no_conflict() {
        let main = [main_without_default(100), look_up(32_766, MAIN_TABLE)];
        let with = |rule, route| {
            conflict(&[main[0], rule, main[1]], &[(MAIN_TABLE, "0.0.0.0/0", by_link()), (VPN, route, elsewhere())])
        };
        assert_eq!(with(look_up(200, VPN), "10.0.0.0/8"), None);
        assert_eq!(with(Rule { to: Some(net("10.0.0.0/8")), ..look_up(200, VPN) }, "0.0.0.0/0"), None);
        assert_eq!(with(look_up(200, VPN), "198.18.1.128/25"), Some(Conflict::PolicyRule { priority: 200 }));
    }

    #[test]
    fn a_default_route_by_a_link_in_a_later_table_may_be_left_unless_it_is_for_some_sources() {
        let with = |rule| conflict(&[look_up(100, MAIN_TABLE), rule], &[(9, "0.0.0.0/0", by_link())]);
        assert_eq!(with(look_up(200, 9)), None);
        assert_eq!(with(selective(look_up(200, 9))), Some(Conflict::PolicyRule { priority: 200 }));
    }
}
