//! Trials: what they find, what they leave alone, and the safety rules that bind them.

use proptest::prelude::{any, prop, prop_assert, proptest};

use super::*;
use crate::engine::control::Eligibility;
use crate::engine::passive::{MAX_TRIALS, TrialObstacle};

const HALF_A_MINUTE: Duration = Duration::from_secs(30);

impl World {
    fn healthy(more: &str, clients: u8, seed: u64) -> Self {
        let mut world = Self::new(more, clients, seed);
        world.run(12);
        world
    }

    fn time_to_move(&mut self, seconds: u64) -> Option<Duration> {
        let before = self.exit();
        self.time_until(seconds, |world| world.exit() != before)
    }

    fn on_trial() -> Self {
        let mut world = Self::silent(TRYING, 1);
        world.time_until(10, Self::is_trying).unwrap();
        world
    }
}

/// For the figures in the manual, `ROUTEPILOT_SEEDS` asks for more.
fn seeds() -> u64 {
    std::env::var("ROUTEPILOT_SEEDS").map_or(2, |seeds| seeds.parse().unwrap())
}

fn time_to_leave(clients: u8, seed: u64, fault: fn(&mut Treatment)) -> Option<Duration> {
    let mut world = World::healthy(TRYING, clients, seed);
    fault(&mut world.links[0]);
    let took = world.time_to_move(300);
    assert_eq!(world.site.reasons(), ["trial"]);
    took
}

#[test]
fn healthy_traffic_to_a_probed_destination_gets_no_trial() {
    let mut world = World::new(TRYING, 24, 1);
    world.links[0].loss = 0.002;
    world.run(300);
    assert_eq!((world.opened_on_trial, world.outcomes()), (0, vec![]));
}

#[test]
fn a_provider_that_drops_only_tcp_is_left() {
    let (_, longest) = over_seeds("all TCP dropped", seeds(), |seed| time_to_leave(24, seed, |a| a.dead = 1.0));
    assert!(longest < HALF_A_MINUTE);
}

#[test]
fn a_provider_that_has_dropped_tcp_from_the_start_is_left() {
    let mut world = World::new(TRYING, 24, 1);
    world.links[0].dead = 1.0;
    assert!(world.time_to_move(30).is_some());
}

#[test]
fn a_provider_that_drops_one_flow_in_four_is_left_within_30_s() {
    let (_, longest) =
        over_seeds("one flow in four dropped", seeds(), |seed| time_to_leave(24, seed, |a| a.dead = 0.25));
    assert!(longest < HALF_A_MINUTE);
}

#[test]
fn three_percent_loss_of_data_at_300_packets_a_second_is_left_within_30_s() {
    let (_, longest) = over_seeds("3 % of data lost", seeds(), |seed| time_to_leave(16, seed, |a| a.loss = 0.03));
    assert!(longest < HALF_A_MINUTE);
}

#[test]
fn a_prefix_that_answers_no_probe_is_steered_by_its_traffic() {
    let (_, longest) = over_seeds("no probe answered", seeds(), |seed| World::silent(TRYING, seed).time_to_move(300));
    assert!(longest < 2 * HALF_A_MINUTE);
}

#[test]
fn a_trials_choice_lasts_while_traffic_flows_and_goes_stale_when_it_stops() {
    let mut world = World::silent(TRYING, 1);
    world.run(400);
    assert_eq!((world.exit(), world.site.reasons()), (B, vec!["trial"]));
    assert!(world.opened_on_trial * 50 < world.opened);
    let clients = std::mem::take(&mut world.clients);
    assert!(world.time_to_move(35).is_some());
    assert_eq!(world.site.reasons(), ["trial", "stale"]);
    world.clients = clients;
    assert!(world.time_to_move(30).is_some());
}

#[test]
fn a_silent_prefix_leaves_a_link_that_dies_or_is_drained() {
    let changes: [fn(&mut World); 2] =
        [|world| world.links[1].dead = 1.0, |world| world.site.give(Event::Drained([B].into_iter().collect()))];
    for change in changes {
        let mut world = World::silent(TRYING, 1);
        world.run(60);
        change(&mut world);
        assert!(world.time_until(15, |world| world.exit() == A).is_some());
    }
}

