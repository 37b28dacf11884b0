//! Each probe counts once; targets and methods; the probe cap.

use std::net::IpAddr;

use super::*;
use crate::config::TargetMethod::{Echo, Tcp, Timestamp};
use crate::engine::control::measure::window::LossCount;
use crate::tools::sim::rig::answer;

/// A measured destination without bursts, and its next probe, whose fate the test decides.
fn with_probe_in_flight() -> (Rig, Probe, Counters, LossCount) {
    let mut rig = rig(Policy { fast_failover: false, probes_per_slot: 1, ..Policy::default() }, 1, 1);
    rig.run(secs(100), steady([30]));
    let mut caught = None;
    while caught.is_none() {
        rig.run(ms(1), |_, probe| {
            caught = Some(*probe);
            None
        });
    }
    let counters = rig.controller.counters();
    let loss = rig.view(A).loss;
    (rig, caught.unwrap(), counters, loss)
}

impl Rig {
    /// Moves the clock on without sending anything.
    fn skip(&mut self, span: Duration) {
        self.now = self.now + span;
        self.controller.advance(self.now);
    }

    fn deliver(&mut self, reply: Reply) {
        self.controller.on_reply(self.now, self.now, reply);
    }
}

fn one_more(before: LossCount, lost: u32) -> LossCount {
    LossCount { lost: before.lost + lost, probes: before.probes + 1 }
}

#[test]
fn a_duplicate_reply_counts_once() {
    let (mut rig, probe, before, loss) = with_probe_in_flight();
    for _ in 0..3 {
        rig.deliver(answer(&probe));
    }
    assert_eq!(rig.controller.counters(), Counters { answered: before.answered + 1, ignored: 2, ..before });
    assert_eq!(rig.view(A).loss, one_more(loss, 0));
}

#[test]
fn a_late_reply_turns_its_loss_into_one_slow_sample() {
    let (mut rig, probe, before, loss) = with_probe_in_flight();
    rig.skip(ms(200));
    assert_eq!(rig.view(A).loss, one_more(loss, 1));
    for _ in 0..2 {
        rig.deliver(answer(&probe));
    }
    assert_eq!(rig.view(A).loss, one_more(loss, 0));
    assert_eq!(rig.controller.counters(), Counters { answered: before.answered + 1, late: 1, ignored: 1, ..before });
}

#[test]
fn a_reply_after_the_longest_timeout_stays_a_loss() {
    let (mut rig, probe, _, loss) = with_probe_in_flight();
    rig.skip(ms(200));
    rig.skip(secs(3));
    rig.deliver(answer(&probe));
    assert_eq!(rig.view(A).loss, one_more(loss, 1));
}

#[test]
fn a_reply_from_the_wrong_host_or_of_the_wrong_kind_is_ignored() {
    let (mut rig, probe, before, loss) = with_probe_in_flight();
    rig.deliver(Reply { target: "198.18.0.99".parse().unwrap(), ..answer(&probe) });
    rig.deliver(Reply { method: Tcp, ..answer(&probe) });
    rig.deliver(Reply { id: ProbeId::new(probe.id.number() + 1), ..answer(&probe) });
    assert_eq!(rig.controller.counters(), Counters { ignored: 3, ..before });
    rig.skip(ms(200));
    assert_eq!(rig.view(A).loss, one_more(loss, 1));
}

#[test]
fn an_icmp_error_is_one_loss_and_no_rtt() {
    let (mut rig, probe, _, loss) = with_probe_in_flight();
    for _ in 0..2 {
        rig.deliver(Reply { kind: ReplyKind::Undeliverable, ..answer(&probe) });
    }
    rig.skip(ms(200));
    assert_eq!(rig.view(A).loss, one_more(loss, 1));
}

