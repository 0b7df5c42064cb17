//! Owners that are distinct, but that a client cannot tell apart, or that may be one.
//!
//! Linux numbers its lock owners from 0 for each server address, transport and NLM version, so all
//! three are part of an owner's identity. But it matches a grant to a wait only by server address,
//! svid, file and range.

use alloc::vec::Vec;
use core::ops::ControlFlow::{Break, Continue};

use smallvec::SmallVec;

use crate::base::range::{Mode, Range};
use crate::state::table::{Mount, Owner, Protocol, Span, Table, WaiterId};

/// How many locks are looked at for an UNLOCK that has freed nothing.
const SEARCH_BUDGET: usize = 1024;

/// The mount as version 1 of the stored records has it, with no transport and no NLM version.
fn without_protocol(mount: Mount) -> Mount {
    Mount { protocol: None, ..mount }
}

/// The owner that differs from this one only in its transport.
fn twin(owner: Owner<'_>) -> Option<Owner<'_>> {
    let mount = owner.mount?;
    let protocol = mount.protocol?;
    let protocol = Protocol { transport: protocol.transport.other(), ..protocol };
    Some(Owner { mount: Some(Mount { protocol: Some(protocol), ..mount }), ..owner })
}

/// Gives `owner` what was stored for it without a transport and a version.
pub(super) fn adopt(table: &mut Table, owner: Owner<'_>) {
    if let Some(mount) = owner.mount {
        table.move_owner(Owner { mount: Some(without_protocol(mount)), ..owner }, mount);
    }
}

/// The holders within `range` that are like `owner` in all but their client, whatever that is.
pub(super) fn lookalikes<'a>(
    table: &Table,
    owner: Owner<'a>,
    file: &[u8],
    range: Range,
) -> Vec<Owner<'a>> {
    let mut found = Vec::new();
    let mut budget = SEARCH_BUDGET;
    let mounts = [owner.mount, owner.mount.map(without_protocol)];
    table.visit_holders(file, range, |Owner { client, number, name, mount }| {
        let lookalike = Owner { client, mount, ..owner };
        if number == owner.number
            && name == owner.name
            && mounts.contains(&mount)
            && !found.contains(&lookalike)
        {
            found.push(lookalike);
        }
        budget -= 1;
        if budget == 0 { Break(()) } else { Continue(()) }
    });
    found
}

/// The waits, offered or not, that would take this waiter's grant for their own: those of the owner
/// over the other transport, and those of another boot of this owner.
pub(super) fn twins_of(table: &Table, waiter: WaiterId) -> SmallVec<[WaiterId; 3]> {
    let mut twins = SmallVec::new();
    let Some(wait) = table.wait_of(waiter) else { return twins };
    for mode in Mode::ALL {
        let span = Span { mode, ..wait.span };
        if let Some(id) = table.queued_waiter(wait.owner, span)
            && table.wait_of(id).is_some_and(|other| other.boot != wait.boot)
        {
            twins.push(id);
        }
        if let Some(owner) = twin(wait.owner) {
            twins.extend(
                table.queued_waiter(owner, span).or_else(|| table.granted_waiter(owner, span)),
            );
        }
    }
    twins
}

/// Ends the waits for these bytes, in either mode and over either transport, that a process has
/// left behind at this address of its client.
pub(super) fn end_waits_left_behind(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    for owner in [Some(owner), twin(owner)].into_iter().flatten() {
        for mode in Mode::ALL {
            table.end_wait_unless_grant_sent(owner, Span { mode, ..span });
        }
    }
}

/// The owner waits for the span, though perhaps not in the table. It would take a retransmitted
/// shared grant for these bytes as its exclusive lock.
pub(super) fn silence_weaker_offer(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    if span.mode == Mode::Exclusive {
        table.keep_pending_grant_of(owner, Span { mode: Mode::Shared, ..span });
    }
}

/// Another owner begins to wait for the span, and would take this owner's grant for its own.
pub(super) fn silence_offers(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    for mode in Mode::ALL {
        table.outdate_pending_grant(owner, Span { mode, ..span });
    }
}

/// Silences the offers of the owner that differs from this one only in its transport.
pub(super) fn silence_twin_offers(table: &mut Table, owner: Owner<'_>, span: Span<'_>) {
    if let Some(twin) = twin(owner) {
        silence_offers(table, twin, span);
    }
}
