//! Links as real sites have them: gateways that change, filters, NAT and tunnels.

mod gateways;
mod probe_traits;
mod probes;

use super::*;

/// No BGP. The default routes are by a, which takes 80 ms, while b takes 30 ms.
fn kernel_lab() -> anyhow::Result<Lab> {
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    impair(&lab, "a", Impairment::delay_ms(80))?;
    impair(&lab, "b", Impairment::delay_ms(30))?;
    Ok(lab)
}

/// `config` with `keys` in place of a link's `gateway`.
fn with_gateway(lab: &Lab, config: &str, link: &str, keys: &str) -> String {
    let line = format!("gateway = {:?}", lab.provider(link).addresses(1));
    assert!(config.contains(&line), "{config}");
    config.replace(&line, keys)
}

fn nft(host: &Host, commands: &str) -> Outcome {
    host.run("nft", &["-f", "-"], commands).map(drop)
}

/// Waits until both paths are up, with a full window and no loss.
fn await_healthy(daemon: &Daemon, prefix: &str) -> Outcome {
    let is_lossless = |status: &Value| (0..2).all(|link| status["paths"][link]["loss"] == 0.0);
    await_status(daemon, prefix, |status| is_measured(status) && is_lossless(status)).map(drop)
}

/// Waits until the edge's route toward `prefix` has these words.
fn await_route(lab: &Lab, daemon: &Daemon, prefix: &str, words: &str) -> Outcome {
    let route = || lab.edge.ip(&format!("route get {}", routepilot::lab::first_host(prefix))).unwrap_or_default();
    let waited = wait_until(&format!("{prefix} goes {words}"), PATIENCE, || route().contains(words));
    waited.map(drop).map_err(|error| anyhow::anyhow!("{error}: {}{}", route(), daemon.process.log()))
}

/// What `doctor` prints of the links and their targets that is not in order.
fn link_faults(lab: &Lab) -> anyhow::Result<Vec<String>> {
    let mut command = Command::new(PROGRAM);
    command.args(["doctor", "-c"]).arg(lab.path("routepilot.toml"));
    let printed = String::from_utf8(lab.edge.output(&mut command, "")?.stdout)?;
    assert!(printed.contains("is up"), "{printed}");
    let is_about_links =
        |line: &&str| ["gateway", "silent", "with mark", "send from"].iter().any(|word| line.contains(word));
    Ok(printed.lines().filter(|line| !line.starts_with("ok")).filter(is_about_links).map(str::to_owned).collect())
}

const NO_FAULTS: [&str; 0] = [];
