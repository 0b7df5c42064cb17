//! Gives each name a small id, so that it is hashed once and stored once.

use core::hash::Hash;
use core::ops::{Index, IndexMut};

use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

use crate::base::random::HashKey;

#[derive(Debug)]
pub(super) struct Slot<P, V> {
    pub(super) prefix: P,
    pub(super) name: SmallVec<[u8; 32]>,
    pub(super) value: V,
    pub(super) hash: u32,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Interned {
    pub(super) id: u32,
    pub(super) is_new: bool,
}

/// Maps a fixed-size prefix and a name of any length to an id and a value.
#[derive(Debug)]
pub(super) struct Interner<P, V> {
    key: HashKey,
    slots: Slab<Slot<P, V>>,
    ids: HashTable<u32>,
}

/// The hash table takes the bucket from the low bits of a hash, and the tag from the high bits.
fn widen_hash(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<P: Copy + Eq + Hash, V: Default> Interner<P, V> {
    pub(super) fn new(key: HashKey) -> Self {
        Self { key, slots: Slab::new(), ids: HashTable::new() }
    }

    pub(super) fn hash(&self, prefix: P, name: &[u8]) -> u32 {
        self.key.hash(prefix, name) as u32
    }

    /// Returns the id, or else the hash under which to insert the name.
    fn search(&self, prefix: P, name: &[u8]) -> Result<u32, u32> {
        let hash = self.hash(prefix, name);
        let is_match = |&id: &u32| self[id].prefix == prefix && *self[id].name == *name;
        self.ids.find(widen_hash(hash), is_match).copied().ok_or(hash)
    }

    pub(super) fn find(&self, prefix: P, name: &[u8]) -> Option<u32> {
        self.search(prefix, name).ok()
    }

    /// Returns the id of this prefix and name. If they are new, they get the default value.
    pub(super) fn intern(&mut self, prefix: P, name: &[u8]) -> Interned {
        let hash = match self.search(prefix, name) {
            Ok(id) => return Interned { id, is_new: false },
            Err(hash) => hash,
        };
        let slot = Slot { prefix, name: SmallVec::from_slice(name), value: V::default(), hash };
        let id = self.slots.insert(slot) as u32;
        self.ids
            .insert_unique(widen_hash(hash), id, |&id| widen_hash(self.slots[id as usize].hash));
        Interned { id, is_new: true }
    }

    /// Changes a slot's prefix, and keeps its id. No other slot may have the new prefix and this
    /// name.
    pub(super) fn set_prefix(&mut self, id: u32, prefix: P) {
        if let Ok(bucket) = self.ids.find_entry(widen_hash(self[id].hash), |&other| other == id) {
            bucket.remove();
        }
        let hash = self.hash(prefix, &self[id].name);
        self[id].prefix = prefix;
        self[id].hash = hash;
        self.ids
            .insert_unique(widen_hash(hash), id, |&id| widen_hash(self.slots[id as usize].hash));
    }

    /// Removes the slot, if it still exists and its value passes `is_unused`.
    pub(super) fn remove_if(
        &mut self,
        id: u32,
        is_unused: impl Fn(&V) -> bool,
    ) -> Option<Slot<P, V>> {
        if !is_unused(&self.slots.get(id as usize)?.value) {
            return None;
        }
        let slot = self.slots.remove(id as usize);
        self.ids.find_entry(widen_hash(slot.hash), |&other| other == id).ok()?.remove();
        Some(slot)
    }

    pub(super) fn len(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.slots.iter().map(|(_, slot)| &*slot.name)
    }

    pub(super) fn shrink(&mut self) {
        self.slots.shrink_to_fit();
        self.ids.shrink_to_fit(|&id| widen_hash(self.slots[id as usize].hash));
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.slots.is_empty() && self.ids.is_empty()
    }
}

impl<P, V> Index<u32> for Interner<P, V> {
    type Output = Slot<P, V>;

    fn index(&self, id: u32) -> &Slot<P, V> {
        &self.slots[id as usize]
    }
}

impl<P, V> IndexMut<u32> for Interner<P, V> {
    fn index_mut(&mut self, id: u32) -> &mut Slot<P, V> {
        &mut self.slots[id as usize]
    }
}
