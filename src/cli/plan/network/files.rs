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
use crate::tools::plan::network::input::{self, GraphFile, Source};
use crate::tools::plan::network::objective::max_utilization;

#[derive(clap::Args)]
pub struct Files {
    /// Routers and links, in the REPETITA format
    #[arg(long, value_name = "FILE")]
    graph: PathBuf,
    /// Traffic between routers, in the REPETITA format and the graph's unit
    #[arg(long, value_name = "FILE", required_unless_present = "site")]
    demands: Option<PathBuf>,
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
    /// Also makes sure that `output` and the drawing can be written, before any long work.
    pub fn read(&self, output: Option<&Path>) -> anyhow::Result<(Case, GraphFile)> {
        for (flag, path) in [("--output", output), ("--svg", self.svg.as_deref())] {
            check_output(flag, path, [&self.graph].into_iter().chain(&self.demands).chain(&self.site))?;
        }
        if let Some((output, svg)) = output.zip(self.svg.as_deref()) {
            ensure!(resolved(output) != resolved(svg), "--output and --svg are both {}", svg.display());
        }
        let source = |path: &Path| open(path).and_then(|(name, bytes)| Source::read(&name, bytes));
        let graph = source(&self.graph)?;
        let demands = self.demands.as_deref().map(source).transpose()?;
        let sites = self.site.iter().map(|path| Document::open(path)).collect::<anyhow::Result<Vec<_>>>()?;
        input::read(&graph, demands.as_ref(), &sites, self.scale)
    }

    /// `subject` says what `loads` are.
    pub fn draw(&self, graph: &Graph, loads: &[Rate], subject: &str) -> anyhow::Result<()> {
        let Some(path) = &self.svg else { return Ok(()) };
        let title = format!("{subject}: maximum utilisation {}", Share(max_utilization(graph, loads)));
        write(path, &drawing::draw(graph, loads, &title, self.seed)?)
    }
}
