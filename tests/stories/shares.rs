//! What Windows uses: share reservations, NM_LOCK and FREE_ALL.

use crate::prelude::*;

#[test]
fn a_share_conflicts_when_either_side_wants_what_the_other_denies() {
    for bits in 0..256 {
        let [access, deny, other_access, other_deny] = [0, 2, 4, 6].map(|shift| bits >> shift & 3);
        let (mut w, [a, b]) = world();
        assert_eq!(w.ask(a, SHARE, share(access, deny)), Granted);
        let conflict = access & other_deny != 0 || deny & other_access != 0;
        assert_eq!(w.ask(b, SHARE, share(other_access, other_deny).version(3)) == Denied, conflict);
    }
}

#[test]
fn shares_are_counted_and_undone_one_at_a_time() {
    let (mut w, [a, b]) = world();
    for ask in [share(WRITE, WRITE), share(WRITE, WRITE), share(READ, 0)] {
        assert_eq!(w.ask(a, SHARE, ask), Granted);
    }
    for ask in [share(READ, 0), share(READ, WRITE), share(WRITE, WRITE), share(WRITE, WRITE)] {
        assert_eq!(w.ask(b, SHARE, share(WRITE, 0)), Denied);
        assert_eq!(w.ask(a, UNSHARE, ask), Granted);
    }
    assert_eq!(w.ask(b, SHARE, share(WRITE, 0)), Granted);
}

#[test]
fn a_repeated_share_is_counted_once() {
    let (mut w, [a]) = world();
    let sent = w.send(a, SHARE, share(READ, READ));
    w.resend(&sent);
    w.ask(a, UNSHARE, share(READ, READ));
    assert_eq!(w.stats().shares, 0);
}

#[test]
fn shares_and_byte_locks_ignore_each_other() {
    let (mut w, [a, b]) = world();
    assert_eq!(w.ask(a, SHARE, share(READ | WRITE, READ | WRITE)), Granted);
    w.hold(b, whole());
}

#[test]
fn an_unmonitored_lock_excludes_others_and_leaves_no_record() {
    let (mut w, [a, b]) = world();
    w.set_disk(Disk::Hangs);
    assert_eq!(w.ask(a, NM_LOCK, whole()), Granted);
    assert_eq!(w.lock(b, whole()), Denied);
    w.set_disk(Disk::Works);
    w.unlock(a, whole());
    assert_eq!((w.hosts_on_disk(), w.stats().hosts), (0, 0));
}

#[test]
fn free_all_frees_the_host_that_sends_it_and_no_other() {
    let (mut w, [a, neighbour, b]) = world();
    w[neighbour].address = w[a].address;
    w.ask(a, NM_LOCK, bytes(0, 1));
    w.hold(a, bytes(1, 1).by(2));
    w.ask(a, SHARE, share(READ, READ));
    w.hold(neighbour, bytes(2, 1));
    w.wait(a, bytes(2, 1));
    w.wait(b, bytes(0, 2));

    let free_all = Ask { name: b"HOST0".into(), state: 3, ..whole() }.call(FREE_ALL);
    w.call(b, free_all.clone());
    assert_eq!((w.grants(b).len(), w.stats().notices_ignored), (0, 1));
    w.call(a, free_all);
    assert_eq!((w.grants(b).len(), w.held(b, bytes(2, 1))), (1, Some((2, 1))));
    assert_eq!((w.stats().shares, w.stats().waiters), (0, 0));
}
