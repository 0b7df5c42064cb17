//! Stops grants that a client would match to the wrong request.
//!
//! A client matches a grant by svid, file handle and range. Linux also checks the server address.
//! Linux, FreeBSD and macOS compare neither the mode, the transport nor the cookie. So a waiting
//! process can accept a grant that is meant for:
//!
//! - the same owner in the other mode, so that it mistakes a shared lock for an exclusive lock;
//! - the same svid on a mount with the other transport, which on Linux is another process;
//! - the same svid in an earlier boot of the client;
//! - the same svid at another address of the client.
//!
//! The process would then believe in a lock that the table has given to a different owner. In each
//! case the remedy is not to send the grant. The right process gets its lock by polling.

use smallvec::SmallVec;

use super::grant_key::GrantKey;
use super::grants::{LONG_PARTITION, TWO_POLLS};
use super::handler::Handler;
use super::mounts::over_other_transport;
use super::wire::{LockArgs, Op};
use crate::base::name::Host;
use crate::base::net::Route;
use crate::base::range::Mode;
use crate::state::SharedState;
use crate::state::table::{Owner, Span, Table, WaiterId};

impl Handler<'_> {
    /// If `op` is a blocking LOCK, stops every other grant that its process would accept.
    ///
    /// This must happen before the request is admitted. A client waits from the moment that it
    /// sends the LOCK, and so also while the call is deferred, and after DENIED_GRACE_PERIOD. In
    /// those cases the table has no waiter for it.
    pub(super) fn stop_ambiguous_grants(&mut self, op: &Op<'_>) {
        let Op::Lock(LockArgs { block: true, reclaim: false, lock, mode, .. }) = *op else {
            return;
        };
        let now = self.io.now();
        let requester = self.requester(lock.subject);
        let span = self.span(&lock, mode);
        let SharedState { table, grace, .. } = &mut *self.shared;

        // Grants for an earlier boot. During grace this request does not reach the table.
        if grace.is_active()
            && let Some(owner) = requester.owner()
        {
            for mode in Mode::ALL {
                if let Some(waiter) = table.pending_grant_of(owner, Span { mode, ..span })
                    && self.manager.is_grant_for_earlier_boot(table, waiter)
                {
                    self.grants.suppress(&mut self.io.storage, &mut self.io.client, waiter);
                }
            }
        }

        // A future grant for the other mode. Outside grace this request gets a waiter, and the table
        // holds the shared waiter back behind it.
        if grace.is_active()
            && let Some(owner) = requester.owner()
        {
            end_shared_wait(table, owner, span);
        }

        // Pending grants for the other mode, and for the other transport.
        if let Some(owner) = requester.owner()
            && table.has_any_pending_grants()
        {
            settle_shared_grant(table, owner, span);
            suppress_grants_over_other_transport(table, owner, span);
        }

        // Future grants for the other transport. Outside grace this request gets a waiter, which
        // `ambiguous_waiters` finds.
        let own_key = GrantKey::for_request(requester, &lock);
        let other_transport_key = own_key.over_other_transport();
        if grace.is_active() {
            self.grants.withhold(now + LONG_PARTITION, other_transport_key);
        } else {
            self.grants.stop_withholding(other_transport_key);
        }

        // Grants for the client's other addresses, where the process may have left a waiter.
        let hosts = &self.manager.hosts;
        for id in hosts.directory.also_at(requester.route.peer) {
            let Host { address, name } = &hosts[id].host;
            if name.as_bytes() != requester.caller_name {
                continue;
            }
            let route = Route { peer: *address, ..requester.route };
            for key in [own_key, other_transport_key] {
                self.grants.withhold(now + TWO_POLLS, GrantKey { route, ..key });
            }
            let owner = requester.owner_on(id);
            // That is another process, which still waits although its waiter is about to go. Once
            // it polls from this address, the table has its waiter again.
            if over_other_transport(owner).is_some_and(|other| is_waiting(table, other, span)) {
                self.grants.withhold(now + TWO_POLLS, own_key);
            }
            remove_abandoned_waiters(table, owner, span);
            suppress_grants(table, owner, span);
            suppress_grants_over_other_transport(table, owner, span);
        }
    }

    /// Stops the grants for the other mode or transport, when the reply cache is about to answer a blocking
    /// LOCK with DENIED_GRACE_PERIOD. That reply may be from a previous server run, and the
    /// retransmission is then the only sign that the process is waiting.
    pub(super) fn stop_ambiguous_grants_for_retransmission(self, args: LockArgs<'_>) {
        let requester = self.requester(args.lock.subject);
        let span = self.span(&args.lock, args.mode);
        let key = GrantKey::for_request(requester, &args.lock).over_other_transport();
        self.grants.withhold(self.io.now() + LONG_PARTITION, key);
        if let Some(owner) = requester.owner() {
            end_shared_wait(&mut self.shared.table, owner, span);
            suppress_grants_over_other_transport(&mut self.shared.table, owner, span);
        }
    }
}

