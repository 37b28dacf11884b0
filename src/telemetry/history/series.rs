//! Figures over time, for charts: of one destination, or of the whole site.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde::Serialize;

use super::figures::{DestinationFigures, SiteFigures};
use super::periods::Period;
use super::reader::{Reader, Span, Tree};
use crate::api::rounded;

/// A span is cut into this many steps. A period of up to two steps is fine enough to draw.
const STEPS: i64 = 240;

#[derive(Debug, Serialize)]
pub struct Point<T> {
    pub start_ms: i64,
    pub end_ms: i64,
    pub links: BTreeMap<String, T>,
}

#[derive(Debug, Serialize)]
pub struct PathPoint {
    /// The 10th percentile, the median and the 90th.
    pub rtt_ms: Option<[f64; 3]>,
    pub sent: u32,
    pub lost: u32,
    /// The share of the time.
    pub down: f64,
    pub rate_bps: u64,
}

/// Shares and means are by traffic.
#[derive(Debug, Serialize)]
pub struct LinkPoint {
    pub carried: Option<f64>,
    pub best: Option<f64>,
    /// Its paths that were down, the loss on the others, and both together.
    pub down: Option<f64>,
    pub loss: Option<f64>,
    pub lost: Option<f64>,
    pub lag_ms: Option<f64>,
    pub load_bps: Option<u64>,
}

/// Six decimals, as a hundredth of a percent of loss matters.
pub fn rounded_share(share: f64) -> f64 {
    (share * 1e6).round() / 1e6
}

fn step_ms(span: &Span) -> i64 {
    (span.end.saturating_sub(span.start) / STEPS).max(1)
}

/// Gathers the parts that begin in one step.
fn by_step<T>(span: &Span, mut parts: Vec<(Span, T)>) -> Vec<(Span, Vec<T>)> {
    let step = step_ms(span);
    parts.sort_by_key(|(span, _)| span.start);
    let mut groups: Vec<(Span, Vec<T>)> = Vec::new();
    for (span, part) in parts {
        match groups.last_mut() {
            Some((group, members)) if group.start.div_euclid(step) == span.start.div_euclid(step) => {
                group.end = group.end.max(span.end);
                members.push(part);
            }
            _ => groups.push((span, vec![part])),
        }
    }
    groups
}

/// What `read` finds in `periods`, each replaced by its children while it is too long and they have it too.
fn finest<T>(
    tree: &Tree,
    periods: &[Period],
    step_ms: i64,
    read: &impl Fn(&Period) -> anyhow::Result<Option<T>>,
) -> anyhow::Result<Vec<(Span, T)>> {
    let mut parts = Vec::new();
    for period in periods {
        let Some(own) = read(period)? else { continue };
        let children = tree.children(period).filter(|_| period.length_ms() / 2 > step_ms);
        let finer = finest(tree, children.unwrap_or_default(), step_ms, read)?;
        if finer.is_empty() && !children.is_some_and(|children| children.iter().all(Period::is_whole)) {
            parts.push((period.span.clone(), own));
        }
        parts.extend(finer);
    }
    Ok(parts)
}

pub fn of_destination(reader: &Reader, prefix: IpNet, span: &Span) -> anyhow::Result<Vec<Point<PathPoint>>> {
    let tree = reader.tree(span)?;
    let parts = finest(&tree, tree.roots(), step_ms(span), &|period| period.destination(&reader.db, prefix))?;
    let point = |(span, parts): (Span, Vec<DestinationFigures>)| {
        let whole = DestinationFigures::merged(&parts)?;
        let observed_ms = f64::from(whole.observed_ms.max(1));
        let links = whole.paths.iter().map(|path| {
            let point = PathPoint {
                rtt_ms: path.delays.map(|delays| delays.milliseconds()),
                sent: path.sent,
                lost: path.lost,
                down: rounded(f64::from(path.down_ms) / observed_ms),
                rate_bps: (path.kilobits as f64 * 1e6 / observed_ms).round() as u64,
            };
            (reader.link_name(path.link).to_owned(), point)
        });
        Some(Point { start_ms: span.start, end_ms: span.end, links: links.collect() })
    };
    Ok(by_step(span, parts).into_iter().filter_map(point).collect())
}

pub fn of_site(reader: &Reader, span: &Span) -> anyhow::Result<Vec<Point<LinkPoint>>> {
    let tree = reader.tree(span)?;
    let parts = finest(&tree, tree.roots(), step_ms(span), &|period| period.site(&reader.db).map(Some))?;
    let point = |(span, parts): (Span, Vec<SiteFigures>)| {
        let mut whole = SiteFigures::default();
        for part in &parts {
            whole.add(part);
        }
        Point { start_ms: span.start, end_ms: span.end, links: link_points(reader, &whole) }
    };
    Ok(by_step(span, parts).into_iter().map(point).collect())
}

pub fn link_points(reader: &Reader, site: &SiteFigures) -> BTreeMap<String, LinkPoint> {
    let points = site.links.iter().map(|link| {
        let lost = link.down.value().map(|down| down + (1.0 - down) * link.loss.value().unwrap_or(0.0));
        let point = LinkPoint {
            lost: lost.map(rounded_share),
            carried: site.share(link.carried).map(rounded_share),
            best: site.share(link.best).map(rounded_share),
            down: link.down.value().map(rounded_share),
            loss: link.loss.value().map(rounded_share),
            lag_ms: link.lag.value().map(rounded),
            load_bps: link.load.value().map(|load| load.round() as u64),
        };
        (reader.link_name(link.link).to_owned(), point)
    });
    points.collect()
}
