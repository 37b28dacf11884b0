//! The detours in force: where all the traffic of a failed or emptied link goes instead.

use ipnet::IpNet;

use crate::base::units::{Family, LinkId, LinkSet, PerFamily, Time};
use crate::engine::health::Direction;

/// Whatever the kernel would send by one link leaves by another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DetourRoute {
    pub family: Family,
    pub from: LinkId,
    pub to: LinkId,
}

/// What becomes of the traffic that would leave by one link, in one family.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Coverage {
    /// `None`: no other transit link is known to work.
    pub to: Option<LinkId>,
    pub by_default_route: bool,
    pub by_marks: bool,
}

/// Of one family.
#[derive(Clone, Debug, Default)]
pub struct Detour {
    pub leaving: LinkSet,
    pub to: Option<LinkId>,
    /// The overrides that stand for the default route.
    pub overrides: Vec<IpNet>,
    pub marked: LinkSet,
}

#[derive(Debug, Default)]
pub struct Detours {
    /// The links that the operator wants emptied.
    pub evacuated: LinkSet,
    pub in_force: PerFamily<Detour>,
    pub marks: Vec<DetourRoute>,
    pub next_renewal: Time,
    pub next_witness_review: Time,
    /// By link: the outage that the operator has been told of.
    pub reported: PerFamily<[Option<Direction>; LinkId::LIMIT]>,
}

impl Detours {
    /// `None` unless traffic is to leave `link`.
    pub fn coverage(&self, link: LinkId, family: Family) -> Option<Coverage> {
        let Detour { leaving, to, marked, .. } = self.in_force[family];
        let by_default_route = self.overrides_default_route(family);
        leaving.contains(link).then_some(Coverage { to, by_default_route, by_marks: marked.contains(link) })
    }

    pub fn overrides_default_route(&self, family: Family) -> bool {
        !self.in_force[family].overrides.is_empty()
    }

    pub fn override_count(&self) -> usize {
        self.in_force.0.iter().map(|detour| detour.overrides.len()).sum()
    }

    pub fn deadline(&self) -> Option<Time> {
        (!self.marks.is_empty()).then_some(self.next_renewal)
    }
}
