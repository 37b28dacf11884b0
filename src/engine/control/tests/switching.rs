//! Moves by choice: the policies, and what holds them back.

use proptest::prelude::*;

use super::*;
use crate::base::input::values::Keyword;
use crate::base::units::Share;
use crate::config::{Criterion, Metric, Rank, Switch, Tracking};
use crate::engine::control::decide::switch::{Candidate, Comparison, PolicyMemory};
use crate::engine::control::measure::window::{LossCount, Quality};

fn outcome<const N: usize>(policy: Policy, rtts: [u64; N]) -> Vec<(LinkId, &'static str)> {
    let mut rig = rig(policy, N, 1);
    rig.run(secs(120), steady(rtts));
    rig.moves.iter().map(|moved| (moved.to.unwrap(), moved.reason.code())).collect()
}

#[test]
fn the_three_policies_differ_as_the_thesis_says() {
    let [best, good, both] = [Switch::ChooseBest, Switch::ChooseGood, Switch::ChooseBestChooseGood].map(Policy::new);
    // Within bounds, with a far better path.
    assert_eq!(outcome(best.clone(), [80, 50, 30]), [(C, "better-path")]);
    assert_eq!(outcome(good.clone(), [80, 50, 30]), []);
    assert_eq!(outcome(both.clone(), [80, 50, 30]), [(C, "better-path")]);
    // Just out of bounds, with a path that is just within them.
    assert_eq!(outcome(best, [305, 295]), []);
    assert_eq!(outcome(good, [305, 295]), [(B, "bound-exceeded")]);
    assert_eq!(outcome(both, [305, 295]), [(B, "bound-exceeded")]);
}

#[test]
fn a_gain_must_be_enough_in_both_milliseconds_and_percent() {
    assert_eq!(outcome(Policy::default(), [20, 11]), []);
    assert_eq!(outcome(Policy::default(), [250, 230]), []);
    assert_eq!(outcome(Policy::default(), [100, 89]), [(B, "better-path")]);
}

#[test]
fn with_no_feasible_path_the_least_bad_is_taken_only_if_clearly_better() {
    for switch in [Switch::ChooseGood, Switch::ChooseBestChooseGood] {
        assert_eq!(outcome(Policy::new(switch), [400, 390]), []);
        assert_eq!(outcome(Policy::new(switch), [600, 400]), [(B, "least-bad")]);
    }
}

#[test]
fn jitter_over_its_bound_leaves_even_a_faster_path() {
    let mut rig = rig(Policy { max_jitter: Some(ms(3)), ..Policy::default() }, 2, 1);
    rig.run(secs(300), noisy([(40.0, 10.0, 0.0), (60.0, 0.2, 0.0)], 1));
    assert_eq!(rig.reasons().first(), Some(&"bound-exceeded"));
    assert_eq!(rig.wanted(), Some(B));
}

#[test]
fn the_hold_time_is_kept_and_randomized() {
    let hold = |seed| {
        let mut rig = rig(Policy { hold_time: secs(100), ..Policy::default() }, 2, seed);
        rig.until_move(steady([80, 30]));
        rig.until_move(steady([30, 80])).as_secs()
    };
    let holds: Vec<u64> = (0..20).map(hold).collect();
    assert!(holds.iter().all(|hold| (99..155).contains(hold)), "{holds:?}");
    assert!(holds.iter().max().unwrap() - holds.iter().min().unwrap() > 20);
}

#[test]
fn a_lossy_path_is_left_for_a_slower_one_and_not_returned_to() {
    for seed in 0..10 {
        let mut rig = rig(Policy::default(), 2, seed);
        rig.run(secs(1_200), noisy([(30.0, 1.0, 0.15), (60.0, 1.0, 0.0)], seed));
        assert_eq!((rig.wanted(), rig.moves.len()), (Some(B), 1), "seed {seed}");
    }
}

#[test]
fn loss_counts_in_the_ranking_without_any_bound() {
    let mut rig = rig(Policy::new(Switch::ChooseBest), 2, 1);
    rig.run(secs(200), noisy([(30.0, 1.0, 0.15), (60.0, 1.0, 0.0)], 1));
    assert_eq!(rig.reasons(), ["better-path"]);
}

