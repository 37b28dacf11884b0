//! Inbound steering against routers that exist only as the UPDATEs they send and receive.

use std::time::Duration;

use super::signal::{self, COMMUNITIES, GRACEFUL_SHUTDOWN, KNOWN, ORIGIN, PREPEND_ONCE, PREPEND_TWICE, WITHHOLD};
use super::*;
use crate::base::units::BitRate;
use crate::config::tests::{MINIMAL, parse};
use crate::engine::routes::{Nlri, RouterEvent, SessionState, Update, marker};
use crate::net::bgp::wire;
use crate::net::bgp::wire::tests::{ADD_PATH, PLAIN, path};

const OWN: &str = "203.0.113.0/24";
const ASN: u32 = 65_000;
const ROUTER: RouterId = RouterId(0);
const A: LinkId = LinkId(0);
const B: LinkId = LinkId(1);
const MINUTE: u64 = 60;
const HOUR: u64 = 3_600;
const LOAD: &str = "load = 'enforce'\n";

/// A router's own route as the printed filter shows it, with the further attributes `more`.
pub fn origin(config: &Config, preference: u32, more: &[u8]) -> Attributes {
    let inbound = config.inbound.as_ref().unwrap();
    let keys =
        config.links.iter().flat_map(|link| [Some(signal::link_key(link)), signal::communities_key(link, inbound)]);
    let tags = keys.flatten().map(|key| [ASN, KNOWN, key]).chain([[ASN, ORIGIN, preference], [ASN, 5, 5]]);
    let value: Vec<u8> = tags.flatten().flat_map(u32::to_be_bytes).collect();
    let mut route = Attributes::local(signal::NO_GATEWAY_V4.into(), u32::MAX);
    route.carried = [&route.carried, more, &[0xc0, 32, value.len() as u8], &value].concat().into();
    route
}

/// The links from which a signal withholds its prefix.
pub fn withheld_by(path: &Attributes, config: &Config) -> LinkSet {
    let is_named = |link| signal::parameters(path, ASN, WITHHOLD).any(|key| key == signal::link_key(link));
    config.live_links().filter(|(_, link)| is_named(link)).map(|(id, _)| id).collect()
}

/// Whether the signal asks anything for the link.
pub fn touches(path: &Attributes, link: &crate::config::Link) -> bool {
    let named = [WITHHOLD, GRACEFUL_SHUTDOWN].into_iter().flat_map(|function| signal::parameters(path, ASN, function));
    named.into_iter().any(|key| key == signal::link_key(link))
}

fn links(links: &[LinkId]) -> LinkSet {
    links.iter().copied().collect()
}

fn net(prefix: &str) -> IpNet {
    prefix.parse().unwrap()
}

struct Site {
    steering: InboundSteering,
    config: Config,
    routers: Routers,
    health: LinkHealth,
    now: Time,
    /// The signals that the routers hold.
    held: BTreeMap<(RouterId, IpNet), Attributes>,
    updates: Vec<Time>,
    notices: Vec<InboundNotice>,
    /// In Mbit/s by link, given how often a is prepended.
    traffic: fn(usize) -> [f64; 2],
}

fn config(inbound: &str) -> String {
    let links = MINIMAL.replace("gateway", "capacity = '1Gbps'\ngateway");
    format!("mode = 'enforce'\n{links}[inbound]\nprefixes = '{OWN}'\n{inbound}")
}

impl Site {
    /// Both providers work, and the router originates the prefix.
    fn new(inbound: &str) -> Self {
        let mut site = Self::bare(&config(inbound));
        site.connect();
        site
    }

    fn bare(config: &str) -> Self {
        let config = parse(config).unwrap();
        let mut steering = InboundSteering::default();
        steering.on_reload();
        Self {
            steering,
            routers: Routers::new(config.bgp.routers.len()),
            config,
            health: LinkHealth { failed: links(&[]), working: links(&[A, B]), carrier: links(&[A, B]) },
            now: Time::ZERO,
            held: BTreeMap::new(),
            updates: Vec::new(),
            notices: Vec::new(),
            traffic: |_| [100.0, 100.0],
        }
    }

