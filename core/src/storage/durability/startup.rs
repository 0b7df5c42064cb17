//! What a run does with the lock table that it finds in the store.

use core::time::Duration;

use super::{Durability, Phase, RecordSource, TableClock};
use crate::api::config::Config;
use crate::api::write::Change;
use crate::storage::records::Saved;
use crate::storage::records::table::{Header, StoredTable};

const SHORTEST_HEARTBEAT: Duration = Duration::from_secs(1);
const LONGEST_HEARTBEAT: Duration = Duration::from_mins(1);

/// Whether a run may resume from the stored table.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Startup {
    Resume {
        header: Header,
        down_for: Duration,
    },
    /// The table is whole, but was last written too long ago, or at an unknown time.
    TooOld {
        down_for: Option<Duration>,
    },
    /// There is no header, or the store is stale.
    NoTable,
}

impl Startup {
    fn decide(config: &Config, saved: &Saved) -> Self {
        let Some(header) = saved.table.header else { return Self::NoTable };
        if saved.staleness().is_some() {
            return Self::NoTable;
        }
        match saved.age {
            Some(down_for) if down_for < config.resume_within => Self::Resume { header, down_for },
            down_for => Self::TooOld { down_for },
        }
    }
}

impl Durability {
    /// Sets the first phase of a lock server's run. It comes before any change is stored.
    pub(crate) fn start(&mut self, config: &Config, saved: &Saved) -> Startup {
        // An untrusted header counts too, since a later run with other settings might trust it.
        let has_header = saved.table.header.is_some();
        self.phase = match (config.durable_locks, has_header) {
            (true, true) => Phase::Mirroring,
            (true, false) => Phase::Rebuilding,
            (false, true) => Phase::Invalidating,
            (false, false) if saved.table != StoredTable::default() => Phase::Cleaning,
            (false, false) => Phase::Direct,
        };
        self.heartbeat = (config.resume_within / 10).clamp(SHORTEST_HEARTBEAT, LONGEST_HEARTBEAT);
        let startup = Startup::decide(config, saved);
        if let Startup::Resume { header, .. } = startup {
            self.table_clock = TableClock { started_at: self.now, offset: header.clock };
        }
        startup
    }

    /// Makes the first write replace the stored table with the table that this run now has.
    pub(crate) fn replace_stored_table(
        &mut self,
        startup: Startup,
        stored: StoredTable,
        source: &mut impl RecordSource,
    ) {
        if !self.phase.uses_commit_queue() {
            return;
        }
        self.queue.request_write();
        let is_durable = self.phase.stores_table_changes();
        // Pages cannot be changed one lock at a time.
        if is_durable && matches!(startup, Startup::Resume { .. }) && !stored.is_paged {
            return;
        }
        source.forget_stored_replies();
        self.queue.add(stored.keys.into_iter().map(|key| Change::Delete { key }));
        if is_durable {
            self.queue.add(source.table_records());
        }
    }

    /// The table is complete, as there is no grace period. With durable locks the next write has
    /// the header, so messages wait from now on.
    pub(crate) fn table_completed(&mut self) {
        if self.phase == Phase::Rebuilding {
            self.phase = Phase::Mirroring;
        }
    }
}
