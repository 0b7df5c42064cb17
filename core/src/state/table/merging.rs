//! Merging two files, once their names have turned out to be handles of one file.
//!
//! Every holder still believes in its lock, so nothing is released or weakened, even where the
//! locks conflict. A merge only adds conflicts, so it never unblocks a waiter.

use alloc::vec::Vec;
use core::mem;

use super::Table;
use super::claim::{Claim, Scope};
use super::ids::{ClientId, FileId, OwnerId};
use super::locks::{HeldLock, LockAttributes};
use super::shares::Reservation;
use super::timestamp::Timestamp;
use super::types::{BootId, Signal};
use crate::base::range::Mode;

impl Table {
    /// Moves every entry of the file `from` to the file `into`. If that puts conflicting locks or
    /// shares on one file, returns the clients of one such pair.
    pub(crate) fn merge_files(&mut self, from: &[u8], into: &[u8]) -> Option<[ClientId; 2]> {
        if self.has_tracked_grant_on(from)
            && let Some(granted_files) = &mut self.granted_files
        {
            granted_files.insert(self.registry.hash_file_name(into));
        }
        let old = self.registry.find_file(from)?;
        let new = self.registry.intern_file(into);
        let owners = self.owners_on(old);
        let conflict = owners.iter().find_map(|&owner| self.conflict_on(owner, old, new));

        self.registry.add_handle(from, new);
        for handle in self.registry.handles.of_file(old).to_vec() {
            self.registry.add_handle(&handle, new);
        }
        for &owner in &owners {
            let scope = Scope::one_file(owner, old);
            self.move_locks(scope, new);
            self.move_waiters(scope, new);
            self.move_pending_grants(scope, new);
            for (reservation, _) in self.shares.within(scope).collect::<Vec<_>>() {
                let target = Reservation { file: new, ..reservation };
                self.shares.move_to(&mut self.registry, reservation, target);
            }
        }
        self.registry.remove_if_unused(*owners.first()?, old);
        conflict
    }

    /// The clients of `owner` and of a holder on `new` that conflicts with what `owner` has on
    /// `old`.
    fn conflict_on(&self, owner: OwnerId, old: FileId, new: FileId) -> Option<[ClientId; 2]> {
        let scope = Scope::one_file(owner, old);
        let locks = self.locks.within(scope).map(HeldLock::claim);
        let grants = self.pending_grants.within(scope).map(|(claim, _)| claim);
        let by_lock = locks
            .chain(grants)
            .find_map(|claim| self.conflicting_owner(Claim { file: new, ..claim }));
        let by_share = self.shares.within(scope).find_map(|(reservation, _)| {
            self.shares.conflicting_owners(new, reservation.share).find(|&other| other != owner)
        });
        let other = by_lock.or(by_share)?;
        Some([other, owner].map(|id| self.registry.owner(id).client))
    }

    fn move_locks(&mut self, scope: Scope, file: FileId) {
        for lock in self.locks.within(scope).collect::<Vec<_>>() {
            self.locks.remove(&mut self.registry, lock.file, lock.node);
            let LockAttributes { boot, since, .. } = lock.attributes;
            self.add_without_weakening(Claim { file, ..lock.claim() }, boot, since);
        }
    }

    /// Gives the owner the claim, but keeps the exclusive locks that it has in the range.
    fn add_without_weakening(&mut self, claim: Claim, boot: BootId, since: Timestamp) {
        let overlapping = self.locks.overlapping(claim.owner, claim.file, claim.range);
        let exclusive: Vec<_> =
            overlapping.filter(|lock| lock.attributes.mode == Mode::Exclusive).collect();
        self.dated(since, |table| table.set_lock(claim, boot));
        for lock in exclusive {
            let LockAttributes { boot, since, .. } = lock.attributes;
            self.dated(since, |table| table.set_lock(lock.claim(), boot));
        }
    }

    fn move_waiters(&mut self, scope: Scope, file: FileId) {
        for (claim, id) in self.waiters.within(scope).collect::<Vec<_>>() {
            let Some(waiter) = self.waiters.get(id) else { continue };
            self.waiters.remove(&mut self.registry, id);
            let moved = Claim { file, ..claim };
            if self.waiters.find(moved).is_some() {
                // The owner waits for this range through both handles. It repeats both requests.
                self.signals.push_back(Signal::Ended(id));
                continue;
            }
            self.dated(waiter.since, |table| {
                table.waiters.restore(&mut table.registry, id, moved, waiter.boot);
            });
        }
    }

    fn move_pending_grants(&mut self, scope: Scope, file: FileId) {
        let claims: Vec<_> = self.pending_grants.within(scope).map(|(claim, _)| claim).collect();
        for claim in claims {
            let moved = Claim { file, ..claim };
            let Some(grant) = self.pending_grants.get(claim) else { continue };
            let parts = grant.parts(&self.locks);
            if self.pending_grants.get(moved).is_some() || !self.pending_grants.is_unanswered(claim)
            {
                // No reply can settle this grant any more, so the owner keeps the lock.
                let Some(grant) = self.remove_grant(claim) else { continue };
                for part in parts {
                    self.add_without_weakening(moved.with_range(part), grant.boot, grant.since);
                }
                continue;
            }
            let Some(mut grant) = self.pending_grants.by_claim.remove(&claim) else { continue };
            self.registry.log_delete(grant.entry(claim, Vec::new()));
            for node in mem::take(&mut grant.nodes) {
                self.locks.remove_node(&mut self.registry, claim.file, node);
            }
            for part in parts {
                let part = moved.with_range(part);
                grant.nodes.push(self.locks.insert_pending(&mut self.registry, part, grant.boot));
            }
            // Accepting the grant must not downgrade what the owner holds through the other handle.
            grant.has_later_change = true;
            self.pending_grants.insert(moved, grant);
            self.log_grant(moved);
        }
    }

    /// Runs `change` so that the entries which it adds have the creation time `since`.
    fn dated(&mut self, since: Timestamp, change: impl FnOnce(&mut Self)) {
        let now = mem::replace(&mut self.registry.now, since);
        change(self);
        self.registry.now = now;
    }
}
