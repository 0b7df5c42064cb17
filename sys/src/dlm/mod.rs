//! Runs a node of the cluster lock manager with its arbiter and its application, and hands out locks
//! as guards. Each runtime re-exports or wraps these types.

mod cluster;
mod guard;
mod lease;
mod member;
mod watch;

pub use self::cluster::{Cluster, start};
pub use self::guard::Guard;
pub use self::member::{Application, Member, Replay};
