use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::network::objective::Objective;
use crate::tools::plan::network::samples::{Bgp, PEAK, case, edge, looping, random, site};

fn settings() -> Settings {
    Settings {
        goal: PEAK,
        deflection_penalty: 1.0,
        allow_same_as: false,
        max_changes: usize::MAX,
        max_weight: 65_535,
        max_moves: 1_500,
        deadline: Instant::now() + Duration::from_secs(3_600),
        seed: 1,
        floor: 0.0,
    }
}

fn searched(case: &Case, settings: Settings) -> Routing<'_> {
    Routing::new(case, &search(case, settings, &|_| ()).weights)
}

fn changes(case: &Case, weights: &[Weight]) -> usize {
    case.graph.weights().iter().zip(weights).filter(|(old, new)| old != new).count()
}

#[test]
fn makes_the_one_tie_that_halves_the_load_and_stops_at_the_bound() {
    let case = case("a b 10 10, a c 700 10, c b 300 10", "a b 10", "");
    let found = search(&case, Settings { floor: 0.5, max_changes: 1, ..settings() }, &|_| ());
    assert_eq!((found.weights[edge(&case, "a-b")], changes(&case, &found.weights)), (1_000, 1));
    assert_eq!(found.ending, Ending::Optimal);
}

#[test]
fn weights_that_cannot_be_bettered_stay() {
    let case = case("a b 1 10, b c 1 99, c d 1 99, b d 1 99", "a d 10", "");
    assert_eq!(search(&case, settings(), &|_| ()).weights, case.graph.weights());
}

#[test]
fn search_without_time_makes_no_move() {
    let found = search(&random(1, Bgp::None), Settings { deadline: Instant::now(), ..settings() }, &|_| ());
    assert_eq!((found.moves, found.ending), (0, Ending::TimeLimit));
}

#[test]
fn exits_are_relieved_only_if_they_count() {
    let mut case = case("s a 1 1000, s b 2 500", "", &site("a b", "s = 90", ""));
    let small = edge(&case, "xa");
    case.graph.edges[small].capacity = 50.0;
    let load = |exit_importance| {
        searched(&case, Settings { goal: Goal { exit_importance, ..PEAK }, ..settings() }).loads()[small]
    };
    assert_eq!([load(1.0), load(0.0)], [0.0, 90.0]);
}

#[test]
fn search_leaves_a_loop_although_lost_traffic_loads_nothing() {
    let case = looping();
    let routing = searched(&case, Settings { deflection_penalty: 0.0, ..settings() });
    assert_eq!((routing.anomalies().loops, routing.lost(None)), (0, 0.0));
}

#[test]
fn penalty_decides_whether_a_deflection_is_worth_its_gain() {
    // The reflector has its own exit, so `c` always chooses that, and only a deflection can use the other.
    let layout = "reflector = [{ node = 'r', clients = ['b', 'c'] }]";
    let mut case = case("c r 1 99, c b 1 99, b r 1 99", "", &site("r b", "c = 30, r = 50", layout));
    for edge in &mut case.graph.edges {
        edge.neighbor_as = Some(65_001);
    }
    let outcome = |deflection_penalty, allow_same_as| {
        let routing = searched(&case, Settings { deflection_penalty, allow_same_as, ..settings() });
        (routing.anomalies().deflections, PEAK.cost(&case.graph, routing.loads()))
    };
    assert_eq!([outcome(1.0, false), outcome(0.1, false), outcome(1.0, true)], [(0, 0.8), (1, 0.5), (1, 0.5)]);
}

proptest! {
    #![proptest_config(seeded(25))]

    #[test]
    fn result_is_no_worse_keeps_its_limits_and_follows_from_the_seed(
        seed: u64,
        max_changes in 0..5_usize,
        objective in prop::sample::select(vec![Objective::MaxUtilization, Objective::Fortz, Objective::Blanchy]),
    ) {
        let case = random(seed, Bgp::Reflected);
        let settings = Settings { goal: Goal { objective, ..PEAK }, max_changes, max_weight: 6, max_moves: 200, seed, ..settings() };
        let weights = search(&case, settings, &|_| ()).weights;
        let score = |weights| Score::of(&Routing::new(&case, weights), &settings);
        let original = case.graph.weights();
        prop_assert!(!score(&original).gains_on(score(&weights), 1e-8));
        prop_assert!(changes(&case, &weights) <= max_changes);
        prop_assert!(case.graph.internal().all(|(edge, ..)| (1..=6).contains(&weights[edge])));
        prop_assert_eq!(&weights, &search(&case, settings, &|_| ()).weights);
    }
}
