//! Bugs in NLM.

use super::Bug;

pub(super) const BUGS: &[Bug] = &[
    Bug {
        name: "a lock is granted before its host's record is stored",
        file: "nlm/manager.rs",
        right: "return Ok(Admission::Deferred(Deferral::RunAfterWrite(id)));",
        wrong: "return acquire(&mut shared.table, requester.owner_on(id)).map(Admission::Now);",
    },
    Bug {
        name: "grace ends on the first reclaim",
        file: "nlm/manager.rs",
        right: "self.hosts[id].note_reclaim(requester.route.local);",
        wrong: "let changes = self.close_grace(shared); shared.grace.close(Some(storage.store(changes)));",
    },
    Bug {
        name: "a lock is freed when its grant gets no answer",
        file: "nlm/grants.rs",
        right: "table.keep(waiter);\n            }\n        }\n        let Grant",
        wrong: "if delivery == Delivery::InDoubt { table.keep(waiter) } else { table.retract(waiter) } } } let Grant",
    },
    Bug {
        name: "a late notice frees the locks taken since the reboot",
        file: "nlm/client_reboots.rs",
        right: "free_client(id, NonZeroI32::new(state))",
        wrong: "free_client(id, None)",
    },
    Bug {
        name: "a host that missed grace may reclaim after the next restart",
        file: "nlm/recovery.rs",
        right: "entry.lapse();",
        wrong: "",
    },
    Bug {
        name: "a refusal frees a lock whose grant an earlier run had sent",
        file: "nlm/grants.rs",
        right: "rpc.count_earlier_transmission(call);",
        wrong: "",
    },
    Bug {
        name: "a stale store with no host brings no grace period",
        file: "nlm/recovery.rs",
        right: "hosts > 0 || shared.stale.is_some()",
        wrong: "hosts > 0",
    },
    Bug {
        name: "an owner is the same at every address of the server",
        file: "nlm/manager.rs",
        right: "server_address: self.route.local,",
        wrong: "server_address: self.route.with_any_source().local,",
    },
    Bug {
        name: "an owner is the same over both transports",
        file: "nlm/manager.rs",
        right: "transport: origin.transport(),",
        wrong: "transport: crate::Transport::Udp,",
    },
    Bug {
        name: "a grant is sent although another mount would take it",
        file: "nlm/ambiguous_grants.rs",
        right: "over_other_transport(wait.owner)",
        wrong: "over_other_transport(wait.owner).filter(|_| false)",
    },
    Bug {
        name: "locks stay with a server address that is gone",
        file: "nlm/server_addresses.rs",
        right: "table.replace_server_address(id, old, route.local);",
        wrong: "",
    },
    Bug {
        name: "a clone's reboot counts by its name alone",
        file: "nlm/client_reboots.rs",
        right: "if is_from_name && addresses.contains(&address) {",
        wrong: "if is_from_name || addresses.contains(&address) {",
    },
    Bug {
        name: "any answer to SM_STAT confirms a clone's reboot",
        file: "nlm/monitoring.rs",
        right: "if probe.answer == Some(Some(state)) {",
        wrong: "if probe.answer.is_some() {",
    },
    Bug {
        name: "a silent client has moved, though its name never had its address",
        file: "nlm/monitoring.rs",
        right: " && !entry.record.name_addresses.is_empty()",
        wrong: "",
    },
    Bug {
        name: "a clone's UNLOCK frees the lock",
        file: "nlm/multihomed.rs",
        right: "addresses.contains(&holder.host.address) && addresses.contains(&requester.route.peer)",
        wrong: "addresses.contains(&holder.host.address)",
    },
    Bug {
        name: "a clone reclaims with the right of another",
        file: "nlm/reclaims.rs",
        right: "if !addresses.contains(&requester.route.peer) {",
        wrong: "if addresses.is_empty() {",
    },
    Bug {
        name: "a reclaim from a client's second address is refused",
        file: "nlm/reclaims.rs",
        right: "entry.reclaim_right = ReclaimRight::All;",
        wrong: "return Ok(None);",
    },
    Bug {
        name: "a late reclaim is granted whatever has happened to its file",
        file: "nlm/reclaims.rs",
        right: "has_right && !shared.table.may_have_granted_on(file)",
        wrong: "has_right",
    },
    Bug {
        name: "a late reclaim gives back the right to reclaim everything",
        file: "nlm/hosts.rs",
        right: "        if !self[id].record.lapsed {\n",
        wrong: "        if self[id].record.lapsed || !self[id].record.lapsed {\n",
    },
    Bug {
        name: "a waiter that stops polling loses a lock that it may have heard of",
        file: "nlm/grants.rs",
        right: "if table.was_grant_sent(waiter) {\n                continue;\n            }",
        wrong: "",
    },
    Bug {
        name: "a CANCEL_MSG that crosses a grant leaves the lock",
        file: "nlm/handler.rs",
        right: "self.grants.cancel(&mut self.io.storage, &mut self.io.client, table, waiter);",
        wrong: "table.keep(waiter);",
    },
];
