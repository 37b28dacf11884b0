//! The provider's side, without sockets.

use std::time::Duration;

use ipnet::IpNet;
use proptest::prelude::*;
use rand::SeedableRng;

use super::egress::{Plan, optimize};
use super::pricing::Pricer;
use super::wire::{self, Update};
use super::*;
use crate::base::input::document::Document;
use crate::base::units::{Price, Share, Time};
use crate::config::provider::{Exit, Goal, Pricing, Provider};
use crate::engine::control::Random;

const EXAMPLE: &str = include_str!("../../../examples/coop/coop-server.toml");

fn provider(text: &str) -> anyhow::Result<Provider> {
    Document::from_bytes("coop-server.toml", text.as_bytes())?.read(Provider::read)
}

fn net(number: usize) -> IpNet {
    IpNet::new([198, 18, number as u8, 0].into(), 24).unwrap()
}

fn flow(customer: Option<usize>, prefix: usize, exit: u8, rate: f64) -> Flow {
    Flow { id: FlowId { prefix: net(prefix), customer }, exit: LinkId(exit), rate: BitRate(rate) }
}

fn exits(capacities: &[f64]) -> Vec<Exit> {
    capacities.iter().map(|capacity| Exit { capacity: BitRate(*capacity), ..Exit::default() }).collect()
}

fn pricer(capacity: f64, flows: &[Flow], plan: Option<(&[Flow], f64)>) -> Pricer {
    let mut pricer = Pricer::new(Pricing::default(), exits(&[capacity; 2]));
    let plan = plan.map(|(flows, target)| Plan { flows: flows.to_vec(), target: Share(target), shifted: Share(0.0) });
    if let Some(plan) = plan {
        pricer.adopt(plan);
    }
    pricer.observe(Time::ZERO, flows);
    pricer
}

fn price(pricer: &Pricer, flow: Flow) -> f64 {
    (pricer.price(flow.id, flow.rate).unwrap().0 * 1e4).round() / 1e4
}

#[test]
fn the_price_follows_the_map_and_is_the_same_whether_or_not_the_exit_carries_the_flow() {
    let own = flow(Some(0), 1, 0, 100.0);
    for (others, expected) in [(0.0, 0.0278), (400.0, 0.25), (850.0, 0.5), (860.0, 1.0)] {
        for carried in [0.0, 100.0] {
            let flows = [flow(None, 2, 0, others), flow(Some(0), 1, 0, carried)];
            assert_eq!(price(&pricer(1_000.0, &flows, None), own), expected, "{others}, {carried}");
        }
    }
}

#[test]
fn a_customer_cannot_lower_its_price_by_understating_what_it_sends() {
    let pricer = pricer(1_000.0, &[flow(Some(0), 1, 0, 500.0)], None);
    assert_eq!(price(&pricer, flow(Some(0), 1, 0, 0.0)), 0.25);
}

#[test]
fn a_new_flow_is_priced_on_the_exit_of_its_prefix_or_else_on_the_emptiest() {
    let pricer = pricer(1_000.0, &[flow(None, 1, 1, 860.0), flow(None, 2, 0, 140.0)], None);
    assert_eq!([1, 3].map(|prefix| price(&pricer, flow(Some(0), prefix, 0, 0.0))), [0.45, 0.05]);
}

#[test]
fn the_maximum_price_rises_by_tenths_to_1_over_the_target_and_falls_in_steps_to_a_half_under_it() {
    let mut pricer = pricer(1_000.0, &[], Some((&[], 0.5)));
    let mut now = Time::ZERO;
    let mut ceiling_after = |rounds: u32, load: f64| {
        for _ in 0..rounds {
            now = now + Duration::from_secs(120);
            pricer.observe(now, &[flow(None, 1, 0, load)]);
        }
        price(&pricer, flow(None, 1, 0, 950.0))
    };
    let series = [(2, 560.0), (5, 540.0), (5, 460.0), (9, 900.0), (2, 440.0), (9, 0.0)];
    assert_eq!(series.map(|(rounds, load)| ceiling_after(rounds, load)), [0.605, 0.605, 0.605, 1.0, 0.8, 0.5]);
}

/// The thesis's example: twenty flows of 64 kbit/s that should share an exit by Benford's law.
#[test]
fn a_flow_that_improves_the_mix_counts_for_less_and_one_that_spoils_it_for_more() {
    let planned = Vec::from_iter((1..=9).map(|k| flow(None, k, 0, 1_280e3 * (1.0 + 1.0 / k as f64).log10())));
    let reported = |third: f64| {
        let mut present = planned.clone();
        present[2].rate.0 += third;
        let pricer = pricer(4e6, &present, Some((&planned, 0.5)));
        let utilization = pricer.price(flow(Some(0), 3, 0, 0.0).id, BitRate(64e3)).unwrap().0 / 0.5 * 0.9 + 0.05;
        ((utilization * 4e6 - 1_280e3 - third) / 100.0).round() / 10.0
    };
    // β is 2 × (1 − log₁₀ 4/3) times −64/1,216, and times 64 × 1,280/(1,344 × 1,408).
    assert_eq!([reported(-64e3), reported(64e3)], [58.1, 68.8]);
}

#[test]
fn the_two_objectives_differ_where_the_fullest_exit_cannot_be_helped() {
    let mut exits = exits(&[100.0; 3]);
    exits[0].prefixes = vec![net(0)];
    for exit in &mut exits[1..] {
        exit.prefixes = vec![net(1), net(2)];
    }
    let flows = [flow(None, 0, 0, 90.0), flow(None, 1, 1, 30.0), flow(None, 2, 1, 20.0)];
    let shifted = |objective| {
        let plan =
            optimize(&flows, &exits, &Pricing { objective, ..Pricing::default() }, &mut Random::seed_from_u64(1));
        (plan.target.0, (plan.shifted.0 * 140.0).round())
    };
    assert_eq!([shifted(Goal::MaxUtilization), shifted(Goal::LoadBalance)], [(0.9, 0.0), (0.9, 20.0)]);
}

