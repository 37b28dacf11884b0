//! A link's 95th percentile of 5-minute averages over its billing month, in UTC.

use std::ops::Range;
use std::time::Duration;

use jiff::tz::Offset;
use jiff::{Timestamp, ToSpan};
use serde::{Deserialize, Serialize};

use crate::base::units::BitRate;

const INTERVAL_MS: i64 = 300_000;
pub(super) const INTERVALS_A_DAY: usize = 288;
/// The highest interval in this many is not billed.
pub const ONE_FREE_IN: usize = 20;
/// The free intervals of the longest month, and the one that sets the bill. No lower one can matter.
const KEPT: usize = 31 * INTERVALS_A_DAY / ONE_FREE_IN + 1;
/// A mean over a longer time says too little about the intervals at its start.
const LONGEST_SPAN: Duration = Duration::from_secs(3_600);

/// Intervals that were not observed count neither toward the percentile nor toward the free ones:
/// nothing is known about them, so they are taken to have used up their own 5 %.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "Stored")]
pub struct Meter {
    billing_day: u8,
    month: Option<Month>,
    /// The month that the clock last left, in case it was wrong to.
    left: Option<Month>,
}

#[derive(Deserialize)]
struct Stored {
    billing_day: u8,
    month: Option<Month>,
    left: Option<Month>,
}

impl TryFrom<Stored> for Meter {
    type Error = &'static str;

