//! The route maps by which FRR obeys an inbound signal.
//!
//! Each entry has a fixed number, so that a newer print can be loaded over an older one.

use super::hooks::Hook;
use crate::base::units::Family;
use crate::config::{Community, Inbound};
use crate::engine::inbound::signal::{
    self, COMMUNITIES, FLAG, FUNCTIONS, GRACEFUL_SHUTDOWN, IS_SIGNAL, NO_GATEWAY_V4, NO_GATEWAY_V6, ORIGIN,
    PREPEND_ONCE, PREPEND_TWICE, WITHHOLD,
};
use crate::engine::routes::marker;

pub const IMPORT_MAP: &str = "routepilot-import";
pub const ORIGIN_MAP: &str = "routepilot-origin";
/// For an eBGP neighbour that belongs to no link.
pub const STRIP_MAP: &str = "routepilot-strip";

pub fn definitions(asn: u32, inbound: &Inbound, hooks: &[Hook<'_>]) -> String {
    let marker = Community::Large(marker(asn));
    let functions: Vec<String> = FUNCTIONS.map(|function| function.to_string()).collect();
    let functions = functions.join("|");
    let by_family: String = Family::BOTH.into_iter().map(|family| for_family(asn, inbound, hooks, family)).collect();
    let export_maps: String = hooks.iter().map(|hook| export_map(asn, hook)).collect();
    let example = hooks.first().map(Hook::frr_route_map).unwrap_or_default();
    format!(
        "\
! Inbound steering. In each provider's outbound route-map, the entry that permits your prefixes
! must have `call` with its link's map, as in `call {example}`. Toward any other eBGP
! neighbour it must have `call {STRIP_MAP}`. Those entries must match by prefix list alone:
! while a prefix is steered, its best route comes from routepilot.
bgp community-list standard routepilot-no-export seq 1 permit no-export
bgp large-community-list standard routepilot-marker seq 1 permit {marker}
bgp large-community-list standard routepilot-signal seq 1 permit {asn}:{FLAG}:{IS_SIGNAL}
bgp large-community-list expanded routepilot-all seq 1 permit ^{asn}:({functions}):
{by_family}route-map {IMPORT_MAP} permit 10
exit
route-map {ORIGIN_MAP} permit 10
exit
route-map {STRIP_MAP} permit 10
 set large-comm-list routepilot-all delete
exit
{export_maps}"
    )
}

/// The signal's next hop must resolve for it to win, and distance 255 keeps it out of the kernel.
fn for_family(asn: u32, inbound: &Inbound, hooks: &[Hook<'_>], family: Family) -> String {
    let (ip, number, host_route, next_hop) = match family {
        Family::V4 => ("ip", 4, format!("{NO_GATEWAY_V4}/32"), NO_GATEWAY_V4.to_string()),
        Family::V6 => ("ipv6", 6, format!("{NO_GATEWAY_V6}/128"), format!("global {NO_GATEWAY_V6}")),
    };
    let entry = |prefix: String| {
        format!("{ip} prefix-list routepilot-own seq {} permit {prefix}\n", signal::key_of(&prefix).max(1))
    };
    let prefixes = inbound.prefixes.iter().filter(|prefix| Family::of_prefix(**prefix) == family);
    let list: String = prefixes.map(ToString::to_string).map(entry).collect();
    if list.is_empty() {
        return list;
    }
    let tag = |(function, key)| format!(" {asn}:{function}:{key}");
    let tags: String = hooks.iter().flat_map(Hook::tags).map(tag).collect();
    format!(
        "\
{ip} route {host_route} blackhole
{list}route-map {IMPORT_MAP} permit {number}
 match {ip} address prefix-list routepilot-own
 match large-community routepilot-signal
 set comm-list routepilot-no-export delete
 set large-comm-list routepilot-marker delete
 set weight 65535
 set distance 255
 set {ip} next-hop {next_hop}
exit
route-map {ORIGIN_MAP} permit {number}
 match {ip} address prefix-list routepilot-own
 set large-community {asn}:{ORIGIN}:0{tags} additive
exit
"
    )
}

fn export_map(asn: u32, hook: &Hook<'_>) -> String {
    let map = hook.frr_route_map();
    let entry = |number: u8, verdict: &str, (function, key): (u32, u32), actions: &str| {
        let list = format!("routepilot-{function}-{key}");
        format!(
            "bgp large-community-list standard {list} seq 1 permit {asn}:{function}:{key}\n\
             route-map {map} {verdict} {number}\n match large-community {list}\n{actions}exit\n"
        )
    };
    let step = |number: u8, word: (u32, u32), actions: &str| {
        entry(number, "permit", word, &format!("{actions} on-match next\n"))
    };
    let mut text = format!("! For link {}.\n", hook.link.name);
    text += &entry(1, "deny", (WITHHOLD, hook.key), "");
    text += &step(2, (GRACEFUL_SHUTDOWN, hook.key), " set community graceful-shutdown additive\n");
    text += &step(3, (PREPEND_ONCE, hook.key), &format!(" set as-path prepend {asn}\n"));
    text += &step(4, (PREPEND_TWICE, hook.key), &format!(" set as-path prepend {asn} {asn}\n"));
    if let Some((key, communities)) = hook.communities {
        text += &step(5, (COMMUNITIES, key), &additions(communities));
    }
    text + &format!("route-map {map} permit 10\n set large-comm-list routepilot-all delete\nexit\n")
}

fn additions(communities: &[Community]) -> String {
    let (large, standard): (Vec<&Community>, _) =
        communities.iter().partition(|community| matches!(community, Community::Large(_)));
    let line = |(kind, all): (&str, Vec<&Community>)| {
        let words: String = all.iter().map(|community| format!(" {community}")).collect();
        if words.is_empty() { words } else { format!(" set {kind}{words} additive\n") }
    };
    [("community", standard), ("large-community", large)].into_iter().map(line).collect()
}
