//! Things that real sites have, and that steering could break.
//!
//! Each adds a destination of its own with the traffic that shows harm, and says what must become of it.
//! To have seeded sites draw a new one, add it to [`INGREDIENTS`].

use anyhow::Context;
use routepilot::lab::exchange::{Exchange, LANS};
use routepilot::lab::{Conversation, Impairment, Router, Software, first_host};

use super::network::{BACKBONE, BEST_EFFORT, EF, EVERYWHERE, LAN, Pair, Prefixes, converse, drop_at, route, rule};
use super::router_file::{Import, RouterFile};
use super::site::{Basis, Draft, Fate, NIMBLE, Neighbour};
use crate::Outcome;

type Added = anyhow::Result<Prefixes>;

pub struct Ingredient {
    pub name: &'static str,
    /// Whether a site on this basis can have it.
    pub fits: fn(Basis) -> bool,
    pub add: fn(&mut Draft) -> Added,
}

/// In the order in which they are added.
pub const INGREDIENTS: &[Ingredient] = &[
    // First, because it changes the address by which the others name provider b.
    Ingredient { name: "multihop provider", fits: has_router, add: multihop_provider },
    Ingredient { name: "weight", fits: has_router, add: weighted_path },
    Ingredient { name: "floating static", fits: |basis| basis.router == Some(Software::Frr), add: floating_static },
    Ingredient { name: "own AS in a path", fits: has_router, add: own_as_in_path },
    Ingredient { name: "own prefix", fits: |basis| basis.defaults, add: own_prefix },
    Ingredient { name: "static to a branch", fits: |_| true, add: static_to_branch },
    Ingredient { name: "split tunnel", fits: |basis| basis.defaults, add: split_tunnel },
    Ingredient { name: "rule by source", fits: |_| true, add: |draft| class_under_rule(draft, SELECTORS[0]) },
    Ingredient { name: "rule by interface", fits: |_| true, add: |draft| class_under_rule(draft, SELECTORS[1]) },
    Ingredient { name: "rule by port", fits: |_| true, add: |draft| class_under_rule(draft, SELECTORS[2]) },
    // With the released set-up the edge takes a steered prefix away from the core, which the daemon
    // cannot see. Only a change to the router's file mends that.
    Ingredient { name: "iBGP core", fits: |basis| has_router(basis) && !basis.released_set_up, add: ibgp_core },
    Ingredient { name: "peering router", fits: has_router, add: peering_router },
    Ingredient { name: "exchange", fits: has_router, add: exchange },
    // The lab has no BGP speaker at a tunnel's far end.
    Ingredient { name: "tunnel link", fits: |basis| !has_router(basis), add: tunnel_link },
    Ingredient { name: "source filter", fits: |_| true, add: source_filter },
    Ingredient { name: "graceful shutdown", fits: has_router, add: |draft| marked_path(draft, GRACEFUL_SHUTDOWN) },
    Ingredient { name: "blackhole community", fits: has_router, add: |draft| marked_path(draft, BLACKHOLE) },
    Ingredient { name: "LOCAL_PREF 0", fits: has_router, add: |draft| marked_path(draft, LOCAL_PREF_0) },
    Ingredient { name: "followed gateways", fits: |basis| !has_router(basis), add: followed_gateways },
    Ingredient { name: "strict rp_filter", fits: |_| true, add: strict_rp_filter },
    Ingredient { name: "spare IPv6 addresses", fits: |_| true, add: spare_addresses },
    Ingredient { name: "one source behind NAT", fits: |_| true, add: source_behind_nat },
    Ingredient { name: "NAT", fits: |_| true, add: nat },
    // The released set-up hides such a path, and FRR shows it only over an IPv6 session.
    Ingredient {
        name: "IPv6 next hop",
        fits: |basis| basis.router == Some(Software::Bird) && !basis.released_set_up,
        add: ipv6_next_hop,
    },
];

fn has_router(basis: Basis) -> bool {
    basis.router.is_some()
}

/// A destination with nothing in the way.
pub fn ordinary(draft: &mut Draft) -> Added {
    draft.add_far_destination("wan-a", Fate::MovesToB)
}

