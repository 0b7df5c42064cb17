//! Everything unpredictable in the core, derived from one seed.

use core::fmt;
use core::hash::{Hash, Hasher};

use siphasher::sip::SipHasher13;

/// The source of a machine's transaction ids, cookies and hash keys.
///
/// Equal seeds and inputs give equal outputs. In production take it from the operating system:
/// a peer that knows the seed can forge replies and make hash tables slow.
#[derive(Clone, Copy)]
pub struct Seed([u8; 16]);

impl From<[u8; 16]> for Seed {
    fn from(bytes: [u8; 16]) -> Self {
        Self(bytes)
    }
}

impl fmt::Debug for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Seed(..)")
    }
}

/// SipHash in counter mode: the values that peers see say nothing about the others.
#[derive(Debug)]
pub(crate) struct Random {
    seed: Seed,
    counter: u64,
}

impl Random {
    pub(crate) fn new(seed: Seed) -> Self {
        Self { seed, counter: 0 }
    }

    pub(crate) fn u64(&mut self) -> u64 {
        self.counter += 1;
        SipHasher13::new_with_key(&self.seed.0).hash(&self.counter.to_le_bytes())
    }

    pub(crate) fn u32(&mut self) -> u32 {
        self.u64() as u32
    }

    pub(crate) fn hash_key(&mut self) -> HashKey {
        HashKey(self.u64(), self.u64())
    }
}

/// A secret key for hashing what peers choose.
#[derive(Clone, Copy)]
pub(crate) struct HashKey(u64, u64);

impl HashKey {
    pub(crate) fn hash(self, value: impl Hash) -> u64 {
        let mut hasher = SipHasher13::new_with_keys(self.0, self.1);
        value.hash(&mut hasher);
        hasher.finish()
    }
}

impl fmt::Debug for HashKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HashKey(..)")
    }
}
