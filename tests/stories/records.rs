//! A host is on disk before it holds anything, and is forgotten when idle.

use crate::prelude::*;

#[test]
fn the_first_grant_waits_for_the_record_and_other_work_does_not() {
    for (procedure, ask) in [(LOCK, whole().of("new")), (SHARE, share(READ, READ))] {
        let (mut w, [known, new]) = world();
        w.hold(known, bytes(0, 1));
        w.set_disk(Disk::Hangs);
        let sent = w.send(new, procedure, ask);
        w.pass(secs(600));
        assert_eq!(w.status(&sent), None);
        w.hold(known, bytes(1, 1));
        w.set_disk(Disk::Works);
        assert_eq!((w.status(&sent), w.hosts_on_disk()), (Some(Granted), 2));
    }
}

#[test]
fn a_waiter_is_on_record_before_it_can_be_granted() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.set_disk(Disk::Hangs);
    let sent = w.send(b, LOCK, whole().waiting());
    w.unlock(a, whole());
    assert_eq!((w.status(&sent), w.grants(b)), (None, vec![]));
    w.set_disk(Disk::Works);
    assert_eq!(w.status(&sent), Some(Granted));
}

#[test]
fn a_result_message_waits_for_the_record_too() {
    let (mut w, [a]) = world();
    w.set_disk(Disk::Hangs);
    w.send(a, LOCK + MSG, whole());
    assert!(w[a].services.arrivals.is_empty());
    w.set_disk(Disk::Works);
    assert_eq!(w[a].services.calls_to(NLM, LOCK + RES).len(), 1);
}

#[test]
fn a_repeat_of_a_call_that_waits_for_the_store_is_dropped() {
    let (mut w, [a]) = world();
    w.set_disk(Disk::Hangs);
    let sent = w.send(a, LOCK, whole());
    w.resend(&sent);
    assert_eq!(w.last_outcome(), Some(Outcome::Dropped(Discard::InProgress)));
    w.set_disk(Disk::Works);
    assert_eq!([w.status(&sent), w.status(&sent)], [Some(Granted), None]);
    w.resend(&sent);
    assert_eq!(w.last_outcome(), Some(Outcome::Replayed));
}

#[test]
fn an_unlock_does_not_overtake_a_lock_that_waits_for_the_store() {
    let (mut w, [a]) = world();
    w.set_disk(Disk::Hangs);
    let sent = [LOCK, UNLOCK].map(|procedure| w.send(a, procedure, whole()));
    w.set_disk(Disk::Works);
    assert_eq!((sent.map(|sent| w.status(&sent)), w.stats().locks), ([Some(Granted); 2], 0));
}

#[test]
fn a_full_disk_refuses_new_hosts_and_harms_no_holder() {
    let (mut w, [known, new]) = world();
    w.hold(known, bytes(0, 1));
    w.set_disk(Disk::Fails);
    assert_eq!(w.lock(new, bytes(5, 1)), NoLocks);
    assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::StoreFailed)));
    assert_eq!((w.lock(new, bytes(0, 1)), w.stats().hosts), (Denied, 1));
    w.hold(known, bytes(1, 1));
    w.unlock(known, bytes(0, 1));
    w.set_disk(Disk::Works);
    w.hold(new, bytes(5, 1));
}

#[test]
fn a_denied_lock_makes_no_record() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    assert_eq!((w.lock(b, whole()), w.hosts_on_disk()), (Denied, 1));
}

#[test]
fn a_host_with_nothing_for_five_minutes_is_forgotten() {
    let (mut w, [idle, holder, waiter, sharer]) = world();
    w.hold(idle, bytes(0, 1));
    w.hold(holder, bytes(1, 1));
    w.wait(waiter, bytes(1, 1));
    w.ask(sharer, SHARE, share(READ, 0));
    w.pass(secs(200));
    w.unlock(idle, whole());
    w.pass(secs(200));
    w.hold(idle, bytes(0, 1));
    w.unlock(idle, whole());
    w.pass(secs(299));
    assert_eq!(w.hosts_on_disk(), 4);
    w.pass(secs(2));
    assert_eq!((w.hosts_on_disk(), w.stats().hosts), (3, 3));
}

#[test]
fn a_host_that_returns_while_it_is_being_forgotten_is_recorded_again() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    w.unlock(a, whole());
    w.set_disk(Disk::Hangs);
    w.pass(secs(301));
    let sent = w.send(a, LOCK, whole());
    assert_eq!(w.status(&sent), None);
    w.set_disk(Disk::Works);
    assert_eq!((w.status(&sent), w.hosts_on_disk()), (Some(Granted), 1));
}

#[test]
fn each_address_of_ours_that_a_host_uses_is_recorded_and_sends_a_notice() {
    let (mut w, [a]) = world();
    w.hold(a, bytes(0, 1));
    w[a].server = "192.0.2.2:4045".parse().unwrap();
    w.set_disk(Disk::Fails);
    assert_eq!(w.lock(a, bytes(1, 1)), NoLocks);
    w.set_disk(Disk::Works);
    w.hold(a, bytes(1, 1));
    w.crash();
    let mut from: Vec<_> =
        w[a].services.calls_to(NSM, SM_NOTIFY).iter().map(|a| a.from.ip()).collect();
    from.sort();
    from.dedup();
    assert_eq!(from, [ip("192.0.2.1"), ip("192.0.2.2")]);
}
