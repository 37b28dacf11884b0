//! The routers: how far each session has come, and the paths that it has brought.
//!
//! Where overrides are kernel routes, the kernel is the one source of paths, and is filed here too.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::attributes::{Attributes, marker};
use super::rib::{Nlri, Rib};
use crate::base::input::values::keywords;
use crate::base::units::{Family, PerFamily, RouterId};
use crate::config::Bgp;

keywords! {
    /// As in RFC 4271.
    pub enum SessionState {
        Idle = "idle",
        Connect = "connect",
        Active = "active",
        OpenSent = "open-sent",
        OpenConfirm = "open-confirm",
        Established = "established",
    }
}

/// What a session can carry. "Paths" means several to one prefix (ADD-PATH).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities {
    pub families: PerFamily<bool>,
    pub sends_paths: PerFamily<bool>,
    pub receives_paths: PerFamily<bool>,
    /// An IPv4 route may have an IPv6 next hop (RFC 8950).
    pub extended_next_hop: bool,
    /// A message may be longer than 4,096 bytes (RFC 8654).
    pub extended_messages: bool,
}

impl Capabilities {
    /// Whether a route to `prefix` may be announced with this next hop.
    pub fn allows_next_hop(&self, prefix: IpNet, next_hop: IpAddr) -> bool {
        match (prefix, next_hop) {
            (IpNet::V4(_), IpAddr::V6(_)) => self.extended_next_hop,
            _ => Family::of_prefix(prefix) == Family::of(next_hop),
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Update {
    pub withdrawn: Vec<Nlri>,
    pub announced: Vec<(Attributes, Vec<Nlri>)>,
    /// The type of the attribute whose fault turned this message's routes into withdrawals.
    pub malformed: Option<u8>,
    /// The router has sent its whole table for this family (RFC 4724, section 2).
    pub end_of_rib: Option<Family>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum RouterEvent {
    /// On the way to Established.
    Progress(SessionState),
    /// The router's BGP identifier, from its OPEN.
    Identified(Ipv4Addr),
    Established(Capabilities),
    Update(Update),
    /// The router's first table is complete.
    Loaded,
    /// The router wants our routes again.
    Refresh(Family),
    Down {
        state: SessionState,
        cause: String,
    },
}

/// Whether a family can be steered through a router (safety rule 5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Readiness {
    NoSession,
    NoAddPath,
    Loading,
    Ready,
}

#[derive(Debug)]
pub struct Router {
    pub state: SessionState,
    pub agreed: Capabilities,
    pub last_error: Option<String>,
    pub identifier: Option<Ipv4Addr>,
    is_loaded: bool,
    /// Its UPDATEs are ignored until the session has ended.
    has_overflowed: bool,
}

impl Router {
    fn new(state: SessionState, last_error: Option<String>) -> Self {
        let agreed = Capabilities::default();
        Self { state, agreed, last_error, identifier: None, is_loaded: false, has_overflowed: false }
    }

    pub fn is_established(&self) -> bool {
        self.state == SessionState::Established
    }

    pub fn readiness(&self, family: Family) -> Readiness {
        if !self.agreed.families[family] {
            Readiness::NoSession
        } else if !self.agreed.receives_paths[family] {
            Readiness::NoAddPath
        } else if !self.is_loaded {
            Readiness::Loading
        } else {
            Readiness::Ready
        }
    }

    pub fn is_ready(&self, family: Family) -> bool {
        self.readiness(family) == Readiness::Ready
    }
}

/// What an event means for the rest of the engine.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Nothing,
    /// The router has sent more paths than allowed.
    Overflowed,
    Established,
    Loaded,
    Refresh(Family),
    Lost,
}

#[derive(Debug)]
pub struct Routers {
    all: Vec<Router>,
    pub rib: Rib,
    /// The overrides that the routers show: ours, and those of another controller.
    pub echoes: Rib,
    /// The paths of a session that has ended are still being freed.
    pub is_sweeping: bool,
}

impl std::ops::Index<RouterId> for Routers {
    type Output = Router;

    fn index(&self, id: RouterId) -> &Router {
        &self.all[id.index()]
    }
}

impl Routers {
    pub fn new(count: usize) -> Self {
        let all = (0..count).map(|_| Router::new(SessionState::Idle, None)).collect();
        Self { all, rib: Rib::new(count), echoes: Rib::new(count), is_sweeping: false }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (RouterId, &Router)> + Clone {
        self.all.iter().enumerate().map(|(place, router)| (RouterId(place as u8), router))
    }

    /// Those that this family can be steered through.
    pub fn ready(&self, family: Family) -> impl Iterator<Item = (RouterId, &Router)> {
        self.iter().filter(move |(_, router)| router.is_ready(family))
    }

    /// `on_change` hears of each prefix whose paths an UPDATE has changed.
    pub fn handle(&mut self, id: RouterId, event: RouterEvent, bgp: &Bgp, on_change: impl FnMut(IpNet)) -> Effect {
        let router = &mut self.all[id.index()];
        match event {
            RouterEvent::Progress(state) => router.state = state,
            RouterEvent::Identified(identifier) => router.identifier = Some(identifier),
            RouterEvent::Update(_) | RouterEvent::Loaded if router.has_overflowed => {}
            RouterEvent::Update(update) => return self.learn(id, update, bgp, on_change),
            RouterEvent::Refresh(family) => return Effect::Refresh(family),
            RouterEvent::Established(agreed) => {
                *router =
                    Router { agreed, identifier: router.identifier, ..Router::new(SessionState::Established, None) };
                return Effect::Established;
            }
            RouterEvent::Loaded => {
                router.is_loaded = true;
                return Effect::Loaded;
            }
            RouterEvent::Down { state, cause } => {
                let was_established = router.is_established();
                *router = Router::new(state, Some(cause));
                if was_established {
                    self.rib.forget(id);
                    self.echoes.forget(id);
                    self.is_sweeping = true;
                    return Effect::Lost;
                }
            }
        }
        Effect::Nothing
    }

    /// Frees a slice of the paths of sessions that have ended.
    pub fn sweep(&mut self) {
        self.is_sweeping = self.is_sweeping && (self.rib.sweep() || self.echoes.sweep());
    }

    fn learn(&mut self, id: RouterId, update: Update, bgp: &Bgp, mut on_change: impl FnMut(IpNet)) -> Effect {
        for nlri in update.withdrawn {
            self.rib.remove(id, nlri);
            self.echoes.remove(id, nlri);
            on_change(nlri.prefix);
        }
        for (attributes, prefixes) in update.announced {
            // An override, ours or another controller's, is never a candidate (safety rule 1).
            let is_override = attributes.has_large_community(marker(bgp.asn));
            let (kept, other) =
                if is_override { (&mut self.echoes, &mut self.rib) } else { (&mut self.rib, &mut self.echoes) };
            kept.insert(id, &prefixes, attributes);
            for nlri in prefixes {
                other.remove(id, nlri);
                on_change(nlri.prefix);
            }
        }
        if self.rib.size(id).paths + self.echoes.size(id).paths <= bgp.max_paths {
            return Effect::Nothing;
        }
        self.all[id.index()].has_overflowed = true;
        Effect::Overflowed
    }
}
