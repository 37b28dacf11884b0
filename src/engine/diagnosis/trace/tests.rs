use rand::{RngExt, SeedableRng};

use super::*;
use crate::engine::control::Random;

const TURN: Duration = Duration::from_millis(25);

/// A router, or as the last of a path the target.
#[derive(Clone, Copy, Default)]
struct Node {
    /// Of all that comes to it.
    loss: f64,
    /// Replies a second, after a burst of six.
    limit: Option<f64>,
    is_silent: bool,
}

const SOUND: Node = Node { loss: 0.0, limit: None, is_silent: false };
const SILENT: Node = Node { is_silent: true, ..SOUND };
const LINUX: Node = Node { limit: Some(1.0), ..SOUND };

fn lossy(loss: f64) -> Node {
    Node { loss, ..SOUND }
}

struct Run {
    findings: Vec<Finding>,
    took: Duration,
    /// By way: the probes that came to the target.
    at_target: Vec<u32>,
}

fn trace(paths: &[&[Node]], seed: u64) -> Run {
    let mut random = Random::seed_from_u64(seed);
    let mut tracer = Tracer::new(Time::ZERO, paths.len());
    let mut tokens: Vec<Vec<f64>> = paths.iter().map(|path| vec![6.0; path.len()]).collect();
    let mut at_target = vec![0; paths.len()];
    let mut now = Time::ZERO;
    while !tracer.is_done() {
        assert!(now.elapsed() <= LONGEST + TIMEOUT + TURN);
        for probe in tracer.due(now) {
            tracer.on_sent(now, probe);
            let path = paths[probe.way];
            let passed = probe.ttl.map_or(path.len(), |ttl| path.len().min(ttl.into()));
            if path[..passed].iter().any(|node| random.random::<f64>() < node.loss) {
                continue;
            }
            let is_target = passed == path.len();
            at_target[probe.way] += u32::from(is_target);
            assert!(probe.may_reach_target || !is_target);
            let left = &mut tokens[probe.way][passed - 1];
            if !path[passed - 1].is_silent && *left >= 1.0 {
                *left -= 1.0;
                let router = IpAddr::from([10, probe.way as u8, passed as u8, 1]);
                let answer = if is_target { Answer::Target } else { Answer::Expired(router) };
                tracer.on_reply(probe.way, probe.number, answer, Some(now + TURN / 2));
            }
        }
        for (left, node) in tokens.iter_mut().flatten().zip(paths.iter().copied().flatten()) {
            *left = node.limit.map_or(6.0, |rate| (*left + rate * TURN.as_secs_f64()).min(6.0));
        }
        now = now + TURN;
        tracer.advance(now);
    }
    Run { findings: (0..paths.len()).map(|way| tracer.finding(way)).collect(), took: now.elapsed(), at_target }
}

fn place_of_loss(finding: &Finding) -> Option<(u8, u8)> {
    let Some(Fault::Loss { behind, by, .. }) = finding.fault else { return None };
    Some((behind, by))
}

#[test]
fn a_loss_of_ten_to_twenty_percent_is_located_in_about_twenty_seconds() {
    for loss in [0.1, 0.2] {
        let path = [SOUND, SOUND, SOUND, lossy(loss), SOUND, SOUND, SOUND];
        let runs: Vec<Run> = (0..100).map(|seed| trace(&[&path, &[SOUND; 4]], seed)).collect();
        let is_right = |run: &&Run| place_of_loss(&run.findings[0]) == Some((3, 4)) && run.took.as_secs() <= 25;
        let right = runs.iter().filter(is_right).count();
        assert!(right >= 95, "{right} at {loss}");
        assert!(runs.iter().all(|run| run.findings[1].fault.is_none()));
    }
}

#[test]
fn loss_is_located_among_routers_that_all_answer_once_a_second() {
    let path = [LINUX, LINUX, Node { loss: 0.2, ..LINUX }, LINUX, SOUND];
    let places: Vec<_> = (0..40).map(|seed| place_of_loss(&trace(&[&path, &[SOUND; 3]], seed).findings[0])).collect();
    assert!(places.iter().filter(|place| **place == Some((2, 3))).count() >= 36, "{places:?}");
}