    fn connect(&mut self) {
        self.establish(ROUTER, &[A, B]);
        self.learn(ROUTER, OWN, 9, origin(&self.config, 200, &[]));
    }

    fn establish(&mut self, router: RouterId, providers: &[LinkId]) {
        self.event(router, RouterEvent::Established(ADD_PATH));
        for link in providers {
            let number = u32::from(link.0) + 1;
            self.learn(router, "0.0.0.0/0", number, path(&format!("100.64.{number}.1"), &[ASN + number], &[]));
        }
        self.event(router, RouterEvent::Loaded);
    }

    fn event(&mut self, router: RouterId, event: RouterEvent) {
        if matches!(event, RouterEvent::Down { .. }) {
            self.held.retain(|(holder, _), _| *holder != router);
            self.steering.on_session_lost(router);
        }
        self.routers.handle(router, event, &self.config.bgp, |_| {});
        self.steering.on_routes_changed();
        self.settle();
    }

    fn learn(&mut self, router: RouterId, prefix: &str, path_id: u32, path: Attributes) {
        let announced = vec![(path, vec![Nlri { prefix: net(prefix), path_id }])];
        self.event(router, RouterEvent::Update(Update { announced, ..Update::default() }));
    }

    fn unlearn(&mut self, prefix: &str, path_id: u32) {
        let withdrawn = vec![Nlri { prefix: net(prefix), path_id }];
        self.event(ROUTER, RouterEvent::Update(Update { withdrawn, ..Update::default() }));
    }

    fn give(&mut self, event: InboundEvent) {
        self.steering.handle(self.now, event, &self.config);
        self.settle();
    }

    fn reload(&mut self, text: &str) {
        self.config = parse(text).unwrap();
        self.steering.on_reload();
        self.settle();
    }

    fn set_health(&mut self, failed: &[LinkId], working: &[LinkId]) {
        self.health = LinkHealth { failed: links(failed), working: links(working), ..self.health };
        self.settle();
    }

    fn settle(&mut self) {
        for (router, signal) in
            self.steering.advance(self.now, &self.config, &self.routers, PerFamily([self.health; 2]))
        {
            let message = wire::encode_signal(&signal, ASN, &ADD_PATH);
            let (_, body) = wire::unframe(&mut &message[..], &PLAIN).unwrap().unwrap();
            let update = Update::parse(body, &PLAIN).unwrap();
            for nlri in update.withdrawn {
                self.held.remove(&(router, nlri.prefix));
            }
            self.held.extend(update.announced.into_iter().map(|(path, nlri)| ((router, nlri[0].prefix), path)));
            self.updates.push(self.now);
        }
        self.notices.extend(std::iter::from_fn(|| self.steering.next_notice()));
        assert!(self.steering.deadline().is_none_or(|due| due > self.now), "it never comes to rest");
    }

    /// With a reading of the load every half minute.
    fn run(&mut self, seconds: u64) {
        for _ in 0..seconds / 30 {
            self.now = self.now + Duration::from_secs(30);
            let rates = if self.withheld() == [A] { [0.0, 200.0] } else { (self.traffic)(self.prepends(A)) };
            let reading = |link: LinkId| {
                let inbound = Some(BitRate(rates[link.index()] * 1e6));
                LinkTraffic { link, inbound, outbound: BitRate(0.0), paid: None }
            };
            self.give(InboundEvent::Traffic([A, B].map(reading).into()));
        }
    }

    fn signal(&self) -> Option<&Attributes> {
        self.held.get(&(ROUTER, net(OWN)))
    }

    fn withheld(&self) -> Vec<LinkId> {
        self.signal().map_or_else(Vec::new, |path| withheld_by(path, &self.config).iter().collect())
    }

    fn asks(&self, function: u32, link: LinkId) -> bool {
        let key = signal::link_key(&self.config.links[link.index()]);
        self.signal().is_some_and(|path| signal::parameters(path, ASN, function).any(|other| other == key))
    }

