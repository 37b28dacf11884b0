//! The files that the planners read and write.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tempfile::NamedTempFile;

use super::number;
use crate::cli::Format;
use crate::input::document::Document;
use crate::plan::network::case::Case;
use crate::plan::network::drawing;
use crate::plan::network::graph::{Graph, Rate};
use crate::plan::network::input::{self, GraphFile, Source};
use crate::plan::network::objective::max_utilization;
use crate::units::Share;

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
        let inputs: Vec<_> =
            [&self.graph].into_iter().chain(&self.demands).chain(&self.site).map(PathBuf::as_path).collect();
        for path in output.into_iter().chain(self.svg.as_deref()) {
            check_output(path, &inputs)?;
        }
        if let Some((output, svg)) = output.zip(self.svg.as_deref()) {
            ensure!(resolved(output) != resolved(svg), "--output and --svg are both {}", svg.display());
        }
        let source = |path: &Path| {
            let name = path.display().to_string();
            Source::read(&name, File::open(path).with_context(|| format!("cannot read {name}"))?)
        };
        let (graph, demands) = (source(&self.graph)?, self.demands.as_deref().map(source).transpose()?);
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

pub fn check_output(path: &Path, inputs: &[&Path]) -> anyhow::Result<()> {
    let identity =
        |path: &Path| path.metadata().ok().filter(|found| found.is_file()).map(|found| (found.dev(), found.ino()));
    let is_input = identity(path).is_some() && inputs.iter().any(|input| identity(input) == identity(path));
    ensure!(!is_input, "{} is also an input: write to another file", path.display());
    ensure!(!path.is_dir(), "cannot write {}: it is a folder", path.display());
    if !is_stream(path) {
        draft(&resolved(path)).with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// The file is replaced whole or not at all.
pub fn write(path: &Path, text: &str) -> anyhow::Result<()> {
    let replace = |target: PathBuf| {
        let mut draft = draft(&target)?;
        draft.write_all(text.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(target).map(drop).map_err(io::Error::from)
    };
    let written = if is_stream(path) { fs::write(path, text) } else { replace(resolved(path)) };
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// Such as a pipe or a device, which a new file must not take the place of.
fn is_stream(path: &Path) -> bool {
    path.metadata().is_ok_and(|found| !found.is_file())
}

/// With symbolic links followed, also where the file is yet to be made.
fn resolved(path: &Path) -> PathBuf {
    let path = Path::new(".").join(path);
    let by_folder = || Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?));
    path.canonicalize().ok().or_else(by_folder).unwrap_or(path)
}

fn draft(target: &Path) -> io::Result<NamedTempFile> {
    let permissions = target.metadata().map_or_else(|_| Permissions::from_mode(0o666), |old| old.permissions());
    let draft = tempfile::Builder::new().permissions(permissions).tempfile_in(target.parent().unwrap_or(target));
    // The draft's own name would only confuse.
    draft.map_err(|error| error.kind().into())
}
