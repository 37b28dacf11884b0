//! What goes on the wire, and what the daemon makes of what comes back. No router takes part.

use std::process::Command;

use routepilot::lab::{Process, Traffic, locate};

use super::*;

/// Records the packets that reach a provider from the edge.
pub fn capture(lab: &Lab, link: &str, filter: &str) -> anyhow::Result<Process> {
    let mut tcpdump = Command::new(locate("tcpdump")?);
    tcpdump.args(["-l", "-n", "-v", "-tt", "--immediate-mode", "-Q", "in", "-i", "customer", filter]);
    let process = lab.provider(link).host.start(&mut tcpdump, &lab.path(&format!("capture-{link}")))?;
    wait_until("tcpdump listens", PATIENCE, || process.log().contains("listening on"))?;
    Ok(process)
}

/// When each of its packets came, in seconds.
pub fn capture_times(capture: &Process) -> Vec<f64> {
    capture.log().lines().filter_map(|line| line.split(' ').next()?.parse().ok()).collect()
}

#[test]
fn timestamp_requests_leave_by_both_links_at_irregular_times_and_give_true_delays() -> Outcome {
    let lab = lab(&[])?;
    // Most of a's delay is on the way back, so the links differ by 10 ms outbound.
    impair(&lab, "a", Impairment { return_delay: Duration::from_millis(40), ..Impairment::delay_ms(40) })?;
    let captures = [capture(&lab, "a", "icmp[icmptype] == 13")?, capture(&lab, "b", "icmp[icmptype] == 13")?];
    let daemon = lab.start_daemon(&(lab.config(&[V4, V6]) + QUICK))?;
    await_true_delays(&daemon, V4, [80.0, 30.0])?;
    let status = await_status(&daemon, V4, |status| {
        let (path, is_true) = (&status["paths"][0], |ms: f64| (ms - 10.0).abs() <= 2.0);
        path["samples"].as_u64() > Some(40) && path["forward_delay_difference_ms"].as_f64().is_some_and(is_true)
    })?;
    let status_v6 = await_true_delays(&daemon, V6, [80.0, 30.0])?;
    assert_eq!((&status["method"], &status_v6["method"]), (&"timestamp".into(), &"echo".into()));

    for capture in captures {
        let times = capture_times(&capture);
        let mut gaps: Vec<f64> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        gaps.sort_by(f64::total_cmp);
        assert!(gaps.len() >= 20 && gaps[gaps.len() * 9 / 10] > 2.0 * gaps[gaps.len() / 10], "{gaps:?}");
    }
    Ok(())
}

#[test]
fn each_target_falls_back_by_itself_and_a_silent_one_is_unknown() -> Outcome {
    let [echo, tcp, silent, two_hosts] = ["198.18.2.0/24", "198.18.3.0/24", "198.18.4.0/24", "198.18.5.0/24"];
    let lab = lab(&[])?;
    firewall(
        &lab,
        "ip daddr 198.18.2.1 icmp type timestamp-request drop
         ip daddr 198.18.3.1 ip protocol icmp drop
         ip6 daddr 2001:db8:1::1 icmpv6 type echo-request drop
         tcp dport != 8443 drop
         ip daddr { 198.18.4.1, 198.18.5.1 } drop",
    )?;
    // The IPv4 port is open and the IPv6 one closed.
    let _listener = lab.far.enter(|| Ok(std::net::TcpListener::bind("198.18.3.1:8443")?))?;
    let config =
        lab.config(&[echo, tcp, V6, silent, two_hosts]).replace("\"198.18.5.1\"", "\"198.18.5.1\", \"198.18.5.2\"");
    let daemon = lab.start_daemon(&(config + QUICK + "[probe]\ntcp-port = 8443\n"))?;
    for (prefix, method) in [(echo, "echo"), (tcp, "tcp"), (V6, "tcp")] {
        let status = await_true_delays(&daemon, prefix, [80.0, 30.0])?;
        assert_eq!(status["method"], method);
    }
    assert_eq!(await_status(&daemon, two_hosts, is_measured)?["target"], "198.18.5.2");
    let path = &daemon.destination(silent)["paths"][0];
    assert_eq!((&path["state"], &path["rtt_ms"], &path["loss"]), (&"unknown".into(), &Value::Null, &0.0.into()));
    Ok(())
}

