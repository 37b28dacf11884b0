//! The controller in virtual time: on recorded traces, and in scenarios.

mod balance;
mod billing;
mod competition;
mod conditions;
mod coop;
mod inbound;
mod internet;
mod paths;
pub mod plot;
pub mod replay;
mod results;
pub mod rig;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

pub use results::{Observation, Results};

use crate::base::input::document::{Parsed, Value};
use crate::base::input::text::excerpt;
use crate::config::Policy;

pub const MAX_SEEDS: u32 = 10_000;

/// One kind of scenario, with its settings.
trait Experiment: Sync {
    fn run(&self, seed: u64) -> Vec<Observation>;
}

pub struct Scenario {
    title: String,
    pub seeds: u32,
    experiment: Box<dyn Experiment>,
}

impl Scenario {
    pub fn read(file: Value<'_>) -> Parsed<Self> {
        const KEYS: &[&str] =
            &["title", "seeds", "policy", "competition", "paths", "coop", "balance", "billing", "inbound"];
        let top = file.section(KEYS)?;
        let kinds = &KEYS[3..];
        let given: Vec<_> = kinds.iter().filter_map(|kind| Some((*kind, top.get(kind)?))).collect();
        let [(kind, table)] = given[..] else {
            let place = given.last().map_or(file, |(_, table)| *table);
            return Err(place.problem(
                "a scenario holds exactly one experiment",
                format!("give one of these tables: {}", kinds.join(", ")),
            ));
        };
        let policies = || read_policies(top.require("policy", "a [policy.NAME] table for each policy to compare")?);
        let experiment: Box<dyn Experiment> = match kind {
            "competition" => Box::new(competition::Competition::read(table, policies()?)?),
            "paths" => Box::new(paths::Paths::read(table, policies()?)?),
            "coop" => Box::new(coop::Market::read(table, policies()?)?),
            "balance" => Box::new(balance::Experiment::read(table)?),
            "inbound" => Box::new(inbound::Experiment::read(table)?),
            _ => Box::new(billing::Experiment::read(table)?),
        };
        top.only_with(
            &["policy"],
            matches!(kind, "competition" | "paths" | "coop"),
            "a [competition], [paths] or [coop] table",
        )?;
        Ok(Self {
            title: top.optional("title", Value::text)?.map_or_else(|| kind.to_owned(), excerpt),
            seeds: top.optional("seeds", |v| v.integer(1..=MAX_SEEDS))?.unwrap_or(10),
            experiment,
        })
    }

    /// Shares the seeds among the cores; the result does not depend on how.
    pub fn run(&self, seeds: Range<u64>, progress: &(impl Fn(u32) + Sync)) -> Results {
        let (all, done): (Vec<u64>, _) = (seeds.collect(), AtomicU32::new(0));
        let share = all.len().div_ceil(std::thread::available_parallelism().map_or(1, usize::from)).max(1);
        let run = |seed: &u64| {
            let observations = self.experiment.run(*seed);
            progress(done.fetch_add(1, Ordering::Relaxed) + 1);
            observations
        };
        let observations = std::thread::scope(|scope| {
            let workers: Vec<_> =
                all.chunks(share).map(|seeds| scope.spawn(|| seeds.iter().flat_map(run).collect::<Vec<_>>())).collect();
            workers
                .into_iter()
                .flat_map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        });
        Results::of(&self.title, all.len(), observations)
    }
}

/// The policies to compare, in the file's order.
fn read_policies(value: Value<'_>) -> Parsed<Vec<Arc<Policy>>> {
    let entries = value.entries()?;
    if !(1..=32).contains(&entries.len()) {
        return Err(value.problem(format!("the scenario has {} policies", entries.len()), "give 1 to 32"));
    }
    entries.into_iter().map(|(name, table)| Policy::read(name, table).map(Arc::new)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::input::document::Document;

    #[test]
    fn every_published_scenario_reads_and_averages_at_least_ten_seeds() {
        let files: Vec<_> = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios")).unwrap().collect();
        assert!(!files.is_empty());
        for file in files {
            assert!(Document::open(&file.unwrap().path()).unwrap().read(Scenario::read).unwrap().seeds >= 10);
        }
    }
}
