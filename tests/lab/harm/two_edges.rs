//! Two edge routers with one provider each, and a core router behind them.
//!
//! ```text
//!                  ┌─ first edge, with the daemon ── provider a
//!  host ── core ───┤      │
//!                  └─ second edge ────────────────── provider b
//! ```
//!
//! The three form an iBGP mesh with next-hop-self. No router has a route to another's link network.

use std::process::Command;
use std::time::Instant;

use anyhow::{Context, ensure};
use routepilot::lab::{Conversation, Host, Impairment, Lab, Router, Software, wait_until};

use super::ingredients::probe_sources;
use super::network::{BEST_EFFORT, Cable, EVERYWHERE, LAN, Prefixes, converse, device_toward, route, route_backbone};
use super::router_file::RouterFile;
use super::site::{NIMBLE, ROUTE_CHANGE_GAP, check_loss, program, two_providers};
use crate::{Outcome, PATIENCE, QUICK, await_status};

/// Fields drop in order: the lab goes last.
struct TwoEdges {
    _routers: Vec<Router>,
    second: Host,
    core: Host,
    host: Host,
    config: String,
    lab: Lab,
}

impl TwoEdges {
    fn build(software: Software, prefixes: &[&str]) -> anyhow::Result<Self> {
        let lab = two_providers(Some(prefixes))?;
        let first = &lab.edge;
        let second = lab.host()?;
        let core = lab.host()?;
        let host = lab.host()?;
        first.ip("link delete wan-b")?;
        lab.provider("b").plug_into(&second)?;
        route_backbone(&lab)?;
        let between_edges = Cable::lay(1, (first, "to-second"), (&second, "to-first"))?;
        let first_to_core = Cable::lay(2, (first, "to-core"), (&core, "to-first"))?;
        let second_to_core = Cable::lay(3, (&second, "to-core"), (&core, "to-second"))?;
        let access = Cable::lay(4, (&core, "to-host"), (&host, "uplink"))?;

        // What an IGP would carry.
        route(&host, &EVERYWHERE, &access.near, "")?;
        route(first, &access.networks, &first_to_core.far, "")?;
        route(&second, &access.networks, &second_to_core.far, "")?;
        route(&second, &first_to_core.networks, &between_edges.near, "")?;
        route(&second, &LAN, &between_edges.near, "")?;

        let config = configure_probes_by_second(&lab, &second, &between_edges, prefixes)?;
        let mut routers = Vec::new();
        let edges = [
            (first, "a", "203.0.113.1", [&between_edges.far, &first_to_core.far]),
            (&second, "b", &between_edges.far[0], [&between_edges.near, &second_to_core.far]),
        ];
        for (edge, link, address, neighbours) in edges {
            let mut file = RouterFile::new(software, &[lab.provider(link)]);
            for neighbour in neighbours {
                file.add_ibgp(neighbour);
            }
            let set_up = printed_set_up(&lab, software, &config, address)?;
            routers.push(file.start(edge, &lab.path(&format!("edge-{link}")), &set_up)?);
        }
        let mut file = RouterFile::new(software, &[]);
        file.add_ibgp(&first_to_core.near);
        file.add_ibgp(&second_to_core.near);
        routers.push(file.start(&core, &lab.path("core"), "")?);
        Ok(Self { _routers: routers, second, core, host, config, lab })
    }

    /// Waits until all three routers send `prefixes` straight toward `link`.
    fn await_exit(&self, prefixes: Prefixes, link: &str) -> Outcome {
        let wanted = if link == "a" { ["wan-a", "to-first", "to-first"] } else { ["to-second", "wan-b", "to-second"] };
        for prefix in prefixes.both() {
            let devices = || [&self.lab.edge, &self.second, &self.core].map(|router| device_toward(router, &prefix));
            let agree = || devices() == wanted.map(|device| Some(device.to_owned()));
            wait_until(&format!("every router sends {prefix} by {link}"), PATIENCE, agree)
                .with_context(|| format!("the edges and the core use {:?}", devices()))?;
        }
        Ok(())
    }

    fn make_fastest(&self, prefixes: Prefixes, link: &str) -> Outcome {
        for provider in ["a", "b"].map(|link| self.lab.provider(link)) {
            let delay = if provider.name == link { 30 } else { 80 };
            for prefix in prefixes.both() {
                provider.impair(&prefix, Impairment::delay_ms(delay))?;
            }
        }
        Ok(())
    }
}

