use std::time::Duration;

use jiff::Timestamp;
use proptest::collection::vec;
use proptest::prelude::*;
use serde_json::json;

use crate::base::testing::seeded;
use crate::base::units::BitRate;
use crate::engine::control::balance::{Contract, LoadHistory, Meter, ceilings};

const INTERVAL: Duration = Duration::from_secs(300);
/// April has 8,640 intervals, 432 of them free.
const APRIL: &str = "2026-04-01T00:00:00Z";

fn at(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn after(intervals: u32) -> Timestamp {
    at(APRIL) + INTERVAL * intervals
}

/// Has seen one interval at each rate, from the start of April.
fn meter(rates: impl IntoIterator<Item = f64>) -> Meter {
    let mut meter = Meter::new(1);
    for (count, rate) in (1..).zip(rates) {
        meter.record(after(count), INTERVAL, BitRate(rate));
    }
    meter
}

#[test]
fn averages_short_records_and_splits_them_at_boundaries() {
    let mut meter = Meter::new(1);
    meter.record(at("2026-04-01T00:04:00Z"), Duration::from_secs(240), BitRate(100.0));
    meter.record(at("2026-04-01T00:06:00Z"), Duration::from_secs(120), BitRate(600.0));
    assert_eq!([199.0, 200.0, 600.0].map(|commit| meter.bursts_left(BitRate(commit))), [430, 431, 432]);
}

#[test]
fn five_percent_of_a_month_are_free_and_not_one_interval_more() {
    let month = |bursts| meter((0..8_640).map(|count| if count < bursts { 900.0 } else { 100.0 })).percentile();
    assert_eq!((month(432), month(433)), (Some(BitRate(100.0)), Some(BitRate(900.0))));
}

#[test]
fn new_month_starts_afresh_on_the_billing_day() {
    let mut meter = Meter::new(15);
    assert_eq!(meter.percentile(), None);
    meter.record(at("2026-12-20T00:00:00Z"), INTERVAL, BitRate(900.0));
    meter.record(at("2027-01-15T00:00:00Z"), INTERVAL, BitRate(100.0));
    assert_eq!(meter.percentile(), Some(BitRate(900.0)));
    meter.record(at("2027-01-15T00:05:00Z"), INTERVAL, BitRate(50.0));
    assert_eq!((meter.percentile(), meter.bursts_left(BitRate(60.0))), (Some(BitRate(50.0)), 446));
}

#[test]
fn time_not_observed_earns_no_free_intervals() {
    let mut meter = meter([100.0]);
    meter.record(after(4_322), INTERVAL, BitRate(100.0));
    assert_eq!(meter.bursts_left(BitRate(500.0)), 216);
}

#[test]
fn month_survives_a_clock_that_is_wrong_for_a_while() {
    for wrong in ["1970-01-01T00:10:00Z", "2099-06-06T00:00:00Z"] {
        let mut meter = meter([900.0; 10]);
        meter.record(at(wrong), INTERVAL, BitRate(1.0));
        meter.record(after(11), INTERVAL, BitRate(1.0));
        assert_eq!(meter.bursts_left(BitRate(500.0)), 422);
    }
}

#[test]
fn refuses_inconsistent_stored_state() {
    for (pointer, garbage) in [
        ("/billing_day", json!(0)),
        ("/month/closed", json!(65_535)),
        ("/month/peaks", json!([1, 2])),
        ("/month/peaks", json!(vec![1; 1_000])),
        ("/month/intervals/end", json!(i64::MIN)),
        ("/month/open/number", json!(i64::MAX)),
    ] {
        let mut stored = serde_json::to_value(meter([1.0; 3])).unwrap();
        *stored.pointer_mut(pointer).unwrap() = garbage;
        assert!(serde_json::from_value::<Meter>(stored).is_err(), "{pointer}");
    }
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn percentile_equals_that_of_all_intervals_sorted(mut rates in vec(0..1_000_000u32, 1..1_500)) {
        let meter = meter(rates.iter().copied().map(f64::from));
        rates.sort_unstable();
        let rank = (rates.len() * 95).div_ceil(100);
        prop_assert_eq!(meter.percentile(), Some(BitRate(rates[rank - 1].into())));
    }

    #[test]
    fn any_clock_and_rate_leave_a_state_that_can_be_stored(
        records in vec((prop_oneof![-4e6..4e6, -3.7e11..2.5e11], 0..5_000u64, any::<f64>()), 0..60),
    ) {
        let mut meter = Meter::new(28);
        for (second, span, rate) in records {
            meter.record(Timestamp::from_second(second as i64).unwrap(), Duration::from_secs(span), BitRate(rate));
        }
        prop_assert_eq!(serde_json::from_str::<Meter>(&serde_json::to_string(&meter).unwrap()).unwrap(), meter);
    }
}

/// A week with `surges` intervals at a total of `surge`, and the rest at `usual`.
fn week(usual: f64, surges: u32, surge: f64) -> LoadHistory {
    let mut history = LoadHistory::default();
    for count in 0..=2_016 {
        history.record(after(count), INTERVAL, BitRate(if count < surges { surge } else { usual }));
    }
    history
}

/// Three links with a commit of 100 and a capacity of 400, the middle one the cheapest.
fn plan_after(history: &LoadHistory, wall: Timestamp, meters: [&Meter; 3], loads: [f64; 3]) -> Vec<f64> {
    let contract = |index: usize| Contract {
        capacity: BitRate(400.0),
        commit: Some(BitRate(100.0)),
        price: [2.0, 1.0, 3.0][index],
        meter: meters[index],
        load: BitRate(loads[index]),
    };
    ceilings(wall, &[0, 1, 2].map(contract), history).iter().map(|ceiling| ceiling.0.round()).collect()
}

/// Surges fill 7 % of the time: more than one link has free, and less than two have.
fn plan(wall: Timestamp, meters: [&Meter; 3], loads: [f64; 3]) -> Vec<f64> {
    plan_after(&week(200.0, 140, 380.0), wall, meters, loads)
}

#[test]
fn free_intervals_are_kept_for_the_highest_totals_that_are_expected() {
    let history = week(380.0, 140, 570.0);
    let meter = Meter::new(1);
    let meters = [&meter; 3];
    assert_eq!(plan_after(&history, after(0), meters, [95.0, 190.0, 95.0]), [100.0, 200.0, 100.0]);
    assert_eq!(plan_after(&history, after(0), meters, [190.0; 3]), [400.0, 200.0, 100.0]);
}

#[test]
fn ceilings_stay_at_the_commits_where_headroom_would_cost_more_than_it_saves() {
    let meter = Meter::new(1);
    let meters = [&meter; 3];
    assert_eq!(plan_after(&week(303.0, 0, 0.0), after(0), meters, [101.0; 3]), [100.0; 3]);
}

#[test]
fn time_that_the_daemon_did_not_see_may_have_used_up_the_free_intervals() {
    let watched = meter([0.0; 425]);
    let stopped = meter([0.0]);
    assert_eq!(plan(after(425), [&watched; 3], [190.0, 95.0, 95.0]), [400.0, 100.0, 100.0]);
    assert_eq!(plan(after(425), [&stopped; 3], [190.0, 95.0, 95.0]), [100.0, 200.0, 100.0]);
}

#[test]
fn history_keeps_one_week_and_survives_being_stored() {
    let mut history = week(100.0, 10, 900.0);
    let stored = |history: &LoadHistory| serde_json::from_value::<LoadHistory>(json!(history)).unwrap();
    assert_eq!(stored(&history).highest(), BitRate(900.0));
    for count in 2_017..2_027 {
        history.record(after(count), INTERVAL, BitRate(100.0));
    }
    assert_eq!(stored(&history).highest(), BitRate(100.0));
}

#[test]
fn ceilings_are_the_commits_while_the_load_fits() {
    assert_eq!(plan(after(0), [&Meter::new(1); 3], [200.0, 20.0, 20.0]), [100.0; 3]);
}

#[test]
fn flat_rate_link_is_filled_before_any_burst_and_a_dead_one_offers_nothing() {
    let meter = Meter::new(1);
    let metered = Contract {
        capacity: BitRate(400.0),
        commit: Some(BitRate(100.0)),
        price: 1.0,
        meter: &meter,
        load: BitRate(150.0),
    };
    let dead = Contract { capacity: BitRate(0.0), load: BitRate(0.0), ..metered };
    let history = week(150.0, 0, 0.0);
    assert_eq!(
        ceilings(after(0), &[metered, Contract { commit: None, ..metered }], &history),
        [100.0, 400.0].map(BitRate)
    );
    assert_eq!(ceilings(after(0), &[metered, dead], &history), [100.0, 0.0].map(BitRate));
}

#[test]
fn as_few_links_burst_as_the_load_needs() {
    let used = meter([200.0, 0.0]);
    let fresh = meter([0.0; 2]);
    assert_eq!(plan(after(2), [&used, &fresh, &fresh], [98.0; 3]), [100.0, 100.0, 400.0]);
    assert_eq!(plan(after(2), [&fresh; 3], [300.0, 150.0, 200.0]), [400.0, 100.0, 400.0]);
}

#[test]
fn burst_stays_on_the_link_whose_interval_is_spent() {
    let mut spent = Meter::new(1);
    let fresh = Meter::new(1);
    let wall = after(0) + INTERVAL / 2;
    spent.record(wall, INTERVAL / 2, BitRate(300.0));
    assert_eq!(plan(wall, [&fresh, &fresh, &spent], [110.0, 95.0, 95.0]), [100.0, 100.0, 400.0]);
}

#[test]
fn cheapest_link_bursts_last_and_no_higher_than_needed() {
    let exhausted = meter([300.0; 425]);
    let fresh = meter([0.0; 425]);
    assert_eq!(plan(after(425), [&fresh; 3], [98.0; 3]), [400.0, 100.0, 100.0]);
    assert_eq!(plan(after(425), [&exhausted, &fresh, &exhausted], [190.0, 95.0, 95.0]), [100.0, 200.0, 100.0]);
}

#[test]
fn burst_ends_at_a_lower_load_than_it_starts() {
    let meter = Meter::new(1);
    let meters = [&meter; 3];
    assert_eq!(plan(after(0), meters, [94.0; 3]), [100.0; 3]);
    assert_eq!(plan(after(0), meters, [188.0, 47.0, 47.0]), [400.0, 100.0, 100.0]);
}

#[test]
fn without_free_intervals_the_cheapest_link_takes_just_the_overflow() {
    let exhausted = meter([300.0; 425]);
    assert_eq!(plan(after(425), [&exhausted; 3], [190.0, 95.0, 95.0]), [100.0, 200.0, 100.0]);
    assert_eq!(plan(after(425), [&exhausted; 3], [285.0, 190.0, 190.0]), [200.0, 400.0, 100.0]);
}

#[test]
fn rate_that_is_billed_anyway_is_used_until_the_month_ends() {
    let billed = meter([250.0; 433]);
    let fresh = Meter::new(1);
    assert_eq!(plan(after(433), [&billed, &fresh, &fresh], [50.0; 3]), [250.0, 100.0, 100.0]);
    assert_eq!(plan(after(8_640), [&billed, &fresh, &fresh], [50.0; 3]), [100.0; 3]);
}
