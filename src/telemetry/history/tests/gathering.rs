//! From probes, snapshots and moves to charts, the report and incidents.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use super::*;
use crate::api::status::LinkLoad;
use crate::base::units::{BitRate, LinkId, Millis, Share, Time};
use crate::config::Mode;
use crate::config::tests::{MINIMAL, parse};
use crate::engine::Engine;
use crate::engine::control::{PathFault, Random};
use crate::telemetry::history::incident::{Incident, Kind};
use crate::telemetry::reading::{PathReading, Reading};
use crate::telemetry::snapshot::Link;
use crate::telemetry::{DaemonCounts, Event, Snapshot};

const START_MS: i64 = 1_775_001_600_000;

#[derive(Clone, Copy)]
struct Path {
    rtt: f64,
    loss: f64,
}

/// BGP chooses link a for every destination. Each path gets a probe a second.
struct Site {
    /// Only for what a snapshot needs and these tests do not look at.
    engine: Engine,
    gatherer: Gatherer,
    store: Store,
    _directory: tempfile::TempDir,
    random: Random,
    second: i64,
    mode: Mode,
    /// By destination: its rate, its paths, and whether it is wanted on b.
    destinations: Vec<(f64, [Path; 2], bool)>,
}

impl Site {
    fn new(mode: Mode, rates: &[f64]) -> Self {
        let (_directory, store) = store(History::default());
        let paths = [Path { rtt: 20.0, loss: 0.0 }, Path { rtt: 30.0, loss: 0.0 }];
        let destinations = rates.iter().map(|rate| (*rate, paths, false)).collect();
        let random = Random::seed_from_u64(7);
        let engine = Engine::new(Arc::new(parse(MINIMAL).unwrap()), Time::ZERO, Random::seed_from_u64(1));
        let mut site =
            Self { engine, gatherer: Gatherer::default(), store, _directory, random, second: 0, mode, destinations };
        site.restart();
        site
    }

    fn restart(&mut self) {
        self.gatherer = Gatherer::default();
        self.gatherer.add(Input::Links(vec!["a".into(), "b".into()]));
        self.store.append(&[], true).unwrap();
    }

    fn time_ms(&self) -> i64 {
        START_MS + 1_000 * self.second
    }

    fn on_a(&mut self, number: usize) -> &mut Path {
        &mut self.destinations[number].1[0]
    }

    fn event(&mut self, event: Event) {
        self.gatherer.add(Input::Event { time_ms: self.time_ms(), mode: self.mode, event: Box::new(event) });
    }

    fn leave_a(&mut self, number: usize, fault: Option<PathFault>) {
        self.destinations[number].2 = true;
        let [from, to] = ["a", "b"].map(|link| Some(link.to_owned()));
        let prefix = prefix(number);
        self.event(Event::Move {
            prefix,
            class: None,
            from,
            to,
            reason: "better-path",
            why: "why".into(),
            cap: None,
            fault,
        });
    }

    fn snapshot(&self) -> Input {
        let reading = |(number, (rate, paths, is_moved)): (usize, &(f64, [Path; 2], bool))| {
            let path = |column: usize| {
                let is_down = paths[column].loss == 1.0;
                PathReading { column, is_down, rtt: (!is_down).then_some(paths[column].rtt), ..PathReading::default() }
            };
            let wanted = Some(usize::from(*is_moved));
            Reading {
                prefix: prefix(number),
                rate: BitRate(*rate),
                paths: [path(0), path(1)].into(),
                bgp: Some(0),
                carrying: if self.mode == Mode::Enforce { wanted } else { Some(0) },
                wanted,
                best: wanted,
                ..Reading::default()
            }
        };
        let link = |name: &str| Link { name: name.into(), carrier: true, is_up: true, ..Link::default() };
        let meter = LinkLoad { billed_bps: Some(130_000_000), commit_bps: Some(100_000_000), ..LinkLoad::default() };
        let at = jiff::Timestamp::from_millisecond(self.time_ms()).unwrap();
        let counts = DaemonCounts { link_loads: vec![meter; 2], price_sessions: vec![None; 2], ..Default::default() };
        let snapshot = Snapshot {
            enforcing: self.mode == Mode::Enforce,
            links: vec![link("a"), Link { meter, price: 0.5, ..link("b") }],
            at,
            ..Snapshot::begin(self.engine.view(), Duration::from_secs(10), counts)
        };
        Input::Snapshot(Arc::new(snapshot), Arc::new(self.destinations.iter().enumerate().map(reading).collect()))
    }

