//! One destination: its paths, its targets and the link that it should use.
//!
//! `probing` decides what to send and digests the outcomes; `choosing` decides where traffic goes;
//! `standing` tells why it does not go elsewhere; `cooperating` takes in what far sites and
//! providers say.

mod choosing;
mod cooperating;
mod probing;
mod standing;

use std::net::IpAddr;
use std::sync::Arc;

pub use probing::{Answer, Outcome};
pub use standing::Standing;

use super::agenda::Agenda;
use super::decide::damping::Damping;
use super::decide::price::Quote;
use super::decide::reason::Move;
use super::decide::switch::Memory;
use super::load::Room;
use super::measure::far_clock::FarClock;
use super::measure::one_way::FarEnd;
use super::measure::targets::Targets;
use super::measure::window::{LossCount, Quality};
use super::path::{Evidence, Path, PathState};
use crate::config::{Policy, TargetMethod};
use crate::units::{BitRate, DestinationId, LinkId, LinkSet, Time};

/// What the controller needs to know to take on a destination.
#[derive(Clone, Debug)]
pub struct Spec {
    /// With none, nothing is probed and samples come through `Controller::observe`.
    pub targets: Vec<IpAddr>,
    pub methods: &'static [TargetMethod],
    /// The links that can be probed, whether or not they offer a route.
    pub links: LinkSet,
    pub policy: Arc<Policy>,
    /// One class of another destination's traffic, which the balancer sees only as a whole.
    pub is_class: bool,
}

/// What BGP offers for a destination.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// Where the traffic can be steered.
    pub links: LinkSet,
    /// Where it goes without an override. `None`: the attributes leave a tie.
    pub plain: Option<LinkId>,
}

#[derive(Debug)]
pub struct Destination {
    id: DestinationId,
    pub(super) policy: Arc<Policy>,
    pub(super) links: LinkSet,
    is_class: bool,
    /// Indexed by link, like `memories`.
    paths: Vec<Path>,
    memories: Vec<Memory>,

    targets: Targets,
    far_clock: FarClock,
    /// Only while the reference is a STAMP reflector.
    far_end: Option<Box<FarEnd>>,
    /// The links whose latest STAMP scout was answered.
    stamp_answers: LinkSet,
    plan: probing::Plan,
    /// The last reply from the reference, by any link.
    heard: Time,
    retargeted: Option<Time>,

    offer: Offer,
    quotes: Vec<(LinkId, Quote)>,
    active: Option<LinkId>,
    backup: Option<LinkId>,
    pub(super) pin: Option<LinkId>,
    damping: Damping,
    pub(super) last_move: Option<Move>,
    rate: BitRate,
    /// The link in whose load that rate is counted.
    booked: Option<LinkId>,
    /// Waits in the controller's list for a decision.
    pub(super) dirty: bool,
}

/// A path as reports show it.
#[derive(Clone, Copy, Debug)]
pub struct PathView {
    pub state: PathState,
    /// Only of a path that is up.
    pub quality: Option<Quality>,
    pub loss: LossCount,
}

impl Destination {
    /// With no links and no targets until [`Self::configure`] gives it some.
    pub(super) fn new(id: DestinationId, policy: Arc<Policy>, now: Time) -> Self {
        Self {
            id,
            policy,
            links: LinkSet::default(),
            is_class: false,
            paths: Vec::new(),
            memories: Vec::new(),
            targets: Targets::new(&[], &[]),
            far_clock: FarClock::default(),
            far_end: None,
            stamp_answers: LinkSet::default(),
            plan: probing::Plan::default(),
            heard: now,
            retargeted: None,
            offer: Offer::default(),
            quotes: Vec::new(),
            active: None,
            backup: None,
            pin: None,
            damping: Damping::default(),
            last_move: None,
            rate: BitRate(0.0),
            booked: None,
            dirty: false,
        }
    }

