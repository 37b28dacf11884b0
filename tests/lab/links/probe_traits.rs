//! Probes that resemble traffic: they are new flows from time to time, and as large as real packets.

use super::*;

/// A rule for what a provider forwards.
fn filter(lab: &Lab, link: &str, rule: &str) -> Outcome {
    let commands = format!(
        "add table inet test
         add chain inet test filter {{ type filter hook forward priority 0; }}
         add rule inet test filter {rule}"
    );
    nft(&lab.provider(link).host, &commands)
}

fn await_state(daemon: &Daemon, prefix: &str, states: [&str; 2]) -> Outcome {
    await_status(daemon, prefix, |status| (0..2).all(|link| status["paths"][link]["state"] == states[link])).map(drop)
}

fn await_black_hole(daemon: &Daemon, prefix: &str) -> anyhow::Result<Value> {
    await_status(daemon, prefix, |status| status["paths"][1]["held_down"]["cause"] == "mtu-black-hole")
}

#[test]
fn a_nat_that_opens_no_new_flows_is_left_and_our_probes_are_no_lost_translations() -> Outcome {
    let lab = kernel_lab()?;
    impair(&lab, "a", Impairment::delay_ms(20))?;
    nft(
        &lab.edge,
        "add table inet test
         add chain inet test nat { type nat hook postrouting priority 100; }
         add rule inet test nat oifname { wan-a, wan-b } masquerade",
    )?;
    filter(&lab, "a", "ct state invalid drop")?;
    let daemon = lab.start_daemon(&(lab.kernel_config(&[V4, V6]) + QUICK))?;
    await_healthy(&daemon, V4)?;
    await_healthy(&daemon, V6)?;
    filter(&lab, "a", "iifname customer ct state new drop")?;
    await_exits(&lab, "b", PATIENCE)?;
    // Long enough for the walks through conntrack that follow a lost path.
    std::thread::sleep(PROMPTLY);
    let log = daemon.process.log();
    assert!(log.contains("translates addresses") && !log.contains("deleted"), "{log}");
    Ok(())
}

#[test]
fn traffic_keeps_off_a_path_that_drops_full_size_packets_but_takes_one_that_says_too_big() -> Outcome {
    const NARROW: [&str; 2] = ["198.18.2.0/24", "2001:db8:2::/48"];
    let lab = kernel_lab()?;
    filter(&lab, "b", &format!("ip daddr {V4} meta length > 1496 drop"))?;
    filter(&lab, "b", &format!("ip6 daddr {V6} meta length > 1496 drop"))?;
    for prefix in NARROW {
        lab.provider("b").host.ip(&format!("route add {prefix} dev internet mtu lock 1400"))?;
    }
    let daemon = lab.start_daemon(&(lab.kernel_config(&[V4, V6, NARROW[0], NARROW[1]]) + QUICK))?;
    for prefix in [V4, V6] {
        assert_eq!(await_black_hole(&daemon, prefix)?["active"], "a");
        assert!(daemon.ask(&["explain", prefix])?.contains("The move to b was refused: the path carries small"));
        assert!(daemon.process.log().contains(&format!("refused the move of {prefix} to b")));
        assert!(!daemon.moves().iter().any(|line| line.contains(prefix)), "{:?}", daemon.moves());
    }
    assert!(daemon.ask(&["status"])?.contains("drops full-size ones"));
    for prefix in NARROW {
        await_route(&lab, &daemon, prefix, "dev wan-b")?;
    }

    // A hole that appears later, below the MTU that is announced.
    filter(&lab, "b", "meta length > 1300 drop")?;
    for prefix in NARROW {
        await_black_hole(&daemon, prefix)?;
        await_route(&lab, &daemon, prefix, "dev wan-a")?;
    }
    Ok(())
}

#[test]
fn every_method_has_the_size_that_was_asked_for_or_that_its_link_and_path_take() -> Outcome {
    for method in ["auto", "tcp"] {
        let lab = kernel_lab()?;
        // Link a is narrow itself, and b further on.
        lab.edge.ip("link set wan-a mtu 1492")?;
        for prefix in [V4, V6] {
            lab.provider("b").host.ip(&format!("route add {prefix} dev internet mtu lock 1450"))?;
        }
        let config = lab.kernel_config(&[V4, V6]) + QUICK + &format!("[probe]\nsize = 9000\nmethod = \"{method}\"\n");
        let daemon = lab.start_daemon(&config)?;
        await_healthy(&daemon, V4)?;
        await_healthy(&daemon, V6)?;
        assert_eq!(daemon.destination(V4)["method"], if method == "auto" { "timestamp" } else { method });
        filter(&lab, "a", "iifname customer meta length 1492 drop")?;
        await_state(&daemon, V4, ["down", "up"])?;
        await_state(&daemon, V6, ["down", "up"])?;
    }
    Ok(())
}
