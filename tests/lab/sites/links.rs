//! Links that survive what happens on the box.

use super::*;

const GATEWAYS_B: &str = "gateway = [\"100.64.2.1\", \"2001:db8:f2::1\"]";

fn both_true(daemon: &Daemon) -> Outcome {
    [V4, V6].into_iter().try_for_each(|prefix| await_true_delays(daemon, prefix, [80.0, 30.0]))
}

/// Waits for `count` more answers, failing if link b ever shows loss or a delay that is not its own.
fn stays_true(daemon: &Daemon, count: u64, mut disturb: impl FnMut()) -> Outcome {
    let answered = |status: &Value| status["probes"]["answered"].as_u64().unwrap();
    let goal = answered(&daemon.json(&["status"])?) + count;
    wait_until("more probes are answered", PATIENCE, || {
        disturb();
        let status = daemon.json(&["status"]).unwrap();
        for destination in status["destinations"].as_array().unwrap() {
            let path = &destination["paths"][1];
            assert!(path["loss"] == 0.0 && path["rtt_ms"].as_f64().is_none_or(|rtt| rtt < 60.0), "{destination}");
        }
        answered(&status) > goal
    })
    .map(drop)
}

/// Makes both links ports of one interface, `wan`, with no address on the ports.
fn share_one_interface(lab: &Lab) -> anyhow::Result<String> {
    lab.edge.ip("link add wan type bridge\nlink set wan up")?;
    for link in ["a", "b"] {
        let [v4, v6] = lab.provider(link).addresses(2);
        lab.edge.ip(&format!(
            "address flush dev wan-{link}
             link set wan-{link} master wan
             address add {v4}/24 dev wan
             address add {v6}/64 dev wan"
        ))?;
    }
    Ok(lab.config(&[V4, V6]).replace("wan-a", "wan").replace("wan-b", "wan") + QUICK)
}

#[test]
fn an_interface_may_be_absent_at_start_and_come_back_under_a_new_index() -> Outcome {
    let lab = lab(&[])?;
    lab.edge.ip("link delete wan-b")?;
    let daemon = lab.start_daemon(&(lab.config(&[V4, V6]) + QUICK))?;
    for _ in 0..2 {
        await_status(&daemon, V4, |s| s["paths"][0]["state"] == "up" && s["paths"][1]["state"] != "up")?;
        wait_until("the link says why", PATIENCE, || {
            daemon.json(&["status"]).unwrap()["links"][1]["problem"] == "there is no interface wan-b"
        })?;
        lab.provider("b").plug_into(&lab.edge)?;
        both_true(&daemon)?;
        lab.edge.ip("link delete wan-b")?;
    }
    Ok(())
}

#[test]
fn a_new_address_costs_no_loss() -> Outcome {
    let lab = lab(&[])?;
    let daemon = lab.start_daemon(&(lab.config(&[V4, V6]) + QUICK))?;
    both_true(&daemon)?;
    lab.edge.ip("address delete 100.64.2.2/24 dev wan-b\naddress delete 2001:db8:f2::2/64 dev wan-b")?;
    await_log(&daemon, "wan-b has no IPv4 address")?;
    stays_true(&daemon, 16, || {})?;
    lab.edge.ip("address add 100.64.2.9/24 dev wan-b\naddress add 2001:db8:f2::9/64 dev wan-b")?;
    await_log(&daemon, "link b is being probed again")?;
    impair(&lab, "b", Impairment::delay_ms(10))?;
    [V4, V6].into_iter().try_for_each(|prefix| await_true_delays(&daemon, prefix, [80.0, 10.0]))
}

#[test]
fn a_point_to_point_link_needs_no_gateway() -> Outcome {
    let lab = lab(&[V4, V6])?;
    // With one hardware address and no ARP, a veth pair behaves as a tunnel does.
    lab.edge.ip("link set wan-b address 02:00:00:00:00:01 arp off")?;
    lab.provider("b").host.ip("link set customer address 02:00:00:00:00:01 arp off")?;
    let config = lab.config(&[V4, V6]).replace(GATEWAYS_B, &GATEWAYS_B.replace("gateway", "next-hop")) + QUICK;
    let (_router, daemon) = start(&lab, Software::Bird, &config)?;
    both_true(&daemon)?;
    let table = lab.edge.ip("route show table 21001")?;
    assert!(table.contains("default dev wan-b") && !table.contains("via"), "{table}");
    await_exits(&lab, "b", PATIENCE)?;
    await_installed(&daemon, V4).map(drop)
}

#[test]
fn two_providers_on_one_interface_are_measured_and_steered_apart() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let config = share_one_interface(&lab)?;
    // The lab tells exits by their interfaces, so it cannot see BGP settle here.
    let _router = lab.start_router(Software::Bird, &lab.router_config(Software::Bird, &config)?)?;
    let daemon = lab.start_daemon(&config)?;
    both_true(&daemon)?;
    for (prefix, gateway) in [(V4, "via 100.64.2.1"), (V6, "via 2001:db8:f2::1")] {
        await_installed(&daemon, prefix)?;
        assert!(lab.edge.ip(&format!("route get {}", routepilot::lab::first_host(prefix)))?.contains(gateway));
    }
    Ok(())
}

