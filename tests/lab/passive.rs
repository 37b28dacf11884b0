//! Faults that the site's own TCP traffic reveals, and trials on other links.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Context;
use nix::sys::signal::Signal;
use routepilot::lab::{Crowd, Daemon, Host, Impairment, Lab, Software, wait_until};
use serde_json::Value;

use crate::{Outcome, PATIENCE, QUICK, V4, V6, await_status, customer, firewall, impair, is_measured, lab, start};

/// A debug build on a busy machine would watch only a few of the flows within the usual share of the CPU.
const WATCHING: &str = "\n[passive]\nmax-cpu = \"100%\"\n";
const TRIALS: &str = "trials = true\n";
/// A verdict takes some dozens of connections, and a busy machine may spoil the first trial.
const TRIAL_PATIENCE: Duration = Duration::from_secs(180);
/// Only the crowd's servers are reached.
const NO_PROBES: &str = "icmp type { echo-request, timestamp-request } drop
                         icmpv6 type echo-request drop
                         tcp dport < 1024 drop";

fn nft(host: &Host, table: &str) -> Outcome {
    host.run("nft", &["-f", "-"], &format!("table inet test {{\n{table}\n}}\n")).map(drop)
}

fn chain(name: &str, kind: &str, rules: &str) -> String {
    format!("chain {name} {{\ntype {kind}\n{rules}\n}}\n")
}

fn crowd(lab: &Lab, lan: &Host, prefix: &str, hosts: usize) -> anyhow::Result<Crowd> {
    Crowd::start(lan, None, &lab.far, prefix, hosts)
}

/// The edge masquerades, and each provider accepts only its own addresses. So a connection that
/// changes link breaks.
fn translate(lab: &Lab) -> Outcome {
    nft(&lab.edge, &chain("translating", "nat hook postrouting priority 100", "oifname { wan-a, wan-b } masquerade"))?;
    for (number, link) in [(1, "a"), (2, "b")] {
        let filter = format!(
            "iifname customer ip saddr != 100.64.{number}.0/24 drop
             iifname customer ip6 saddr != 2001:db8:f{number}::/64 drop"
        );
        nft(&lab.provider(link).host, &chain("filtering", "filter hook forward priority 0", &filter))?;
    }
    Ok(())
}

/// Has a provider note the connections that send data through it.
fn note_connections(lab: &Lab, link: &str) -> Outcome {
    let set = "set seen { type ipv4_addr . inet_service; flags dynamic; size 65535; }\n";
    let noting = "iifname customer meta length > 500 add @seen { ip daddr . tcp sport }";
    nft(&lab.provider(link).host, &(set.to_owned() + &chain("noting", "filter hook forward priority 0", noting)))
}

fn connections(lab: &Lab, link: &str) -> BTreeSet<String> {
    let listing = lab.provider(link).host.run("nft", &["-j", "list set inet test seen"], "").unwrap();
    let listing: Value = serde_json::from_str(&listing).unwrap();
    listing["nftables"][1]["set"]["elem"].as_array().into_iter().flatten().map(Value::to_string).collect()
}

fn await_exit(lab: &Lab, daemon: &Daemon, prefix: &str, link: &str) -> Outcome {
    lab.await_exit(prefix, link, TRIAL_PATIENCE).with_context(|| daemon.process.log()).map(drop)
}

fn has_traffic(destination: &Value) -> bool {
    destination["paths"][0]["traffic"]["hosts"].as_u64() >= Some(8)
}

