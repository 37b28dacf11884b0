//! How near `routepilot capacity` comes to the rate of a token bucket in the lab. Needs root.
//!
//!     scripts/bench capacity [RUNS]

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use routepilot::lab::{Bottleneck, Chain, Daemon, Impairment, Lab, wait_until};

const PROGRAM: &str = env!("CARGO_BIN_EXE_routepilot");
const BY_ECHO: &str = "198.18.1.0/24";
const BY_STAMP: &str = "198.18.2.0/24";
/// In Mbit/s, and bytes of burst. The last burst is longer than any echo train.
const BOTTLENECKS: [(u32, u32); 8] =
    [(5, 4_000), (5, 32_000), (20, 4_000), (20, 32_000), (100, 12_500), (100, 32_000), (100, 64_000), (100, 125_000)];

fn main() -> Result<()> {
    let runs = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(3);
    let lab = Lab::build_without_bgp(Path::new(PROGRAM), 2)?;
    lab.provider("a").impair("0.0.0.0/0", Impairment::delay_ms(20))?;
    let chain = lab.lengthen("a", 2)?;
    let mut reflect = Command::new(PROGRAM);
    reflect.args(["reflect", "--listen", "0.0.0.0:862", "--allow", "100.64.0.0/16"]);
    let _reflector = lab.far.start(&mut reflect, &lab.path("reflector.log"))?;
    let config = lab.kernel_config(&[BY_ECHO, BY_STAMP]) + "peer = \"far\"\n[[peer]]\nname = \"far\"\n";
    let daemon = lab.start_daemon(&config)?;
    wait_until("the reflector answers", Duration::from_secs(60), || daemon.destination(BY_STAMP)["method"] == "stamp")?;

    println!("| Mbit/s | Burst | Load | Method | Known | Median error | Worst error | Sent | Took |");
    for (megabits, burst) in BOTTLENECKS {
        chain.narrow(1, Bottleneck { megabits, burst })?;
        for share in [0.0, 0.5] {
            let _traffic = (share > 0.0).then(|| chain.load(1, share * f64::from(megabits))).transpose()?;
            let load = 100.0 * passing_megabits(&chain)? / f64::from(megabits);
            for (method, prefix) in [("echo", BY_ECHO), ("STAMP", BY_STAMP)] {
                let figures = measure(&daemon, prefix, megabits, runs)?;
                println!("| {megabits} | {} kB | {load:.0} % | {method} | {figures} |", f64::from(burst) / 1e3);
            }
        }
    }
    Ok(())
}

/// What passes the bottleneck in two seconds, by its own count.
fn passing_megabits(chain: &Chain) -> Result<f64> {
    let count = || -> Result<(Instant, f64)> {
        let text = chain.host(1).run("tc", &["-s", "-j", "qdisc", "show", "dev", "internet"], "")?;
        let queues: serde_json::Value = serde_json::from_str(&text)?;
        Ok((Instant::now(), queues[0]["bytes"].as_f64().context("tc shows no count")?))
    };
    let before = count()?;
    std::thread::sleep(Duration::from_secs(2));
    let after = count()?;
    Ok((after.1 - before.1) * 8.0 / (after.0 - before.0).as_secs_f64() / 1e6)
}

/// The row's last cells.
fn measure(daemon: &Daemon, prefix: &str, megabits: u32, runs: u32) -> Result<String> {
    let start = Instant::now();
    let mut errors = Vec::new();
    let mut bytes = 0.0;
    for _ in 0..runs {
        let link = daemon.json(&["capacity", prefix, "--link", "a"])?["links"][0].take();
        bytes += link["bytes_sent"].as_f64().unwrap_or_default();
        match link["capacity_bps"].as_f64() {
            Some(bits) => errors.push(100.0 * (bits / 1e6 / f64::from(megabits) - 1.0)),
            None => eprintln!("unknown: {}", link["unknown"]),
        }
    }
    errors.sort_by(f64::total_cmp);
    let worst = errors.iter().max_by(|a, b| a.abs().total_cmp(&b.abs()));
    let [median, worst] = [errors.get(errors.len() / 2), worst]
        .map(|error| error.map_or("-".to_owned(), |error| format!("{error:+.1} %")));
    let sent = bytes / f64::from(runs) / 1e3;
    Ok(format!(
        "{} of {runs} | {median} | {worst} | {sent:.0} kB | {} s",
        errors.len(),
        (start.elapsed() / runs).as_secs()
    ))
}