#[test]
fn one_lost_probe_in_a_small_window_moves_nothing() {
    for (_, switch) in Switch::WORDS {
        let policy = Policy { window: 4, min_samples: 2, loss_window: 4, max_loss: Share(0.0), ..Policy::new(*switch) };
        let mut rig = rig(policy, 2, 1);
        let mut sent = 0;
        rig.run(secs(60), |_, probe| {
            sent += u32::from(probe.link == A);
            (probe.link == B || sent != 10).then_some(ms(30))
        });
        assert_eq!(rig.moves, [], "{switch}");
    }
}

#[test]
fn equal_noisy_paths_see_at_most_one_move_an_hour() {
    for seed in 0..10 {
        let mut rig = rig(Policy::default(), 2, seed);
        rig.run(secs(3_600), noisy([(50.0, 5.0, 0.02); 2], seed));
        assert!(rig.moves.len() <= 1, "seed {seed}: {:?}", rig.moves);
    }
}

#[test]
fn a_tie_in_bgp_is_settled_once_the_paths_are_measured() {
    let mut rig = rig(Policy::default(), 2, 1);
    rig.offer(&[A, B], None);
    assert_eq!(rig.wanted(), None);
    rig.run(secs(60), steady([31, 30]));
    assert_eq!((rig.wanted(), rig.reasons()), (Some(B), vec!["tie"]));
}

#[test]
fn follows_bgp_when_it_changes_its_mind_unless_that_is_clearly_worse() {
    for (rtt, expected) in [(32, B), (80, A)] {
        let mut rig = rig(Policy::default(), 2, 1);
        rig.run(secs(30), steady([30, rtt]));
        rig.offer(&[A, B], Some(B));
        assert_eq!(rig.wanted(), Some(expected));
    }
}

#[test]
fn never_moves_to_a_link_that_offers_no_route() {
    let mut rig = rig(Policy::default(), 2, 1);
    rig.offer(&[A], Some(A));
    rig.run(secs(30), steady([80, 30]));
    rig.run(secs(30), steady([DEAD, 30]));
    assert_eq!((rig.wanted(), rig.reasons()), (Some(A), vec![]));
}

fn ranked(rank: Rank, metrics: &[Metric]) -> Policy {
    let criteria = metrics.iter().map(|metric| Criterion { metric: *metric, weight: 1.0 }).collect();
    Policy { rank, criteria, max_loss: Share(1.0), ..Policy::default() }
}

#[test]
fn each_ranking_follows_its_criteria() {
    // A is fast but lossy; B is slow and clean.
    let ends_on = |rank, metrics: &[Metric]| {
        let mut rig = rig(ranked(rank, metrics), 2, 1);
        rig.run(secs(300), noisy([(30.0, 0.5, 0.12), (90.0, 0.5, 0.0)], 1));
        rig.wanted().unwrap()
    };
    assert_eq!(ends_on(Rank::Lexicographic, &[Metric::Rtt, Metric::Loss]), A);
    assert_eq!(ends_on(Rank::Lexicographic, &[Metric::Loss, Metric::Rtt]), B);
    assert_eq!(ends_on(Rank::Lexicographic, &[Metric::Jitter, Metric::Mos]), B);
    for rank in [Rank::MaxMin, Rank::Weighted, Rank::Smart] {
        assert_eq!(ends_on(rank, &[Metric::ForwardDelay]), A);
        assert_eq!(ends_on(rank, &[Metric::Rtt, Metric::Loss]), B);
    }
}

/// The better link changes every `period` seconds, for twenty minutes.
fn moves_under_seesaw(policy: Policy, period: u64) -> Vec<Move> {
    let mut rig = rig(policy, 2, 1);
    rig.run(secs(1_200), |now, probe| {
        Some(ms(if (now.elapsed().as_secs() / period + u64::from(probe.link.0)).is_multiple_of(2) { 70 } else { 30 }))
    });
    rig.moves
}

fn undamped(switch: Switch) -> Policy {
    Policy { hold_time: Duration::ZERO, penalty_limit: 0, ..Policy::new(switch) }
}

