//! Ranking: every method turns paths' figures into positive costs, the lowest best (Fonte, 3.6.2.1).

use std::cmp::Ordering;

use smallvec::SmallVec;

use super::price::with_price;
use crate::base::units::{BitRate, Millis, Price, Share};
use crate::config::{Metric, Policy, Rank};
use crate::engine::control::measure::window::Quality;

/// One value for each path of a destination.
pub type PerPath<T> = SmallVec<[T; 4]>;

/// A path's figures as ranking sees them: all finite.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Figures {
    pub rtt: Millis,
    pub forward: Millis,
    pub loss: Share,
    pub jitter: Millis,
    /// Of the link, with this destination on it. `None` without a known capacity.
    pub spare: Option<BitRate>,
    pub price: Price,
}

impl Figures {
    /// Timestamps give only differences in forward delay, so the path that is fastest outbound is
    /// put at half its RTT. Unless every path has timestamps, all are.
    pub fn of_all<'q>(qualities: impl Iterator<Item = &'q Quality> + Clone, policy: &Policy) -> PerPath<Self> {
        let rtt = |quality: &Quality| quality.rtt.0.min(Millis::from(policy.max_timeout).0);
        let stamped: Option<PerPath<(f64, f64)>> = qualities.clone().map(|q| Some((q.forward?.0, rtt(q)))).collect();
        let fastest =
            stamped.and_then(|all| all.into_iter().min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1))));
        let figures = |quality: &Quality| Self {
            rtt: Millis(rtt(quality)),
            forward: Millis(match fastest.zip(quality.forward) {
                Some(((offset, base_rtt), forward)) => forward.0 - offset + base_rtt / 2.0,
                None => rtt(quality) / 2.0,
            }),
            loss: quality.loss.credible(),
            jitter: quality.jitter,
            spare: None,
            price: Price::default(),
        };
        qualities.map(figures).collect()
    }

    pub fn cost(&self, policy: &Policy) -> Millis {
        Millis(self.rtt.0 + Millis::from(policy.loss_penalty).0 * self.loss.0 * 100.0)
    }

    /// The E-model of ITU-T G.107 for G.711 with loss concealment (Bpl 25.1), with the delay
    /// impairment in the usual two-slope form and a jitter buffer of twice the jitter.
    pub fn mos(&self) -> f64 {
        let mouth_to_ear = self.forward.0 + 2.0 * self.jitter.0 + 10.0;
        let delay = 0.024 * mouth_to_ear + 0.11 * (mouth_to_ear - 177.3).max(0.0);
        let percent = self.loss.0 * 100.0;
        let rating = (93.2 - delay - 95.0 * percent / (percent + 25.1)).max(0.0);
        (1.0 + 0.035 * rating + 7e-6 * rating * (rating - 60.0) * (100.0 - rating)).max(1.0)
    }

    /// The methods divide by the best value, so each metric has a floor below which paths are equal.
    fn badness(&self, metric: Metric) -> f64 {
        match metric {
            Metric::Rtt => self.rtt.0.max(0.1),
            Metric::ForwardDelay => self.forward.0.max(0.1),
            Metric::Loss => self.loss.0.max(0.01),
            Metric::Jitter => self.jitter.0.max(1.0),
            Metric::SpareCapacity => self.spare.map_or(1.0, |spare| spare.0.max(1e3).recip()),
            Metric::Mos => self.mos().recip(),
        }
    }
}

pub fn costs(paths: &[Figures], policy: &Policy) -> PerPath<f64> {
    if policy.rank == Rank::Cost {
        // Only differences count, so that equal prices leave the costs as they are.
        let cheapest = paths.iter().map(|path| path.price.0).fold(f64::INFINITY, f64::min);
        let cost = |path: &Figures| with_price(path.cost(policy), Price(path.price.0 - cheapest), policy);
        return paths.iter().map(|path| cost(path).0.max(1e-3)).collect();
    }
    let column = |criterion: &crate::config::Criterion| Column {
        weight: criterion.weight,
        badness: paths.iter().map(|path| path.badness(criterion.metric)).collect(),
    };
    combine(policy.rank, &policy.criteria.iter().map(column).collect::<Vec<_>>(), paths.len())
}

