use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::network::failure::{self, Aftermath, Failure};
use crate::tools::plan::network::objective::Objective;
use crate::tools::plan::network::samples::{Bgp, PEAK, case, edge, looping, random, site};

fn settings() -> Settings {
    Settings {
        goal: PEAK,
        failure_weight: 0.0,
        deflection_penalty: 1.0,
        allow_same_as: false,
        max_changes: usize::MAX,
        max_weight: 65_535,
        max_moves: 1_500,
        walks: 2,
        deadline: Instant::now() + Duration::from_secs(3_600),
        seed: 1,
        floor: 0.0,
    }
}

fn unguarded(case: &Case, settings: Settings) -> Found {
    search(&Problem { cases: std::slice::from_ref(case), guards: &[], settings }, &|_| ())
}

fn guarded(cases: &[Case], settings: Settings) -> Found {
    let guards: Vec<_> = cases.iter().map(|case| Guard::new(&survey(case, &case.graph.weights()))).collect();
    search(&Problem { cases, guards: &guards, settings }, &|_| ())
}

fn survey(case: &Case, weights: &[Weight]) -> Vec<Aftermath> {
    failure::survey(&Routing::new(case, weights), None, &|_| ()).unwrap()
}

fn worst<'a>(survey: impl IntoIterator<Item = &'a Aftermath>) -> f64 {
    survey.into_iter().map(Aftermath::max_utilization).fold(0.0, f64::max)
}

/// With no failure, and after the worst.
fn peaks(case: &Case, weights: &[Weight]) -> (f64, f64) {
    (PEAK.cost(&case.graph, Routing::new(case, weights).loads()), worst(&survey(case, weights)))
}

fn searched(case: &Case, settings: Settings) -> Routing<'_> {
    Routing::new(case, &unguarded(case, settings).weights)
}

fn changes(case: &Case, weights: &[Weight]) -> usize {
    case.graph.weights().iter().zip(weights).filter(|(old, new)| old != new).count()
}

#[test]
fn makes_the_one_tie_that_halves_the_load_and_stops_at_the_bound() {
    let case = case("a b 10 10, a c 700 10, c b 300 10", "a b 10", "");
    let found = unguarded(&case, Settings { floor: 0.5, max_changes: 1, ..settings() });
    assert_eq!((found.weights[edge(&case, "a-b")], changes(&case, &found.weights)), (1_000, 1));
    assert_eq!(found.ending, Ending::Optimal);
}

#[test]
fn weights_that_cannot_be_bettered_stay() {
    let case = case("a b 1 10, b c 1 99, c d 1 99, b d 1 99", "a d 10", "");
    assert_eq!(unguarded(&case, settings()).weights, case.graph.weights());
}

