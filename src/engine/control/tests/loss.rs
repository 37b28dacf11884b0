//! Leaving a path that is lossy but alive, and what the probes for that may cost.

use super::failover::median;
use super::*;
use crate::config::Switch;
use crate::engine::control::host_cap::MAX_PER_HOST;

fn time_to_leave(policy: &Policy, loss: f64) -> Duration {
    let time = |seed| {
        let mut rig = rig(policy.clone(), 2, seed);
        rig.run(secs(60), steady([20, 25]));
        rig.until_move(noisy([(20.0, 2.0, loss), (25.0, 2.0, 0.0)], seed))
    };
    median((0..21).map(time).collect())
}

#[test]
fn a_lossy_path_is_left_in_seconds_and_the_sooner_the_more_it_loses() {
    for (loss, limit) in [(0.2, 10), (0.05, 35), (0.02, 100)] {
        let took = time_to_leave(&Policy::default(), loss);
        assert!(took <= secs(limit), "{took:?} at {loss}");
    }
}

#[test]
fn a_loss_bound_is_seen_to_be_broken_before_the_window_shows_it() {
    let took = time_to_leave(&Policy::new(Switch::ChooseGood), 0.2);
    assert!(took <= secs(12), "{took:?}");
}

#[test]
fn a_move_for_loss_is_explained_by_the_counts() {
    let mut rig = rig(Policy::new(Switch::ChooseBest), 2, 1);
    rig.run(secs(60), steady([20, 25]));
    rig.until_move(noisy([(20.0, 0.0, 0.1), (25.0, 0.0, 0.0)], 1));
    let why = rig.moves[0].explain("a", "b");
    assert!(why.starts_with("a lost ") && why.contains(" probes while b lost 0 of "), "{why}");
}

#[test]
fn loss_that_costs_less_than_the_delay_it_would_save_moves_nothing() {
    for seed in 0..5 {
        let mut rig = rig(Policy::default(), 2, seed);
        rig.run(secs(900), noisy([(20.0, 2.0, 0.02), (150.0, 2.0, 0.0)], seed));
        assert_eq!(rig.moves, [], "seed {seed}");
    }
}

#[test]
fn traffic_returns_to_a_faster_path_only_once_its_loss_has_stopped() {
    for seed in 0..5 {
        let mut rig = rig(Policy::default(), 2, seed);
        rig.run(secs(200), steady([20, 45]));
        rig.run(secs(900), noisy([(20.0, 1.0, 0.1), (45.0, 1.0, 0.0)], seed));
        assert_eq!((rig.wanted(), rig.moves.len()), (Some(B), 1), "seed {seed}");
        assert!(rig.until_move(steady([20, 45])) < secs(180), "seed {seed}");
    }
}

#[test]
fn equally_lossy_paths_get_few_extra_probes() {
    const SEEDS: u64 = 5;
    let mut sent = 0;
    for seed in 0..SEEDS {
        let mut rig = rig(Policy::default(), 2, seed);
        rig.run(secs(3_600), noisy([(50.0, 5.0, 0.02); 2], seed));
        sent += rig.controller.counters().sent;
    }
    let scheduled = SEEDS * 2 * 3_600;
    assert!(sent * 10 <= scheduled * 13, "{sent} for {scheduled}");
}

#[test]
fn extra_probes_take_only_what_the_schedule_leaves_of_the_cap() {
    let mut rig = Rig::new(100, 1);
    for _ in 0..30 {
        rig.add(&Arc::default(), 2, A);
    }
    rig.run(secs(30), steady([20, 25]));
    rig.controller.report_samples(true);
    rig.run(secs(80), noisy([(20.0, 1.0, 0.05), (25.0, 1.0, 0.0)], 1));
    let samples = std::iter::from_fn(|| rig.controller.next_sample()).count();
    assert!(samples > 30 * 2 * 80 * 9 / 10, "{samples}");
}

