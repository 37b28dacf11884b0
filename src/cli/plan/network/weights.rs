//! `routepilot plan weights`.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};

use super::files::Files;
use super::{ExitImportance, keyword, number, progress};
use crate::cli::files;
use crate::tools::plan::network::case::Case;
use crate::tools::plan::network::failure::{self, Aftermath};
use crate::tools::plan::network::graph::Weight;
use crate::tools::plan::network::input::MAX_WEIGHT;
use crate::tools::plan::network::objective::{Goal, Objective};
use crate::tools::plan::network::optimum::{self, Bounds};
use crate::tools::plan::network::report::weights::{Matrix, Reweighting};
use crate::tools::plan::network::report::{Failure, State};
use crate::tools::plan::network::routing::Routing;
use crate::tools::plan::network::weights::{self, Ending, Found, Guard, Problem, Settings};
use crate::tools::plan::network::{Progress, parallel};

/// With reading and reporting, a run then ends within half a minute.
const DEFAULT_TIME_LIMIT: Duration = Duration::from_secs(28);
/// The lower bound may take one part in so many of the time.
const BOUND_PARTS: u32 = 8;
/// So may the failures under the file's weights, if they are only for the report.
const SURVEY_PARTS: u32 = 10;
/// With a limit of moves the threads do not follow the cores, so that every machine gives the same weights.
const REPEATABLE_THREADS: usize = 4;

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
    /// From 0 to 1: how much the worst single failure counts in the objective, beside the state with none
    #[arg(long, value_name = "SHARE", default_value_t = 0.0, value_parser = number(0.0..=1.0))]
    failure_weight: f64,
    /// Allow weights that make the worst single failure worse
    #[arg(long, conflicts_with = "failure_weight")]
    ignore_failures: bool,
    /// Search for up to this long, such as 5min [default: 28s]
    #[arg(long, value_name = "DURATION", value_parser = time_limit)]
    time_limit: Option<Duration>,
    /// Stop after this many moves; if the time lasts, a seed then gives the same weights on any number of cores
    #[arg(long, value_name = "N")]
    max_moves: Option<u64>,
    /// Run this many searches side by side [default: one for each core, or 4 with --max-moves]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1_024))]
    threads: Option<u16>,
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
    /// For comparison: search as if exits never shifted and nothing failed, then show what BGP makes of the result
    #[arg(long, requires = "site", conflicts_with_all = ["deflection_penalty", "allow_same_as_deflections", "failure_weight"])]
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

impl Options {
    fn goal(&self) -> Goal {
        self.exits.goal(self.objective)
    }

    fn guards_failures(&self) -> bool {
        !self.ignore_failures && !self.bgp_blind
    }

    fn settings(&self, deadline: Instant, bounds: Option<Bounds>) -> Settings {
        let usual_threads = if self.max_moves.is_some() { REPEATABLE_THREADS } else { parallel::cores() };
        Settings {
            goal: self.goal(),
            failure_weight: self.failure_weight,
            deflection_penalty: self.deflection_penalty,
            allow_same_as: self.allow_same_as_deflections,
            max_changes: self.max_changes.unwrap_or(usize::MAX),
            max_weight: self.max_weight,
            max_moves: self.max_moves.unwrap_or(u64::MAX),
            walks: self.threads.map_or(usual_threads, usize::from),
            deadline,
            seed: self.files.seed,
            // A bound that the clock has shaped must not steer the search, nor one for other traffic.
            floor: bounds.filter(|bounds| !bounds.cut_short && !self.bgp_blind).map_or(0.0, |bounds| bounds.lower),
        }
    }
}

/// By matrix: every failure. None if the time was too short.
type Surveys = Option<Vec<Vec<Aftermath>>>;

