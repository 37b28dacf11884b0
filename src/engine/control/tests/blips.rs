//! Silences that end by themselves.

use super::*;

/// Each link drops everything for 200 ms in every 15 s, and the second is 40 ms slower.
fn handovers(now: Time, probe: &Probe) -> Option<Duration> {
    let phase = (now.elapsed().as_millis() + 7_000 * u128::from(probe.link.0)) % 15_000;
    steady([20, 60])(now, probe).filter(|_| phase >= 200)
}

#[test]
fn traffic_returns_quickly_after_a_blip_and_the_next_outage_is_no_relapse() {
    let mut rig = rig(Policy::default(), 2, 1);
    rig.run(secs(30), steady([30, 80]));
    rig.until_move(steady([DEAD, 80]));
    assert!(rig.until_move(steady([30, 80])) < secs(5));
    rig.run(secs(10), steady([DEAD, 80]));
    let took = rig.until_move(steady([30, 80]));
    assert!((secs(30)..secs(38)).contains(&took), "{took:?}");
}

#[test]
fn once_a_links_blips_are_known_they_move_nothing_but_a_black_hole_still_does() {
    for seed in 0..3 {
        let mut rig = Rig::new(2_000, seed);
        for _ in 0..30 {
            rig.add(&Arc::default(), 2, A);
        }
        rig.run(secs(20), steady([20, 60]));
        rig.run(secs(80), handovers);
        assert!((1..=10).contains(&rig.moves.len()), "seed {seed}: {:?}", rig.reasons());
        rig.moves.clear();
        rig.run(secs(120), handovers);
        assert_eq!(rig.moves, [], "seed {seed}");
        rig.run(secs(4), steady([DEAD, 60]));
        assert_eq!(rig.reasons(), ["path-down"; 30], "seed {seed}");
    }
}
