//! Reads the engine's state. Nothing here changes it.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

use super::control::balance::LinkHeadroom;
use super::control::{self, Counters, Eligibility, Move, PathState, PathView, TrafficFigures};
use super::destinations::{Entry, Origin};
use super::exchange::Member;
use super::health::{self, Outage};
use super::inbound::Planner;
use super::passive::{self, Conclusion, Trial};
use super::peers::Level;
use super::routes::{Rib, Router};
use super::state::State;
use super::steering::{self, Assessment, ClassRoute, Coverage, MAX_HOLES, Obstacle, Override, Unusable};
use super::verify::{Failure, Forwarding, Hold};
use crate::base::units::{BitRate, DestinationId, Family, LinkId, LinkSet, RouterId, Share, Time};
use crate::config::{Class, Config, Dscp, Peer};

#[derive(Clone, Copy)]
pub struct View<'a>(pub(super) &'a State);

/// One destination, or one of its classes.
#[derive(Clone, Copy)]
pub struct DestinationView<'a> {
    pub(super) state: &'a State,
    pub id: DestinationId,
}

impl<'a> View<'a> {
    pub fn config(self) -> &'a Arc<Config> {
        &self.0.config
    }

    pub fn routers(self) -> impl Iterator<Item = (RouterId, &'a Router)> + Clone {
        self.0.routers.iter()
    }

    pub fn inbound(self) -> &'a Planner {
        self.0.inbound.planner()
    }

    pub fn rib(self) -> &'a Rib {
        &self.0.routers.rib
    }

    pub fn destination(self, id: DestinationId) -> DestinationView<'a> {
        DestinationView { state: self.0, id }
    }

    /// In order of prefix, without the classes.
    pub fn destinations(self) -> impl Iterator<Item = DestinationView<'a>> {
        self.0.destinations.ids().map(move |id| self.destination(id))
    }

    /// Those that follow `last`, in the same order; without it, all.
    pub fn destinations_after(self, last: Option<IpNet>) -> impl Iterator<Item = DestinationView<'a>> {
        self.0.destinations.ids_after(last).map(move |id| self.destination(id))
    }

    pub fn find(self, prefix: IpNet) -> Option<DestinationView<'a>> {
        self.0.destinations.find(prefix).map(|id| self.destination(id))
    }

    /// The longest destination that contains `prefix`.
    pub fn covering(self, prefix: IpNet) -> Option<DestinationView<'a>> {
        self.0.destinations.covering(prefix).map(|id| self.destination(id))
    }

    /// The destinations and classes that are measured toward a peer.
    pub fn toward(self, peer: &'a str) -> impl Iterator<Item = DestinationView<'a>> {
        self.0.destinations.toward(peer).map(move |id| self.destination(id))
    }

    /// What traffic to `address` counts toward: the longer of its route and its destination.
    pub fn account_of(self, address: IpAddr) -> Option<IpNet> {
        let route = self.rib().longest_prefix(address);
        route.into_iter().chain(self.0.destinations.prefix_containing(address)).max_by_key(IpNet::prefix_len)
    }

    pub fn pin_of(self, prefix: IpNet) -> Option<LinkId> {
        self.0.destinations.pin_of(prefix)
    }

    pub fn levels_asked_by(self, peer: &str) -> &'a [Level] {
        self.0.destinations.peers.levels(peer)
    }

    pub fn destination_count(self) -> usize {
        self.0.destinations.len()
    }

    /// Of all destinations together.
    pub fn target_count(self) -> usize {
        self.0.destinations.target_count()
    }

    /// Those of destinations.
    pub fn override_count(self) -> usize {
        self.0.overrides.iter().len().saturating_sub(self.0.detours.override_count())
    }

    pub fn outage(self, link: LinkId, family: Family) -> Option<Outage> {
        self.0.health.outage(link, family)
    }

    pub fn witness(self, link: LinkId, family: Family) -> Option<health::Witness> {
        self.0.health.witness(link, family)
    }

    /// Whether only probes from the link's own address are answered for now.
    pub fn needs_own_address(self, link: LinkId, family: Family) -> bool {
        self.0.health.needs_own_address(link, family)
    }

    /// The AS that originates the longest route to `address`. A default route tells nothing of that.
    pub fn origin_of(self, address: IpAddr) -> Option<u32> {
        let (_, routes) = self.rib().longest_match(address).filter(|(prefix, _)| prefix.prefix_len() > 0)?;
        routes.iter().find_map(|route| route.attributes.as_path().last())
    }

    /// `None` unless all traffic of the family is to leave `link`.
    pub fn detour(self, link: LinkId, family: Family) -> Option<Coverage> {
        self.0.detours.coverage(link, family)
    }

    pub fn hold_count(self) -> usize {
        self.0.verifier.holds.count()
    }

    /// How many moves were undone for each cause.
    pub fn undone_moves(self) -> Vec<(&'static str, u64)> {
        self.0.verifier.undone().to_vec()
    }

    /// Whether an incident stands for this move, which then needs no log line of its own.
    pub fn is_told_by_incident(self, moved: &Move) -> bool {
        self.0.incidents.stands_for(moved)
    }

    pub fn passive_counters(self) -> passive::Counters {
        self.0.passive.counters
    }

    pub fn trial_count(self) -> usize {
        self.0.passive.trials.len()
    }

    pub fn probe_counters(self) -> Counters {
        self.0.controller.counters()
    }

    /// The part of the configured probe rate that the cap allows.
    pub fn probe_rate_share(self) -> Share {
        self.0.controller.overall_rate_share()
    }

    /// The most probes a second that a trace or a packet train may take.
    pub fn spare_probe_rate(self) -> u32 {
        self.0.controller.spare_probe_rate()
    }

    /// Whether a failover may be under way, so that the driver should keep its deadlines closely.
    pub fn is_hurried(self, now: Time) -> bool {
        self.0.controller.is_hurried(now) || self.0.exchanges.contests.is_hurried(now)
    }

    /// The links that have a carrier.
    pub fn carrier(self) -> LinkSet {
        self.0.controller.carrier()
    }

    pub fn drained(self) -> LinkSet {
        self.0.controller.drained()
    }

    pub fn headroom(self) -> &'a LinkHeadroom {
        self.0.controller.headroom()
    }

    /// The links that have a carrier, less those by which some destination is down and none is up.
    /// On an exchange, that must be by two members at least. A failed provider counts like a destination.
    pub fn links_up(self) -> LinkSet {
        let configured: LinkSet = self.config().live_links().map(|(id, _)| id).collect();
        let mut answering = LinkSet::default();
        let has_outage = |link: &LinkId| Family::BOTH.into_iter().any(|family| self.outage(*link, family).is_some());
        let works = |link: &LinkId| Family::BOTH.into_iter().any(|family| self.0.health.works(*link, family));
        let mut failing: LinkSet = configured.iter().filter(|link| has_outage(link) && !works(link)).collect();
        let exchanges = self.config().exchanges();
        let mut failed_members = [None; LinkId::LIMIT];
        for destination in self.destinations() {
            for link in destination.links().without(answering).iter() {
                match destination.path(link).state {
                    PathState::Up => answering.set(link, true),
                    PathState::Down if exchanges.contains(link) => {
                        let member = destination.member(link).map(|member| member.address);
                        if *failed_members[link.index()].get_or_insert(member) != member {
                            failing.set(link, true);
                        }
                    }
                    PathState::Down => failing.set(link, true),
                    PathState::Unknown => {}
                }
            }
            if answering.covers(configured) {
                break;
            }
        }
        self.carrier().without(failing.without(answering))
    }

    /// By link: the mean rate that the destinations put on it over the last `span`. One that moved
    /// within that time counts on both links, each for its part.
    pub fn carried(self, now: Time, span: Duration) -> Vec<BitRate> {
        let mut rates = vec![BitRate(0.0); self.config().links.len()];
        for (link, rate) in self.destinations().flat_map(|destination| destination.carried(now, span)) {
            rates[link.index()].0 += rate.0;
        }
        rates
    }

    /// No two of one DSCP overlap.
    pub(super) fn class_routes(self) -> Vec<ClassRoute> {
        let mut routes = Vec::new();
        for (id, link) in self.0.overrides.marks() {
            let class = self.destination(id);
            let holes: Vec<IpNet> = class.holes().collect();
            if holes.len() <= MAX_HOLES {
                routes.extend(steering::class_routes(class.dscp(), class.prefix(), holes, link));
            }
        }
        routes
    }
}

