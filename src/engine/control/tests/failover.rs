//! Leaving a dead path, and coming back to it.

use super::*;

pub(super) fn median(mut times: Vec<Duration>) -> Duration {
    times.sort();
    times[times.len() / 2]
}

fn failover_times(policy: &Policy) -> Vec<Duration> {
    let time = |seed| {
        let mut rig = rig(policy.clone(), 2, seed);
        rig.run(secs(120), steady([30, 35]));
        let took = rig.until_move(steady([DEAD, 35]));
        assert_eq!(rig.reasons(), ["path-down"]);
        took
    };
    (0..40).map(time).collect()
}

#[test]
fn a_burst_confirms_a_black_hole_far_sooner_than_half_a_window() {
    assert!(median(failover_times(&Policy::default())) < ms(1_200));
    assert!(median(failover_times(&Policy { fast_failover: false, ..Policy::default() })) > secs(5));
}

#[test]
fn a_dead_path_skips_the_hold_and_the_damping() {
    let hour = secs(3_600);
    let policy =
        Policy { hold_time: hour, no_return_time: hour, contention_window: secs(9)..=secs(9), ..Policy::default() };
    let mut rig = rig(policy, 2, 1);
    rig.until_move(steady([80, 30]));
    assert!(rig.until_move(steady([80, DEAD])) < secs(5));
    assert_eq!(rig.wanted(), Some(A));
}

#[test]
fn nothing_moves_when_every_link_is_equally_dead_nor_when_all_return() {
    for seed in 0..100 {
        let mut rig = rig(Policy::default(), 3, seed);
        rig.run(secs(30), steady([30; 3]));
        rig.run(secs(20), steady([DEAD; 3]));
        rig.run(secs(60), steady([30; 3]));
        assert_eq!(rig.moves, [], "seed {seed}");
    }
}

#[test]
fn after_a_total_outage_traffic_takes_the_one_link_that_returns() {
    let mut rig = rig(Policy::default(), 2, 1);
    rig.run(secs(30), steady([30; 2]));
    rig.run(secs(20), steady([DEAD; 2]));
    assert!(rig.until_move(steady([DEAD, 30])) < secs(5));
}

#[test]
fn fails_over_past_a_best_alternative_that_is_dead_too() {
    for seed in 0..20 {
        let mut rig = rig(Policy::default(), 3, seed);
        rig.run(secs(30), steady([30, 32, 90]));
        assert!(rig.until_move(steady([DEAD, DEAD, 90])) < secs(6));
        assert_eq!(rig.wanted(), Some(C), "seed {seed}");
    }
}

#[test]
fn stale_measurements_hand_the_destination_back_to_bgp() {
    let mut rig = rig(Policy::default(), 2, 1);
    rig.until_move(steady([80, 30]));
    assert!((secs(28)..secs(40)).contains(&rig.until_move(steady([DEAD; 2]))));
    assert_eq!((rig.wanted(), rig.reasons()), (Some(A), vec!["better-path", "stale"]));
    assert_eq!(rig.view(B).state, PathState::Unknown);
}

#[test]
fn destinations_that_fail_together_move_together() {
    for seed in 0..10 {
        let mut rig = Rig::new(2_000, seed);
        for _ in 0..30 {
            rig.add(&Arc::default(), 2, A);
        }
        rig.run(secs(30), steady([30, 35]));
        rig.run(secs(1), steady([DEAD, 35]));
        assert_eq!(rig.reasons(), ["path-down"; 30], "seed {seed}");
    }
}

#[test]
fn a_check_of_the_whole_link_moves_only_what_is_dead() {
    let mut rig = Rig::new(2_000, 1);
    for _ in 0..30 {
        rig.add(&Arc::default(), 2, A);
    }
    rig.run(secs(30), steady([30, 35]));
    rig.run(secs(20), |now, probe| steady([if probe.destination.0 < 10 { DEAD } else { 30 }, 35])(now, probe));
    assert_eq!(rig.moves.len(), 10);
    assert!(rig.moves.iter().all(|moved| moved.destination.0 < 10));
}

