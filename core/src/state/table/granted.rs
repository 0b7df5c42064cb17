//! Remembers, in fixed memory, on which files anything has been granted since a restart.
//!
//! It is a Bloom filter with one hash: it may say "granted" of a file wrongly, and never "not
//! granted". So it can cost a late reclaim that was safe, and cannot admit one that is not.

use alloc::boxed::Box;
use alloc::vec;

use super::Table;
use super::ledger::FileId;

/// 128 KiB. After grants on 10,000 files, one other file in a hundred seems granted on too.
const BITS: u32 = 1 << 20;

#[derive(Debug)]
pub(super) struct GrantedFiles(Box<[u64]>);

/// The word and the bit for a file with this hash.
fn place(hash: u32) -> (usize, u64) {
    ((hash % BITS / u64::BITS) as usize, 1 << (hash % u64::BITS))
}

impl Table {
    /// Forgets all grants so far, and remembers those to come.
    pub(crate) fn start_tracking_grants(&mut self) {
        self.granted = Some(GrantedFiles(vec![0; (BITS / u64::BITS) as usize].into()));
    }

    pub(crate) fn stop_tracking_grants(&mut self) {
        self.granted = None;
    }

    /// While the table is paused only reclaims are taken, and a reclaim is no new grant.
    pub(super) fn note_grant(&mut self, file: FileId) {
        if let Some(GrantedFiles(words)) = &mut self.granted
            && !self.paused
        {
            let (word, bit) = place(self.ledger.file_hash(file));
            words[word] |= bit;
        }
    }

    /// False only if no new lock or share on the file has been granted while grants were tracked.
    pub(crate) fn may_have_granted_on(&self, file: &[u8]) -> bool {
        let (word, bit) = place(self.ledger.hash_of_file(file));
        self.granted.as_ref().is_none_or(|GrantedFiles(words)| words[word] & bit != 0)
    }
}
