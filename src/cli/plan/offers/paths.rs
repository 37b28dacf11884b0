//! `routepilot plan offers`.

use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use clap::value_parser;

use super::flags::{AllianceFlags, BoundFlags, NeighbourhoodFlags, SUBGRAPH};
use crate::base::input::values::Keyword;
use crate::cli::Format;
use crate::cli::files;
use crate::tools::plan::offers::amounts::{Asn, Bandwidth};
use crate::tools::plan::offers::files::offers;
use crate::tools::plan::offers::market::Market;
use crate::tools::plan::offers::plot;
use crate::tools::plan::offers::report::Report;
use crate::tools::plan::offers::request::Request;
use crate::tools::plan::offers::search::{Kind, LimitBy, Planner, Reach, Search};

#[derive(clap::Args)]
pub struct Options {
    /// CSV with the columns as,from,to,delay,cost,bandwidth, or - for standard input
    #[arg(long, value_name = "FILE")]
    offers: PathBuf,
    /// Your AS, as 65001 or AS65001
    #[arg(long, value_name = "AS")]
    from: Asn,
    /// The AS to reach
    #[arg(long, value_name = "AS")]
    to: Asn,
    #[command(flatten)]
    bounds: BoundFlags,
    /// The least bandwidth of each offer on a path
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
    min_bandwidth: Option<Bandwidth>,
    /// exact searches every AS, sanp those near one AS path, and acqa the ASes and alliances near it
    #[arg(long, value_name = "NAME", default_value = "exact", value_parser = Kind::from_word)]
    search: Kind,
    /// List the offers that make up each path
    #[arg(long)]
    detail: bool,
    /// Also draw the paths' cost against their delay
    #[arg(long, value_name = "OUT.svg")]
    svg: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
    /// The AS path to search along, parted by commas or spaces [default: the shortest]
    #[arg(long, value_name = "ASES", help_heading = SUBGRAPH, value_parser = as_path)]
    along: Option<AsPath>,
    #[command(flatten)]
    neighbourhoods: NeighbourhoodFlags,
    /// The most nodes in the sub-graph, for each on the AS path [default: 50]
    #[arg(long, value_name = "N", help_heading = SUBGRAPH, value_parser = value_parser!(u32).range(1..))]
    alpha: Option<u32>,
    /// Keep the nodes of highest degree, or those with the most edges to the rest: degree or edges [default: degree]
    #[arg(long, value_name = "NAME", help_heading = SUBGRAPH, value_parser = LimitBy::from_word)]
    limit_by: Option<LimitBy>,
    #[command(flatten)]
    alliances: AllianceFlags,
}

/// One value to clap, which would take a `Vec` for a repeated flag.
type AsPath = Box<[Asn]>;

fn as_path(text: &str) -> anyhow::Result<AsPath> {
    let words = text.split([',', ' ']).filter(|word| !word.is_empty());
    let ases = words.map(|word| word.parse().map_err(|complaint| anyhow!("\"{word}\" {complaint}")));
    let path: AsPath = ases.collect::<anyhow::Result<_>>()?;
    ensure!(!path.is_empty(), "name an AS");
    Ok(path)
}

impl Options {
    fn check(&self) -> anyhow::Result<()> {
        if self.search == Kind::Exact {
            let flags = [
                ("--along", self.along.is_some()),
                ("--alpha", self.alpha.is_some()),
                ("--limit-by", self.limit_by.is_some()),
            ];
            self.neighbourhoods.refuse_with(&flags)?;
        }
        self.alliances.check(self.search == Kind::Acqa)?;
        files::check_output("--svg", self.svg.as_deref(), self.alliances.alliances.iter().chain([&self.offers]))
    }

    fn reach(&self) -> Reach {
        let usual = self.neighbourhoods.reach();
        Reach { alpha: self.alpha.unwrap_or(usual.alpha), limit_by: self.limit_by.unwrap_or(usual.limit_by), ..usual }
    }
}

pub fn run(options: &Options) -> anyhow::Result<()> {
    options.check()?;
    let (name, source) = files::open(&options.offers)?;
    let market = Market::new(offers::read(&name, source)?);
    for (flag, asn) in [("--from", options.from), ("--to", options.to)] {
        ensure!(market.knows(asn), "{flag} is {asn}, which no offer in {name} names");
    }
    let alliances = (options.search == Kind::Acqa).then(|| options.alliances.form(&market)).transpose()?;
    let search = match (&alliances, options.search) {
        (Some(alliances), _) => Search::Acqa(options.reach(), alliances, options.alliances.rule()),
        (None, Kind::Sanp) => Search::Sanp(options.reach()),
        (None, _) => Search::Exact,
    };
    let request = Request {
        from: options.from,
        to: options.to,
        bounds: options.bounds.bounds(options.min_bandwidth.unwrap_or_default()),
        along: options.along.as_deref().map(<[Asn]>::to_vec),
    };
    let report = Report::new(&Planner::new(&market, search), &request, options.detail)?;
    if let Some(path) = &options.svg {
        let svg = plot::front(&report)?;
        files::write(path, &svg)?;
    }
    options.format.print(&report)
}
