//! Load and performance together.

use super::*;
use crate::base::units::Share;
use crate::config::{Criterion, Load, Metric, Rank};
use crate::engine::control::balance::Balancer;

/// Ten destinations of 10 Mbit/s, all on `A`, over links of these capacities in Mbit/s.
fn loaded(capacities: &[f64], policy: Policy) -> Rig {
    let mut rig = Rig::new(2_000, 1);
    let policy = Arc::new(policy);
    for _ in 0..10 {
        let id = rig.add(&policy, capacities.len(), A);
        rig.controller.set_rate(id, BitRate(10e6));
    }
    for (link, capacity) in LinkId::all(capacities.len()).zip(capacities) {
        rig.controller.set_link_load(link, Some(BitRate(capacity * 1e6)), BitRate(0.0), Share(0.8));
    }
    rig
}

impl Rig {
    fn spread<const N: usize>(&self) -> [u32; N] {
        std::array::from_fn(|link| (self.controller.headroom().load(LinkId(link as u8)).0 / 10e6) as u32)
    }

    /// An hour, with the balancer on a schedule as well, which is when it is most eager.
    fn run_balanced<const N: usize>(&mut self, rtts: [u64; N]) {
        let mut balancer = Balancer::new(Load { schedule: Some(secs(30)), ..Load::default() });
        for _ in 0..360 {
            self.run(secs(10), steady(rtts));
            self.controller.balance(self.now, &mut balancer, N);
        }
    }
}

#[test]
fn moves_under_way_count_against_the_new_links_room() {
    let mut rig = loaded(&[1_000.0, 50.0], Policy::default());
    rig.run(secs(120), steady([80, 30]));
    assert_eq!(rig.spread(), [7, 3]);
}

#[test]
fn a_mass_failover_fills_the_links_with_room_first_but_always_leaves_the_dead_one() {
    for (capacities, expected) in [([1_000.0, 50.0, 1_000.0], [0, 4, 6]), ([1_000.0, 20.0, 30.0], [0, 4, 6])] {
        let mut rig = loaded(&capacities, Policy::default());
        rig.run(secs(60), steady([30, 35, 90]));
        rig.run(secs(5), steady([DEAD, 35, 90]));
        assert_eq!(rig.spread(), expected);
    }
}

#[test]
fn the_balancer_takes_only_what_it_must_to_a_worse_path_and_the_policy_leaves_it_there() {
    let mut rig = loaded(&[95.0, 95.0], Policy::default());
    rig.run_balanced([30, 90]);
    assert_eq!((rig.spread(), rig.reasons()), ([7, 3], vec!["load"; 3]));
}

#[test]
fn forecasts_that_trail_a_rise_are_scaled_so_that_no_more_leave_than_must() {
    let mut rig = loaded(&[95.0, 95.0], Policy::default());
    rig.run(secs(60), steady([30, 90]));
    for id in DestinationId::all(10) {
        rig.controller.set_rate(id, BitRate(2e6));
        rig.controller.scale_rate(id, 5.0);
    }
    rig.controller.balance(rig.now, &mut Balancer::new(Load::default()), 2);
    for forecast in [6e6, 13e6, 1e6] {
        rig.run(secs(300), steady([30, 90]));
        for id in DestinationId::all(10) {
            rig.controller.set_rate(id, BitRate(forecast));
        }
        assert_eq!((rig.spread(), rig.moves.len()), ([7, 3], 3));
    }
}

#[test]
fn a_relieved_link_takes_traffic_back_after_a_lasting_fall_but_not_after_one_low_reading() {
    let mut rig = loaded(&[1_000.0, 95.0], Policy::default());
    let mut balancer = Balancer::new(Load::default());
    let mut read = |rig: &mut Rig, readings: u32, rate: f64| {
        for _ in 0..readings {
            for id in DestinationId::all(10) {
                rig.controller.set_rate(id, BitRate(rate));
            }
            rig.controller.note_link_reading(rig.now, B);
            rig.controller.balance(rig.now, &mut balancer, 2);
            rig.run(secs(10), steady([90, 30]));
        }
        rig.spread::<2>()[0]
    };
    read(&mut rig, 12, 1e6);
    assert_eq!(read(&mut rig, 18, 10e6), 3);
    let moves = rig.reasons().len();
    read(&mut rig, 1, 5e6);
    read(&mut rig, 1, 10e6);
    assert_eq!(rig.reasons().len(), moves);
    assert_eq!(read(&mut rig, 7, 5e6), 0);
}

#[test]
fn after_a_surge_a_faster_path_waits_for_the_balancer_but_a_broken_bound_does_not() {
    let first_move_after = |background: f64, rtt| {
        let mut rig = loaded(&[200.0, 1_000.0], Policy::default());
        rig.run(secs(60), steady([10, 30]));
        rig.controller.note_link_reading(rig.now, A);
        rig.controller.set_link_load(A, Some(BitRate(200e6)), BitRate(background), Share(0.8));
        rig.controller.note_link_reading(rig.now, A);
        let has_moved = |_: &u32| {
            rig.run(secs(1), steady([rtt, 30]));
            !rig.moves.is_empty()
        };
        (1..120).find(has_moved).unwrap()
    };
    let [calm, surged, broken] = [first_move_after(0.0, 90), first_move_after(90e6, 90), first_move_after(90e6, 400)];
    assert!(calm < 30 && broken < 30 && surged >= 30, "{calm}, {surged}, {broken}");
}

