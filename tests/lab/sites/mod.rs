//! The set-ups of `docs/guide/sites.md`.

mod bmp;
mod installed;
mod ipv6_next_hops;
mod kernel;
mod links;
mod topologies;

use nix::sys::signal::Signal;

use super::*;

/// Waits until both paths have a full window, with these delays and no loss.
fn await_true_delays(daemon: &Daemon, prefix: &str, delays: [f64; 2]) -> Outcome {
    let is_true = |status: &Value, link: usize| {
        let path = &status["paths"][link];
        path["loss"] == 0.0 && path["rtt_ms"].as_f64().is_some_and(|rtt| (rtt - delays[link]).abs() < 10.0)
    };
    await_status(daemon, prefix, |status| is_measured(status) && is_true(status, 0) && is_true(status, 1)).map(drop)
}

fn await_installed(daemon: &Daemon, prefix: &str) -> anyhow::Result<Value> {
    await_status(daemon, prefix, |status| status["active"] == "b" && status["installed"] == true)
}

fn await_undone(daemon: &Daemon, prefix: &str) -> anyhow::Result<Value> {
    await_status(daemon, prefix, |status| {
        status["active"] == "a" && status["steered"] == false && status["installed"] == false
    })
}

fn await_log(daemon: &Daemon, words: &str) -> Outcome {
    let waited = wait_until(words, PATIENCE, || daemon.process.log().contains(words));
    waited.map(drop).map_err(|error| anyhow::anyhow!("{error}\n{}", daemon.process.log()))
}
