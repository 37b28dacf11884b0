//! From flow records to forecasts and destinations, in virtual time.

use std::sync::Arc;

use rand::SeedableRng;

use super::ledger::MAX_PREFIXES;
use super::*;
use crate::base::units::RouterId;
use crate::config::tests::{MINIMAL, parse};
use crate::engine::control::Random;
use crate::engine::routes::{Nlri, RouterEvent, Update};
use crate::net::bgp::wire::tests::{ADD_PATH, path};

const INTERVAL: Duration = Duration::from_secs(10);

struct Site {
    engine: Engine,
    traffic: Traffic,
    now: Time,
}

fn net(number: u8) -> IpNet {
    IpNet::new([198, 18, number, 0].into(), 24).unwrap()
}

impl Site {
    /// Link a offers a default route, and 198.18.N.0/24 from AS N. 198.18.1.0/24 is configured.
    fn new(flows: &str, discovery: &str) -> Self {
        let text = format!(
            "{MINIMAL}[policy.other]\n[flows]\nlisten = \"127.0.0.1:2055\"\nexporters = \"127.0.0.1\"\n{flows}\n\
             [discovery]\ninterval = \"10s\"\n{discovery}"
        );
        let config = Arc::new(parse(text).unwrap());
        let mut engine = Engine::new(Arc::clone(&config), Time::ZERO, Random::seed_from_u64(1));
        let route =
            |prefix, origin: u8| (path("100.64.1.1", &[65_001, origin.into()], &[]), vec![Nlri { prefix, path_id: 1 }]);
        let announced = (1..=20).map(|n| route(net(n), n)).chain([route(IpNet::default(), 99)]).collect();
        for event in [
            RouterEvent::Established(ADD_PATH),
            RouterEvent::Update(Update { announced, ..Update::default() }),
            RouterEvent::Loaded,
        ] {
            engine.handle(Time::ZERO, Event::Router(RouterId(0), event));
        }
        Self { engine, traffic: Traffic::new(config.volumes().unwrap(), Time::ZERO), now: Time::ZERO }
    }

    fn record(&mut self, destination: IpAddr, bytes: u64, duration: Duration) {
        let flow = Flow {
            source: [203, 0, 113, 9].into(),
            destination,
            next_hop: None,
            output_interface: None,
            bytes,
            duration,
        };
        self.traffic.record(self.now + INTERVAL / 2, &flow, self.engine.view());
    }

    fn end_interval(&mut self) {
        self.now = self.now + INTERVAL;
        for _ in 0..MAX_PREFIXES {
            if self.traffic.deadline() > self.now {
                return;
            }
            self.traffic.advance(self.now, &mut self.engine);
        }
        panic!("the interval never ends");
    }

    /// `count` intervals in which each 198.18.N.7 gets so many Mbit/s. Every search finds its hosts.
    fn run(&mut self, count: usize, rates: &[(u8, f64)]) {
        for _ in 0..count {
            for (n, rate) in rates {
                self.record([198, 18, *n, 7].into(), (rate * 1.25e6) as u64, Duration::ZERO);
            }
            self.end_interval();
            while let Some(Search { prefix, hosts }) = self.traffic.next_search() {
                self.traffic.on_found(self.now, prefix, hosts, &mut self.engine);
            }
        }
    }

    fn followed(&self) -> Vec<u8> {
        (1..=20).filter(|n| self.engine.view().find(net(*n)).is_some()).collect()
    }

    fn megabits(&self, number: u8) -> f64 {
        (self.traffic.ledger.volume(net(number)).unwrap().forecast().0 / 1e5).round() / 10.0
    }
}

#[test]
fn follows_the_busiest_up_to_the_limit_or_the_share_and_keeps_what_is_configured() {
    let rates = [(2, 1.0), (3, 50.0), (4, 30.0), (5, 19.0)];
    for (settings, expected) in [
        ("max-destinations = 2", &[1, 3, 4][..]),
        ("traffic-share = \"45%\"", &[1, 3]),
        ("traffic-share = \"100%\"", &[1, 2, 3, 4, 5]),
    ] {
        let mut site = Site::new("", settings);
        site.run(3, &rates);
        assert_eq!(site.followed(), expected);
        site.run(12, &[]);
        assert_eq!(site.followed(), [1]);
    }
}

#[test]
fn a_discovered_destination_brings_its_classes_and_takes_them_along_when_it_goes() {
    let mut site = Site::new("", "classes = \"voice\"\n[[class]]\nname = \"voice\"\ndscp = \"EF\"");
    site.run(3, &[(2, 10.0)]);
    let [class] = site.engine.view().find(net(2)).unwrap().classes().collect::<Vec<_>>()[..] else {
        panic!("no class")
    };
    assert_eq!(class.class_name(), Some("voice"));
    let class = class.id;
    site.run(12, &[]);
    assert_eq!((site.followed(), site.engine.view().destination(class).links().iter().count()), (vec![1], 0));
}

#[test]
fn the_set_does_not_churn_between_near_equals() {
    let mut site = Site::new("forecast = \"last-value\"", "max-destinations = 1");
    site.run(3, &[(2, 11.0), (3, 10.0)]);
    site.run(20, &[(2, 10.0), (3, 13.0)]);
    site.run(2, &[(2, 10.0), (3, 90.0)]);
    site.run(1, &[(2, 10.0), (3, 13.0)]);
    assert_eq!(site.followed(), [1, 2]);
    site.run(6, &[(2, 10.0), (3, 20.0)]);
    assert_eq!(site.followed(), [1, 3]);
}

