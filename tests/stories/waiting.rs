//! Blocked requests: their order, cancelling, and deadlocks.

use crate::prelude::*;

#[test]
fn waiters_are_served_in_order_of_arrival() {
    let (mut w, [a, b, c, d]) = world();
    w.hold(a, whole());
    w.wait(c, bytes(5, 5));
    w.wait(b, bytes(0, 9));
    w.wait(d, bytes(5, 5));
    let mut holder = a;
    for next in [c, b, d] {
        assert_eq!(w.grants(next), []);
        w.unlock(holder, whole());
        assert_eq!(w.grants(next).len(), 1);
        holder = next;
    }
}

#[test]
fn all_who_fit_are_served_even_behind_one_who_does_not() {
    let (mut w, [a, b, c, d]) = world();
    w.hold(a, whole());
    w.wait(b, whole());
    w.wait(c, bytes(0, 10).shared());
    w.wait(d, bytes(5, 5).shared());
    w.unlock(a, bytes(0, 10));
    assert_eq!([b, c, d].map(|host| w.grants(host).len()), [0, 1, 1]);
}

#[test]
fn a_downgrade_makes_room() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole().shared());
    w.hold(a, whole().shared());
    assert_eq!(w.grants(b), [(0, 0)]);
}

#[test]
fn a_repeated_wait_keeps_its_place_and_is_granted_once() {
    let (mut w, [a, b, c]) = world();
    w.hold(a, whole());
    w.wait(b, whole());
    w.wait(c, whole());
    w.wait(b, Ask { cookie: b"new".into(), ..whole() });
    assert_eq!(w.stats().waiters, 2);
    for host in [a, b, c] {
        w.unlock(host, whole());
    }
    assert_eq!((w.grants(b).len(), w.grants(c).len(), w.stats().locks), (1, 1, 0));
}

#[test]
fn a_wait_has_no_time_out() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole());
    w.pass(secs(30 * 24 * 3600));
    w.unlock(a, whole());
    assert_eq!(w.grants(b), [(0, 0)]);
}

#[test]
fn a_wait_that_closes_a_cycle_across_files_is_a_deadlock() {
    let (mut w, [a, b, c]) = world();
    for (host, file) in [(a, "a"), (b, "b"), (c, "c")] {
        w.hold(host, whole().of(file));
    }
    w.wait(a, whole().of("b"));
    w.wait(b, whole().of("c"));
    assert_eq!(w.lock(c, whole().of("a").waiting()), Deadlock);
    w.wait(c, whole().of("a").by(2));
}

#[test]
fn a_cycle_through_any_of_several_readers_is_found() {
    let (mut w, [a, b, c]) = world();
    for host in [a, b, c] {
        w.hold(host, whole().shared());
    }
    w.wait(c, whole());
    assert_eq!(w.lock(b, whole().waiting()), Deadlock);
    assert_eq!(w.cancel(c, whole()), Granted);
    w.wait(b, whole());
}

#[test]
fn a_long_chain_is_followed_to_its_end() {
    let (mut w, [a]) = world();
    (0..500).for_each(|n| w.hold(a, bytes(n.into(), 1).by(n)));
    (1..500).rev().for_each(|n| w.wait(a, bytes(u64::from(n) - 1, 1).by(n)));
    assert_eq!(w.lock(a, bytes(499, 1).by(0).waiting()), Deadlock);
}

#[test]
fn cancel_removes_only_the_waiter_with_that_range_and_mode() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 100));
    w.hold(b, bytes(100, 1));
    w.wait(b, bytes(0, 5));
    w.wait(b, bytes(50, 0));
    for ask in [bytes(0, 5).shared(), bytes(0, 6), bytes(0, 5).by(2), bytes(50, 0)] {
        assert_eq!(w.cancel(b, ask), Granted);
    }
    w.unlock(a, whole());
    assert_eq!((w.grants(b), w.held(a, bytes(5, 0))), (vec![(0, 5)], Some((100, 1))));
}

#[test]
fn cancel_is_denied_when_the_owner_has_the_lock_by_now() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole());
    w.unlock(a, whole());
    assert_eq!(w.cancel(b, whole()), Denied);
    assert_eq!(w.lock(a, whole()), Denied);
}

#[test]
fn cancel_of_an_upgrade_is_granted_and_keeps_the_read_lock() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole().shared());
    w.hold(b, whole().shared());
    w.wait(b, whole());
    assert_eq!([(); 2].map(|()| w.cancel(b, whole())), [Granted; 2]);
    assert_eq!(w.lock(a, whole()), Denied);
}

#[test]
fn a_cycle_that_a_later_lock_has_closed_is_found_when_a_waiter_asks_again() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole().shared());
    w.wait(b, whole());
    let reader = w.add_host();
    w.hold(reader, whole().shared());
    w.wait(a, whole());
    w.hold(b, whole().shared());
    assert_eq!((w.lock(b, whole().waiting()), w.stats().waiters), (Deadlock, 1));
}

/// The owner has taken a stale grant, or its LOCK has timed out, after which Linux sends UNLOCK.
#[test]
fn an_unlock_of_all_that_an_owner_waits_for_ends_the_wait() {
    for (unlocked, waiters) in [(bytes(10, 10), 0), (whole(), 0), (bytes(10, 9), 1)] {
        let (mut w, [a, b]) = world();
        w.hold(a, whole());
        w.wait(b, bytes(10, 10));
        w.unlock(b, unlocked);
        assert_eq!(w.stats().waiters, waiters);
    }
}

#[test]
fn a_version_that_has_no_status_for_a_deadlock_is_denied() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 1));
    w.hold(b, bytes(1, 1).version(3));
    w.wait(a, bytes(1, 1));
    assert_eq!(w.lock(b, bytes(0, 1).waiting().version(3)), Denied);
}
