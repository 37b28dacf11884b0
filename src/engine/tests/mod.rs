//! The safety rules, against routers that exist only as the UPDATEs they send and receive.

mod changes;
mod checks;
mod classes;
mod exchange;
mod faults;
mod full_size;
mod limits;
mod next_hops;
mod outages;
mod passive;
mod shared_fate;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use rand::SeedableRng;

use super::control::{Reply, ReplyKind};
use super::health::HealthProbe;
use super::inbound::Signal;
use super::routes::site::SiteRouting;
use super::routes::{Attributes, Capabilities, Nlri, SessionState, Update, marker};
use super::steering::{ClassRoute, DetourRoute, Obstacle, RouteChange, TrialRoute};
use super::verify::{CheckProbe, Failure, Forwarding, Source, Via};
use super::*;
use crate::base::units::{BitRate, DestinationId};
use crate::config::tests::{MINIMAL, parse};
use crate::net::bgp::wire;
use crate::net::bgp::wire::tests::{ADD_PATH, PLAIN, path};
use crate::tools::sim::rig::answer;

const PREFIX: &str = "198.18.1.0/24";
const VIA_A: &str = "100.64.1.1";
const VIA_B: &str = "100.64.2.1";
/// An RTT that stands for a black hole.
const DEAD: u64 = u64::MAX;
const ROUTER: RouterId = RouterId(0);
const A: LinkId = LinkId(0);
const B: LinkId = LinkId(1);
const FIRST: DestinationId = DestinationId(0);

/// Where a kernel sends a prefix, given the link that it is steered to.
type Kernel = fn(Option<LinkId>) -> Forwarding;

fn by(link: LinkId) -> Forwarding {
    Forwarding::Links([link].into_iter().collect())
}

fn follows_overrides(steered: Option<LinkId>) -> Forwarding {
    by(steered.unwrap_or(A))
}

/// What a path does with a large packet.
#[derive(Clone, Copy)]
enum Passage {
    Carried,
    Dropped,
    TooBig(u16),
}

struct Site {
    engine: Engine,
    now: Time,
    /// By link, in milliseconds.
    rtts: [u64; 3],
    /// The link by which the Internet reaches the site's own addresses, and the one that drops all it brings.
    way_back: LinkId,
    drops_inbound: Option<LinkId>,
    health_replies: Vec<(Time, Reply)>,
    detour_routes: Vec<DetourRoute>,
    /// Whether a probe is lost on the way, given its number.
    loses: fn(&Probe, usize) -> bool,
    /// By next hop. They take the place of their link's.
    member_rtts: BTreeMap<IpAddr, u64>,
    /// The next hop and the target of each probe that named one.
    member_probes: Vec<(IpAddr, IpAddr)>,
    replies: Vec<(Time, Reply)>,
    contest_replies: Vec<(Time, Reply)>,
    probes: Vec<Time>,
    /// The last reply from each destination.
    heard: BTreeMap<IpNet, Time>,
    /// What the routers hold of ours.
    announced: BTreeMap<(RouterId, IpNet), Attributes>,
    backups: BTreeMap<(RouterId, IpNet), Attributes>,
    signals: BTreeMap<(RouterId, IpNet), Attributes>,
    updates: Vec<Time>,
    /// When a prefix was steered to a link that no router had it on.
    new_overrides: Vec<Time>,
    notices: Vec<Notice>,
    dropped_routers: Vec<RouterId>,
    /// What the firewall holds of ours.
    class_routes: Vec<ClassRoute>,
    trial_routes: Vec<TrialRoute>,
    kernel: Kernel,
    /// Whether a link drops ordinary traffic from a source.
    drops: fn(Source, LinkId) -> bool,
    check_replies: Vec<(Time, Reply)>,
    checks: usize,
    /// Given the probe, its link and its length.
    passage: fn(&CheckProbe, LinkId, u16) -> Passage,
    /// The link and the length of each large check, which `checks` leaves out.
    large_checks: Vec<(LinkId, u16)>,
}

impl Site {
    /// Enforcing, with `bgp` added to that table and `more` at the end. Link b is far faster.
    fn new(bgp: &str, more: &str) -> Self {
        Self::of(&format!("mode = \"enforce\"\n{}{more}", MINIMAL.replace("[bgp]", &format!("[bgp]\n{bgp}"))))
    }

