//! Ranking by utility less price.

use super::*;
use crate::base::units::Price;
use crate::config::Switch;

/// Where the traffic is after five minutes at these RTTs and prices.
fn outcome<const N: usize>(policy: Policy, rtts: [u64; N], prices: [Option<f64>; N]) -> (LinkId, Vec<&'static str>) {
    let mut rig = rig(policy, N, 1);
    quote(&mut rig, prices, secs(600));
    rig.run(secs(300), steady(rtts));
    (rig.wanted().unwrap(), rig.reasons())
}

fn quote<const N: usize>(rig: &mut Rig, prices: [Option<f64>; N], lifetime: Duration) {
    for (link, price) in LinkId::all(N).zip(prices) {
        rig.controller.set_quote(
            FIRST,
            link,
            price.map(|price| Quote { price: Price(price), expires: rig.now + lifetime }),
        );
    }
}

#[test]
fn the_larger_surplus_wins_and_equal_prices_change_nothing() {
    let by = |rtts, prices: [f64; 2]| outcome(Policy::default(), rtts, prices.map(Some));
    // The utilities of 30 and 130 ms are 0.934 and 0.787.
    assert_eq!(by([30, 130], [0.6, 0.4]), (B, vec!["price"]));
    assert_eq!(by([30, 130], [0.5, 0.4]), (A, vec![]));
    assert_eq!(by([130, 30], [0.4, 0.6]), (A, vec![]));
    assert_eq!(by([50, 30], [0.9, 0.9]), (B, vec!["better-path"]));
    assert_eq!(by([30, 30], [0.415, 0.4]), (A, vec![]));
    assert_eq!(outcome(Policy { price_weight: 0.0, ..Policy::default() }, [30, 130], [Some(1.0), Some(0.0)]).0, A);
}

#[test]
fn a_provider_that_quotes_nothing_counts_as_the_dearest() {
    assert_eq!(outcome(Policy::default(), [30, 35], [Some(0.9), None]), (A, vec![]));
    assert_eq!(outcome(Policy::default(), [30, 60, 20], [None, Some(0.2), Some(0.8)]), (B, vec!["price"]));
}

#[test]
fn no_price_forces_an_infeasible_path_or_keeps_traffic_on_one() {
    for switch in [Switch::ChooseBest, Switch::ChooseGood, Switch::ChooseBestChooseGood, Switch::Sociable] {
        let policy = || Policy { max_rtt: ms(100), ..Policy::new(switch) };
        assert_eq!(outcome(policy(), [60, 110], [Some(1.0), Some(0.0)]), (A, vec![]), "{switch}");
        assert_eq!(outcome(policy(), [110, 60], [Some(0.0), Some(1.0)]).0, B, "{switch}");
        assert_eq!(outcome(policy(), [DEAD, 60], [Some(0.0), Some(1.0)]).0, B, "{switch}");
    }
}

#[test]
fn when_prices_expire_the_rtt_decides_again() {
    let mut rig = rig(Policy::default(), 2, 1);
    quote(&mut rig, [Some(0.9), Some(0.1)], secs(120));
    rig.run(secs(119), steady([30, 80]));
    assert_eq!(rig.wanted(), Some(B));
    rig.run(secs(5), steady([30, 80]));
    assert_eq!((rig.wanted(), rig.controller.destination(FIRST).quoted(A)), (Some(A), None));
}

#[test]
fn destinations_answer_one_price_at_different_times() {
    let mut rig = Rig::new(2_000, 1);
    let policy = Arc::new(Policy::default());
    let all = Vec::from_iter((0..100).map(|_| rig.add(&policy, 2, A)));
    rig.run(secs(20), steady([30, 30]));
    for (id, (link, price)) in all.iter().flat_map(|id| [(A, 0.9), (B, 0.1)].map(|quote| (*id, quote))) {
        rig.controller.set_quote(id, link, Some(Quote { price: Price(price), expires: rig.now + secs(300) }));
    }
    rig.run(secs(10), steady([30, 30]));
    assert!((5..30).contains(&rig.moves.len()), "{}", rig.moves.len());
    rig.run(secs(55), steady([30, 30]));
    assert_eq!(rig.moves.len(), 100);
}
