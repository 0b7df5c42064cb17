//! Known handles are checked again, and the cache is bounded.

use lockward_tests::nfs::{ERR_IO, ERR_STALE};

use super::{Site, asking};
use crate::prelude::*;

#[test]
fn a_locked_handle_that_goes_stale_is_reported_once_within_30_seconds_and_keeps_its_lock() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    s.w.pass(secs(1000));
    s.set(&[("one", Err(ERR_STALE))]);
    s.w.pass(secs(30));
    let line = s.w.events.iter().map(ToString::to_string).find(|line| line.contains("is stale"));
    assert!(line.unwrap().contains("6f6e65 is stale, but is still locked by \"host0\""));
    assert_eq!((s.report().stale_handles, s.claims()[0].has_stale_handle), (1, true));

    s.stop_nfs();
    s.start_nfs();
    s.w.pass(secs(1000));
    assert_eq!((s.stale_reports(), s.lock(b, "one")), (1, Denied));
    s.unlock(a, "one");
    s.w.pass(secs(11));
    assert_eq!(s.report().stale_handles, 0);
}

#[test]
fn a_lock_through_a_handle_that_is_stale_already_is_granted_and_reported() {
    let mut s = Site::new();
    let Site { a, .. } = s;
    s.hold(a, "forgotten");
    s.hold(a, "briefly");
    s.unlock(a, "briefly");
    s.w.pass(secs(30));
    assert_eq!(s.stale_reports(), 1);
}

#[test]
fn rechecks_keep_to_their_rate_and_reach_every_handle() {
    let mut s = Site::with(|config| asking(config).limit(Limit::RechecksPerSecond, 25));
    let Site { a, .. } = s;
    for number in 0..500 {
        s.set(&[(&number.to_string(), Ok(1000 + number))]);
        s.hold(a, &number.to_string());
    }
    s.w[s.nfs].services.files.clear();
    for _ in 0..31 {
        let before = s.getattrs();
        s.w.pass(secs(1));
        assert!(s.getattrs() - before <= 27);
    }
    assert_eq!((s.report().stale_handles, s.report().recheck_time.as_secs()), (500, 19));
}

#[test]
fn idle_handles_are_evicted_at_the_limit_and_forgotten_in_time_but_locked_handles_stay() {
    let mut s = Site::with(|config| asking(config).limit(Limit::FileHandles, 20));
    let Site { a, b, .. } = s;
    s.w.hold(a, bytes(0, 1).of("one"));
    s.w.hold(a, bytes(1, 1).of("two"));
    for number in 0..500 {
        s.set(&[(&number.to_string(), Ok(1000 + number))]);
        s.w.pass(std::time::Duration::from_millis(1));
        assert_eq!(s.w.holder(b, whole().of(number.to_string())), None);
        assert!(s.report().handles <= 21);
    }
    s.w.pass(secs(320));
    s.stop_nfs();
    assert_eq!((s.report().handles, s.lock(b, "two")), (2, Denied));
}

#[test]
fn handles_that_nobody_waits_for_any_more_do_not_pile_up() {
    let mut s = Site::with(|config| asking(config).limit(Limit::Inquiries, 8));
    let Site { a, .. } = s;
    s.stop_nfs();
    for number in 0..100 {
        s.lock_that_waits(a, &number.to_string());
        s.w.send(a, FREE_ALL, whole());
        assert!(s.report().handles <= 16);
    }
    assert!(s.w.reached(Limit::Inquiries));
    s.w.pass(secs(60));
    assert_eq!(s.report().handles, 0);
}

#[test]
fn the_handles_of_one_locked_file_are_limited() {
    let mut s = Site::with(|config| asking(config).limit(Limit::FileHandles, 3));
    let Site { a, .. } = s;
    let statuses = ["0", "1", "2", "3", "4", "5", "1"].map(|handle| {
        s.set(&[(handle, Ok(9))]);
        s.w.pass(secs(1));
        s.lock(a, handle)
    });
    assert_eq!(statuses, [Granted, Granted, Granted, Granted, Granted, NoLocks, Granted]);
}

#[test]
fn an_alias_that_comes_to_name_another_file_is_dropped() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    assert_eq!(s.lock(b, "two"), Denied);
    s.set(&[("two", Ok(8))]);
    s.w.pass(secs(21));
    s.hold(b, "two");
}

#[test]
fn an_alias_that_comes_to_name_another_locked_file_does_not_merge_the_two_files() {
    for is_in_use in [false, true] {
        let mut s = Site::new();
        let Site { a, b, .. } = s;
        s.hold(a, "one");
        s.hold(a, "other");
        s.lock(if is_in_use { a } else { b }, "two");
        s.set(&[("two", Ok(2))]);
        s.w.pass(secs(60));
        s.unlock(a, "other");
        assert_eq!([s.lock(b, "one"), s.lock(b, "other")], [Denied, Granted]);
    }
}

#[test]
fn a_failing_export_with_many_locked_files_does_not_hold_up_the_others() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    for number in 0..1500 {
        s.set(&[(&number.to_string(), Ok(1000 + number))]);
        s.hold(a, &number.to_string());
        s.set(&[(&number.to_string(), Err(ERR_IO))]);
    }
    s.w.pass(secs(65));
    assert_eq!(s.lock(b, "two"), Denied);
    s.set(&[("one", Err(ERR_STALE))]);
    s.w.pass(secs(30));
    assert_eq!(s.stale_reports(), 1);
}

#[test]
fn a_failing_handle_with_no_lock_holds_up_new_handles_only_briefly_after_a_reconnect() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "other");
    s.unlock(a, "other");
    s.stop_nfs();
    s.set(&[("other", Err(ERR_IO))]);
    s.start_nfs();
    s.w.pass(secs(10));
    s.hold(b, "one");
}
