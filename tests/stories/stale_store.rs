//! A store that has gone back in time: before a start, or under the running server.

use lockward_core::{Change, Staleness};
use lockward_tests::fixtures::records;

use crate::prelude::*;

fn in_both_modes<const N: usize>(story: impl Fn(World, [HostId; N])) {
    for is_durable in [false, true] {
        let (w, hosts) = World::with(|config| config.durable_locks(is_durable)).and_hosts();
        story(w, hosts);
    }
}

/// What a clean stop leaves. The server then runs on.
fn backup(w: &mut World) -> Vec<Change> {
    w.input(Input::Stop);
    let backup = records(w.disk());
    w.start_after(secs(1));
    backup
}

fn start_from(w: &mut World, backup: &[Change]) {
    w.restore(backup, Staleness::Copy);
    w.crash();
}

fn roll_back(w: &mut World, backup: &[Change]) {
    w.restore(backup, Staleness::RolledBack);
    w.input(Input::StoreRolledBack);
}

/// After a crash, whether or not the server resumes.
#[track_caller]
fn assert_still_held(w: &mut World, holder: HostId, ask: Ask, other: HostId) {
    w.crash();
    assert_eq!(w.saved().staleness(), None);
    if !w.server.counters().resumed {
        assert_eq!(w.lock(holder, ask.clone().reclaimed()), Granted);
        w.pass(secs(90));
    }
    assert_eq!(w.lock(other, ask), Denied);
}

#[test]
fn the_table_of_a_copy_is_not_used_and_its_hosts_reclaim() {
    in_both_modes(|mut w, [a, b]| {
        w.hold(a, bytes(0, 1));
        let backup = backup(&mut w);
        w.unlock(a, bytes(0, 1));
        w.hold(a, bytes(1, 1));
        start_from(&mut w, &backup);
        assert_eq!(w.count(|e| matches!(e, Event::StoreStale { reason: Staleness::Copy, .. })), 1);
        assert_eq!((w.lock(b, bytes(1, 1)), w[a].services.notices().len()), (Grace, 1));
        assert_eq!(w.lock(a, bytes(1, 1).reclaimed()), Granted);
        w.pass(secs(90));
        assert_eq!((w.lock(b, bytes(0, 1)), w.lock(b, bytes(1, 1))), (Granted, Denied));
        assert_still_held(&mut w, a, bytes(1, 1), b);
    });
}

#[test]
fn a_copy_with_no_host_brings_grace_until_one_grace_period_has_ended() {
    in_both_modes(|mut w, [a]| {
        let backup = backup(&mut w);
        start_from(&mut w, &backup);
        w.pass(secs(80));
        w.restart(secs(1));
        w.crash();
        w.pass(secs(80));
        assert!(w.local(|local| local.in_grace()));
        w.pass(secs(10));
        w.crash();
        assert_eq!(w.lock(a, whole()), Granted);
    });
}

#[test]
fn a_host_that_the_copy_lacks_is_notified_when_it_calls_and_may_reclaim() {
    in_both_modes(|mut w, [a, b]| {
        let backup = backup(&mut w);
        w.hold(a, bytes(0, 1));
        start_from(&mut w, &backup);
        w.pass(secs(30));
        assert_eq!(w[a].services.notices(), []);
        for _ in 0..2 {
            assert_eq!(w.lock(a, bytes(5, 1)), Grace);
        }
        assert_eq!(w[a].services.notices().len(), 1);
        assert_eq!(w.lock(a, bytes(0, 1).reclaimed()), Granted);
        w.pass(secs(60));
        assert_still_held(&mut w, a, bytes(0, 1), b);
    });
}

#[test]
fn a_host_that_calls_twice_while_the_disk_fails_is_still_invited() {
    let (mut w, [a]) = world();
    let backup = backup(&mut w);
    start_from(&mut w, &backup);
    w.set_disk(Disk::Hangs);
    w.send(a, TEST, whole());
    w[a].server = "192.0.2.2:4045".parse().unwrap();
    w.send(a, TEST, whole());
    w.set_disk(Disk::Fails);
    w.set_disk(Disk::Works);
    assert_eq!(w.lock(a, whole().reclaimed()), Granted);
}

