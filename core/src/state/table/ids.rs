//! The ids by which the table refers to clients, owners, files and waiters.

slotmap::new_key_type! {
    /// A machine or other group of owners that share a limit and are freed together.
    pub(crate) struct ClientId;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct OwnerId(pub(super) u32);

impl OwnerId {
    pub(super) const MIN: Self = Self(0);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct FileId(pub(super) u32);

impl FileId {
    pub(super) const MIN: Self = Self(0);
}

/// Identifies a blocked request, from its arrival until its pending grant is resolved. A later
/// request has a greater id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct WaiterId(pub(crate) u64);
