//! Whether the router would obey an inbound signal.

use super::view::some_of;
use super::{Check, Findings};
use crate::api::status::Status;
use crate::base::units::Family;
use crate::config::{Config, Link};
use crate::engine::inbound::Obstacle;
use crate::net::bgp::dialect::{Hook, STRIP_MAP};
use crate::tools::speaker::{Export, Neighbour, Software, Speaker};

const REPRINT: &str = "load what `routepilot router-config` prints now into the router";
/// Of each family. Every one costs a question to the router for each provider.
const SAMPLED_PREFIXES: usize = 4;

/// What the daemon has seen of the routers' own routes. Without a daemon, there is no telling.
pub fn check_status(findings: &mut Findings, config: &Config, status: Option<&Status>) {
    if config.inbound.is_none() {
        return;
    }
    let Some(inbound) = status.and_then(|status| status.inbound.as_ref()) else {
        let message = "only a daemon that runs with [inbound] can see whether the router has the printed filter";
        return findings.on(Check::Inbound, "").warning(message, "start or reload the daemon, and ask again");
    };
    for own in &inbound.prefixes {
        let topic = findings.on(Check::Inbound, own.prefix);
        let unknown = own.links.iter().filter(|link| link.obstacle.as_deref() == Some(Obstacle::UnknownLink.code()));
        let unknown: Vec<&String> = unknown.map(|announcement| &announcement.link).collect();
        match own.obstacle.as_deref().zip(own.problem.as_ref()) {
            Some((code, problem)) => {
                topic.broken(format!("its inbound traffic cannot be steered: {problem}"), remedy(code))
            }
            None if unknown.is_empty() => topic.ok("the router originates it, and has the filter for inbound steering"),
            None => topic
                .broken(format!("it cannot be steered on {}: {}", some_of(&unknown), Obstacle::UnknownLink), REPRINT),
        }
    }
}

fn remedy(obstacle: &str) -> String {
    let fixes = [
        (Obstacle::NoSession, "bring up a session that carries this address family"),
        (Obstacle::NotOriginated, "originate just this prefix on the edge router, or take it off inbound.prefixes"),
        (Obstacle::NotExported, "take it off inbound.prefixes: no provider gets it"),
        (Obstacle::CutOff, "mend the providers' export filters, then run `routepilot reload`"),
    ];
    let found = fixes.into_iter().find(|(known, _)| known.code() == obstacle);
    found.map_or_else(
        || format!("{REPRINT}; on BIRD, its own route needs a preference above 100"),
        |(_, fix)| fix.to_owned(),
    )
}

/// One eBGP session of a router on this host. `link` is that of the neighbour, if it has one.
pub fn check_exports(
    findings: &mut Findings,
    config: &Config,
    status: Option<&Status>,
    (speaker, peer): (&Speaker, &Neighbour),
    link: Option<&Link>,
) {
    let Some(inbound) = config.inbound.as_ref().filter(|_| peer.is_established) else { return };
    let hooks = Hook::all(&config.links, inbound);
    let hook = hooks.iter().find(|hook| Some(hook.link) == link);
    let is_withheld = |prefix| {
        let prefixes = status.iter().flat_map(|status| &status.inbound).flat_map(|inbound| &inbound.prefixes);
        let mut links = prefixes.filter(|own| own.prefix == prefix).flat_map(|own| &own.links);
        links.any(|announcement| {
            link.is_some_and(|link| link.name == announcement.link) && announcement.step == "withhold"
        })
    };
    let mut missing = Vec::new();
    let mut unhooked = Vec::new();
    for family in Family::BOTH.into_iter().filter(|family| peer.channels[*family].is_some()) {
        let prefixes = inbound.prefixes.iter().filter(|prefix| Family::of_prefix(**prefix) == family);
        for prefix in prefixes.copied().filter(|prefix| !is_withheld(*prefix)).take(SAMPLED_PREFIXES) {
            match speaker.export(peer, prefix) {
                Some(export) if !is_hooked(&export, hook) => unhooked.push(prefix),
                None if link.is_some_and(|link| inbound.is_announced_by(link, prefix)) => missing.push(prefix),
                _ => {}
            }
        }
    }
    let name = &peer.name;
    if let Some(first) = unhooked.first() {
        let fix = match (speaker.software, hook) {
            (Software::Bird, Some(hook)) => format!("add `if !{}() then reject;` to it", hook.bird_function()),
            (_, hook) => format!("add `call {}` to it", hook.map_or(STRIP_MAP.to_owned(), Hook::frr_route_map)),
        };
        let message = format!("the export policy toward {name} does not call the printed filter for inbound steering");
        findings.on(Check::Inbound, first).broken(message, fix);
    }
    if let Some(first) = missing.first() {
        findings.on(Check::Inbound, first).broken(
            format!(
                "routepilot counts on {name} to carry {}, but the router does not announce that to it",
                some_of(&missing)
            ),
            "announce it, or list what this provider carries in `prefixes` of its [[inbound.provider]]",
        );
    }
}

/// Toward a neighbour of no link, BIRD needs nothing, and FRR must still take the signal's communities off.
fn is_hooked(export: &Export, hook: Option<&Hook<'_>>) -> bool {
    match (export, hook) {
        (Export::Bird { link_key }, Some(hook)) => *link_key == Some(hook.key),
        (Export::Bird { .. }, None) => true,
        (Export::Frr { route_maps }, Some(hook)) => route_maps.contains(&hook.frr_route_map()),
        (Export::Frr { route_maps }, None) => {
            route_maps.iter().any(|map| map == STRIP_MAP || map.starts_with("routepilot-export-"))
        }
    }
}
