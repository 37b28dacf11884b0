//! `routepilot plan strata`.

use super::files::Files;
use super::{ExitImportance, keyword, progress};
use crate::tools::plan::network::objective::Objective;
use crate::tools::plan::network::report::strata::Stratification;
use crate::tools::plan::network::{optimum, strata};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    files: Files,
    /// What to minimise
    #[arg(long, default_value_t = Objective::WeightedMeanDelay)]
    #[arg(value_parser = keyword::<Objective>(|objective| objective.curve().is_some()))]
    objective: Objective,
    /// Into how many equal parts the traffic is cut
    #[arg(long, value_name = "N", default_value_t = 8, value_parser = clap::value_parser!(u32).range(1..=100_000))]
    strata: u32,
    #[command(flatten)]
    exits: ExitImportance,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let case = options.files.read_one()?;
    let goal = options.exits.goal(options.objective);
    let (strata, bounds) = progress::showing(|progress| {
        let strata = strata::route(&case, goal, options.strata as usize, progress)?;
        anyhow::Ok((strata, optimum::bounds(&case, goal, None, progress)))
    })?;
    options.files.draw(&case.graph, &strata.loads, &format!("Load in {} strata", options.strata))?;
    options.files.format.print(&Stratification::of(&case.graph, goal, strata, bounds))
}
