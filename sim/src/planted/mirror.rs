//! Bugs in the mirror.

use super::Bug;

pub(super) const BUGS: &[Bug] = &[
    Bug {
        name: "mirror: a waiter is granted before its range is locked",
        file: "state/table/granting.rs",
        right: "if !self.is_claim_covered(claim) {",
        wrong: "if !self.is_claim_covered(claim) && claim.range.first > 100 {",
    },
    Bug {
        name: "mirror: a shared lock downgrades the exclusive locks within it",
        file: "state/mirror/file.rs",
        right: "let part = if mode == Mode::Shared { gap } else { range };",
        wrong: "let part = gap.hull(range);",
    },
    Bug {
        name: "mirror: a range stays covered while it is being unlocked",
        file: "state/mirror/file.rs",
        right: "context.table.set_coverage(context.name, range, needed);",
        wrong: "",
    },
    Bug {
        name: "mirror: a failed unlock is not repeated",
        file: "state/mirror/file.rs",
        right: "self.has_failed_to_narrow = true;",
        wrong: "",
    },
    Bug {
        name: "mirror: restored locks are not taken again",
        file: "state/mirror/mod.rs",
        right: "self.file(&name).note_change(Range::ALL);",
        wrong: "",
    },
    Bug {
        name: "mirror: a waiter behind a foreign lock is not retried",
        file: "state/mirror/file.rs",
        right: "self.has_denied_waits |= result.is_err();",
        wrong: "",
    },
];
