//! Steering by one-way delay, toward a far site that may be wrong about the time, lie or vanish.

use super::*;
use crate::config::{Method, Switch};
use crate::tools::sim::rig::answer;

/// By link: the way out and the way back, in milliseconds.
type Ways = [(f64, f64); 2];

const CALM: Ways = [(20.0, 20.0), (25.0, 25.0)];
const SLOW_OUT: Ways = [(140.0, 20.0), (25.0, 25.0)];
/// Far over `max-rtt`, and over the usual timeout.
const SLOW_BACK: Ways = [(20.0, 420.0), (25.0, 25.0)];

fn toward_peer(policy: Policy) -> Rig {
    let mut rig = Rig::new(2_000, 1);
    let links = LinkId::all(2).collect();
    let targets = vec![[198, 18, 1, 1].into()];
    let methods = Method::Auto.sized_ladder(true);
    rig.controller
        .add_destination(rig.now, Spec { targets, methods, links, policy: Arc::new(policy), is_class: false });
    rig.offer(&[A, B], Some(A));
    rig
}

/// `far` turns a probe's true way out into what the reflector says, or `None` if it does not answer.
fn run(rig: &mut Rig, seconds: u64, ways: Ways, mut far: impl FnMut(LinkId, f64) -> Option<f64>) {
    let mut random = Random::seed_from_u64(rig.controller.counters().sent);
    rig.run_with_replies(secs(seconds), |_, probe| {
        let (out, back) = ways[probe.link.index()];
        // A long queue is an uneven one.
        let [out, back] = [out, back].map(|delay| delay * (1.0 + 0.05 * normal(&mut random)));
        let kind = match probe.method {
            TargetMethod::Stamp => {
                ReplyKind::Reflected(Stamps { transit: Millis(far(probe.link, out)?), synchronised: true })
            }
            _ => answer(probe).kind,
        };
        (out + back).is_finite().then(|| (Millis(out + back).duration(), Reply { kind, ..answer(probe) }))
    });
}

fn ahead(offset: f64) -> impl Fn(LinkId, f64) -> Option<f64> {
    move |_, out| Some(out + offset)
}

fn method(rig: &Rig) -> Option<TargetMethod> {
    rig.controller.destination(FIRST).reference().map(|(_, method)| method)
}

fn clocks(rig: &Rig) -> Option<Clocks> {
    rig.controller.destination(FIRST).clocks()
}

#[test]
fn only_the_way_out_moves_traffic_under_every_policy_and_any_clock_offset() {
    use Switch::*;
    for switch in [ChooseBest, ChooseGood, ChooseBestChooseGood, Sociable, Cumulative] {
        // The last is a reflector that has not been told the time since 1970.
        for offset in [0.0, 7.0, 5e3, -5e3, -1.8e12] {
            let mut rig = toward_peer(Policy { max_one_way_delay: Some(ms(60)), ..Policy::new(switch) });
            for ways in [CALM, SLOW_BACK, CALM] {
                run(&mut rig, 60, ways, ahead(offset));
                assert_eq!(rig.reasons(), [""; 0], "{switch}, {offset}");
            }
            run(&mut rig, 30, SLOW_OUT, ahead(offset));
            assert_eq!((rig.wanted(), rig.moves.len()), (Some(B), 1), "{switch}, {offset}");
        }
    }
}

#[test]
fn the_bound_is_on_the_true_one_way_delay_with_synchronised_clocks_and_else_on_half_the_rtt() {
    let outcome = |offset| {
        let mut rig = toward_peer(Policy { max_one_way_delay: Some(ms(45)), ..Policy::new(Switch::ChooseGood) });
        run(&mut rig, 60, [(60.0, 10.0), (30.0, 40.0)], ahead(offset));
        (rig.wanted(), rig.view(A).quality.unwrap().one_way_delay().0, clocks(&rig))
    };
    let (wanted, delay, clocks) = outcome(0.0);
    assert!(wanted == Some(B) && (delay - 60.0).abs() < 3.0 && clocks == Some(Clocks::Synchronised), "{delay}");
    let (wanted, delay, clocks) = outcome(5e3);
    assert!(wanted == Some(A) && (delay - 35.0).abs() < 3.0, "{delay}");
    assert!(matches!(clocks, Some(Clocks::Apart(offset)) if (offset.0 - 5e3).abs() < 15.0), "{clocks:?}");
}

#[test]
fn a_step_of_the_far_clock_moves_nothing() {
    let mut rig = toward_peer(Policy::default());
    for offset in [0.0, 5e3, -3e3, 0.0] {
        run(&mut rig, 40, CALM, ahead(offset));
    }
    assert_eq!((rig.moves.len(), clocks(&rig)), (0, Some(Clocks::Synchronised)));
}