    fn prepends(&self, link: LinkId) -> usize {
        usize::from(self.asks(PREPEND_ONCE, link)) + 2 * usize::from(self.asks(PREPEND_TWICE, link))
    }

    fn obstacles(&self) -> Vec<Obstacle> {
        self.steering.planner().held().map(|(_, obstacle)| obstacle).collect()
    }

    /// The step and the reason of each change so far.
    fn changes(&self) -> Vec<String> {
        let changes = self.notices.iter().filter_map(|notice| match notice {
            InboundNotice::Changed(change) => Some(format!("{} {}", Step::code(change.step), change.reason.code())),
            _ => None,
        });
        changes.collect()
    }

    fn sentences(&self) -> String {
        self.notices.iter().map(|notice| notice.describe(&self.config) + "\n").collect()
    }
}

fn in_outage(inbound: &str) -> Site {
    let mut site = Site::new(inbound);
    site.set_health(&[A], &[B]);
    assert_eq!(site.withheld(), [A]);
    site
}

#[test]
fn withholds_from_a_failed_provider_until_it_has_recovered_and_tells_the_effect() {
    let mut site = Site::new("");
    site.run(HOUR);
    assert_eq!(site.updates, []);
    site.set_health(&[A], &[B]);
    site.run(HOUR);
    site.set_health(&[], &[A, B]);
    assert_eq!((site.signal(), site.changes()), (None, vec!["withhold failed".into(), "plain recovered".into()]));
    assert!(site.sentences().contains("gone from 100 Mbit/s to 0 bit/s, and its share from 50 % to 0 %"));
}

#[test]
fn a_signal_has_no_export_and_the_marker_and_repeats_the_most_preferred_own_route() {
    let mut site = in_outage("");
    let community = [0xc0, 8, 4, 0xfd, 0xe8, 0, 7];
    let preferred = Attributes { med: Some(5), ..origin(&site.config, 240, &community) };
    site.learn(ROUTER, OWN, 8, preferred);
    let signal = site.signal().unwrap();
    assert!(signal.has_community(0xffff, 0xff01) && signal.has_large_community(marker(ASN)));
    assert!(signal.has_community(65_000, 7) && signal.has_large_community([ASN, 5, 5]));
    assert_eq!((signal.med, signal.local_pref, signal::parameters(signal, ASN, KNOWN).count()), (Some(5), 100, 0));
}

#[test]
fn a_signal_forwards_as_the_route_that_it_displaces() {
    let mut site = in_outage("");
    let next_hop = |site: &Site| site.signal().unwrap().next_hop.to_string();
    assert_eq!(next_hop(&site), "203.0.113.255");
    site.learn(ROUTER, "203.0.113.192/26", 1, Attributes::local("10.0.0.2".parse().unwrap(), 100));
    assert_eq!(next_hop(&site), "203.0.113.191");
    site.learn(ROUTER, OWN, 9, Attributes { next_hop: "10.0.0.3".parse().unwrap(), ..origin(&site.config, 200, &[]) });
    assert_eq!(next_hop(&site), "10.0.0.3");
}

#[test]
fn only_listed_prefixes_are_signalled() {
    let mut site = Site::new("");
    site.learn(ROUTER, "198.51.100.0/24", 9, origin(&site.config, 200, &[]));
    site.set_health(&[A], &[B]);
    assert_eq!(Vec::from_iter(site.held.keys()), [&(ROUTER, net(OWN))]);
    site.reload(&config("").replace(OWN, "192.0.2.0/24"));
    assert!(site.held.is_empty());
}

#[test]
fn a_signal_ends_at_once_with_the_routers_own_route_even_past_the_cap() {
    let mut site = in_outage("");
    site.give(InboundEvent::Restored([(net(OWN), vec![Duration::ZERO; 6])].into()));
    // Neither a provider's route nor another router's is the router's own, whatever it is tagged with.
    let tagged = origin(&site.config, 200, &[]);
    let tags = &tagged.carried[7..];
    site.learn(ROUTER, OWN, 1, path("100.64.1.1", &[65_001, ASN], tags));
    site.learn(ROUTER, OWN, 2, Attributes { originator: Some([10, 0, 0, 9].into()), ..tagged.clone() });
    site.unlearn(OWN, 9);
    assert_eq!((site.signal(), site.obstacles()), (None, vec![Obstacle::NotOriginated]));
}

