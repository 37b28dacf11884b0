//! `routepilot plan offers-experiment`.

use std::io::IsTerminal;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::ensure;
use clap::value_parser;

use super::flags::{AllianceFlags, BoundFlags, NeighbourhoodFlags, SUBGRAPH};
use crate::base::input::values::Keyword;
use crate::base::units::Share;
use crate::cli::Format;
use crate::cli::files;
use crate::tools::plan::offers::alliances::Alliances;
use crate::tools::plan::offers::amounts::Bandwidth;
use crate::tools::plan::offers::experiment::{Experiment, Terms, Topology};
use crate::tools::plan::offers::files::{caida, offers};
use crate::tools::plan::offers::market::Market;
use crate::tools::plan::offers::search::{Kind, LimitBy, Reach, Search};

/// Each value repeats the searches of the whole experiment.
const MAX_ALPHAS: usize = 12;

#[derive(clap::Args)]
pub struct Options {
    /// How many ASes to generate, or at most to sample from --caida
    #[arg(long, value_name = "N", default_value_t = 2000, value_parser = value_parser!(u16).range(2..=10_000))]
    ases: u16,
    /// Take the graph from a file of CAIDA's AS relationships, serial-1 or serial-2, or - for standard input
    #[arg(long, value_name = "FILE")]
    caida: Option<PathBuf>,
    /// Seeds the graph, the offers and the requests
    #[arg(long, default_value_t = 1)]
    seed: u32,
    /// How many requests, each between two random ASes
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(1..=100_000))]
    requests: u32,
    /// What each request needs and reserves: a whole number, or a range to draw from
    #[arg(long, value_name = "LOW[-HIGH]", default_value = "200-400", value_parser = range)]
    bandwidth: RangeInclusive<u32>,
    /// The bandwidth of each offer
    #[arg(long, value_name = "NUMBER", default_value = "1000")]
    capacity: Bandwidth,
    /// Draw this share of delays and costs from 1 to 10 and the rest from 1000 to 1500, instead of all from 1 to 50
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u8).range(0..=100))]
    bargains: Option<u8>,
    #[command(flatten)]
    bounds: BoundFlags,
    /// The searches to compare
    #[arg(long, value_name = "NAMES", default_value = "exact,sanp,acqa")]
    #[arg(value_delimiter = ',', value_parser = Kind::from_word)]
    search: Vec<Kind>,
    /// Write the offers as `plan offers` reads them
    #[arg(long, value_name = "OUT.csv")]
    save_offers: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    neighbourhoods: NeighbourhoodFlags,
    /// The most nodes in the sub-graph, for each on the AS path; several are each tried [default: 50]
    #[arg(long, value_name = "N,…", help_heading = SUBGRAPH)]
    #[arg(value_delimiter = ',', value_parser = value_parser!(u32).range(1..))]
    alpha: Vec<u32>,
    /// Which nodes to keep: degree, edges, or degree,edges to try both [default: degree]
    #[arg(long, value_name = "NAMES", help_heading = SUBGRAPH, value_delimiter = ',', value_parser = LimitBy::from_word)]
    limit_by: Vec<LimitBy>,
    #[command(flatten)]
    alliances: AllianceFlags,
}

fn range(text: &str) -> Result<RangeInclusive<u32>, &'static str> {
    let (low, high) = text.split_once('-').unwrap_or((text, text));
    let range = low.trim().parse().ok().zip(high.trim().parse().ok()).map(|(low, high)| low..=high);
    range.filter(|range| !range.is_empty()).ok_or("write a whole number, or a rising range such as 200-400")
}

/// Each of `values` once, or else `usual`.
fn distinct_or<T: Copy + PartialEq>(values: &[T], usual: T) -> Vec<T> {
    let firsts = values.iter().enumerate().filter(|(place, value)| !values[..*place].contains(value));
    firsts.map(|(_, value)| *value).chain(values.is_empty().then_some(usual)).collect()
}

impl Options {
    fn check(&self) -> anyhow::Result<()> {
        if self.search.iter().all(|kind| *kind == Kind::Exact) {
            let flags = [("--alpha", !self.alpha.is_empty()), ("--limit-by", !self.limit_by.is_empty())];
            self.neighbourhoods.refuse_with(&flags)?;
        }
        ensure!(self.alpha.len() <= MAX_ALPHAS, "--alpha takes at most {MAX_ALPHAS} values");
        self.alliances.check(self.search.contains(&Kind::Acqa))?;
        let inputs = self.caida.iter().chain(&self.alliances.alliances);
        files::check_output("--save-offers", self.save_offers.as_deref(), inputs)
    }

    /// With the number of ASes in the file, if there is one.
    fn topology(&self) -> anyhow::Result<(Topology, Option<usize>)> {
        let Some(path) = &self.caida else { return Ok((Topology::generate(self.ases.into(), self.seed), None)) };
        let (name, source) = files::open(path)?;
        let (topology, all) = Topology::sample(&caida::read(&name, source)?, self.ases.into(), self.seed)?;
        Ok((topology, Some(all)))
    }

    fn searches<'a>(&self, alliances: Option<&'a Alliances>) -> Vec<Search<'a>> {
        let usual = self.neighbourhoods.reach();
        let mut reaches = Vec::new();
        for limit_by in distinct_or(&self.limit_by, usual.limit_by) {
            reaches.extend(distinct_or(&self.alpha, usual.alpha).into_iter().map(|alpha| Reach {
                alpha,
                limit_by,
                ..usual
            }));
        }
        let variants = |kind| match (kind, alliances) {
            (Kind::Exact, _) => vec![Search::Exact],
            (Kind::Acqa, Some(all)) => {
                reaches.iter().map(|reach| Search::Acqa(*reach, all, self.alliances.rule())).collect()
            }
            _ => reaches.iter().copied().map(Search::Sanp).collect(),
        };
        distinct_or(&self.search, Kind::Exact).into_iter().flat_map(variants).collect()
    }
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    options.check()?;
    let Options { seed, requests, capacity, .. } = *options;
    let (topology, ases_in_file) = options.topology()?;
    let bargains = options.bargains.map(|percent| Share(f64::from(percent) / 100.0));
    let market = Market::new(topology.offers(Terms { bargains, capacity }, seed)?);
    let alliances = options.search.contains(&Kind::Acqa).then(|| options.alliances.form(&market)).transpose()?;
    if let Some(path) = &options.save_offers {
        files::save(path, |out| offers::write(market.offers(), out))?;
    }
    let watched = std::io::stderr().is_terminal();
    let progress = |done| {
        if watched {
            eprint!("\r{done} of {requests} requests{}", if done == requests { "\n" } else { "" });
        }
    };
    let bandwidth = options.bandwidth.clone();
    let bounds = options.bounds.bounds(Bandwidth::ZERO);
    let experiment = Experiment { seed, requests, bandwidth, bounds };
    let mut results = experiment.run(&market, &options.searches(alliances.as_ref()), &progress)?;
    results.ases_in_file = ases_in_file;
    options.format.print(&results)
}