#[test]
fn local_failures_and_stalls_are_not_loss() {
    let failures: [fn(&mut Rig, Probe); 4] = [
        |rig, probe| rig.controller.on_send_error(rig.now, probe.id),
        |rig, probe| rig.deliver(Reply { kind: ReplyKind::TooBig, ..answer(&probe) }),
        |rig, _| rig.controller.on_receive_overflow(rig.now + ms(1)),
        |rig, _| rig.skip(secs(3)),
    ];
    for fail in failures {
        let (mut rig, probe, before, loss) = with_probe_in_flight();
        fail(&mut rig, probe);
        rig.skip(ms(200));
        assert_eq!(
            (rig.view(A).loss, rig.controller.counters()),
            (loss, Counters { void: 1, delayed: rig.controller.counters().delayed, ..before })
        );
    }
}

#[test]
fn a_timeout_waits_while_a_local_change_is_examined_and_no_longer() {
    let examine = |rig: &mut Rig, steps: u32| {
        for _ in 0..steps {
            rig.controller.on_local_change(rig.now);
            rig.skip(ms(5));
        }
    };
    // The address was gone, nothing was amiss, and the changes never end.
    for (steps, deaf, lost) in [(40, true, 0), (40, false, 1), (1_000, false, 1)] {
        let (mut rig, _, before, _) = with_probe_in_flight();
        examine(&mut rig, steps);
        assert_eq!(rig.controller.counters().lost - before.lost, u64::from(steps == 1_000));
        if deaf {
            rig.controller.on_receive_overflow(rig.now);
        }
        rig.skip(ms(20));
        let after = rig.controller.counters();
        assert_eq!((after.lost - before.lost, after.void - before.void), (lost, 1 - lost));
    }
}

#[test]
fn sequence_numbers_wrap_without_a_lost_sample() {
    let mut rig = rig(Policy { probes_per_slot: 400, ..Policy::default() }, 2, 1);
    rig.controller.tracker = ProbeTracker::starting_at(ProbeId::new((1 << ProbeId::BITS) - 100));
    let mut numbers = Vec::new();
    rig.run(secs(3), |_, probe| {
        numbers.push(probe.id.number());
        Some(ms(300))
    });
    assert!(numbers.windows(2).any(|pair| pair == [(1 << ProbeId::BITS) - 1, 0]));
    let counters = rig.controller.counters();
    assert_eq!((counters.lost, counters.ignored), (0, 0));
    assert!(counters.answered > 200);
    assert_eq!(rig.view(A).quality.unwrap().rtt, Millis(300.0));
}

fn host(number: u8) -> IpAddr {
    [198, 18, 0, number].into()
}

fn with_targets(count: u8, seed: u64) -> Rig {
    let mut rig = Rig::new(2_000, seed);
    let links = LinkId::all(2).collect();
    let spec = Spec {
        is_class: false,
        targets: (1..=count).map(host).collect(),
        methods: &[Timestamp, Echo, Tcp],
        links,
        policy: Arc::default(),
    };
    rig.controller.add_destination(Time::ZERO, spec);
    rig.offer(&[A, B], Some(A));
    rig
}

#[test]
fn falls_back_to_the_best_method_that_the_target_answers() {
    for seed in 0..10 {
        for answered in [&[Timestamp, Echo, Tcp][..], &[Echo, Tcp], &[Tcp]] {
            let mut rig = with_targets(1, seed);
            rig.run(secs(30), |_, probe| answered.contains(&probe.method).then_some(ms(30)));
            assert_eq!(rig.controller.destination(FIRST).reference(), Some((host(1), answered[0])));
            assert_eq!([A, B].map(|link| (rig.view(link).state, rig.view(link).loss.lost)), [(PathState::Up, 0); 2]);
        }
    }
}

#[test]
fn a_dead_link_does_not_cause_a_fallback() {
    for seed in 0..20 {
        let mut rig = with_targets(1, seed);
        rig.run(secs(60), steady([DEAD, 30]));
        assert_eq!(rig.controller.destination(FIRST).reference(), Some((host(1), Timestamp)));
        assert_eq!(rig.wanted(), Some(B));
    }
}

#[test]
fn a_provider_that_filters_timestamp_requests_is_not_dead() {
    for seed in 0..20 {
        let mut rig = with_targets(1, seed);
        rig.run(secs(40), |_, probe| (probe.link == B || probe.method != Timestamp).then_some(ms(30)));
        assert_eq!(rig.controller.destination(FIRST).reference(), Some((host(1), Echo)), "seed {seed}");
        assert_eq!((rig.view(A).state, rig.reasons()), (PathState::Up, vec![]), "seed {seed}");
    }
}