#[test]
fn a_signal_never_makes_a_more_specific() {
    let mut site = Site::bare(&config(""));
    site.establish(ROUTER, &[A, B]);
    site.learn(ROUTER, "203.0.112.0/23", 9, origin(&site.config, 200, &[]));
    site.set_health(&[A], &[B]);
    assert_eq!((site.updates.len(), site.obstacles()), (0, vec![Obstacle::NotOriginated]));
}

#[test]
fn nothing_is_sent_to_a_router_without_the_filter_or_for_a_route_that_it_keeps_to_itself() {
    let no_export = [0xc0, 8, 4, 0xff, 0xff, 0xff, 0x01];
    let plain = Attributes::local(signal::NO_GATEWAY_V4.into(), u32::MAX);
    let older = origin(&parse(config("").replace("\"a\"", "\"old\"")).unwrap(), 200, &[]);
    let kept = origin(&parse(config("")).unwrap(), 200, &no_export);
    for (route, obstacle) in
        [(plain, Obstacle::NoFilter), (older, Obstacle::UnknownLink), (kept, Obstacle::NotExported)]
    {
        let mut site = Site::new("");
        site.learn(ROUTER, OWN, 9, route);
        site.set_health(&[A], &[B]);
        assert_eq!((site.updates.len(), site.obstacles()), (0, vec![obstacle]));
    }
}

#[test]
fn never_withholds_from_the_last_provider_that_works() {
    let mut site = Site::new("");
    site.set_health(&[A], &[]);
    assert_eq!((site.signal(), site.obstacles()), (None, vec![Obstacle::LastProvider]));

    let mut site = in_outage("");
    site.give(InboundEvent::Restored([(net(OWN), vec![Duration::ZERO; 6])].into()));
    site.set_health(&[A, B], &[]);
    assert_eq!(site.signal(), None);
}

#[test]
fn never_withholds_from_the_last_provider_that_carries_the_prefix() {
    let mut site = in_outage("");
    site.unlearn("0.0.0.0/0", 2);
    assert_eq!((site.signal(), site.obstacles()), (None, vec![Obstacle::LastProvider]));

    let elsewhere = "[[inbound.provider]]\nlink = 'b'\nprefixes = '192.0.2.0/24'";
    let by_exchange = config("").replace("gateway = \"100.64.2.1\"", "exchange = '100.64.2.0/24'");
    for text in [config(elsewhere).replace(&format!("'{OWN}'"), &format!("['{OWN}', '192.0.2.0/24']")), by_exchange] {
        let mut site = Site::bare(&text);
        site.connect();
        site.set_health(&[A], &[B]);
        assert_eq!(site.updates, []);
    }
}

#[test]
fn a_moment_of_doubt_about_the_other_provider_changes_nothing_but_a_lasting_one_does() {
    let mut site = in_outage("");
    site.set_health(&[A], &[]);
    site.set_health(&[A], &[B]);
    assert_eq!(site.updates.len(), 1);
    site.set_health(&[A], &[]);
    site.run(30);
    assert_eq!(site.signal(), None);
}

#[test]
fn each_of_two_routers_gets_a_signal_only_while_it_originates_the_prefix() {
    let second = RouterId(1);
    let mut site = Site::bare(&(config("") + "[[bgp.router]]\naddress = '203.0.113.9'"));
    site.establish(ROUTER, &[A]);
    site.establish(second, &[B]);
    site.learn(ROUTER, OWN, 9, origin(&site.config, 200, &[]));
    site.set_health(&[A], &[B]);
    assert_eq!(site.obstacles(), [Obstacle::LastProvider]);
    site.learn(second, OWN, 9, origin(&site.config, 200, &[]));
    assert_eq!((site.held.len(), site.withheld()), (2, vec![A]));
    site.event(second, RouterEvent::Down { state: SessionState::Idle, cause: String::new() });
    assert!(site.held.is_empty());
}

