//! The records of the status monitor and the notifier, decoded for a store that has its own format,
//! such as the files of nfs-utils.

use crate::api::write::Change;
use crate::base::name::{MAX_OPAQUE, Name};
use crate::base::procedure::Procedure;
use crate::storage::records::{self, LockManager, MonitorKey, PrivateData, Saved};

/// The state number of a host that has none stored. nfs-utils uses the same number.
pub(super) const FIRST_STATE: i32 = 3;

/// Whether this host's NSM state number is raised at startup.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Numbering {
    /// Keep the number: this host has not rebooted, or the reboot has already been counted.
    Keep,
    /// Raise the number to the next odd one, which tells other hosts of a reboot.
    Raise,
}

impl Numbering {
    /// Sets the state number in `saved`. Returns that number, and the change that must be stored
    /// before the number is used, if any.
    ///
    /// As in nfs-utils, an even number is read as the next odd one, and a missing number becomes 3.
    /// The number may be negative.
    pub fn apply(self, saved: &mut Saved) -> (i32, Option<Change>) {
        let state = saved.state.map_or(FIRST_STATE, |old| match self {
            Self::Keep => old | 1,
            // Pacemaker's `nfsserver` agent fills the file with random bytes, so half of its numbers
            // are negative. Peers ignore a number that they have seen, so no two may merge.
            Self::Raise => (old | 1).wrapping_add(2),
        });
        let change =
            if saved.state == Some(state) { None } else { Some(records::put_state_number(state)) };
        saved.state = Some(state);
        (state, change)
    }
}

/// An entry of the monitor list: the arguments of one SM_MON call.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    key: MonitorKey,
    private: PrivateData,
}

impl Entry {
    /// Creates an entry, if it can be stored as one line of a file that is named after `host`.
    ///
    /// Returns `None` unless `host` is a host name or an IP address, and `mon_name` and `my_name`
    /// have no spaces or control bytes and at most 1,024 bytes together. `mon_name` must not be
    /// empty.
    pub fn new(
        host: &[u8],
        mon_name: &[u8],
        my_name: &[u8],
        callback: Procedure,
        private: [u8; 16],
    ) -> Option<Self> {
        let lock_manager = LockManager { name: Name::new(my_name), callback };
        let key = MonitorKey { peer: Name::new(mon_name), lock_manager, host: Name::new(host) };
        Self::from_key(key, private)
    }

    pub(super) fn from_key(key: MonitorKey, private: PrivateData) -> Option<Self> {
        let mon_name = key.peer.as_bytes();
        let my_name = key.lock_manager.name.as_bytes();
        let is_valid = key.host.is_host_name_or_address()
            && !mon_name.is_empty()
            && mon_name.len() + my_name.len() <= MAX_OPAQUE
            && !mon_name.iter().chain(my_name).any(is_space_or_control);
        is_valid.then_some(Self { key, private })
    }

    /// Where our reboot notification is sent: the monitored host's canonical name, or its address.
    pub fn host(&self) -> &Name {
        &self.key.host
    }

    /// The monitored host, as the lock manager named it.
    pub fn mon_name(&self) -> &Name {
        &self.key.peer
    }

    /// The lock manager's name for this host.
    pub fn my_name(&self) -> &Name {
        &self.key.lock_manager.name
    }

    /// The lock manager's procedure to call when the monitored host reboots.
    pub fn callback(&self) -> Procedure {
        self.key.lock_manager.callback
    }

    /// The `priv` bytes, which the callback returns to the lock manager.
    pub fn private(&self) -> [u8; 16] {
        self.private
    }

    /// Whether storing this entry replaces `other`, because they differ at most in their `priv`
    /// bytes.
    pub fn has_key_of(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

pub(super) fn is_space_or_control(byte: &u8) -> bool {
    *byte == b' ' || byte.is_ascii_control()
}

/// A decoded [`Change`] from a [`StatusMonitor`](super::StatusMonitor) or a
/// [`Notifier`](super::Notifier).
///
/// The enum is exhaustive on purpose, because a store must apply every variant.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Edit {
    /// Set our state number.
    State(i32),
    /// Add this entry, or replace the entry with the same key.
    Put(Entry),
    /// Remove the entry that has the same key as this entry.
    Delete(Entry),
}

impl Edit {
    /// Decodes a change. Returns `None` for a change from another kind of machine.
    pub fn decode(change: &Change) -> Option<Self> {
        let mut saved = Saved::default();
        match change {
            Change::Put { key, value } => saved.insert(key, value).ok()?,
            Change::Delete { key } => {
                return Entry::from_key(MonitorKey::of_record(key)?, PrivateData::default())
                    .map(Self::Delete);
            }
        }
        let entry =
            saved.monitors.pop_first().and_then(|(key, private)| Entry::from_key(key, private));
        entry.map(Self::Put).or(saved.state.map(Self::State))
    }

    /// Encodes the edit as a change. A store uses this to return its records as [`Change::Put`].
    pub fn encode(&self) -> Change {
        match self {
            Self::State(state) => records::put_state_number(*state),
            Self::Put(entry) => entry.key.put(&entry.private),
            Self::Delete(entry) => entry.key.delete(),
        }
    }
}