    fn of(config: &str) -> Self {
        let engine = Engine::new(Arc::new(parse(config).unwrap()), Time::ZERO, Random::seed_from_u64(1));
        let mut site = Self {
            engine,
            now: Time::ZERO,
            rtts: [80, 30, 90],
            way_back: A,
            drops_inbound: None,
            health_replies: Vec::new(),
            detour_routes: Vec::new(),
            loses: |_, _| false,
            member_rtts: BTreeMap::new(),
            member_probes: Vec::new(),
            replies: Vec::new(),
            contest_replies: Vec::new(),
            probes: Vec::new(),
            heard: BTreeMap::new(),
            backups: BTreeMap::new(),
            new_overrides: Vec::new(),
            announced: BTreeMap::new(),
            signals: BTreeMap::new(),
            updates: Vec::new(),
            notices: Vec::new(),
            dropped_routers: Vec::new(),
            class_routes: Vec::new(),
            trial_routes: Vec::new(),
            kernel: |_| Forwarding::Unknown,
            drops: |_, _| false,
            check_replies: Vec::new(),
            checks: 0,
            passage: |_, _, _| Passage::Carried,
            large_checks: Vec::new(),
        };
        site.connect(ROUTER, ADD_PATH);
        site
    }

    fn connect(&mut self, router: RouterId, agreed: Capabilities) {
        self.event(router, RouterEvent::Established(agreed));
        self.event(router, RouterEvent::Loaded);
    }

    fn disconnect(&mut self, router: RouterId) {
        self.announced.retain(|(holder, _), _| *holder != router);
        self.signals.retain(|(holder, _), _| *holder != router);
        self.backups.retain(|(holder, _), _| *holder != router);
        self.event(router, RouterEvent::Down { state: SessionState::Idle, cause: String::new() });
    }

    fn event(&mut self, router: RouterId, event: RouterEvent) {
        self.give(Event::Router(router, event));
    }

    fn give(&mut self, event: Event) {
        self.engine.handle(self.now, event);
        self.settle();
    }

