//! End to end: the real daemon, real routers, the real kernel and real packets, in throwaway
//! namespaces. These need root and the packages that `scripts/test` installs, and fail without.
//!
//! Their time limits only tell one mechanism from another; `scripts/bench lab` measures.

mod capacity;
mod capture;
mod cooperation;
mod dialects;
mod doctor;
mod exchange;
mod hardships;
mod harm;
mod inbound;
mod init;
mod links;
mod logging;
mod loss;
mod monitoring;
mod nat;
mod operating;
mod orders;
mod outages;
mod passive;
mod planning;
mod probing;
mod routers;
mod sites;
mod starting;
mod traceroute;
mod traffic;
mod units;

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use routepilot::lab::{Daemon, Host, Impairment, Lab, Router, Software, wait_until};
use serde_json::Value;

type Outcome = anyhow::Result<()>;

const PROGRAM: &str = env!("CARGO_BIN_EXE_routepilot");
const V4: &str = "198.18.1.0/24";
const V6: &str = "2001:db8:1::/48";
const PATIENCE: Duration = Duration::from_secs(60);
/// Well within the BGP hold time, so that its expiry cannot be what a test sees.
const PROMPTLY: Duration = Duration::from_secs(4);
/// Eight times the default rate, to keep the tests short.
const QUICK: &str = "\n[policy.default]\nslot = \"1s\"\n";

/// Two providers: BGP prefers a, which takes 80 ms, while b takes 30 ms.
fn lab(prefixes: &[&str]) -> anyhow::Result<Lab> {
    let lab = Lab::build(Path::new(PROGRAM), 2, prefixes)?;
    impair(&lab, "a", Impairment::delay_ms(80))?;
    impair(&lab, "b", Impairment::delay_ms(30))?;
    Ok(lab)
}

fn impair(lab: &Lab, link: &str, impairment: Impairment) -> Outcome {
    ["0.0.0.0/0", "::/0"].into_iter().try_for_each(|all| lab.provider(link).impair(all, impairment))
}

/// Replaces the rules for what reaches the far hosts.
fn firewall(lab: &Lab, rules: &str) -> Outcome {
    let table = format!(
        "flush ruleset\ntable inet test {{\nchain input {{\ntype filter hook input priority 0\n{rules}\n}}\n}}\n"
    );
    lab.far.run("nft", &["-f", "-"], &table).map(drop)
}

/// The router, set up from `router-config`'s own output, and the daemon.
fn start(lab: &Lab, software: Software, config: &str) -> anyhow::Result<(Router, Daemon)> {
    Ok((lab.start_settled_router(software, config)?, lab.start_daemon(config)?))
}

/// A host on the site's own network.
fn customer(lab: &Lab) -> anyhow::Result<Host> {
    let host = lab.host()?;
    lab.edge.ip(&format!("link set lan-peer netns {}", host.netns()))?;
    host.ip("link set lan-peer up
             address add 203.0.113.9/24 dev lan-peer
             address add 2001:db8:ffff::9/64 dev lan-peer
             route add default via 203.0.113.1
             route add ::/0 via 2001:db8:ffff::1")?;
    Ok(host)
}

/// For a program that notes the time when it reads a packet, without the kernel's stamps. On a busy
/// machine it must not queue for a core, or the wait would pass for delay on the path.
fn with_priority(program: &Path) -> Command {
    let mut command = Command::new("nice");
    command.args(["-n", "-19"]).arg(program);
    command
}

/// The program, with its view of the wall clock under libfaketime's control. The machine's own
/// clock is not ours to change, so the kernel's stamps are of no use to it.
fn with_fake_clock() -> anyhow::Result<Command> {
    let mut folders =
        std::fs::read_dir("/usr/lib")?.flatten().map(|entry| entry.path().join("faketime/libfaketimeMT.so.1"));
    let mut command = with_priority(Path::new(PROGRAM));
    command.env("LD_PRELOAD", folders.find(|file| file.exists()).expect("the libfaketime package"));
    command.envs(["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "FAKETIME_DISABLE_SHM"].map(|name| (name, "1")));
    Ok(command)
}

fn await_exits(lab: &Lab, link: &str, patience: Duration) -> Outcome {
    [V4, V6].into_iter().try_for_each(|prefix| lab.await_exit(prefix, link, patience).map(drop))
}

/// The status of `prefix`, once it meets `condition`.
fn await_status(daemon: &Daemon, prefix: &str, condition: impl Fn(&Value) -> bool) -> anyhow::Result<Value> {
    let mut last = Value::Null;
    let waited = wait_until("the status is as expected", PATIENCE, || {
        last = daemon.destination(prefix);
        condition(&last)
    });
    waited.map_err(|error| anyhow::anyhow!("{error}: {last}\n{}", daemon.process.log()))?;
    Ok(last)
}

/// Both paths are up, with a full window.
fn is_measured(destination: &Value) -> bool {
    (0..2).all(|link| {
        destination["paths"][link]["state"] == "up" && destination["paths"][link]["samples"].as_u64() >= Some(16)
    })
}

/// The status of `prefix` once both RTTs are within 2 ms of the truth, which on a busy machine may
/// take more than one window. Nothing may have been lost meanwhile.
fn await_true_delays(daemon: &Daemon, prefix: &str, delays: [f64; 2]) -> anyhow::Result<Value> {
    let is_true = |status: &Value, link: usize| {
        status["paths"][link]["rtt_ms"].as_f64().is_some_and(|ms| (ms - delays[link]).abs() <= 2.0)
    };
    let status =
        await_status(daemon, prefix, |status| is_measured(status) && is_true(status, 0) && is_true(status, 1))?;
    assert!((0..2).all(|link| status["paths"][link]["loss"] == 0.0), "{status}");
    Ok(status)
}
