//! A queue that follows the traffic from link to link.

use super::*;
use crate::config::Switch;

/// An upload fills the queue of whichever link carries it, to 400 ms in two seconds.
fn upload(rig: &mut Rig, seconds: u64) {
    let mut queues = [0; 2];
    for _ in 0..seconds * 20 {
        let loaded = rig.wanted().unwrap().index();
        queues[loaded] = u64::min(queues[loaded] + 10, 400);
        queues[1 - loaded] = queues[1 - loaded].saturating_sub(50);
        rig.run(ms(50), steady(queues.map(|queue| 20 + queue)));
    }
}

fn after_upload(policy: Policy, seed: u64) -> Rig {
    let mut rig = rig(policy, 2, seed);
    rig.run(secs(30), steady([20, 20]));
    upload(&mut rig, 200);
    rig
}

#[test]
fn traffic_stays_once_its_queue_has_followed_it_and_says_so() {
    for seed in 0..20 {
        let mut rig = after_upload(Policy::default(), seed);
        assert_eq!(rig.moves.len(), 1, "seed {seed}: {:?}", rig.reasons());
        assert!(matches!(rig.controller.eligibility(rig.now, FIRST, A), Eligibility::OwnLoad { .. }));
        assert_eq!([rig.controller.next_own_load(), rig.controller.next_own_load()], [Some(FIRST), None]);
    }
}

#[test]
fn cumulative_stops_chasing_the_queue_too() {
    for seed in 0..10 {
        let rig = after_upload(Policy::new(Switch::Cumulative), seed);
        assert!(rig.moves.len() <= 3, "seed {seed}: {:?}", rig.reasons());
    }
}

#[test]
fn without_the_watch_traffic_is_chased_back_and_forth() {
    let rig = after_upload(Policy { own_load_time: Duration::ZERO, ..Policy::default() }, 1);
    assert!(rig.moves.len() >= 4, "{:?}", rig.reasons());
}

#[test]
fn traffic_that_stays_for_its_own_load_still_leaves_a_dead_path() {
    let mut rig = after_upload(Policy::default(), 1);
    assert!(rig.until_move(steady([20, DEAD])) < secs(6));
}

#[test]
fn a_delay_that_rises_long_after_the_move_is_not_the_sites_own() {
    let mut rig = rig(Policy::default(), 2, 1);
    rig.until_move(steady([250, 20]));
    rig.run(secs(60), steady([20, 20]));
    assert!(rig.until_move(steady([20, 250])) < secs(20));
}

#[test]
fn a_link_that_the_upload_has_not_tried_stays_open() {
    let mut rig = rig(Policy::default(), 3, 1);
    rig.run(secs(30), steady([20, 20, 60]));
    let mut queues = [0; 3];
    for _ in 0..200 * 20 {
        let loaded = rig.wanted().unwrap().index();
        for (link, queue) in queues.iter_mut().enumerate() {
            *queue = if link == loaded && link != 2 { u64::min(*queue + 10, 400) } else { queue.saturating_sub(50) };
        }
        rig.run(ms(50), steady([20 + queues[0], 20 + queues[1], 60]));
    }
    assert!(rig.moves.iter().any(|moved| moved.to == Some(LinkId(2))), "{:?}", rig.reasons());
}

#[test]
fn light_destinations_get_away_from_one_that_fills_the_queue() {
    for seed in 0..3 {
        let mut rig = rig(Policy::default(), 2, seed);
        let light: Vec<_> = (0..9).map(|_| rig.add(&Arc::default(), 2, A)).collect();
        rig.run(secs(30), steady([20, 20]));
        upload(&mut rig, 400);
        let settled = rig.moves.len();
        upload(&mut rig, 200);
        let beside_the_upload = light.iter().filter(|id| rig.controller.destination(**id).wanted() == rig.wanted());
        assert_eq!((rig.moves.len() - settled, beside_the_upload.count()), (0, 0), "seed {seed}");
    }
}