#[test]
fn flushed_rules_and_tables_come_back_and_falsify_nothing() -> Outcome {
    let lab = lab(&[])?;
    // A probe for b that fell through to the main table would be lost.
    lab.edge.ip("route add default via 100.64.1.1\nroute add ::/0 via 2001:db8:f1::1")?;
    let daemon = lab.start_daemon(&(lab.config(&[V4, V6]) + QUICK))?;
    both_true(&daemon)?;
    let mut round = 0;
    stays_true(&daemon, 150, || {
        round += 1;
        let flush =
            if round % 2 == 0 { ["rule", "flush", "protocol", "210"] } else { ["route", "flush", "table", "21001"] };
        for family in ["-4", "-6"] {
            // A flush may complain that what it removed is back already.
            let _ = lab.edge.run("ip", &[&[family][..], &flush].concat(), "");
        }
    })?;
    await_log(&daemon, "another program removed the probe rules")?;
    impair(&lab, "b", Impairment::delay_ms(10))?;
    [V4, V6].into_iter().try_for_each(|prefix| await_true_delays(&daemon, prefix, [80.0, 10.0]))
}

fn steers_with_the_same_link_local_gateway_on_both_links(software: Software) -> Outcome {
    let lab = lab(&[V4, V6])?;
    let mut config = lab.config(&[V4, V6]) + QUICK;
    for link in ["a", "b"] {
        let (host, [_, global]) = (&lab.provider(link).host, lab.provider(link).addresses(1));
        host.ip("address flush dev customer scope link\naddress add fe80::1/64 dev customer")?;
        config = config.replace(&format!("\"{global}\"]"), &format!("\"fe80::1\"]\nnext-hop = \"{global}\""));
    }
    let (router, daemon) = start(&lab, software, &config)?;
    both_true(&daemon)?;
    await_exits(&lab, "b", PATIENCE)?;
    await_installed(&daemon, V6)?;
    assert!(router.paths(V6).contains("fe80::1"), "{}", router.paths(V6));
    assert!(lab.edge.ip("route get 2001:db8:1::1 mark 0x5201")?.contains("via fe80::1 dev wan-b"));
    Ok(())
}

#[test]
fn bird_steers_with_the_same_link_local_gateway_on_both_links() -> Outcome {
    steers_with_the_same_link_local_gateway_on_both_links(Software::Bird)
}

#[test]
fn frr_steers_with_the_same_link_local_gateway_on_both_links() -> Outcome {
    steers_with_the_same_link_local_gateway_on_both_links(Software::Frr)
}

/// The providers have only link-local addresses, so the router gives each one's paths a stand-in next hop.
fn steers_paths_with_only_a_link_local_next_hop(software: Software) -> Outcome {
    let lab = lab(&[V6])?;
    let mut config = lab.config(&[V6]) + QUICK + "[probe]\nsource = \"2001:db8:ffff::1\"\n";
    let mut sessions = String::new();
    for link in ["a", "b"] {
        let provider = lab.provider(link);
        let (asn, [_, stand_in]) = (provider.asn(), provider.addresses(1));
        provider.go_link_local(&lab.edge)?;
        config = config.replace(&format!("\"{stand_in}\"]"), &format!("\"fe80::1\"]\nnext-hop = \"{stand_in}\""));
        sessions += &match software {
            Software::Bird => format!(
                "protocol bgp {{
                     local as 65000; neighbor fe80::1 % 'wan-{link}' as {asn}; passive;
                     ipv6 {{ import filter {{ bgp_next_hop = {stand_in}; accept; }}; export none; }};
                 }}
                 protocol static {{ ipv6 {{ table routepilot_hops6; }}; route {stand_in}/128 via fe80::1 % 'wan-{link}'; }}\n"
            ),
            _ => {
                // FRR names a neighbour by its address, so the second one needs another.
                let address = format!("fe80::1{link}");
                provider.host.ip(&format!("address delete fe80::1/64 dev customer\naddress add {address}/64 dev customer"))?;
                config = config.replace("fe80::1\"", &format!("{address}\""));
                lab.edge.ip(&format!("route add {stand_in} via {address} dev wan-{link}"))?;
                format!(
                    "route-map {link} permit 10\n set ipv6 next-hop global {stand_in}\nexit\nrouter bgp 65000\n \
                     neighbor {address} remote-as {asn}\n neighbor {address} interface wan-{link}\n \
                     address-family ipv6 unicast\n  neighbor {address} activate\n  \
                     neighbor {address} route-map {link} in\n exit-address-family\nexit\n"
                )
            }
        };
    }
    let addition = lab.router_config(software, &config)? + &sessions;
    let _router = Router::start(software, &lab.edge, &lab.path("edge"), &[], &addition)?;
    let daemon = lab.start_daemon(&config)?;
    await_status(&daemon, V6, |status| status["bgp"] == "a" && status["installed"] == true)?;
    assert_eq!(lab.exit(V6).as_deref(), Some("b"));
    await_true_delays(&daemon, V6, [80.0, 30.0])
}

#[test]
fn bird_steers_paths_with_only_a_link_local_next_hop() -> Outcome {
    steers_paths_with_only_a_link_local_next_hop(Software::Bird)
}

#[test]
fn frr_steers_paths_with_only_a_link_local_next_hop() -> Outcome {
    steers_paths_with_only_a_link_local_next_hop(Software::Frr)
}