/// Provider b peers from its loopback addresses, which the router reaches by static routes.
pub fn multihop_provider(draft: &mut Draft) -> Added {
    let loopbacks = ["100.64.9.1", "2001:db8:f9::1"];
    draft.lab.provider("b").go_multihop(loopbacks)?;
    for (gateway, loopback) in draft.b_peers.clone().iter().zip(loopbacks) {
        draft.router_file().go_multihop(gateway, loopback);
    }
    draft.b_peers = loopbacks.map(str::to_owned);
    draft.add_key("name = \"b\"", &format!("next-hop = {loopbacks:?}"));
    // The released set-up resolves an override's next hop among the connected networks only.
    draft.b_is_unresolvable = draft.basis.released_set_up && draft.basis.router == Some(Software::Bird);
    ordinary(draft)
}

fn on_import_from_b(draft: &mut Draft, prefixes: Prefixes, import: Import) {
    for (peer, prefix) in draft.b_peers.clone().iter().zip(prefixes.both()) {
        draft.router_file().on_import(peer, &prefix, import);
    }
}

pub fn impair(draft: &Draft, link: &str, prefixes: Prefixes, impairment: Impairment) -> Outcome {
    for prefix in prefixes.both() {
        draft.lab.provider(link).impair(&prefix, impairment)?;
    }
    Ok(())
}

/// Slower than provider a.
const SLOW: Impairment = Impairment::delay_ms(130);

/// The router holds a prefix on b, where it is slow, by a weight that no override can beat.
pub fn weighted_path(draft: &mut Draft) -> Added {
    let prefixes = draft.add_far_destination("wan-b", Fate::EndsAsItBegan)?;
    draft.announce(prefixes)?;
    on_import_from_b(draft, prefixes, Import::Weight);
    impair(draft, "b", prefixes, SLOW)?;
    Ok(prefixes)
}

/// FRR has a route of last resort, which leads nowhere now, and which takes over from an override.
pub fn floating_static(draft: &mut Draft) -> Added {
    let dead_end = draft.add_bare_neighbour()?;
    let prefixes = draft.add_far_destination("wan-a", Fate::EndsAsItBegan)?;
    draft.announce(prefixes)?;
    for (prefix, gateway) in prefixes.both().iter().zip(&dead_end.cable.far) {
        draft.router_file().add_floating_static(prefix, gateway);
    }
    Ok(prefixes)
}

/// Another site of the same AS, reached through the providers.
pub fn own_as_in_path(draft: &mut Draft) -> Added {
    // With the released set-up the router takes the override for a loop.
    let fate = if draft.basis.released_set_up { Fate::EndsAsItBegan } else { Fate::MovesToB };
    let prefixes = draft.add_far_destination("wan-a", fate)?;
    for prefix in prefixes.both() {
        draft.lab.provider("a").tag(&prefix, "bgp_path.prepend(65000)")?;
        draft.lab.provider("b").tag(&prefix, "bgp_path.prepend(65000)")?;
    }
    draft.announce(prefixes)?;
    for peer in [draft.lab.provider("a").addresses(1), draft.b_peers.clone()].concat() {
        draft.router_file().allow_own_as(&peer);
    }
    Ok(prefixes)
}

/// Makes the cover of `prefixes` the site's own space, behind `core`, and has a far host visit it.
/// Gives the visitor's prefixes.
pub fn host_own_space(draft: &mut Draft, core: &Neighbour, prefixes: Prefixes) -> Added {
    let covers = prefixes.covers();
    draft.add_statics(&covers, &core.cable.far)?;
    let visitor = draft.take_prefixes();
    for (cover, source) in covers.iter().zip(visitor.both()) {
        if draft.basis.router.is_some() {
            draft.router_file().originate(cover);
        }
        let source = first_host(&source);
        draft
            .lab
            .far
            .ip(&format!("address add {source} dev lo nodad\nroute add {cover} dev from-b src {source} table local"))?;
        // Provider b sends the site's probes back to it and a does not, so b seems the only working path.
        draft.lab.provider("a").impair(cover, Impairment::BLACK_HOLE)?;
    }
    let b = draft.lab.provider("b");
    route(&b.host, &covers, &b.addresses(2), "")?;
    draft.lab.edge.sysctl("ipv4/conf/all/accept_local", "1")?;
    // The core answers for its own space only, or its answers to the visitor would never leave it.
    let servers = covers.map(|cover| format!("route add local {cover} dev lo\n")).concat();
    core.host.ip(&servers)?;
    route(&core.host, &EVERYWHERE, &core.cable.near, "")?;
    draft.add_conversations(&draft.lab.far.clone(), &core.host, prefixes)?;
    Ok(visitor)
}