struct Outcome {
    found: Found,
    bounds: Option<Bounds>,
    guards: Vec<Guard>,
    before: Surveys,
    after: Surveys,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let start = Instant::now();
    let (cases, file) = options.files.read(options.output.as_deref())?;
    let original = cases[0].graph.weights();
    let freeze = || cases.iter().map(|case| Routing::new(case, &original).frozen()).collect::<anyhow::Result<Vec<_>>>();
    let frozen = options.bgp_blind.then(freeze).transpose()?;
    let outcome = progress::showing(|progress| search(options, &cases, frozen.as_deref(), start, progress));
    let found = &outcome.found;

    let goal = options.goal();
    let after = states(&cases, &found.weights, goal, &outcome.after);
    let busiest = Routing::new(&cases[State::busiest(&after)], &found.weights);
    let before = states(&cases, &original, goal, &outcome.before);
    let mut expected = states(frozen.as_deref().unwrap_or_default(), &found.weights, goal, &None).into_iter();
    let matrices = options.files.matrices().into_iter().zip(before).zip(after);
    let matrices =
        matrices.map(|((demands, before), after)| Matrix { demands, after, before, expected: expected.next() });
    let report = Reweighting::of(&busiest, goal, found, outcome.bounds, matrices.collect());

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
    let mut surveys = outcome.guards.iter().zip(outcome.after.iter().flatten());
    if let Some(breach) = surveys.find_map(|(guard, survey)| guard.first_breach(survey)) {
        bail!(
            "the file's weights do not forward all traffic. Those found do, but they make the failure of {} worse, \
             so nothing was written.\nAllow a longer search, or accept that with --ignore-failures.",
            Failure::of(&cases[0].graph, breach),
        );
    }
    if let Some(path) = &options.output {
        files::write(path, &file.with_weights(&found.weights))?;
    }
    options.files.draw(&cases[0].graph, busiest.loads(), "Load under the new weights")?;
    options.files.format.print(&report)
}

/// The search sees `frozen` in place of `cases`, if there is that.
fn search(
    options: &Options,
    cases: &[Case],
    frozen: Option<&[Case]>,
    start: Instant,
    progress: Progress<'_>,
) -> Outcome {
    let graph = &cases[0].graph;
    let time_limit = options.time_limit.unwrap_or(DEFAULT_TIME_LIMIT);
    let survey_start = Instant::now();
    let survey_limit = if options.guards_failures() { time_limit } else { time_limit / SURVEY_PARTS };
    let before = surveys(cases, &graph.weights(), Some(start + survey_limit), progress);
    // The new weights will take about as long again.
    let deadline = start + time_limit.saturating_sub(survey_start.elapsed());

    let bound_deadline = deadline.min(Instant::now() + time_limit / BOUND_PARTS);
    let bounds = parallel::map(cases, |case| optimum::bounds(case, options.goal(), Some(bound_deadline), progress));
    let bounds = bounds.into_iter().flatten().reduce(Bounds::worse);

    let guarded = before.iter().flatten().filter(|_| options.guards_failures());
    let guards: Vec<_> = guarded.map(|survey| Guard::new(survey)).collect();
    let found = if options.guards_failures() && before.is_none() {
        Found::unchanged(graph)
    } else {
        let settings = options.settings(deadline, bounds);
        weights::search(&Problem { cases: frozen.unwrap_or(cases), guards: &guards, settings }, progress)
    };
    let after = if before.is_none() || found.weights == graph.weights() {
        before.clone()
    } else {
        surveys(cases, &found.weights, None, progress)
    };
    Outcome { found, bounds, guards, before, after }
}

fn surveys(cases: &[Case], weights: &[Weight], deadline: Option<Instant>, progress: Progress<'_>) -> Surveys {
    cases.iter().map(|case| failure::survey(&Routing::new(case, weights), deadline, progress)).collect()
}

fn states(cases: &[Case], weights: &[Weight], goal: Goal, surveys: &Surveys) -> Vec<State> {
    let states = cases.iter().enumerate().map(|(matrix, case)| {
        let routing = Routing::new(case, weights);
        let survey = surveys.as_ref().map_or(&[][..], |surveys| &surveys[matrix]);
        State::of(&routing, goal.cost(&case.graph, routing.loads()), survey)
    });
    states.collect()
}