impl<'a> DestinationView<'a> {
    pub(super) fn entry(self) -> &'a Entry {
        &self.state.destinations[self.id]
    }

    pub(super) fn assessment(self) -> &'a Assessment {
        &self.whole().entry().assessment
    }

    pub fn config(self) -> &'a Config {
        &self.state.config
    }

    pub fn pin(self) -> Option<LinkId> {
        self.state.destinations.pin_of(self.prefix())
    }

    pub fn prefix(self) -> IpNet {
        self.entry().prefix
    }

    pub fn origin(self) -> Origin {
        self.entry().origin
    }

    pub fn peer(self) -> Option<&'a Arc<Peer>> {
        self.entry().peer.as_ref()
    }

    /// Which class it is, if it is one.
    pub fn class(self) -> Option<&'a Arc<Class>> {
        self.entry().class.as_ref().map(|(class, _)| class)
    }

    pub fn class_name(self) -> Option<&'a str> {
        self.class().map(|class| class.name.as_str())
    }

    pub fn dscp(self) -> Dscp {
        self.class().map_or(self.state.config.probe.dscp, |class| class.dscp)
    }

    /// The destination that it is, or is a class of.
    pub fn whole(self) -> Self {
        Self { id: self.state.destinations.whole_of(self.id), ..self }
    }

    /// Its classes, highest first.
    pub fn classes(self) -> impl Iterator<Item = Self> {
        self.entry().classes.iter().map(move |id| Self { id: *id, ..self })
    }

    pub fn with_classes(self) -> impl Iterator<Item = Self> {
        std::iter::once(self).chain(self.classes())
    }

    /// What the controller has measured and chosen.
    pub fn measured(self) -> &'a control::Destination {
        self.state.controller.destination(self.id)
    }

    /// The links that it is probed by.
    pub fn links(self) -> LinkSet {
        self.measured().links()
    }

    /// `link` must be one of [`Self::links`].
    pub fn path(self, link: LinkId) -> PathView {
        self.measured().view(link, self.state.controller.carrier())
    }

    pub fn path_state(self, link: LinkId) -> PathState {
        if self.links().contains(link) { self.path(link).state } else { PathState::Unknown }
    }

    /// The link by which its traffic comes back. Only a probe from the site's address shows that, unless
    /// the site has no BGP, and so no addresses but those of its links.
    pub fn returns_by(self) -> Option<LinkId> {
        let link = self.link_in_use().filter(|link| self.path_state(*link) == PathState::Up)?;
        let family = Family::of_prefix(self.prefix());
        let is_from_site = health::is_probed_from_site(self.config(), link, family)
            && !self.state.health.needs_own_address(link, family);
        self.measured().returns_by(link).filter(|_| is_from_site || self.config().kernel.steering.is_some())
    }

    /// `None` while the path has no figures.
    pub fn is_within_bounds(self, link: LinkId) -> Option<bool> {
        let path = self.path(link);
        match path.state {
            PathState::Down => Some(false),
            _ => path.quality.map(|quality| control::violation(&quality, self.measured().policy()).is_none()),
        }
    }

    pub fn eligibility(self, now: Time, link: LinkId) -> Eligibility {
        self.state.controller.eligibility(now, self.id, link)
    }

    /// What the policy makes of the path by `link`; lower is better.
    pub fn cost(self, link: LinkId) -> f64 {
        self.state.controller.costs(self.id, link).0
    }

    /// Whether the penalty for recent moves keeps it off a better path.
    pub fn is_damped(self, now: Time) -> bool {
        self.state.controller.is_damped(now, self.id)
    }

    /// The part of its configured probe rate that the cap leaves it.
    pub fn probe_rate_share(self) -> Share {
        self.state.controller.rate_share(self.id)
    }

    /// The link that BGP uses without an override, where that can be told.
    pub fn bgp_best(self) -> Option<LinkId> {
        self.assessment().bgp_best
    }

    /// Its part of [`View::carried`].
    pub fn carried(self, now: Time, span: Duration) -> impl Iterator<Item = (LinkId, BitRate)> {
        let rate = self.measured().rate();
        self.entry().load.over(now, span).map(move |(link, part)| (link, BitRate(part * rate.0)))
    }

    /// The neighbour whose path stands for `link`, where that is not just its gateway.
    pub fn member(self, link: LinkId) -> Option<Member> {
        self.state.exchanges.chosen(self.whole().id, link).map(|chosen| chosen.member)
    }

    /// The link's name, and for an exchange its member.
    pub fn describe_path(self, link: LinkId) -> String {
        let name = self.config().link_name(link);
        let member = self.member(link).filter(|_| self.config().exchanges().contains(link));
        member.map_or_else(|| name.to_owned(), |member| format!("{name}, member {member}"))
    }

    /// The members of an exchange that are being compared.
    pub fn contenders(self, link: LinkId) -> Vec<(Member, PathView)> {
        self.state.exchanges.contenders(self.id, link)
    }

    pub fn is_offered_by(self, link: LinkId) -> bool {
        self.assessment().path(link).is_some()
    }

    pub fn unusable(self, link: LinkId) -> Option<Unusable> {
        self.assessment().unusable(link)
    }

    pub fn obstacle(self) -> Option<Obstacle> {
        self.state.overrides.waiting(self.id).or(self.entry().assessment.obstacle)
    }

    /// That of its prefix, also for a class.
    pub fn override_in_force(self) -> Option<&'a Override> {
        self.state.overrides.get(self.prefix())
    }

    /// The link of its override, or for a class, of its mark.
    pub fn steered_to(self) -> Option<LinkId> {
        match self.class() {
            Some(_) => self.state.overrides.mark(self.id),
            None => self.override_in_force().map(|entry| entry.link),
        }
    }

    /// The link that carries its prefix, but for classes that are marked. The kernel's word comes first.
    pub fn forwarding_link(self) -> Option<LinkId> {
        let Some(steered) = self.override_in_force() else { return self.bgp_best() };
        match self.state.verifier.forwarding.outcome(self.whole().id) {
            None => Some(steered.link),
            Some(Forwarding::Links(links)) => links.sole(),
            Some(_) => None,
        }
    }

    /// The same, unless a detour takes the traffic off that link.
    pub fn carrying_link(self) -> Option<LinkId> {
        let link = self.forwarding_link()?;
        let detour = self.state.detours.coverage(link, Family::of_prefix(self.prefix()));
        detour.filter(|detour| detour.by_marks).map_or(Some(link), |detour| detour.to)
    }

    /// [`Self::forwarding_link`], but for a marked class the link of its mark.
    pub fn link_in_use(self) -> Option<LinkId> {
        self.state.overrides.mark(self.id).or_else(|| self.forwarding_link())
    }

    /// What its TCP traffic by `link` has met lately.
    pub fn traffic(self, now: Time, link: LinkId) -> Option<TrafficFigures> {
        Some(self.state.passive.get(self.id)?.summary(now, link, self.measured().policy())?.figures)
    }

    pub fn trial(self) -> Option<&'a Trial> {
        self.state.passive.trials.get(&self.id)
    }

    pub fn last_trial(self) -> Option<&'a Conclusion> {
        self.state.passive.get(self.id)?.inquiry.last.as_deref()
    }

    /// The links on which its connections keep stalling, while those on the link in use do not.
    pub(super) fn links_dead_to_traffic(self, now: Time) -> LinkSet {
        let watched = self.state.passive.get(self.id).zip(self.forwarding_link());
        watched.map(|(watched, in_use)| watched.dead_links(now, in_use)).unwrap_or_default()
    }

    /// The links that can no longer carry its open connections, while the one in use can.
    pub fn lost_links(self, now: Time) -> LinkSet {
        let dead = self.links_dead_to_traffic(now);
        let is_down = |link| self.path_state(link) == PathState::Down || dead.contains(link);
        let Some(in_use) = self.forwarding_link().filter(|link| !is_down(*link)) else { return LinkSet::default() };
        let is_withdrawn = |link| match self.unusable(link) {
            // These only ask that new traffic go elsewhere.
            Some(Unusable::GracefulShutdown | Unusable::LowLocalPref(_)) => false,
            // Behind an obstacle no link is on offer, however well it works.
            _ => !self.is_offered_by(link) && self.assessment().obstacle.is_none(),
        };
        let is_unanswered = |link| self.hold(link).is_some_and(|hold| matches!(hold.failure, Failure::NoAnswer { .. }));
        let others = self.links().iter().filter(|link| *link != in_use);
        others.filter(|link| is_down(*link) || is_withdrawn(*link) || is_unanswered(*link)).collect()
    }

    /// Whether the kernel is known to follow its override.
    pub fn is_installed(self) -> bool {
        let outcome = self.state.verifier.forwarding.outcome(self.id);
        matches!(outcome, Some(Forwarding::Links(links)) if links.sole().is_some() && links.sole() == self.steered_to())
    }

    pub fn hold(self, link: LinkId) -> Option<&'a Hold> {
        self.state.verifier.holds.get(self.id, link)
    }

    /// The hold that has the longest to run.
    pub fn longest_hold(self) -> Option<(LinkId, &'a Hold)> {
        self.state.verifier.holds.of(self.id).max_by_key(|(_, hold)| hold.until)
    }

    /// The move that put it where it is wanted.
    pub fn last_move(self) -> Option<&'a Move> {
        self.entry().last_move.as_deref().filter(|moved| moved.to == self.measured().wanted())
    }

    /// What is routed by itself inside its prefix, as the longest match would have it. One over the
    /// limit at most.
    pub(super) fn holes(self) -> impl Iterator<Item = IpNet> {
        let prefix = self.prefix();
        let destinations = self.state.destinations.within(prefix).map(|(inner, _)| inner);
        let inside = self.state.routers.rib.within(prefix).chain(destinations);
        inside.filter(move |inner| *inner != prefix).take(MAX_HOLES + 1)
    }
}

/// As the log names it.
impl fmt::Display for DestinationView<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(class) = self.class_name() {
            write!(f, "class {class} of ")?;
        }
        write!(f, "{}", self.prefix())
    }
}
