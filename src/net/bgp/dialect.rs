//! The router's side of the session, in its own configuration language.

mod gobgp;
mod openbgpd;

use std::net::IpAddr;

use crate::config::{Attribute, Bgp, Router};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Dialect {
    /// BIRD 2
    Bird,
    /// FRRouting
    Frr,
    /// OpenBGPD
    Openbgpd,
    /// GoBGP
    Gobgp,
}

pub struct Peering<'a> {
    pub bgp: &'a Bgp,
    pub router: &'a Router,
    /// routepilot's address, as the router sees it.
    pub neighbour: IpAddr,
}

impl Dialect {
    pub fn write(self, peering: &Peering<'_>) -> String {
        match self {
            Self::Bird => bird(peering),
            Self::Frr => frr(peering),
            Self::Openbgpd => openbgpd::write(peering),
            Self::Gobgp => gobgp::write(peering),
        }
    }
}

fn when(condition: bool, text: &str) -> &str {
    if condition { text } else { "" }
}

fn bird(&Peering { bgp, router, neighbour }: &Peering<'_>) -> String {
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
    // The stand-in is the next hop of the router's own routes that have no gateway (RFC 7600, RFC 6666).
    let channel = |version: u8, stand_in: &str, more: &str| {
        format!(
            "    ipv{version} {{
        import all;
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
{pipe6}
# routepilot sees every route, and leaves alone what this router's own routes carry.
# A preference below BGP's 100 marks a route that is only a fallback.
filter routepilot_view {{
    if source != RTS_BGP then {{
        if preference < 100 then bgp_local_pref = 0;
        else if net.len > 0 then bgp_local_pref = 4294967295;
    }}
    accept;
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

fn frr(&Peering { bgp, router, neighbour }: &Peering<'_>) -> String {
    let (asn, address) = (bgp.asn, router.address);
    let loopback = when(
        address.is_loopback(),
        "! FRR resets a session to a loopback address: give bgp.router.address a real interface's.\n",
    );
    let port = format!("! Start bgpd with `--bgp_port {}`.\n", router.port);
    let password =
        router.password.as_ref().map(|key| format!(" neighbor {neighbour} password {key}\n")).unwrap_or_default();
    let med = when(bgp.steer_by == Attribute::Med, " bgp always-compare-med\n");
    let bmp = router.bmp.map(super::bmp::frr_target).unwrap_or_default();
    let add_path = format!("  neighbor {neighbour} addpath-tx-all-paths\n");
    let add_path = when(router.bmp.is_none(), &add_path);
    let family = |version: u8| {
        format!(
            " address-family ipv{version} unicast
  neighbor {neighbour} activate
  neighbor {neighbour} route-reflector-client
  neighbor {neighbour} allowas-in 10
{add_path} exit-address-family
"
        )
    };
    format!(
        "\
! routepilot: add this to frr.conf on {address}, or load it with `vtysh -f`.
! Overrides are reflected to the site's other iBGP routers. Where those have `next-hop-self`,
! make it `next-hop-self force`, or it does not apply to them.
{loopback}{}router bgp {asn}
{med} neighbor {neighbour} remote-as {asn}
 neighbor {neighbour} description routepilot
 neighbor {neighbour} passive
{password}{}{}{bmp}exit
",
        when(router.port != 179, &port),
        family(4),
        family(6)
    )
}
