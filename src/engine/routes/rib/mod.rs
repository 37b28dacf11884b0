//! The paths learned from the routers.
//!
//! Each router has its own table, whose paths refer to attribute sets that all tables share. When a
//! session ends, its table is put aside whole, where no look-up sees it, and freed in slices.

mod paths;
mod sets;
mod table;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use sets::{AttributeSets, SetId};
pub use table::Size;
use table::{RetiredTable, Table};

use crate::base::units::RouterId;
use crate::engine::routes::attributes::Attributes;

/// Paths that one sweep frees: about 1 ms of work if each is the last of its attribute set.
const SWEEP_PATHS: usize = 500;
/// Forgotten paths that each inserted path frees. With more than one, a session that keeps ending
/// cannot pile up tables, however seldom the caller sweeps.
const FREED_PER_INSERT: usize = 2;

/// One of a router's paths to a prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Nlri {
    pub prefix: IpNet,
    /// Zero without ADD-PATH.
    pub path_id: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub router: RouterId,
    pub path_id: u32,
    pub attributes: Arc<Attributes>,
}

#[derive(Debug)]
pub struct Rib {
    /// By router.
    tables: Vec<Table>,
    /// Oldest first.
    retired: VecDeque<RetiredTable>,
    sets: AttributeSets,
}

impl Rib {
    pub fn new(routers: usize) -> Self {
        let tables = (0..routers).map(|_| Table::default()).collect();
        Self { tables, retired: VecDeque::new(), sets: AttributeSets::new() }
    }

    /// The prefix of the route that traffic to `address` follows.
    pub fn longest_prefix(&self, address: IpAddr) -> Option<IpNet> {
        self.tables.iter().filter_map(|table| table.longest_prefix(address)).max_by_key(IpNet::prefix_len)
    }

    /// The route that traffic to `address` follows.
    pub fn longest_match(&self, address: IpAddr) -> Option<(IpNet, Vec<Route>)> {
        self.longest_prefix(address).map(|prefix| (prefix, self.exact(prefix)))
    }

    /// In order of router, and for each router in order of arrival.
    pub fn exact(&self, prefix: IpNet) -> Vec<Route> {
        let mut routes = Vec::new();
        for (table, router) in self.tables.iter().zip((0..=u8::MAX).map(RouterId)) {
            for path in table.exact(prefix) {
                routes.push(Route { router, path_id: path.id, attributes: Arc::clone(self.sets.get(path.set)) });
            }
        }
        routes
    }

    /// `prefix` and the prefixes inside it, where they have routes, in order.
    pub fn within(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        let mut by_router: Vec<_> = self.tables.iter().map(|table| table.within(prefix).peekable()).collect();
        std::iter::from_fn(move || {
            let first = by_router.iter_mut().filter_map(|prefixes| prefixes.peek().copied()).min()?;
            for prefixes in &mut by_router {
                prefixes.next_if_eq(&first);
            }
            Some(first)
        })
    }

    /// `prefix` and the prefixes that contain it, where they have routes, longest first.
    pub fn covering(&self, prefix: IpNet) -> Vec<(IpNet, Vec<Route>)> {
        let mut prefixes: Vec<IpNet> = self.tables.iter().flat_map(|table| table.covering(prefix)).collect();
        prefixes.sort_by_key(|outer| Reverse(outer.prefix_len()));
        prefixes.dedup();
        prefixes.into_iter().map(|outer| (outer, self.exact(outer))).collect()
    }

    pub fn size(&self, router: RouterId) -> Size {
        self.tables[router.index()].size()
    }

    /// Adds or replaces the router's path to each of `prefixes`.
    pub fn insert(&mut self, router: RouterId, prefixes: &[Nlri], attributes: Attributes) {
        let Some(set) = self.sets.intern(attributes) else { return };
        for nlri in prefixes {
            let Some(shared) = self.sets.share(set) else { break };
            if let Some(unused) = self.tables[router.index()].insert(*nlri, shared) {
                self.sets.release(unused);
            }
        }
        self.sets.release(set);
        for _ in 0..FREED_PER_INSERT * prefixes.len() {
            let Some(forgotten) = self.next_forgotten() else { break };
            self.sets.release(forgotten);
        }
    }

    pub fn remove(&mut self, router: RouterId, nlri: Nlri) {
        if let Some(set) = self.tables[router.index()].remove(nlri) {
            self.sets.release(set);
        }
    }

    /// Removes all the router's paths at once. Their memory is freed by [`Self::sweep`].
    pub fn forget(&mut self, router: RouterId) {
        let table = std::mem::take(&mut self.tables[router.index()]);
        if table.size().paths > 0 {
            self.retired.push_back(table.retire());
        }
    }

    /// Frees a slice of the forgotten paths, and returns whether to call it again.
    pub fn sweep(&mut self) -> bool {
        // glibc merges freed blocks only at its next large allocation. Collecting makes one for each
        // slice; without it, some later turn of the loop would pay for the whole table.
        let slice: Vec<SetId> = std::iter::from_fn(|| self.next_forgotten()).take(SWEEP_PATHS).collect();
        for set in slice {
            self.sets.release(set);
        }
        !self.retired.is_empty()
    }

    fn next_forgotten(&mut self) -> Option<SetId> {
        loop {
            if let Some(set) = self.retired.front_mut()?.pop() {
                return Some(set);
            }
            self.retired.pop_front();
        }
    }
}
