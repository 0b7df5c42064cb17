//! Locks that were taken with no identity check join in.

use lockward_core::admin::State;
use lockward_core::{Mode, Range};

use super::{Site, asking};
use crate::prelude::*;

fn unchecked() -> Site {
    Site::with(|config| config.durable_locks(true))
}

impl Site {
    /// Restarts with the check on, and then crashes, so that the merged table comes from the store.
    fn turn_check_on(&mut self) {
        self.w.reconfigure(|config| asking(config).durable_locks(true));
        self.w.restart(secs(1));
        self.w.pass(secs(1));
        let merged = self.states();
        self.w.crash();
        assert_eq!(self.states(), merged);
    }

    fn states(&mut self) -> Vec<String> {
        let mut states: Vec<_> =
            self.claims().iter().map(|claim| format!("{} {:?}", claim.file, claim.state)).collect();
        states.sort();
        states
    }

    fn conflicts(&self) -> Vec<String> {
        let found = self.w.events.iter().filter(|e| matches!(e, Event::ConflictFound { .. }));
        found.map(ToString::to_string).collect()
    }
}

#[test]
fn locks_through_two_handles_end_up_on_one_file_and_each_is_released_by_its_own_handle() {
    let mut s = unchecked();
    let Site { a, b, .. } = s;
    s.w.hold(a, bytes(0, 1).of("one"));
    s.w.hold(b, bytes(1, 1).of("two"));
    s.turn_check_on();
    assert_eq!([s.lock(a, "one"), s.lock(b, "two")], [Denied; 2]);
    s.stop_nfs();
    s.unlock(a, "one");
    s.unlock(b, "two");
    assert_eq!((s.w.stats().locks, s.conflicts()), (0, vec![]));
}

#[test]
fn no_new_lock_is_granted_until_the_stored_locks_have_been_compared() {
    let mut s = unchecked();
    let Site { a, b, .. } = s;
    s.w.hold(a, bytes(0, 1).of("one"));
    s.w.hold(b, bytes(1, 1).of("two"));
    s.freeze_nfs();
    s.turn_check_on();
    let sent = s.lock_that_waits(a, "one");
    s.w[s.nfs].services.deaf.clear();
    s.w.pass(secs(29));
    assert_eq!(s.w.status(&sent), Some(Denied));
}

#[test]
fn no_waiter_is_granted_until_the_stored_locks_have_been_compared() {
    let mut s = unchecked();
    let Site { a, b, .. } = s;
    let c = s.w.add_host();
    s.w.hold(a, bytes(0, 1).of("one"));
    s.w.hold(b, bytes(1, 1).of("two"));
    s.w.wait(c, whole().of("one"));
    s.w.hold(a, whole().of("other"));
    s.w.wait(c, bytes(5, 1).of("other"));
    s.freeze_nfs();
    s.turn_check_on();
    s.unlock(a, "one");
    s.unlock(a, "other");
    assert_eq!(s.w.grants(c), []);
    s.w[s.nfs].services.deaf.clear();
    s.w.pass(secs(29));
    assert_eq!(s.w.grants(c), [(5, 1)]);
}

#[test]
fn conflicting_locks_all_stay_and_are_reported_with_their_hosts() {
    let mut s = unchecked();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    s.hold(b, "two");
    s.turn_check_on();
    let [line] = &s.conflicts()[..] else { panic!("{:?}", s.conflicts()) };
    assert!(line.contains("host0") && line.contains("host1"), "{line}");
    s.unlock(a, "one");
    assert_eq!(s.lock(a, "one"), Denied);
}

#[test]
fn an_owners_locks_through_both_handles_keep_the_stronger_mode() {
    for [exclusive, shared] in [["one", "two"], ["two", "one"]] {
        let mut s = unchecked();
        let Site { a, .. } = s;
        s.w.hold(a, bytes(2, 2).of(exclusive));
        s.w.hold(a, bytes(0, 6).of(shared).shared());
        s.turn_check_on();
        let held = s.claims().into_iter().map(|claim| match claim.state {
            State::Held { range, mode, .. } => (range, mode),
            other => panic!("{other:?}"),
        });
        let expected = [(0, Mode::Shared), (2, Mode::Exclusive), (4, Mode::Shared)];
        assert!(held.eq(expected.map(|(offset, mode)| (Range::new(offset, 2), mode))));
    }
}

#[test]
fn waiters_on_both_handles_wait_for_all_holders_and_are_granted_in_order() {
    let mut s = unchecked();
    let Site { a, b, .. } = s;
    let [c, d] = [s.w.add_host(), s.w.add_host()];
    s.w.hold(a, bytes(0, 1).of("one"));
    s.w.hold(b, bytes(1, 1).of("two"));
    s.w.wait(c, whole().of("two"));
    s.w.wait(d, whole().of("one"));
    // The same wait through the other handle.
    s.w.wait(d, whole().of("two"));
    s.turn_check_on();
    s.unlock(b, "two");
    assert_eq!((s.w.grants(c), s.w.stats().waiters), (vec![], 2));
    s.unlock(a, "one");
    assert_eq!((s.w.grants(c), s.w.grants(d)), (vec![(0, 0)], vec![]));
    s.unlock(c, "two");
    assert_eq!(s.w.grants(d), [(0, 0)]);
}

#[test]
fn pending_grants_on_both_handles_survive_and_can_still_be_accepted() {
    let mut s = unchecked();
    let Site { a, b, .. } = s;
    s.w[b].services.deaf.insert(NLM);
    for (offset, handle) in [(0, "one"), (1, "two"), (2, "one"), (2, "two")] {
        s.w.hold(a, bytes(offset, 1).of(handle));
        s.w.wait(b, bytes(offset, 1).of(handle));
        s.w.unlock(a, bytes(offset, 1).of(handle));
    }
    s.turn_check_on();
    for offset in 0..3 {
        assert_eq!(s.w.lock(a, bytes(offset, 1).of("one")), Denied);
    }
    s.w[b].services.deaf.clear();
    s.w.pass(secs(10));
    let [claim] = &s.claims()[..] else { panic!("{:?}", s.claims()) };
    assert!(matches!(claim.state, State::Held { range, .. } if range == Range::new(0, 3)));
}

#[test]
fn equal_shares_through_both_handles_are_counted_together() {
    let mut s = unchecked();
    let Site { a, b, .. } = s;
    for handle in ["one", "two"] {
        assert_eq!(s.w.ask(a, SHARE, share(READ, WRITE).of(handle)), Granted);
    }
    s.turn_check_on();
    for (handle, then) in [("one", Denied), ("two", Granted)] {
        s.w.ask(a, UNSHARE, share(READ, WRITE).of(handle));
        assert_eq!(s.w.ask(b, SHARE, share(WRITE, 0).of("one")), then);
    }
}