#[test]
fn traffic_reveals_a_black_hole_between_two_probes() -> Outcome {
    let lab = lab(&[V4])?;
    impair(&lab, "a", Impairment::delay_ms(20))?;
    let lan = customer(&lab)?;
    let config = lab.config(&[V4]) + WATCHING;
    let (_router, daemon) = start(&lab, Software::Bird, &(config.clone() + QUICK))?;
    let _crowd = crowd(&lab, &lan, V4, 8)?;
    await_status(&daemon, V4, |status| is_measured(status) && has_traffic(status) && status["active"] == "a")?;
    std::fs::write(lab.path("routepilot.toml"), config + "[policy.default]\nslot = \"1h\"\nprobes-per-slot = 1\n")?;
    daemon.ask(&["reload"])?;

    lab.provider("a").impair(V4, Impairment::BLACK_HOLE)?;
    lab.await_exit(V4, "b", PATIENCE).with_context(|| daemon.process.log())?;
    assert!(daemon.moves().last().is_some_and(|line| line.contains("probes in a row")), "{}", daemon.process.log());
    Ok(())
}

#[test]
fn prefixes_that_answer_no_probe_are_steered_by_trials_that_break_no_translated_connection() -> Outcome {
    let lab = lab(&[V4, V6])?;
    let lan = customer(&lab)?;
    firewall(&lab, NO_PROBES)?;
    translate(&lab)?;
    // Were our mark still on a packet here, its replies would be sent back out.
    let restoring = chain("restoring", "filter hook prerouting priority -150", "meta mark set ct mark");
    let saving = chain("saving", "filter hook postrouting priority 0", "ct mark set meta mark");
    nft(&lab.edge, &(restoring + &saving))?;
    let (_router, mut daemon) =
        start(&lab, Software::Bird, &(lab.config(&[V4, V6]) + WATCHING + TRIALS + "[record]\n"))?;
    let crowds = [crowd(&lab, &lan, V4, 16)?, crowd(&lab, &lan, V6, 16)?];

    for prefix in [V4, V6] {
        await_exit(&lab, &daemon, prefix, "b")?;
        let status =
            await_status(&daemon, prefix, |status| status["paths"][1]["traffic"]["hosts"].as_u64() >= Some(4))?;
        assert_eq!((&status["target"], &status["trial"]["outcome"]), (&Value::Null, &"better".into()), "{status}");
    }
    let explanation = daemon.ask(&["explain", V4])?;
    assert!(
        explanation.contains("new connections did better by b") && explanation.contains("SENT AGAIN"),
        "{explanation}"
    );
    assert!(crowds.iter().all(|crowd| crowd.failed() + crowd.broken() == 0), "{}", daemon.process.log());

    daemon.process.signal(Signal::SIGTERM)?;
    daemon.process.await_exit(PATIENCE)?;
    let summary = daemon.json(&["replay", &lab.path("run/state/trace.csv").to_string_lossy()])?;
    assert_eq!(summary["traffic"]["switches"], 2, "{summary}");
    Ok(())
}

#[test]
fn a_provider_with_one_dead_path_in_four_is_left_and_its_good_probes_do_not_bring_traffic_back() -> Outcome {
    let lab = lab(&[V4])?;
    impair(&lab, "a", Impairment::delay_ms(10))?;
    let lan = customer(&lab)?;
    let config = lab.config(&[V4]) + WATCHING + TRIALS + QUICK + "hold-time = \"0s\"\n";
    let (_router, daemon) = start(&lab, Software::Bird, &config)?;
    let _crowd = crowd(&lab, &lan, V4, 32)?;
    await_status(&daemon, V4, |status| is_measured(status) && has_traffic(status) && status["active"] == "a")?;

    let dropping = "iifname customer tcp dport >= 1024 jhash ip saddr . tcp sport mod 4 seed 1 == 0 drop";
    nft(&lab.provider("a").host, &chain("dropping", "filter hook forward priority 0", dropping))?;
    await_status(&daemon, V4, |status| status["trial"]["question"] == "trouble")?;
    await_exit(&lab, &daemon, V4, "b")?;
    let status = await_status(&daemon, V4, |status| status["trial"]["seconds"].as_u64() >= Some(2))?;
    assert_eq!((&status["active"], &status["paths"][0]["shunned"]), (&"b".into(), &true.into()), "{status}");
    assert_eq!(status["paths"][0]["state"], "up");
    Ok(())
}

