//! Bugs in the identification of files.

use super::Bug;

pub(super) const BUGS: &[Bug] = &[
    Bug {
        name: "a remembered fileid is trusted",
        file: "nfs3/comparison.rs",
        right: "} else if theirs.answer.is_none() || theirs.asked < newest {",
        wrong: "} else if theirs.hint == Some(id) { self.join(table, anchor, other); } else if theirs.asked < newest {",
    },
    Bug {
        name: "a new handle does not wait for the known handles after a reconnect",
        file: "nfs3/comparison.rs",
        right: "self.cache.tally.outdated > 0",
        wrong: "self.cache.tally.outdated > 1000",
    },
    Bug {
        name: "fileids are trusted across a restart of the NFS server",
        file: "nfs3/identities.rs",
        right: "self.cache.forget_answers();",
        wrong: "if self.cache.len() > 1000 { self.cache.forget_answers(); }",
    },
    Bug {
        name: "reclaimed locks are not compared",
        file: "nlm/files.rs",
        right: "self.identities.note_locked(io.now(), handle);",
        wrong: "if handle.is_empty() { self.identities.note_locked(io.now(), handle); }",
    },
    Bug {
        name: "the handle that took a lock is forgotten at a restart",
        file: "server/persistence.rs",
        right: "!self.shared.table.remember_handle(handle, file)",
        wrong: "handle != file",
    },
];
