//! Both directions of a link's billing month, under each rule that providers bill by.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::meter::{Meter, pieces};
use crate::base::units::BitRate;
use crate::config::Billing;

/// Every rule is metered all the time, so that the configured one can change within a month.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored")]
pub struct LinkMeter {
    /// Its fields stand at the top, where a meter of one direction had them.
    #[serde(flatten)]
    outbound: Meter,
    inbound: Meter,
    /// In each interval, the higher of the two averages, and their sum.
    larger: Meter,
    sum: Meter,
}

#[derive(Deserialize)]
struct Stored {
    #[serde(flatten)]
    outbound: Meter,
    inbound: Option<Meter>,
    larger: Option<Meter>,
    sum: Option<Meter>,
}

/// Where only outbound traffic was metered, it is the least that the larger and the sum can have been.
impl From<Stored> for LinkMeter {
    fn from(Stored { outbound, inbound, larger, sum }: Stored) -> Self {
        Self {
            inbound: inbound.unwrap_or_else(|| Meter::new(outbound.billing_day())),
            larger: larger.unwrap_or_else(|| outbound.clone()),
            sum: sum.unwrap_or_else(|| outbound.clone()),
            outbound,
        }
    }
}

/// What one direction of a link is planned against.
#[derive(Clone, Copy, Debug)]
pub struct Terms<'a> {
    pub meter: &'a Meter,
    /// The commit, or more if the other direction has already raised the bill.
    pub commit: BitRate,
    /// The other direction's load, where it counts toward the same figure.
    pub shared: BitRate,
}

impl LinkMeter {
    pub fn new(billing_day: u8) -> Self {
        let meter = Meter::new(billing_day);
        Self { outbound: meter.clone(), inbound: meter.clone(), larger: meter.clone(), sum: meter }
    }

    pub fn billing_day(&self) -> u8 {
        self.outbound.billing_day()
    }

    pub fn outbound(&self) -> &Meter {
        &self.outbound
    }

    pub fn inbound(&self) -> &Meter {
        &self.inbound
    }

    /// The link carried these rates on average during the `span` that ended at `wall`.
    pub fn record(&mut self, wall: Timestamp, span: Duration, inbound: Option<BitRate>, outbound: BitRate) {
        for (number, millis) in pieces(wall, span) {
            self.outbound.add(number, millis, outbound);
            if let Some(inbound) = inbound {
                self.inbound.add(number, millis, inbound);
            }
            self.sum.add(number, millis, BitRate(outbound.0 + inbound.unwrap_or_default().0));
            self.larger.follow_higher(number, [&self.inbound, &self.outbound]);
        }
    }

    /// The meters whose percentile may set the bill.
    fn billed(&self, billing: Billing) -> [&Meter; 2] {
        match billing {
            Billing::Outbound => [&self.outbound; 2],
            Billing::LargerPercentile => [&self.outbound, &self.inbound],
            Billing::PercentileOfLarger => [&self.larger; 2],
            Billing::Sum => [&self.sum; 2],
        }
    }

    /// The rate that the month would be billed at, if it ended now.
    pub fn percentile(&self, billing: Billing) -> Option<BitRate> {
        self.billed(billing).into_iter().filter_map(Meter::percentile).reduce(higher)
    }

    /// How many more intervals may exceed `commit` this month, in the direction that has fewer left.
    pub fn bursts_left(&self, billing: Billing, commit: BitRate) -> u32 {
        let [first, second] = self.billed(billing).map(|meter| meter.bursts_left(commit));
        first.min(second)
    }

    pub fn outbound_terms(&self, wall: Timestamp, billing: Billing, commit: BitRate, inbound: BitRate) -> Terms<'_> {
        let [meter, other] = self.billed(billing);
        let commit = if billing == Billing::LargerPercentile { other.standing(wall, commit).paid } else { commit };
        Terms { meter, commit, shared: if billing == Billing::Sum { inbound } else { BitRate(0.0) } }
    }

    /// The inbound rate up to which this month's bill does not rise, if inbound traffic is billed at all.
    pub fn paid_inbound(
        &self,
        wall: Timestamp,
        billing: Billing,
        commit: BitRate,
        outbound: BitRate,
    ) -> Option<BitRate> {
        let [first, second] = self.billed(billing).map(|meter| meter.standing(wall, commit).paid);
        match billing {
            Billing::Outbound => None,
            Billing::LargerPercentile | Billing::PercentileOfLarger => Some(higher(first, second)),
            Billing::Sum => Some(BitRate((first.0 - outbound.0).max(0.0))),
        }
    }
}

fn higher(one: BitRate, other: BitRate) -> BitRate {
    BitRate(one.0.max(other.0))
}

#[cfg(test)]
mod tests {
    use super::*;

    const INTERVAL: Duration = Duration::from_secs(300);
    /// Midnight on 1 April 2026. That month has 432 free intervals.
    const APRIL: Timestamp = Timestamp::constant(1_775_001_600, 0);
    const RULES: [Billing; 4] =
        [Billing::Outbound, Billing::LargerPercentile, Billing::PercentileOfLarger, Billing::Sum];

    fn meter(intervals: u32, rates: impl Fn(u32) -> (f64, f64)) -> LinkMeter {
        let mut meter = LinkMeter::new(1);
        for count in 0..intervals {
            let (inbound, outbound) = rates(count);
            meter.record(APRIL + INTERVAL * (count + 1), INTERVAL, Some(BitRate(inbound)), BitRate(outbound));
        }
        meter
    }

    #[test]
    fn each_rule_bills_the_same_traffic_in_its_own_way() {
        // Each direction bursts in 4 % of the intervals, and never with the other.
        let meter = meter(100, |count| match count {
            0..4 => (900.0, 100.0),
            4..8 => (200.0, 700.0),
            _ => (200.0, 100.0),
        });
        assert_eq!(RULES.map(|rule| meter.percentile(rule).unwrap().0), [100.0, 200.0, 700.0, 900.0]);
    }

    #[test]
    fn the_larger_direction_is_that_of_the_whole_interval_not_of_each_reading() {
        let mut meter = LinkMeter::new(1);
        meter.record(APRIL + INTERVAL / 2, INTERVAL / 2, Some(BitRate(800.0)), BitRate(0.0));
        meter.record(APRIL + INTERVAL, INTERVAL / 2, Some(BitRate(0.0)), BitRate(600.0));
        assert_eq!(meter.percentile(Billing::PercentileOfLarger), Some(BitRate(400.0)));
    }

    #[test]
    fn what_one_direction_has_run_up_is_free_for_the_other() {
        let meter = meter(433, |_| (900.0, 100.0));
        let wall = APRIL + INTERVAL * 434;
        let commit = BitRate(500.0);
        let for_outbound = RULES.map(|rule| {
            let terms = meter.outbound_terms(wall, rule, commit, BitRate(900.0));
            terms.meter.standing(wall, terms.commit).paid.0 - terms.shared.0
        });
        assert_eq!(for_outbound, [500.0, 900.0, 900.0, 100.0]);
        let for_inbound = RULES.map(|rule| meter.paid_inbound(wall, rule, commit, BitRate(300.0)).map(|rate| rate.0));
        assert_eq!(for_inbound, [None, Some(900.0), Some(900.0), Some(700.0)]);
    }
}