/// A part of the site's own space is listed as a destination.
pub fn own_prefix(draft: &mut Draft) -> Added {
    let core = draft.add_bare_neighbour()?;
    let prefixes = draft.add_destination(&core.device, Fate::Stays)?;
    host_own_space(draft, &core, prefixes)?;
    Ok(prefixes)
}

/// Adds a destination that the LAN reaches at `neighbour`.
fn add_destination_at(draft: &mut Draft, neighbour: &Neighbour) -> Added {
    let prefixes = draft.add_destination(&neighbour.device, Fate::Stays)?;
    draft.add_conversations(&draft.lan.clone(), &neighbour.host, prefixes)?;
    Ok(prefixes)
}

/// A static route leads to a branch. It is as short as it can be and still beat the providers' routes.
pub fn static_to_branch(draft: &mut Draft) -> Added {
    let branch = draft.add_neighbour()?;
    let prefixes = add_destination_at(draft, &branch)?;
    let routed = if draft.basis.defaults { prefixes.covers() } else { prefixes.both() };
    draft.add_statics(&routed, &branch.cable.far)?;
    Ok(prefixes)
}

/// The rules of wg-quick: the VPN's table beats the main table's default route, but no other route there.
pub fn add_wg_quick_rules(draft: &Draft, vpn: &Neighbour) -> Outcome {
    let table = vpn.table;
    rule(&draft.lab.edge, &format!("add priority {table} lookup main suppress_prefixlength 0"))?;
    rule(&draft.lab.edge, &format!("add priority {} not fwmark 51820 lookup {table}", table + 1))
}

/// A VPN in the manner of wg-quick carries one range.
pub fn split_tunnel(draft: &mut Draft) -> Added {
    let vpn = draft.add_neighbour()?;
    let prefixes = add_destination_at(draft, &vpn)?;
    route(&draft.lab.edge, &prefixes.covers(), &vpn.cable.far, &format!("table {}", vpn.table))?;
    add_wg_quick_rules(draft, &vpn)?;
    if draft.basis.router == Some(Software::Frr) {
        // Linux caches one prefix length for all IPv6 routes that share a next-hop object. With FRR's
        // objects, `suppress_prefixlength` then fails after any route change, with or without the daemon.
        draft.router_file().append("no zebra nexthop kernel enable");
    }
    Ok(prefixes)
}

/// What an operator's rule may select the LAN's calls by.
pub const SELECTORS: [&str; 3] = ["from LAN", "iif lan", "ipproto udp dport 5060"];
pub const CALL_PORT: u16 = 5_060;

/// A destination whose best effort is content with a, while its voice class wants b.
pub fn add_voice_destination(draft: &mut Draft) -> Added {
    if !draft.config.contains("[[class]]") {
        draft.config += &format!(
            "[policy.content]\nslot = \"1s\"\nswitch = \"choose-good\"\n[policy.voice]\nslot = \"1s\"\n{NIMBLE}\
             [[class]]\nname = \"voice\"\ndscp = \"EF\"\npolicy = \"voice\"\n"
        );
    }
    let prefixes = draft.add_destination("wan-a", Fate::Stays)?;
    for prefix in prefixes.both() {
        draft.add_key(&format!("prefix = \"{prefix}\""), "policy = \"content\"\nclasses = [\"voice\"]");
    }
    Ok(prefixes)
}

