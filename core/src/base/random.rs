//! Random numbers and keyed hashes. All randomness in the core is derived from one seed.

use core::fmt;
use core::hash::{Hash, Hasher};
use core::net::IpAddr;

use siphasher::sip::SipHasher13;

/// The random seed from which a machine derives its transaction ids, cookies and hash keys.
///
/// The same seed and the same inputs give the same outputs. In production, take the seed from the
/// operating system: a peer that knows it can forge replies, and slow down hash tables with
/// collisions.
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

/// A random number generator: SipHash in counter mode, so that the values that a peer sees reveal
/// nothing about the others.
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

    /// Creates an independent generator, for a component that keeps its own.
    pub(crate) fn fork(&mut self) -> Self {
        Self::new(Seed(self.hash_key().to_bytes()))
    }

    pub(crate) fn hash_key(&mut self) -> HashKey {
        HashKey(self.u64(), self.u64())
    }
}

/// A secret key for hashing values that peers choose, so that they cannot force collisions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct HashKey(u64, u64);

impl HashKey {
    /// Hashes `prefix` and then `name`. Nothing separates them, so `prefix` must have a fixed size.
    pub(crate) fn hash(self, prefix: impl Hash, name: &[u8]) -> u64 {
        let mut hasher = SipHasher13::new_with_keys(self.0, self.1);
        prefix.hash(&mut hasher);
        hasher.write(name);
        hasher.finish()
    }

    /// Hashes `address` and then the `parts`. Unlike [`Self::hash`], the result is the same on
    /// every platform and in every release, so it can be stored.
    pub(crate) fn stable_hash(self, address: IpAddr, parts: [&[u8]; 2]) -> u64 {
        let mut hasher = SipHasher13::new_with_keys(self.0, self.1);
        let address = match address {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => address,
        };
        hasher.write(&address.octets());
        for part in parts {
            hasher.write(part);
        }
        hasher.finish()
    }

    pub(crate) fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.0) << 64 | u128::from(self.1)).to_be_bytes()
    }
}

impl From<[u8; 16]> for HashKey {
    fn from(bytes: [u8; 16]) -> Self {
        let both = u128::from_be_bytes(bytes);
        Self((both >> 64) as u64, both as u64)
    }
}

impl fmt::Debug for HashKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HashKey(..)")
    }
}
