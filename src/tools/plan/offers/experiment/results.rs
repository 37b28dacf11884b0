//! An experiment's figures, as tables or as JSON.

use std::fmt;

use serde::Serialize;

use super::Experiment;
use super::compare::{Comparison, Mean};
use crate::base::table::{Table, or_dash};
use crate::tools::plan::offers::market::Market;
use crate::tools::plan::offers::request::Totals;
use crate::tools::plan::offers::search::{Answer, Search};

#[derive(Serialize)]
pub struct Results {
    version: u32,
    seed: u32,
    requests: u32,
    ases: usize,
    /// In the file that they were sampled from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ases_in_file: Option<usize>,
    links: usize,
    highest_degree: u32,
    offers: usize,
    /// The mean number of ASes on the shortest path, which only sub-graphs need.
    shortest_path: Mean,
    alliance_sizes: Vec<usize>,
    searches: Vec<Summary>,
    comparisons: Vec<Comparison>,
    /// The searches of each comparison.
    #[serde(skip)]
    pairs: Vec<(usize, usize)>,
}

#[derive(Default, Serialize)]
struct Summary {
    search: String,
    satisfied: u32,
    /// In a satisfied request.
    paths: Mean,
    ases_searched: Mean,
}

fn name(search: &Search<'_>) -> String {
    let kind = search.kind();
    search.reach().map_or_else(|| kind.to_string(), |reach| format!("{kind}/{}/{}", reach.limit_by, reach.alpha))
}

/// Each with `exact`, and the others where just one setting differs. Against `exact`, alphas show their
/// effect already.
fn pairs(searches: &[Search<'_>]) -> Vec<(usize, usize)> {
    let has_exact = searches.iter().any(|search| search.reach().is_none());
    let are_compared = |&(first, second): &(usize, usize)| {
        let (a, b) = (&searches[first], &searches[second]);
        let Some((ours, theirs)) = a.reach().zip(b.reach()) else { return true };
        let differences = [a.kind() != b.kind(), ours.limit_by != theirs.limit_by, ours.alpha != theirs.alpha];
        matches!(
            (differences, has_exact),
            ([true, false, false] | [false, true, false], _) | ([false, false, true], false)
        )
    };
    let all = (0..searches.len()).flat_map(|first| (first + 1..searches.len()).map(move |second| (first, second)));
    all.filter(are_compared).collect()
}

impl Results {
    pub(super) fn new(experiment: &Experiment, market: &Market, searches: &[Search<'_>]) -> Self {
        let (graph, pairs) = (market.graph(), pairs(searches));
        let sizes = |search: &Search<'_>| match search {
            Search::Acqa(_, alliances, _) => Some(alliances.list().iter().map(|each| each.members.len()).collect()),
            _ => None,
        };
        Self {
            version: 1,
            seed: experiment.seed,
            requests: experiment.requests,
            ases: graph.size(),
            ases_in_file: None,
            links: graph.links().len(),
            highest_degree: graph.nodes().map(|node| graph.degree(node)).max().unwrap_or(0),
            offers: market.offers().len(),
            shortest_path: Mean::default(),
            alliance_sizes: searches.iter().find_map(sizes).unwrap_or_default(),
            searches: searches.iter().map(|search| Summary { search: name(search), ..Summary::default() }).collect(),
            comparisons: pairs
                .iter()
                .map(|&(a, b)| Comparison::new([name(&searches[a]), name(&searches[b])]))
                .collect(),
            pairs,
        }
    }

    /// One request's answers, in the order of the searches.
    pub(super) fn add(&mut self, answers: &[Answer]) {
        let totals = |answer: &Answer| answer.paths.iter().map(|path| path.totals).collect();
        let fronts: Vec<Vec<Totals>> = answers.iter().map(totals).collect();
        for (comparison, &(first, second)) in self.comparisons.iter_mut().zip(&self.pairs) {
            comparison.add(&fronts[first], &fronts[second]);
        }
        for (summary, answer) in self.searches.iter_mut().zip(answers) {
            summary.ases_searched.add(answer.ases_searched as f64);
            if !answer.paths.is_empty() {
                summary.satisfied += 1;
                summary.paths.add(answer.paths.len() as f64);
            }
        }
        if let Some(answer) = answers.iter().find(|answer| !answer.route.is_empty()) {
            self.shortest_path.add(answer.route.len() as f64);
        }
    }
}

fn rounded(value: Option<f64>, decimals: usize) -> String {
    or_dash(value.map(|value| format!("{value:.decimals$}")))
}

impl fmt::Display for Results {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { seed, requests, ases, links, highest_degree, offers, .. } = self;
        let sampled = self.ases_in_file.map(|all| format!(" of the file's {all}")).unwrap_or_default();
        writeln!(f, "{ases}{sampled} ASes, {links} links (at most {highest_degree} to one AS) and {offers} offers")?;
        let length = self.shortest_path.value().map(|ases| format!("; the mean shortest path has {ases:.2} ASes"));
        writeln!(f, "{requests} requests from seed {seed}{}", length.unwrap_or_default())?;
        if !self.alliance_sizes.is_empty() {
            let sizes: Vec<_> = self.alliance_sizes.iter().map(ToString::to_string).collect();
            writeln!(f, "Alliances of {} ASes", sizes.join(", "))?;
        }

        let mut table = Table::new(&["SEARCH", "SATISFIED", "PATHS", "ASES SEARCHED"]);
        for Summary { search, satisfied, paths, ases_searched } in &self.searches {
            table.row(&[search, satisfied, &rounded(paths.value(), 1), &rounded(ases_searched.value(), 0)]);
        }
        write!(f, "\n{table}")?;
        if self.comparisons.is_empty() {
            return Ok(());
        }

        let mut table = Table::new(&["SEARCH", "AGAINST", "WINS", "LOSES", "ALONE", "NEUTRAL", "ZITZLER", "DISTANCE"]);
        for Comparison { sides: [first, second], neutral, .. } in &self.comparisons {
            for (ours, theirs) in [(first, second), (second, first)] {
                let (zitzler, distance) =
                    (rounded(ours.zitzler.value(), 3), rounded(ours.generational_distance.value(), 2));
                table.row(&[
                    &ours.search,
                    &theirs.search,
                    &ours.wins,
                    &theirs.wins,
                    &ours.alone,
                    neutral,
                    &zitzler,
                    &distance,
                ]);
            }
        }
        write!(
            f,
            "\n{table}\nA win: one path dominates all of the other's. Alone: the other found none. Over the neutral \
             requests,\nZitzler is the share of a search's paths that are dominated, and distance is to the other's \
             nearest path.\n"
        )
    }
}
