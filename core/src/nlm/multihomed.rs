//! Reclaims and UNLOCKs that come from another address of a client than its LOCK did.
//!
//! A host is identified by its name and its source address, so a client with two addresses is two
//! hosts. But Linux may send a reclaim from another address than the lock came from. The name alone
//! cannot link the two hosts, because cloned machines share names. So the call is deferred for a
//! DNS lookup, and counts as the other host's only if the name resolves to both addresses.

use alloc::vec::Vec;
use core::net::IpAddr;

use super::handler::{DONE, Handler, Progress};
use super::manager::{Admission, Deferral};
use super::wire::{LockArgs, NlmLock, Op};
use crate::api::event::Event;
use crate::api::outcome::{Outcome, Refusal};
use crate::base::name::{FileHandle, Name};

impl Handler<'_> {
    /// Whether a reclaim must wait for a name lookup, because a host with the same name at another
    /// address has a better right to reclaim, or already holds the lock.
    pub(super) fn must_look_up_reclaimer(&self, reclaim: &Op<'_>) -> bool {
        if self.progress != Progress::New {
            return false;
        }
        // After a failed write, another lookup would only lead to another write.
        if self.client.is_some_and(|id| self.manager.hosts.has_write_failed(id)) {
            return false;
        }
        let Some(subject) = reclaim.subject() else { return false };
        let may_be_other_host =
            self.manager.has_better_right_at_other_address(self.requester(subject))
                || !self.other_addresses_holding(reclaim).is_empty();
        may_be_other_host && Name::new(subject.caller).as_host_name().is_some()
    }

    /// The other addresses from which an otherwise identical owner holds all of the reclaimed lock.
    fn other_addresses_holding(&self, reclaim: &Op<'_>) -> Vec<IpAddr> {
        let Op::Lock(LockArgs { reclaim: true, lock, mode, .. }) = *reclaim else {
            return Vec::new();
        };
        if !self.manager.has_notified {
            return Vec::new();
        }
        let table = &self.shared.table;
        let requester = self.requester(lock.subject);
        let span = self.span(&lock, mode);
        let mut holders =
            self.manager.holders_at_other_addresses(table, requester, span.file, span.range);
        holders.retain(|&owner| table.holds(owner, span));
        holders.iter().map(|owner| self.manager.hosts[owner.client].host.address).collect()
    }

    /// Whether the lookup has shown that the client already holds the lock from another address.
    ///
    /// A reboot notification that arrives late makes a client reclaim locks that it still holds.
    /// Such a reclaim must succeed, because a client never repeats a reclaim that was refused.
    pub(super) fn is_held_at_other_address(&self, reclaim: &Op<'_>) -> bool {
        let Progress::Resolved(addresses) = self.progress else { return false };
        addresses.contains(&self.incoming.origin.peer())
            && self.other_addresses_holding(reclaim).iter().any(|holder| addresses.contains(holder))
    }

    /// After the lookup, gives the caller the right to reclaim that its client has at another
    /// address.
    pub(super) fn inherit_reclaim_right(&mut self, reclaim: &Op<'_>) -> Result<(), Refusal> {
        let Progress::Resolved(addresses) = self.progress else { return Ok(()) };
        let Some(subject) = reclaim.subject() else { return Ok(()) };
        let requester = self.requester(subject);
        if self.manager.has_better_right_at_other_address(requester) {
            let table = &mut self.shared.table;
            self.client = self.manager.inherit_right(table, self.io.now(), requester, addresses)?;
        }
        Ok(())
    }

    /// Handles an UNLOCK that has released nothing, as the client may hold the range from another
    /// address.
    pub(super) fn unlock_at_other_addresses(&mut self, lock: NlmLock<'_>) -> Admission<Outcome> {
        let requester = self.requester(lock.subject);
        let file = self.file(lock.subject);
        let range = lock.range();
        let table = &mut self.shared.table;
        for owner in self.manager.holders_at_other_addresses(table, requester, file, range) {
            let holder = &self.manager.hosts[owner.client];
            let addresses = match self.progress {
                Progress::Resolved(addresses) => addresses,
                _ if holder.host.name.as_host_name().is_some() => {
                    return Admission::Deferred(Deferral::RunAfterLookup);
                }
                _ => &[],
            };
            if holder.boot_changed_at > self.incoming.arrived {
                // The client rebooted during the lookup, so the locks may belong to a new process.
                continue;
            }
            if addresses.contains(&holder.host.address) && addresses.contains(&requester.route.peer)
            {
                self.manager.unlock(table, &mut self.io.events, owner, file, range);
            } else {
                self.io.events.report(Event::UnlockIgnored {
                    holder: holder.host.clone(),
                    svid: owner.number,
                    file: FileHandle::new(lock.subject.file),
                    from: requester.route.peer,
                    server_address: requester.route.local,
                });
            }
        }
        DONE
    }
}
