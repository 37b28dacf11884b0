//! `routepilot plan weights`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::files::Files;
use super::{ExitImportance, keyword, number, progress};
use crate::cli::files;
use crate::tools::plan::network::graph::Weight;
use crate::tools::plan::network::input::MAX_WEIGHT;
use crate::tools::plan::network::objective::Objective;
use crate::tools::plan::network::optimum;
use crate::tools::plan::network::report::weights::{Reweighting, State};
use crate::tools::plan::network::routing::Routing;
use crate::tools::plan::network::weights::{self, Ending, Settings};

/// With reading and reporting, a run then ends within half a minute.
const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(28);
/// The lower bound may take one part in so many of the time.
const BOUND_PARTS: u32 = 4;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    files: Files,
    /// Write the graph with its new weights into this file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// What to minimise
    #[arg(long, default_value_t = Objective::MaxUtilization)]
    #[arg(value_parser = keyword::<Objective>(|objective| objective != Objective::Mira))]
    objective: Objective,
    #[command(flatten)]
    exits: ExitImportance,
    /// Search for up to this long, such as 5min [default: a fixed amount of work, and 28s at most]
    #[arg(long, value_name = "DURATION", value_parser = time_limit)]
    time_limit: Option<Duration>,
    /// Stop after this many moves, if the time lasts
    #[arg(long, value_name = "N")]
    max_moves: Option<u64>,
    /// Change no more weights than this; each direction of a link counts
    #[arg(long, value_name = "N")]
    max_changes: Option<usize>,
    /// Set no weight above this
    #[arg(long, value_name = "N", default_value_t = 65_535, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_WEIGHT)))]
    max_weight: Weight,
    /// The share of the objective that each deflection adds to it
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = number(0.0..=1e9), requires = "site")]
    deflection_penalty: f64,
    /// Do not penalise deflections between exits with the same `neighbor-as`
    #[arg(long, requires = "site")]
    allow_same_as_deflections: bool,
    /// For comparison: search as if exits never shifted, then show what BGP makes of the result
    #[arg(long, requires = "site", conflicts_with_all = ["deflection_penalty", "allow_same_as_deflections"])]
    bgp_blind: bool,
}

/// A bare number is seconds.
fn time_limit(text: &str) -> Result<Duration, &'static str> {
    let span = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text.to_lowercase()).ok(),
    };
    let allowed = Duration::from_millis(1)..=Duration::from_secs(7 * 86_400);
    span.filter(|span| allowed.contains(span)).ok_or("write a time from 1ms to 7days, as in 30s or 5min")
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let start = Instant::now();
    let (case, file) = options.files.read(options.output.as_deref())?;
    let goal = options.exits.goal(options.objective);
    let before = Routing::new(&case, &case.graph.weights());
    let frozen = options.bgp_blind.then(|| before.frozen()).transpose()?;
    // By default it is work and not the clock that ends the search, so that a second run gives the same.
    let usual_moves = options.time_limit.is_none().then(|| weights::usual_moves(&case));
    let time_limit = options.time_limit.unwrap_or(DEFAULT_TIME_LIMIT);
    let (bounds, found) = progress::showing(|progress| {
        let bounds = optimum::bounds(&case, goal, Some(start + time_limit / BOUND_PARTS), progress);
        let settings = Settings {
            goal,
            deflection_penalty: options.deflection_penalty,
            allow_same_as: options.allow_same_as_deflections,
            max_changes: options.max_changes.unwrap_or(usize::MAX),
            max_weight: options.max_weight,
            max_moves: options.max_moves.or(usual_moves).unwrap_or(u64::MAX),
            deadline: start + time_limit,
            seed: options.files.seed,
            // A bound that the clock has shaped must not steer the search, nor one for other traffic.
            floor: bounds.filter(|bounds| !bounds.cut_short && frozen.is_none()).map_or(0.0, |bounds| bounds.lower),
        };
        (bounds, weights::search(frozen.as_ref().unwrap_or(&case), settings, progress))
    });

    let after = Routing::new(&case, &found.weights);
    let expected = frozen.as_ref().map(|frozen| State::of(&Routing::new(frozen, &found.weights), goal));
    let report = Reweighting::of(&after, goal, &found, bounds, State::of(&before, goal), expected);
    let faults = report.faults();
    // To show the harm is what a blind search is for, but such weights are never written.
    ensure!(
        faults.is_empty() || (options.bgp_blind && options.output.is_none()),
        "found no weights under which all traffic is forwarded, and wrote nothing. With the best:\n{}\n{}",
        faults.join("\n"),
        match found.ending {
            Ending::TimeLimit | Ending::MoveLimit => "Allow a longer search.",
            Ending::Optimal | Ending::NoGain => "Allow more changes, or change the iBGP layout.",
        },
    );
    if let Some(path) = &options.output {
        files::write(path, &file.with_weights(&found.weights))?;
    }
    options.files.draw(&case.graph, after.loads(), "Load under the new weights")?;
    options.files.format.print(&report)
}
