//! The longest turn of the daemon's loop, through all that is likely to make one long.

use std::time::Duration;

use anyhow::{Context, Result};
use routepilot::lab::wait_until;

use super::feed::{self, GROUP_SIZE};
use super::site::{PATIENCE, Running, Site};

const DESTINATIONS: u32 = 10_000;
/// Longer than the balancer's interval, and than the time between two snapshots.
const SETTLING: u64 = 12;

/// The daemon keeps only the longest so far, so a step shows when it raises the figure.
fn report(running: &Running, step: &str) -> Result<()> {
    let turn = &running.daemon.json(&["status", "--brief"])?["longest_turn"];
    let [wall, cpu] = ["ms", "cpu_ms"].map(|field| turn[field].as_f64().context("status has no longest turn"));
    println!("  after {step:<34} {:5.1} ms of CPU, {:5.1} ms by the clock", cpu?, wall?);
    Ok(())
}

pub fn longest() -> Result<()> {
    let site = Site::new()?;
    let running = site.start(DESTINATIONS, "[record]\n[http]\nlisten = \"127.0.0.1:9179\"\n")?;
    println!("the longest turn of the loop so far, with {DESTINATIONS} destinations:");
    running.idle_for(18)?;
    report(&running, "the start and steady probing")?;

    running.daemon.ask(&["status", "--json"])?;
    report(&running, "a full status")?;

    let file = site.lab.path("routepilot.toml");
    let with_capacities = std::fs::read_to_string(&file)?.replace("gateway", "capacity = \"1Gbit/s\"\ngateway");
    std::fs::write(&file, with_capacities)?;
    running.daemon.ask(&["reload"])?;
    report(&running, "a reload")?;
    running.idle_for(SETTLING)?;
    report(&running, "load balancing")?;

    site.answer("a", false)?;
    wait_until("all have moved", PATIENCE, || running.feed.heard.lock().unwrap().len() >= DESTINATIONS as usize)?;
    running.idle_for(3)?;
    report(&running, "a provider's black hole")?;
    site.answer("a", true)?;

    running.feed.send(&feed::full_table(0, GROUP_SIZE))?;
    running.idle_for(3)?;
    report(&running, "a full table")?;

    let Running { daemon, feed } = running;
    drop(feed);
    let running = Running { daemon, feed: site.accept(DESTINATIONS)? };
    running.idle_for(5)?;
    report(&running, "a reset of the session")?;

    for state in ["down", "up"] {
        site.lab.edge.ip(&format!("link set wan-b {state}"))?;
        std::thread::sleep(Duration::from_secs(3));
    }
    report(&running, "a link's loss and return")?;
    Ok(())
}
