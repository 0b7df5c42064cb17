//! The table as entries to store: logging each change, listing every entry, and restoring entries.

use alloc::boxed::Box;
use alloc::vec::Vec;

use smallvec::SmallVec;

use super::Table;
use super::claim::{Claim, Scope};
use super::entry::{EntryEncoder, EntryKind, EntryView, InternedEntry};
use super::ids::{ClientId, OwnerId, WaiterId};
use super::locks::HeldLock;
use super::pending_grants::PendingGrant;
use super::shares::{Reservation, ShareCount};
use super::timestamp::Timestamp;
use super::types::BootId;
use crate::api::write::Change;
use crate::base::name::FileHandle;
use crate::base::range::Range;

impl Table {
    /// Adds a client whose entries are stored.
    pub(crate) fn add_stored_client(
        &mut self,
        encoder: Box<dyn EntryEncoder>,
        announced_boot: BootId,
        boot: BootId,
    ) -> ClientId {
        let client = self.add_client();
        self.registry.set_encoder(client, encoder);
        self.registry.set_announced_boot(client, announced_boot);
        self.registry.set_latest_boot(client, boot);
        client
    }

    /// Starts to log each change to an entry, for [`Self::take_changes`].
    pub(crate) fn start_logging_changes(&mut self) {
        self.registry.start_logging();
    }

    pub(crate) fn take_changes(&mut self) -> Vec<Change> {
        self.registry.take_changes()
    }

    fn grant_entry(&self, claim: Claim, grant: &PendingGrant) -> InternedEntry {
        grant.entry(claim, grant.parts(&self.locks))
    }

    /// Logs the current state of the claim's pending grant.
    pub(super) fn log_grant(&mut self, claim: Claim) {
        if self.registry.is_logging()
            && let Some(grant) = self.pending_grants.get(claim)
        {
            self.registry.log_put(self.grant_entry(claim, grant));
        }
    }

    /// All of an owner's entries, or none if changes are not being logged.
    pub(super) fn entries_to_log(&self, owner: OwnerId) -> Vec<InternedEntry> {
        let mut entries = Vec::new();
        if !self.registry.is_logging() {
            return entries;
        }
        let scope = Scope::all_files(owner);
        entries.extend(self.locks.within(scope).map(HeldLock::entry));
        entries.extend(self.waiters.entries_within(scope));
        for (claim, grant) in self.pending_grants.within(scope) {
            entries.push(self.grant_entry(claim, grant));
        }
        for (reservation, held) in self.shares.within(scope) {
            entries.push(reservation.entry(held));
        }
        entries
    }

    /// The file and range of each of a client's locks, and the file of each of its shares. All
    /// come first under their files' names, and then under each handle that locked those files.
    pub(crate) fn held_by(
        &self,
        client: ClientId,
    ) -> impl Iterator<Item = (FileHandle, Option<Range>)> {
        let held = move || {
            self.registry.owners_of(client).into_iter().flat_map(|owner| {
                let scope = Scope::all_files(owner);
                let locks = self.locks.within(scope).map(|lock| (lock.file, Some(lock.range)));
                locks.chain(self.shares.within(scope).map(|(share, _)| (share.file, None)))
            })
        };
        let by_name = held().map(|(file, range)| (self.registry.file_name(file), range));
        let by_handle = held().flat_map(|(file, range)| {
            self.registry.handles.of_file(file).iter().map(move |handle| (&**handle, range))
        });
        by_name.chain(by_handle).map(|(name, range)| (FileHandle::new(name), range))
    }

    /// The changes that store the whole table.
    pub(crate) fn records(&self) -> impl Iterator<Item = Change> {
        let locks = self.locks.iter().map(HeldLock::entry);
        let grants = self.pending_grants.by_claim.iter();
        let grants = grants.map(|(&claim, grant)| self.grant_entry(claim, grant));
        locks
            .chain(self.waiters.entries())
            .chain(grants)
            .chain(self.shares.entries())
            .filter_map(|entry| self.registry.encode_put(entry))
    }

    /// Adds a stored entry, even if that exceeds the current limits. This pauses the table until
    /// [`Self::set_paused`], because owners whose locks are not stored may have to reclaim first.
    pub(crate) fn restore(&mut self, entry: EntryView<'_>) {
        let owner = self.registry.intern_owner(entry.owner);
        let file = self.registry.intern_file(entry.file);
        let boot = entry.boot;
        let since = Timestamp(entry.since);
        self.paused = true;
        // New entries get the registry's time, and this one must keep its stored age.
        let now = self.registry.now;
        self.registry.now = since;
        match entry.what {
            EntryKind::Lock { range, mode } => {
                self.set_lock(Claim { owner, file, range, mode }, boot);
            }
            EntryKind::Waiter { range, mode, waiter }
                if self.is_waiter_id_unused(WaiterId(waiter)) =>
            {
                let claim = Claim { owner, file, range, mode };
                self.waiters.restore(&mut self.registry, WaiterId(waiter), claim, boot);
            }
            EntryKind::PendingGrant { range, mode, waiter, has_later_change, parts }
                if self.is_waiter_id_unused(WaiterId(waiter)) =>
            {
                let claim = Claim { owner, file, range, mode };
                let waiter = WaiterId(waiter);
                self.remove_grant(claim);
                let mut nodes = SmallVec::new();
                for part in parts {
                    let part = claim.with_range(part);
                    nodes.push(self.locks.insert_pending(&mut self.registry, part, boot));
                }
                let grant = PendingGrant {
                    waiter,
                    nodes,
                    boot,
                    since,
                    has_later_change,
                    // This is not stored. An unsent grant is no different from one that was lost.
                    sent: true,
                    cancelled: false,
                };
                self.pending_grants.insert(claim, grant);
                self.waiters.reserve_id(waiter);
            }
            EntryKind::Share { share, count } => {
                let reservation = Reservation { owner, file, share };
                self.shares.restore(&mut self.registry, reservation, ShareCount { count, since });
            }
            // An earlier entry has the same waiter id.
            EntryKind::Waiter { .. } | EntryKind::PendingGrant { .. } => {}
        }
        self.registry.now = now;
        self.registry.remove_if_unused(owner, file);
    }

    /// Whether no waiter and no unanswered grant has this id.
    pub(crate) fn is_waiter_id_unused(&self, id: WaiterId) -> bool {
        self.waiters.get(id).is_none() && self.pending_grants.unanswered_claim(id).is_none()
    }

    /// The waiters whose grants await a reply.
    pub(crate) fn unanswered_grants(&self) -> Vec<WaiterId> {
        self.pending_grants.unanswered.keys().copied().collect()
    }
}
