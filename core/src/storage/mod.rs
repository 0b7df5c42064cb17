//! The stored records, and the rules for when they are written and trusted.

pub(crate) mod journal;
pub(crate) mod outbox;
pub(crate) mod records;