    fn try_from(Stored { billing_day, month, left }: Stored) -> Result<Self, Self::Error> {
        let sound = (1..=28).contains(&billing_day) && month.iter().chain(&left).all(|m| m.is_sound(billing_day));
        sound.then_some(Self { billing_day, month, left }).ok_or("the billing record is inconsistent")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Month {
    /// Intervals are numbered from the Unix epoch.
    intervals: Range<i64>,
    closed: u16,
    /// The highest averages of the closed intervals in bit/s, falling.
    peaks: Vec<u64>,
    open: Interval,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Interval {
    pub number: i64,
    bits: u64,
    observed_ms: u64,
}

impl Interval {
    pub fn new(number: i64) -> Self {
        Self { number, bits: 0, observed_ms: 0 }
    }

    pub fn add(&mut self, millis: u64, rate: BitRate) {
        self.bits = self.bits.saturating_add((rate.0 * millis as f64 / 1e3).round() as u64);
        self.observed_ms = self.observed_ms.saturating_add(millis);
    }

    pub fn average(self) -> u64 {
        (self.bits as f64 * 1e3 / self.observed_ms.max(1) as f64).round() as u64
    }
}

/// Where a link stands in its month, for planning.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Standing {
    /// The commit, or the higher rate that the month will be billed at whatever happens now.
    pub paid: BitRate,
    /// Free intervals over `paid` that the earlier intervals are sure to have left. One that was not
    /// observed counts as used: without the daemon, nothing kept the link under its commit.
    pub bursts: u32,
    /// The month's intervals from the present one on.
    pub remaining: u32,
    /// The present interval is over `paid` so far.
    pub spent: bool,
}

impl Meter {
    /// The month starts at midnight on `billing_day`, from 1 to 28.
    pub fn new(billing_day: u8) -> Self {
        Self { billing_day: billing_day.clamp(1, 28), month: None, left: None }
    }

    pub fn billing_day(&self) -> u8 {
        self.billing_day
    }

    /// The link carried `rate` on average during the `span` that ended at `wall`.
    pub fn record(&mut self, wall: Timestamp, span: Duration, rate: BitRate) {
        for (number, millis) in pieces(wall, span) {
            self.add(number, millis, rate);
        }
    }

    pub(super) fn add(&mut self, number: i64, millis: u64, rate: BitRate) {
        if (0.0..f64::INFINITY).contains(&rate.0)
            && let Some(month) = self.turn_to(number)
        {
            month.add(number, millis, rate);
        }
    }

    /// Takes on interval `number` from whichever of `others` has the higher average in it so far.
    pub(super) fn follow_higher(&mut self, number: i64, others: [&Self; 2]) {
        let Some(month) = self.turn_to(number) else { return };
        month.add(number, 0, BitRate(0.0));
        let open = others.into_iter().filter_map(|other| Some(other.month.as_ref()?.open));
        let higher = open.filter(|open| open.number == month.open.number).max_by_key(|open| open.average());
        month.open = higher.unwrap_or(month.open);
    }

    fn turn_to(&mut self, number: i64) -> Option<&mut Month> {
        let holds = |month: &Option<Month>| month.as_ref().is_some_and(|month| month.intervals.contains(&number));
        if !holds(&self.month) {
            if !holds(&self.left) {
                let intervals = billing_month(self.billing_day, number)?;
                self.left = Some(Month { intervals, closed: 0, peaks: Vec::new(), open: Interval::new(number) });
            }
            std::mem::swap(&mut self.month, &mut self.left);
        }
        self.month.as_mut()
    }

    /// So far this month, the interval in progress included.
    pub fn percentile(&self) -> Option<BitRate> {
        let month = self.month.as_ref()?;
        month.highest((usize::from(month.closed) + 1) / ONE_FREE_IN, true)
    }

    /// How many more intervals may exceed `commit` this month without raising the bill.
    pub fn bursts_left(&self, commit: BitRate) -> u32 {
        // Before the first record the month is unknown, so take the shortest.
        let Some(month) = &self.month else { return (28 * INTERVALS_A_DAY / ONE_FREE_IN) as u32 };
        month.free(month.open.number).saturating_sub(month.count_over(commit, true)) as u32
    }

    pub(super) fn standing(&self, wall: Timestamp, commit: BitRate) -> Standing {
        let number = wall.as_millisecond().div_euclid(INTERVAL_MS);
        let Some(month) = self.month.iter().chain(&self.left).find(|month| month.intervals.contains(&number)) else {
            let month = billing_month(self.billing_day, number).unwrap_or(number..number);
            let bursts = ((month.end - month.start) / ONE_FREE_IN as i64 - (number - month.start)).max(0) as u32;
            return Standing { paid: commit, bursts, remaining: (month.end - number) as u32, spent: false };
        };
        let (free, ended) = (month.free(number), month.open.number != number);
        let paid = month.highest(free, ended).filter(|billed| *billed > commit).unwrap_or(commit);
        let observed = usize::from(month.closed) + usize::from(ended);
        let unobserved = ((number - month.intervals.start) as usize).saturating_sub(observed);
        Standing {
            paid,
            bursts: (month.length() / ONE_FREE_IN).saturating_sub(month.count_over(paid, ended) + unobserved) as u32,
            remaining: (month.intervals.end - number) as u32,
            spent: !ended && month.open.average() as f64 > paid.0,
        }
    }
}

impl Month {
    fn length(&self) -> usize {
        (self.intervals.end - self.intervals.start) as usize
    }

    fn add(&mut self, number: i64, millis: u64, rate: BitRate) {
        // A clock that slips back over a boundary must not cut one interval into several.
        if number != self.open.number && number != self.open.number - 1 {
            let average = std::mem::replace(&mut self.open, Interval::new(number)).average();
            self.peaks.insert(self.peaks.partition_point(|peak| *peak >= average), average);
            self.peaks.truncate(KEPT);
            self.closed = (self.closed + 1).min(self.length() as u16 - 1);
        }
        self.open.add(millis, rate);
    }

    /// The month's free intervals, if all from `number` on are observed.
    fn free(&self, number: i64) -> usize {
        let observed = usize::from(self.closed) + usize::from(self.open.number != number);
        (observed + (self.intervals.end - number) as usize).min(self.length()) / ONE_FREE_IN
    }

    /// The average that `rank` others come before.
    fn highest(&self, rank: usize, with_open: bool) -> Option<BitRate> {
        let open = self.open.average();
        let place = if with_open { self.peaks.partition_point(|peak| *peak >= open) } else { usize::MAX };
        let average = if rank == place { open } else { *self.peaks.get(rank - usize::from(rank > place))? };
        Some(BitRate(average as f64))
    }

    fn count_over(&self, rate: BitRate, with_open: bool) -> usize {
        let over = |average: u64| average as f64 > rate.0;
        self.peaks.partition_point(|peak| over(*peak)) + usize::from(with_open && over(self.open.average()))
    }

    fn is_sound(&self, billing_day: u8) -> bool {
        billing_month(billing_day, self.open.number).as_ref() == Some(&self.intervals)
            && usize::from(self.closed) < self.length()
            && self.peaks.len() == KEPT.min(self.closed.into())
            && self.peaks.is_sorted_by(|a, b| a >= b)
    }
}

/// Each interval that the `span` up to `wall` touches, with the milliseconds that fall into it.
pub(super) fn pieces(wall: Timestamp, span: Duration) -> impl Iterator<Item = (i64, u64)> {
    let end = wall.as_millisecond();
    let mut from = end - span.min(LONGEST_SPAN).as_millis() as i64;
    std::iter::from_fn(move || {
        let number = from.div_euclid(INTERVAL_MS);
        let until = end.min((number + 1) * INTERVAL_MS);
        let millis = until - std::mem::replace(&mut from, until);
        (millis > 0).then_some((number, millis as u64))
    })
}

/// The intervals of the month around interval `number`, unless that is at the edge of the calendar.
fn billing_month(billing_day: u8, number: i64) -> Option<Range<i64>> {
    let today = Offset::UTC.to_datetime(Timestamp::from_millisecond(number.checked_mul(INTERVAL_MS)?).ok()?).date();
    let anchor = today.with().day(billing_day as i8).build().ok()?;
    let first = if anchor <= today { anchor } else { anchor.checked_sub(1.month()).ok()? };
    let number_of =
        |day: jiff::civil::Date| Some(Offset::UTC.to_timestamp(day.into()).ok()?.as_millisecond() / INTERVAL_MS);
    Some(number_of(first)?..number_of(first.checked_add(1.month()).ok()?)?)
}
