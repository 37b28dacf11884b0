//! The files that the planners read and write.

use std::path::{Path, PathBuf};

use anyhow::ensure;

use super::number;
use crate::base::input::document::Document;
use crate::base::units::Share;
use crate::cli::Format;
use crate::cli::files::{check_output, open, resolved, write};
use crate::tools::plan::network::case::Case;
use crate::tools::plan::network::drawing;
use crate::tools::plan::network::graph::{Graph, Rate};
use crate::tools::plan::network::input::{self, GraphFile, MAX_MATRICES, Source};
use crate::tools::plan::network::objective::max_utilization;

#[derive(clap::Args)]
pub struct Files {
    /// Routers and links, in the REPETITA format
    #[arg(long, value_name = "FILE")]
    graph: PathBuf,
    /// Traffic between routers, in the REPETITA format and the graph's unit; `evaluate` and `weights` take
    /// several, such as day and night
    #[arg(long, value_name = "FILE", required_unless_present = "site")]
    demands: Vec<PathBuf>,
    /// Exits, prefixes, the iBGP layout and preemption levels; may be given several times
    #[arg(long, value_name = "FILE.toml")]
    site: Vec<PathBuf>,
    /// Multiply all traffic by this
    #[arg(long, value_name = "FACTOR", default_value_t = 1.0, value_parser = number(1e-9..=1e9))]
    scale: f64,
    /// Draw the loaded topology into this file
    #[arg(long, value_name = "FILE.svg")]
    svg: Option<PathBuf>,
    /// For all that is drawn by lot: moves of a search, the order of equal demands, places in a drawing
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
    #[command(flatten)]
    pub format: Format,
}

impl Files {
    /// One case for each of [`Self::matrices`]. Also makes sure that `output` and the drawing can be
    /// written, before any long work.
    pub fn read(&self, output: Option<&Path>) -> anyhow::Result<(Vec<Case>, GraphFile)> {
        ensure!(self.demands.len() <= MAX_MATRICES, "--demands may be given {MAX_MATRICES} times at most");
        for (flag, path) in [("--output", output), ("--svg", self.svg.as_deref())] {
            check_output(flag, path, [&self.graph].into_iter().chain(&self.demands).chain(&self.site))?;
        }
        if let Some((output, svg)) = output.zip(self.svg.as_deref()) {
            ensure!(resolved(output) != resolved(svg), "--output and --svg are both {}", svg.display());
        }
        let source = |path: &Path| open(path).and_then(|(name, bytes)| Source::read(&name, bytes));
        let graph = source(&self.graph)?;
        let demands = self.demands.iter().map(|path| source(path)).collect::<anyhow::Result<Vec<_>>>()?;
        let sites = self.site.iter().map(|path| Document::open(path)).collect::<anyhow::Result<Vec<_>>>()?;
        input::read(&graph, &demands, &sites, self.scale)
    }

    /// For a planner that takes one matrix.
    pub fn read_one(&self) -> anyhow::Result<Case> {
        ensure!(self.demands.len() <= 1, "give --demands once: only `evaluate` and `weights` take several matrices");
        let (mut cases, _) = self.read(None)?;
        Ok(cases.swap_remove(0))
    }

    /// The name of each matrix. With site files alone there is one, which has no name.
    pub fn matrices(&self) -> Vec<Option<String>> {
        let names = self.demands.iter().map(|path| Some(path.display().to_string()));
        if self.demands.is_empty() { vec![None] } else { names.collect() }
    }

    /// `subject` says what `loads` are.
    pub fn draw(&self, graph: &Graph, loads: &[Rate], subject: &str) -> anyhow::Result<()> {
        let Some(path) = &self.svg else { return Ok(()) };
        let title = format!("{subject}: maximum utilisation {}", Share(max_utilization(graph, loads)));
        write(path, &drawing::draw(graph, loads, &title, self.seed)?)
    }
}
