//! Safety rule 12: only traffic that would leave by one of the links is steered.

use std::net::{IpAddr, UdpSocket};
use std::time::{Duration, Instant};

use routepilot::lab::first_host;

use super::ingredients::{
    CALL_PORT, SELECTORS, add_voice_destination, add_wg_quick_rules, exchange, host_own_space, ipv6_next_hop, ordinary,
    own_prefix, peering_router, split_tunnel, static_to_branch, tunnel_link,
};
use super::network::{BEST_EFFORT, EF, EVERYWHERE, LAN, Prefixes, converse, drop_at, route, rule};
use super::site::{Basis, Draft, Fate, Site};
use crate::{Outcome, PATIENCE, PROMPTLY};

const COLLECTOR: &str = "127.0.0.1:2055";
/// Short, because a prefix is followed only after three of them.
const DISCOVERY_INTERVAL: Duration = Duration::from_secs(2);
/// Many reports in each interval make a steady rate, which discovery asks for.
const EXPORT_GAP: Duration = Duration::from_millis(100);

fn await_obstacle(site: &Site, prefixes: &[String], obstacles: &[&str]) -> Outcome {
    site.await_status(prefixes, |status| {
        status["steered"] == false && obstacles.iter().any(|obstacle| status["obstacle"] == *obstacle)
    })
}

/// Any of these tells the operator that a route of theirs is in the way. Which one depends on what the
/// router shows of that route.
const ANOTHER_ROUTE: [&str; 4] = ["own-prefix", "routed-elsewhere", "foreign-exit", "operator-policy"];

fn leaves_the_operators_routes_alone(basis: Basis) -> Outcome {
    let mut draft = Draft::new(basis.with_defaults())?;
    let steered = ordinary(&mut draft)?;
    let routed = [static_to_branch(&mut draft)?, own_prefix(&mut draft)?, peering_router(&mut draft)?];
    let in_vpn = split_tunnel(&mut draft)?;
    let new_branch = draft.add_neighbour()?;
    let site = draft.start()?;
    site.check_no_harm()?;
    await_obstacle(&site, &routed.map(Prefixes::both).concat(), &ANOTHER_ROUTE)?;
    await_obstacle(&site, &in_vpn.both(), &["policy-routing", "routed-elsewhere"])?;

    // The override is more specific than this route, so it must make way.
    route(site.edge(), &steered.covers(), &new_branch.cable.far, "")?;
    site.await_device(&steered.both(), &new_branch.device, PROMPTLY)
}

#[test]
fn more_specifics_on_bird_keep_off_static_own_ibgp_and_vpn_routes_old_or_new() -> Outcome {
    leaves_the_operators_routes_alone(Basis::BIRD)
}

#[test]
fn more_specifics_on_frr_keep_off_static_own_ibgp_and_vpn_routes_old_or_new() -> Outcome {
    leaves_the_operators_routes_alone(Basis::FRR)
}

/// An IPFIX message (RFC 7011) that reports a megabyte each way between the first hosts of two prefixes.
fn flows_both_ways(prefixes: [&str; 2]) -> anyhow::Result<Vec<u8>> {
    let octets = |prefix| {
        anyhow::Ok(match first_host(prefix).parse()? {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        })
    };
    let one = octets(prefixes[0])?;
    let other = octets(prefixes[1])?;
    let bytes = 1_000_000_u32.to_be_bytes();
    let packets = 1_000_u32.to_be_bytes();
    let records = [&one[..], &other, &bytes, &packets, &other, &one, &bytes, &packets].concat();
    let records_length = u16::try_from(records.len())?;
    // Each field is an element's number and its length: source, destination, bytes and packets.
    let fields = if one.len() == 4 { [8, 4, 12, 4, 1, 4, 2, 4] } else { [27, 16, 28, 16, 1, 4, 2, 4] };
    let header = [10, 44 + records_length, 0, 0, 0, 0, 0, 0];
    let words = [&header[..], &[2, 24, 256, 4], &fields, &[256, 4 + records_length]].concat();
    Ok(words.into_iter().flat_map(u16::to_be_bytes).chain(records).collect())
}

