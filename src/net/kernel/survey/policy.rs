//! Reads the operator's policy rules, and the routes that an override could take traffic from.

use std::io;
use std::ops::ControlFlow;

use ipnet::IpNet;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::route::{RouteAttribute, RouteType};
use netlink_packet_route::rule::{self, RuleAttribute, RuleFlags, RuleMessage};

use super::client::Netlink;
use super::exits::{Exit, Exits};
use super::{BIRD, ROUTER_PROTOCOLS};
use crate::base::units::Family;
use crate::config::Config;
use crate::engine::routes::site::{MAIN_TABLE, Route, Rule, RuleAction, SiteRouting, Table, Target};
use crate::net::kernel::netlink::{address_family, blank_route};
use crate::net::kernel::route;

/// Of one family. Past either limit we cannot tell what an override would bypass, and announce none.
const MAX_RULES: usize = 10_000;
const MAX_ROUTES: usize = 100_000;

pub fn read(netlink: &mut Netlink, config: &Config, exits: &Exits, into: &mut SiteRouting) -> io::Result<()> {
    for family in Family::BOTH {
        let rules = rules(netlink, family, config.kernel.protocol)?;
        // No route of ours can affect a table that is consulted before the main one.
        let tables = rules.iter().filter_map(|rule| match rule.action {
            RuleAction::LookUp { table, .. } => Some(table),
            RuleAction::Discard => None,
        });
        let mut numbers: Vec<u32> = tables.skip_while(|table| *table != MAIN_TABLE).chain([MAIN_TABLE]).collect();
        numbers.sort_unstable();
        numbers.dedup();
        let mut room = MAX_ROUTES;
        for number in numbers {
            let table = into.tables.entry(number).or_default();
            into.unread[family] |= !read_table(netlink, (number, family), config, exits, &mut room, table)?;
        }
        into.unread[family] |= rules.len() > MAX_RULES;
        into.rules[family] = rules;
    }
    Ok(())
}

fn rules(netlink: &mut Netlink, family: Family, own_protocol: u8) -> io::Result<Vec<Rule>> {
    let mut request = RuleMessage::default();
    request.header.family = address_family(family);
    let mut rules = Vec::new();
    netlink.dump(RouteNetlinkMessage::GetRule(request), |message| {
        if let RouteNetlinkMessage::NewRule(message) = message
            && !message.attributes.contains(&RuleAttribute::Protocol(own_protocol.into()))
        {
            rules.extend(read_rule(&message));
        }
        if rules.len() <= MAX_RULES { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    })?;
    // A jump may pass over any rule, so that none before its target is sure to end the search.
    let mut jumps_to = 0;
    let mut kept = Vec::new();
    for (mut rule, jump) in rules {
        rule.is_selective |= rule.priority < jumps_to;
        match jump {
            Some(target) => jumps_to = jumps_to.max(target),
            None => kept.push(rule),
        }
    }
    Ok(kept)
}

/// The rule, and where it jumps to if that is what it does.
fn read_rule(message: &RuleMessage) -> Option<(Rule, Option<u32>)> {
    let header = &message.header;
    let is_inverted = header.flags.contains(RuleFlags::Invert);
    let mut rule =
        Rule { priority: 0, to: None, is_selective: is_inverted || header.tos != 0, action: RuleAction::Discard };
    let mut table = u32::from(header.table);
    let mut suppress_up_to = None;
    let mut jump = None;
    for attribute in &message.attributes {
        match *attribute {
            RuleAttribute::Priority(priority) => rule.priority = priority,
            RuleAttribute::Table(number) => table = number,
            RuleAttribute::Goto(target) => jump = Some(target),
            RuleAttribute::SuppressPrefixLen(length) => suppress_up_to = u8::try_from(length).ok(),
            RuleAttribute::Destination(address) if !is_inverted => {
                rule.to = IpNet::new(address, header.dst_len).ok().map(|to| to.trunc());
            }
            RuleAttribute::Protocol(_) | RuleAttribute::Realm(_) | RuleAttribute::SuppressIfGroup(u32::MAX) => {}
            _ => rule.is_selective = true,
        }
    }
    match header.action {
        // The rule of VRFs names no table, and takes no traffic of the main one.
        rule::RuleAction::ToTable if table == 0 => return None,
        rule::RuleAction::ToTable => rule.action = RuleAction::LookUp { table, suppress_up_to },
        rule::RuleAction::Nop | rule::RuleAction::Unspec => return None,
        _ => {}
    }
    Some((rule, jump))
}

/// Tells whether there was room for all of it.
fn read_table(
    netlink: &mut Netlink,
    (number, family): (u32, Family),
    config: &Config,
    exits: &Exits,
    room: &mut usize,
    into: &mut Table,
) -> io::Result<bool> {
    let mut filter = blank_route(family);
    filter.attributes.push(RouteAttribute::Table(number));
    let mut is_whole = true;
    netlink.dump_routes(filter, |route| {
        let target = target(&route, exits);
        if number == MAIN_TABLE && is_known_otherwise(&route, target, config) {
            return ControlFlow::Continue(());
        }
        is_whole = *room > 0;
        if !is_whole {
            return ControlFlow::Break(());
        }
        *room -= 1;
        let is_routers = config.kernel.steering.is_none() && ROUTER_PROTOCOLS.contains(&route.protocol);
        into.insert(route.prefix, Route { metric: route.metric, is_selective: route.is_selective, target, is_routers });
        ControlFlow::Continue(())
    })?;
    Ok(is_whole)
}

fn target(route: &route::Route, exits: &Exits) -> Target {
    match exits.of(route) {
        _ if route.kind == RouteType::Throw => Target::Throw,
        Exit::Links(links) | Exit::OneOf(links) => Target::Links(links),
        Exit::Elsewhere(gateway) => Target::Elsewhere(gateway),
    }
}

/// Our own routes, and the router's BGP routes, which it shows us itself. BIRD gives its static and
/// IGP routes the same protocol number, so of its routes only those to a link are taken for BGP's.
fn is_known_otherwise(route: &route::Route, target: Target, config: &Config) -> bool {
    if route.protocol == config.kernel.protocol {
        return true;
    }
    let is_routers = config.kernel.steering.is_none() && ROUTER_PROTOCOLS.contains(&route.protocol);
    let is_bgps = route.protocol != BIRD || config.bgp.routers.len() > 1 || matches!(target, Target::Links(_));
    is_routers && is_bgps && route.prefix.prefix_len() > 0 && !route.is_selective
}