/// A rule sends the LAN's calls to one prefix into a VPN, and that prefix has a voice class.
///
/// The rule comes before the split tunnel's, as its operator would have to put it.
fn class_under_rule(draft: &mut Draft, selector: &str) -> Added {
    let vpn = draft.add_neighbour()?;
    let prefixes = add_voice_destination(draft)?;
    route(&draft.lab.edge, &prefixes.both(), &vpn.cable.far, &format!("table {}", vpn.table))?;
    rule(&draft.lab.edge, &format!("add priority 900 {selector} lookup {}", vpn.table))?;
    for prefix in prefixes.both() {
        draft.watch(converse(&draft.lan, &vpn.host, &prefix, CALL_PORT, EF)?);
    }
    Ok(prefixes)
}

/// Starts BIRD on `neighbour` as an iBGP neighbour of the edge, with `addition` in its file.
fn start_ibgp_router(draft: &mut Draft, neighbour: &Neighbour, addition: &str) -> Outcome {
    draft.router_file().add_ibgp(&neighbour.cable.far);
    let mut file = RouterFile::new(Software::Bird, &[]);
    file.add_ibgp(&neighbour.cable.near);
    let router = file.start(&neighbour.host, &draft.lab.path(&neighbour.device), addition)?;
    draft.other_routers.push(router);
    Ok(())
}

/// A core router has only the routes that the edge sends it by iBGP.
pub fn ibgp_core(draft: &mut Draft) -> Added {
    let core = draft.add_bare_neighbour()?;
    start_ibgp_router(draft, &core, "")?;
    let prefixes = ordinary(draft)?;
    draft.add_conversations(&core.host, &draft.lab.far.clone(), prefixes)?;
    Ok(prefixes)
}

/// Another router of the site reaches a prefix by peering, and the edge prefers that to transit.
pub fn peering_router(draft: &mut Draft) -> Added {
    let peering = draft.add_neighbour()?;
    let prefixes = add_destination_at(draft, &peering)?;
    let mut routes = String::new();
    for (version, prefix) in [4, 6].into_iter().zip(prefixes.both()) {
        // Or the route that BIRD needs in order to announce the prefix would discard its traffic.
        peering.host.ip(&format!("route add local {prefix} dev lo"))?;
        let attributes = "bgp_local_pref = 150; bgp_path.prepend(64999);";
        routes += &format!("protocol static {{ ipv{version}; route {prefix} blackhole {{ {attributes} }}; }}\n");
    }
    start_ibgp_router(draft, &peering, &routes)?;
    Ok(prefixes)
}

/// Link t is a VXLAN tunnel over a. It is the fastest way to the IPv4 prefix that holds its far end.
pub fn tunnel_link(draft: &mut Draft) -> Added {
    let prefixes = draft.add_far_destination("wan-a", Fate::Stays)?;
    let [prefix, _] = prefixes.both();
    let far_end = prefixes.spare_address();
    let [near_end, _] = draft.lab.provider("a").addresses(2);
    let lab = &draft.lab;
    for (host, local, remote, number) in [(&lab.edge, &near_end, &far_end, 2), (&lab.far, &far_end, &near_end, 1)] {
        host.ip(&format!(
            "link add wan-t type vxlan id 7 local {local} remote {remote} dstport 4789
             address add 100.64.3.{number}/30 dev wan-t
             link set wan-t up"
        ))?;
    }
    // The tunnel leads to this prefix only, so the other destinations still want b.
    crate::firewall(lab, &format!("iifname wan-t ip daddr != {prefix} drop"))?;
    impair(draft, "b", prefixes, SLOW)?;
    lab.provider("a").impair(&format!("{far_end}/32"), Impairment::delay_ms(10))?;
    draft.config += "\n[[link]]\nname = \"t\"\ninterface = \"wan-t\"\ngateway = \"100.64.3.1\"\n";
    Ok(prefixes)
}

/// The sources of a host beside the router for its probes by a and by b.
pub fn probe_sources(number: u8) -> Pair {
    [format!("203.0.113.1{number}"), format!("2001:db8:ffff::1{number}")]
}

