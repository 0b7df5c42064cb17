//! An entry of the table (a lock, waiter, pending grant or share), in the form in which it is
//! stored.
//!
//! The table knows no record format. A client whose entries are stored brings an [`EntryEncoder`].

use alloc::vec::Vec;
use core::fmt;

use super::ids::{FileId, OwnerId};
use super::timestamp::Timestamp;
use super::types::{BootId, Owner};
use crate::api::write::Change;
use crate::base::range::{Mode, Range, Share};

/// What an owner has on a file.
#[derive(Debug, Clone)]
pub(crate) enum EntryKind {
    Lock {
        range: Range,
        mode: Mode,
    },
    Waiter {
        range: Range,
        mode: Mode,
        waiter: u64,
    },
    PendingGrant {
        range: Range,
        mode: Mode,
        waiter: u64,
        /// The owner has locked or unlocked some of the range since the grant was made.
        has_later_change: bool,
        /// The parts of the range that the owner has not given up.
        parts: Vec<Range>,
    },
    Share {
        share: Share,
        count: u64,
    },
}

/// An entry of the table, with the names of its owner and its file.
#[derive(Debug)]
pub(crate) struct EntryView<'a> {
    pub(crate) owner: Owner<'a>,
    pub(crate) file: &'a [u8],
    pub(crate) what: EntryKind,
    pub(crate) boot: BootId,
    /// When the entry was created, in whole seconds.
    pub(crate) since: u32,
}

/// An entry of the table, with the ids of its owner and its file.
#[derive(Debug)]
pub(super) struct InternedEntry {
    pub(super) owner: OwnerId,
    pub(super) file: FileId,
    pub(super) kind: EntryKind,
    pub(super) boot: BootId,
    pub(super) since: Timestamp,
}

/// Turns the entries of one client into changes to the store.
pub(crate) trait EntryEncoder: fmt::Debug + Send {
    fn put(&self, entry: EntryView<'_>) -> Change;
    fn delete(&self, entry: EntryView<'_>) -> Change;
}
