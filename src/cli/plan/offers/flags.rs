//! The flags that a request and an experiment share.

use std::path::PathBuf;

use anyhow::bail;
use clap::value_parser;

use crate::base::input::values::Keyword;
use crate::cli::files;
use crate::tools::plan::offers::alliances::{Alliances, Method, Recipe};
use crate::tools::plan::offers::amounts::{Bandwidth, Cost, Delay};
use crate::tools::plan::offers::files::alliances;
use crate::tools::plan::offers::market::Market;
use crate::tools::plan::offers::request::{Bounds, DEFAULT_MAX_ASES, MOST_ASES};
use crate::tools::plan::offers::search::{AllianceOffers, Links, Reach};

pub const SUBGRAPH: &str = "Sub-graph (sanp and acqa)";

/// Fails on the first of `flags` that was given.
fn refuse(flags: &[(&str, bool)], applies_to: &str) -> anyhow::Result<()> {
    match flags.iter().find(|(_, given)| *given) {
        Some((flag, _)) => bail!("{flag} applies only to {applies_to}"),
        None => Ok(()),
    }
}

#[derive(clap::Args)]
pub struct BoundFlags {
    /// The most delay along a path, in the units of the offers
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
    max_delay: Option<Delay>,
    /// The most that a path may cost
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
    max_cost: Option<Cost>,
    /// The most ASes on a path, the first and last included
    #[arg(long, value_name = "N", default_value_t = DEFAULT_MAX_ASES)]
    #[arg(value_parser = value_parser!(u8).range(2..=i64::from(MOST_ASES)))]
    max_ases: u8,
}

impl BoundFlags {
    pub fn bounds(&self, min_bandwidth: Bandwidth) -> Bounds {
        Bounds {
            max_delay: self.max_delay.unwrap_or(Delay::UNLIMITED),
            max_cost: self.max_cost.unwrap_or(Cost::UNLIMITED),
            min_bandwidth,
            max_ases: self.max_ases,
        }
    }
}

#[derive(clap::Args)]
pub struct NeighbourhoodFlags {
    /// How many links a neighbourhood reaches [default: 1]
    #[arg(long, value_name = "N", help_heading = SUBGRAPH, value_parser = value_parser!(u8).range(1..))]
    radius: Option<u8>,
    /// Use all links among the sub-graph's nodes, or by merged only those within one neighbourhood [default: all]
    #[arg(long, value_name = "NAME", help_heading = SUBGRAPH, value_parser = Links::from_word)]
    links: Option<Links>,
}

impl NeighbourhoodFlags {
    /// For a search without a sub-graph: refuses these flags, and the command's `own`.
    pub fn refuse_with(&self, own: &[(&str, bool)]) -> anyhow::Result<()> {
        let shared = [("--radius", self.radius.is_some()), ("--links", self.links.is_some())];
        refuse(&[own, &shared].concat(), "--search sanp and acqa")
    }

    pub fn reach(&self) -> Reach {
        let usual = Reach::default();
        Reach { radius: self.radius.unwrap_or(usual.radius), links: self.links.unwrap_or(usual.links), ..usual }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Alliances (acqa)")]
pub struct AllianceFlags {
    /// CSV with the columns alliance,as
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["build_alliances", "alliance_count", "alliance_size", "inflation"])]
    pub alliances: Option<PathBuf>,
    /// Without a file, how to form them: dfs, bfs, or mcl for Markov clustering [default: mcl]
    #[arg(long, value_name = "METHOD", value_parser = Method::from_word)]
    build_alliances: Option<Method>,
    /// The most alliances to form [default: 10]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1000))]
    alliance_count: Option<u16>,
    /// For dfs and bfs, the most ASes in each [default: 90]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..))]
    alliance_size: Option<u32>,
    /// For mcl, from 1.1 to 10; a higher one gives smaller alliances [default: 2]
    #[arg(long, value_name = "NUMBER", value_parser = inflation)]
    inflation: Option<f64>,
    /// What an alliance sells between two borders: its shortest chain of offers, or by l2 the one with the
    /// least norm of delay and cost [default: l2]
    #[arg(long, value_name = "RULE", value_parser = AllianceOffers::from_word)]
    alliance_offers: Option<AllianceOffers>,
}

fn inflation(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|number| (1.1..=10.0).contains(number)).ok_or("write a number from 1.1 to 10")
}

impl AllianceFlags {
    /// Refuses those that would have no effect.
    pub fn check(&self, with_acqa: bool) -> anyhow::Result<()> {
        let size = ("--alliance-size", self.alliance_size.is_some());
        let inflation = ("--inflation", self.inflation.is_some());
        let all = [
            ("--alliances", self.alliances.is_some()),
            ("--build-alliances", self.build_alliances.is_some()),
            ("--alliance-count", self.alliance_count.is_some()),
            ("--alliance-offers", self.alliance_offers.is_some()),
            size,
            inflation,
        ];
        match self.recipe() {
            _ if !with_acqa => refuse(&all, "--search acqa"),
            Recipe::Markov { .. } => refuse(&[size], "--build-alliances dfs and bfs"),
            _ => refuse(&[inflation], "--build-alliances mcl"),
        }
    }

    fn recipe(&self) -> Recipe {
        let count = self.alliance_count.map_or(Recipe::COUNT, usize::from);
        let size = self.alliance_size.map_or(Recipe::SIZE, |size| size as usize);
        match self.build_alliances.unwrap_or(Method::Markov) {
            Method::DepthFirst => Recipe::DepthFirst { count, size },
            Method::BreadthFirst => Recipe::BreadthFirst { count, size },
            Method::Markov => Recipe::Markov { count, inflation: self.inflation.unwrap_or(Recipe::INFLATION) },
        }
    }

    pub fn form(&self, market: &Market) -> anyhow::Result<Alliances> {
        let Some(path) = &self.alliances else { return Alliances::build(market, self.recipe()) };
        let (name, source) = files::open(path)?;
        alliances::read(&name, source, market)
    }

    pub fn rule(&self) -> AllianceOffers {
        self.alliance_offers.unwrap_or(AllianceOffers::Norm)
    }
}
