//! The mirror dies with the server, and is taken again.

use super::*;

fn lost(m: &Mirrored) -> Vec<String> {
    let events = m.events.iter().filter(|event| matches!(event, Event::MirrorLost { .. }));
    events.map(ToString::to_string).collect()
}

fn unprotected_files(m: &mut Mirrored) -> usize {
    m.admin(|admin| admin.status().mirror.unwrap().unprotected_files)
}

#[test]
fn restored_locks_are_taken_again_before_any_new_lock() {
    let (mut m, [a, b]) = mirrored();
    m.expect(a, LOCK, bytes(0, 2), Granted);
    m.expect(a, LOCK, bytes(4, 0).shared(), Granted);
    m.restart();
    m.hanging = Some(b"file");
    let sent = m.send(b, LOCK, whole().of("other"));
    m.work();
    assert_eq!(m.status(&sent), None);
    m.hanging = None;
    m.work();
    assert_eq!((m.status(&sent), &*m.real_locks()), (Some(Granted), "ww--rrrr"));
}

#[test]
fn a_restored_file_that_hangs_delays_other_files_for_five_seconds_only() {
    let (mut m, [a]) = mirrored();
    m.expect(a, LOCK, whole(), Granted);
    m.restart();
    m.hanging = Some(b"file");
    let sent = m.send(a, LOCK, whole().of("other"));
    m.run_for(secs(5));
    assert_eq!(m.status(&sent), Some(Granted));
}

#[test]
fn each_lock_that_cannot_be_taken_again_is_reported_once_and_kept_and_retried() {
    let (mut m, [a, b, c]) = mirrored();
    m.expect(a, LOCK, bytes(0, 6).shared(), Granted);
    m.expect(b, LOCK, bytes(3, 2).shared(), Granted);
    m.expect(c, LOCK, bytes(7, 0), Granted);
    m.restart();
    m.foreign = exclusive(2, 2);
    m.run_for(secs(10));
    assert_eq!((&*m.real_locks(), unprotected_files(&mut m), lost(&m).len()), ("rr--rr-w", 1, 2));
    assert_eq!(
        lost(&m)[1],
        "the shared lock of process 1 on \"host1\" at 10.0.0.2 on bytes 3-4 of 66696c65 is not held on \
         the real file: process 4242 holds bytes 2-3, exclusive"
    );

    m.foreign = None;
    m.expect(c, LOCK, bytes(2, 1), Denied);
    m.run_for(secs(2));
    assert_eq!((&*m.real_locks(), unprotected_files(&mut m)), ("rrrrrr-w", 0));
    assert_eq!(m.count(|event| matches!(event, Event::MirrorRegained { .. })), 1);
}

#[test]
fn once_part_of_a_lost_lock_is_taken_again_the_rest_is_retried_soon() {
    let (mut m, [a]) = mirrored();
    m.expect(a, LOCK, bytes(0, 4), Granted);
    m.restart();
    m.foreign = exclusive(0, 4);
    m.run_for(secs(10));
    m.foreign = exclusive(2, 1);
    for _ in 0..200 {
        if m.real_locks() != "ww-w----" {
            m.run_for(Duration::from_millis(10));
        }
    }
    m.foreign = None;
    m.run_for(Duration::from_millis(100));
    assert_eq!(m.real_locks(), "wwww----");
}

#[test]
fn a_reclaim_does_not_wait_for_the_mirror_and_is_kept_beside_a_foreign_lock() {
    let (mut m, [a, b]) = mirrored();
    for host in [a, b] {
        m.expect(host, LOCK, bytes(0, 2).shared(), Granted);
    }
    m.crash();
    m.foreign = exclusive(1, 1);
    for (host, reported) in [(a, 1), (b, 2)] {
        m.hold(host, bytes(0, 2).shared().reclaimed());
        m.work();
        assert_eq!((&*m.real_locks(), lost(&m).len()), ("r-------", reported));
    }
}

#[test]
fn a_lock_on_a_file_that_is_gone_is_reported_and_can_be_released() {
    let (mut m, [a]) = mirrored();
    m.expect(a, LOCK, whole(), Granted);
    m.restart();
    m.failure = Some((FailureKind::NoSuchFile, |_| true));
    m.run_for(secs(5));
    assert_eq!(lost(&m).len(), 1);
    m.expect(a, UNLOCK, whole(), Granted);
    assert_eq!(m.admin(|admin| admin.status().mirror.unwrap().files), 0);
    assert_eq!(unprotected_files(&mut m), 0);
}

#[test]
fn a_repeated_request_for_a_lost_lock_is_neither_granted_nor_denied() {
    let (mut m, [a]) = mirrored();
    m.expect(a, LOCK, whole(), Granted);
    m.restart();
    m.foreign = shared(0, 1);
    assert_eq!(m.try_ask(a, LOCK, whole()), None);
    assert_eq!(m.try_ask(a, LOCK, whole().waiting()), None);
    m.expect(a, CANCEL, whole().waiting(), Denied);
    m.foreign = None;
    m.expect(a, LOCK, whole(), Granted);
}

#[test]
fn a_restored_grant_is_sent_only_once_its_range_is_locked_again() {
    for is_durable in [false, true] {
        let (mut m, [a, b]) = mirrored_with(World::with(|config| config.durable_locks(is_durable)));
        m.expect(a, LOCK, whole(), Granted);
        m.expect(b, LOCK, whole().waiting(), Blocked);
        m[b].services.deaf.insert(PORTMAP);
        m.expect(a, UNLOCK, whole(), Granted);
        m[b].services.deaf.clear();
        m.restart();
        m.foreign = shared(0, 1);
        m.run_for(secs(10));
        assert_eq!(m.grants(b), []);
        m.foreign = None;
        m.run_for(secs(2));
        assert_eq!(m.grants(b), [(0, 0)]);
    }
}