#[test]
fn the_plan_is_for_the_mean_demand_since_the_last_and_waits_for_traffic() {
    let mut pricer = pricer(1_000.0, &[], None);
    assert_eq!(pricer.take_demand(Time::ZERO), None);
    let mut demand_at = |minutes: u64, rate| {
        let now = Time::ZERO + Duration::from_secs(60 * minutes);
        pricer.observe(now, &[flow(None, 1, 0, rate)]);
        pricer.take_demand(now).map(|flows| flows[0].rate.0)
    };
    assert_eq!([demand_at(1, 50.0), demand_at(31, 100.0), demand_at(61, 300.0)], [Some(50.0), None, Some(200.0)]);
}

#[test]
fn a_load_file_is_read_as_spreadsheets_save_it_and_a_bad_row_is_named() {
    let read = |rows: &str| {
        let text = format!("\u{feff}Customer;Prefix;Exit;Rate (Mbps)\r\n{rows}");
        load_file::read("load.csv", std::io::Cursor::new(text), &provider(EXAMPLE).unwrap())
            .map_err(|error| error.to_string())
    };
    let flows = read("ACME;198.18.1.0/24;south;1,5\r\n;198.18.2.0/24;north;0\r\n");
    assert_eq!(flows.unwrap(), [flow(Some(0), 1, 1, 1.5e6), flow(None, 2, 0, 0.0)]);
    for (row, expected) in [
        ("acme;198.18.1.0/24;sooth;1", "load.csv, line 2: exit \"sooth\" is not known: did you mean `south`?"),
        ("", "load.csv has no rows"),
        ("akme;198.18.1.0/24;south;1", "customer \"akme\" is not known"),
        ("acme;198.18.1.1/24;south;1", "is not a prefix"),
        ("acme;198.18.1.0/24;south;-1", "is not a number of Mbit/s"),
    ] {
        assert!(read(row).unwrap_err().contains(expected), "{:?}", read(row));
    }
}

#[test]
fn mistakes_in_the_servers_file_are_refused_by_name() {
    for (text, expected) in [
        (EXAMPLE.replace("\"south\"", "\"North\""), "is a duplicate"),
        (EXAMPLE.replace("load-file", "# load-file"), "lacks `load-file`"),
        (EXAMPLE.replace("# next-hop", "next-hop"), "`next-hop` has no effect here"),
        (EXAMPLE.replace("\"95%\"", "\"5%\""), "`utilization-range` is empty"),
    ] {
        assert!(provider(&text).unwrap_err().to_string().contains(expected), "{expected}");
    }
    assert_eq!(provider(EXAMPLE).unwrap().pricing, Pricing::default());
}

#[test]
fn queries_and_updates_read_back_and_no_price_is_believed_for_over_five_minutes() {
    let flows = Vec::from_iter(
        (0..250).flat_map(|n| [net(n), "2001:db8::/32".parse().unwrap()]).map(|net| (net, BitRate(5e6))),
    );
    let queries = wire::query(flows.iter().copied());
    assert_eq!(
        (queries.len(), queries.iter().flat_map(|query| wire::parse_query(query).unwrap()).collect()),
        (3, flows)
    );
    let update = |seconds| Update {
        lifetime: Duration::from_secs(seconds),
        prices: vec![(net(1), Price(1.0)), (net(2), Price(0.2))],
    };
    assert_eq!(Update::parse(&update(60_000).messages()[0]), Some(update(300)));
    assert_eq!(Update::parse(&queries[0]), None);
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(40))]

    #[test]
    fn the_optimiser_finds_the_optimum_of_small_instances(
        rates in prop::collection::vec((1..100_u8, 0..3_u8), 1..8),
        capacities in [100.0..400.0, 100.0..400.0, 100.0..400.0],
    ) {
        let flows = Vec::from_iter(rates.iter().enumerate().map(|(n, (rate, exit))| flow(None, n, *exit, (*rate).into())));
        let highest = |code: usize| {
            let mut loads = [0.0; 3];
            for (n, flow) in flows.iter().enumerate() {
                loads[code / 3_usize.pow(n as u32) % 3] += flow.rate.0;
            }
            (0..3).map(|exit| loads[exit] / capacities[exit]).fold(0.0, f64::max)
        };
        let optimum = (0..3_usize.pow(flows.len() as u32)).map(highest).fold(f64::INFINITY, f64::min);
        let plan = optimize(&flows, &exits(&capacities), &Pricing::default(), &mut Random::seed_from_u64(1));
        let code = plan.flows.iter().rev().fold(0, |code, flow| 3 * code + flow.exit.index());
        prop_assert!((highest(code) - plan.target.0).abs() < 1e-9 && plan.target.0 < optimum * 1.01 + 1e-3, "{plan:?}, {optimum}");
    }

    #[test]
    fn a_damaged_update_is_refused_or_holds_prices_from_0_to_1(place in any::<prop::sample::Index>(), byte: u8) {
        let mut message = Update { lifetime: Duration::from_secs(60), prices: vec![(net(1), Price(0.5)); 3] }.messages().remove(0);
        *place.get_mut(&mut message.body) = byte;
        let prices = Update::parse(&message).map(|update| update.prices).unwrap_or_default();
        prop_assert!(prices.iter().all(|(prefix, price)| *prefix == prefix.trunc() && (0.0..=1.0).contains(&price.0)));
    }
}
