//! TEST, LOCK, waits and releases.

use super::*;

#[test]
fn a_lock_is_granted_only_once_the_real_file_is_locked() {
    let (mut m, [a]) = mirrored();
    let sent = m.send(a, LOCK, bytes(1, 2));
    assert_eq!((m.status(&sent), m.stats().locks), (None, 0));
    m.work();
    assert_eq!((m.status(&sent), &*m.real_locks()), (Some(Granted), "-ww-----"));
}

#[test]
fn the_real_file_has_exactly_the_union_after_each_change() {
    let (mut m, [a, b]) = mirrored();
    for (host, procedure, ask, expected) in [
        (a, LOCK, bytes(0, 6).shared(), "rrrrrr--"),
        (b, LOCK, bytes(4, 0).shared(), "rrrrrrrr"),
        (a, LOCK, bytes(1, 2), "rwwrrrrr"),
        (a, UNLOCK, bytes(2, 3), "rw--rrrr"),
        (a, LOCK, bytes(0, 4).shared(), "rrrrrrrr"),
        (b, LOCK, bytes(6, 1), "rrrrrrwr"),
        (b, UNLOCK, whole(), "rrrr-r--"),
        (a, UNLOCK, whole(), "closed"),
    ] {
        m.expect(host, procedure, ask, Granted);
        assert_eq!(m.real_locks(), expected);
    }
    assert_eq!(m.admin(|admin| admin.status().mirror.unwrap().files), 0);
}

#[test]
fn a_denied_downgrade_leaves_the_exclusive_part_locked() {
    let (mut m, [a]) = mirrored();
    m.expect(a, LOCK, bytes(2, 2), Granted);
    m.foreign = exclusive(6, 1);
    let sent = m.send(a, LOCK, whole().shared());
    while m.work_once() {
        assert_eq!(&m.real_locks()[2..4], "ww");
    }
    assert_eq!((m.status(&sent), &*m.real_locks()), (Some(Denied), "--ww----"));
}

#[test]
fn a_foreign_lock_denies_a_lock_and_an_upgrade_and_test_names_its_process() {
    let (mut m, [a]) = mirrored();
    m.foreign = shared(2, 3);
    m.expect(a, LOCK, bytes(4, 1), Denied);
    m.expect(a, LOCK, bytes(0, 4).shared(), Granted);
    m.expect(a, LOCK, bytes(0, 4), Denied);
    assert_eq!(m.real_locks(), "rrrr----");

    m.expect(a, TEST, bytes(5, 1), Granted);
    let ask = m.as_host(a, whole());
    let call = m.numbered(ask.call(TEST));
    m.send_bytes(a, &call.encode());
    m.work();
    let (_, holder) = ask.results(TEST, &m.reply(a, call.xid).unwrap().unwrap());
    let expected =
        Holder { exclusive: false, svid: FOREIGN_PROCESS as u32, owner: vec![], range: (2, 3) };
    assert_eq!(holder, Some(expected));
}

#[test]
fn what_the_table_can_decide_costs_no_call() {
    let (mut m, [a, b]) = mirrored();
    m.expect(a, LOCK, whole().shared(), Granted);
    m.operations.clear();
    m.expect(b, LOCK, bytes(0, 1), Denied);
    m.expect(b, TEST, bytes(0, 1).shared(), Granted);
    m.expect(b, LOCK, bytes(0, 1).shared(), Granted);
    m.expect(b, UNLOCK, bytes(0, 1), Granted);
    assert_eq!(m.operations, []);
}

#[test]
fn a_waiter_behind_a_foreign_lock_is_granted_within_a_quarter_of_a_second_of_its_release() {
    let (mut m, [a, b]) = mirrored();
    m.foreign = exclusive(0, 1);
    m.expect(a, LOCK, bytes(0, 2).waiting(), Blocked);
    m.expect(b, LOCK, bytes(0, 2).waiting(), Blocked);
    m.run_for(secs(10));
    assert!(m.operations.len() < 60 && m.grants(a).is_empty(), "{}", m.operations.len());

    m.foreign = None;
    m.run_for(Duration::from_millis(250));
    assert_eq!((m.grants(a), m.grants(b), &*m.real_locks()), (vec![(0, 2)], vec![], "ww------"));

    // The range passes to the next waiter, with no moment in which it is free.
    m.operations.clear();
    m.expect(a, UNLOCK, whole(), Granted);
    assert_eq!((m.grants(b), &m.operations), (vec![(0, 2)], &vec![]));
}