#[test]
fn a_silent_prefix_is_steered_where_bgp_leaves_a_tie() {
    let mut world = World::silent(TRYING, 1);
    world.site.learn(PREFIX, path(VIA_B, &[65_002], &[]));
    assert!(world.time_to_move(60).is_some());
}

#[test]
fn loss_that_is_the_same_on_every_link_moves_nothing_and_gets_ever_fewer_trials() {
    let mut trials = 0;
    let mut moves = 0;
    for seed in 0..seeds() {
        for (dead, loss) in [(0.0, 0.03), (0.25, 0.0)] {
            let mut world = World::healthy(TRYING, 16, seed);
            for link in &mut world.links {
                *link = Treatment { dead, loss, ..*link };
            }
            world.run(240);
            assert!((1..=4).contains(&world.outcomes().len()), "{:?}", world.outcomes());
            trials += world.outcomes().len();
            moves += world.site.reasons().len();
        }
    }
    println!("equal loss: {moves} moves in {trials} trials");
    assert!(moves * 200 <= trials, "{moves}");
}

#[test]
fn good_probes_do_not_pull_traffic_back_until_a_trial_shows_that_the_fault_has_ended() {
    let mut world = World::healthy(TRYING, 24, 1);
    world.set_rtts([20, 60]);
    world.links[0].dead = 0.25;
    world.time_to_move(60).unwrap();
    assert_eq!(world.time_to_move(400), None);
    assert_eq!(world.destination().eligibility(world.site.now, A), Eligibility::Shunned);
    world.links[0].dead = 0.0;
    assert!(world.time_to_move(600).is_some());
    assert_eq!(world.site.reasons(), ["trial", "better-path"]);
}

#[test]
fn loss_that_follows_the_traffic_to_each_link_moves_it_seldom() {
    let mut world = World::healthy(TRYING, 16, 1);
    for _ in 0..900 {
        let exit = world.exit();
        for link in [A, B] {
            world.links[link.index()].loss = if link == exit { 0.05 } else { 0.0 };
        }
        world.run(1);
    }
    // The penalty allows five moves, and then one in about 80 s.
    assert!((2..=15).contains(&world.site.reasons().len()), "{:?}", world.site.reasons());
}

#[test]
fn a_failover_still_goes_to_a_shunned_link() {
    let mut world = World::healthy(TRYING, 16, 1);
    world.links[0].loss = 0.03;
    world.time_to_move(60).unwrap();
    world.site.rtts[1] = DEAD;
    world.links[1].dead = 1.0;
    assert!(world.time_to_move(2).is_some());
}

#[test]
fn a_trial_stops_at_once_on_a_link_that_does_worse() {
    type Fault = fn(&mut Treatment);
    let faults: [(Fault, Outcome); 3] = [
        (|b| b.dead = 1.0, Outcome::Failing),
        (|b| b.loss = 0.3, Outcome::Lossier),
        (|b| b.rtt *= 10, Outcome::Slower),
    ];
    for (fault, outcome) in faults {
        let mut world = World::silent(TRYING, 1);
        fault(&mut world.links[1]);
        world.run(60);
        assert_eq!((world.outcomes(), world.exit()), (vec![outcome], A));
        assert!(world.opened_on_trial <= 5, "{outcome}: {}", world.opened_on_trial);
        // Those that work keep their link.
        assert_eq!(world.site.trial_routes.is_empty(), outcome == Outcome::Failing);
    }
}

#[test]
fn a_policy_that_is_content_within_its_bounds_gets_no_trial_there() {
    let mut world = World::healthy(&format!("{TRYING}[policy.default]\nswitch = \"choose-good\"\n"), 16, 1);
    world.links[0].loss = 0.02;
    world.run(60);
    assert_eq!(world.opened_on_trial, 0);
    world.links[0].loss = 0.15;
    assert!(world.time_to_move(60).is_some());
}

