use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use crate::base::testing::seeded;
use crate::base::units::{BitRate, LinkId, LinkSet, Share, Time};
use crate::config::{Algorithm, Load, Objective};
use crate::engine::control::Random;
use crate::engine::control::balance::balancer::Changes;
use crate::engine::control::balance::{Balancer, Demand, LinkLoad};

const OBJECTIVES: [Objective; 3] = [Objective::MaxUtilization, Objective::Fortz, Objective::MeanDelay];

/// Links of 100 Mbit/s with these backgrounds, so that a rate in Mbit/s is also a percentage.
fn links(backgrounds: &[f64]) -> Vec<LinkLoad> {
    backgrounds
        .iter()
        .map(|mbps| LinkLoad { capacity: BitRate(1e8), background: BitRate(mbps * 1e6), up: true })
        .collect()
}

fn on(link: u8, rates: &[f64]) -> Vec<Demand> {
    let all = LinkId::all(LinkId::LIMIT).collect();
    let demand = |mbps: &f64| Demand {
        rate: BitRate(mbps * 1e6),
        primary: LinkId(link),
        backup: None,
        primaries: all,
        backups: all,
    };
    rates.iter().map(demand).collect()
}

fn once(settings: Load, links: &[LinkLoad], demands: &mut [Demand]) -> Changes {
    Balancer::new(settings).run(Time::ZERO, links, demands)
}

#[test]
fn relieves_one_of_two_links_with_a_single_move_of_three_demands() {
    for objective in OBJECTIVES {
        let changes = once(Load { objective, ..Load::default() }, &links(&[0.0; 2]), &mut on(0, &[50.0, 30.0, 20.0]));
        assert_eq!((changes.before.normal, changes.after.normal), (Share(1.0), Share(0.5)), "{objective}");
        assert_eq!((changes.primaries, changes.after.worst), (vec![0], Share(1.0)));
    }
}

#[test]
fn each_objective_finds_its_own_optimum_on_unequal_links() {
    let mut links = links(&[0.0; 2]);
    links[1].capacity = BitRate(4e8);
    let left_on_small = |objective| {
        let mut demands = on(0, &[1.0; 200]);
        once(Load { objective, max_moves: 200, ..Load::default() }, &links, &mut demands);
        demands.iter().filter(|demand| demand.primary == LinkId(0)).count()
    };
    // Equal utilisation; the first load at which both slopes are 3; none, as 400/200² = 100/100².
    assert_eq!(OBJECTIVES.map(left_on_small), [40, 66, 0]);
}

#[test]
fn under_the_threshold_traffic_moves_only_on_schedule() {
    let mut balancer = Balancer::new(Load { schedule: Some(Duration::from_secs(60)), ..Load::default() });
    let mut demands = on(0, &[30.0, 30.0]);
    let moves = [0, 59, 60].map(|second| {
        balancer.run(Time::ZERO + Duration::from_secs(second), &links(&[0.0; 2]), &mut demands).primaries.len()
    });
    assert_eq!(moves, [0, 0, 1]);
}

#[test]
fn plan_that_gains_too_little_is_dropped() {
    let moves = |gain| {
        once(Load { min_gain: Share(gain), ..Load::default() }, &links(&[87.0, 0.0]), &mut on(0, &[3.0]))
            .primaries
            .len()
    };
    assert_eq!((moves(0.05), moves(0.02)), (0, 1));
}

#[test]
fn makes_headway_though_the_moves_allowed_in_one_run_gain_little() {
    let changes = once(Load::default(), &links(&[0.0; 2]), &mut on(0, &[0.01; 10_000]));
    assert_eq!((changes.primaries.len(), changes.cut_short), (100, true));
}

#[test]
fn leaves_crumbs_where_they_are() {
    let mut demands = [on(0, &[60.0, 40.0]), on(0, &[0.001; 50])].concat();
    assert_eq!(once(Load::default(), &links(&[0.0; 2]), &mut demands).primaries.len(), 1);
}

#[test]
fn link_beyond_help_does_not_keep_another_overloaded() {
    for objective in OBJECTIVES {
        let changes =
            once(Load { objective, ..Load::default() }, &links(&[300.0, 0.0, 0.0]), &mut on(1, &[45.0, 45.0]));
        assert_eq!(changes.primaries.len(), 1, "{objective}");
    }
}