    fn run(&mut self, seconds: i64) {
        let mut batches = Vec::new();
        for _ in 0..seconds {
            self.second += 1;
            let time_ms = self.time_ms();
            for (number, (_, paths, _)) in self.destinations.iter().enumerate() {
                for (link, path) in LinkId::all(2).zip(paths) {
                    let rtt = Millis(path.rtt + (self.second % 10 - 4) as f64);
                    let rtt = if self.random.random_bool(path.loss) { Millis::LOST } else { rtt };
                    self.gatherer.add(Input::Probed(Probed {
                        time_ms,
                        prefix: prefix(number),
                        link,
                        rtt,
                        amends: false,
                    }));
                }
            }
            if self.second % 10 == 0 {
                batches.extend(self.gatherer.add(self.snapshot()));
            }
        }
        self.store.append(&batches, false).unwrap();
    }

    fn incidents(&self) -> Vec<Incident> {
        read(&self.store, |reader| reader.incidents(&ALWAYS, None, 99)).incidents
    }
}

fn seconds(incident: &Incident) -> Option<i64> {
    Some((incident.end_ms? - incident.start_ms) / 1_000)
}

#[test]
fn a_chart_has_the_median_the_spread_and_the_traffic_at_every_scale() {
    let mut site = Site::new(Mode::Enforce, &[8e6]);
    site.run(1_800);
    for span in [START_MS..START_MS + 60_000, START_MS..START_MS + 3_000_000_000] {
        let points = read(&site.store, |reader| series::of_destination(reader, prefix(0), &span));
        let sent = (points[0].end_ms - points[0].start_ms) / 1_000;
        let path =
            |rtts: [f64; 3], rate: u32| json!({"rtt_ms": rtts, "sent": sent, "lost": 0, "down": 0.0, "rate_bps": rate});
        assert_eq!(
            json!(points[0].links),
            json!({"a": path([16.0, 20.0, 24.0], 8_000_000), "b": path([26.0, 30.0, 34.0], 0)})
        );
    }
}

/// A quarter of the traffic goes to the second destination, whose path by a is in turn slow, lossy and dead.
fn worth_of_three_faults(mode: Mode) -> Value {
    let mut site = Site::new(mode, &[3e6, 1e6]);
    site.leave_a(1, None);
    for (rtt, loss) in [(90.0, 0.0), (30.0, 0.3), (30.0, 1.0)] {
        *site.on_a(1) = Path { rtt, loss };
        site.run(600);
    }
    report(&site.store, None)["worth"].take()
}

fn assert_gain(gain: &Value, expected: [f64; 3]) {
    let [outage, loss, delay] = ["outage_s", "loss", "delay_ms"].map(|field| gain[field].as_f64().unwrap());
    // The loss is drawn at random.
    let is_near = |value: f64, truth: f64, error: f64| (value - truth).abs() <= error * truth;
    assert!(
        is_near(outage, expected[0], 0.001) && is_near(loss, expected[1], 0.15) && is_near(delay, expected[2], 0.001),
        "{gain}"
    );
}

#[test]
fn the_worth_is_weighted_by_traffic() {
    let worth = worth_of_three_faults(Mode::Enforce);
    assert_gain(&worth["saved"], [150.0, 0.025, 5.0]);
    assert_eq!(worth["on_offer"], worth["saved"]);
    assert_eq!(worth["destinations"].as_array().unwrap().len(), 1);
    assert_gain(&worth["destinations"][0]["saved"], [600.0, 0.1, 20.0]);
    let [a, b] = [0, 1].map(|link| &worth["providers"][link]);
    assert_eq!([&a["carried"], &b["best"], &a["down"], &b["lost"]], [0.75, 0.25, 0.083333, 0.0]);
    assert_eq!([&a["bill"], &b["bill"]["overage_cost"]], [&Value::Null, &json!(15.0)]);
}

