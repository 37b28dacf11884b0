//! The capture's speed, cost and memory, and its figures beside tshark's. Needs root.
//!
//! With arguments, only those parts run.

mod analysis;
mod forwarding;
#[allow(dead_code, reason = "the unit tests use the rest")]
#[path = "../../src/net/capture/tests/frames.rs"]
mod frames;
mod site;
mod tshark;

type Part = (&'static str, fn() -> anyhow::Result<()>);

const PARTS: [Part; 4] = [
    ("analysis", analysis::run),
    ("forwarding", forwarding::throughput),
    ("memory", forwarding::memory),
    ("tshark", tshark::run),
];

fn main() -> anyhow::Result<()> {
    // Cargo adds `--bench`.
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let names = PARTS.map(|(name, _)| name);
    anyhow::ensure!(wanted.iter().all(|word| names.contains(&word.as_str())), "the parts are: {}", names.join(", "));
    for (name, run) in PARTS {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            println!("\n== {name}");
            run()?;
        }
    }
    Ok(())
}
