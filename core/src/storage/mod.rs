//! The stored records, and the rules for when they are written and when they are trusted.

mod commit_queue;
mod durability;
pub(crate) mod records;
mod writes;

pub(crate) use self::commit_queue::CommitQueue;
pub(crate) use self::durability::{Durability, RecordSource, Release, Startup, TableClock};