    /// Does all that is due without letting time pass.
    fn settle(&mut self) {
        for _ in 0..1_000 {
            self.engine.advance(self.now);
            while let Some(action) = self.engine.next_action(self.now) {
                self.carry_out(action);
            }
            if self.engine.deadline().is_none_or(|due| due > self.now) {
                return;
            }
        }
        panic!("the engine never comes to rest");
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::SendProbe(probe, options) => {
                self.probes.push(self.now);
                self.member_probes.extend(options.next_hop.map(|member| (member, probe.target)));
                let rtt = options.next_hop.map_or(self.rtts[probe.link.index()], |member| self.member_rtts[&member]);
                let has_source = !self.engine.view().config().probe.source.is_empty();
                let reply = self.reply_to(&probe, rtt, has_source && !options.is_from_own_address);
                let replies = if options.is_for_contest { &mut self.contest_replies } else { &mut self.replies };
                replies.extend(reply);
            }
            Action::SendHealthProbe(HealthProbe { id, link, target, method, source }) => {
                self.probes.push(self.now);
                let probe = Probe { id, destination: FIRST, link, target, method, serial: 0 };
                let reply = self.reply_to(&probe, self.rtts[link.index()], source != health::Source::Link);
                self.health_replies.extend(reply);
            }
            Action::MarkDetours(routes) => self.detour_routes = routes,
            Action::SendCheck(probe, ..) => self.answer_check(probe),
            Action::ChangeRoute(router, change) => self.receive(router, &change),
            Action::Signal(router, Signal { prefix, path }) => {
                self.signals.remove(&(router, prefix));
                self.signals.extend(path.map(|path| ((router, prefix), path)));
            }
            Action::DropRouter(router) => self.dropped_routers.push(router),
            Action::MarkClasses(routes) => self.class_routes = routes,
            Action::MarkTrials(routes) => self.trial_routes = routes,
            Action::AskKernel(prefixes) => {
                let answers = prefixes.into_iter().map(|prefix| (prefix, (self.kernel)(self.steered_to(prefix))));
                self.engine.handle(self.now, Event::Forwarding(answers.collect()));
            }
            Action::Balance(job) => self.engine.handle(self.now, Event::Balanced(Box::new(job.solve()))),
            Action::Report(notice) => self.notices.push(notice),
            Action::Record(_) => {}
            Action::PermitProbe | Action::RecordTraffic(_) => panic!("nobody asked for {action:?}"),
        }
    }

    fn reply_to(&self, probe: &Probe, rtt: u64, is_from_site: bool) -> Option<(Time, Reply)> {
        let returned_by = Some(if is_from_site { self.way_back } else { probe.link });
        let is_answered = rtt != DEAD && returned_by != self.drops_inbound && !(self.loses)(probe, self.probes.len());
        is_answered.then(|| (self.now + Duration::from_millis(rtt), Reply { returned_by, ..answer(probe) }))
    }

    /// As a router would: from the bytes of the UPDATE.
    fn receive(&mut self, router: RouterId, change: &RouteChange) {
        let agreed = self.engine.view().routers().nth(router.index()).unwrap().1.agreed;
        let message = wire::encode_change(change, self.engine.view().config().bgp.asn, &agreed);
        let receives_paths = agreed.sends_paths;
        let (_, body) = wire::unframe(&mut &message[..], &agreed).unwrap().unwrap();
        let update = Update::parse(body, &Capabilities { receives_paths, ..PLAIN }).unwrap();
        self.updates.push(self.now);
        let announced = update.announced.into_iter().map(|(path, nlri)| (nlri[0], Some(path)));
        for (Nlri { prefix, path_id }, path) in update.withdrawn.into_iter().map(|nlri| (nlri, None)).chain(announced) {
            let held = if path_id == 2 { &mut self.backups } else { &mut self.announced };
            let known = |path: &Attributes| {
                held.iter().any(|((_, other), old)| *other == prefix && old.next_hop == path.next_hop)
            };
            self.new_overrides.extend(path.as_ref().filter(|path| path_id != 2 && !known(path)).map(|_| self.now));
            match path {
                Some(path) => held.insert((router, prefix), path),
                None => held.remove(&(router, prefix)),
            };
        }
    }

    fn learn_from(&mut self, router: RouterId, prefix: &str, path: Attributes) {
        let nlri = nlri(prefix, &path.next_hop.to_string());
        self.event(router, RouterEvent::Update(Update { announced: vec![(path, vec![nlri])], ..Update::default() }));
    }

    fn learn(&mut self, prefix: &str, path: Attributes) {
        self.learn_from(ROUTER, prefix, path);
    }

    /// Both links offer the prefix, and BGP prefers a.
    fn learn_both(&mut self, prefix: &str) {
        self.learn(prefix, path(VIA_A, &[65_001], &[]));
        self.learn(prefix, path(VIA_B, &[65_002, 65_002], &[]));
    }

    fn unlearn(&mut self, prefix: &str, next_hop: &str) {
        self.event(
            ROUTER,
            RouterEvent::Update(Update { withdrawn: vec![nlri(prefix, next_hop)], ..Update::default() }),
        );
    }

    /// From now on the kernel is asked, and moves are checked from `address` too.
    fn watch(&mut self, kernel: Kernel, address: &str) {
        self.kernel = kernel;
        self.set_routing(SiteRouting { addresses: vec![address.parse().unwrap()], ..SiteRouting::default() });
    }

    fn set_routing(&mut self, routing: SiteRouting) {
        self.give(Event::SiteRouting(Box::new(routing)));
    }

    fn steered_to(&self, prefix: IpNet) -> Option<LinkId> {
        crate::engine::routes::decision::link_of(
            self.announced.get(&(ROUTER, prefix))?,
            &self.engine.view().config().links,
        )
    }

    fn answer_check(&mut self, probe: CheckProbe) {
        if let (Via::Link(link), Some(length)) = (probe.via, probe.length) {
            self.large_checks.push((link, length));
            match (self.passage)(&probe, link, length) {
                Passage::Carried => {}
                Passage::Dropped => return,
                Passage::TooBig(mtu) => {
                    return self.engine.handle(self.now, Event::Probe(ProbeEvent::CheckTooBig { id: probe.id, mtu }));
                }
            }
        } else {
            self.checks += 1;
        }
        let link = match probe.via {
            Via::Link(link) => Some(link),
            Via::Ordinary(source) => {
                let link = self.steered_to(self.engine.view().destination(probe.destination).prefix()).unwrap_or(A);
                Some(link).filter(|link| !(self.drops)(source, *link))
            }
        };
        let rtt = link.map(|link| self.rtts[link.index()]).filter(|rtt| *rtt != DEAD);
        let kind = ReplyKind::Answer { far_time: None };
        let reply = Reply { id: probe.id, target: probe.target, method: probe.method, kind, returned_by: None };
        self.check_replies.extend(rtt.map(|rtt| (self.now + Duration::from_millis(rtt), reply)));
    }

    /// The destination takes 200 Mbit/s, and each of these links of 1 Gbit/s so much besides.
    fn balance(&mut self, id: DestinationId, loads: impl IntoIterator<Item = (LinkId, BitRate)>) {
        let reading = |(link, background)| LinkReading { link, ceiling: Some(BitRate(1e9)), background, scale: 1.0 };
        self.engine.handle(self.now, Event::Rate(id, BitRate(2e8)));
        self.give(Event::LinkLoads(loads.into_iter().map(reading).collect()));
    }

    /// The cause of each undone move, and the hold that followed.
    fn undone(&self) -> Vec<(Failure, Duration)> {
        let undone = self.notices.iter().filter_map(|output| match output {
            Notice::Undone { failure, hold, .. } => Some((*failure, *hold)),
            _ => None,
        });
        undone.collect()
    }

    fn reasons(&self) -> Vec<&'static str> {
        let reasons = self.notices.iter().filter_map(|output| match output {
            Notice::Moved(moved, _) => Some(moved.reason.code()),
            _ => None,
        });
        reasons.collect()
    }

    fn run(&mut self, seconds: u64) {
        self.run_for(Duration::from_secs(seconds));
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            // Like the daemon, it reads the replies that judge providers only at its next deadline.
            let queues = [&self.replies, &self.check_replies, &self.contest_replies];
            let arrivals = queues.into_iter().flatten().map(|(at, _)| *at);
            self.now = arrivals.chain(self.engine.deadline()).fold(end, Time::min).max(self.now);
            for (at, reply) in self.check_replies.extract_if(.., |(at, _)| *at <= self.now) {
                self.engine.handle(at, Event::Probe(ProbeEvent::CheckReply(reply)));
            }
            for (arrived, reply) in self.health_replies.extract_if(.., |(at, _)| *at <= self.now) {
                self.engine.handle(self.now, Event::HealthReply { arrived, reply });
            }
            for (arrived, reply) in self.contest_replies.extract_if(.., |(at, _)| *at <= self.now) {
                self.engine.handle(self.now, Event::ContestProbe(ProbeEvent::Reply { arrived, reply }));
            }
            for (arrived, reply) in self.replies.extract_if(.., |(at, _)| *at <= self.now) {
                self.heard.insert(IpNet::new(reply.target, 24).unwrap().trunc(), self.now);
                self.engine.handle(self.now, Event::Probe(ProbeEvent::Reply { arrived, reply }));
            }
            self.settle();
        }
    }

    fn held(&self) -> Option<&Attributes> {
        self.announced.get(&(ROUTER, PREFIX.parse().unwrap()))
    }

    fn next_hop(&self) -> Option<String> {
        self.held().map(|path| path.next_hop.to_string())
    }

    fn obstacle(&self) -> Option<&'static str> {
        self.engine.view().destination(DestinationId(0)).obstacle().map(Obstacle::code)
    }
}