#[test]
fn search_without_time_makes_no_move() {
    let found = unguarded(&random(1, Bgp::None), Settings { deadline: Instant::now(), ..settings() });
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

/// `a` and `e` each have a direct link to `b`, and a detour. Moving `a`'s traffic to the detours' shared
/// link relieves its own, but leaves no room there when `e` loses its link.
fn shared_detour() -> Case {
    case("a b 1 100, e b 1 200, a m 1 200, e m 1 200, m b 1 120", "a b 80, e b 100", "")
}

#[test]
fn guard_gives_up_a_gain_that_would_make_the_worst_failure_worse() {
    let cases = [shared_detour()];
    let settings = Settings { max_changes: 1, ..settings() };
    let before = peaks(&cases[0], &cases[0].graph.weights());
    let free = peaks(&cases[0], &unguarded(&cases[0], settings).weights);
    assert!(free.0 < before.0 && free.1 > before.1, "{before:?} became {free:?}");
    assert_eq!(peaks(&cases[0], &guarded(&cases, settings).weights), before);
}

#[test]
fn failure_weight_buys_a_better_worst_failure() {
    // `a`'s first detour is thin. No weight that matters with all links up changes that.
    let cases = [case("a b 1 100, a c 1 10, c b 1 10, a d 2 50, d b 2 50", "a b 10", "")];
    let outcome = |failure_weight| {
        let settings = Settings { failure_weight, floor: 0.1, ..settings() };
        peaks(&cases[0], &guarded(&cases, settings).weights)
    };
    assert_eq!([outcome(0.0), outcome(0.5)], [(0.1, 1.0), (0.1, 0.2)]);
}

#[test]
fn guard_sees_a_loop_that_only_a_failure_brings_out() {
    // With `c` near its reflector `a` there is no loop, until the link between them fails.
    let case = looping();
    let weighted = |changes: &[(&str, Weight)]| {
        let mut weights = case.graph.weights();
        for &(label, weight) in changes {
            weights[edge(&case, label)] = weight;
        }
        weights
    };
    let safe = weighted(&[("c-a", 1), ("b-d", 1), ("c-b", 9), ("b-c", 9)]);
    let risky = weighted(&[("c-a", 1)]);
    let guard = Guard::new(&survey(&case, &safe));
    assert_eq!(Routing::new(&case, &risky).anomalies().loops, 0);
    assert!(guard.first_breach(&survey(&case, &safe)).is_none());
    assert!(guard.first_breach(&survey(&case, &risky)).is_some_and(|breach| breach.loops > 0));
}

#[test]
fn weights_suit_every_matrix() {
    let links = "a b 1 10, a c 1 10, c b 1 10";
    let cases = [case(links, "a b 8", ""), case(links, "b a 6", "")];
    let peaks = |weights: &[Weight]| cases.each_ref().map(|case| peaks(case, weights).0);
    assert_eq!(peaks(&guarded(&cases[..1], settings()).weights), [0.4, 0.6]);
    assert_eq!(peaks(&guarded(&cases, settings()).weights), [0.4, 0.3]);
}

#[test]
fn moves_are_shared_among_the_walks() {
    let found = unguarded(&random(1, Bgp::None), Settings { walks: 3, max_moves: 1_000, ..settings() });
    assert_eq!((found.moves, found.walks, found.ending), (1_000, 3, Ending::MoveLimit));
}

proptest! {
    #![proptest_config(seeded(25))]

    #[test]
    fn no_matrix_has_a_worse_worst_failure_or_loses_more_traffic(
        seed: u64,
        bgp in prop::sample::select(vec![Bgp::None, Bgp::FullMesh, Bgp::Reflected]),
        failure_weight in prop::sample::select(vec![0.0, 0.0, 0.5]),
    ) {
        let day = random(seed, bgp);
        let mut night = day.clone();
        for demand in &mut night.demands {
            (demand.from, demand.to, demand.rate) = (demand.to, demand.from, demand.rate / 2.0);
        }
        let cases = [day, night];
        let original = cases[0].graph.weights();
        let anomalies = Routing::new(&cases[0], &original).anomalies();
        prop_assume!(anomalies.loops + anomalies.unsettled == 0);
        let weights = guarded(&cases, Settings { failure_weight, max_moves: 300, seed, ..settings() }).weights;
        for case in &cases {
            let (before, after) = (survey(case, &original), survey(case, &weights));
            let is_link = |aftermath: &&Aftermath| matches!(aftermath.failure, Failure::Link(..));
            prop_assert!(worst(&after) <= worst(&before));
            prop_assert!(worst(after.iter().filter(is_link)) <= worst(before.iter().filter(is_link)));
            prop_assert!(after.iter().zip(&before).all(|(new, old)| new.lost <= old.lost && new.loops <= old.loops));
        }
    }

    #[test]
    fn result_is_no_worse_keeps_its_limits_and_follows_from_the_seed(
        seed: u64,
        max_changes in 0..5_usize,
        objective in prop::sample::select(vec![Objective::MaxUtilization, Objective::Fortz, Objective::Blanchy]),
    ) {
        let case = random(seed, Bgp::Reflected);
        let settings = Settings { goal: Goal { objective, ..PEAK }, max_changes, max_weight: 6, max_moves: 200, seed, ..settings() };
        let weights = unguarded(&case, settings).weights;
        let problem = Problem { cases: std::slice::from_ref(&case), guards: &[], settings };
        let score = |weights: &[Weight]| Audit::of(&problem, weights.to_vec(), 1).unwrap().score;
        let original = case.graph.weights();
        prop_assert!(!score(&original).gains_on(score(&weights), 1e-8));
        prop_assert!(changes(&case, &weights) <= max_changes);
        prop_assert!(case.graph.internal().all(|(edge, ..)| (1..=6).contains(&weights[edge])));
        prop_assert_eq!(&weights, &unguarded(&case, settings).weights);
    }
}
