//! The status monitor's work for other lock managers on this machine.

use crate::prelude::*;

/// A lock manager on loopback, and a remote host.
fn with_lockd() -> (World, [HostId; 2]) {
    let (mut w, [lockd, peer]) = world();
    w[lockd].address = "127.0.0.1:40000".parse().unwrap();
    w[lockd].server = "127.0.0.1:4045".parse().unwrap();
    (w, [lockd, peer])
}

fn succeeded(results: &[u8]) -> bool {
    Cursor(results).u32() == 0
}

fn callbacks(w: &World, lockd: HostId) -> Vec<Vec<u8>> {
    w[lockd].services.calls_to(NLM, 16).into_iter().map(|arrival| arrival.call.args).collect()
}

fn callback(name: &str, state: u32, private: u8) -> Vec<u8> {
    [opaque(name), words(&[state]), vec![private; 16]].concat()
}

#[test]
fn a_monitored_hosts_reboot_reaches_its_lock_manager_once_under_the_registered_name() {
    for registered in ["host1", "HOST1.a.test", "10.0.0.2"] {
        let (mut w, [lockd, peer]) = with_lockd();
        let state = w.server_state(peer);
        assert_eq!(w.call(lockd, monitor(SM_MON, registered, 7)), words(&[0, state]));
        w.call(lockd, monitor(SM_MON, "bystander", 8));
        w.notify(peer, "host1", 5);
        w.notify(peer, "host1", 5);
        assert_eq!(
            (callbacks(&w, lockd), w.stats().notices_ignored),
            (vec![callback(registered, 5, 7)], 0)
        );
    }
}

#[test]
fn a_callback_is_tried_until_the_lock_manager_takes_it() {
    let (mut w, [lockd, peer]) = with_lockd();
    w.call(lockd, monitor(SM_MON, "host1", 7));
    w[lockd].services.deaf.insert(PORTMAP);
    w.reboot(peer);
    w.pass(secs(30));
    w[lockd].services.deaf.clear();
    w.pass(secs(600));
    assert_eq!(callbacks(&w, lockd).len(), 1);
}

#[test]
fn a_repeated_monitor_request_updates_its_entry() {
    let (mut w, [lockd, peer]) = with_lockd();
    w.call(lockd, monitor(SM_MON, "host1", 7));
    w.call(lockd, monitor(SM_MON, "host1", 8));
    w.reboot(peer);
    assert_eq!((callbacks(&w, lockd), w.stats().monitors), (vec![callback("host1", 5, 8)], 1));
}

#[test]
fn monitoring_is_for_callers_on_loopback_only() {
    let (mut w, [lockd, peer]) = with_lockd();
    assert!(!succeeded(&w.call(peer, monitor(SM_MON, "a", 0))));
    w.call(lockd, monitor(SM_MON, "b", 0));
    for procedure in [SM_UNMON, SM_UNMON_ALL] {
        assert_eq!(w.call(peer, monitor(procedure, "b", 0)).len(), 4);
        assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::NotAllowed)));
    }
    assert_eq!(w.stats().monitors, 1);
}

#[test]
fn a_path_is_no_host_and_a_callback_cannot_be_aimed_at_what_trusts_loopback() {
    let (mut w, [lockd, _]) = with_lockd();
    for name in ["", "../state", ".hidden", "a b"] {
        assert!(!succeeded(&w.call(lockd, monitor(SM_MON, name, 0))));
    }
    for program in [PORTMAP, NSM] {
        let args = [opaque("a"), opaque("me"), words(&[program, 2, 2]), vec![0; 16]].concat();
        assert!(!succeeded(&w.call(lockd, Call::new((NSM, 1, SM_MON), args))));
    }
    assert_eq!(w.stats().monitors, 0);
}

#[test]
fn monitoring_succeeds_only_once_it_is_on_disk() {
    let (mut w, [lockd, _]) = with_lockd();
    for (disk, expected) in [(Disk::Fails, false), (Disk::Works, true)] {
        w.set_disk(Disk::Hangs);
        let call = w.numbered(monitor(SM_MON, "host1", 0));
        w.send_bytes(lockd, &call.encode());
        assert_eq!(w.reply(lockd, call.xid), None);
        w.set_disk(disk);
        assert_eq!(succeeded(&w.reply(lockd, call.xid).unwrap().unwrap()), expected);
    }
}

