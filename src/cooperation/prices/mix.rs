//! Fairness: how far the mix of destinations on an exit is from the planned one (Fonte, eq. 5.10).

use std::collections::BTreeMap;

use ipnet::IpNet;

use crate::base::units::BitRate;

#[derive(Debug, Default)]
pub struct Mix {
    /// By prefix: its rate, and its planned share of the exit's traffic.
    parts: BTreeMap<IpNet, (f64, f64)>,
    /// By the total at which a prefix has just its share: that total, and the sums of the rates and
    /// shares up to it. They give the index at any total without a pass over all prefixes.
    sums: Vec<(f64, f64, f64)>,
}

impl Mix {
    pub fn new(
        present: impl Iterator<Item = (IpNet, BitRate)>,
        planned: impl Iterator<Item = (IpNet, BitRate)> + Clone,
    ) -> Self {
        let mut parts = BTreeMap::<_, (f64, f64)>::new();
        let whole = planned.clone().map(|(_, rate)| rate.0).sum::<f64>();
        for (prefix, rate) in present {
            parts.entry(prefix).or_default().0 += rate.0;
        }
        for (prefix, rate) in planned {
            parts.entry(prefix).or_default().1 += rate.0 / whole.max(1.0);
        }
        let mut sums = Vec::from_iter(parts.values().map(|(rate, share)| (rate / share.max(1e-12), *rate, *share)));
        sums.sort_by(|a, b| a.0.total_cmp(&b.0));
        for place in 1..sums.len() {
            sums[place].1 += sums[place - 1].1;
            sums[place].2 += sums[place - 1].2;
        }
        Self { parts, sums }
    }

    pub fn load(&self) -> BitRate {
        BitRate(self.sums_of_first(self.sums.len()).0)
    }

    fn sums_of_first(&self, count: usize) -> (f64, f64) {
        count.checked_sub(1).map_or((0.0, 0.0), |last| (self.sums[last].1, self.sums[last].2))
    }

    /// The flow balance index, from 0 to 2, with `more` traffic to one prefix.
    pub fn imbalance(&self, more: Option<(IpNet, BitRate)>) -> f64 {
        let (prefix, more) = more.map_or((None, 0.0), |(prefix, rate)| (Some(prefix), rate.0));
        let (rates, shares) = self.sums_of_first(self.sums.len());
        let total = rates + more;
        if total < 1.0 || shares == 0.0 {
            return 0.0;
        }
        let (rates_under, shares_under) = self.sums_of_first(self.sums.partition_point(|(even, ..)| *even < total));
        let all = (shares_under - rates_under / total) + (rates - rates_under) / total - (shares - shares_under);
        let (rate, share) = prefix.and_then(|prefix| self.parts.get(&prefix).copied()).unwrap_or_default();
        all - (rate / total - share).abs() + ((rate + more) / total - share).abs()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::base::testing::seeded(200))]

        #[test]
        fn the_index_is_that_of_the_formula(parts in prop::collection::vec((0..9_u8, 0..9_u8), 1..9), more in 1.0..5e3) {
            let prefix = |n: usize| IpNet::new([198, 18, n as u8, 0].into(), 24).unwrap();
            let rates = |pick: fn(&(u8, u8)) -> u8| {
                parts.iter().enumerate().map(move |(n, part)| (prefix(n), BitRate(1e3 * f64::from(pick(part)))))
            };
            let mut present = Vec::from_iter(rates(|part| part.0).map(|(_, rate)| rate.0));
            present[0] += more;
            let (total, whole): (f64, f64) = (present.iter().sum(), rates(|part| part.1).map(|(_, rate)| rate.0).sum());
            prop_assume!(whole > 0.0);
            let expected: f64 = present.iter().zip(rates(|part| part.1)).map(|(d, (_, t))| (d / total - t.0 / whole).abs()).sum();
            let found = Mix::new(rates(|part| part.0), rates(|part| part.1)).imbalance(Some((prefix(0), BitRate(more))));
            prop_assert!((found - expected).abs() < 1e-9, "{found} for {expected}");
        }
    }
}
