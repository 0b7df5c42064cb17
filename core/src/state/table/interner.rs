//! Gives each name a small id, so that it is hashed once and stored once.

use core::hash::Hash;
use core::ops::{Index, IndexMut};

use hashbrown::HashTable;
use slab::Slab;
use smallvec::SmallVec;

use crate::base::random::HashKey;

#[derive(Debug)]
pub(super) struct Entry<P, V> {
    pub(super) prefix: P,
    pub(super) name: SmallVec<[u8; 32]>,
    pub(super) value: V,
    pub(super) hash: u32,
}

/// Maps a fixed prefix and a name of any length to a value.
#[derive(Debug)]
pub(super) struct Interner<P, V> {
    key: HashKey,
    entries: Slab<Entry<P, V>>,
    ids: HashTable<u32>,
}

/// The table takes its bucket from the low bits and its tag from the high ones.
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl<P: Copy + Eq + Hash, V: Default> Interner<P, V> {
    pub(super) fn new(key: HashKey) -> Self {
        Self { key, entries: Slab::new(), ids: HashTable::new() }
    }

    pub(super) fn hash(&self, prefix: P, name: &[u8]) -> u32 {
        self.key.hash(prefix, name) as u32
    }

    fn search(&self, prefix: P, name: &[u8]) -> Result<u32, u32> {
        let hash = self.hash(prefix, name);
        let same = |&id: &u32| self[id].prefix == prefix && *self[id].name == *name;
        self.ids.find(spread(hash), same).copied().ok_or(hash)
    }

    pub(super) fn find(&self, prefix: P, name: &[u8]) -> Option<u32> {
        self.search(prefix, name).ok()
    }

    /// The id, and whether it is new.
    pub(super) fn intern(&mut self, prefix: P, name: &[u8]) -> (u32, bool) {
        let hash = match self.search(prefix, name) {
            Ok(id) => return (id, false),
            Err(hash) => hash,
        };
        let entry = Entry { prefix, name: SmallVec::from_slice(name), value: V::default(), hash };
        let id = self.entries.insert(entry) as u32;
        self.ids.insert_unique(spread(hash), id, |&id| spread(self.entries[id as usize].hash));
        (id, true)
    }

    /// The entry keeps its id. No other may have this prefix with its name.
    pub(super) fn set_prefix(&mut self, id: u32, prefix: P) {
        if let Ok(place) = self.ids.find_entry(spread(self[id].hash), |&other| other == id) {
            place.remove();
        }
        let hash = self.hash(prefix, &self[id].name);
        self[id].prefix = prefix;
        self[id].hash = hash;
        self.ids.insert_unique(spread(hash), id, |&id| spread(self.entries[id as usize].hash));
    }

    /// Removes the entry, if it is still there and its value is `unused`.
    pub(super) fn remove_if(
        &mut self,
        id: u32,
        unused: impl Fn(&V) -> bool,
    ) -> Option<Entry<P, V>> {
        self.entries.get(id as usize).filter(|entry| unused(&entry.value))?;
        let entry = self.entries.remove(id as usize);
        self.ids.find_entry(spread(entry.hash), |&other| other == id).ok()?.remove();
        Some(entry)
    }

    pub(super) fn shrink(&mut self) {
        self.entries.shrink_to_fit();
        self.ids.shrink_to_fit(|&id| spread(self.entries[id as usize].hash));
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.ids.is_empty()
    }
}

impl<P, V> Index<u32> for Interner<P, V> {
    type Output = Entry<P, V>;

    fn index(&self, id: u32) -> &Entry<P, V> {
        &self.entries[id as usize]
    }
}

impl<P, V> IndexMut<u32> for Interner<P, V> {
    fn index_mut(&mut self, id: u32) -> &mut Entry<P, V> {
        &mut self.entries[id as usize]
    }
}