#[test]
fn method_size_dscp_and_source_can_be_set() -> Outcome {
    let lab = lab(&[])?;
    let capture = capture(&lab, "a", "dst net 198.18.0.0/15 or dst net 2001:db8:1::/48")?;
    let probe =
        "[probe]\nmethod = \"echo\"\nsize = 200\ndscp = \"ef\"\nsource = [\"203.0.113.1\", \"2001:db8:ffff::1\"]\n";
    let daemon = lab.start_daemon(&(lab.config(&[V4, V6]) + QUICK + probe))?;
    for prefix in [V4, V6] {
        await_true_delays(&daemon, prefix, [80.0, 30.0])?;
    }
    let seen = capture.log();
    for sign in
        ["tos 0xb8", "class 0xb8", "length 208", "203.0.113.1 > 198.18.1.1: ICMP echo request", "2001:db8:ffff::1 > "]
    {
        assert!(seen.contains(sign), "no {sign} in {seen}");
    }
    Ok(())
}

#[test]
fn duplicates_other_pings_and_icmp_errors_do_not_distort_the_count() -> Outcome {
    let lab = lab(&[])?;
    impair(&lab, "b", Impairment { duplicate: true, ..Impairment::delay_ms(30) })?;
    lab.edge.ip("route add default via 100.64.2.1")?;
    let _other_pings = Traffic::start(&lab.edge, "198.18.1.1".parse()?);
    let daemon = lab.start_daemon(&(lab.config(&[V4, V6]) + QUICK + "[probe]\nmethod = \"echo\"\n"))?;
    await_true_delays(&daemon, V4, [80.0, 30.0])?;
    let probes = &daemon.json(&["status"])?["probes"];
    assert!(
        probes["answered"].as_u64() <= probes["sent"].as_u64() && probes["ignored"].as_u64() > Some(10),
        "{probes}"
    );

    // The provider's errors come back sooner than any reply, yet they are loss.
    lab.provider("a").host.ip(&format!("route add unreachable {V4}\nroute add unreachable {V6}"))?;
    for prefix in [V4, V6] {
        await_status(&daemon, prefix, |status| {
            status["paths"][0]["state"] == "down" && status["paths"][1]["state"] == "up"
        })?;
    }
    Ok(())
}

#[test]
fn a_probe_leaves_by_its_link_or_not_at_all() -> Outcome {
    let lab = lab(&[])?;
    lab.edge.ip("route add default via 100.64.2.1\nroute add ::/0 via 2001:db8:f2::1")?;
    let daemon = lab.start_daemon(&(lab.config(&[V4, V6]) + QUICK))?;
    await_status(&daemon, V4, is_measured)?;
    let marked = |target: &str| lab.edge.ip(&format!("route get {target} mark 0x5200"));
    assert!(marked("198.18.1.1")?.contains("wan-a") && marked("2001:db8:1::1")?.contains("wan-a"));
    lab.edge.ip("link set wan-a down")?;
    assert!(marked("198.18.1.1").is_err() && marked("2001:db8:1::1").is_err());
    await_status(&daemon, V4, |status| status["paths"][0]["state"] == "down")?;
    lab.edge.ip("link set wan-a up")?;
    await_true_delays(&daemon, V4, [80.0, 30.0])?;
    Ok(())
}

#[test]
fn strict_reverse_path_filtering_does_not_hide_a_link() -> Outcome {
    let lab = lab(&[])?;
    lab.edge.ip("route add default via 100.64.1.1")?;
    lab.edge.sysctl("ipv4/conf/all/rp_filter", "1")?;
    let daemon = lab.start_daemon(&(lab.config(&[V4]) + QUICK))?;
    await_true_delays(&daemon, V4, [80.0, 30.0])?;
    Ok(())
}