fn does_not_steer_its_own_prefix_for_inbound_flows(basis: Basis) -> Outcome {
    let mut draft = Draft::new(basis.with_defaults())?;
    let core = draft.add_bare_neighbour()?;
    let own = draft.take_prefixes();
    let visitor = host_own_space(&mut draft, &core, own)?;
    draft.config += &format!("[flows]\nlisten = \"{COLLECTOR}\"\nexporters = [\"127.0.0.1\"]\n");
    draft.config += &format!("[discovery]\ninterval = \"{DISCOVERY_INTERVAL:?}\"\n");
    let site = draft.start()?;
    let exporter = site.edge().enter(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
    let mut messages = Vec::new();
    for (own, visitor) in own.both().iter().zip(&visitor.both()) {
        messages.push(flows_both_ways([own, visitor])?);
    }
    let export = || {
        for message in &messages {
            exporter.send_to(message, COLLECTOR).expect("the daemon collects flows");
        }
        std::thread::sleep(EXPORT_GAP);
    };
    site.await_that("the visitor's prefixes leave by b", PATIENCE, || {
        export();
        visitor.both().iter().all(|prefix| site.draft.lab.exit(prefix).as_deref() == Some("b"))
    })?;
    // The site's own prefix is just as busy, but its target may take two more intervals to find.
    let moved = Instant::now();
    while moved.elapsed() < 2 * DISCOVERY_INTERVAL {
        export();
    }
    site.check_no_harm()?;
    site.await_device(&own.both(), &core.device, PROMPTLY)
}

#[test]
fn inbound_flows_do_not_get_the_sites_own_prefix_steered_on_bird() -> Outcome {
    does_not_steer_its_own_prefix_for_inbound_flows(Basis::BIRD)
}

#[test]
fn inbound_flows_do_not_get_the_sites_own_prefix_steered_on_frr() -> Outcome {
    does_not_steer_its_own_prefix_for_inbound_flows(Basis::FRR)
}

#[test]
fn kernel_routes_do_not_lead_around_a_vpn_that_takes_everything() -> Outcome {
    let mut draft = Draft::new(Basis::KERNEL)?;
    let vpn = draft.add_neighbour()?;
    let prefixes = draft.add_destination(&vpn.device, Fate::Stays)?;
    draft.add_conversations(&draft.lan.clone(), &vpn.host, prefixes)?;
    route(&draft.lab.edge, &EVERYWHERE, &vpn.cable.far, &format!("table {}", vpn.table))?;
    add_wg_quick_rules(&draft, &vpn)?;
    let site = draft.start()?;
    site.check_no_harm()?;
    await_obstacle(&site, &prefixes.both(), &["policy-routing", "routed-elsewhere"])?;

    // The VPN was all that stood in the way.
    rule(site.edge(), &format!("delete priority {}", vpn.table + 1))?;
    rule(site.edge(), &format!("delete priority {}", vpn.table))?;
    site.await_device(&prefixes.both(), "wan-b", PATIENCE)
}

#[test]
fn kernel_routes_do_not_lead_around_rules_that_follow_a_main_table_without_a_default() -> Outcome {
    let mut draft = Draft::new(Basis::KERNEL)?;
    let vpn = draft.add_neighbour()?;
    let prefixes = draft.add_destination("wan-a", Fate::Stays)?;
    draft.add_conversations(&draft.lan.clone(), &vpn.host, prefixes)?;
    let edge = &draft.lab.edge;
    edge.ip("route delete 0.0.0.0/0\nroute delete ::/0")?;
    route(edge, &EVERYWHERE, &vpn.cable.far, "table 7")?;
    route(edge, &EVERYWHERE, &draft.lab.provider("a").addresses(1), "table 8")?;
    // The main table's rule has priority 32766.
    rule(edge, "add priority 40000 from LAN lookup 7")?;
    rule(edge, "add priority 40001 lookup 8")?;
    let site = draft.start()?;
    site.check_no_harm()?;
    await_obstacle(&site, &prefixes.both(), &["policy-routing"])
}

#[test]
fn kernel_routes_do_not_lead_around_an_ipv6_default_route_for_one_source() -> Outcome {
    let mut draft = Draft::new(Basis::KERNEL)?;
    let vpn = draft.add_neighbour()?;
    let [v4, v6] = draft.take_prefixes().both();
    draft.configure_destination(&v4);
    draft.configure_destination(&v6);
    draft.lab.edge.ip(&format!("route add ::/0 from {} via {}", LAN[1], vpn.cable.far[1]))?;
    draft.watch(converse(&draft.lan, &vpn.host, &v6, 0, BEST_EFFORT)?);
    let site = draft.start()?;
    site.await_device(&[v4], "wan-b", PATIENCE)?;
    site.check_no_harm()?;
    await_obstacle(&site, &[v6], &["policy-routing", "operator-policy"])
}

#[test]
fn a_class_gives_way_to_rules_by_source_interface_and_port() -> Outcome {
    let mut draft = Draft::new(Basis::BIRD)?;
    let vpn = draft.add_neighbour()?;
    let prefixes = add_voice_destination(&mut draft)?;
    route(&draft.lab.edge, &EVERYWHERE, &vpn.cable.far, "table 7")?;
    let mut calls_by_b = Vec::new();
    let mut calls_by_vpn = Vec::new();
    for prefix in prefixes.both() {
        // So a call that a far host answers has left by b.
        drop_at(&draft.lab, "a", &prefix, "meta l4proto udp")?;
        calls_by_b.push(converse(&draft.lan, &draft.lab.far, &prefix, CALL_PORT, EF)?);
        calls_by_vpn.push(converse(&draft.lan, &vpn.host, &prefix, CALL_PORT, EF)?);
    }
    let site = draft.start()?;
    for selector in SELECTORS {
        for call in &calls_by_b {
            site.await_answer(call, PATIENCE)?;
        }
        rule(site.edge(), &format!("add priority 1000 {selector} lookup 7"))?;
        for call in &calls_by_vpn {
            site.await_answer(call, PROMPTLY).map_err(|error| error.context(selector))?;
        }
        rule(site.edge(), "delete priority 1000")?;
    }
    Ok(())
}

#[test]
fn a_tunnel_carries_the_prefix_of_its_far_end_only_while_that_end_has_its_own_route() -> Outcome {
    let mut draft = Draft::new(Basis::KERNEL)?;
    ordinary(&mut draft)?;
    let prefixes = tunnel_link(&mut draft)?;
    let site = draft.start()?;
    site.check_no_harm()?;
    let holding_far_end = &prefixes.both()[..1];
    site.await_status(holding_far_end, |status| status["paths"][2]["unusable"] == "tunnel-endpoint")?;

    site.edge().ip(&format!("route add {} via 100.64.1.1", prefixes.spare_address()))?;
    site.await_device(holding_far_end, "wan-t", PATIENCE)?;
    site.check_traffic()
}

#[test]
fn a_link_is_not_used_for_the_prefix_that_holds_its_configured_tunnel_endpoint() -> Outcome {
    let mut draft = Draft::new(Basis::BIRD)?;
    let prefixes = draft.take_prefixes();
    draft.announce(prefixes)?;
    let [holding_far_end, other] = prefixes.both();
    draft.configure_destination(&holding_far_end);
    draft.configure_destination(&other);
    draft.add_key("name = \"b\"", &format!("tunnel-endpoint = \"{}\"", prefixes.spare_address()));
    let site = draft.start()?;
    site.await_device(&[other], "wan-b", PATIENCE)?;
    let holding_far_end = [holding_far_end];
    site.await_status(&holding_far_end, |status| {
        status["paths"][1]["unusable"] == "tunnel-endpoint" && status["paths"][0]["samples"].as_u64() >= Some(16)
    })?;
    site.await_device(&holding_far_end, "wan-a", PROMPTLY)
}

#[test]
fn peering_paths_that_work_are_left_on_the_exchange() -> Outcome {
    for basis in [Basis::BIRD.with_defaults(), Basis::FRR] {
        let mut draft = Draft::new(basis)?;
        ordinary(&mut draft)?;
        exchange(&mut draft)?;
        draft.start()?.check_no_harm()?;
    }
    Ok(())
}

#[test]
fn a_path_with_an_ipv6_next_hop_that_works_is_left_alone() -> Outcome {
    let mut draft = Draft::new(Basis::BIRD)?;
    ordinary(&mut draft)?;
    ipv6_next_hop(&mut draft)?;
    draft.start()?.check_no_harm()
}