#[test]
fn each_kind_of_damping_cuts_the_moves_of_a_seesaw() {
    let free = undamped(Switch::ChooseBest);
    assert_eq!(moves_under_seesaw(free.clone(), 20).len(), 60);
    let damped = [
        Policy { penalty_limit: 3, ..free.clone() },
        Policy { switch_probability: Share(0.1), ..free.clone() },
        Policy { tracking: Tracking::LpEma, lpema_alpha: 0.02, ..free.clone() },
        undamped(Switch::Sociable),
    ];
    for policy in damped {
        let moves = moves_under_seesaw(policy.clone(), 20).len();
        assert!((1..25).contains(&moves), "{moves} moves under {policy:?}");
    }
    let moves = moves_under_seesaw(Policy { no_return_time: secs(200), ..free }, 20);
    assert!(moves.len() > 3 && moves.windows(2).all(|pair| pair[1].at - pair[0].at >= secs(200)));
}

#[test]
fn sociable_still_leaves_a_path_that_worsens_alone() {
    let mut rig = rig(Policy::new(Switch::Sociable), 2, 1);
    rig.run(secs(60), steady([30, 35]));
    assert!(rig.until_move(steady([70, 35])) < secs(15));
}

#[test]
fn important_destinations_move_first_and_the_rest_check_again() {
    let mut rig = Rig::new(2_000, 1);
    for window in [secs(0)..=secs(1), secs(30)..=secs(40)] {
        rig.add(&Arc::new(Policy { contention_window: window, ..Policy::default() }), 2, A);
    }
    rig.until_move(steady([80, 30]));
    // The first move relieves the link.
    rig.run(secs(120), steady([32, 30]));
    assert_eq!(rig.moves.iter().map(|moved| moved.destination).collect::<Vec<_>>(), [FIRST]);
    assert!(rig.until_move(steady([80, 30])) >= secs(30));
}

#[test]
fn cumulative_acts_quickly_on_a_large_gain_and_slowly_on_a_small_one() {
    let time = |rtt| {
        let mut rig = rig(Policy::new(Switch::Cumulative), 2, 1);
        rig.run(secs(60), steady([30, 30]));
        rig.until_move(steady([rtt, 30]))
    };
    assert!(time(75) < secs(6), "{:?}", time(75));
    assert!((secs(15)..secs(120)).contains(&time(32)), "{:?}", time(32));
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(300))]

    #[test]
    fn the_result_never_depends_on_the_order_of_comparison(
        // Few distinct values, so that exact ties are common.
        paths in prop::collection::vec((1..5_u32, 0..3_u32, 0..3_u32), 2..6),
        rank in prop::sample::select(Rank::WORDS),
        switch in prop::sample::select(&Switch::WORDS[..3]),
        turn in 0..6_usize,
    ) {
        let policy = Policy { switch: switch.1, ..ranked(rank.1, &[Metric::Rtt, Metric::Loss, Metric::Mos]) };
        let candidate = |(link, (rtt, lost, jitter)): (LinkId, &(u32, u32, u32))| {
            let rtt = Millis(f64::from(rtt * 90));
let jitter = Millis(f64::from(jitter * 20));
            let quality = Quality { rtt, lift: Millis(0.0), jitter, scatter: Millis(3.0), samples: 16, losses: (1 << (lost * 10)) - 1, forward: None, one_way: None, loss: LossCount { lost: lost * 10, probes: 100 } };
            Candidate { link, quality, memory: PolicyMemory::default(), spare: None, price: Default::default(), bias: Millis(0.0) }
        };
        let mut candidates: Vec<_> = LinkId::all(paths.len()).zip(&paths).map(candidate).collect();
        let proposal = |all: &[Candidate]| Comparison::new(all, &policy).proposal(all.iter().position(|c| c.link == A).unwrap());
        let expected = proposal(&candidates);
        candidates.rotate_left(turn % paths.len());
        prop_assert_eq!(proposal(&candidates), expected);
        candidates.reverse();
        prop_assert_eq!(proposal(&candidates), expected);
    }
}
