//! `routepilot plan evaluate`.

use anyhow::ensure;

use super::files::Files;
use super::{ExitImportance, keyword, progress};
use crate::tools::plan::network::failure;
use crate::tools::plan::network::objective::{Goal, Objective};
use crate::tools::plan::network::report::evaluate::Evaluation;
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
    let (case, _) = options.files.read(None)?;
    let goal = options.exits.goal(options.objective);
    let graph = &case.graph;
    ensure!(
        goal.is_affordable(graph),
        "this network is too large for {}, a maximum flow for each pair of routers",
        goal.objective
    );
    let mut routing = Routing::new(&case, &graph.weights());
    let report = progress::showing(|progress| {
        let aftermaths = if options.brief { Vec::new() } else { failure::survey(&mut routing, progress) };
        let is_wanted =
            |one: Goal| !options.brief || one.objective != Objective::Mira || one.objective == goal.objective;
        let cost = |one: Goal| {
            (is_wanted(one) && one.is_affordable(graph)).then(|| one.cost_with(graph, routing.loads(), progress))
        };
        Evaluation::of(&routing, goal, cost, &aftermaths)
    });
    options.files.draw(graph, routing.loads(), "Load under the file's weights")?;
    options.files.format.print(&report)
}
