//! The binary resumes from its stored locks, on both runtimes.
#![cfg(test)]

use std::path::Path;
use std::process::Command;

use lockward_core::Transport;
use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::Channel;
use nix::sys::signal::{SIGINT, SIGKILL, SIGTERM};
use tempfile::tempdir;

fn serve(state: &Path, flags: &str) -> Daemon {
    let mut command = Command::new(env!("CARGO_BIN_EXE_lockward"));
    command.args("serve --portmap off --port 0 --listen 127.0.0.1".split(' '));
    Daemon::spawn(command.args(flags.split_whitespace()).arg("--state-dir").arg(state))
}

fn lock(server: &Daemon, ask: Ask) -> Status {
    let address = ([127, 0, 0, 1], server.port()).into();
    Channel::open([127, 0, 48, 1].into(), address, Transport::Tcp).ask(LOCK, ask)
}

#[test]
fn only_a_crash_without_durable_locks_costs_a_grace_period() {
    for runtime in ["tokio", "mio"] {
        let state = tempdir().unwrap();
        let serve = |flags| serve(state.path(), &format!("--runtime {runtime} {flags}"));
        let runs = [
            ("", SIGTERM),
            ("", SIGINT),
            ("--durable-locks", SIGKILL),
            ("--durable-locks", SIGTERM),
            ("", SIGKILL),
        ];
        for (run, (flags, end)) in (0..).zip(runs) {
            let mut server = serve(flags);
            assert_eq!(lock(&server, bytes(run, 1)), Granted);
            for earlier in 0..run {
                assert_eq!(lock(&server, bytes(earlier, 1).by(9)), Denied);
            }
            server.signal(end);
            assert_eq!(server.wait().success(), end != SIGKILL);
        }
        assert_eq!(lock(&serve(""), bytes(9, 1)), Grace);
    }
}

#[test]
fn settings_for_a_store_are_checked_and_never_quoted() {
    let state = tempdir().unwrap();
    for (flags, expected) in [
        ("--store postgress://me:secret@localhost/locks", "must begin with postgres://"),
        ("--store me:secret@localhost", "must be embedded, memory, or a URL"),
        ("--store postgres://me:secret@localhost/locks?sslmode=prefer", "verify-full or disable"),
        ("--store postgres://me:secret@localhost --store-password-file /dev/null", "is empty"),
        ("--on-active true", "needs --store postgres"),
    ] {
        let log = serve(state.path(), &format!("--check {flags}")).failure();
        assert!(log.contains(expected) && !log.contains("secret"), "{log}");
    }
}

#[test]
fn a_server_that_stores_nothing_says_so_and_still_has_its_directory_to_itself() {
    let state = tempdir().unwrap();
    let server = serve(state.path(), "--store memory");
    assert_eq!(lock(&server, whole()), Granted);
    assert!(
        server.log().contains("nothing is stored") && !state.path().join("state.redb").exists()
    );
    assert!(serve(state.path(), "--store memory").failure().contains("another server"));
}
