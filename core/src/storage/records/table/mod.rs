//! The records of a stored lock table.
//!
//! They are valid only if the store also has a [`Header`]. With durable locks, each is a separate
//! record in the store. A clean stop packs them into pages, which are much faster to write and to
//! delete.

mod grant;
mod header;
mod holding;
mod pages;
mod record;
mod replies;

pub(crate) use self::grant::Grant;
pub(crate) use self::header::Header;
pub(crate) use self::holding::Holding;
pub(crate) use self::pages::{Pages, StoredTable};
pub(crate) use self::record::{Record, delete_handle, put_generations, put_handle, put_unnotified};
pub(crate) use self::replies::Reply;
