//! FRR's `frr.conf`.

use super::frr_inbound::{self, IMPORT_MAP, ORIGIN_MAP};
use super::{Hook, Peering, StandIn, when};
use crate::config::Attribute;
use crate::net::bgp::bmp;

pub fn write(peering: &Peering<'_>) -> String {
    let &Peering { bgp, router, neighbour, .. } = peering;
    let (asn, address) = (bgp.asn, router.address);
    let loopback = when(
        address.is_loopback(),
        "! FRR resets a session to a loopback address: give bgp.router.address a real interface's.\n",
    );
    let port = format!("! Start bgpd with `--bgp_port {}`.\n", router.port);
    let password =
        router.password.as_ref().map(|key| format!(" neighbor {neighbour} password {key}\n")).unwrap_or_default();
    let med = when(bgp.steer_by == Attribute::Med, " bgp always-compare-med\n");
    let bmp = router.bmp.map(bmp::frr_target).unwrap_or_default();
    let add_path = format!("  neighbor {neighbour} addpath-tx-all-paths\n");
    let add_path = when(router.bmp.is_none(), &add_path);
    let wants_extended = peering.links.iter().any(|link| link.sends_ipv4_by_ipv6);
    let is_extended = wants_extended && address.is_ipv6();
    let over_ipv4 = when(
        wants_extended && !is_extended,
        "! FRR shows the IPv6 next hop of an IPv4 route only over IPv6: give bgp.router.address such an\n\
         ! address, and on the router's own host set local-address = \"::1\".\n",
    );
    let extended = format!(" neighbor {neighbour} capability extended-nexthop\n");
    let extended = when(is_extended, &extended);
    let routes: String = peering.stand_ins().map(stand_in_route).collect();
    let view = view(peering, is_extended);
    let apply_view = format!("  neighbor {neighbour} route-map routepilot-view out\n");
    let apply_view = when(!view.is_empty(), &apply_view);
    let definitions = |inbound| frr_inbound::definitions(asn, inbound, &Hook::all(peering.links, inbound));
    let inbound = peering.inbound.map(definitions).unwrap_or_default();
    let apply_import = format!("  neighbor {neighbour} route-map {IMPORT_MAP} in\n");
    let apply_import = when(!inbound.is_empty(), &apply_import);
    let family = |version: u8| {
        format!(
            " address-family ipv{version} unicast
  neighbor {neighbour} activate
  neighbor {neighbour} route-reflector-client
  neighbor {neighbour} allowas-in 10
{add_path}{apply_view}{apply_import} exit-address-family
"
        )
    };
    format!(
        "\
! routepilot: add this to frr.conf on {address}, or load it with `vtysh -f`.
! Overrides are reflected to the site's other iBGP routers. Where those have `next-hop-self`,
! make it `next-hop-self force`, or it does not apply to them.
{loopback}{over_ipv4}{}{routes}{inbound}{view}router bgp {asn}
{med} neighbor {neighbour} remote-as {asn}
 neighbor {neighbour} description routepilot
 neighbor {neighbour} passive
{password}{extended}{}{}{bmp}exit
",
        when(router.port != 179, &port),
        family(4),
        family(6)
    )
}

fn stand_in_route(StandIn { address, gateway, interface }: StandIn<'_>) -> String {
    format!(
        "\
! {address} stands in for the link-local next hop on {interface}. If `routepilot routes` shows that link's paths
! with another, add `set ipv6 next-hop global {address}` to the provider's inbound route-map.
ipv6 route {address}/128 {gateway} {interface}
"
    )
}

/// The route map that shows routepilot the next hops that FRR would replace by its own address.
fn view(peering: &Peering<'_>, is_extended: bool) -> String {
    let mut rules = Vec::new();
    // With extended next hops, FRR sends no IPv4 one. It gets through as an IPv4-mapped address.
    for next_hop in peering.links.iter().flat_map(|link| &link.next_hops) {
        if is_extended && next_hop.is_ipv4() {
            rules.push(format!(" match ip next-hop address {next_hop}\n set ipv6 next-hop global ::ffff:{next_hop}\n"));
        }
    }
    // FRR knows a path's interface only if the first of its next hops is link-local.
    for StandIn { address, interface, .. } in peering.stand_ins() {
        rules.push(format!(" match interface {interface}\n set ipv6 next-hop global {address}\n"));
    }
    let mut text = when(
        !rules.is_empty(),
        "! Shows routepilot the next hops that FRR would otherwise replace by its own address.\n",
    )
    .to_owned();
    let everything_else = peering.inbound.map(|_| format!(" call {ORIGIN_MAP}\n"));
    if rules.is_empty() && everything_else.is_none() {
        return text;
    }
    rules.push(everything_else.unwrap_or_default());
    for (number, rule) in (1..).zip(rules) {
        text += &format!("route-map routepilot-view permit {number}\n{rule}exit\n");
    }
    text
}
