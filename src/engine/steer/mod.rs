//! Joins the controller to the routers, without I/O: their paths become its offers, and its
//! decisions become their overrides.

mod announcing;
mod assess;
mod checking;
mod classes;
mod cooperation;
mod destinations;
mod load;
mod obstacle;
mod overrides;
mod preference;
pub mod site_routing;
#[cfg(test)]
mod tests;
mod unusable;
pub mod verify;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use assess::{Assessment, Assessor};
pub use classes::ClassRoute;
use ipnet::IpNet;
pub use obstacle::Obstacle;
pub use overrides::Override;
use overrides::Overrides;
use prefix_trie::joint::JointPrefixMap;
use site_routing::SiteRouting;
pub use unusable::Unusable;
use verify::Failure;
use verify::forwarding::ForwardingWatch;
use verify::hold_down::HoldDowns;
use verify::reachability::Reachability;

use crate::base::units::{DestinationId, Family, LinkId, LinkSet, RouterId, Time};
use crate::config::{Class, Config, Peer};
use crate::engine::control::balance::Balancer;
use crate::engine::control::rate::RateCap;
use crate::engine::control::{Controller, Move, Offer, PathState, Random, Reason};
use crate::engine::peers::Level;
use crate::engine::routes::Rib;
use crate::net::bgp::session::{Event, State};
use crate::net::bgp::wire::{self, Capabilities, Update};

/// What the engine asks of its driver.
#[derive(Debug, PartialEq)]
pub enum Output {
    /// An UPDATE for a router.
    Send(RouterId, Vec<u8>),
    /// The router has sent more paths than allowed: end its session.
    Overflow(RouterId),
    /// A decision, and the cap that keeps it from taking effect, if any.
    Moved(Box<Move>, Option<Obstacle>),
    /// A destination met an obstacle, or is rid of it.
    Obstructed(DestinationId, Option<Obstacle>),
    /// A move to `link` failed its check, and the link is held down for the destination.
    Undone { destination: DestinationId, link: LinkId, failure: Failure, hold: Duration },
}

#[derive(Debug)]
pub struct RouterView {
    pub state: State,
    pub agreed: Capabilities,
    pub last_error: Option<String>,
    identifier: Option<Ipv4Addr>,
    loaded: bool,
    /// Its UPDATEs are ignored until the session has ended.
    overflowed: bool,
}

impl RouterView {
    fn new(state: State, last_error: Option<String>) -> Self {
        Self { state, agreed: Capabilities::default(), last_error, identifier: None, loaded: false, overflowed: false }
    }

    /// Why we cannot steer this family through the router (safety rule 5).
    pub fn obstacle(&self, family: Family) -> Option<Obstacle> {
        if !self.agreed.families[family] {
            Some(Obstacle::NoSession)
        } else if !self.agreed.receives_paths[family] {
            Some(Obstacle::NoAddPath)
        } else {
            (!self.loaded).then_some(Obstacle::Loading)
        }
    }
}

#[derive(Debug)]
pub struct Entry {
    pub prefix: IpNet,
    assessment: Assessment,
    /// The cap for which its change waits.
    waiting: Option<Obstacle>,
    /// `None` once it has been removed.
    pub origin: Option<Origin>,
    carriage: load::Carriage,
    /// When its override last went to another link.
    steered_at: Time,
    last_move: Option<Box<Move>>,
    /// Where this is one class of a destination: which, and of which. It then has no assessment.
    pub class: Option<(Arc<Class>, DestinationId)>,
    /// Its own classes, highest first.
    pub classes: Vec<DestinationId>,
    pub peer: Option<Arc<Peer>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Configured,
    Discovered,
}

impl Entry {
    pub fn obstacle(&self) -> Option<Obstacle> {
        self.waiting.or(self.assessment.obstacle)
    }

    /// `id`, which is its own, and then those of its classes.
    pub fn with_classes(&self, id: DestinationId) -> impl Iterator<Item = DestinationId> {
        std::iter::once(id).chain(self.classes.iter().copied())
    }

