//! The paths of one session, by prefix.

use std::fmt;
use std::iter::Flatten;
use std::net::IpAddr;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use prefix_trie::joint::map::IntoValues;
use smallvec::SmallVec;

use super::Nlri;
use super::sets::SetId;

/// Paths from one router to one prefix; more are ignored, so that no look-up grows slow.
pub const MAX_PATHS_PER_PREFIX: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub prefixes: usize,
    pub paths: usize,
}

#[derive(Clone, Copy, Debug)]
pub struct Path {
    pub id: u32,
    pub set: SetId,
}

/// Two paths take no more room than the pointer to more would.
type Paths = SmallVec<[Path; 2]>;

#[derive(Debug, Default)]
pub struct Table {
    /// No entry is empty.
    by_prefix: JointPrefixMap<IpNet, Paths>,
    path_count: usize,
}

impl Table {
    pub fn size(&self) -> Size {
        Size { prefixes: self.by_prefix.len(), paths: self.path_count }
    }

    pub fn exact(&self, prefix: IpNet) -> &[Path] {
        self.by_prefix.get(&prefix).map_or(&[], |paths| paths)
    }

    pub fn longest_prefix(&self, address: IpAddr) -> Option<IpNet> {
        self.by_prefix.get_lpm_prefix(&address.into())
    }

    /// In order of prefix.
    pub fn within(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        self.by_prefix.children(&prefix).map(|(inner, _)| inner)
    }

    pub fn covering(&self, prefix: IpNet) -> impl Iterator<Item = IpNet> {
        self.by_prefix.cover_keys(&prefix)
    }

    /// Returns the reference that is left over: the replaced path's, or `set` if there is no room.
    pub fn insert(&mut self, nlri: Nlri, set: SetId) -> Option<SetId> {
        let paths = self.by_prefix.entry(nlri.prefix).or_default();
        if let Some(known) = paths.iter_mut().find(|path| path.id == nlri.path_id) {
            return Some(std::mem::replace(&mut known.set, set));
        }
        if paths.len() == MAX_PATHS_PER_PREFIX {
            return Some(set);
        }
        paths.push(Path { id: nlri.path_id, set });
        self.path_count += 1;
        None
    }

    /// Returns the reference that the path held.
    pub fn remove(&mut self, nlri: Nlri) -> Option<SetId> {
        let paths = self.by_prefix.get_mut(&nlri.prefix)?;
        let place = paths.iter().position(|path| path.id == nlri.path_id)?;
        let removed = paths.remove(place);
        self.path_count -= 1;
        if paths.is_empty() {
            self.by_prefix.remove(&nlri.prefix);
        } else if paths.len() <= paths.capacity() / 4 {
            // Or memory would follow the most paths that each prefix ever had, which has no limit in sum.
            paths.shrink_to_fit();
        }
        Some(removed.set)
    }

    pub fn retire(self) -> RetiredTable {
        RetiredTable(self.by_prefix.into_values().flatten())
    }
}

/// The table of a session that has ended. It gives up its references one by one.
pub struct RetiredTable(Flatten<IntoValues<IpNet, Paths>>);

impl Iterator for RetiredTable {
    type Item = SetId;

    fn next(&mut self) -> Option<SetId> {
        self.0.next().map(|path| path.set)
    }
}

impl fmt::Debug for RetiredTable {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("RetiredTable").finish_non_exhaustive()
    }
}
