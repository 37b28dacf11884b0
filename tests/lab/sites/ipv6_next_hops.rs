//! Provider b sends its IPv4 routes with an IPv6 next hop (RFC 8950), while a is an ordinary one.

use std::time::Instant;

use routepilot::lab::{Traffic, first_host};

use super::*;

const GATEWAYS_B: &str = "gateway = [\"100.64.2.1\", \"2001:db8:f2::1\"]";
const GLOBAL: &str = "2001:db8:f2::1";
const LINK_LOCAL: &str = "fe80::1";

/// The edge's router, with an ordinary session to a and one over IPv6 to b at `address`.
fn start_router(lab: &Lab, software: Software, address: &str, set_up: &str) -> anyhow::Result<Router> {
    lab.provider("b").send_ipv4_over_ipv6()?;
    if address == LINK_LOCAL {
        lab.provider("b").go_link_local(&lab.edge)?;
    }
    let session = match software {
        Software::Bird => format!(
            "protocol bgp b {{
                 local as 65000; neighbor {address} as 65002; interface \"wan-b\"; passive; enable extended messages;
                 ipv4 {{ extended next hop; import all; export none; }};
                 ipv6 {{ import all; export none; }};
             }}\n"
        ),
        Software::Frr => {
            let interface = if address == LINK_LOCAL { " neighbor fe80::1 interface wan-b\n" } else { "" };
            format!(
                "router bgp 65000\n neighbor {address} remote-as 65002\n{interface} \
                 neighbor {address} capability extended-nexthop\n \
                 address-family ipv4 unicast\n  neighbor {address} activate\n exit-address-family\n \
                 address-family ipv6 unicast\n  neighbor {address} activate\n exit-address-family\nexit\n"
            )
        }
    };
    Router::start(software, &lab.edge, &lab.path("edge"), &[lab.provider("a")], &(session + set_up))
}

/// Link b has only an IPv6 gateway.
fn config(lab: &Lab, gateway: &str) -> String {
    let mut link = format!("gateway = \"{gateway}\"\nfamilies = [\"ipv4\", \"ipv6\"]");
    if gateway == LINK_LOCAL {
        link += "\nnext-hop = \"100::b\"\nsource = \"2001:db8:ffff::1\"";
    }
    lab.config(&[V4, V6]).replace(GATEWAYS_B, &link) + QUICK
}

fn over_ipv6(config: &str) -> String {
    config.replace("\"203.0.113.1\"", "\"2001:db8:ffff::1\"").replace("127.0.0.2", "::1")
}

/// Traffic moves to b by an override, and back when b withdraws the prefix.
fn steers(lab: &Lab, software: Software, gateway: &str, config: &str) -> Outcome {
    let router = start_router(lab, software, gateway, &lab.router_config(software, config)?)?;
    steers_through(lab, &router, gateway, config)
}

fn steers_through(lab: &Lab, router: &Router, gateway: &str, config: &str) -> Outcome {
    // Over BMP, FRR misses the paths that arrive while their next hop is being resolved.
    wait_until("b offers the prefix", PATIENCE, || {
        let paths = router.paths(V4);
        paths.contains("65002") && !paths.contains("inaccessible")
    })?;
    let daemon = lab.start_daemon(config)?;
    await_status(&daemon, V4, |status| status["bgp"] == "a" && status["active"] == "b" && status["installed"] == true)
        .map_err(|error| anyhow::anyhow!("{error}\n{}", router.paths(V4)))?;
    let route = lab.edge.ip(&format!("route show {V4}"))?;
    assert!(route.contains(&format!("via inet6 {gateway} dev wan-b")), "{route}");
    let traffic = Traffic::start(&lab.edge, first_host(V4).parse()?);
    wait_until("traffic has b's delay", PATIENCE, || {
        let since = Instant::now();
        std::thread::sleep(Duration::from_millis(500));
        traffic.experience(since).median_rtt.is_some_and(|rtt| rtt < Duration::from_millis(60))
    })?;
    lab.provider("b").withdraw(V4)?;
    lab.await_exit(V4, "a", PROMPTLY)?;
    assert!(!daemon.process.log().contains("ended"), "{}", daemon.process.log());
    Ok(())
}

#[test]
fn bird_steers_by_a_global_next_hop() -> Outcome {
    let lab = lab(&[V4, V6])?;
    steers(&lab, Software::Bird, GLOBAL, &config(&lab, GLOBAL))
}

