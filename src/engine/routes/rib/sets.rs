//! Attribute sets, each kept once however many paths have it, and freed with the last of them.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroU32;
use std::sync::Arc;

use hashbrown::HashTable;
use slab::Slab;

use crate::engine::routes::attributes::Attributes;

/// A hash table moves all its entries when it grows, which for a full table would hold up the
/// daemon's loop. In this many parts, one step moves 31,000 at the default `bgp.max-paths`.
const SHARDS: usize = 256;

/// A counted reference to a set: half the size of a pointer. Never zero, so an `Option` is no larger.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SetId(NonZeroU32);

impl SetId {
    fn from_index(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// The hash of a set. It is kept, so that neither growing nor freeing reads the attributes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct SetHash(u32);

impl SetHash {
    fn shard(self) -> usize {
        self.0 as usize % SHARDS
    }

    /// Leaves out the bits that a shard's entries have in common, and repeats the others at both
    /// ends, because the table uses both.
    fn within_shard(self) -> u64 {
        (u64::from(self.0) << 32) | (u64::from(self.0) / SHARDS as u64)
    }
}

#[derive(Debug)]
struct Set {
    attributes: Arc<Attributes>,
    references: u32,
    hash: SetHash,
}

#[derive(Debug)]
pub struct AttributeSets {
    sets: Slab<Set>,
    shards: Vec<HashTable<SetId>>,
    /// Seeded at random, because the keys come from the network. No result depends on the seed.
    hasher: RandomState,
    /// To all sets together. While this fits in 32 bits, so does each set's count and id.
    references: u32,
}

impl AttributeSets {
    pub fn new() -> Self {
        Self { sets: Slab::new(), shards: vec![HashTable::new(); SHARDS], hasher: RandomState::new(), references: 0 }
    }

    pub fn get(&self, id: SetId) -> &Arc<Attributes> {
        &self.sets[id.index()].attributes
    }

    /// A reference to the set that equals `attributes`. `None` if no more can be counted.
    pub fn intern(&mut self, attributes: Attributes) -> Option<SetId> {
        self.references = self.references.checked_add(1)?;
        let hash = SetHash(self.hasher.hash_one(&attributes) as u32);
        let shard = &mut self.shards[hash.shard()];
        let is_equal = |id: &SetId| {
            let set = &self.sets[id.index()];
            set.hash == hash && *set.attributes == attributes
        };
        if let Some(&id) = shard.find(hash.within_shard(), is_equal) {
            self.sets[id.index()].references += 1;
            return Some(id);
        }
        let id = SetId::from_index(self.sets.insert(Set { attributes: Arc::new(attributes), references: 1, hash }));
        shard.insert_unique(hash.within_shard(), id, |id| self.sets[id.index()].hash.within_shard());
        Some(id)
    }

    /// One more reference to the same set. `None` if no more can be counted.
    pub fn share(&mut self, id: SetId) -> Option<SetId> {
        self.references = self.references.checked_add(1)?;
        self.sets[id.index()].references += 1;
        Some(id)
    }

    /// Gives back a reference that came from `intern` or `share`.
    pub fn release(&mut self, id: SetId) {
        self.references -= 1;
        let set = &mut self.sets[id.index()];
        set.references -= 1;
        if set.references > 0 {
            return;
        }
        let hash = self.sets.remove(id.index()).hash;
        if let Ok(entry) = self.shards[hash.shard()].find_entry(hash.within_shard(), |other| *other == id) {
            entry.remove();
        }
    }

    #[cfg(test)]
    pub fn count(&self) -> usize {
        assert_eq!(self.shards.iter().map(HashTable::len).sum::<usize>(), self.sets.len());
        self.sets.len()
    }
}
