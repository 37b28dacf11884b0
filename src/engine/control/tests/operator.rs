//! Pins, drains, backup-only links, changes of configuration, and the explanations.

use super::*;
use crate::config::{Switch, TargetMethod};

fn only(link: LinkId) -> LinkSet {
    [link].into_iter().collect()
}

fn measured<const N: usize>(rtts: [u64; N]) -> Rig {
    let mut rig = rig(Policy::default(), N, 1);
    rig.run(secs(60), steady(rtts));
    rig
}

#[test]
fn a_pin_holds_on_a_worse_path_but_never_on_a_dead_one() {
    let mut rig = measured([30, 400]);
    rig.controller.set_pin(FIRST, Some(B));
    rig.run(secs(120), steady([30, 400]));
    rig.run(secs(20), steady([30, DEAD]));
    assert_eq!(rig.wanted(), Some(A));
    rig.run(secs(60), steady([30, 400]));
    rig.controller.set_pin(FIRST, None);
    rig.run(secs(60), steady([30, 400]));
    assert_eq!(rig.reasons(), ["pinned", "path-down", "pinned", "bound-exceeded"]);
}

#[test]
fn a_pin_to_a_link_that_does_not_carry_the_destination_has_no_effect() {
    let mut rig = measured([80, 30]);
    rig.controller.set_pin(FIRST, Some(C));
    rig.offer(&[A, B], Some(A));
    rig.run(secs(20), steady([80, 30]));
    assert_eq!(rig.wanted(), Some(B));
}

#[test]
fn a_pin_or_a_drain_moves_nothing_without_evidence() {
    let mut rig = measured([DEAD, DEAD]);
    rig.controller.set_pin(FIRST, Some(B));
    rig.controller.set_avoided(only(A), LinkSet::default());
    rig.run(secs(120), steady([DEAD, DEAD]));
    assert_eq!(rig.moves, []);
}

#[test]
fn a_drained_or_backup_only_link_is_left_and_used_only_as_a_last_resort() {
    for (drained, backup_only, reason) in
        [(only(A), LinkSet::default(), "drained"), (LinkSet::default(), only(A), "backup-only")]
    {
        let mut rig = measured([30, 80, 90]);
        rig.controller.set_avoided(drained, backup_only);
        for (rtts, expected) in [([30, 80, 90], B), ([30, DEAD, 90], C), ([30, DEAD, DEAD], A), ([30, 80, DEAD], B)] {
            rig.run(secs(60), steady(rtts));
            assert_eq!(rig.wanted(), Some(expected));
        }
        assert_eq!(rig.reasons(), [reason, "path-down", "path-down", reason]);
    }
}

#[test]
fn a_new_policy_or_standby_target_keeps_the_windows_and_a_new_target_does_not() {
    let mut rig = measured([80, 30]);
    let mut configure = |hosts: &[u8]| {
        let targets = hosts.iter().map(|host| [198, 18, 0, *host].into()).collect();
        let policy = Arc::new(Policy { probes_per_slot: 16, ..Policy::default() });
        let spec =
            Spec { targets, methods: &[TargetMethod::Echo], links: LinkId::all(3).collect(), policy, is_class: false };
        rig.controller.configure_destination(rig.now, FIRST, spec);
        let state = rig.view(B).state;
        let sent = rig.controller.counters().sent;
        rig.run(secs(80), steady([80, 30, 90]));
        (state, (rig.controller.counters().sent - sent) / 80, rig.view(C).state)
    };
    assert_eq!(configure(&[9, 1]), (PathState::Up, 6, PathState::Up));
    assert_eq!(configure(&[7, 8]), (PathState::Unknown, 6, PathState::Up));
    assert_eq!(rig.moves.len(), 1);
}

#[test]
fn a_removed_destination_is_probed_no_more_and_leaves_nothing_to_its_successor() {
    let mut rig = measured([80, 30, 50]);
    rig.controller.remove_destination(rig.now, FIRST);
    assert_eq!(rig.add(&Arc::default(), 2, A), FIRST);
    assert_eq!((rig.wanted(), rig.view(B).state), (Some(A), PathState::Unknown));
    let sent = rig.controller.counters().sent;
    rig.run(secs(80), steady([30, 30]));
    assert!((150..=170).contains(&(rig.controller.counters().sent - sent)));
}

#[test]
fn the_rtt_said_to_be_needed_is_the_one_that_moves_the_traffic() {
    let rig = measured([50, 45]);
    let Eligibility::NotClearlyBetter { needed: Some(needed) } = rig.controller.eligibility(rig.now, FIRST, B) else {
        panic!()
    };
    assert!((needed.0 - 40.0).abs() < 0.01);
    assert_eq!([41, 39].map(|rtt| measured([50, rtt]).wanted()), [Some(A), Some(B)]);
}

#[test]
fn each_path_is_told_what_keeps_traffic_from_it() {
    let eligibility = |rig: &Rig, link| rig.controller.eligibility(rig.now, FIRST, link);
    let mut rig = measured([30, 400, DEAD]);
    assert!(matches!(
        [A, B, C].map(|link| eligibility(&rig, link)),
        [Eligibility::Active, Eligibility::Infeasible(_), Eligibility::Down]
    ));
    rig.run(secs(10), steady([30, 400, 5]));
    assert!(matches!(eligibility(&rig, C), Eligibility::Probation { .. }));
    rig.until_move(steady([30, 400, 5]));
    rig.run(secs(15), steady([30, 400, 60]));
    assert!(matches!(eligibility(&rig, A), Eligibility::Delayed(Delay::Hold { .. })));

    let mut rig = super::rig(Policy::new(Switch::ChooseGood), 2, 1);
    rig.run(secs(60), steady([80, 30]));
    assert_eq!(eligibility(&rig, B), Eligibility::GoodEnough);
}

#[test]
fn a_drain_in_slices_moves_a_few_destinations_at_a_time_and_asks_to_go_on() {
    let mut rig = Rig::new(2_000, 1);
    for _ in 0..10 {
        rig.add(&Arc::default(), 2, A);
    }
    rig.run(secs(30), steady([30, 35]));
    rig.controller.set_avoided([A].into_iter().collect(), LinkSet::default());
    for expected in [4, 4, 2] {
        assert!(rig.controller.deadline() <= Some(rig.now));
        rig.controller.advance_at_most(rig.now, 4);
        assert_eq!(std::iter::from_fn(|| rig.controller.next_move()).count(), expected);
    }
    assert!(rig.controller.deadline() > Some(rig.now));
}