    /// Keeps whatever has been measured that still applies.
    pub(super) fn configure(&mut self, spec: Spec, now: Time, agenda: &mut Agenda) {
        let pace = |policy: &Policy| (policy.probes_per_slot, policy.slot, policy.sampling);
        let new_pace = pace(&self.policy) != pace(&spec.policy);
        (self.policy, self.links, self.is_class) = (spec.policy, spec.links, spec.is_class);
        self.links.iter().last().into_iter().for_each(|link| self.make_room_for(link));
        let had_reference = self.targets.reference.is_some();
        self.targets.replace(&spec.targets, spec.methods);
        if had_reference && self.targets.reference.is_none() {
            self.forget_paths();
        }
        for link in LinkId::all(self.paths.len()) {
            let path = &mut self.paths[link.index()];
            path.evidence.rival = None;
            if !self.links.contains(link) || spec.targets.is_empty() {
                *path = Path::default();
            } else if new_pace || path.due.is_none() {
                self.start_schedule(link, now, agenda);
            }
        }
    }

    fn make_room_for(&mut self, link: LinkId) {
        let count = self.paths.len().max(link.index() + 1);
        self.paths.reserve_exact(count - self.paths.len());
        self.memories.reserve_exact(count - self.memories.len());
        self.paths.resize_with(count, Path::default);
        self.memories.resize_with(count, Memory::default);
    }

    /// Counts its traffic, at this rate, in the load of the link that it wants.
    pub(super) fn rebook(&mut self, rate: BitRate, room: &mut Room) {
        // Whole numbers add up exactly, so the accounts never drift.
        let rate = BitRate(rate.0.round());
        self.booked.into_iter().for_each(|link| room.book(link, BitRate(-self.rate.0)));
        (self.booked, self.rate) = (self.wanted(), rate);
        self.booked.into_iter().for_each(|link| room.book(link, rate));
    }

    pub fn last_move(&self) -> Option<&Move> {
        self.last_move.as_ref()
    }

    pub fn policy(&self) -> &Policy {
        &self.policy
    }

    pub fn links(&self) -> LinkSet {
        self.links
    }

    /// Where the traffic should go. `None` leaves it to BGP.
    pub fn wanted(&self) -> Option<LinkId> {
        self.active.filter(|link| self.offer.links.contains(*link))
    }

    /// The host and method on which the links are being compared.
    pub fn reference(&self) -> Option<(IpAddr, TargetMethod)> {
        self.targets.reference.map(|probee| (self.targets.address(probee), probee.method))
    }

    /// `link` must be one of [`Self::links`].
    pub fn view(&self, link: LinkId, carrier: LinkSet) -> PathView {
        let path = &self.paths[link.index()];
        let state = match path.evidence.quality {
            _ if self.is_down(link, carrier) => PathState::Down,
            Some(_) => PathState::Up,
            None => PathState::Unknown,
        };
        PathView {
            state,
            quality: path.evidence.quality.filter(|_| state == PathState::Up),
            loss: path.evidence.window.loss(),
        }
    }

    fn is_down(&self, link: LinkId, carrier: LinkSet) -> bool {
        !carrier.contains(link) || self.paths[link.index()].is_dead(&self.policy)
    }

    fn evidence(&self, link: LinkId) -> &Evidence {
        &self.paths[link.index()].evidence
    }

    pub(super) fn forget_path(&mut self, link: LinkId) {
        self.paths[link.index()].evidence = Evidence::default();
        self.memories[link.index()] = Memory::default();
    }

    fn forget_paths(&mut self) {
        self.links.iter().for_each(|link| self.forget_path(link));
        (self.far_clock, self.far_end) = Default::default();
    }

    fn forget_forward_delays(&mut self) {
        self.paths.iter_mut().for_each(|path| path.evidence.window.forget_forward_delays());
    }

    /// The link's carrier is back: what was measured before no longer holds.
    pub(super) fn restore_link(&mut self, link: LinkId, now: Time) {
        if self.links.contains(link) {
            self.forget_path(link);
            self.paths[link.index()].recover(now, &self.policy);
        }
    }
}
