//! The records of these machines, for a store that keeps them in a format of its own.

use crate::api::write::Change;
use crate::base::name::{MAX_OPAQUE, Name};
use crate::base::procedure::Procedure;
use crate::nsm;
use crate::storage::records::{self, LockManager, MonitorKey, Private, Saved};

/// The state number of a host that has none yet.
pub(super) const FIRST_STATE: i32 = 3;

/// What a start does to our state number.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Numbering {
    /// It stays, as this host has not rebooted, or that has been counted already.
    Keep,
    /// It goes to the next odd number, which tells other hosts of a reboot.
    Raise,
}

impl Numbering {
    /// Gives `saved` the number to run with. Returns it, with what must be stored first.
    /// An even number counts as the next odd one, and a missing one becomes 3.
    pub fn apply(self, saved: &mut Saved) -> (i32, Option<Change>) {
        let state = saved.state.map_or(FIRST_STATE, |old| match self {
            Self::Keep => old | 1,
            Self::Raise => nsm::next_number(old | 1),
        });
        (state, (saved.state.replace(state) != Some(state)).then(|| records::put_state(state)))
    }
}

/// What one SM_MON asked for.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    key: MonitorKey,
    private: Private,
}

impl Entry {
    /// `None` unless `host` is a host name or an IP address, and the other two names have
    /// no blanks or control bytes and at most 1,024 bytes together. So an entry can be a line in
    /// a file named after its host.
    pub fn new(
        host: &[u8],
        mon_name: &[u8],
        my_name: &[u8],
        callback: Procedure,
        private: [u8; 16],
    ) -> Option<Self> {
        let lock_manager = LockManager { name: Name::new(my_name), callback };
        let key = MonitorKey { peer: Name::new(mon_name), lock_manager, host: Name::new(host) };
        Self::of(key, private)
    }

    pub(super) fn of(key: MonitorKey, private: Private) -> Option<Self> {
        let names = [key.peer.as_bytes(), key.lock_manager.name.as_bytes()];
        let fits = key.host.is_of_a_host()
            && (1..=MAX_OPAQUE.saturating_sub(names[1].len())).contains(&names[0].len())
            && !names.iter().copied().flatten().any(is_blank);
        fits.then_some(Self { key, private })
    }

    /// Where our reboot notice goes: the monitored host's canonical name, or its address.
    pub fn host(&self) -> &Name {
        &self.key.host
    }

    /// The host as the lock manager named it.
    pub fn mon_name(&self) -> &Name {
        &self.key.peer
    }

    /// What the lock manager calls this machine.
    pub fn my_name(&self) -> &Name {
        &self.key.lock_manager.name
    }

    /// What to call when the host reboots.
    pub fn callback(&self) -> Procedure {
        self.key.lock_manager.callback
    }

    /// What that call hands back to the lock manager.
    pub fn private(&self) -> [u8; 16] {
        self.private
    }

    /// Whether storing one replaces the other: they differ at most in their private bytes.
    pub fn has_key_of(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

pub(super) fn is_blank(byte: &u8) -> bool {
    *byte == b' ' || byte.is_ascii_control()
}

/// A [`Change`] of a [`StatusMonitor`](super::StatusMonitor) or a [`Notifier`](super::Notifier),
/// decoded. Exhaustive on purpose, as a store must carry out every kind.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Edit {
    /// Set our state number.
    State(i32),
    /// Add an entry, or replace the one with its key.
    Put(Entry),
    /// Remove the entry with this one's key.
    Delete(Entry),
}

impl Edit {
    /// `None` for a change that another kind of machine has made.
    pub fn decode(change: &Change) -> Option<Self> {
        let mut saved = Saved::default();
        match change {
            Change::Put { key, value } => saved.insert(key, value).ok()?,
            Change::Delete { key } => {
                return Entry::of(MonitorKey::of_record(key)?, Private::default())
                    .map(Self::Delete);
            }
        }
        let entry = saved.monitors.pop_first().and_then(|(key, private)| Entry::of(key, private));
        entry.map(Self::Put).or(saved.state.map(Self::State))
    }

    /// The change that this stands for. A store gives its records back as puts.
    pub fn encode(&self) -> Change {
        match self {
            Self::State(state) => records::put_state(*state),
            Self::Put(entry) => entry.key.put(&entry.private),
            Self::Delete(entry) => entry.key.delete(),
        }
    }
}
