//! Bugs in RPC and NSM.

use super::Bug;

pub(super) const BUGS: &[Bug] = &[
    Bug {
        name: "there is no reply cache",
        file: "rpc/endpoint/replies.rs",
        right: "self.replies.insert(self.now, fingerprint, results);",
        wrong: "",
    },
    Bug {
        name: "refusing a grant's retransmission frees the lock",
        file: "rpc/client.rs",
        right: "call.refused && call.ineffective_transmissions == call.transmissions",
        wrong: "call.refused",
    },
    Bug {
        name: "the state number is not raised",
        file: "nsm/state.rs",
        right: "next_number(number).wrapping_add(step) & i32::MAX",
        wrong: "number",
    },
    Bug {
        name: "no notification leaves once the address that was called is gone",
        file: "nsm/notifications.rs",
        right: "self.send_first(rpc, host_id, route.with_any_source());",
        wrong: "self.send_first(rpc, host_id, route);",
    },
    Bug {
        name: "a notification has no name that FreeBSD can match",
        file: "nsm/service.rs",
        right: "names.push(Name::new(local.to_string().as_bytes()));",
        wrong: "",
    },
];
