//! What each fuzz target does with its bytes. A finding is a panic.

mod codecs;
mod harness;
mod lock_server;
mod portmapper;
mod seeds;

pub use codecs::{messages, record_marking, round_trips, stored_records};
pub use lock_server::lock_server;
pub use portmapper::portmapper;
pub use seeds::seeds;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 6] = [
    ("messages", messages),
    ("round_trips", round_trips),
    ("record_marking", record_marking),
    ("stored_records", stored_records),
    ("lock_server", lock_server),
    ("portmapper", portmapper),
];
