use microlp::{ComparisonOp, OptimizationDirection, Problem};
use proptest::prelude::*;

use super::*;
use crate::base::testing::seeded;
use crate::tools::plan::network::case::Target;
use crate::tools::plan::network::routing::Routing;
use crate::tools::plan::network::samples::{Bgp, PEAK, case, random};
use crate::tools::plan::network::strata;

/// Fortz and Thorup's cost as the highest of these lines: each a slope, and an offset in capacities.
const FORTZ: [(f64, f64); 6] = [
    (1.0, 0.0),
    (3.0, 2.0 / 3.0),
    (10.0, 16.0 / 3.0),
    (70.0, 178.0 / 3.0),
    (500.0, 1_468.0 / 3.0),
    (5_000.0, 16_318.0 / 3.0),
];

/// The linear programme of Balon's 4.4.
fn simplex(case: &Case, goal: Goal) -> f64 {
    let (graph, mut problem) = (&case.graph, Problem::new(OptimizationDirection::Minimize));
    let mut flows = vec![Vec::new(); graph.edges.len()];
    for Commodity { target, sources } in case.commodities() {
        let mut balances = vec![Vec::new(); graph.nodes.len()];
        for (id, edge) in graph.edge_ids().zip(&graph.edges) {
            if edge.to.is_some() || matches!(target, Target::Exits(exits) if exits.contains(&id)) {
                let flow = problem.add_var(0.0, (0.0, f64::INFINITY));
                flows[id].push(flow);
                balances[edge.from].push((flow, 1.0));
                if let Some(to) = edge.to {
                    balances[to].push((flow, -1.0));
                }
            }
        }
        for node in graph.node_ids().filter(|&node| !matches!(target, Target::Node(end) if end == node)) {
            let sent = sources.iter().find(|(source, _)| *source == node).map_or(0.0, |(_, rate)| *rate);
            problem.add_constraint(&balances[node][..], ComparisonOp::Eq, sent);
        }
    }
    let peak = problem.add_var(1.0, (0.0, f64::INFINITY));
    for (edge, flows) in graph.edges.iter().zip(flows) {
        let load = |factor: f64| flows.iter().map(move |&flow| (flow, factor));
        if goal.objective == Objective::MaxUtilization {
            let terms = Vec::from_iter(load(goal.importance(edge)).chain([(peak, -edge.capacity)]));
            problem.add_constraint(&terms[..], ComparisonOp::Le, 0.0);
        } else {
            let cost = problem.add_var(goal.importance(edge), (0.0, f64::INFINITY));
            for (slope, offset) in FORTZ {
                let terms = Vec::from_iter(load(slope).chain([(cost, -1.0)]));
                problem.add_constraint(&terms[..], ComparisonOp::Le, offset * edge.capacity);
            }
        }
    }
    problem.solve().unwrap().into_solution().unwrap().objective()
}

#[test]
fn passed_deadline_gives_a_bound_that_claims_nothing() {
    let bounds = bounds(&random(1, Bgp::None), PEAK, Some(Instant::now()), &|_| ()).unwrap();
    assert_eq!((bounds.lower, bounds.optimum(), bounds.cut_short), (0.0, None, true));
}

#[test]
fn no_traffic_has_an_optimum_of_nothing() {
    assert_eq!(bounds(&case("a b 1 1", "", ""), PEAK, None, &|_| ()).unwrap().optimum(), Some(0.0));
}

#[test]
fn strata_lose_no_traffic_on_links_too_wide_to_weigh_anything() {
    let case = case("a b 1 1e15, b c 1 1e15, c a 1 1e15, c d 1 10", "a d 4, b d 2", "");
    let strata = strata::route(&case, Goal { objective: Objective::MeanDelay, ..PEAK }, 4, &|_| ()).unwrap();
    assert_eq!((strata.loads[6], strata.loads_by_metrics[6]), (6.0, 6.0));
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn bounds_close_in_on_what_the_simplex_method_finds(
        seed: u64,
        objective in prop::sample::select(vec![Objective::MaxUtilization, Objective::Fortz]),
        exit_importance in prop::sample::select(vec![0.0, 0.5, 1.0]),
    ) {
        let (case, goal) = (random(seed, Bgp::FullMesh), Goal { objective, exit_importance });
        let (bounds, exact) = (bounds(&case, goal, None, &|_| ()).unwrap(), simplex(&case, goal));
        prop_assert!((exact * 0.995..=exact * (1.0 + 1e-7)).contains(&bounds.lower), "{bounds:?} for {exact}");
        prop_assert!((exact * (1.0 - 1e-7)..=exact * 1.005).contains(&bounds.upper), "{bounds:?} for {exact}");
    }

    #[test]
    fn no_routing_is_below_the_bound_and_one_stratum_meets_it_for_a_linear_objective(seed: u64) {
        let case = random(seed, Bgp::FullMesh);
        for objective in [Objective::MeanDelay, Objective::NonLinearFortz, Objective::InverseCapacity, Objective::MinHop] {
            let goal = Goal { objective, ..PEAK };
            let lower = bounds(&case, goal, None, &|_| ()).unwrap().lower;
            let above = |loads: &[Rate]| goal.cost(&case.graph, loads) / lower - 1.0;
            let by_strata = |count| above(&strata::route(&case, goal, count, &|_| ()).unwrap().loads);
            prop_assert!(by_strata(10) > -1e-9 && above(Routing::new(&case, &case.graph.weights()).loads()) > -1e-9);
            prop_assert!(by_strata(1) < 1e-9 || matches!(objective, Objective::MeanDelay | Objective::NonLinearFortz));
        }
    }
}
