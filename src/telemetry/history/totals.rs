//! Figures summed over a span: for the site, and for each destination.

use std::collections::HashMap;

use ipnet::IpNet;
use serde::Serialize;
use smallvec::SmallVec;

use super::figures::{DestinationFigures, LinkKey, Savings, SiteFigures};
use super::periods::Period;
use super::reader::{Reader, Span, Tree};
use super::series::rounded_share;
use crate::api::rounded;

/// Bounds the memory where discovered destinations keep changing. The newest periods are read first.
const MOST_DESTINATIONS: usize = 200_000;

/// Savings as means over the traffic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Gain {
    /// The traffic that was kept out of outages equals this many seconds of all of it.
    pub outage_s: f64,
    pub loss: f64,
    pub delay_ms: f64,
}

#[derive(Clone, Copy, Debug)]
pub struct PathTotal {
    pub link: LinkKey,
    sent: f64,
    lost: f64,
    down_s: f64,
}

#[derive(Clone, Debug, Default)]
pub struct DestinationTotal {
    pub observed_s: f64,
    pub weight: f64,
    pub bits: f64,
    pub paths: SmallVec<[PathTotal; 2]>,
    pub saved: Savings,
    /// Those made and those forgone.
    pub on_offer: Savings,
}

impl Gain {
    /// `weight` was sent in `seconds`.
    pub fn of(savings: Savings, weight: f64, seconds: f64) -> Self {
        let mean = |sum: f32| if weight > 0.0 { f64::from(sum) / weight } else { 0.0 };
        Self {
            outage_s: rounded(mean(savings.outage) * seconds),
            loss: rounded_share(mean(savings.loss)),
            delay_ms: rounded(mean(savings.delay)),
        }
    }
}

impl DestinationTotal {
    fn add(&mut self, figures: &DestinationFigures) {
        let saved = figures.saved.unwrap_or_default();
        self.observed_s += f64::from(figures.observed_ms) / 1e3;
        self.weight += f64::from(figures.weight);
        self.saved = self.saved.plus(saved);
        self.on_offer = self.on_offer.plus(saved).plus(figures.forgone.unwrap_or_default());
        for path in &figures.paths {
            self.bits += path.kilobits as f64 * 1e3;
            let place = self.paths.iter().position(|total| total.link == path.link).unwrap_or_else(|| {
                self.paths.push(PathTotal { link: path.link, sent: 0.0, lost: 0.0, down_s: 0.0 });
                self.paths.len() - 1
            });
            let total = &mut self.paths[place];
            total.sent += f64::from(path.sent);
            total.lost += f64::from(path.lost);
            total.down_s += f64::from(path.down_ms) / 1e3;
        }
    }

    pub fn rate_bps(&self) -> u64 {
        if self.observed_s > 0.0 { (self.bits / self.observed_s).round() as u64 } else { 0 }
    }

    pub fn gain(&self, savings: Savings) -> Gain {
        Gain::of(savings, self.weight, self.observed_s)
    }

    /// The link that lost most, and how much. One without a carrier loses no probes, so its time down counts too.
    pub fn worst_loss(&self) -> Option<(LinkKey, f64)> {
        let share = |part: f64, whole: f64| if whole > 0.0 { (part / whole).min(1.0) } else { 0.0 };
        let loss = |path: &PathTotal| share(path.lost, path.sent).max(share(path.down_s, self.observed_s));
        self.paths.iter().map(|path| (path.link, rounded_share(loss(path)))).max_by(|a, b| a.1.total_cmp(&b.1))
    }
}

/// The fewest periods that make up `span`, oldest first. One that reaches over an end, and cannot be
/// split, counts if its middle is inside or the span is inside it.
fn cover<'a>(tree: &'a Tree, periods: &'a [Period], span: &Span, has_all: fn(&Period) -> bool) -> Vec<&'a Period> {
    let mut chosen = Vec::new();
    for period in periods {
        let children = tree.children(period).filter(|children| children.iter().all(has_all));
        let is_inside = span.start <= period.span.start && period.span.end <= span.end;
        let is_around = period.span.start <= span.start && span.end <= period.span.end;
        if let Some(children) = children.filter(|_| !is_inside || !has_all(period)) {
            chosen.extend(cover(tree, children, span, has_all));
        } else if is_around || span.contains(&period.span.start.midpoint(period.span.end)) {
            chosen.push(period);
        }
    }
    chosen
}

/// With the time that was summed, which may differ from `span` by part of a period. `None` if nothing is recorded.
pub fn of_site(reader: &Reader, span: &Span) -> anyhow::Result<Option<(Span, SiteFigures)>> {
    let tree = reader.tree(span)?;
    let periods = cover(&tree, tree.roots(), span, |_| true);
    let mut site = SiteFigures::default();
    for period in &periods {
        site.add(&period.site(&reader.db)?);
    }
    let start = periods.iter().map(|period| period.span.start).min();
    let end = periods.iter().map(|period| period.span.end).max();
    Ok(start.zip(end).map(|(start, end)| (start..end, site)))
}

pub fn of_destinations(reader: &Reader, span: &Span) -> anyhow::Result<HashMap<IpNet, DestinationTotal>> {
    let tree = reader.tree(span)?;
    let mut totals: HashMap<IpNet, DestinationTotal> = HashMap::new();
    for period in cover(&tree, tree.roots(), span, Period::is_whole).into_iter().rev() {
        let mut destinations = period.destinations(&reader.db);
        while let Some(figures) = destinations.next()? {
            if totals.len() < MOST_DESTINATIONS || totals.contains_key(&figures.prefix) {
                totals.entry(figures.prefix).or_default().add(&figures);
            }
        }
    }
    Ok(totals)
}
