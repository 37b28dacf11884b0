//! What the month will cost if the rest of it is like the last week, under two ways of carrying the load.

use jiff::Timestamp;

use super::billing::{Contract, FITS, raise_cheapest};
use super::history::LoadHistory;
use crate::base::units::BitRate;

/// Halvings in the search for a rate, which finds it to about one part in 4,000.
const HALVINGS: usize = 12;

/// Once a link is over its commit, the busiest tenth of the last week is put down to surges that will
/// not recur. Otherwise a few in one week would start bursts, when most free intervals are gone.
const SURGE_TIME: f64 = 0.1;

pub struct Outlook<'a> {
    pub wall: Timestamp,
    pub links: &'a [Contract<'a>],
    /// By link: the rate that is paid for already.
    pub paid: &'a [BitRate],
    pub history: &'a LoadHistory,
}

impl Outlook<'_> {
    /// The lowest total such that the free intervals of all links, one link at a time, last for the
    /// time above it. To burst at a lower total would leave none for the highest.
    pub fn burst_level(&self) -> BitRate {
        let fitting = self.paid.iter().map(|rate| rate.0).sum::<f64>() * FITS;
        lowest(BitRate(fitting), self.history.highest(), |total| self.can_burst_above(total))
    }

    fn can_burst_above(&self, total: BitRate) -> bool {
        let mut free_time = 0.0;
        let mut rooms = Vec::new();
        for ((link, paid), ceiling) in self.links.iter().zip(self.paid).zip(self.ceilings_at(total)) {
            if link.capacity > ceiling {
                free_time += self.free_time(link, BitRate(paid.0.max(ceiling.0 * FITS)));
                rooms.push(link.capacity.0 - ceiling.0);
            }
        }
        // What one link has no room for takes a free interval of the next as well.
        rooms.sort_by(|a, b| b.total_cmp(a));
        let mut needed = 0.0;
        let mut carried = total;
        for room in rooms {
            needed += self.history.time_over(carried).0;
            carried.0 += room * FITS;
        }
        needed <= free_time
    }

    /// When the cheapest links carry what is over the commits, up to a total of `burst_level`.
    pub fn bill_with_bursts(&self, burst_level: BitRate) -> f64 {
        self.links.iter().zip(self.ceilings_at(burst_level)).map(|(link, ceiling)| link.price * ceiling.0).sum()
    }

    /// When each link carries a part of the load in proportion to its commit. `None` if one has no room for
    /// its part of the `present` total, or of one that is expected.
    pub fn bill_in_proportion(&self, present: BitRate) -> Option<f64> {
        let commits: f64 = self.links.iter().map(|link| link.committed().0).sum();
        let highest = present.0.max(self.history.highest().0);
        let bill = |(link, paid): (&Contract<'_>, &BitRate)| {
            let part = link.committed().0 / commits;
            let is_enough = |rate: BitRate| {
                let free_time = self.free_time(link, rate);
                let free_time = if *paid > link.committed() { free_time.max(SURGE_TIME) } else { free_time };
                let fits_now = present.0 * part <= rate.0 || free_time > 0.0;
                fits_now && self.history.time_over(BitRate(rate.0 / part)).0 <= free_time
            };
            let has_room = highest * part <= link.capacity.0 * FITS;
            has_room.then(|| link.price * lowest(*paid, BitRate(highest * part), is_enough).0)
        };
        self.links.iter().zip(self.paid).map(bill).sum()
    }

    pub fn ceilings_at(&self, total: BitRate) -> Vec<BitRate> {
        let mut ceilings = self.paid.to_vec();
        raise_cheapest(self.links, &mut ceilings, total);
        ceilings
    }

    /// The part of the rest of its month that a link may be over `rate`.
    fn free_time(&self, link: &Contract<'_>, rate: BitRate) -> f64 {
        let standing = link.meter.standing(self.wall, rate);
        f64::from(link.spare_bursts(standing)) / f64::from(standing.remaining.max(1))
    }
}

/// The lowest rate from `low` on that is enough. All higher ones must be enough too, and `high` is.
fn lowest(mut low: BitRate, mut high: BitRate, is_enough: impl Fn(BitRate) -> bool) -> BitRate {
    if high <= low || is_enough(low) {
        return low;
    }
    for _ in 0..HALVINGS {
        let middle = BitRate(low.0.midpoint(high.0));
        if is_enough(middle) {
            high = middle;
        } else {
            low = middle;
        }
    }
    high
}