#[test]
fn one_dead_host_is_not_a_dead_path() {
    for (seed, dead_by) in (0..20).zip([&[A, B][..], &[A], &[B]].into_iter().cycle()) {
        let mut rig = with_targets(2, seed);
        rig.run(secs(30), steady([30, 30]));
        let (failing, _) = rig.controller.destination(FIRST).reference().unwrap();
        rig.run(secs(60), |_, probe| (probe.target != failing || !dead_by.contains(&probe.link)).then_some(ms(30)));
        assert_ne!(rig.controller.destination(FIRST).reference().unwrap().0, failing, "seed {seed}");
        assert_eq!([A, B].map(|link| rig.view(link).state), [PathState::Up; 2], "seed {seed}");
        assert_eq!(rig.moves, [], "seed {seed}");
    }
}

#[test]
fn links_are_compared_on_one_target_only() {
    let mut rig = with_targets(3, 1);
    rig.run(secs(600), |_, probe| Some(ms(if probe.target == host(1) { 20 } else { 200 })));
    assert_eq!([A, B].map(|link| rig.view(link).quality.unwrap().jitter), [Millis(0.0); 2]);
    assert_eq!(rig.moves, []);
}

#[test]
fn a_target_that_answers_nowhere_is_unknown_not_lossy() {
    let mut rig = with_targets(2, 1);
    rig.run(secs(120), steady([DEAD, DEAD]));
    assert_eq!([A, B].map(|link| (rig.view(link).state, rig.view(link).loss.lost)), [(PathState::Unknown, 0); 2]);
    assert_eq!(rig.moves, []);
}

#[test]
fn no_second_holds_more_probes_than_the_cap_even_in_a_mass_failure() {
    let mut rig = Rig::new(50, 1);
    for _ in 0..60 {
        rig.add(&Arc::default(), 2, A);
    }
    let mut sent = Vec::new();
    for rtts in [[30, 40], [DEAD, 40]] {
        rig.run(secs(60), |now, probe| {
            sent.push(now);
            steady(rtts)(now, probe)
        });
    }
    assert!(sent.windows(51).all(|run| run[50] - run[0] >= secs(1)));
    assert!(rig.controller.overall_rate_share().0 < 0.5);
    assert_eq!(rig.reasons(), ["path-down"; 60]);
}

#[test]
fn a_short_cap_goes_first_to_important_and_to_busy_destinations() {
    let mut rig = Rig::new(20, 1);
    rig.add(&Arc::new(Policy { importance: 10.0, ..Policy::default() }), 2, A);
    for _ in 1..50 {
        rig.add(&Arc::default(), 2, A);
    }
    rig.controller.set_rate(DestinationId(1), BitRate(8e6));
    rig.run(secs(100), steady([30, 30]));
    let mut sent = [0_u32; 50];
    rig.run(secs(1_000), |_, probe| {
        sent[probe.destination.index()] += 1;
        Some(ms(30))
    });
    // Of 2,000 asked for, the weights 10, 3 and 1 are due 2,000, 1,012 and 337. Waiting at the cap costs a few.
    for (sent, due) in sent.into_iter().zip([2_000, 1_012, 337]) {
        assert!((due * 85 / 100..=due + 10).contains(&sent), "{sent} of {due}");
    }
}

#[test]
fn a_late_reply_that_cannot_be_timed_takes_its_loss_back() {
    let mut rig = rig(Policy { fast_failover: false, ..Policy::default() }, 2, 1);
    rig.run(secs(30), steady([30, 30]));
    let untimed = |probe: &Probe| Reply { kind: ReplyKind::Untimed, ..crate::tools::sim::rig::answer(probe) };
    rig.run_with_replies(secs(3), |_, probe| Some((ms(200), untimed(probe))));
    rig.run(secs(1), steady([30, 30]));
    let counters = rig.controller.counters();
    assert_eq!((rig.view(A).loss.lost, counters.lost, counters.void > 0), (0, 0, true));
}