#[test]
fn demand_too_large_for_any_link_does_not_bounce() {
    for objective in OBJECTIVES {
        let mut balancer = Balancer::new(Load { objective, ..Load::default() });
        let mut demands = on(0, &[105.0]);
        for backgrounds in [[9.0, 5.0], [5.0, 9.0]].repeat(3) {
            assert_eq!(balancer.run(Time::ZERO, &links(&backgrounds), &mut demands).primaries, [0; 0], "{objective}");
        }
    }
}

#[test]
fn spreads_backups_that_would_overload_one_link_within_the_limit() {
    let worst = |max_backup_moves| {
        let mut demands = on(0, &[15.0; 4]);
        for demand in &mut demands {
            demand.backup = Some(LinkId(1));
        }
        let changes = once(Load { max_backup_moves, ..Load::default() }, &links(&[0.0, 40.0, 40.0]), &mut demands);
        assert_eq!((changes.before.worst, changes.primaries.len()), (Share(1.0), 0));
        changes.after.worst
    };
    assert_eq!((worst(1), worst(9)), (Share(0.85), Share(0.7)));
}

#[test]
fn failed_link_is_left_for_the_planned_backups_and_refilled_on_return() {
    let mut balancer = Balancer::new(Load { max_moves: 1, ..Load::default() });
    let mut links = links(&[0.0; 3]);
    let mut demands = on(0, &[10.0; 6]);
    balancer.run(Time::ZERO, &links, &mut demands);
    let planned: Vec<_> = demands.iter().map(|demand| demand.backup.unwrap()).collect();

    links[0].up = false;
    balancer.run(Time::ZERO, &links, &mut demands);
    assert_eq!(demands.iter().map(|demand| demand.primary).collect::<Vec<_>>(), planned);

    links[0].up = true;
    let changes = balancer.run(Time::ZERO, &links, &mut demands);
    assert_eq!(demands[changes.primaries[0]].primary, LinkId(0));
}

/// Whichever of the other two links backs up the large demand, it has 30 Mbit/s of its own.
fn one_large_demand() -> Vec<Demand> {
    [on(0, &[60.0]), on(1, &[10.0; 3]), on(2, &[10.0; 3])].concat()
}

#[test]
fn makes_room_on_the_backup_of_a_large_demand_unless_told_to_plan_separately() {
    let worst =
        |algorithm| once(Load { algorithm, ..Load::default() }, &links(&[0.0; 3]), &mut one_large_demand()).after.worst;
    assert_eq!((worst(Algorithm::Separate), worst(Algorithm::Joint)), (Share(0.9), Share(0.6)));
}

#[test]
fn schedule_leaves_the_room_that_is_kept_for_a_failure() {
    let mut balancer = Balancer::new(Load {
        schedule: Some(Duration::from_secs(60)),
        backup_threshold: Share(0.7),
        ..Load::default()
    });
    let mut demands = [on(0, &[55.0]), on(1, &[10.0; 3]), on(2, &[10.0; 4])].concat();
    let moves = [0, 60, 120].map(|second| {
        balancer.run(Time::ZERO + Duration::from_secs(second), &links(&[0.0; 3]), &mut demands).primaries.len()
    });
    assert!(moves[0] > 0 && moves[1..] == [0, 0], "{moves:?}");
}

#[test]
fn swaps_two_backups_where_neither_can_change_alone() {
    let mut demands = on(0, &[40.0, 20.0]);
    demands[0].backup = Some(LinkId(1));
    demands[1].backup = Some(LinkId(2));
    for demand in &mut demands {
        demand.primaries = LinkSet::default();
    }
    let changes = once(Load::default(), &links(&[0.0, 50.0, 35.0]), &mut demands);
    assert_eq!((changes.before.worst, changes.after.worst), (Share(0.9), Share(0.75)));
}

#[test]
fn moves_no_traffic_for_a_second_failure_until_the_first_has_lasted_an_hour() {
    let mut balancer = Balancer::new(Load::default());
    let mut links = links(&[0.0; 4]);
    balancer.run(Time::ZERO, &links, &mut []);
    links[3].up = false;
    let mut demands = one_large_demand();
    let moves = [0, 3_599, 3_600]
        .map(|second| balancer.run(Time::ZERO + Duration::from_secs(second), &links, &mut demands).primaries.len());
    assert_eq!(moves, [0, 0, 3]);
}

#[test]
fn plans_no_backups_when_they_are_off() {
    let changes = once(Load { backups: false, ..Load::default() }, &links(&[0.0; 3]), &mut on(0, &[50.0, 50.0]));
    assert_eq!((changes.primaries.len(), changes.backups.len()), (1, 0));
}

