//! The mount as a part of an owner's identity.
//!
//! Linux numbers its svids from 0 for each server address, transport and NLM version. Two processes
//! on different mounts can therefore send the same `caller_name`, svid and owner handle. So those
//! three properties form a [`Mount`], and owners on different mounts are different owners.

use alloc::vec::Vec;
use core::ops::ControlFlow::{Break, Continue};

use crate::base::range::Range;
use crate::state::table::{Mount, Owner, Protocol, Table};

/// The most locks that [`holders_on_any_host`] examines, which bounds the cost of one request.
const SEARCH_BUDGET: usize = 1024;

/// The mount as version 1 of the stored records has it, without a transport or an NLM version.
fn without_protocol(mount: Mount) -> Mount {
    Mount { protocol: None, ..mount }
}

/// The owner that differs from `owner` only in its transport.
pub(super) fn over_other_transport(owner: Owner<'_>) -> Option<Owner<'_>> {
    let mount = owner.mount?;
    let protocol = mount.protocol?;
    let protocol = Protocol { transport: protocol.transport.other(), ..protocol };
    Some(Owner { mount: Some(Mount { protocol: Some(protocol), ..mount }), ..owner })
}

/// Transfers to `owner` whatever was restored for it without a transport or an NLM version.
pub(super) fn adopt_restored_locks(table: &mut Table, owner: Owner<'_>) {
    if let Some(mount) = owner.mount {
        table.move_owner(Owner { mount: Some(without_protocol(mount)), ..owner }, mount);
    }
}

/// The holders within `range` that have the svid, owner handle and mount of `owner`, on any host.
pub(super) fn holders_on_any_host<'a>(
    table: &Table,
    owner: Owner<'a>,
    file: &[u8],
    range: Range,
) -> Vec<Owner<'a>> {
    let mut found = Vec::new();
    let mut budget = SEARCH_BUDGET;
    let mounts = [owner.mount, owner.mount.map(without_protocol)];
    table.visit_holders(file, range, |Owner { client, number, name, mount }| {
        let holder = Owner { client, mount, ..owner };
        if number == owner.number
            && name == owner.name
            && mounts.contains(&mount)
            && !found.contains(&holder)
        {
            found.push(holder);
        }
        budget -= 1;
        if budget == 0 { Break(()) } else { Continue(()) }
    });
    found
}