/// Toward one destination, provider b drops the site's own source addresses, but not those of b's probes.
pub fn source_filter(draft: &mut Draft) -> Added {
    let prefixes = draft.add_far_destination("wan-a", Fate::EndsAsItBegan)?;
    for (family, prefix) in prefixes.both().iter().enumerate() {
        let site = format!("{{ {}, {} }}", LAN[family], BACKBONE[family]);
        let probes = &probe_sources(2)[family];
        drop_at(&draft.lab, "b", prefix, &format!("FAMILY saddr {site} FAMILY saddr != {probes}"))?;
    }
    Ok(prefixes)
}

/// Both links follow their default routes. Those of b are in another table, by gateways outside its subnets.
fn followed_gateways(draft: &mut Draft) -> Added {
    let gateways = ["100.64.8.1", "2001:db8:f8::1"].map(str::to_owned);
    for gateway in &gateways {
        draft.lab.provider("b").host.ip(&format!("address add {gateway} dev customer"))?;
    }
    route(&draft.lab.edge, &EVERYWHERE, &gateways, "dev wan-b onlink table 300")?;
    for link in ["a", "b"] {
        let fixed = format!("gateway = {:?}", draft.lab.provider(link).addresses(1));
        draft.config = draft.config.replace(&fixed, "gateway = \"auto\"");
    }
    ordinary(draft)
}

/// Link a filters strictly, and the LAN uses a service on the edge's address there.
fn strict_rp_filter(draft: &mut Draft) -> Added {
    draft.lab.edge.sysctl("ipv4/conf/wan-a/rp_filter", "1")?;
    let [address, _] = draft.lab.provider("a").addresses(2);
    draft.watch(Conversation::start(&draft.lan, &draft.lab.edge, format!("{address}:0").parse()?, BEST_EFFORT)?);
    ordinary(draft)
}

/// Link b has addresses to which no reply finds its way.
fn spare_addresses(draft: &mut Draft) -> Added {
    draft
        .lab
        .edge
        .ip("address add fd00:2::2/64 dev wan-b\naddress add 2001:db8:dead::2/64 dev wan-b preferred_lft 0")?;
    ordinary(draft)
}

/// Both links probe from one private address, which each translates to its own.
fn source_behind_nat(draft: &mut Draft) -> Added {
    const SOURCE: &str = "10.99.0.1";
    draft.lab.edge.ip(&format!("address add {SOURCE} dev lo"))?;
    let rules = format!(
        "add table ip site
         add chain ip site nat {{ type nat hook postrouting priority 100; }}
         add rule ip site nat ip saddr {SOURCE} masquerade"
    );
    draft.lab.edge.run("nft", &["-f", "-"], &rules)?;
    for link in ["a", "b"] {
        draft.add_key(&format!("name = \"{link}\""), &format!("source = \"{SOURCE}\""));
    }
    ordinary(draft)
}

/// Toward one destination both links masquerade, and the LAN has connections open.
fn nat(draft: &mut Draft) -> Added {
    let prefixes = ordinary(draft)?;
    let [v4, v6] = prefixes.both();
    let table = format!(
        "table inet translation {{
             chain leaving {{
                 type nat hook postrouting priority 100
                 oifname {{ wan-a, wan-b }} ip daddr {v4} masquerade
                 oifname {{ wan-a, wan-b }} ip6 daddr {v6} masquerade
             }}
         }}\n"
    );
    draft.lab.edge.run("nft", &["-f", "-"], &table)?;
    draft.connected.push(prefixes);
    Ok(prefixes)
}