#[test]
fn a_waiter_behind_a_client_also_waits_for_a_foreign_lock_on_the_rest_of_its_range() {
    let (mut m, [a, b]) = mirrored();
    m.expect(a, LOCK, bytes(0, 1), Granted);
    m.expect(b, LOCK, whole().waiting(), Blocked);
    m.foreign = shared(5, 1);
    m.expect(a, UNLOCK, whole(), Granted);
    m.run_for(secs(1));
    assert_eq!((m.grants(b), &*m.real_locks()), (vec![], "--------"));

    m.expect(b, CANCEL, whole().waiting(), Granted);
    m.run_for(secs(1));
    assert_eq!(m.real_locks(), "closed");
}

#[test]
fn a_waiter_gets_the_range_before_a_later_request_that_finds_it_free() {
    let (mut m, [a, b]) = mirrored();
    m.foreign = exclusive(0, 0);
    m.expect(a, LOCK, whole().waiting(), Blocked);
    m.foreign = None;
    m.expect(b, LOCK, whole(), Denied);
    assert_eq!(m.grants(a), [(0, 0)]);
}

#[test]
fn an_unlock_and_a_downgrade_are_answered_once_the_real_file_shows_them() {
    let (mut m, [a]) = mirrored();
    m.expect(a, LOCK, whole(), Granted);
    for (procedure, ask) in [(LOCK, whole().shared()), (UNLOCK, whole())] {
        let sent = m.send(a, procedure, ask);
        assert_eq!(m.status(&sent), None);
        m.work();
        assert_eq!(m.status(&sent), Some(Granted));
    }
}

#[test]
fn nothing_is_granted_from_a_range_that_is_being_unlocked() {
    let (mut m, [a, b]) = mirrored();
    m.expect(b, LOCK, bytes(7, 1), Granted);
    m.expect(a, LOCK, bytes(0, 1), Granted);
    m.send(a, UNLOCK, bytes(0, 1));
    let sent = m.send(b, LOCK, bytes(0, 1));
    assert!(m.work_once());
    m.foreign = exclusive(0, 1);
    m.work();
    assert_eq!(m.status(&sent), Some(Denied));
}

#[test]
fn an_unlock_does_not_overtake_its_lock() {
    let (mut m, [a]) = mirrored();
    let lock = m.send(a, LOCK, whole());
    let unlock = m.send(a, UNLOCK, whole());
    m.work();
    assert_eq!([m.status(&lock), m.status(&unlock)], [Some(Granted); 2]);
    assert_eq!((m.stats().locks, &*m.real_locks()), (0, "closed"));
}

#[test]
fn a_reboot_unlocks_the_real_file_and_drops_the_lock_that_was_waiting_for_it() {
    let (mut m, [a]) = mirrored();
    m.expect(a, LOCK, bytes(0, 1), Granted);
    m.send(a, LOCK, bytes(3, 1));
    m.reboot(a);
    m.work();
    assert_eq!((m.stats().locks, &*m.real_locks()), (0, "closed"));
}

#[test]
fn the_message_forms_get_their_results_too() {
    let (mut m, [a]) = mirrored();
    m.foreign = exclusive(0, 1);
    m.send(a, LOCK + MSG, bytes(0, 1));
    m.work();
    let sent: Vec<_> =
        m[a].services.calls_to(NLM, LOCK + RES).into_iter().map(|to| to.call.args).collect();
    assert_eq!(sent, [results(b"cookie", Denied)]);
}

#[test]
fn one_call_retries_all_the_waiters_behind_one_foreign_lock() {
    let (mut m, [a]) = mirrored();
    m.foreign = exclusive(0, 6);
    for byte in 0..6 {
        m.expect(a, LOCK, bytes(byte, 1).by(byte as u32).waiting(), Blocked);
    }
    m.run_for(secs(2));
    m.operations.clear();
    m.run_for(secs(1));
    assert_eq!(m.operations.len(), 4);

    m.foreign = exclusive(0, 4);
    m.run_for(secs(1));
    assert_eq!(m.grants(a), [(4, 1), (5, 1)]);
}