#[test]
fn loss_of_carrier_or_of_the_route_acts_at_once() {
    let faults: [fn(&mut Rig); 2] =
        [|rig| rig.controller.set_carrier(rig.now, B, false), |rig| rig.offer(&[A, C], Some(A))];
    for (fault, reason) in faults.into_iter().zip(["carrier-lost", "route-withdrawn"]) {
        let mut rig = rig(Policy::default(), 3, 1);
        rig.until_move(steady([80, 30, 50]));
        fault(&mut rig);
        rig.run(Duration::ZERO, |_, _| None);
        assert_eq!((rig.wanted(), rig.reasons()), (Some(C), vec!["better-path", reason]));
    }
}

#[test]
fn a_path_proves_itself_before_traffic_returns_and_longer_after_each_relapse() {
    let mut rig = rig(Policy::default(), 2, 1);
    rig.run(secs(30), steady([30, 80]));
    for probation in [30, 60, 120] {
        rig.until_move(steady([DEAD, 80]));
        // Longer than any blip.
        rig.run(secs(5), steady([DEAD, 80]));
        let took = rig.until_move(steady([30, 80]));
        assert!((secs(probation)..secs(probation + 8)).contains(&took), "{took:?}");
    }
}

#[test]
fn a_sudden_rise_in_delay_is_not_taken_for_loss() {
    let mut rig = rig(Policy::default(), 2, 1);
    rig.run(secs(30), steady([30, 250]));
    rig.run(secs(30), steady([150, 250]));
    assert_eq!((rig.view(A).loss.lost, rig.controller.counters().lost, rig.reasons()), (0, 0, vec![]));
}

/// A target that answers by a token bucket. One reply in fifty is 50 ms late.
fn limited(rtts: [u64; 2], per_second: f64, depth: f64, seed: u64) -> impl FnMut(Time, &Probe) -> Option<Duration> {
    let mut random = Random::seed_from_u64(seed);
    let mut tokens = depth;
    let mut refilled = Time::ZERO;
    move |now, probe| {
        tokens = f64::min(depth, tokens + per_second * (now - refilled).as_secs_f64());
        refilled = now;
        let answered = tokens >= 1.0;
        tokens -= f64::from(u8::from(answered));
        steady(rtts)(now, probe).filter(|_| answered).map(|rtt| rtt + ms(50) * u32::from(random.random_bool(0.02)))
    }
}

#[test]
fn a_target_that_limits_its_rate_moves_nothing() {
    for (seed, (per_second, depth)) in (0..24).zip([(1.0, 6.0), (1.5, 1.0), (2.0, 3.0), (5.0, 2.0)].into_iter().cycle())
    {
        let mut rig = rig(Policy::default(), 2, seed);
        rig.run(secs(1_800), limited([25, 30], per_second, depth, seed));
        assert_eq!(rig.reasons(), [""; 0], "seed {seed}");
    }
}

#[test]
fn a_target_that_limits_its_rate_but_mostly_answers_shows_the_faster_path() {
    for (seed, (per_second, depth)) in (0..8).zip([(2.0, 3.0), (5.0, 2.0)].into_iter().cycle()) {
        let mut rig = rig(Policy::default(), 2, seed);
        rig.run(secs(600), limited([80, 30], per_second, depth, seed));
        assert_eq!((rig.wanted(), rig.reasons().len()), (Some(B), 1), "seed {seed}");
    }
}

#[test]
fn a_dead_path_is_left_even_for_a_lossy_one() {
    for (loss, limit) in [(0.1, 15), (0.5, 60)] {
        for seed in 0..10 {
            let mut rig = rig(Policy::default(), 2, seed);
            rig.run(secs(100), noisy([(30.0, 1.0, 0.0), (30.0, 1.0, loss)], seed));
            assert!(rig.until_move(noisy([(30.0, 1.0, 1.0), (30.0, 1.0, loss)], seed)) < secs(limit), "seed {seed}");
        }
    }
}
