//! What each fuzz target does with its bytes. A finding is a panic.

mod cluster;
mod codecs;
mod harness;
mod lock_server;
mod nfs_server;
mod nfs_utils;
// The parser of `nfs.conf` calls `crate::os::text`.
#[path = "../../../cli/src/os"]
mod os {
    pub(crate) mod text;
}
mod portmapper;
mod seeds;
mod status_monitor;

pub use cluster::{dlm_decoder, dlm_node};
pub use codecs::{messages, record_marking, round_trips, stored_records};
pub use lock_server::lock_server;
pub use nfs_server::{nfs_replies, nfs_server};
pub use nfs_utils::{host_files, nfs_conf};
pub use portmapper::portmapper;
pub use seeds::seeds;
pub use status_monitor::status_monitor;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 13] = [
    ("messages", messages),
    ("round_trips", round_trips),
    ("record_marking", record_marking),
    ("stored_records", stored_records),
    ("lock_server", lock_server),
    ("nfs_replies", nfs_replies),
    ("nfs_server", nfs_server),
    ("portmapper", portmapper),
    ("status_monitor", status_monitor),
    ("host_files", host_files),
    ("nfs_conf", nfs_conf),
    ("dlm_decoder", dlm_decoder),
    ("dlm_node", dlm_node),
];