#[test]
fn bird_steers_by_a_link_local_next_hop() -> Outcome {
    let lab = lab(&[V4, V6])?;
    steers(&lab, Software::Bird, LINK_LOCAL, &config(&lab, LINK_LOCAL))
}

#[test]
fn frr_steers_by_a_global_next_hop() -> Outcome {
    let lab = lab(&[V4, V6])?;
    steers(&lab, Software::Frr, GLOBAL, &over_ipv6(&config(&lab, GLOBAL)))
}

/// BIRD sends `::` before a link-local next hop.
#[test]
fn frr_steers_by_a_stand_in_from_the_providers_route_map() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let config = over_ipv6(&config(&lab, LINK_LOCAL));
    let advised = "set ipv6 next-hop global 100::b";
    let printed = lab.router_config(Software::Frr, &config)?;
    assert!(printed.contains(&format!("add `{advised}`")), "{printed}");
    let route_map = format!(
        "route-map b permit 10\n {advised}\nexit\n\
         router bgp 65000\n address-family ipv4 unicast\n  neighbor fe80::1 route-map b in\n exit-address-family\nexit\n"
    );
    let router = start_router(&lab, Software::Frr, LINK_LOCAL, &(printed + &route_map))?;
    steers_through(&lab, &router, LINK_LOCAL, &config)
}

#[test]
fn frr_steers_by_a_next_hop_that_bmp_leaves_out() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let bmp = "bmp-listen = \"203.0.113.1:11019\"\nbmp-from = \"203.0.113.1\"\nlocal-address";
    let config = over_ipv6(&config(&lab, LINK_LOCAL)).replace("local-address", bmp);
    steers(&lab, Software::Frr, LINK_LOCAL, &config.replace("\"100::b\"", "[\"100::b\", \"fe80::1\"]"))
}

#[test]
fn a_router_that_has_not_agreed_is_named_and_traffic_stays() -> Outcome {
    let released_bird = include_str!("../../fixtures/released-set-up/bird.conf");
    let released_frr = include_str!("../../fixtures/released-set-up/frr.conf");
    for (software, set_up) in [(Software::Bird, released_bird), (Software::Frr, released_frr)] {
        let lab = lab(&[V4, V6])?;
        let _router = start_router(&lab, software, GLOBAL, set_up)?;
        let daemon = lab.start_daemon(&config(&lab, GLOBAL))?;
        await_status(&daemon, V6, |status| status["bgp"] == "a" && status["installed"] == true)?;
        let status = await_status(&daemon, V4, |status| status["obstacle"] == "no-extended-next-hop")?;
        assert_eq!((&status["steered"], lab.exit(V4).as_deref()), (&Value::Bool(false), Some("a")));
    }
    Ok(())
}

#[test]
fn a_best_path_by_an_ipv6_next_hop_that_is_no_link_is_left_alone() -> Outcome {
    let lab = lab(&[V4])?;
    let config = lab.config(&[V4]).replace(GATEWAYS_B, "gateway = \"100.64.2.1\"") + QUICK;
    lab.provider("a").announce(V4, 3)?;
    let _router = start_router(&lab, Software::Bird, GLOBAL, &lab.router_config(Software::Bird, &config)?)?;
    let daemon = lab.start_daemon(&config)?;
    let status = await_status(&daemon, V4, |status| status["obstacle"] == "foreign-exit")?;
    assert!(status["problem"].as_str().unwrap().contains(GLOBAL), "{status}");
    lab.await_exit(V4, "b", PROMPTLY).map(drop)
}

#[test]
fn a_path_that_needs_an_extended_message_is_seen_and_not_repeated() -> Outcome {
    let lab = lab(&[V6])?;
    let config = lab.config(&[V6]) + QUICK;
    let communities: String =
        (0..400).map(|number| format!("bgp_large_community.add((65002, 1, {number})); ")).collect();
    let _router = start_router(&lab, Software::Bird, GLOBAL, &lab.router_config(Software::Bird, &config)?)?;
    let daemon = lab.start_daemon(&config)?;
    await_installed(&daemon, V6)?;
    lab.provider("b").tag(V6, &format!("{{ {communities} }} if false then reject"))?;
    await_status(&daemon, V6, |status| status["obstacle"] == "attributes-too-large")?;
    lab.await_exit(V6, "a", PROMPTLY)?;
    assert!(!daemon.process.log().contains("ended"), "{}", daemon.process.log());
    Ok(())
}
