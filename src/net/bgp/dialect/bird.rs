//! BIRD's `bird.conf`.

use super::{Hook, Peering, StandIn, bird_inbound, when};
use crate::config::Attribute;

pub fn write(peering: &Peering<'_>) -> String {
    let &Peering { bgp, router, neighbour, .. } = peering;
    let (asn, address) = (bgp.asn, router.address);
    // Another router's link must not resolve by this router's default route, which leads to the wrong one.
    let no_default = when(bgp.routers.len() > 1, "net.len > 0 && ");
    let pipe = |version: u8, host_length: u8| {
        format!(
            "protocol pipe routepilot_igp{version} {{
    table master{version};
    peer table routepilot_hops{version};
    import none;
    export where {no_default}(source != RTS_BGP || net.len = {host_length});
}}
"
        )
    };
    let (pipe4, pipe6) = (pipe(4, 32), pipe(6, 128));
    let port = if router.port == 179 { String::new() } else { format!(" port {}", router.port) };
    let password = router.password.as_ref().map(|key| format!("    password \"{key}\";\n")).unwrap_or_default();
    let med = when(bgp.steer_by == Attribute::Med, "    med metric on;\n");
    let add_paths = if bgp.sends_backups { "on" } else { "tx" };
    let (import, definitions, origin_rule) = match peering.inbound {
        None => ("all", String::new(), String::new()),
        Some(inbound) => {
            let hooks = Hook::all(peering.links, inbound);
            let definitions = bird_inbound::definitions(asn, inbound, &hooks);
            ("filter routepilot_import", definitions, bird_inbound::origin_rule(asn, &hooks))
        }
    };
    // The stand-in is the next hop of the router's own routes that have no gateway (RFC 7600, RFC 6666).
    let channel = |version: u8, stand_in: &str, more: &str| {
        format!(
            "    ipv{version} {{
        import {import};
        export filter routepilot_view;
        add paths {add_paths};
        next hop keep;
        next hop address {stand_in};
        igp table routepilot_hops{version};
{more}    }};
"
        )
    };
    let ipv6_next_hops = "        extended next hop;\n        igp table routepilot_hops6;\n";
    let channel4 = channel(4, "192.0.0.8", ipv6_next_hops);
    let channel6 = channel(6, "100::1", "");
    let stand_in_routes = stand_in_routes(peering);
    let stand_in_rules: String = peering.stand_ins().map(stand_in_rule).collect();
    format!(
        "\
# routepilot: add this to bird.conf on {address}, then run `birdc configure`.

# An override's next hop is resolved in these tables. They are apart from the main ones, so
# that no connected network is exported by accident.
ipv4 table routepilot_hops4;
ipv6 table routepilot_hops6;

protocol direct routepilot_hops {{
    ipv4 {{ table routepilot_hops4; }};
    ipv6 {{ table routepilot_hops6; }};
}}

# The next hop of a multihop provider resolves by a static, IGP or host route.
{pipe4}
{pipe6}{stand_in_routes}{definitions}
# routepilot sees every route, and leaves alone what this router's own routes carry.
# A preference below BGP's 100 marks a route that is only a fallback.
filter routepilot_view {{
    if source != RTS_BGP then {{
        if preference < 100 then bgp_local_pref = 0;
        else if net.len > 0 then bgp_local_pref = 4294967295;
    }}
{origin_rule}{stand_in_rules}    accept;
}}

protocol bgp routepilot {{
    local {address}{port} as {asn};
    neighbor {neighbour} as {asn};
    passive;
    # Passes overrides on to the site's other iBGP routers, and shows routepilot their paths.
    rr client;
    # An override repeats a path that this router has accepted, which may contain our own AS.
    allow local as;
    enable extended messages;
    error wait time 1, 5;
{password}{med}{channel4}{channel6}}}
"
    )
}

fn stand_in_routes(peering: &Peering<'_>) -> String {
    let route =
        |StandIn { address, gateway, interface }| format!("    route {address}/128 via {gateway} % '{interface}';\n");
    let routes: String = peering.stand_ins().map(route).collect();
    if routes.is_empty() {
        return routes;
    }
    format!(
        "
# iBGP cannot carry a link-local next hop, so these addresses stand in for them.
protocol static routepilot_stand_ins {{
    ipv6 {{ table routepilot_hops6; }};
{routes}}}
"
    )
}

fn stand_in_rule(StandIn { address, gateway, interface }: StandIn<'_>) -> String {
    format!(
        "    if source = RTS_BGP && ifname = \"{interface}\" && (from = {gateway} || gw = {gateway}) then
        bgp_next_hop = {address};
"
    )
}
