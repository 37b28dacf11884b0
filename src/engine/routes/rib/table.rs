//! The paths of one session, by prefix.

use std::net::IpAddr;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;
use prefix_trie::joint::map::Entry;

use super::Nlri;
use super::paths::{PackedPaths, Path, PathList};
use super::sets::SetId;

/// Paths from one router to one prefix; more are ignored, so that no look-up grows slow.
pub const MAX_PATHS_PER_PREFIX: usize = 256;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub prefixes: usize,
    pub paths: usize,
}

#[derive(Debug, Default)]
pub struct Table {
    /// No entry is empty.
    by_prefix: JointPrefixMap<IpNet, PackedPaths>,
    path_count: usize,
}

impl Table {
    pub fn size(&self) -> Size {
        Size { prefixes: self.by_prefix.len(), paths: self.path_count }
    }

    pub fn exact(&self, prefix: IpNet) -> PathList {
        self.by_prefix.get(&prefix).map(PackedPaths::unpack).unwrap_or_default()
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
        let new = Path { id: nlri.path_id, set };
        let packed = match self.by_prefix.entry(nlri.prefix) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(PackedPaths::pack(&[new]));
                self.path_count += 1;
                return None;
            }
        };
        let mut paths = packed.unpack();
        let mut replaced = None;
        if let Some(known) = paths.iter_mut().find(|path| path.id == new.id) {
            replaced = Some(std::mem::replace(&mut known.set, set));
        } else if paths.len() < MAX_PATHS_PER_PREFIX {
            paths.push(new);
            self.path_count += 1;
        } else {
            return Some(set);
        }
        *packed = PackedPaths::pack(&paths);
        replaced
    }

    /// Returns the reference that the path held.
    pub fn remove(&mut self, nlri: Nlri) -> Option<SetId> {
        let packed = self.by_prefix.get_mut(&nlri.prefix)?;
        let mut paths = packed.unpack();
        let place = paths.iter().position(|path| path.id == nlri.path_id)?;
        let removed = paths.remove(place);
        self.path_count -= 1;
        if paths.is_empty() {
            self.by_prefix.remove(&nlri.prefix);
        } else {
            *packed = PackedPaths::pack(&paths);
        }
        Some(removed.set)
    }

    pub fn retire(self) -> RetiredTable {
        RetiredTable { by_prefix: self.by_prefix, current: PathList::new() }
    }
}

/// The table of a session that has ended. It gives up its references one by one.
#[derive(Debug)]
pub struct RetiredTable {
    by_prefix: JointPrefixMap<IpNet, PackedPaths>,
    /// What is left of the prefix that was taken out last.
    current: PathList,
}

impl RetiredTable {
    pub fn pop(&mut self) -> Option<SetId> {
        if self.current.is_empty() {
            // The trie's own iterator would leave the nodes, and dropping it would visit them all at once.
            let prefix = self.by_prefix.keys().next()?;
            self.current = self.by_prefix.remove(&prefix)?.unpack();
        }
        self.current.pop().map(|path| path.set)
    }
}