/// A path's identifier is the third byte of its next hop.
fn nlri(prefix: &str, next_hop: &str) -> Nlri {
    Nlri { prefix: prefix.parse().unwrap(), path_id: next_hop.split('.').nth(2).unwrap().parse().unwrap() }
}

fn with_local_pref(local_pref: u32, mut path: Attributes) -> Attributes {
    path.local_pref = local_pref;
    path
}

fn with_med(med: u32, mut path: Attributes) -> Attributes {
    path.med = Some(med);
    path
}

fn steered(bgp: &str) -> Site {
    let mut site = Site::new(bgp, "");
    site.learn_both(PREFIX);
    site.run(20);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
    site
}

fn many_destinations(bgp: &str) -> Site {
    let more: String = (2..=10)
        .map(|n| format!("[[destination]]\nprefix = \"198.18.{n}.0/24\"\ntargets = \"198.18.{n}.1\"\n"))
        .collect();
    let mut site = Site::new(bgp, &more);
    site.run(20);
    for n in 1..=10 {
        site.learn_both(&format!("198.18.{n}.0/24"));
    }
    site
}

#[test]
fn announces_the_better_links_own_path_once_and_then_stays_silent() {
    let mut site = steered("");
    site.rtts = [120, 25, 90];
    site.run(60);
    let held = site.held().unwrap();
    assert_eq!((held.local_pref, held.as_path().collect::<Vec<_>>()), (261, vec![65_002, 65_002]));
    assert_eq!(site.updates.len(), 1);
}