/// Lets the first edge probe b through the second, and gives the daemon's configuration.
fn configure_probes_by_second(lab: &Lab, second: &Host, cable: &Cable, prefixes: &[&str]) -> anyhow::Result<String> {
    let sources = probe_sources(2);
    route(second, &EVERYWHERE, &lab.provider("b").addresses(1), "table 102")?;
    for (family, source) in ["-4", "-6"].into_iter().zip(&sources) {
        lab.edge.ip(&format!("address add {source} dev to-second preferred_lft 0"))?;
        second.run("ip", &[family, "-batch", "-"], &format!("rule add from {source} lookup 102"))?;
    }
    let by_second = format!("interface = \"to-second\"\ngateway = {:?}\nsource = {sources:?}\nnext-hop =", cable.far);
    let config = lab.config(prefixes).replace("interface = \"wan-b\"\ngateway =", &by_second);
    let router = format!("[[bgp.router]]\naddress = \"{}\"\nlocal-address = \"203.0.113.1\"\n", cable.far[0]);
    Ok(config + &router + QUICK + NIMBLE)
}

fn printed_set_up(lab: &Lab, software: Software, config: &str, router: &str) -> anyhow::Result<String> {
    let file = lab.path("two-edges.toml");
    std::fs::write(&file, config)?;
    let mut command = Command::new(program());
    command.args(["router-config", software.name(), "--router", router, "-c"]).arg(file);
    let output = lab.edge.output(&mut command, "")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(String::from_utf8(output.stdout)?)
}

fn await_answers(conversations: &[Conversation]) -> Outcome {
    let now = Instant::now();
    for conversation in conversations {
        wait_until(&format!("{} answers", conversation.server), PATIENCE, || conversation.is_answered(now))?;
    }
    Ok(())
}

fn steers_both_ways(software: Software) -> Outcome {
    // Each destination, with the link that BGP prefers and the faster one.
    let destinations = [(Prefixes::nth(0), "a", "b"), (Prefixes::nth(1), "b", "a")];
    let prefixes = destinations.map(|(prefixes, ..)| prefixes.both()).concat();
    let site = TwoEdges::build(software, &prefixes.iter().map(String::as_str).collect::<Vec<_>>())?;
    let mut conversations = Vec::new();
    for (prefixes, preferred, faster) in destinations {
        for prefix in prefixes.both() {
            site.lab.provider(preferred).announce(&prefix, 0)?;
            site.lab.provider(faster).announce(&prefix, 1)?;
            conversations.push(converse(&site.host, &site.lab.far, &prefix, 0, BEST_EFFORT)?);
        }
        site.make_fastest(prefixes, faster)?;
        site.await_exit(prefixes, preferred)?;
    }
    await_answers(&conversations)?;

    let started = Instant::now();
    let daemon = site.lab.start_daemon(&site.config)?;
    let log = || daemon.process.log();
    for (prefixes, preferred, faster) in destinations {
        site.await_exit(prefixes, faster).with_context(log)?;
        for prefix in prefixes.both() {
            await_status(&daemon, &prefix, |status| {
                status["bgp"] == preferred && status["active"] == faster && status["installed"] == true
            })?;
        }
    }
    // And back, when BGP's choice becomes the faster one.
    for (prefixes, preferred, _) in destinations {
        site.make_fastest(prefixes, preferred)?;
    }
    for (prefixes, preferred, _) in destinations {
        site.await_exit(prefixes, preferred).with_context(log)?;
    }
    await_answers(&conversations).with_context(log)?;
    for conversation in &conversations {
        // One change of route for the move, and one for the way back.
        check_loss(conversation, started, 2 * ROUTE_CHANGE_GAP).with_context(log)?;
    }
    assert!(!log().contains("undid the move"), "{}", log());
    Ok(())
}

#[test]
fn two_bird_edges_with_next_hop_self_steer_their_core_both_ways() -> Outcome {
    steers_both_ways(Software::Bird)
}

#[test]
fn two_frr_edges_with_next_hop_self_steer_their_core_both_ways() -> Outcome {
    steers_both_ways(Software::Frr)
}