#[test]
fn a_trial_on_a_link_that_drops_tcp_stops_and_its_translated_connections_get_through_by_the_other() -> Outcome {
    let lab = lab(&[V4])?;
    let lan = customer(&lab)?;
    firewall(&lab, NO_PROBES)?;
    translate(&lab)?;
    impair(&lab, "b", Impairment { drops_tcp: true, ..Impairment::delay_ms(30) })?;
    let (_router, daemon) = start(&lab, Software::Bird, &(lab.config(&[V4]) + WATCHING + TRIALS))?;
    let _crowd = crowd(&lab, &lan, V4, 16)?;
    await_status(&daemon, V4, |status| status["trial"]["outcome"] == "failing")?;

    // Left alone, the kernel would keep those attempts on b for two minutes.
    let is_stuck =
        |line: &str| line.contains("UNREPLIED") && line.contains("dst=100.64.2.2") && !line.contains("dst=198.18.1.1 ");
    let are_freed = || !lab.edge.run("cat", &["/proc/net/nf_conntrack"], "").unwrap().lines().any(is_stuck);
    wait_until("the translations are deleted", PATIENCE, are_freed).with_context(|| daemon.process.log())?;
    assert_eq!(lab.exit(V4).as_deref(), Some("a"));
    Ok(())
}

#[test]
fn a_connection_on_trial_keeps_its_link_and_trials_leave_the_operators_traffic_alone_and_end_with_the_daemon() -> Outcome
{
    let lab = lab(&[V4])?;
    let lan = customer(&lab)?;
    firewall(&lab, NO_PROBES)?;
    impair(&lab, "a", Impairment::delay_ms(30))?;
    for link in ["a", "b"] {
        note_connections(&lab, link)?;
    }
    nft(
        &lab.edge,
        &chain("marking", "filter hook prerouting priority -150", "ip daddr 198.18.1.1-198.18.1.4 meta mark set 7"),
    )?;
    lab.edge.ip("route add default via 100.64.1.1 table 77\nrule add to 198.18.1.8/30 table 77 priority 2000")?;
    let is_operators = |connection: &String| {
        [1, 2, 3, 4, 8, 9, 10, 11].iter().any(|host| connection.contains(&format!("\"198.18.1.{host}\"")))
    };
    // No gain is large enough for a move, which would take the other connections to b.
    let config = lab.config(&[V4]).replace("[bgp]", "[bgp]\nhold-time = \"3s\"")
        + WATCHING
        + TRIALS
        + "[policy.default]\nmin-gain = \"5s\"\n";
    let (_router, daemon) = start(&lab, Software::Bird, &config)?;
    let _crowd = crowd(&lab, &lan, V4, 20)?;

    wait_until("connections are on trial", PATIENCE, || connections(&lab, "b").len() >= 8)
        .with_context(|| daemon.process.log())?;
    let [by_b, by_a] = ["b", "a"].map(|link| connections(&lab, link));
    assert!(by_a.is_disjoint(&by_b) && by_a.len() > 2 * by_b.len(), "{by_a:?} {by_b:?}");
    assert!(by_a.iter().any(is_operators) && !by_b.iter().any(is_operators), "{by_b:?}");

    daemon.process.signal(Signal::SIGSTOP)?;
    let alive = || lab.edge.run("nft", &["list set inet routepilot210_trials alive"], "");
    wait_until("the marks have lapsed", PATIENCE, || alive().is_ok_and(|set| !set.contains("elements")))?;
    let [by_b, by_a] = ["b", "a"].map(|link| connections(&lab, link).len());
    wait_until("more connections are made", PATIENCE, || connections(&lab, "a").len() > by_a + 60)?;
    assert_eq!(connections(&lab, "b").len(), by_b);
    daemon.process.signal(Signal::SIGKILL)?;
    wait_until("the table is gone", PATIENCE, || alive().is_err()).map(drop)
}