#[test]
fn a_signal_after_which_nothing_reaches_the_site_is_taken_back() {
    for is_answered in [false, true] {
        let mut site = Site::new("[probe]\nsource = '203.0.113.1'");
        site.steering.on_answer(site.now, Family::V4);
        site.set_health(&[A], &[B]);
        for _ in 0..10 {
            site.run(MINUTE);
            if is_answered {
                site.steering.on_answer(site.now, Family::V4);
            }
        }
        site.run(10 * MINUTE);
        assert_eq!(site.obstacles(), Vec::from_iter((!is_answered).then_some(Obstacle::CutOff)));
        assert_eq!(site.signal().is_some(), is_answered);
    }
}

#[test]
fn observe_mode_sends_no_signal_and_ends_one() {
    let observing =
        [config("mode = 'observe'"), config("outage = 'observe'"), config("").replace("enforce", "observe")];
    for text in observing {
        let mut site = in_outage("");
        site.reload(&text);
        assert_eq!(site.signal(), None);
        assert!(site.sentences().contains("would withhold 203.0.113.0/24 from a, as the provider has failed"));
    }
}

#[test]
fn in_approve_mode_each_outage_waits_for_the_operator() {
    let mut site = Site::new("mode = 'approve'");
    for _ in 0..2 {
        site.set_health(&[A], &[B]);
        assert_eq!((site.signal(), site.obstacles()), (None, vec![Obstacle::AwaitsApproval]));
        site.give(InboundEvent::Approved(A, None));
        assert_eq!(site.withheld(), [A]);
        site.set_health(&[], &[A, B]);
        site.run(HOUR);
    }
}

#[test]
fn a_provider_that_keeps_failing_stays_withheld_within_the_caps() {
    let mut site = Site::new("");
    for _ in 0..150 {
        site.set_health(&[A], &[B]);
        assert_eq!(site.withheld(), [A]);
        site.run(5 * MINUTE);
        site.set_health(&[], &[A, B]);
        site.run(5 * MINUTE);
    }
    let is_within =
        |cap: usize, span: u64| site.updates.windows(cap + 1).all(|run| (run[cap] - run[0]).as_secs() >= span);
    assert!(site.updates.len() > 6 && is_within(4, HOUR) && is_within(6, 24 * HOUR), "{:?}", site.updates);
}

#[test]
fn the_caps_hold_across_a_restart() {
    let mut earlier = in_outage("");
    for _ in 0..2 {
        earlier.run(HOUR);
        earlier.set_health(&[], &[A, B]);
        earlier.set_health(&[A], &[B]);
    }
    let mut ages = earlier.steering.planner().change_ages(earlier.now);
    ages.entry(net(OWN)).or_default().push(Duration::ZERO);
    let mut site = Site::new("");
    site.give(InboundEvent::Restored(ages));
    site.set_health(&[A], &[B]);
    site.run(22 * HOUR - MINUTE);
    assert_eq!((site.signal(), site.obstacles()), (None, vec![Obstacle::ChangeCap]));
    site.run(MINUTE);
    assert_eq!(site.withheld(), [A]);
}

#[test]
fn a_router_that_asks_again_gets_the_signal_again() {
    let mut site = in_outage("");
    site.held.clear();
    site.steering.on_refresh(ROUTER, Family::V4);
    site.event(ROUTER, RouterEvent::Refresh(Family::V4));
    assert_eq!((site.withheld(), site.changes().len()), (vec![A], 1));
}

#[test]
fn a_drain_shuts_down_gracefully_then_withholds_and_tells_when_the_traffic_has_gone() {
    let mut site = Site::new("");
    site.give(InboundEvent::Drained(links(&[A])));
    assert!(site.asks(GRACEFUL_SHUTDOWN, A) && site.prepends(A) == 3 && site.withheld().is_empty());
    site.run(5 * MINUTE);
    assert_eq!((site.withheld(), site.steering.planner().drain_outcome(A)), (vec![A], Some(Ok(()))));
    assert!(site.notices.contains(&InboundNotice::Emptied(A)));
    site.give(InboundEvent::Drained(links(&[])));
    assert_eq!(site.changes(), ["graceful-shutdown drained", "withhold drained", "plain undrained"]);
}