#[test]
fn a_host_that_the_copy_calls_lapsed_may_have_locked_since() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 1));
    w.crash();
    w.pass(secs(90));
    let backup = backup(&mut w);
    w.hold(a, bytes(1, 1));
    start_from(&mut w, &backup);
    assert_eq!(w.lock(a, bytes(1, 1).reclaimed()), Granted);
    w.pass(secs(90));
    assert_still_held(&mut w, a, bytes(1, 1), b);
}

#[test]
fn a_lock_that_is_reclaimed_is_not_taken_for_one_of_the_boot_in_the_copy() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    let backup = backup(&mut w);
    w.reboot(a);
    w.hold(a, bytes(0, 1));
    start_from(&mut w, &backup);
    let state = std::mem::take(&mut w[a].state);
    assert_eq!(w.lock(a, bytes(0, 1).reclaimed()), Granted);
    w[a].state = state;
    w.pass(secs(90));
    w.hold(a, bytes(1, 1));
    w.pass(secs(10));
    assert_eq!(w.count(|e| matches!(e, Event::StateNumberChanged { .. })), 0);
}

#[test]
fn a_running_server_writes_all_again_and_removes_what_has_come_back() {
    in_both_modes(|mut w, [gone, a, b]| {
        w.hold(gone, bytes(9, 1));
        let backup = backup(&mut w);
        w.unlock(gone, bytes(9, 1));
        w.pass(secs(3600));
        w.hold(a, bytes(0, 1));
        let state = w.server_state(a);
        roll_back(&mut w, &backup);
        assert_eq!(w.count(|e| matches!(e, Event::StoreRewritten { .. })), 1);
        assert_eq!((w.hosts_on_disk(), w.server_state(a)), (1, state));
        assert_still_held(&mut w, a, bytes(0, 1), b);
        assert_eq!(w.lock(b, bytes(9, 1)), Granted);
    });
}

#[test]
fn a_rewrite_that_fails_is_repeated_by_a_timer_or_by_the_stop() {
    for stops in [false, true] {
        in_both_modes(|mut w, [a, b]| {
            let backup = backup(&mut w);
            w.hold(a, whole());
            w.set_disk(Disk::Fails);
            roll_back(&mut w, &backup);
            w.set_disk(Disk::Works);
            assert_eq!(w.saved().staleness(), Some(Staleness::RolledBack));
            if stops {
                w.input(Input::Stop)
            } else {
                w.pass(secs(1))
            }
            assert_still_held(&mut w, a, whole(), b);
        });
    }
}

#[test]
fn a_rollback_that_only_the_last_write_finds_forgets_no_host() {
    in_both_modes(|mut w, [a, b]| {
        let backup = backup(&mut w);
        w.hold(a, whole());
        w.restore(&backup, Staleness::RolledBack);
        w.restart(secs(1));
        assert_eq!((w[a].services.notices().len(), w.lock(b, whole())), (1, Grace));
    });
}

#[test]
fn a_rewrite_while_grace_closes_does_not_bring_the_mark_back() {
    in_both_modes(|mut w, []| {
        let backup = backup(&mut w);
        start_from(&mut w, &backup);
        w.set_disk(Disk::Hangs);
        w.pass(secs(90));
        roll_back(&mut w, &backup);
        w.set_disk(Disk::Works);
        assert_eq!((w.local(|local| local.in_grace()), w.saved().staleness()), (false, None));
    });
}

#[test]
fn a_test_after_a_start_at_a_new_address_does_not_make_that_address_a_second_mount() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    let backup = backup(&mut w);
    w.lost_addresses.push(ip("192.0.2.1"));
    start_from(&mut w, &backup);
    w[a].server = "192.0.2.2:4045".parse().unwrap();
    assert_eq!(w.ask(a, TEST, whole()), Grace);
    w.hold(a, whole().reclaimed());
    assert_eq!(w.admin(|admin| admin.hosts(None))[0].server_addresses, [ip("192.0.2.2")]);
}