#[test]
fn connections_that_never_end_give_no_verdict() {
    let mut world = World::new(TRYING, 16, 1);
    world.lengths = 100_000..100_001;
    world.run(12);
    world.links[0].loss = 0.03;
    assert_eq!(world.time_to_move(630), None);
    assert_eq!(world.outcomes(), [Outcome::Inconclusive]);
}

/// Safety rule 15. The link on trial is a little slower, and the trial runs as no probe is answered.
#[test]
fn one_host_a_scan_or_a_flood_moves_nothing() {
    let hostile = |client: &mut Client| {
        client.tampering = Some(Treatment { rtt: Duration::from_millis(500), dead: 0.5, loss: 0.5 })
    };
    let attacks: [&dyn Fn(&mut World); 4] = [
        &|world| world.add_clients([200; 100], hostile),
        // Ordinary hosts lose a little by both links, which one host must not tip into a verdict.
        &|world| {
            world.add_clients([200; 100], hostile);
            world.links = world.links.map(|link| Treatment { dead: 0.05, loss: 0.01, ..link });
        },
        // From the link's own address, so that none of it is put on trial.
        &|world| world.add_clients(100..=110, |client| (client.is_absent, client.is_markable) = (true, false)),
        &|world| {
            world.add_clients((1..=10).cycle().take(200), |client| {
                (client.is_absent, client.is_markable) = (true, false)
            })
        },
    ];
    for (number, attack) in attacks.iter().enumerate() {
        let mut world = World::silent(TRYING, 1);
        world.links[0].rtt = Duration::from_millis(15);
        attack(&mut world);
        world.run(200);
        assert!(world.opened_on_trial > 0);
        assert_eq!(world.site.reasons(), [""; 0], "attack {number}");
    }
}

#[test]
fn without_trials_or_in_observe_mode_no_connection_is_marked() {
    let mut world = World::silent(WATCHING, 1);
    world.run(30);
    assert_eq!((world.opened_on_trial, world.destination().trial_obstacle()), (0, None));
    world.site.give(Event::Reload(Arc::new(parse(format!("{MINIMAL}{TRYING}")).unwrap())));
    world.run(30);
    assert_eq!((world.opened_on_trial, world.destination().trial_obstacle()), (0, Some(TrialObstacle::ObserveMode)));
}

#[test]
fn there_is_no_trial_where_the_kernel_routes_the_traffic_elsewhere_or_not_at_all() {
    let kernels: [(Kernel, TrialObstacle); 2] = [
        (|_| Forwarding::Unknown, TrialObstacle::RouterElsewhere),
        (|_| Forwarding::Elsewhere(None), TrialObstacle::Unsteerable),
    ];
    for (kernel, obstacle) in kernels {
        let mut world = World::silent(TRYING, 1);
        world.site.kernel = kernel;
        world.run(30);
        assert_eq!((world.opened_on_trial, world.destination().trial_obstacle()), (0, Some(obstacle)));
    }
}

#[test]
fn a_trials_marks_go_at_once_with_the_route_the_link_or_the_operators_consent() {
    const GRACEFUL_SHUTDOWN: &[u8] = &[0xc0, 8, 4, 0xff, 0xff, 0, 0];
    let faults: [fn(&mut Site); 9] = [
        |site| site.unlearn(PREFIX, VIA_B),
        |site| site.disconnect(ROUTER),
        |site| site.learn(PREFIX, path(VIA_B, &[65_002, 65_002], GRACEFUL_SHUTDOWN)),
        |site| site.learn(PREFIX, with_local_pref(400, path(VIA_A, &[65_001], &[]))),
        |site| site.give(Event::Carrier { link: B, is_present: false }),
        |site| site.give(Event::Drained([B].into_iter().collect())),
        |site| site.give(Event::Pins([(PREFIX.parse().unwrap(), A)].into())),
        |site| site.give(Event::Reload(Arc::new(parse(format!("{MINIMAL}{TRYING}")).unwrap()))),
        |site| site.give(Event::Reload(Arc::new(parse(format!("mode = \"enforce\"\n{MINIMAL}")).unwrap()))),
    ];
    for (number, fault) in faults.iter().enumerate() {
        let mut world = World::on_trial();
        fault(&mut world.site);
        assert_eq!(world.site.trial_routes, [], "fault {number}");
        assert_eq!(world.time_until(40, World::is_trying), None, "fault {number}");
    }
}

