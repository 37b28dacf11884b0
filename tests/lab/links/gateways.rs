//! Gateways that change, repeat, or lie outside the subnet or the family.

use super::*;

const AUTO: &str = "gateway = \"auto\"";

fn all_auto(lab: &Lab, config: &str) -> String {
    let config = with_gateway(lab, config, "a", AUTO);
    with_gateway(lab, &config, "b", AUTO) + QUICK
}

/// As a new lease does, puts a link on 100.64.7.0/24 with the gateway 100.64.7.1.
fn renumber(lab: &Lab, link: &str, metric: u32) -> Outcome {
    let provider = &lab.provider(link).host;
    provider.run("ip", &["-4", "address", "flush", "dev", "customer"], "")?;
    provider.ip("address add 100.64.7.1/24 dev customer\nroute replace 203.0.113.0/24 via 100.64.7.50")?;
    lab.far.ip(&format!("route add 100.64.7.0/24 dev from-{link}"))?;
    lab.edge.run("ip", &["-4", "address", "flush", "dev", &format!("wan-{link}")], "")?;
    lab.edge
        .ip(&format!("address add 100.64.7.50/24 dev wan-{link}\nroute add default via 100.64.7.1 metric {metric}"))?;
    Ok(())
}

#[test]
fn a_link_with_a_new_lease_is_measured_and_failed_over_from() -> Outcome {
    let lab = kernel_lab()?;
    impair(&lab, "a", Impairment::delay_ms(10))?;
    let daemon = lab.start_daemon(&(with_gateway(&lab, &lab.kernel_config(&[V4]), "a", AUTO) + QUICK))?;
    await_healthy(&daemon, V4)?;
    renumber(&lab, "a", 100)?;
    // A new delay shows that these are new samples.
    impair(&lab, "a", Impairment::delay_ms(20))?;
    await_status(&daemon, V4, |status| status["paths"][0]["rtt_ms"].as_f64() > Some(19.0) && status["active"] == "a")?;
    impair(&lab, "a", Impairment::BLACK_HOLE)?;
    await_route(&lab, &daemon, V4, "dev wan-b")
}

#[test]
fn overrides_follow_the_gateway_and_go_with_the_default_route() -> Outcome {
    let lab = kernel_lab()?;
    lab.provider("b").host.ip("address add fe80::1/64 dev customer\naddress add fe80::7/64 dev customer")?;
    lab.edge
        .ip("route add default via 100.64.2.1 metric 200\nroute add ::/0 via fe80::1 dev wan-b metric 2000 proto ra")?;
    let daemon = lab.start_daemon(&all_auto(&lab, &lab.kernel_config(&[V4, V6])))?;
    await_route(&lab, &daemon, V4, "via 100.64.2.1")?;
    await_route(&lab, &daemon, V6, "via fe80::1")?;

    renumber(&lab, "b", 200)?;
    lab.edge.ip("route replace ::/0 via fe80::7 dev wan-b metric 2000 proto ra")?;
    await_route(&lab, &daemon, V4, "via 100.64.7.1")?;
    await_route(&lab, &daemon, V6, "via fe80::7")?;
    assert_eq!(link_faults(&lab)?, NO_FAULTS);

    lab.edge.ip("route delete default via 100.64.7.1\nroute delete ::/0 via fe80::7 dev wan-b metric 2000")?;
    await_exits(&lab, "a", PROMPTLY)?;
    wait_until("b is unknown", PROMPTLY, || daemon.destination(V4)["paths"][1]["state"] == "unknown")?;
    assert!(daemon.ask(&["status"])?.contains("no default route leads by wan-b"));
    Ok(())
}

