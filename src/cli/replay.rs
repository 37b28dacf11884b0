//! `routepilot replay`.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use ipnet::IpNet;

use super::{ConfigFile, Format, files};
use crate::base::input::csv::cell;
use crate::base::input::values::Keyword;
use crate::config::{self, Policy};
use crate::telemetry::trace::Reader;
use crate::tools::sim::replay::{Replay, Switch};

#[derive(clap::Args)]
pub struct Options {
    /// CSV with the columns time,prefix,link,rtt_ms; several in order of time, or - for standard input
    #[arg(value_name = "TRACE.csv", required = true)]
    traces: Vec<PathBuf>,
    /// Use this switching policy with its defaults: choose-best, choose-good,
    /// choose-best-choose-good, sociable or cumulative
    #[arg(long, value_name = "NAME", value_parser = config::Switch::from_word)]
    switch: Option<config::Switch>,
    /// Use this policy of the configuration file for every prefix. With -c alone, each has its own
    #[arg(long, value_name = "NAME", conflicts_with = "switch")]
    policy: Option<String>,
    /// Write each switch as time,prefix,from,to,reason
    #[arg(long, value_name = "OUT.csv")]
    switches: Option<PathBuf>,
    /// Seeds the randomized timers
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    format: Format,
}

type Listed = HashMap<IpNet, Arc<Policy>>;

/// Each listed prefix's policy, and that of all others.
fn policies(file: &ConfigFile, options: &Options) -> anyhow::Result<(Listed, Arc<Policy>)> {
    if let Some(name) = &options.policy {
        return Ok((
            HashMap::new(),
            file.load()?.policies.find(name).map_err(|help| anyhow!("there is no policy {name}: {help}"))?,
        ));
    }
    if options.switch.is_none() && file.config.is_some() {
        let config = file.load()?;
        return Ok((
            config.destinations.into_iter().map(|d| (d.prefix, d.policy)).collect(),
            config.policies.fallback(),
        ));
    }
    // The trace may have been sampled at any rate, so its gaps are not taken for staleness.
    let stale_after = Duration::from_secs(u32::MAX.into());
    Ok((HashMap::new(), Arc::new(Policy { stale_after, ..options.switch.map_or_else(Policy::default, Policy::new) })))
}

pub fn run(file: &ConfigFile, options: &Options) -> anyhow::Result<()> {
    let (listed, fallback) = policies(file, options)?;
    let mut replay = Replay::new(|prefix| Arc::clone(listed.get(&prefix).unwrap_or(&fallback)), options.seed);
    // Kept aside until the trace has been read whole, so that a bad row destroys no earlier output.
    let mut log = SwitchLog {
        spool: options.switches.as_ref().map(|_| tempfile::tempfile().map(BufWriter::new)).transpose()?,
        outcome: Ok(()),
    };
    let mut last = None;
    for path in &options.traces {
        ensure!(
            !options.switches.as_ref().is_some_and(|out| files::would_overwrite(out, path)),
            "--switches would overwrite the trace {}",
            path.display()
        );
        let reader = last.insert(files::open(path).and_then(|(name, bytes)| Reader::new(&name, bytes))?);
        while let Some(row) = reader.next_row()? {
            replay.feed(row, &mut |switch| log.add(reader, &switch)).map_err(|error| reader.error(error))?;
        }
    }
    let reader = last.context("no trace was given")?;
    let summary = replay.finish(&mut |switch| log.add(&reader, &switch))?;
    if let Some(path) = &options.switches {
        log.save(path).with_context(|| format!("cannot write {}", path.display()))?;
    }
    options.format.print(&summary)
}

struct SwitchLog {
    spool: Option<BufWriter<File>>,
    outcome: io::Result<()>,
}

impl SwitchLog {
    fn add(&mut self, reader: &Reader, switch: &Switch<'_>) {
        if let (Some(spool), Ok(())) = (&mut self.spool, &self.outcome) {
            let time = reader.show(switch.time);
            let from = cell(switch.from);
            let to = cell(switch.to);
            self.outcome = writeln!(spool, "{time},{},{from},{to},{}", switch.prefix, switch.reason.code());
        }
    }

    fn save(self, path: &Path) -> io::Result<()> {
        self.outcome?;
        let Some(spool) = self.spool else { return Ok(()) };
        let mut rows = spool.into_inner()?;
        io::Seek::rewind(&mut rows)?;
        io::copy(&mut b"time,prefix,from,to,reason\n".chain(rows), &mut File::create(path)?).map(drop)
    }
}
