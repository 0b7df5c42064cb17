//! Remembers, in fixed memory, the files on which a lock or share has been granted.
//!
//! This is a Bloom filter with one hash function, so it has false positives and no false negatives.
//! It can cause a safe late reclaim to be refused, but cannot let an unsafe one succeed.

use alloc::boxed::Box;
use alloc::vec;

/// 128 KiB. After grants on 10,000 files, the false positive rate is about 1%.
const BITS: u32 = 1 << 20;

#[derive(Debug)]
pub(super) struct GrantedFiles {
    words: Box<[u64]>,
}

impl GrantedFiles {
    pub(super) fn new() -> Self {
        Self { words: vec![0; (BITS / u64::BITS) as usize].into() }
    }

    pub(super) fn insert(&mut self, file_hash: u32) {
        self.words[word_index(file_hash)] |= bit_mask(file_hash);
    }

    pub(super) fn may_contain(&self, file_hash: u32) -> bool {
        self.words[word_index(file_hash)] & bit_mask(file_hash) != 0
    }
}

fn word_index(hash: u32) -> usize {
    (hash % BITS / u64::BITS) as usize
}

fn bit_mask(hash: u32) -> u64 {
    1 << (hash % u64::BITS)
}
