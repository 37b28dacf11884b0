//! The paths learned from the routers.

pub mod decision;

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use smallvec::SmallVec;

use crate::base::units::RouterId;
use crate::net::bgp::wire::{Attributes, Nlri};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub router: RouterId,
    pub path_id: u32,
    pub attributes: Arc<Attributes>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub prefixes: usize,
    pub paths: usize,
}

#[derive(Debug)]
pub struct Rib {
    routes: JointPrefixMap<IpNet, SmallVec<[Route; 2]>>,
    /// By router.
    sizes: Vec<Size>,
}

impl Rib {
    /// Paths from one router to one prefix; more are ignored, so that no look-up grows slow.
    pub const MAX_PATHS_PER_PREFIX: usize = 256;

    pub fn new(routers: usize) -> Self {
        Self { routes: JointPrefixMap::new(), sizes: vec![Size::default(); routers] }
    }

    /// The route that traffic to `address` follows.
    pub fn longest_match(&self, address: IpAddr) -> Option<(IpNet, &[Route])> {
        self.routes.get_lpm(&address.into()).map(|(prefix, routes)| (prefix, &routes[..]))
    }

    pub fn exact(&self, prefix: IpNet) -> &[Route] {
        self.routes.get(&prefix).map_or(&[], |routes| routes)
    }

    pub fn size(&self, router: RouterId) -> Size {
        self.sizes[router.index()]
    }

    pub fn insert(&mut self, router: RouterId, nlri: Nlri, attributes: &Arc<Attributes>) {
        let routes = self.routes.entry(nlri.prefix).or_default();
        if let Some(known) = routes.iter_mut().find(|route| route.router == router && route.path_id == nlri.path_id) {
            known.attributes = Arc::clone(attributes);
            return;
        }
        let siblings = routes.iter().filter(|route| route.router == router).count();
        if siblings < Self::MAX_PATHS_PER_PREFIX {
            routes.push(Route { router, path_id: nlri.path_id, attributes: Arc::clone(attributes) });
            let size = &mut self.sizes[router.index()];
            size.prefixes += usize::from(siblings == 0);
            size.paths += 1;
        }
    }

    pub fn remove(&mut self, router: RouterId, nlri: Nlri) {
        self.remove_where(router, nlri.prefix, |route| route.path_id == nlri.path_id);
    }

    pub fn forget(&mut self, router: RouterId) {
        if self.size(router).paths > 0 {
            let prefixes: Vec<IpNet> = self.routes.keys().collect();
            prefixes.into_iter().for_each(|prefix| self.remove_where(router, prefix, |_| true));
        }
    }

    fn remove_where(&mut self, router: RouterId, prefix: IpNet, matches: impl Fn(&Route) -> bool) {
        let Some(routes) = self.routes.get_mut(&prefix) else { return };
        let before = routes.len();
        routes.retain(|route| route.router != router || !matches(route));
        let size = &mut self.sizes[router.index()];
        size.paths -= before - routes.len();
        size.prefixes -= usize::from(before > routes.len() && routes.iter().all(|route| route.router != router));
        if routes.is_empty() {
            self.routes.remove(&prefix);
        }
    }

    /// `prefix` and the prefixes inside it, where they have routes.
    pub fn within(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        self.routes.children(&prefix).map(|(inner, _)| inner)
    }

    /// `prefix` and the prefixes that contain it, where they have routes, longest first.
    pub fn covering(&self, prefix: IpNet) -> Vec<(IpNet, Vec<Route>)> {
        let mut all: Vec<_> = self.routes.cover(&prefix).map(|(prefix, routes)| (prefix, routes.to_vec())).collect();
        all.reverse();
        all
    }
}