#[test]
fn a_route_with_the_marker_is_never_a_candidate() {
    let mut site = steered("");
    let reflected = site.held().unwrap().clone();
    site.event(
        ROUTER,
        RouterEvent::Update(Update { announced: vec![(reflected, vec![nlri(PREFIX, "0.0.9")])], ..Update::default() }),
    );
    assert_eq!(site.engine.view().rib().size(ROUTER).paths, 2);
    site.unlearn(PREFIX, VIA_B);
    assert_eq!(site.held(), None);
}

#[test]
fn withdraws_override_when_provider_withdraws_prefix_even_past_the_change_cap() {
    let mut site = many_destinations("max-change-rate = 1");
    assert_eq!(site.announced.len(), 1);
    site.unlearn(PREFIX, VIA_B);
    assert_eq!(site.announced.len(), 0);
}

#[test]
fn follows_a_change_of_the_chosen_paths_attributes() {
    let mut site = steered("");
    site.learn(PREFIX, path(VIA_B, &[65_002, 7, 8], &[]));
    assert_eq!(site.held().unwrap().as_path().collect::<Vec<_>>(), [65_002, 7, 8]);
}

#[test]
fn announces_under_a_covering_route_only_with_more_specifics() {
    let mut site = Site::new("", "");
    assert_eq!(site.obstacle(), Some("no-route"));
    site.learn_both("0.0.0.0/0");
    site.run(20);
    assert_eq!((site.held(), site.obstacle()), (None, Some("covering-route-only")));

    let mut site = Site::new("more-specifics = true", "");
    site.learn_both("0.0.0.0/0");
    site.run(20);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
    site.unlearn("0.0.0.0/0", VIA_B);
    assert_eq!(site.held(), None);
}

#[test]
fn a_link_with_only_a_covering_route_does_not_offer_the_prefix() {
    let mut site = Site::new("", "");
    site.learn_both("0.0.0.0/0");
    site.learn(PREFIX, path(VIA_A, &[65_001], &[]));
    site.run(20);
    assert_eq!(site.held(), None);
}

#[test]
fn the_operators_policy_wins_above_the_range_and_is_outbid_within_it() {
    let mut site = steered("");
    site.learn(PREFIX, with_local_pref(280, path(VIA_A, &[65_001], &[])));
    assert_eq!(site.held().unwrap().local_pref, 281);
    site.learn(PREFIX, with_local_pref(300, path(VIA_A, &[65_001], &[])));
    site.run(60);
    assert_eq!((site.held(), site.obstacle()), (None, Some("operator-policy")));
}

#[test]
fn leaves_a_prefix_alone_when_bgp_prefers_an_exit_that_is_no_link() {
    let mut site = steered("");
    site.learn(PREFIX, path("192.0.3.1", &[1, 2, 3], &[]));
    assert!(site.held().is_some());
    site.learn(PREFIX, with_local_pref(150, path("192.0.3.1", &[1, 2, 3], &[])));
    assert_eq!((site.held(), site.obstacle()), (None, Some("foreign-exit")));
}

#[test]
fn announces_nothing_where_bgp_chooses_the_wanted_link_but_does_on_a_tie() {
    let mut site = steered("");
    site.learn(PREFIX, path(VIA_A, &[65_001; 3], &[]));
    assert_eq!(site.held(), None);
    site.learn(PREFIX, path(VIA_A, &[65_001; 2], &[]));
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
}

