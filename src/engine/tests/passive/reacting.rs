//! What traffic does without trials: it starts the failure detector, and sets the pace of probes.

use super::*;

const RARE_PROBES: &str = "[passive]\n[policy.default]\nprobes-per-slot = 2\n";

impl World {
    fn black_hole(&mut self) {
        self.site.rtts[0] = DEAD;
        self.links[0].dead = 1.0;
    }

    fn probes_in(&mut self, seconds: u64) -> usize {
        let before = self.site.probes.len();
        self.run(seconds);
        self.site.probes.len() - before
    }

    fn is_probed_less(&self) -> bool {
        self.destination().measured().advice().is_calm
    }

    fn calm() -> Self {
        let mut world = Self::new(WATCHING, 8, 1);
        world.run(30);
        assert!(world.is_probed_less());
        world
    }
}

fn time_to_leave_black_hole(config: &str, seed: u64) -> Option<Duration> {
    let mut world = World::new(config, 8, seed);
    world.run(35 + seed);
    world.black_hole();
    world.time_until(12, |world| world.exit() == B)
}

#[test]
fn a_black_hole_under_traffic_is_left_within_0_6_s_at_one_probe_in_4_s() {
    let (median, _) = over_seeds("a black hole under traffic", 9, |seed| time_to_leave_black_hole(RARE_PROBES, seed));
    assert!(median <= Duration::from_millis(600));
    let unwatched = RARE_PROBES.replace(WATCHING, "");
    let (median, _) = over_seeds("the same by probes alone", 9, |seed| time_to_leave_black_hole(&unwatched, seed));
    assert!(median > Duration::from_secs(1));
}

#[test]
fn a_path_that_is_probed_less_is_left_as_fast() {
    let (_, longest) =
        over_seeds("a black hole under calm traffic", 5, |seed| time_to_leave_black_hole(WATCHING, seed));
    assert!(longest <= Duration::from_millis(600));
}

#[test]
fn stalled_flows_move_nothing_while_probes_pass_and_cost_few_probes() {
    let mut world = World::new(WATCHING, 8, 1);
    world.run(30);
    world.links[0].dead = 0.6;
    let probes = world.probes_in(300);
    assert_eq!(world.site.reasons(), [""; 0]);
    assert!(world.site.engine.view().passive_counters().alarms > 0);
    assert!(probes < 2 * 2 * 300, "{probes}");
}

#[test]
fn a_scan_of_absent_hosts_is_no_trouble() {
    let mut world = World::calm();
    world.add_clients(50..=250, |client| client.is_absent = true);
    world.run(20);
    assert!(world.is_probed_less());
    assert_eq!(world.site.engine.view().passive_counters().alarms, 0);
    assert_eq!(world.destination().traffic(world.site.now, A).unwrap().unanswered.0, 0.0);
}

#[test]
fn a_policy_that_sets_a_rate_keeps_it() {
    for key in ["probes-per-slot = 8", "slot = \"8s\""] {
        let mut world = World::new(&format!("{WATCHING}[policy.default]\n{key}\n"), 8, 1);
        world.run(30);
        assert!(world.probes_in(80) >= 150);
    }
}

#[test]
fn the_full_rate_returns_as_soon_as_traffic_is_troubled_or_stops() {
    type Change = fn(&mut World);
    let changes: [(Change, u64); 4] = [
        (|world| world.clients.clear(), 5),
        (|world| world.links[0].dead = 1.0, 1),
        (|world| world.links[0].loss = 0.1, 5),
        (|world| world.links[0].rtt *= 3, 3),
    ];
    for (change, seconds) in changes {
        let mut world = World::calm();
        assert!(world.probes_in(80) <= 45);
        change(&mut world);
        assert!(world.time_until(seconds, |world| !world.is_probed_less()).is_some());
        assert!(world.probes_in(10) >= 12);
    }
}

#[test]
fn fewer_probes_let_no_measurement_go_stale() {
    let mut world = World::new(WATCHING, 4, 1);
    world.set_rtts([80, 30]);
    world.run(30);
    let clients = world.clients.clone();
    let has_lost_figures = |world: &World| [A, B].iter().any(|link| world.destination().path(*link).quality.is_none());
    for _ in 0..5 {
        world.clients.clone_from(&clients);
        assert_eq!(world.time_until(150, has_lost_figures), None);
        assert!(world.is_probed_less());
        world.clients.clear();
        assert_eq!(world.time_until(10, has_lost_figures), None);
    }
    assert_eq!(world.site.reasons(), ["better-path"]);
}

/// Probes a second, once every path has its figures. Each destination has three flows that report
/// every two seconds, which for 10,000 is within what the capture may report.
fn probe_rate(destinations: u32, max_rate: u32, passive: &str) -> f64 {
    let first_host = |n: u32| Ipv4Addr::from_bits(0x0a00_0001 + (n << 8));
    let prefixes = (1..destinations).map(|n| (IpNet::new(first_host(n).into(), 24).unwrap().trunc(), first_host(n)));
    let listed = prefixes
        .clone()
        .map(|(prefix, host)| format!("[[destination]]\nprefix = \"{prefix}\"\ntargets = \"{host}\"\n"));
    let mut site = Site::new("", &format!("{}[probe]\nmax-rate = {max_rate}\n{passive}", listed.collect::<String>()));
    site.rtts = [0; 3];
    for (prefix, _) in prefixes.clone() {
        site.learn_both(&prefix.to_string());
    }
    let seen = Seen { sent: 10, progressed: true, ..Seen::default() };
    let mut counted = 0;
    let (settling, measuring) = (170, 80);
    for second in (0..settling + measuring).step_by(2) {
        if second == settling {
            counted = site.probes.len();
        }
        let flows = prefixes.clone().flat_map(|(_, host)| (0..3).map(move |flow| (host, FlowId(flow))));
        site.give(Event::Observed(flows.map(|(host, flow)| observation(site.now, host, A, flow, seen)).collect()));
        site.run(2);
    }
    (site.probes.len() - counted) as f64 / f64::from(measuring)
}

fn assert_a_quarter_of_the_probes(destinations: u32, max_rate: u32) {
    let [without, with] = ["", WATCHING].map(|passive| probe_rate(destinations, max_rate, passive));
    println!(
        "{destinations} destinations under a cap of {max_rate}: {without:.0} probes a second, and {with:.0} with [passive]"
    );
    assert!(with <= without / 4.0);
}

#[test]
fn busy_healthy_destinations_take_at_most_a_quarter_of_the_probes() {
    assert_a_quarter_of_the_probes(50, 2_000);
    // As tight as the default cap is for 10,000.
    assert_a_quarter_of_the_probes(100, 20);
}

#[test]
#[ignore = "a measurement that takes minutes"]
fn ten_thousand_busy_destinations() {
    assert_a_quarter_of_the_probes(10_000, 2_000);
}