#[test]
fn routers_that_limit_their_replies_are_not_blamed_even_if_the_target_is_silent() {
    for rate in [0.5, 1.0, 2.0, 3.0, 4.0] {
        let limited = Node { limit: Some(rate), ..SOUND };
        let run = trace(&[&[SOUND, limited, SILENT, limited, SOUND]], 0);
        let finding = &run.findings[0];
        let marks: Vec<bool> = finding.hops.iter().map(|hop| hop.limits_replies).collect();
        assert_eq!((finding.fault, marks), (None, vec![false, true, false, true, false]), "{rate}: {finding:?}");
        assert!(run.took.as_secs() <= 12);
        assert_eq!(trace(&[&[SOUND, SOUND, limited, SILENT]], 0).findings[0].fault, None);
    }
    assert_eq!(trace(&[&[LINUX, LINUX, LINUX, SILENT]], 0).findings[0].fault, None);
}

#[test]
fn a_dead_end_is_a_fault_only_if_another_way_gets_further() {
    let cut = [LINUX, LINUX, lossy(1.0), SOUND];
    assert_eq!(trace(&[&cut, &[SOUND; 3]], 0).findings[0].fault, Some(Fault::DeadEnd { behind: 2 }));
    let run = trace(&[&cut, &[SOUND, SOUND, SILENT], &[lossy(1.0)]], 0);
    let faults: Vec<_> = run.findings.iter().map(|finding| finding.fault).collect();
    assert_eq!(faults, [None, None, Some(Fault::DeadEnd { behind: 0 })]);
}

#[test]
fn the_last_routers_stand_in_for_a_silent_target() {
    let finding = &trace(&[&[SOUND, SOUND, lossy(0.2), SOUND, SILENT]], 0).findings[0];
    assert_eq!((finding.is_reached, place_of_loss(finding)), (false, Some((2, 3))));
}

#[test]
fn the_target_is_found_behind_a_long_run_of_silent_hops() {
    let path = [&[SOUND][..], &[SILENT; 12], &[SOUND, SOUND]].concat();
    let hops = &trace(&[&path], 0).findings[0].hops;
    assert!(hops.len() == 15 && hops[13].address.is_some() && hops[14].is_target, "{hops:?}");
}

#[test]
fn a_target_that_limits_its_replies_is_spared() {
    let path = [SOUND, SOUND, Node { limit: Some(2.0), ..SOUND }];
    let run = trace(&[&path, &path], 0);
    assert!(run.at_target.iter().all(|count| *count < 55), "{:?}", run.at_target);
}

#[test]
fn a_loop_and_a_refusal_are_told_and_a_void_probe_is_not_lost() {
    let router = |number: u8| IpAddr::from([10, 0, 0, number]);
    let mut tracer = Tracer::new(Time::ZERO, 3);
    for turn in 0..200 {
        let now = Time::ZERO + TURN * turn;
        for probe in tracer.due(now) {
            tracer.on_sent(now, probe);
            let answer = match (probe.way, probe.ttl.unwrap_or(64)) {
                (0 | 1, 1) => Answer::Expired(router(1)),
                (0, ttl) => Answer::Expired(router(2 + ttl % 2)),
                (1, _) => Answer::Refused(router(9)),
                _ => continue,
            };
            tracer.on_reply(probe.way, probe.number, answer, None);
        }
        tracer.void_pending();
        tracer.advance(now);
    }
    let [looping, refused, void] = [0, 1, 2].map(|way| tracer.finding(way));
    assert_eq!((looping.fault, looping.hops.len()), (Some(Fault::Loop { behind: 1 }), 4));
    assert_eq!((refused.refused_by, refused.hops.len()), (Some(router(9)), 2));
    assert_eq!(void.fault, None);
}
