//! Floods, and what keeps the cost bounded.

use std::net::{IpAddr, Ipv4Addr};

use etherparse::IpNumber;

use super::super::budget::{Budget, REVIEW_INTERVAL, Usage};
use super::super::stamps::Stamps;
use super::*;
use crate::engine::passive::observation::MAX_OBSERVATIONS_A_SECOND;

fn host(number: u32) -> SocketAddr {
    (Ipv4Addr::from_bits((20 << 24) + number), 443).into()
}

#[test]
fn a_syn_flood_from_outside_and_what_it_draws_leave_no_trace() {
    let mut wire = Wire::new();
    for number in 0..1_000 {
        wire.far = host(number);
        let drawn = with_options(TcpHeader { syn: true, ..wire.outbound(0) }, &SEGMENT_SIZE);
        let reset = TcpHeader { rst: true, ..wire.outbound(0) };
        wire.receive(&syn(wire.far, wire.near, 0)).send(&drawn, 0).wait(2).send(&drawn, 0).send(&reset, 20);
    }
    assert_eq!((wire.watcher.flow_count(), wire.settle(), wire.bytes()), (0, vec![], 0));
}

#[test]
fn our_own_tcp_probes_are_not_traffic() {
    let mut wire = Wire::new();
    let probe = with_options(syn(wire.near, wire.far, FIRST - 1), &[]);
    assert_eq!(wire.send(&probe, 0).wait(40).syn_ack().settle(), []);
}

#[test]
fn a_scan_from_inside_leaves_room_for_traffic_and_the_table_stays_bounded() {
    let mut wire = Wire::new();
    for number in 0..2_000 {
        wire.far = host(number);
        wire.syn().wait(1);
    }
    assert_eq!(wire.watcher.flow_count(), MAX_FLOWS / 4);
    for number in 2_000..4_000 {
        wire.far = host(number);
        wire.data(0, 1_000);
    }
    assert_eq!((wire.watcher.flow_count(), wire.counts().0 as usize), (MAX_FLOWS, MAX_FLOWS / 4 * 3));
    assert_eq!(wire.wait(31_000).watcher.flow_count(), 0);
}

#[test]
fn the_engine_gets_a_bounded_number_of_observations_and_stalls_come_first() {
    let mut wire = Wire::new();
    let roomy = Settings { max_flows: 1 << 16, ..wire.watcher.settings().clone() };
    wire.watcher.reconfigure(Time::ZERO, roomy);
    for number in 0..MAX_OBSERVATIONS_A_SECOND / 2 {
        wire.far = host(number);
        wire.data(0, 1_000);
    }
    wire.wait(260).data(0, 1_000);
    assert!(wire.observations.len() <= MAX_OBSERVATIONS_A_SECOND as usize / 4);
    assert!(wire.observations.last().unwrap().seen.stall.is_some());
}

#[test]
fn volumes_to_any_number_of_hosts_take_a_fixed_space_and_keep_their_proportions() {
    let mut wire = Wire::new();
    let busy: IpAddr = [198, 18, 1, 7].into();
    for number in 0..20_000 {
        let to = if number >= 10_000 && number % 2 == 0 { busy } else { host(number).ip() };
        wire.frame(A, true, &frame(ROUTER, GATEWAY, &[], &ip(wire.near.ip(), to, IpNumber::UDP, &[], 80)));
    }
    let to_busy: u64 = wire.wait(300).volumes.iter().filter(|sent| sent.host == busy).map(|sent| sent.bytes).sum();
    assert!(wire.volumes.len() < 1_300 && to_busy.abs_diff(500_000) < 100_000, "{to_busy}");
    assert_eq!(wire.bytes(), 2_000_000);
}

#[test]
fn a_packet_that_was_drawn_at_random_stands_for_the_rest_and_one_of_a_watched_flow_for_itself() {
    let mut wire = Wire::new();
    let sample = Sample::everything(7).scaled(0.125);
    wire.watcher.set_sample(wire.now, sample);
    for is_watched in [true, false] {
        wire.far = (0..).map(host).find(|far| sample.contains(wire.near, *far) == is_watched).unwrap();
        let found = (wire.data(0, 960).counts().0, wire.bytes());
        assert_eq!(found, if is_watched { (1, 1_000) } else { (0, 8_000) });
    }
    let without = Settings { counts_volumes: false, ..wire.watcher.settings().clone() };
    wire.watcher.reconfigure(wire.now, without);
    assert_eq!(wire.data(960, 960).bytes(), 0);
}

#[test]
fn the_share_settles_within_the_budget_and_grows_back() {
    // A usage at so many cores if every flow were watched.
    let settle = |budget: &mut Budget, mut sample: Sample, cores: f64, reviews| {
        for _ in 0..reviews {
            let cpu = REVIEW_INTERVAL.mul_f64((cores * sample.share().0).min(1.0));
            sample = budget.review(sample, Usage { span: REVIEW_INTERVAL, cpu, ..Usage::default() }, Share(0.05));
        }
        sample
    };
    let mut budget = Budget::default();
    let flooded = settle(&mut budget, Sample::everything(7), 4.0, 3);
    assert!((0.025..=0.05).contains(&(4.0 * flooded.share().0)), "{flooded:?}");
    assert_eq!(settle(&mut budget, flooded, 4.0, 100), flooded);
    let calm = settle(&mut budget, flooded, 0.01, 12);
    assert_eq!(calm, Sample::everything(7));

    let idle = Usage { span: REVIEW_INTERVAL, ..Usage::default() };
    for usage in
        [Usage { dropped: 1, ..idle }, Usage { observations: 20_000, ..idle }, Usage { packets: 1 << 20, ..idle }]
    {
        assert!(budget.review(calm, usage, Share(0.05)).share() <= Share(0.5), "{usage:?}");
    }
}

#[test]
fn stamps_keep_their_distances_and_a_step_of_the_wall_clock_is_noticed() {
    let at = |millis| Time::ZERO + ms(millis);
    let wall = |millis| Duration::from_secs(1_700_000_000) + ms(millis);
    let mut stamps = Stamps::default();
    assert!(!stamps.compare_clocks(at(100), wall(100), at(100)));
    // The second is a pause between the readings.
    assert!(!stamps.compare_clocks(at(200), wall(200), at(200)) && !stamps.compare_clocks(at(300), wall(300), at(350)));
    assert_eq!([150, 190].map(|stamp| stamps.time_of(wall(stamp), at(400))), [Some(at(150)), Some(at(190))]);
    assert_eq!(stamps.time_of(wall(5_000), at(400)), None);
    assert!(stamps.compare_clocks(at(500), wall(5_500), at(500)));
    assert_eq!(stamps.time_of(wall(5_600), at(700)), Some(at(600)));
}
