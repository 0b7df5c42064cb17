//! Identities across a restart of the lock server, or of the NFS server.

use lockward_core::ConfigBuilder;

use super::{Site, asking};
use crate::prelude::*;

fn durable(config: ConfigBuilder) -> ConfigBuilder {
    asking(config).durable_locks(true)
}

#[test]
fn after_the_nfs_server_has_renumbered_its_files_a_new_handle_still_finds_the_lock() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    for number in 0..300 {
        s.set(&[(&format!("file {number}"), Ok(1000 + number))]);
        s.hold(a, &format!("file {number}"));
    }
    s.hold(a, "one");
    s.stop_nfs();
    s.set(&[("one", Ok(2)), ("two", Ok(2)), ("other", Ok(1))]);
    let sent = [s.lock_that_waits(b, "two"), s.lock_that_waits(b, "other")];
    s.start_nfs();
    assert_eq!(sent.map(|sent| s.w.status(&sent)), [Some(Denied), Some(Granted)]);
}

#[test]
fn an_idle_handle_from_before_the_renumbering_is_not_trusted() {
    for idle in [1, 100] {
        let mut s = Site::new();
        let Site { a, b, .. } = s;
        s.hold(a, "one");
        s.unlock(a, "one");
        s.w.pass(secs(idle));
        s.stop_nfs();
        s.set(&[("one", Ok(5)), ("two", Ok(5))]);
        s.start_nfs();
        assert_eq!([s.lock(b, "two"), s.lock(a, "one")], [Granted, Denied]);
    }
}

#[test]
fn a_resumed_server_needs_no_nfs_server_for_the_handles_that_have_locks() {
    for is_durable in [false, true] {
        let mut s = Site::with(if is_durable { durable } else { asking });
        let Site { a, b, .. } = s;
        s.w.hold(a, bytes(0, 1).of("one"));
        s.w.hold(b, bytes(1, 1).of("two"));
        s.stop_nfs();
        // Twice, because the second run must store what it has restored.
        for _ in 0..2 {
            if is_durable { s.w.crash() } else { s.w.restart(secs(1)) }
        }
        assert_eq!(s.w.lock(b, bytes(0, 1).of("two")), Denied);
        s.unlock(b, "two");
        s.w.hold(a, bytes(1, 1).of("one"));

        s.set(&[("three", Ok(1))]);
        let sent = s.lock_that_waits(b, "three");
        s.start_nfs();
        assert_eq!(s.w.status(&sent), Some(Denied));
    }
}

#[test]
fn an_alias_stays_with_its_locks_after_the_check_is_turned_off() {
    let mut s = Site::with(durable);
    let Site { a, b, .. } = s;
    s.w.hold(a, bytes(0, 1).of("one"));
    s.w.hold(a, bytes(1, 1).of("two"));
    s.w.reconfigure(|config| config.durable_locks(true));
    s.w.crash();
    assert_eq!(s.w.lock(b, bytes(1, 1).of("two")), Denied);
    s.unlock(a, "two");
    s.w.crash();
    assert_eq!([s.lock(a, "one"), s.lock(b, "two")], [Granted; 2]);
}

#[test]
fn reclaims_do_not_wait_for_the_nfs_server_and_new_locks_wait_until_they_are_compared() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.w.hold(a, bytes(0, 1).of("one"));
    s.w.hold(b, bytes(1, 1).of("two"));
    s.stop_nfs();
    s.w.crash();
    assert_eq!(s.lock(a, "other"), Grace);
    s.w.hold(a, bytes(0, 1).of("one").reclaimed());
    s.w.hold(b, bytes(1, 1).of("two").reclaimed());
    s.w.pass(secs(100));

    let sent = s.w.send(a, LOCK, bytes(1, 1).of("one"));
    assert_eq!(s.w.status(&sent), None);
    s.start_nfs();
    assert_eq!(s.w.status(&sent), Some(Denied));
    s.unlock(b, "two");
    s.hold(a, "one");
    assert_eq!(s.w.count(|event| matches!(event, Event::ConflictFound { .. })), 0);
}

#[test]
fn an_identified_handle_waits_too_while_a_reclaimed_handle_is_not_identified() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    s.w.hold(b, bytes(0, 1).of("other"));
    s.w.crash();
    s.w.pass(secs(1));
    s.w.hold(b, bytes(0, 1).of("other").reclaimed());
    s.set(&[("one", Ok(2))]);
    s.stop_nfs();
    s.w.hold(a, bytes(1, 1).of("one").reclaimed());
    s.w.pass(secs(100));
    let sent = s.lock_that_waits(b, "other");
    s.start_nfs();
    assert_eq!(s.w.status(&sent), Some(Denied));
}

#[test]
fn a_late_reclaim_is_refused_after_a_grant_through_another_handle() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    s.hold(a, "other");
    s.w.crash();
    s.w.pass(secs(100));
    s.hold(b, "two");
    s.unlock(b, "two");
    // For longer than an idle handle is cached.
    s.w.pass(secs(400));
    assert_eq!(s.w.lock(a, whole().of("one").reclaimed()), Denied);
    s.w.hold(a, whole().of("other").reclaimed());
}

#[test]
fn a_late_reclaim_through_an_alias_can_be_repeated_after_each_further_crash() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.w.hold(a, bytes(0, 1).of("two"));
    s.w.hold(b, bytes(1, 1).of("one"));
    s.w.crash();
    s.w.hold(b, bytes(1, 1).of("one").reclaimed());
    s.w.pass(secs(100));
    s.w.hold(a, bytes(0, 1).of("two").reclaimed());
    for _ in 0..2 {
        s.w.crash();
        s.w.hold(b, bytes(1, 1).of("one").reclaimed());
        s.w.hold(a, bytes(0, 1).of("two").reclaimed());
        s.w.pass(secs(100));
    }
}
