//! The filters by which BIRD obeys an inbound signal.
//!
//! The import filter moves the signal's communities into an attribute of BIRD's own, which no
//! session can send. So none reaches a provider, even where the export function is not called.

use super::hooks::Hook;
use crate::base::units::Family;
use crate::config::{Community, Inbound};
use crate::engine::inbound::signal::{
    COMMUNITIES, FLAG, FUNCTIONS, GRACEFUL_SHUTDOWN, HAS_NO_GATEWAY, IS_SIGNAL, ORIGIN, PREPEND_ONCE, PREPEND_TWICE,
    WITHHOLD,
};

/// What goes above the filter that shows routepilot the routes.
pub fn definitions(asn: u32, inbound: &Inbound, hooks: &[Hook<'_>]) -> String {
    let listed: String = Family::BOTH.into_iter().map(|family| listing(inbound, family)).collect();
    let ours = format!("[({asn}, {}..{}, *)]", FUNCTIONS.start(), FUNCTIONS.end());
    let functions: String = hooks.iter().map(|hook| export_function(asn, hook)).collect();
    let example = hooks.first().map(Hook::bird_function).unwrap_or_default();
    format!(
        "
# Inbound steering. All of this must stand above the providers' sessions. Each provider's export
# filter calls its link's function before it accepts:
#     if !{example}() then reject;
# Every export filter must select your prefixes by `net`, not by `source` or `proto`: while a
# prefix is steered, its best route comes from routepilot.
attribute lclist routepilot_signal;
attribute int routepilot_link;

function routepilot_is_listed() {{
{listed}    return false;
}}

filter routepilot_import {{
    if ({asn}, {FLAG}, {IS_SIGNAL}) ~ bgp_large_community && routepilot_is_listed() then {{
        routepilot_signal = filter(bgp_large_community, {ours});
        bgp_large_community.delete({ours});
        bgp_community.delete((65535, 65281));
        # The signal forwards as the route that it displaces, also to a connected network.
        if ({asn}, {FLAG}, {HAS_NO_GATEWAY}) ~ routepilot_signal && dest = RTD_UNICAST && gw = bgp_next_hop then
            ifname = ifname;
        unset(bgp_next_hop);
        preference = 65535;
    }}
    accept;
}}
{functions}"
    )
}

fn listing(inbound: &Inbound, family: Family) -> String {
    let prefixes = inbound.prefixes.iter().filter(|prefix| Family::of_prefix(**prefix) == family);
    let prefixes: Vec<String> = prefixes.map(ToString::to_string).collect();
    if prefixes.is_empty() {
        return String::new();
    }
    let kind = if family == Family::V4 { "NET_IP4" } else { "NET_IP6" };
    format!("    if net.type = {kind} then return net ~ [{}];\n", prefixes.join(", "))
}

/// `routepilot_link` is set so that `doctor` can see that the function is called.
fn export_function(asn: u32, hook: &Hook<'_>) -> String {
    let key = hook.key;
    let add = |community: &Community| match community {
        Community::Standard(owner, value) => format!("        bgp_community.add(({owner}, {value}));\n"),
        Community::Large([owner, first, second]) => {
            format!("        bgp_large_community.add(({owner}, {first}, {second}));\n")
        }
    };
    let communities = hook.communities.map_or_else(String::new, |(key, all)| {
        let lines: String = all.iter().map(add).collect();
        format!("    if ({asn}, {COMMUNITIES}, {key}) ~ routepilot_signal then {{\n{lines}    }}\n")
    });
    let prepend = format!("bgp_path.prepend({asn});");
    format!(
        "
# For link {}.
function {}() {{
    routepilot_link = {key};
    if !defined(routepilot_signal) then return true;
    if ({asn}, {WITHHOLD}, {key}) ~ routepilot_signal then return false;
    if ({asn}, {GRACEFUL_SHUTDOWN}, {key}) ~ routepilot_signal then bgp_community.add((65535, 0));
    if ({asn}, {PREPEND_ONCE}, {key}) ~ routepilot_signal then {prepend}
    if ({asn}, {PREPEND_TWICE}, {key}) ~ routepilot_signal then {{ {prepend} {prepend} }}
{communities}    return true;
}}
",
        hook.link.name,
        hook.bird_function()
    )
}

/// The lines that tell routepilot which of the listed prefixes this router originates. A route that
/// does not outrank BGP's would lose to a signal without the filter too, and so does not count.
pub fn origin_rule(asn: u32, hooks: &[Hook<'_>]) -> String {
    let tag = |(function, key)| format!("        bgp_large_community.add(({asn}, {function}, {key}));\n");
    let tags: String = hooks.iter().flat_map(Hook::tags).map(tag).collect();
    format!(
        "    if source != RTS_BGP && preference > 100 && routepilot_is_listed() then {{
        bgp_large_community.add(({asn}, {ORIGIN}, preference));
{tags}    }}
"
    )
}
