//! `routepilot plan export`.

use std::io::{self, Write};
use std::path::PathBuf;

use super::progress;
use crate::api::{Request, socket};
use crate::base::units::BitRate;
use crate::cli::files;
use crate::cli::{ConfigFile, Format};
use crate::config;
use crate::tools::plan::network::export::{Export, Placement};

#[derive(clap::Args)]
pub struct Options {
    /// The router of the graph, by label or number, where the measured traffic enters and the links are
    #[arg(long, default_value = "0")]
    node: String,
    /// A link that is on another router; may be given several times
    #[arg(long, value_name = "LINK=NODE", value_parser = placed)]
    exit: Vec<(String, String)>,
    /// What 1 means in the graph's files
    #[arg(long, value_name = "RATE", default_value = "1kbit/s", value_parser = unit)]
    unit: BitRate,
    /// Write the site file here instead of printing it
    #[arg(short, long, value_name = "FILE.toml", conflicts_with = "json")]
    output: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

fn placed(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(link, node)| !link.is_empty() && !node.is_empty());
    pair.map(|(link, node)| (link.to_owned(), node.to_owned())).ok_or("write it as in transit-b=r2")
}

/// "Mbit/s" is as good as "1Mbit/s".
fn unit(text: &str) -> Result<BitRate, &'static str> {
    let one = if text.starts_with(char::is_alphabetic) { "1" } else { "" };
    let unit = format!("{one}{text}").parse().ok().filter(|unit| *unit >= BitRate(1.0));
    unit.ok_or("write a rate of at least 1bit/s, as in 1Mbit/s")
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    files::check_output("--output", options.output.as_deref(), [&file.path()])?;
    // Found once, as that takes a reading of the whole configuration.
    let control = config::control_socket(&file.path())?;
    let placement = Placement { node: &options.node, exits: &options.exit, unit: options.unit };
    let status = socket::ask(&control, &Request::Status)?;
    let export = progress::showing(|progress| {
        Export::of(&status, &placement, |prefix| {
            progress(format_args!("routes to {prefix}"));
            socket::ask(&control, &Request::Routes { prefix })
        })
    })?;
    for gap in &export.gaps {
        let _ = writeln!(io::stderr(), "warning: {gap}");
    }
    match &options.output {
        Some(path) => files::write(path, &export.to_string()),
        None => options.format.print(&export),
    }
}
