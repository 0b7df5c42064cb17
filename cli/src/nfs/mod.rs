//! An NFSv3 client for the commands that work with paths.

mod session;
mod walk;

pub(crate) use self::session::{Session, contains, is_rpc_error, nfs_error};
pub(crate) use self::walk::{Walk, WalkEnd};
