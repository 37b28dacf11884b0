//! Probes that get through: past spare addresses, reverse-path filters, NAT and tunnels.

use std::time::Instant;

use routepilot::lab::Conversation;

use super::*;

#[test]
fn probes_keep_a_working_source_among_several_ipv6_addresses() -> Outcome {
    let lab = kernel_lab()?;
    lab.provider("b").host.ip("address add fe80::1/64 dev customer")?;
    lab.edge.ip("address add fd00:2::2/64 dev wan-b\naddress add 2001:db8:dead::2/64 dev wan-b preferred_lft 0")?;
    // Detection of duplicates goes on for longer than the test, so the next address stays tentative.
    lab.edge.sysctl("ipv6/conf/wan-b/accept_dad", "1")?;
    lab.edge.sysctl("ipv6/conf/wan-b/dad_transmits", "1000")?;
    lab.edge.ip("address add 2001:db8:beef::2/64 dev wan-b")?;
    let config = with_gateway(&lab, &lab.kernel_config(&[V6]), "b", "gateway = \"fe80::1\"");
    await_healthy(&lab.start_daemon(&(config + QUICK))?, V6)
}

#[test]
fn a_strict_fib_filter_hides_no_link_by_any_method() -> Outcome {
    for method in ["echo", "tcp"] {
        let lab = kernel_lab()?;
        nft(
            &lab.edge,
            "add table inet test
             add chain inet test filter { type filter hook prerouting priority 10; }
             add rule inet test filter icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
             add rule inet test filter fib saddr . iif oif missing drop",
        )?;
        let config = lab.kernel_config(&[V4, V6]) + QUICK + &format!("[probe]\nmethod = \"{method}\"\n");
        let daemon = lab.start_daemon(&config)?;
        await_exits(&lab, "b", PATIENCE)?;
        await_healthy(&daemon, V4)?;
        await_healthy(&daemon, V6)?;
        assert_eq!(link_faults(&lab)?, NO_FAULTS);
        assert_eq!(daemon.json(&["status"])?["probes"]["ignored"], 0);
    }
    Ok(())
}

#[test]
fn under_strict_rp_filter_the_box_still_answers_the_lan_from_a_links_address() -> Outcome {
    let lab = kernel_lab()?;
    lab.edge.sysctl("ipv4/conf/all/rp_filter", "1")?;
    let lan = customer(&lab)?;
    let daemon = lab.start_daemon(&(lab.kernel_config(&[V4]) + QUICK))?;
    await_healthy(&daemon, V4)?;
    let started = Instant::now();
    let conversation = Conversation::start(&lan, &lab.edge, "100.64.2.2:0".parse()?, 0)?;
    wait_until("the box answers", PROMPTLY, || conversation.is_answered(started)).map(drop)
}

#[test]
fn links_that_share_a_source_behind_nat_are_both_measured() -> Outcome {
    for method in ["timestamp", "echo", "tcp"] {
        let lab = kernel_lab()?;
        nft(&lab.edge, "add table ip test\nadd chain ip test nat { type nat hook postrouting priority 100; }")?;
        for link in ["a", "b"] {
            let [own, _] = lab.provider(link).addresses(2);
            nft(&lab.edge, &format!("add rule ip test nat oifname wan-{link} snat to {own}"))?;
            let filter = format!(
                "add table ip test
                 add chain ip test filter {{ type filter hook forward priority 0; }}
                 add rule ip test filter iifname customer ip saddr != {own} drop"
            );
            nft(&lab.provider(link).host, &filter)?;
        }
        let probe = format!("[probe]\nsource = \"203.0.113.1\"\nmethod = \"{method}\"\n");
        let daemon = lab.start_daemon(&(lab.kernel_config(&[V4]) + QUICK + &probe))?;
        await_healthy(&daemon, V4)?;
        await_route(&lab, &daemon, V4, "dev wan-b")?;
        // Long enough for the move's check to fail, if it were given a's address.
        std::thread::sleep(PROMPTLY);
        assert!(!daemon.process.log().contains("undid"), "{}", daemon.process.log());
    }
    Ok(())
}

#[test]
fn a_vxlan_link_is_measured_though_its_outer_packets_inherit_the_mark() -> Outcome {
    const FAR_END: &str = "198.18.9.200";
    let forms = [
        format!("link add wan-t type vxlan id 7 local 100.64.1.2 remote {FAR_END} dstport 4789"),
        format!(
            "link add inner up type vxlan id 7 local 100.64.1.2 remote {FAR_END} dstport 4789
             link add wan-t type bridge
             link set inner master wan-t"
        ),
        "link add wan-t type vxlan id 7 local 100.64.1.2 dstport 4789 nolearning".to_owned(),
    ];
    for form in forms {
        let lab = kernel_lab()?;
        lab.edge.ip(&format!("{form}\naddress add 100.64.3.2/30 dev wan-t\nlink set wan-t up"))?;
        if !form.contains("remote") {
            lab.edge.run("bridge", &["fdb", "append", "00:00:00:00:00:00", "dev", "wan-t", "dst", FAR_END], "")?;
        }
        lab.far.ip(&format!(
            "link add wan-t up type vxlan id 7 local {FAR_END} remote 100.64.1.2 dstport 4789
             address add 100.64.3.1/30 dev wan-t"
        ))?;
        lab.provider("a").impair(&format!("{FAR_END}/32"), Impairment::delay_ms(10))?;
        let config = with_gateway(&lab, &lab.kernel_config(&[V4]), "b", "gateway = \"100.64.3.1\"");
        let daemon = lab.start_daemon(&(config.replace("wan-b", "wan-t") + QUICK))?;
        await_healthy(&daemon, V4)?;
        await_route(&lab, &daemon, V4, "dev wan-t")?;
    }
    Ok(())
}