#[test]
fn med_settles_bgps_choice_only_between_paths_of_one_neighbour() {
    for (neighbour, needs_override) in [(65_001, false), (65_002, true)] {
        let mut site = Site::new("", "");
        site.learn(PREFIX, with_med(20, path(VIA_A, &[65_001], &[])));
        site.learn(PREFIX, with_med(10, path(VIA_B, &[neighbour], &[])));
        site.run(20);
        assert_eq!(site.held().is_some(), needs_override);
    }
}

#[test]
fn steering_by_med_says_when_it_cannot_win() {
    let mut site = Site::new("steer-by = \"med\"", "");
    site.learn(PREFIX, with_med(500, path(VIA_A, &[65_001], &[])));
    site.learn(PREFIX, with_med(500, path(VIA_B, &[65_002], &[])));
    site.run(20);
    assert_eq!(site.held().map(|path| (path.med, path.local_pref)), Some((Some(0), 100)));
    site.learn(PREFIX, with_med(500, path(VIA_B, &[65_002; 2], &[])));
    assert_eq!((site.held(), site.obstacle()), (None, Some("med-cannot-win")));
}

#[test]
fn does_not_steer_without_add_path_or_before_the_table_is_whole() {
    let mut site = Site::new("", "");
    site.disconnect(ROUTER);
    site.connect(ROUTER, PLAIN);
    site.learn_both(PREFIX);
    site.run(20);
    assert_eq!((site.updates.len(), site.obstacle()), (0, Some("no-add-path")));
    site.disconnect(ROUTER);
    site.event(ROUTER, RouterEvent::Established(ADD_PATH));
    site.learn_both(PREFIX);
    assert_eq!((site.updates.len(), site.obstacle()), (0, Some("loading")));
    site.event(ROUTER, RouterEvent::Loaded);
    assert_eq!(site.next_hop().as_deref(), Some(VIA_B));
}

#[test]
fn the_number_of_overrides_is_capped_and_a_freed_place_is_taken() {
    let mut site = many_destinations("max-overrides = 3");
    site.run(5);
    assert_eq!(site.announced.len(), 3);
    assert_eq!(site.engine.view().destination(DestinationId(9)).obstacle(), Some(Obstacle::OverrideCap));
    site.unlearn(PREFIX, VIA_B);
    site.run(1);
    assert_eq!((site.announced.len(), site.held()), (3, None));
}

#[test]
fn changes_are_capped_in_every_second_and_all_get_their_turn() {
    let mut site = many_destinations("max-change-rate = 3");
    assert_eq!(site.engine.view().destination(DestinationId(9)).obstacle(), Some(Obstacle::ChangeCap));
    site.run(5);
    assert_eq!(site.announced.len(), 10);
    assert!(site.updates.windows(4).all(|run| run[3] - run[0] >= Duration::from_secs(1)));
}

#[test]
fn observe_mode_decides_but_announces_nothing() {
    let mut site = Site::of(MINIMAL);
    site.learn_both(PREFIX);
    site.run(20);
    assert!(matches!(site.notices.last(), Some(Notice::Moved(..))));
    assert_eq!(site.updates, []);
}

#[test]
fn answers_a_route_refresh() {
    let mut site = steered("");
    site.announced.clear();
    site.event(ROUTER, RouterEvent::Refresh(Family::V4));
    assert!(site.held().is_some());
}

#[test]
fn every_router_gets_the_override_and_loses_it_with_the_router_that_had_the_path() {
    let (mut site, second) = (Site::new("", "[[bgp.router]]\naddress = \"203.0.113.9\""), RouterId(1));
    site.connect(second, ADD_PATH);
    site.learn(PREFIX, path(VIA_A, &[65_001], &[]));
    site.learn_from(second, PREFIX, path(VIA_B, &[65_002; 2], &[]));
    site.run(20);
    assert_eq!(site.announced.len(), 2);
    site.disconnect(second);
    assert_eq!(site.announced.len(), 0);
}

#[test]
fn a_router_that_sends_too_many_paths_is_dropped() {
    let mut site = Site::new("max-paths = 3", "");
    for prefix in ["198.18.7.0/24", "198.18.8.0/24", "198.18.9.0/24"] {
        site.learn_both(prefix);
    }
    assert_eq!((site.dropped_routers.last(), site.engine.view().rib().size(ROUTER).paths), (Some(&ROUTER), 4));
}