#[test]
fn rates_that_are_not_numbers_count_as_nothing() {
    let changes = once(Load::default(), &links(&[f64::NAN, -5.0]), &mut on(0, &[f64::NAN, -1.0, 50.0, 50.0]));
    assert_eq!(changes.after.normal, Share(0.5));
}

fn site() -> impl Strategy<Value = (Load, Vec<LinkLoad>, Vec<Demand>)> {
    let link = (2e7..3e8, 0.0..2e7, prop::bool::weighted(0.9)).prop_map(|(capacity, background, up)| LinkLoad {
        capacity: BitRate(capacity),
        background: BitRate(background),
        up,
    });
    vec(link, 2..7).prop_flat_map(|links| {
        let count = links.len();
        let id = (0..count as u8).prop_map(LinkId);
        let set = vec(id.clone(), 0..2 * count).prop_map(LinkSet::from_iter);
        let demand = (0.0..1.0f64, id.clone(), prop::option::of(id), set.clone(), set).prop_map(
            |(size, primary, backup, primaries, backups)| Demand {
                rate: BitRate(size.powi(5) * 8e7),
                primary,
                backup,
                primaries,
                backups,
            },
        );
        let settings = (0..3usize, 0.2..1.0, prop::sample::select(vec![1, 3, 1_000]), prop::bool::weighted(0.5))
            .prop_map(|(which, at, limit, is_joint)| Load {
                algorithm: if is_joint { Algorithm::Joint } else { Algorithm::Separate },
                objective: OBJECTIVES[which],
                threshold: Share(at),
                backup_threshold: Share(at),
                max_moves: limit,
                max_backup_moves: limit,
                ..Load::default()
            });
        (settings, Just(links), vec(demand, 1..40))
    })
}

proptest! {
    #![proptest_config(seeded(500))]

    #[test]
    fn second_run_moves_nothing_unless_the_first_was_cut_short((settings, links, mut demands) in site()) {
        let mut balancer = Balancer::new(settings);
        let first = balancer.run(Time::ZERO, &links, &mut demands);
        let second = balancer.run(Time::ZERO + Duration::from_secs(60), &links, &mut demands);
        prop_assert!(first.cut_short || (second.primaries.is_empty() && second.backups.is_empty()), "{second:?}");
    }

    #[test]
    fn keeps_to_the_allowed_sets_and_the_limit((settings, links, before) in site()) {
        let mut after = before.clone();
        let changes = once(settings.clone(), &links, &mut after);
        prop_assert_eq!(&changes, &once(settings.clone(), &links, &mut before.clone()));
        let up = |link: LinkId| links[link.index()].up;
        for (index, (old, new)) in before.iter().zip(&after).enumerate() {
            prop_assert_eq!(changes.primaries.contains(&index), old.primary != new.primary);
            prop_assert_eq!(changes.backups.contains(&index), old.backup != new.backup);
            prop_assert!(old.primary == new.primary || (old.primaries.contains(new.primary) && up(new.primary)));
            let choices: Vec<_> = old.backups.iter().filter(|link| up(*link) && *link != new.primary).collect();
            prop_assert!(new.backup.map_or(choices.is_empty(), |backup| choices.contains(&backup)));
        }
        prop_assert!(changes.primaries.iter().filter(|index| up(before[**index].primary)).count() <= settings.max_moves);
        if settings.objective == Objective::MaxUtilization && links.iter().all(|link| link.up) {
            let may_fill_to = if settings.algorithm == Algorithm::Joint { settings.threshold.0 } else { 0.0 };
            prop_assert!(changes.after.normal.0 <= changes.before.normal.0.max(may_fill_to));
        }
    }

    #[test]
    fn slight_noise_does_not_keep_traffic_moving((settings, links, base) in site(), seed: u64) {
        let mut random = Random::seed_from_u64(seed);
        let mut balancer = Balancer::new(settings);
        let mut demands = base.clone();
        let mut visited: Vec<Vec<LinkId>> = Vec::new();
        for turn in 0..60 {
            for (demand, base) in demands.iter_mut().zip(&base) {
                demand.rate = BitRate(base.rate.0 * random.random_range(0.99..1.01));
            }
            if !balancer.run(Time::ZERO + Duration::from_secs(10) * turn, &links, &mut demands).primaries.is_empty() {
                let placement: Vec<_> = demands.iter().map(|demand| demand.primary).collect();
                prop_assert!(!visited.contains(&placement), "came back to {placement:?}");
                visited.push(placement);
            }
        }
        prop_assert!(visited.len() < 50, "still moving");
    }
}