#[test]
fn a_host_that_many_destinations_share_gets_no_more_than_its_cap_beyond_the_schedule() {
    const DESTINATIONS: usize = 20;
    let mut rig = Rig::new(2_000, 1);
    let links = LinkId::all(2).collect();
    let policy = Arc::new(Policy { sampling: crate::config::Sampling::Periodic, ..Policy::default() });
    for _ in 0..DESTINATIONS {
        let targets = vec![[198, 18, 0, 1].into()];
        let spec =
            Spec { targets, methods: &[TargetMethod::Echo], links, policy: Arc::clone(&policy), is_class: false };
        let id = rig.controller.add_destination(rig.now, spec);
        rig.controller.set_offer(rig.now, id, Offer { links, bgp_best: Some(A) });
    }
    rig.run(secs(30), steady([20, 25]));
    let mut sent = Vec::new();
    rig.run(secs(30), |now, probe| {
        sent.push(now);
        steady([DEAD, 25])(now, probe)
    });
    let allowed = 2 * DESTINATIONS + MAX_PER_HOST as usize;
    assert!(sent.windows(allowed + 1).all(|run| run[allowed] - run[0] >= ms(999)));
    assert_eq!(rig.reasons(), ["path-down"; DESTINATIONS]);
}

#[test]
fn grave_loss_does_not_wait_for_the_hold_but_does_so_only_once() {
    for seed in 0..5 {
        // A longer burst, so that chance makes no failover of this loss.
        let mut rig = rig(Policy { hold_time: secs(300), burst: 16, ..Policy::default() }, 2, seed);
        rig.until_move(steady([60, 20]));
        assert!(rig.until_move(noisy([(60.0, 1.0, 0.0), (20.0, 1.0, 0.3)], seed)) < secs(30), "seed {seed}");
        assert!(rig.until_move(noisy([(60.0, 1.0, 0.3), (20.0, 1.0, 0.0)], seed)) > secs(250), "seed {seed}");
    }
}

#[test]
fn extra_probes_are_spread_over_the_targets_that_answer_by_both_links() {
    let mut rig = Rig::new(2_000, 1);
    let links = LinkId::all(2).collect();
    let targets: Vec<std::net::IpAddr> = (1..=4).map(|host| [198, 18, 0, host].into()).collect();
    let methods = &[TargetMethod::Echo];
    let spec = Spec { targets: targets.clone(), methods, links, policy: Arc::default(), is_class: false };
    let id = rig.controller.add_destination(rig.now, spec);
    rig.controller.set_offer(rig.now, id, Offer { links, bgp_best: Some(A) });
    let is_filtered = |probe: &Probe| probe.target == targets[3] && probe.link == A;
    rig.run(secs(120), |now, probe| steady([20, 25])(now, probe).filter(|_| !is_filtered(probe)));

    rig.controller.suspect(rig.now, id, A);
    let mut received = [0; 4];
    rig.run(secs(10), |now, probe| {
        received[targets.iter().position(|target| *target == probe.target).unwrap()] += 1;
        steady([20, 25])(now, probe).filter(|_| !is_filtered(probe))
    });
    assert!(received[..3].iter().all(|count| (50..110).contains(count)) && received[3] <= 3, "{received:?}");

    let mut lossy = noisy([(20.0, 1.0, 0.1), (25.0, 1.0, 0.0)], 1);
    assert!(rig.until_move(|now, probe| lossy(now, probe).filter(|_| !is_filtered(probe))) < secs(60));
}

#[test]
fn a_suspicion_alone_moves_nothing_and_its_probes_are_bounded() {
    let mut rig = rig(Policy::default(), 2, 1);
    for _ in 0..60 {
        rig.run(secs(10), steady([20, 25]));
        rig.controller.suspect(rig.now, FIRST, A);
    }
    assert_eq!(rig.moves, []);
    // The schedule's 1,200, and ten for each burst.
    assert!(rig.controller.counters().sent < 1_200 + 600 + 500, "{:?}", rig.controller.counters());
}
