//! The policy rules that lead a tagged packet to its link's probe table.
//!
//! They stand just before the main table, so that the operator's rules come first (safety rule 12).

use std::io;
use std::ops::ControlFlow;

use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};
use rtnetlink::packet_core::NLM_F_CREATE;

use super::table::Exit;
use super::tag;
use crate::base::units::Family;
use crate::config::Kernel;
use crate::engine::routes::site::MAIN_TABLE;
use crate::net::kernel::netlink::address_family;
use crate::net::kernel::rules::{matches, selects_by_exact_mark};
use crate::net::kernel::survey::client::Netlink;

/// Whether it is such a rule, be it ours or a second routepilot's.
pub fn selects_by_tag(rule: &RuleMessage) -> bool {
    rule.attributes.contains(&RuleAttribute::FwMask(tag::MASK))
}

/// Makes our rules exactly those for `exits`.
pub fn set(routing: &mut Netlink, numbers: Kernel, exits: &[Exit]) -> io::Result<()> {
    let owner = RuleAttribute::Protocol(numbers.protocol.into());
    let is_ours = |rule: &RuleMessage| selects_by_tag(rule) && rule.attributes.contains(&owner);
    for family in Family::BOTH {
        let all = list(routing, family)?;
        let mut wanted = Vec::new();
        for exit in exits.iter().filter(|exit| exit.family == family) {
            let next = all.iter().filter(|rule| must_follow_ours(rule)).map(priority).find(|priority| *priority > 1);
            let next = next.ok_or_else(|| io::Error::other(format!("no {family} rule looks up the main table")))?;
            wanted.extend(messages(numbers, exit, next));
        }
        let installed: Vec<&RuleMessage> = all.iter().filter(|rule| is_ours(rule)).collect();
        let are_equal =
            installed.len() == wanted.len() && installed.iter().zip(&wanted).all(|(rule, want)| matches(rule, want));
        // Of rules with one priority the oldest comes first, so ours are added again behind a newer one.
        let is_overtaking = installed.first().is_some_and(|first| {
            let mut later = all.iter().skip_while(|rule| !is_ours(rule));
            later.any(|rule| priority(rule) == priority(first) && !selects_by_tag(rule) && !selects_by_exact_mark(rule))
        });
        if are_equal && !is_overtaking {
            continue;
        }
        for rule in installed.into_iter().rev() {
            match routing.execute(RouteNetlinkMessage::DelRule(rule.clone()), 0) {
                Err(error) if error.raw_os_error() != Some(libc::ENOENT) => return Err(error),
                _ => {}
            }
        }
        for rule in wanted {
            routing.execute(RouteNetlinkMessage::NewRule(rule), NLM_F_CREATE)?;
        }
    }
    Ok(())
}

fn list(routing: &mut Netlink, family: Family) -> io::Result<Vec<RuleMessage>> {
    let mut request = RuleMessage::default();
    request.header.family = address_family(family);
    let mut rules = Vec::new();
    routing.dump(RouteNetlinkMessage::GetRule(request), |message| {
        if let RouteNetlinkMessage::NewRule(rule) = message {
            rules.push(rule);
        }
        ControlFlow::Continue(())
    })?;
    Ok(rules)
}

fn priority(rule: &RuleMessage) -> u32 {
    let given = rule.attributes.iter().find_map(|attribute| match attribute {
        RuleAttribute::Priority(priority) => Some(*priority),
        _ => None,
    });
    given.unwrap_or(0)
}

/// A rule that shows any packet the overrides, as wg-quick's first does, or one that a tag would
/// make match, as its second does. A packet is tagged only if such rules send it by a link anyway.
fn must_follow_ours(rule: &RuleMessage) -> bool {
    let is_selector = |attribute: &RuleAttribute| {
        !matches!(
            attribute,
            RuleAttribute::Priority(_)
                | RuleAttribute::Table(_)
                | RuleAttribute::Protocol(_)
                | RuleAttribute::SuppressPrefixLen(_)
                | RuleAttribute::SuppressIfGroup(_)
                | RuleAttribute::FwMark(_)
                | RuleAttribute::FwMask(_)
        )
    };
    let is_main = rule.attributes.contains(&RuleAttribute::Table(MAIN_TABLE));
    let is_inverted = rule.header.flags.contains(RuleFlags::Invert);
    (is_main || is_inverted) && !rule.attributes.iter().any(is_selector)
}

/// The rules of one exit, in order, to stand just before the priority `next`.
fn messages(numbers: Kernel, exit: &Exit, next: u32) -> Vec<RuleMessage> {
    let message = |action, more: &[RuleAttribute]| {
        let mut message = RuleMessage::default();
        message.header.family = address_family(exit.family);
        message.header.action = action;
        message.attributes = vec![
            RuleAttribute::Priority(next - 1),
            RuleAttribute::Protocol(numbers.protocol.into()),
            RuleAttribute::FwMark(tag::of_link(numbers, exit.link)),
            RuleAttribute::FwMask(tag::MASK),
        ];
        message.attributes.extend_from_slice(more);
        message
    };
    let mut rules = Vec::new();
    if exit.filters_strictly {
        // A reply is tagged for the reverse-path check only, and must not be sent back out.
        let arrived = [RuleAttribute::Iifname(exit.interface.clone()), RuleAttribute::Goto(next)];
        rules.push(message(RuleAction::Goto, &arrived));
    }
    rules.push(message(RuleAction::ToTable, &[RuleAttribute::Table(numbers.table_of(exit.link))]));
    rules
}
