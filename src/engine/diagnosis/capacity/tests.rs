use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::engine::control::Random;

const SIZE: u16 = 1_500;
const TURN: Duration = Duration::from_millis(25);
/// Milliseconds: a gigabit port.
const SENDING_GAP: f64 = 0.012;

/// A token bucket with a queue. With a burst of one packet it is a plain link.
#[derive(Clone, Copy)]
struct Shaper {
    megabits: f64,
    burst: usize,
    queue: usize,
}

const fn shaper(megabits: f64, burst: usize) -> Shaper {
    Shaper { megabits, burst, queue: 1_000 }
}

impl Shaper {
    fn pass(self, packets: &mut [Option<f64>]) {
        let gap = f64::from(SIZE) * 8.0 / self.megabits / 1e3;
        let mut departures: Vec<f64> = Vec::new();
        let mut earned = f64::NEG_INFINITY;
        for packet in packets {
            *packet = packet.filter(|at| departures.iter().filter(|left| *left > at).count() < self.queue).map(|at| {
                earned = (earned + gap).max(at - gap * (self.burst - 1) as f64);
                at.max(earned)
            });
            departures.extend(*packet);
        }
    }
}

#[derive(Clone, Copy)]
struct Path {
    out: Shaper,
    back: Shaper,
    /// Of each train.
    replies: usize,
    /// The chance that other traffic holds up the second half of a train.
    disturbance: f64,
}

const OPEN: Path = Path { out: shaper(1e4, 1), back: shaper(1e4, 1), replies: usize::MAX, disturbance: 0.0 };

/// Also checks that the allowance is kept.
fn measure(path: Path, allowance: Allowance) -> Result<BitRate, Doubt> {
    let mut random = Random::seed_from_u64(1);
    let mut estimator = Estimator::new(Time::ZERO, allowance, SIZE, Filler::TimestampRequest);
    let mut pace = RateCap::new(allowance.longest_train as u32);
    let mut now = Time::ZERO;
    while !estimator.is_done(now) {
        if let Some(train) = estimator.due(now) {
            assert!((0..train.length).all(|_| pace.take(now)));
            let departure = |place| now + Millis(SENDING_GAP * place as f64).duration();
            estimator.on_sent(train, &Vec::from_iter((0..train.length).map(departure)));
            let mut packets: Vec<_> = (0..train.length).map(|place| Some(place as f64 * SENDING_GAP)).collect();
            path.out.pass(&mut packets);
            let held_up = if random.random_bool(path.disturbance) { random.random_range(3.0..20.0) } else { 0.0 };
            for (place, packet) in packets.iter_mut().enumerate() {
                let is_filler = train.filler.is_some() && place != 0 && place != train.length - 1;
                let delay = if 2 * place > train.length { held_up } else { 0.0 };
                *packet = packet.filter(|_| !is_filler && place < path.replies).map(|at| at + delay);
            }
            if !allowance.is_one_way {
                path.back.pass(&mut packets);
            }
            let (_, _, passage) = estimator.under_way().unwrap();
            for (place, at) in packets.into_iter().enumerate().filter_map(|(place, at)| Some((place, at?))) {
                passage.note(place, Millis(30.0 + at));
            }
        }
        now = now + TURN;
        estimator.advance(now);
    }
    assert!(estimator.packets_sent <= allowance.packets());
    estimator.result()
}

fn by_echo(path: Path) -> Result<BitRate, Doubt> {
    measure(path, Allowance::new(false, 500))
}

fn one_way(path: Path) -> Result<BitRate, Doubt> {
    measure(path, Allowance::new(true, 500))
}

fn is_near(result: Result<BitRate, Doubt>, megabits: f64) -> bool {
    result.is_ok_and(|rate| (rate.0 / 1e6 / megabits - 1.0).abs() < 0.01)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn a_shapers_burst_does_not_raise_the_result(megabits in 1.0..200.0, burst in 1..22_usize) {
        let path = Path { out: shaper(megabits, burst), ..OPEN };
        prop_assert!(is_near(by_echo(path), megabits), "{:?}", by_echo(path));
        let path = Path { out: shaper(megabits, 6 * burst), ..OPEN };
        prop_assert!(is_near(one_way(path), megabits), "{:?}", one_way(path));
    }

    #[test]
    fn no_times_from_a_far_clock_cause_a_panic(times in prop::collection::vec(prop::option::weighted(0.99, -2e12..2e12), 240)) {
        let mut estimator = Estimator::new(Time::ZERO, Allowance::new(true, 500), SIZE, Filler::EchoReply);
        for now in (0..=45).map(|second| Time::ZERO + Duration::from_secs(second)) {
            estimator.advance(now);
            let Some(train) = estimator.due(now) else { continue };
            estimator.on_sent(train, &vec![now; train.length]);
            let (_, _, passage) = estimator.under_way().unwrap();
            for (place, time) in times.iter().enumerate().filter_map(|(place, time)| Some((place, (*time)?))) {
                passage.note(place, Millis(time));
            }
        }
        prop_assert!(estimator.result().ok().is_none_or(|rate| rate.0.is_finite() && rate.0 >= 0.0));
    }
}

#[test]
fn the_least_delayed_train_counts() {
    assert!(is_near(one_way(Path { out: shaper(20.0, 1), disturbance: 0.5, ..OPEN }), 20.0));
}

#[test]
fn a_short_queue_shortens_the_trains() {
    assert!(is_near(by_echo(Path { out: Shaper { queue: 10, ..shaper(50.0, 8) }, ..OPEN }), 50.0));
}

#[test]
fn a_narrower_way_back_spoils_echoes_but_not_one_way_times() {
    for back in [2.0, 15.0] {
        let path = Path { out: shaper(20.0, 2), back: shaper(back, 2), ..OPEN };
        assert!(matches!(by_echo(path), Err(Doubt::WayBack { .. })), "{:?}", by_echo(path));
        assert!(is_near(one_way(path), 20.0));
    }
    assert!(is_near(by_echo(Path { out: shaper(20.0, 2), back: shaper(20.0, 2), ..OPEN }), 20.0));
}

#[test]
fn what_cannot_be_measured_is_unknown_for_its_reason() {
    let narrow = Path { out: shaper(20.0, 1), ..OPEN };
    assert_eq!(by_echo(Path { replies: 0, ..narrow }), Err(Doubt::Silent));
    assert_eq!(by_echo(Path { replies: 5, ..narrow }), Err(Doubt::Losses { answered: 10, sent: 30 }));
    assert!(matches!(by_echo(OPEN), Err(Doubt::NotSpread { .. })));
    assert!(matches!(by_echo(Path { out: shaper(20.0, 100), ..OPEN }), Err(Doubt::NotSpread { .. })));
    assert_eq!(measure(narrow, Allowance::new(false, 9)), Err(Doubt::NoRoomUnderCap));
}