#[test]
fn a_route_inside_the_prefix_is_left_out_of_its_trial() {
    let mut world = World::on_trial();
    world.site.learn("198.18.1.128/25", path(VIA_A, &[65_001], &[]));
    world.run(1);
    let ends: Vec<u8> = world.site.trial_routes.iter().map(|route| *route.addresses.end() as u8).collect();
    assert_eq!(ends, [127]);
}

#[test]
fn connections_on_a_link_that_carries_none_of_them_are_let_go() {
    let mut world = World::silent(TRYING, 1);
    world.set_rtts([20, 22]);
    world.site.rtts = [DEAD; 3];
    world.lengths = 200..400;
    world.time_until(300, |world| !world.outcomes().is_empty()).unwrap();
    assert_eq!((world.outcomes(), world.site.trial_routes.len()), (vec![Outcome::Equal], 1));
    let stall = Seen { stall: Some(Stall { repeats: 1, waited: MIN_TIMEOUT }), ..Seen::default() };
    world.links[1].dead = 1.0;
    for host in 1..=4 {
        let stalled = observation(world.site.now, Ipv4Addr::new(198, 18, 1, host), B, FlowId(0), stall);
        world.site.give(Event::Observed(vec![stalled]));
        world.run(1);
    }
    assert_eq!(world.site.trial_routes, []);
    assert_eq!(world.destination().lost_links(world.site.now).sole(), Some(B));
}

#[test]
fn the_number_of_trials_is_capped() {
    let thirds = 2..=40;
    let listed =
        thirds.clone().map(|n| format!("[[destination]]\nprefix = \"198.18.{n}.0/24\"\ntargets = \"198.18.{n}.1\"\n"));
    let mut world = World::new(&(listed.collect::<String>() + TRYING), 0, 1);
    world.links[0].loss = 0.1;
    for third in thirds {
        world.site.learn_both(&format!("198.18.{third}.0/24"));
        world
            .add_clients(1..=4, |client| client.host = Ipv4Addr::from_bits(client.host.to_bits() + ((third - 1) << 8)));
    }
    world.run(5);
    assert_eq!(world.site.trial_routes.len(), MAX_TRIALS);
}

proptest! {
    #![proptest_config(crate::base::testing::seeded(5))]

    #[test]
    fn whatever_is_reported_of_one_host_nothing_moves(reports in prop::collection::vec(any::<(u8, [u32; 4], [bool; 5])>(), 500)) {
        let mut world = World::silent(TRYING, 1);
        world.links[0].rtt = world.links[1].rtt;
        world.time_until(10, World::is_trying).unwrap();
        for some in reports.chunks(25) {
            let observations = some.iter().map(|&(flow, [sent, resent, repeats, rtt], [attempted, answered, progressed, stalls, by_b])| {
                let rtt = Duration::from_micros(rtt.into());
                let seen = Seen {
                    attempted,
                    answered,
                    progressed,
                    sent,
                    resent,
                    repeated_attempts: repeats % 2,
                    rtt: Some(RttSamples { count: 1, min: rtt, mean: rtt }),
                    stall: stalls.then_some(Stall { repeats, waited: rtt }),
                };
                let link = if by_b && flow % 8 == 0 { B } else { A };
                observation(world.site.now, Ipv4Addr::new(198, 18, 1, 200), link, FlowId(u64::MAX - u64::from(flow)), seen)
            });
            world.site.give(Event::Observed(observations.collect()));
            world.run(1);
        }
        prop_assert!(world.site.reasons().is_empty());
    }
}
