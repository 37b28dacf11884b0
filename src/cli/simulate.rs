//! `routepilot simulate`.

use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::Context;

use super::Format;
use crate::base::input::document::Document;
use crate::tools::sim::{self, Scenario};

#[derive(clap::Args)]
pub struct Options {
    /// A scenario; the project's `scenarios` folder has the published ones
    #[arg(value_name = "SCENARIO.toml")]
    scenario: PathBuf,
    /// How many seeds to average over, instead of the scenario's own number
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(sim::MAX_SEEDS)))]
    seeds: Option<u32>,
    /// The first seed
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// Draw an SVG plot of each figure into this folder
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let scenario = Document::open(&options.scenario)?.read(Scenario::read)?;
    if let Some(folder) = &options.plots {
        std::fs::create_dir_all(folder).with_context(|| format!("cannot create {}", folder.display()))?;
    }
    let first = u64::from(options.seed);
    let count = options.seeds.unwrap_or(scenario.seeds);
    let watched = std::io::stderr().is_terminal();
    let progress = |done| {
        if watched {
            eprint!("\r{done} of {count} seeds{}", if done == count { "\n" } else { "" });
        }
    };
    let results = scenario.run(first..first + u64::from(count), &progress);
    if let Some(folder) = &options.plots {
        let stem = options.scenario.file_stem().unwrap_or_default().to_string_lossy();
        for figure in results.figure_names() {
            let file = folder.join(format!("{stem}-{figure}.svg"));
            std::fs::write(&file, sim::plot::bars(&results, figure)?)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
    }
    options.format.print(&results)
}
