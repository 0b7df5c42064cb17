//! A back end that fails or hangs.

use super::*;

#[test]
fn a_failure_refuses_that_request_and_harms_no_holder() {
    for (kind, for_lock, for_test) in [
        (FailureKind::NoSuchFile, Stale, Stale),
        (FailureKind::ReadOnly, ReadOnly, ReadOnly),
        (FailureKind::NoResources, NoLocks, Failed),
        (FailureKind::Other, Failed, Failed),
    ] {
        let (mut m, [a, b]) = mirrored();
        m.expect(a, LOCK, bytes(0, 2).shared(), Granted);
        m.failure = Some((kind, |_| true));
        m.expect(a, LOCK, whole(), for_lock);
        m.expect(b, LOCK, bytes(4, 1).waiting(), for_lock);
        m.expect(b, TEST, bytes(4, 1), for_test);
        assert_eq!((m.stats().locks, m.stats().waiters, &*m.real_locks()), (1, 0, "rr------"));
        assert_eq!(m.server.counters().mirror_failures, 3);
        assert!(m.events.iter().any(|event| event.to_string().ends_with(r"a fault\n")));
    }
}

#[test]
fn a_waiter_outlasts_a_failure_unless_its_poll_meets_it() {
    for polls in [false, true] {
        let (mut m, [a]) = mirrored();
        m.foreign = exclusive(0, 0);
        m.expect(a, LOCK, whole().waiting(), Blocked);
        m.foreign = None;
        m.failure = Some((FailureKind::NoResources, |_| true));
        m.run_for(secs(2));
        if polls {
            m.expect(a, LOCK, whole().waiting(), NoLocks);
        }
        m.failure = None;
        m.run_for(secs(1));
        assert_eq!(m.grants(a).len(), usize::from(!polls));
    }
}

#[test]
fn an_unlock_that_fails_is_answered_and_repeated() {
    let (mut m, [a]) = mirrored();
    m.expect(a, LOCK, whole(), Granted);
    m.failure =
        Some((FailureKind::NoResources, |operation| matches!(operation, Operation::Unlock(_))));
    m.expect(a, UNLOCK, bytes(2, 2), Granted);
    m.run_for(secs(20));
    assert_eq!(m.real_locks(), "wwwwwwww");
    m.failure = None;
    m.run_for(secs(2));
    assert_eq!(m.real_locks(), "ww--wwww");
}

#[test]
fn a_file_that_hangs_delays_only_its_own_requests_and_a_holder_can_still_release() {
    let (mut m, [a, b]) = mirrored();
    m.expect(a, LOCK, bytes(0, 1), Granted);
    m.hanging = Some(b"file");
    let stuck = m.send(b, LOCK, bytes(1, 1));
    m.expect(b, LOCK, whole().of("other"), Granted);

    let unlock = m.send(a, UNLOCK, whole());
    m.run_for(secs(1));
    assert_eq!(m.status(&unlock), Some(Granted));

    m.run_for(secs(29));
    assert_eq!(m.last_outcome(), Some(Outcome::Dropped(Discard::MirrorBehind)));
    m.resend(&stuck);
    m.hanging = None;
    m.work();
    assert_eq!((m.status(&stuck), &*m.real_locks()), (Some(Granted), "-w------"));
}

#[test]
fn one_address_may_have_a_quarter_of_the_waiting_requests() {
    let (mut m, [a, b]) = mirrored_with(World::with(|config| config.limit(Limit::Inquiries, 8)));
    for file in ["1", "2", "3"] {
        m.send(a, TEST, whole().of(file));
    }
    assert_eq!(m.last_outcome(), Some(Outcome::Dropped(Discard::Limit(Limit::Inquiries))));
    m.expect(b, LOCK, whole(), Granted);
}
