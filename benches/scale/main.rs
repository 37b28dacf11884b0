//! Full tables and many destinations, each figure beside a peer in the same run. Needs root.
//!
//!     scripts/bench scale [NAME...]

mod feed;
mod history;
mod probing;
mod routing;
mod site;
mod table;
mod turns;

use anyhow::Result;

fn main() -> Result<()> {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    let all = [
        ("cost", probing::cost as fn() -> Result<()>),
        ("accuracy", probing::accuracy),
        ("table", table::load),
        ("table-churn", table::churn),
        ("churn", routing::churn),
        ("outage", routing::outage),
        ("questions", probing::questions),
        ("history", history::month),
        ("turns", turns::longest),
        ("growth", probing::growth),
    ];
    for (name, bench) in all {
        if wanted.is_empty() || wanted.iter().any(|word| word == name) {
            bench()?;
        }
    }
    Ok(())
}
