//! Bugs in failover and the cluster lock manager.

use super::Bug;

pub(super) const BUGS: &[Bug] = &[
    Bug {
        name: "a standby takes the address after its term has ended",
        file: "ha/failover.rs",
        right: "Stage::Activating(..) if !may_serve",
        wrong: "Stage::Activating(..) if self.is_stopping",
    },
    Bug {
        name: "a stopping server gives the lease up before its last write",
        file: "ha/failover.rs",
        right: "&[Step::BeginStop, Step::ReleaseAddress, Step::FinishStop]",
        wrong: "&[Step::BeginStop, Step::ReleaseAddress]",
    },
    Bug {
        name: "a lease leaves no room for a slow clock",
        file: "ha/lease.rs",
        right: "(self.length - self.length / 10)",
        wrong: "self.length",
    },
    Bug {
        name: "a dead node's locks are freed before its journal is done",
        file: "dlm/master.rs",
        right: "self.table.reset(|node| view.is_recovering(node));",
        wrong: "self.table.reset(|_| false);",
    },
    Bug {
        name: "a new master grants before the old one's journal is done",
        file: "dlm/master.rs",
        right: "self.table.is_frozen = !self.nodes_with_unknown_locks.is_empty();",
        wrong: "",
    },
    Bug {
        name: "a message of an earlier view counts",
        file: "dlm/node/routing.rs",
        right: "header.epoch != view.epoch",
        wrong: "header.epoch > view.epoch",
    },
    Bug {
        name: "a member that is evicted leaves the view before its lease has ended",
        file: "dlm/membership/mod.rs",
        right: "lease.expires <= now",
        wrong: "lease.expires <= now || lease.is_evicted",
    },
    Bug {
        name: "a node gives up a lock while it has a request in flight",
        file: "dlm/users/local_resource.rs",
        right: "if let Some(in_flight) = &mut self.in_flight {",
        wrong: "if let Some(in_flight) = self.in_flight.as_mut().filter(|_| needed == self.granted) {",
    },
    Bug {
        name: "a release during a change of view invalidates nothing",
        file: "dlm/node/routing.rs",
        right: "Session::Open { has_had_grant: false }",
        wrong: "Session::Open { has_had_grant: true }",
    },
];