#[test]
fn a_prefix_whose_traffic_cannot_be_predicted_is_not_followed() {
    let mut site = Site::new("", "");
    for _ in 0..10 {
        site.run(1, &[(2, 5.0), (3, 500.0)]);
        site.run(5, &[(2, 5.0)]);
    }
    site.run(1, &[(2, 5.0), (3, 500.0)]);
    assert!(!site.followed().contains(&3) && site.followed().contains(&2));
}

#[test]
fn rules_include_exclude_and_assign_a_policy() {
    let rules = "max-destinations = 2\n\
                 [[discovery.rule]]\norigin-as = 2\naction = \"exclude\"\n\
                 [[discovery.rule]]\nprefix = \"198.18.5.0/24\"\naction = \"include\"\n\
                 [[discovery.rule]]\nprefix = \"198.18.4.0/22\"\npolicy = \"other\"";
    let mut site = Site::new("", rules);
    site.run(3, &[(2, 90.0), (3, 50.0), (4, 30.0), (5, 0.1)]);
    assert_eq!(site.followed(), [1, 3, 5]);
    let policy = |n| site.engine.view().find(net(n)).unwrap().measured().policy().name.clone();
    assert_eq!([3, 5].map(policy), ["default", "other"]);
}

#[test]
fn each_forecast_follows_a_step_in_its_own_way() {
    let after_step = |forecast: &str| {
        let mut site = Site::new(&format!("forecast = \"{forecast}\""), "");
        site.run(5, &[(2, 10.0)]);
        site.run(1, &[(2, 40.0)]);
        site.megabits(2)
    };
    assert_eq!(["last-value", "moving-average", "lpema"].map(after_step), [40.0, 20.0, 15.5]);
}

#[test]
fn a_long_flow_counts_at_its_own_rate_not_as_a_spike() {
    let mut site = Site::new("forecast = \"last-value\"", "");
    let mut rates = Vec::new();
    for interval in 0..18 {
        if interval % 6 == 0 {
            site.record([198, 18, 2, 7].into(), 75_000_000, 6 * INTERVAL);
        }
        site.run(1, &[]);
        rates.push(site.megabits(2));
    }
    assert_eq!(rates, [10.0; 18]);
}

#[test]
fn only_outbound_traffic_counts_and_goes_to_the_longest_route() {
    let mut site = Site::new("local = \"203.0.113.0/24\"", "");
    site.traffic.set_attached(&["100.64.1.2/24".parse().unwrap()]);
    for address in ["203.0.113.9", "10.1.1.1", "100.64.1.2", "2001:db8::1", "198.18.2.9", "198.19.0.1"] {
        site.record(address.parse().unwrap(), 1_250_000, Duration::ZERO);
    }
    site.run(1, &[]);
    assert_eq!((site.traffic.records_not_outbound(), site.megabits(2)), (4, 1.0));
    assert_eq!(site.traffic.link_loads(site.now, INTERVAL, site.engine.view()), [BitRate(2e6), BitRate(0.0)]);
}

#[test]
fn a_prefix_that_leaves_by_two_links_counts_toward_each_whether_or_not_it_is_a_destination() {
    for third in [1, 2] {
        let mut site = Site::new("", "max-error = 0.01");
        let host = [198, 18, third, 7].into();
        for _ in 0..2 {
            let source = [203, 0, 113, 9].into();
            let next_hop = Some([100, 64, 1, 1].into());
            let by_a = Flow {
                source,
                destination: host,
                next_hop,
                output_interface: None,
                bytes: 112_500_000,
                duration: Duration::ZERO,
            };
            site.traffic.record(site.now, &by_a, site.engine.view());
            site.traffic.count(site.now, Sent { host, link: LinkId(1), bytes: 12_500_000 }, site.engine.view());
            site.engine.advance(site.now);
            site.end_interval();
        }
        let loads = site.traffic.link_loads(site.now, INTERVAL, site.engine.view());
        assert_eq!(Vec::from_iter(loads.iter().map(|load| (load.0 / 1e6).round())), [90.0, 10.0]);
    }
}

#[test]
fn a_scan_neither_grows_memory_nor_hides_a_busy_prefix_nor_is_swept() {
    let mut site = Site::new("", "");
    let mut config = crate::config::Config::clone(site.engine.view().config());
    config.bgp.more_specifics = true;
    site.engine.handle(site.now, Event::Reload(Arc::new(config)));
    for round in 0..4_u32 {
        site.record([198, 18, 2, 7].into(), 100_000_000, Duration::ZERO);
        for n in 0..80_000 {
            site.record(std::net::Ipv4Addr::from((20 << 24) + ((round * 80_000 + n) << 8)).into(), 40, Duration::ZERO);
            site.record([198, 18, 2, n as u8].into(), 40, Duration::ZERO);
        }
        assert!(site.traffic.prefix_count() <= MAX_PREFIXES + 1);
        site.run(1, &[]);
    }
    let hosts = site.traffic.ledger.volume(net(2)).unwrap().hosts();
    assert_eq!((site.engine.view().destination_count(), hosts.len(), hosts[0]), (2, 4, [198, 18, 2, 7].into()));
}

#[test]
fn silent_targets_are_searched_for_again_ever_less_often() {
    let mut site = Site::new("", "");
    site.run(3, &[(2, 10.0)]);
    let mut searches = Vec::new();
    for interval in 1..=30 {
        site.record([198, 18, 2, interval].into(), 12_500_000, Duration::ZERO);
        site.end_interval();
        if let Some(Search { prefix, hosts }) = site.traffic.next_search() {
            assert!(matches!(
                site.traffic.on_found(site.now, prefix, hosts, &mut site.engine),
                Some(News::Retargeted { .. })
            ));
            searches.push(interval);
        }
    }
    assert_eq!(searches, [2, 5, 11, 23]);
}