    pub fn class_name(&self) -> Option<&str> {
        self.class.as_ref().map(|(class, _)| class.name.as_str())
    }

    pub fn plain(&self) -> Option<LinkId> {
        self.assessment.plain
    }

    pub fn unusable(&self, link: LinkId) -> Option<Unusable> {
        self.assessment.unusable(link)
    }

    pub fn is_offered_by(&self, link: LinkId) -> bool {
        self.assessment.path(link).is_some()
    }
}

#[derive(Debug)]
pub struct Engine {
    pub config: Arc<Config>,
    pub controller: Controller,
    rib: Rib,
    /// The overrides that the routers show: ours, and those of another controller.
    echoes: Rib,
    routers: Vec<RouterView>,
    routing: SiteRouting,
    forwarding: ForwardingWatch,
    reachability: Reachability,
    /// The checks' part of the probe cap.
    check_cap: RateCap,
    next_survey: Time,
    survey_turn: usize,
    holds: HoldDowns,
    next_hold_review: Time,
    /// By cause.
    undone: BTreeMap<&'static str, u64>,
    overrides: Overrides,
    /// By destination.
    entries: Vec<Entry>,
    by_prefix: JointPrefixMap<IpNet, DestinationId>,
    pins: BTreeMap<IpNet, LinkId>,
    /// The classes of all destinations.
    classes: BTreeSet<DestinationId>,
    marks_changed: bool,
    /// The destinations and classes that have a peer, in order.
    stamped: Vec<DestinationId>,
    /// What each peer asks for, by its name.
    levels: BTreeMap<String, Vec<Level>>,
    balancer: Balancer,
    /// Destinations waiting for the cap on changes, first come first served, and for that on overrides.
    awaiting_turn: VecDeque<DestinationId>,
    awaiting_room: BTreeSet<DestinationId>,
    outputs: VecDeque<Output>,
}

impl Engine {
    pub fn new(config: Arc<Config>, now: Time, random: Random) -> Self {
        let mut engine = Self {
            controller: Controller::new(config.probe.max_rate, random),
            rib: Rib::new(config.bgp.routers.len()),
            echoes: Rib::new(config.bgp.routers.len()),
            routing: SiteRouting::default(),
            forwarding: ForwardingWatch::default(),
            reachability: Reachability::default(),
            check_cap: RateCap::new(1),
            next_survey: now,
            survey_turn: 0,
            holds: HoldDowns::default(),
            next_hold_review: now,
            undone: BTreeMap::new(),
            routers: config.bgp.routers.iter().map(|_| RouterView::new(State::Idle, None)).collect(),
            overrides: Overrides::new(&config.bgp),
            entries: Vec::new(),
            by_prefix: JointPrefixMap::new(),
            pins: BTreeMap::new(),
            classes: BTreeSet::new(),
            marks_changed: false,
            stamped: Vec::new(),
            levels: BTreeMap::new(),
            balancer: Balancer::new(config.load.clone()),
            awaiting_turn: VecDeque::new(),
            awaiting_room: BTreeSet::new(),
            outputs: VecDeque::new(),
            config: Arc::clone(&config),
        };
        engine.reconfigure(now, config);
        engine
    }

    pub fn rib(&self) -> &Rib {
        &self.rib
    }

    pub fn routers(&self) -> impl Iterator<Item = (RouterId, &RouterView)> + Clone {
        (0..).map(RouterId).zip(&self.routers)
    }

    /// In order of prefix.
    pub fn entries(&self) -> impl Iterator<Item = (DestinationId, &Entry)> {
        self.by_prefix.values().map(|id| (*id, self.entry(*id)))
    }

    pub fn entry(&self, id: DestinationId) -> &Entry {
        &self.entries[id.index()]
    }

    pub fn override_of(&self, prefix: IpNet) -> Option<&Override> {
        self.overrides.get(prefix)
    }