#[test]
fn the_default_route_may_be_in_any_table_and_of_any_form() -> Outcome {
    let forms = [
        "route add default via 100.64.2.1 table 300",
        "route replace default nexthop via 100.64.1.1 nexthop via 100.64.2.1",
        "nexthop add id 1 via 100.64.1.1 dev wan-a
         nexthop add id 2 via 100.64.2.1 dev wan-b
         nexthop add id 3 group 1/2
         route replace default nhid 3",
        "route add 0.0.0.0/0 via inet6 2001:db8:f2::1 dev wan-b metric 200",
    ];
    for form in forms {
        let lab = kernel_lab()?;
        lab.edge.sysctl("ipv4/nexthop_compat_mode", "0")?;
        lab.edge.ip(form)?;
        let daemon = lab.start_daemon(&all_auto(&lab, &lab.kernel_config(&[V4])))?;
        await_healthy(&daemon, V4)?;
        let is_steered = || lab.edge.ip(&format!("route show {V4}")).is_ok_and(|route| route.contains("wan-b"));
        wait_until(&format!("it is steered with `{form}`"), PATIENCE, is_steered)?;
        assert!(!daemon.process.log().contains("cannot be probed"), "{}", daemon.process.log());
    }
    Ok(())
}

#[test]
fn with_bgp_a_path_belongs_to_the_link_whose_gateway_it_has_now() -> Outcome {
    let lab = lab(&[V4])?;
    lab.edge.ip("route add default via 100.64.1.1 table 301")?;
    let (_router, daemon) = start(&lab, Software::Bird, &all_auto(&lab, &lab.config(&[V4])))?;
    await_status(&daemon, V4, |status| status["bgp"] == "a" && status["paths"][1]["state"] == "unknown")?;
    lab.edge.ip("route add default via 100.64.2.1 table 302")?;
    await_route(&lab, &daemon, V4, "dev wan-b")?;
    daemon.ask(&["reload"])?;
    assert_eq!(daemon.destination(V4)["active"], "b");
    Ok(())
}

#[test]
fn two_modems_may_have_the_same_gateway_address() -> Outcome {
    let lab = kernel_lab()?;
    let mut config = lab.kernel_config(&[V4]) + QUICK;
    for link in ["a", "b"] {
        lab.provider(link).host.ip("address add 192.168.8.1/24 dev customer")?;
        config = with_gateway(&lab, &config, link, "gateway = \"192.168.8.1\"");
    }
    for (link, host) in [("a", 101), ("b", 102)] {
        lab.edge.ip(&format!("address add 192.168.8.{host}/24 dev wan-{link}"))?;
        lab.far.ip(&format!("route add 192.168.8.{host} dev from-{link}"))?;
    }
    lab.edge.ip("route replace default via 192.168.8.1 dev wan-a")?;
    let daemon = lab.start_daemon(&config)?;
    await_healthy(&daemon, V4)?;
    await_route(&lab, &daemon, V4, "via 192.168.8.1 dev wan-b")?;
    assert_eq!(daemon.destination(V4)["bgp"], "a");
    Ok(())
}

#[test]
fn a_gateway_may_lie_outside_the_subnet() -> Outcome {
    let lab = kernel_lab()?;
    lab.provider("b").host.ip("address add 192.0.2.1/32 dev customer\naddress add 2001:db8:f9::1/128 dev customer")?;
    let keys = "gateway = [\"192.0.2.1\", \"2001:db8:f9::1\"]";
    let daemon = lab.start_daemon(&(with_gateway(&lab, &lab.kernel_config(&[V4, V6]), "b", keys) + QUICK))?;
    await_route(&lab, &daemon, V4, "via 192.0.2.1 dev wan-b")?;
    await_route(&lab, &daemon, V6, "via 2001:db8:f9::1 dev wan-b")?;
    assert_eq!(link_faults(&lab)?, NO_FAULTS);
    Ok(())
}

#[test]
fn ipv4_is_probed_and_steered_by_way_of_an_ipv6_gateway() -> Outcome {
    let lab = kernel_lab()?;
    lab.provider("b").host.ip("address add fe80::1/64 dev customer")?;
    let keys = "gateway = \"fe80::1\"\nfamilies = [\"ipv4\"]";
    let daemon = lab.start_daemon(&(with_gateway(&lab, &lab.kernel_config(&[V4]), "b", keys) + QUICK))?;
    await_healthy(&daemon, V4)?;
    await_route(&lab, &daemon, V4, "via inet6 fe80::1 dev wan-b")?;
    await_status(&daemon, V4, |status| status["installed"] == true)?;
    assert_eq!(link_faults(&lab)?, NO_FAULTS);
    Ok(())
}
