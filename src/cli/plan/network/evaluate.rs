//! `routepilot plan evaluate`.

use anyhow::ensure;

use super::files::Files;
use super::{ExitImportance, keyword, progress};
use crate::tools::plan::network::failure;
use crate::tools::plan::network::objective::{Goal, Objective};
use crate::tools::plan::network::report::State;
use crate::tools::plan::network::report::evaluate::{Evaluation, Matrix};
use crate::tools::plan::network::routing::Routing;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    files: Files,
    /// The one to report as `objective`; all are listed
    #[arg(long, default_value_t = Objective::MaxUtilization, value_parser = keyword::<Objective>(|_| true))]
    objective: Objective,
    #[command(flatten)]
    exits: ExitImportance,
    /// Leave out the failures and mira, which take long on a large network
    #[arg(long)]
    brief: bool,
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    let (cases, _) = options.files.read(None)?;
    let goal = options.exits.goal(options.objective);
    let graph = &cases[0].graph;
    ensure!(
        goal.is_affordable(graph),
        "this network is too large for {}, a maximum flow for each pair of routers",
        goal.objective
    );
    let (report, routing) = progress::showing(|progress| {
        let mut surveys = Vec::new();
        let mut states = Vec::new();
        for case in &cases {
            let routing = Routing::new(case, &graph.weights());
            let survey = if options.brief { None } else { failure::survey(&routing, None, progress) };
            let survey = survey.unwrap_or_default();
            states.push(State::of(&routing, goal.cost_with(graph, routing.loads(), progress), &survey));
            surveys.push(survey);
        }
        let busiest = State::busiest(&states);
        let routing = Routing::new(&cases[busiest], &graph.weights());
        let is_wanted = |one: Goal| !options.brief || one.objective != Objective::Mira;
        let cost = |one: Goal| {
            (is_wanted(one) && one.is_affordable(graph)).then(|| one.cost_with(graph, routing.loads(), progress))
        };
        let matrices = options.files.matrices().into_iter().zip(states);
        let matrices = matrices.map(|(demands, state)| Matrix { demands, state }).collect();
        (Evaluation::of(&routing, goal, cost, &surveys[busiest], matrices), routing)
    });
    options.files.draw(graph, routing.loads(), "Load under the file's weights")?;
    options.files.format.print(&report)
}