/// How a path comes to be marked as unusable.
#[derive(Clone, Copy, Debug)]
pub enum Mark {
    /// A statement in BIRD's filter language.
    ByProvider(&'static str),
    ByOperator(Import),
}

pub const GRACEFUL_SHUTDOWN: Mark = Mark::ByProvider("bgp_community.add((65535, 0))");
pub const BLACKHOLE: Mark = Mark::ByProvider("bgp_community.add((65535, 666))");
pub const LOCAL_PREF_0: Mark = Mark::ByOperator(Import::LocalPref(0));

pub fn tag_at_b(draft: &Draft, prefixes: Prefixes, statement: &str) -> Outcome {
    for prefix in prefixes.both() {
        draft.lab.provider("b").tag(&prefix, statement)?;
    }
    Ok(())
}

/// Provider b's path bears `mark`. It answers every probe and drops real traffic, so only the mark can tell.
pub fn marked_path(draft: &mut Draft, mark: Mark) -> Added {
    let prefixes = draft.add_far_destination("wan-a", Fate::Stays)?;
    match mark {
        Mark::ByProvider(statement) => tag_at_b(draft, prefixes, statement)?,
        Mark::ByOperator(import) => on_import_from_b(draft, prefixes, import),
    }
    draft.announce(prefixes)?;
    for prefix in prefixes.both() {
        drop_at(&draft.lab, "b", &prefix, "meta l4proto udp")?;
    }
    Ok(prefixes)
}

/// Two members of an exchange, of which each reaches its own prefix and nothing else.
pub fn exchange(draft: &mut Draft) -> Added {
    let mut exchange = Exchange::build(&draft.lab)?;
    let mut members = Vec::new();
    let mut last = None;
    for (asn, is_direct) in [(65_011, false), (65_012, true)] {
        let host = draft.lab.host()?;
        let member = exchange.admit(&draft.lab, &host, asn, is_direct)?;
        let prefixes = draft.add_destination("wan-ix", Fate::Stays)?;
        for prefix in prefixes.both() {
            draft.lab.provider("a").announce(&prefix, 1)?;
        }
        route(&host, &EVERYWHERE, &Exchange::edge_addresses(), "")?;
        host.ip(&prefixes.both().map(|prefix| format!("route add local {prefix} dev lo\n")).concat())?;
        member.announce(&prefixes.both().map(|prefix| (prefix, 0)))?;
        draft.add_conversations(&draft.lan.clone(), &host, prefixes)?;
        members.push(member);
        last = Some(prefixes);
    }
    let software = draft.basis.router.context("an exchange needs a router")?;
    draft.router_file().append(&Exchange::edge_config(software, &Vec::from_iter(&members)));
    draft.config += &format!("\n[[link]]\nname = \"ix\"\ninterface = \"wan-ix\"\nexchange = {LANS:?}\n");
    draft.exchange = Some((exchange, members));
    last.context("no member")
}

/// A third provider sends IPv4 routes with an IPv6 next hop (RFC 8950), and is the best way to its own prefix.
pub fn ipv6_next_hop(draft: &mut Draft) -> Added {
    let provider = draft.add_neighbour()?;
    let prefixes = add_destination_at(draft, &provider)?;
    let [near, far] = [&provider.cable.near[1], &provider.cable.far[1]];
    let mut text = "router id 9.9.9.9;\nprotocol device {}\n".to_owned();
    for (version, prefix) in [4, 6].into_iter().zip(prefixes.both()) {
        draft.lab.provider("a").announce(&prefix, 1)?;
        text += &format!("protocol static {{ ipv{version}; route {prefix} blackhole; }}\n");
    }
    let session = |own_as, peer, peer_as, manner, filters| {
        format!(
            "protocol bgp unnumbered {{ local as {own_as}; neighbor {peer} as {peer_as}; {manner};\n \
             ipv4 {{ extended next hop; {filters} }}; ipv6 {{ {filters} }}; }}\n"
        )
    };
    text += &session(65_020, near, 65_000, "connect delay time 1; connect retry time 1", "import none; export all;");
    draft.other_routers.push(Router::bare_bird(&provider.host, &draft.lab.path("unnumbered"), &text)?);
    draft.router_file().append(&session(65_000, far, 65_020, "passive", "import all; export none;"));
    draft.config += &format!(
        "\n[[link]]\nname = \"c\"\ninterface = {:?}\ngateway = {far:?}\nfamilies = [\"ipv4\", \"ipv6\"]\n",
        provider.device
    );
    Ok(prefixes)
}