    /// Those that follow `prefix`, in the same order.
    pub fn entries_after(&self, prefix: IpNet) -> impl Iterator<Item = (DestinationId, &Entry)> {
        self.by_prefix.iter_from(&prefix, false).map(|(_, id)| (*id, self.entry(*id)))
    }

    pub fn destination_count(&self) -> usize {
        self.by_prefix.len()
    }

    /// The links that have a carrier, less those by which some destination is down and none is up.
    pub fn links_up(&self) -> LinkSet {
        let carrier = self.controller.carrier();
        let (mut answering, mut failing) = (LinkSet::default(), LinkSet::default());
        let configured: LinkSet = self.config.live_links().map(|(id, _)| id).collect();
        for (id, _) in self.entries() {
            let destination = self.controller.destination(id);
            for link in destination.links().without(answering).iter() {
                match destination.view(link, carrier).state {
                    PathState::Up => answering.set(link, true),
                    PathState::Down => failing.set(link, true),
                    PathState::Unknown => {}
                }
            }
            if answering.covers(configured) {
                break;
            }
        }
        carrier.without(failing.without(answering))
    }

    pub fn override_count(&self) -> usize {
        self.overrides.iter().len()
    }

    pub fn next_output(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    pub fn deadline(&mut self) -> Option<Time> {
        let turn = (!self.awaiting_turn.is_empty()).then(|| self.overrides.next_change_at());
        [self.controller.deadline(), turn, self.checks_deadline()].into_iter().flatten().min()
    }

    pub fn advance(&mut self, now: Time) {
        self.controller.advance(now);
        self.apply_moves(now);
        self.advance_checks(now);
        while self.overrides.next_change_at() <= now {
            let roomy = || self.overrides.has_room().then(|| self.awaiting_room.pop_first()).flatten();
            let Some(id) = self.awaiting_turn.pop_front().or_else(roomy) else { break };
            if self.entries[id.index()].waiting.take().is_some() {
                self.reconcile(now, id);
            }
        }
    }

    pub fn on_session(&mut self, now: Time, router: RouterId, event: Event) {
        let view = &mut self.routers[router.index()];
        match event {
            Event::Progress(state) => return view.state = state,
            Event::Update(_) | Event::Loaded if view.overflowed => return,
            Event::Update(update) => return self.learn(now, router, update),
            Event::Refresh(family) => return self.resend(router, family),
            Event::Identified(identifier) => return view.identifier = Some(identifier),
            Event::Established(agreed) => {
                *view = RouterView { agreed, identifier: view.identifier, ..RouterView::new(State::Established, None) };
                for id in self.by_prefix.values() {
                    self.forwarding.on_new_router(now, *id);
                }
            }
            Event::Loaded => {
                view.loaded = true;
                Family::BOTH.into_iter().for_each(|family| self.resend(router, family));
            }
            Event::Down { state, cause } => {
                let was_established = view.state == State::Established;
                *view = RouterView::new(state, Some(cause));
                if !was_established {
                    return;
                }
                self.rib.forget(router);
                self.echoes.forget(router);
            }
        }
        self.reassess_all(now);
    }

    fn learn(&mut self, now: Time, router: RouterId, update: Update) {
        let mut affected = BTreeSet::new();
        let mut touch = |prefix: IpNet| affected.extend(self.by_prefix.children(&prefix).map(|(_, id)| *id));
        for nlri in update.withdrawn {
            self.rib.remove(router, nlri);
            self.echoes.remove(router, nlri);
            touch(nlri.prefix);
        }
        for (attributes, prefixes) in update.announced {
            // An override, ours or another controller's, is never a candidate (safety rule 1).
            let marked = attributes.has_large_community(wire::marker(self.config.bgp.asn));
            let attributes = Arc::new(attributes);
            let (kept, other) =
                if marked { (&mut self.echoes, &mut self.rib) } else { (&mut self.rib, &mut self.echoes) };
            for nlri in prefixes {
                kept.insert(router, nlri, &attributes);
                other.remove(router, nlri);
                touch(nlri.prefix);
            }
        }
        if self.rib.size(router).paths + self.echoes.size(router).paths > self.config.bgp.max_paths {
            self.routers[router.index()].overflowed = true;
            self.outputs.push_back(Output::Overflow(router));
        }
        affected.into_iter().for_each(|id| self.reassess(now, id));
    }

    fn reassess_all(&mut self, now: Time) {
        let all: Vec<DestinationId> = self.by_prefix.values().copied().collect();
        all.into_iter().for_each(|id| self.reassess(now, id));
    }

    fn reassess(&mut self, now: Time, id: DestinationId) {
        let prefix = self.entry(id).prefix;
        let obstacle = |router: RouterId| self.routers[router.index()].obstacle(Family::of_prefix(prefix));
        let assessor =
            Assessor { config: &self.config, rib: &self.rib, routers: &self.routers, routing: &self.routing };
        let mut assessment = assessor.assess(prefix, self.forwarding.contradiction(id));
        if assessment.by_attributes != self.entry(id).assessment.by_attributes {
            self.forwarding.on_new_bgp_best(now, id);
            assessment = assessor.assess(prefix, self.forwarding.contradiction(id));
        }
        // With no router to steer through, name the obstacle of the one that is furthest along.
        let all: Option<Vec<Obstacle>> = self.routers().map(|(router, _)| obstacle(router)).collect();
        if let Some(obstacle) =
            all.and_then(|all| all.into_iter().min_by_key(|obstacle| *obstacle == Obstacle::NoSession))
        {
            assessment = assessment.obstructed(obstacle);
        }
        let entry = &mut self.entries[id.index()];
        if assessment == entry.assessment {
            // What the routers can take may have changed all the same.
            return self.reconcile(now, id);
        }
        let own = |obstacle: Option<Obstacle>| obstacle.filter(|obstacle| !obstacle.is_sessions());
        let (before, after) = (entry.assessment.obstacle, assessment.obstacle);
        if own(before) != own(after) && own(after) == after {
            self.outputs.push_back(Output::Obstructed(id, after));
        }
        entry.assessment = assessment;
        self.renew_offer(now, id);
        self.reconcile(now, id);
        self.apply_moves(now);
    }

    fn renew_offer(&mut self, now: Time, id: DestinationId) {
        let entry = &self.entries[id.index()];
        let offer = entry.assessment.offer();
        for part in entry.with_classes(id) {
            // Traffic can always stay where BGP puts it.
            let held = self.holds.links(part).without(offer.bgp_best.into_iter().collect());
            self.controller.set_offer(now, part, Offer { links: offer.links.without(held), ..offer });
        }
    }

    /// The controller knows only that a link is not on offer. This says why.
    fn with_cause(&self, moved: Move) -> Move {
        let whole = self.entry(self.whole_of(moved.destination));
        let left = match moved.reason {
            Reason::RouteWithdrawn => moved.from,
            Reason::Tie => whole.plain(),
            _ => None,
        };
        let reason = match left {
            Some(link) if whole.unusable(link).is_some() => Reason::PathUnusable,
            Some(link) if self.holds.get(moved.destination, link).is_some() => Reason::Undone,
            _ => return moved,
        };
        Move { reason, from: left, ..moved }
    }

    /// The move that put the destination where it is wanted.
    pub fn last_move(&self, id: DestinationId) -> Option<&Move> {
        self.entry(id).last_move.as_deref().filter(|moved| moved.to == self.controller.destination(id).wanted())
    }

    fn apply_moves(&mut self, now: Time) {
        while let Some(moved) = self.controller.next_move() {
            let moved = Box::new(self.with_cause(moved));
            let id = moved.destination;
            self.notice_tunnel_loop(now, &moved);
            self.reconcile(now, id);
            self.entries[id.index()].last_move = Some(moved.clone());
            self.outputs.push_back(Output::Moved(moved, self.entry(id).waiting));
        }
        while let Some(id) = self.controller.next_replanned() {
            self.reconcile(now, id);
        }
    }
}
