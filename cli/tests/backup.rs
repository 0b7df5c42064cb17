//! The steps of docs/backup.md, for the embedded store.
#![cfg(test)]

use std::fs;
use std::path::Path;
use std::process::Command;

use lockward_core::Transport;
use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::Channel;
use tempfile::{TempDir, tempdir};

const LOCKWARD: &str = env!("CARGO_BIN_EXE_lockward");

fn serve(state: &Path, flags: &str) -> Daemon {
    let mut command = Command::new(LOCKWARD);
    command.args("serve --portmap off --port 0 --listen 127.0.0.1".split(' '));
    Daemon::spawn(command.args(flags.split_whitespace()).arg("--state-dir").arg(state))
}

fn lock(server: &Daemon, ask: Ask) -> Status {
    let address = ([127, 0, 0, 1], server.port()).into();
    Channel::open([127, 0, 49, 1].into(), address, Transport::Tcp).ask(LOCK, ask)
}

fn sh(root: &TempDir, script: &str) {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).env("LOCKWARD", LOCKWARD).current_dir(root);
    assert!(command.status().unwrap().success(), "{script}");
}

/// Runs a server in `state` until it has granted this byte, and stops it cleanly.
fn hold(root: &TempDir, byte: u64) {
    let mut server = serve(&root.path().join("state"), "");
    assert_eq!(lock(&server, bytes(byte, 1)), Granted);
    assert!(server.stop().success());
}

#[test]
fn a_restored_backup_leads_to_a_grace_period() {
    for restore in ["tar -C state -xf backup.tar", "rm -r state/*; tar -C state -xf backup.tar"] {
        let root = tempdir().unwrap();
        hold(&root, 0);
        sh(&root, "tar -C state --exclude control.sock -cf backup.tar .");
        hold(&root, 1);
        sh(&root, restore);
        let server = serve(&root.path().join("state"), "");
        assert_eq!(lock(&server, bytes(1, 1).by(9)), Grace, "{restore}");
        assert_eq!(lock(&server, bytes(1, 1).reclaimed()), Granted);
    }
}

#[test]
fn a_moved_directory_resumes_only_if_it_was_renamed_or_accepted() {
    for (script, expected) in [
        ("mv state moved", Denied),
        ("cp -a state moved", Grace),
        ("cp -a state moved; $LOCKWARD migrate --state-dir moved --accept-copy", Denied),
        (
            r#"mv state moved; cd moved; for f in serial-*; do cp -p "$f" new; mv new "$f"; done"#,
            Grace,
        ),
    ] {
        let root = tempdir().unwrap();
        hold(&root, 0);
        sh(&root, script);
        let server = serve(&root.path().join("moved"), "");
        assert_eq!(lock(&server, bytes(0, 1).by(9)), expected, "{script}");
    }
}

#[test]
fn a_store_that_is_removed_under_a_server_is_written_again() {
    let root = tempdir().unwrap();
    let state = root.path().join("state");
    let server = serve(&state, "--durable-locks");
    assert_eq!(lock(&server, whole()), Granted);
    sh(&root, "rm state/state.redb");
    server.await_line("has all hosts and locks again");
    drop(server);
    assert_eq!(lock(&serve(&state, "--durable-locks"), whole().by(9)), Denied);
}

#[test]
fn a_change_to_the_memory_store_must_be_overridden_and_abandons_the_table() {
    let root = tempdir().unwrap();
    let state = root.path().join("state");
    hold(&root, 0);
    assert!(serve(&state, "--store memory").failure().contains("--forget-clients"));
    let mut server = serve(&state, "--store memory --forget-clients");
    server.port();
    assert!(server.stop().success());
    assert_eq!(lock(&serve(&state, ""), bytes(0, 1).by(9)), Grace);
}

#[test]
fn a_damaged_or_newer_record_of_the_last_store_is_refused_untouched() {
    for (name, content) in [
        ("last-store", &b"{"[..]),
        ("last-store", br#"{"version":2}"#),
        ("last-write", b"\0\0\0\0\0\0\0\x02"),
    ] {
        let root = tempdir().unwrap();
        let state = root.path().join("state");
        hold(&root, 0);
        fs::write(state.join(name), content).unwrap();
        assert!(serve(&state, "").failure().contains(name));
        assert_eq!(fs::read(state.join(name)).unwrap(), content);
    }
}