/// The waiters whose processes would accept the grant for `waiter`: those of the same owner in
/// another boot, and those of the owner with the other transport, even if already granted.
pub(super) fn ambiguous_waiters(table: &Table, waiter: WaiterId) -> SmallVec<[WaiterId; 3]> {
    let mut found = SmallVec::new();
    let Some(wait) = table.wait_of(waiter) else { return found };
    for mode in Mode::ALL {
        let span = Span { mode, ..wait.span };
        if let Some(id) = table.queued_waiter(wait.owner, span)
            && table.wait_of(id).is_some_and(|other| other.boot != wait.boot)
        {
            found.push(id);
        }
        if let Some(owner) = over_other_transport(wait.owner) {
            found.extend(waiter_for(table, owner, span));
        }
    }
    found
}

/// The owner's waiter for exactly this span, even if it has been granted.
fn waiter_for(table: &Table, owner: Owner<'_>, span: Span<'_>) -> Option<WaiterId> {
    table.queued_waiter(owner, span).or_else(|| table.granted_waiter(owner, span))
}

/// Whether the owner has a waiter for this range in either mode.
fn is_waiting(table: &Table, owner: Owner<'_>, span: Span<'_>) -> bool {
    Mode::ALL.into_iter().any(|mode| waiter_for(table, owner, Span { mode, ..span }).is_some())
}

/// Removes the waiters for this range, in both modes and over both transports, of a process that
/// now calls from another address. A waiter stays if its grant has been sent.
fn remove_abandoned_waiters(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    for owner in [Some(owner), over_other_transport(owner)].into_iter().flatten() {
        for mode in Mode::ALL {
            table.end_wait_unless_grant_sent(owner, Span { mode, ..span });
        }
    }
}

/// If `span` is exclusive, turns the owner's pending shared grant for that range into a lock. This
/// stops retransmissions of the grant, which the exclusive request would accept.
fn settle_shared_grant(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    if span.mode == Mode::Exclusive {
        table.keep_pending_grant_of(owner, Span { mode: Mode::Shared, ..span });
    }
}

/// If `span` is exclusive, removes the owner's shared waiter for that range.
fn end_shared_wait(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    let shared = Span { mode: Mode::Shared, ..span };
    if span.mode == Mode::Exclusive && table.queued_waiter(owner, shared).is_some() {
        table.end_wait_unless_grant_sent(owner, shared);
    }
}

/// Stops transmitting the owner's pending grants for this range, in both modes.
fn suppress_grants(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    for mode in Mode::ALL {
        table.outdate_pending_grant(owner, Span { mode, ..span });
    }
}

/// Applies [`suppress_grants`] to the owner that differs from `owner` only in its transport.
fn suppress_grants_over_other_transport(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    if let Some(other) = over_other_transport(owner) {
        suppress_grants(table, other, span);
    }
}