/// One criterion across the paths. Where more is better, badness is the reciprocal.
struct Column {
    weight: f64,
    badness: PerPath<f64>,
}

impl Column {
    /// 1 for the best path, more for the others.
    fn relative(&self, path: usize) -> f64 {
        self.badness[path] / self.badness.iter().copied().fold(f64::INFINITY, f64::min)
    }
}

fn combine(rank: Rank, columns: &[Column], paths: usize) -> PerPath<f64> {
    let beats = |a: usize, b: usize| {
        let mut orders = columns.iter().map(|column| column.badness[a].total_cmp(&column.badness[b]));
        orders.find(|order| order.is_ne()) == Some(Ordering::Less)
    };
    let cost = |path: usize| match rank {
        Rank::Lexicographic => (1 + (0..paths).filter(|other| beats(*other, path)).count()) as f64,
        // The highest weakest utility is the lowest worst ratio.
        Rank::MaxMin => columns.iter().map(|column| column.relative(path)).fold(1.0, f64::max),
        // Eq. 3.9.
        Rank::Cost | Rank::Weighted => columns.iter().map(|column| column.weight * column.relative(path)).sum(),
        // The reciprocal of eq. 3.10.
        Rank::Smart => {
            let utility: f64 = columns.iter().map(|column| column.weight / column.relative(path)).sum();
            columns.iter().map(|column| column.weight).sum::<f64>() / utility
        }
    };
    (0..paths).map(cost).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    // The thesis's three paths: delay in ms, the reciprocal of bandwidth in Mbit/s, loss in percent.
    const DELAY: [f64; 3] = [200.0, 100.0, 50.0];
    const BANDWIDTH: [f64; 3] = [0.5, 0.5, 1.0];
    const LOSS: [f64; 3] = [2.0, 4.0, 8.0];

    fn example(rank: Rank, criteria: [([f64; 3], f64); 3], show: fn(f64) -> f64) -> Vec<f64> {
        let columns = criteria.map(|(badness, weight)| Column { weight, badness: badness[..].into() });
        combine(rank, &columns, 3).iter().map(|cost| (show(*cost) * 100.0).round() / 100.0).collect()
    }

    #[test]
    fn lexicographic_picks_p3_by_delay_and_p2_by_bandwidth() {
        assert_eq!(example(Rank::Lexicographic, [(DELAY, 1.0), (BANDWIDTH, 1.0), (LOSS, 1.0)], |c| c), [3.0, 2.0, 1.0]);
        assert_eq!(example(Rank::Lexicographic, [(BANDWIDTH, 1.0), (DELAY, 1.0), (LOSS, 1.0)], |c| c), [2.0, 1.0, 3.0]);
    }

    #[test]
    fn max_min_picks_p2() {
        assert_eq!(example(Rank::MaxMin, [(DELAY, 1.0), (BANDWIDTH, 1.0), (LOSS, 1.0)], f64::recip), [0.25, 0.5, 0.25]);
    }

    #[test]
    fn metric_combination_picks_p2() {
        assert_eq!(example(Rank::Weighted, [(DELAY, 0.5), (BANDWIDTH, 0.3), (LOSS, 0.2)], |c| c), [2.5, 1.7, 1.9]);
    }

    #[test]
    fn smart_picks_p1() {
        assert_eq!(example(Rank::Smart, [(DELAY, 0.4), (BANDWIDTH, 0.6), (LOSS, 0.3)], f64::recip), [0.77, 0.73, 0.6]);
    }

    #[test]
    fn mos_falls_from_toll_quality_with_delay_and_with_loss() {
        let mos = |forward, loss| {
            let figures = Figures {
                rtt: Millis(0.0),
                forward: Millis(forward),
                loss: Share(loss),
                jitter: Millis(0.0),
                spare: None,
                price: Price::default(),
            };
            (figures.mos() * 100.0).round() / 100.0
        };
        assert_eq!([mos(0.0, 0.0), mos(300.0, 0.0), mos(0.0, 0.05), mos(3_000.0, 1.0)], [4.4, 3.65, 3.91, 1.0]);
    }
}