#[test]
fn unmonitoring_ends_the_callbacks_and_frees_no_lock() {
    for (procedure, left) in [(SM_UNMON, 1), (SM_UNMON_ALL, 0)] {
        let (mut w, [lockd, peer]) = with_lockd();
        w.hold(peer, whole());
        w.call(lockd, monitor(SM_MON, "host1", 0));
        w.call(lockd, monitor(SM_MON, "other", 0));
        let state = w.server_state(peer);
        assert_eq!(w.call(lockd, monitor(procedure, "host1", 0)), words(&[state]));
        assert_eq!((w.stats().monitors, w.stats().locks), (left, 1));
        w.reboot(peer);
        assert_eq!((callbacks(&w, lockd).len(), w.stats().locks), (0, 0));
    }
}

#[test]
fn stat_registers_nothing() {
    let (mut w, [lockd, _]) = with_lockd();
    w.server_state(lockd);
    assert_eq!((w.stats().monitors, w.stats().hosts), (0, 0));
}

#[test]
fn a_monitored_host_is_told_of_our_restart_through_failed_look_ups_and_dead_addresses() {
    let (mut w, [lockd, peer]) = with_lockd();
    w.call(lockd, monitor(SM_MON, "host1", 0));
    w.crash();
    w.pass(secs(10));
    w.crash();
    w.names.insert("host1".into(), vec![ip("10.9.9.9"), w[peer].address.ip()]);
    w.pass(secs(3));
    assert_eq!((w[peer].services.notices().len(), w.stats().outgoing_calls), (1, 0));
    w.crash();
    assert_eq!((w[peer].services.notices().len(), w.stats().monitors), (1, 0));
}

#[test]
fn a_host_that_is_monitored_again_before_its_notice_arrives_stays_on_record() {
    let (mut w, [lockd, peer]) = with_lockd();
    w.call(lockd, monitor(SM_MON, "10.0.0.2", 0));
    w[peer].services.deaf.insert(PORTMAP);
    w.crash();
    w.call(lockd, monitor(SM_MON, "10.0.0.2", 1));
    w[peer].services.deaf.clear();
    w.pass(secs(2));
    w.crash();
    assert_eq!(w[peer].services.notices().len(), 2);
}

#[test]
fn a_simulated_crash_needs_a_reserved_port_on_loopback_and_loses_no_lock() {
    let (mut w, [lockd, peer]) = with_lockd();
    w.hold(peer, bytes(0, 1));
    let (before, crash) = (w.server_state(peer), Call::new((NSM, 1, SM_SIMU_CRASH), vec![]));
    for caller in [peer, lockd] {
        w.call(caller, crash.clone());
        assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::NotAllowed)));
    }
    w[lockd].address.set_port(1023);
    w.call(lockd, crash);
    let after = w.server_state(peer);
    assert!(after > before);
    assert_eq!(w[peer].services.notices(), [("server.test".into(), after)]);
    assert_eq!((w.lock(peer, bytes(5, 1)), w.stats().locks), (Grace, 1));
    w.hold(peer, bytes(0, 1).reclaimed());
}

#[test]
fn a_short_name_reaches_no_lock_manager_about_another_host() {
    for neighbour in ["web.b.test", "web"] {
        let (mut w, [lockd, peer]) = with_lockd();
        w.call(lockd, monitor(SM_MON, "web.a.test", 1));
        w.call(lockd, monitor(SM_MON, neighbour, 2));
        w.notify(peer, "web.a.test", 5);
        w.notify(peer, "web", 5);
        assert_eq!(callbacks(&w, lockd), [callback("web.a.test", 5, 1)]);
    }
}

#[test]
fn reclaiming_shares_that_a_simulated_crash_kept_does_not_stack_them() {
    let (mut w, [lockd, peer]) = with_lockd();
    w[lockd].address.set_port(700);
    (0..2).for_each(|_| _ = w.ask(peer, SHARE, share(READ, WRITE)));
    w.call(lockd, Call::new((NSM, 1, SM_SIMU_CRASH), vec![]));
    (0..2).for_each(|_| _ = w.ask(peer, SHARE, share(READ, WRITE).reclaimed()));
    for left in [1, 0] {
        w.ask(peer, UNSHARE, share(READ, WRITE));
        assert_eq!(w.stats().shares, left);
    }
}
