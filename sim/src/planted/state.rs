//! Bugs in the lock table, the storage and the server.

use super::Bug;

pub(super) const BUGS: &[Bug] = &[
    Bug {
        name: "only the first of the readers that wait is served",
        file: "state/table/granting.rs",
        right: "self.signals.push_back(Signal::Granted(waiter));",
        wrong: "self.signals.push_back(Signal::Granted(waiter)); if true { return; }",
    },
    Bug {
        name: "a shared grant is sent again while its owner waits to upgrade",
        file: "state/table/granting.rs",
        right: "self.pending_grants.get(claim).is_some_and(|grant| !grant.cancelled)",
        wrong: "self.pending_grants.get(claim).is_some_and(|grant| !grant.cancelled && claim.mode != Mode::Shared)",
    },
    Bug {
        name: "a saved table is not voided at the start",
        file: "storage/durability/commit.rs",
        right: "self.queue.add([Header::delete()]);",
        wrong: "self.queue.add([source.header(self.table_clock.read(self.now)).put()]);",
    },
    Bug {
        name: "an answer leaves before its change is stored",
        file: "storage/durability/messages.rs",
        right: "self.phase.may_have_header()",
        wrong: "self.phase == super::Phase::Invalidating",
    },
    Bug {
        name: "the replay cache does not outlive a restart",
        file: "server/persistence.rs",
        right: "self.io.replies.set_key(header.reply_key);",
        wrong: "",
    },
    Bug {
        name: "the table of a restored copy is trusted",
        file: "storage/durability/startup.rs",
        right: "saved.staleness().is_some()",
        wrong: "saved.staleness() == Some(crate::Staleness::RolledBack)",
    },
    Bug {
        name: "lost commits are not written again, but for the hosts",
        file: "storage/durability/commit.rs",
        right: "self.queue.add(source.table_records().chain([source.unnotified_record()]));",
        wrong: "self.queue.add([source.unnotified_record()]);",
    },
    Bug {
        name: "lost commits are not written again, but for the locks",
        file: "server/persistence.rs",
        right: "put));\n        records.extend(self.nfs_server_record());\n        records.extend(monitored_clients(self.nlm, self.nsm));",
        wrong: "put));\n        records.extend(self.nfs_server_record());",
    },
    Bug {
        name: "a server answers after its lease has ended",
        file: "server/mod.rs",
        right: "self.serves_until.is_some_and(|until| until <= now)",
        wrong: "self.serves_until.is_some_and(|until| until + core::time::Duration::from_secs(5) <= now)",
    },
    Bug {
        name: "a grant leaves before its lock is stored",
        file: "storage/durability/messages.rs",
        right: "self.queue.hold(Message::Checkpoint(token));",
        wrong: "self.reached_checkpoints.push_back(token);",
    },
];
