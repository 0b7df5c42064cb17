//! A lock request in terms of ids, and the keys for searching the table's indexes.

use super::ids::{FileId, OwnerId};
use crate::base::range::{Mode, Range};

/// A byte-range lock that an owner holds or requests.
///
/// The field order is the sort order, which keeps an owner's claims on one file together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Claim {
    pub(super) owner: OwnerId,
    pub(super) file: FileId,
    pub(super) range: Range,
    pub(super) mode: Mode,
}

impl Claim {
    /// The claim that sorts before all others of this owner on this file.
    pub(super) fn lower_bound(owner: OwnerId, file: FileId) -> Self {
        Self { owner, file, range: Range { first: 0, last: 0 }, mode: Mode::Shared }
    }

    pub(super) fn with_mode(self, mode: Mode) -> Self {
        Self { mode, ..self }
    }

    pub(super) fn with_range(self, range: Range) -> Self {
        Self { range, ..self }
    }

    pub(super) fn conflict_query(self) -> ConflictQuery {
        let Self { owner, file, range, mode } = self;
        ConflictQuery { requester: Some(owner), file, range, mode }
    }
}

/// A search for the locks that conflict with a request.
#[derive(Debug, Clone, Copy)]
pub(super) struct ConflictQuery {
    /// The owner whose locks are skipped. `None` if the requester has nothing in the table.
    pub(super) requester: Option<OwnerId>,
    pub(super) file: FileId,
    pub(super) range: Range,
    pub(super) mode: Mode,
}

impl ConflictQuery {
    /// Matches every lock that overlaps the range.
    pub(super) fn any_lock(file: FileId, range: Range) -> Self {
        Self { requester: None, file, range, mode: Mode::Exclusive }
    }
}

/// Selects what one owner has, on one file or on all files.
#[derive(Debug, Clone, Copy)]
pub(super) struct Scope {
    pub(super) owner: OwnerId,
    pub(super) file: Option<FileId>,
}

impl Scope {
    pub(super) fn all_files(owner: OwnerId) -> Self {
        Self { owner, file: None }
    }

    pub(super) fn one_file(owner: OwnerId, file: FileId) -> Self {
        Self { owner, file: Some(file) }
    }

    pub(super) fn first_file(self) -> FileId {
        self.file.unwrap_or(FileId::MIN)
    }

    pub(super) fn first_claim(self) -> Claim {
        Claim::lower_bound(self.owner, self.first_file())
    }

    pub(super) fn contains(self, owner: OwnerId, file: FileId) -> bool {
        owner == self.owner && self.file.is_none_or(|only| only == file)
    }
}