#[test]
fn observing_saves_nothing_and_tells_what_was_on_offer() {
    let worth = worth_of_three_faults(Mode::Observe);
    assert_gain(&worth["saved"], [0.0; 3]);
    assert_gain(&worth["on_offer"], [150.0, 0.025, 5.0]);
    assert_eq!(worth["destinations"][0]["prefix"], prefix(1).to_string());
}

#[test]
fn a_move_to_a_worse_path_counts_against_it() {
    let mut site = Site::new(Mode::Enforce, &[0.0, 0.0]);
    site.leave_a(0, None);
    site.run(60);
    assert_eq!(report(&site.store, None)["worth"]["saved"]["delay_ms"], -5.0);
    assert_eq!(site.incidents().len(), 0);
}

#[test]
fn an_incident_lasts_as_long_as_its_loss_though_the_path_always_loses_a_little() {
    let mut site = Site::new(Mode::Enforce, &[0.0]);
    site.on_a(0).loss = 0.2;
    site.leave_a(0, Some(PathFault::Loss(Share(0.1))));
    site.run(1_800);
    assert_eq!(site.incidents()[0].end_ms, None);
    site.on_a(0).loss = 0.01;
    site.run(300);
    let [incident] = &site.incidents()[..] else { panic!() };
    assert!((1_760..1_830).contains(&seconds(incident).unwrap()), "{incident:?}");
    assert!((0.17..0.23).contains(&incident.probes.loss().unwrap().0), "{incident:?}");
    assert_eq!((incident.kind, incident.other_probes.lost), (Kind::Loss, 0));
    assert!(incident.other_probes.sent.abs_diff(incident.probes.sent) <= 1);
}

#[test]
fn moves_close_together_are_one_incident_and_a_later_one_is_another() {
    let mut site = Site::new(Mode::Enforce, &[0.0; 3]);
    for (number, pause) in [(0, 20), (1, 100), (2, 60)] {
        site.on_a(number).loss = 1.0;
        site.leave_a(number, Some(PathFault::Outage));
        site.run(pause);
    }
    site.on_a(0).loss = 0.0;
    site.on_a(1).loss = 0.0;
    site.run(60);
    let summary = |incident: &Incident| (incident.id, incident.kind, incident.prefix_count, seconds(incident));
    assert_eq!(
        Vec::from_iter(site.incidents().iter().map(summary)),
        [(2, Kind::Outage, 1, None), (1, Kind::Outage, 2, Some(180))]
    );
    let of_second = read(&site.store, |reader| reader.incidents(&ALWAYS, Some(prefix(1)), 9)).incidents;
    assert_eq!(Vec::from_iter(of_second.iter().map(|incident| incident.id)), [1]);
    let ticket = read(&site.store, |reader| reader.ticket(1)).unwrap().to_string();
    for part in ["2026-04-01 00:03:00 UTC, after 3m", "340 of 340 probes lost", "198.18.1.0/24 moved to b"] {
        assert!(ticket.contains(part), "{ticket}");
    }
}

#[test]
fn heavy_loss_that_passed_for_a_dead_path_is_called_loss() {
    let mut site = Site::new(Mode::Enforce, &[0.0]);
    site.on_a(0).loss = 0.4;
    site.leave_a(0, Some(PathFault::Outage));
    site.run(120);
    assert_eq!(site.incidents()[0].kind, Kind::Loss);
}

#[test]
fn a_restart_closes_an_open_incident_without_claiming_its_end() {
    let mut site = Site::new(Mode::Enforce, &[0.0]);
    site.event(Event::Link { link: "a".into(), up: false });
    site.run(120);
    site.restart();
    site.run(60);
    assert_eq!(site.incidents()[0].length(), "at least 2m");
    assert_eq!(read(&site.store, |reader| reader.open_incidents(9)).len(), 0);
}