#[test]
fn a_drained_link_takes_over_from_one_that_fails_and_the_drain_tells_what_remains() {
    let mut site = Site::new("");
    site.give(InboundEvent::Drained(links(&[A])));
    site.run(5 * MINUTE);
    site.set_health(&[B], &[A]);
    assert_eq!(site.withheld(), [B]);
    site.run(MINUTE);
    let remains = "a is not empty: 100 Mbit/s come in and 0 bit/s go out; 203.0.113.0/24 is still announced to it";
    assert!(site.sentences().contains(remains), "{}", site.sentences());
}

/// Only the second prepend moves anything.
fn stubborn(prepends: usize) -> [f64; 2] {
    if prepends < 2 { [900.0, 100.0] } else { [600.0, 400.0] }
}

#[test]
fn load_is_left_alone_unless_asked_for() {
    let mut site = Site::new("");
    site.traffic = stubborn;
    site.run(HOUR);
    assert_eq!(site.notices, []);
}

#[test]
fn the_smallest_step_is_tried_first_and_undone_if_it_does_not_help() {
    let mut site = Site::new(LOAD);
    site.traffic = stubborn;
    site.run(30 * HOUR);
    assert_eq!(site.changes(), ["prepend-1 overloaded", "plain did-not-help", "prepend-2 overloaded"]);
    assert_eq!((site.updates[1] - site.updates[0]).as_secs(), 10 * MINUTE);
    site.traffic = |_| [60.0, 40.0];
    site.run(HOUR);
    assert_eq!(site.prepends(A), 2, "a quiet hour is no reason to take it back");
    site.run(7 * 24 * HOUR);
    assert_eq!(site.changes()[3..], ["plain not-needed"]);
}

#[test]
fn a_step_that_only_moves_the_trouble_is_undone_and_no_larger_one_follows() {
    let mut site = Site::new(LOAD);
    site.traffic = |prepends| if prepends == 0 { [850.0, 200.0] } else { [50.0, 1_000.0] };
    site.run(30 * HOUR);
    assert_eq!(site.changes(), ["prepend-1 overloaded", "plain did-not-help"]);
}

#[test]
fn no_step_is_tried_while_no_other_link_has_room() {
    let mut site = Site::new(LOAD);
    site.traffic = |_| [900.0, 850.0];
    site.run(HOUR);
    assert_eq!(site.updates, []);
}

#[test]
fn a_step_for_load_makes_way_while_the_other_provider_is_out() {
    let mut site = Site::new(&format!("{LOAD}outage = 'off'"));
    site.traffic = stubborn;
    site.run(3 * HOUR);
    site.set_health(&[B], &[A]);
    assert_eq!(site.signal(), None);
    site.run(HOUR);
    site.set_health(&[], &[A, B]);
    assert_eq!(site.prepends(A), 2);
}

#[test]
fn a_step_for_load_waits_for_approval_and_may_be_the_providers_communities() {
    let mut site =
        Site::new("load = 'approve'\nmax-prepends = 0\n[[inbound.provider]]\nlink = 'a'\ncommunities = '65001:80'");
    site.traffic = stubborn;
    site.run(HOUR);
    assert_eq!((site.notices.len(), site.obstacles()), (1, vec![Obstacle::AwaitsApproval]));
    site.give(InboundEvent::Approved(B, None));
    assert_eq!(site.updates, []);
    site.give(InboundEvent::Approved(A, Some(net(OWN))));
    assert_eq!(signal::parameters(site.signal().unwrap(), ASN, COMMUNITIES).count(), 1);
    site.run(HOUR);
    assert_eq!(site.changes(), ["communities overloaded", "plain did-not-help"]);
}