#[test]
fn timestamps_that_cannot_be_true_bring_back_rtt_steering() {
    // The slow link is made to look far faster, the fast one far slower, or both random.
    let lies: [fn(LinkId, f64) -> f64; 3] = [
        |link, out| if link == A { out - 900.0 } else { out },
        |link, out| if link == B { out + 170.0 } else { out },
        |_, out| out.fract() * 1e7,
    ];
    for lie in lies {
        let mut rig = toward_peer(Policy::default());
        run(&mut rig, 120, [(100.0, 20.0), (25.0, 25.0)], |link, out| Some(lie(link, out)));
        assert_eq!((rig.wanted(), rig.moves.len(), clocks(&rig)), (Some(B), 1, Some(Clocks::Implausible)));
    }
}

#[test]
fn feedback_counts_only_as_far_as_our_own_replies_bear_it_out() {
    let mut rig = toward_peer(Policy::default());
    let mut delay_with = |reported: f64| {
        rig.controller.set_reported(FIRST, A, Some(Millis(reported)));
        run(&mut rig, 30, CALM, ahead(0.0));
        rig.view(A).quality.unwrap().one_way_delay().0
    };
    delay_with(20.0);
    assert_eq!(delay_with(20.125), 20.125);
    assert!((20.0..22.0).contains(&delay_with(1e9)) && (18.0..20.0).contains(&delay_with(-1e9)));
    assert_eq!(rig.moves.len(), 0);
}

#[test]
fn a_reflector_that_vanishes_brings_back_rtt_steering_until_it_returns() {
    let mut rig = toward_peer(Policy::default());
    run(&mut rig, 30, CALM, ahead(0.0));
    run(&mut rig, 15, CALM, |_, _| None);
    assert_eq!((method(&rig), clocks(&rig), rig.moves.len()), (Some(TargetMethod::Echo), None, 0));
    // Not while one provider filters it.
    run(&mut rig, 400, CALM, |link, out| (link == A).then_some(out));
    assert_eq!((method(&rig), rig.moves.len()), (Some(TargetMethod::Echo), 0));
    run(&mut rig, 30, [(20.0, 60.0), (25.0, 25.0)], |_, _| None);
    assert_eq!(rig.reasons(), ["better-path"]);
    run(&mut rig, 20, CALM, ahead(0.0));
    assert_eq!(method(&rig), Some(TargetMethod::Stamp));
}

#[test]
fn echo_takes_over_at_once_even_if_many_probes_leave_within_a_timeout() {
    for slot in [ms(250), secs(1), secs(2)] {
        let mut rig = toward_peer(Policy { slot, ..Policy::default() });
        run(&mut rig, 10, CALM, ahead(0.0));
        run(&mut rig, 4, CALM, |_, _| None);
        assert_eq!((method(&rig), rig.moves.len()), (Some(TargetMethod::Echo), 0), "{slot:?}");
    }
}

#[test]
fn a_black_hole_toward_a_peer_is_left_within_four_seconds() {
    let mut rig = toward_peer(Policy::default());
    run(&mut rig, 30, CALM, ahead(0.0));
    run(&mut rig, 4, [(f64::INFINITY, 20.0), (25.0, 25.0)], ahead(0.0));
    assert_eq!(rig.reasons(), ["path-down"]);
}

#[test]
fn it_tells_when_the_penalty_keeps_traffic_off_a_better_path() {
    let mut rig =
        toward_peer(Policy { penalty_limit: 1, hold_time: secs(1), penalty_half_life: secs(600), ..Policy::default() });
    let mut damped_after = |ways| {
        run(&mut rig, 30, ways, ahead(0.0));
        rig.controller.is_damped(rig.now, FIRST)
    };
    let mirrored = [SLOW_OUT[1], SLOW_OUT[0]];
    assert_eq!([SLOW_OUT, mirrored, SLOW_OUT, mirrored].map(&mut damped_after), [false, false, true, false]);
}

#[test]
fn replies_lost_on_the_way_back_are_no_loss_once_the_far_site_gives_receipts() {
    // The receipts come before the timeout, after it, or never.
    for (lag, moves) in [(Some(1), 0), (Some(5), 0), (None, 1)] {
        let mut rig = toward_peer(Policy::default());
        let mut random = Random::seed_from_u64(1);
        let mut receipts = VecDeque::from(vec![Vec::new(); lag.unwrap_or(2_000)]);
        for _ in 0..1_200 {
            let mut arrived = Vec::new();
            rig.run_with_replies(ms(250), |_, probe| {
                arrived.push(probe.id);
                let kind = ReplyKind::Reflected(Stamps { transit: Millis(20.0), synchronised: true });
                let is_back = probe.link == B || random.random_bool(0.75);
                (is_back && probe.method == TargetMethod::Stamp).then_some((ms(40), Reply { kind, ..answer(probe) }))
            });
            receipts.push_back(arrived);
            for id in receipts.pop_front().into_iter().flatten() {
                rig.controller.on_receipt(rig.now, id);
            }
        }
        assert_eq!(rig.moves.len(), moves, "{lag:?}: {:?}", rig.reasons());
        assert_eq!(rig.view(A).loss.lost < 2, moves == 0);
    }
}