#[test]
fn the_balancer_evens_out_paths_that_perform_alike() {
    let mut rig = loaded(&[95.0, 95.0], Policy::default());
    rig.run_balanced([30, 33]);
    assert_eq!((rig.spread(), rig.moves.len()), ([5, 5], 5));
}

#[test]
fn the_balancer_never_picks_a_path_outside_the_bounds() {
    let mut rig = loaded(&[95.0, 95.0], Policy::default());
    rig.run_balanced([30, 400]);
    assert_eq!((rig.spread(), rig.controller.destination(FIRST).backup()), ([10, 0], None));
}

#[test]
fn a_failover_goes_to_the_planned_backup() {
    let mut rig = loaded(&[200.0, 80.0, 80.0], Policy::default());
    let mut balancer = Balancer::new(Load::default());
    rig.run(secs(60), steady([30, 35, 90]));
    rig.controller.balance(rig.now, &mut balancer, 3);
    let each = |rig: &Rig, link: fn(&Destination) -> Option<LinkId>| {
        DestinationId::all(10).map(|id| link(rig.controller.destination(id))).collect::<Vec<_>>()
    };
    let planned = each(&rig, Destination::backup);
    rig.run(secs(5), steady([DEAD, 35, 90]));
    assert_eq!((each(&rig, Destination::wanted), rig.spread()), (planned, [0, 5, 5]));
}

#[test]
fn ranking_by_spare_capacity_spreads_the_load_and_settles() {
    let criteria = vec![Criterion { metric: Metric::SpareCapacity, weight: 1.0 }];
    let mut rig = loaded(&[150.0, 190.0], Policy { rank: Rank::Weighted, criteria, ..Policy::default() });
    rig.run(secs(1_200), steady([30, 30]));
    assert_eq!((rig.spread(), rig.moves.len()), ([4, 6], 6));
}

/// Three of the ten destinations must leave `A`. Returns the plan, and which those are if nothing changes.
fn planned() -> (Rig, BalancePlan, Vec<DestinationId>) {
    let overloaded = || {
        let mut rig = loaded(&[95.0, 95.0], Policy::default());
        rig.run(secs(60), steady([30, 90]));
        rig
    };
    let mut undisturbed = overloaded();
    undisturbed.controller.balance(undisturbed.now, &mut Balancer::new(Load::default()), 2);
    let moved = undisturbed.moved_for_load();
    assert_eq!(moved.len(), 3);

    let rig = overloaded();
    let mut problem = BalanceProblem::new(2);
    let complete = [(); 4].map(|()| rig.controller.collect_balance(rig.now, &mut problem, 3));
    assert_eq!(complete, [false, false, false, true]);
    let solver = std::thread::spawn(|| problem.solve(&mut Balancer::new(Load::default())));
    (rig, solver.join().unwrap(), moved)
}

impl Rig {
    fn moved_for_load(&mut self) -> Vec<DestinationId> {
        let moves = std::iter::from_fn(|| self.controller.next_move());
        moves.filter(|moved| matches!(moved.reason, Reason::Load { .. })).map(|moved| moved.destination).collect()
    }

    fn apply(&mut self, mut plan: BalancePlan) -> Vec<DestinationId> {
        while !self.controller.apply_balance(self.now, &mut plan, 1) {}
        self.moved_for_load()
    }
}

#[test]
fn a_plan_made_in_slices_on_another_thread_moves_what_one_call_does() {
    let (mut rig, plan, moved) = planned();
    assert_eq!(rig.apply(plan), moved);
}

#[test]
fn a_plan_passes_over_a_destination_that_has_changed_meanwhile() {
    let changes: [fn(&mut Rig, DestinationId); 4] = [
        |rig, id| rig.controller.remove_destination(rig.now, id),
        |rig, id| rig.controller.set_pin(id, Some(A)),
        |rig, id| rig.controller.set_offer(rig.now, id, Offer { links: [B].into_iter().collect(), bgp_best: Some(B) }),
        |rig, id| {
            rig.controller.remove_destination(rig.now, id);
            assert_eq!(rig.add(&Arc::default(), 2, A), id);
            rig.run(secs(60), steady([30, 90]));
        },
    ];
    for (case, change) in changes.into_iter().enumerate() {
        let (mut rig, plan, moved) = planned();
        change(&mut rig, moved[0]);
        let applied = rig.apply(plan);
        assert!(!applied.is_empty() && !applied.contains(&moved[0]), "case {case}: {applied:?}");
    }
}

#[test]
fn a_plan_sends_neither_traffic_nor_backups_to_a_path_that_has_died_meanwhile() {
    let (mut rig, plan, _) = planned();
    rig.run(secs(15), steady([30, DEAD]));
    assert_eq!(rig.apply(plan), []);
    assert_eq!(rig.controller.next_replanned(), None);
}
