//! The planners for the network behind the edge.

mod evaluate;
mod export;
mod files;
mod progress;
mod protect;
mod strata;
mod weights;

use std::ops::RangeInclusive;

use anyhow::Context;
use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::base::input::values::Keyword;
use crate::cli::ConfigFile;
use crate::tools::plan::network::objective::{Goal, Objective};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a network's loads, its objectives, the exits taken and its worst single failure
    Evaluate(evaluate::Options),
    /// Route the traffic in equal strata, each with its own weights, close to the optimum
    Strata(strata::Options),
    /// Find IGP weights, foreseeing how BGP will then choose exits
    Weights(Box<weights::Options>),
    /// Find primary and backup paths, and the bandwidth to reserve; signalling is left to the routers
    Protect(protect::Options),
    /// Write the running daemon's links, prefixes and measured demand as a site file
    Export(export::Options),
}

pub fn run(file: &ConfigFile, command: Command) -> anyhow::Result<()> {
    match command {
        Command::Evaluate(options) => evaluate::run(&options),
        Command::Strata(options) => strata::run(&options),
        Command::Weights(options) => weights::run(&options),
        Command::Protect(options) => protect::run(&options),
        Command::Export(options) => export::run(file, &options),
    }
}

#[derive(clap::Args, Clone, Copy)]
struct ExitImportance {
    /// How much an exit counts in the objective, beside an inner link; 0 leaves exits out
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = number(0.0..=1e6), requires = "site")]
    exit_importance: f64,
}

impl ExitImportance {
    fn goal(self, objective: Objective) -> Goal {
        Goal { objective, exit_importance: self.exit_importance }
    }
}

/// Takes the words whose value `is_offered`, and lists them in the help.
fn keyword<K: Keyword + Send + Sync>(is_offered: fn(K) -> bool) -> impl TypedValueParser<Value = K> {
    let words = K::WORDS.iter().filter(move |(_, value)| is_offered(*value)).map(|(word, _)| *word);
    PossibleValuesParser::new(words).try_map(|word| K::from_word(&word))
}

fn number(range: RangeInclusive<f64>) -> impl Fn(&str) -> anyhow::Result<f64> + Clone {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.with_context(|| format!("write a number from {} to {}", range.start(), range.end()))
    }
}
