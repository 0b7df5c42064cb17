//! When two handles are one file, and what a request waits for.

use lockward_core::admin::{Effect, Listing, Target};
use lockward_core::identity::{Cause, Check};
use lockward_core::{FileHandle, Mode, Range};
use lockward_tests::nfs::{ERR_ACCES, ERR_IO, ERR_JUKEBOX, ERR_STALE, getattr_results};

use super::Site;
use crate::prelude::*;

#[test]
fn two_handles_of_one_file_conflict_and_a_grant_has_the_waiters_handle() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    assert_eq!([s.lock(b, "two"), s.lock(b, "other")], [Denied, Granted]);
    assert_eq!(s.w.held(b, whole().of("two")), Some((0, 0)));
    s.w.wait(b, whole().of("two"));
    s.unlock(a, "one");
    assert_eq!(s.w[b].services.grants()[0].file, b"two");
    assert_eq!(s.lock(a, "one"), Denied);
    s.unlock(b, "two");
    s.hold(a, "one");
}

#[test]
fn shares_through_two_handles_conflict() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    assert_eq!(s.w.ask(a, SHARE, share(READ, WRITE).of("one")), Granted);
    assert_eq!(s.w.ask(b, SHARE, share(WRITE, 0).of("two")), Denied);
}

#[test]
fn a_known_handle_costs_no_call_and_a_release_never_does() {
    let mut s = Site::new();
    let Site { a, .. } = s;
    s.hold(a, "one");
    s.hold(a, "two");
    let before = s.getattrs();
    for handle in ["one", "two", "one"] {
        s.unlock(a, handle);
        s.hold(a, handle);
    }
    s.unlock(a, "never seen");
    assert_eq!((s.getattrs(), s.w.server.counters().getattr_calls), (before, before as u64));
}

#[test]
fn a_new_file_with_a_deleted_files_number_is_another_file() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    s.set(&[("one", Err(ERR_STALE)), ("new", Ok(1))]);
    s.hold(a, "new");
    // If the two were one file, closing the deleted file would unlock the new one.
    s.unlock(a, "one");
    assert_eq!((s.lock(b, "new"), s.stale_reports()), (Denied, 1));
}

#[test]
fn a_late_answer_about_a_deleted_file_does_not_join_it_to_its_successor() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.freeze_nfs();
    let on_deleted = s.lock_that_waits(a, "deleted");
    s.w[s.nfs].services.deaf.clear();
    s.set(&[("new", Ok(9))]);
    s.hold(b, "new");
    s.answer_by_hand("deleted", getattr_results(Ok(9)));
    assert_eq!(s.w.status(&on_deleted), Some(Granted));
}

#[test]
fn equal_handles_stay_one_file_whatever_their_id_becomes() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "other");
    s.set(&[("other", Ok(50))]);
    s.w.pass(secs(30));
    assert_eq!((s.lock(b, "other"), s.stale_reports()), (Denied, 0));
}

#[test]
fn a_new_handle_finds_a_locked_file_by_an_alias_once_the_first_handle_is_stale() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    assert_eq!(s.lock(b, "two"), Denied);
    s.set(&[("one", Err(ERR_STALE)), ("three", Ok(1))]);
    s.w.pass(secs(1000));
    assert_eq!(s.lock(b, "three"), Denied);
}

#[test]
fn a_stale_handle_that_has_come_back_is_found_by_a_new_handle() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    s.set(&[("one", Err(ERR_STALE))]);
    s.w.pass(secs(15));
    s.set(&[("one", Ok(1))]);
    assert_eq!((s.lock(b, "two"), s.report().stale_handles), (Denied, 0));
}

#[test]
fn a_silent_server_delays_only_unknown_handles_and_is_reported() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    s.hold(a, "other");
    s.freeze_nfs();
    let sent = s.lock_that_waits(b, "two");
    s.w.pass(secs(6));
    assert!(matches!(s.report().check, Check::Silent(_)));
    s.unlock(a, "other");
    assert_eq!([s.lock(b, "other"), s.lock(b, "one")], [Granted, Denied]);
    assert_eq!((s.w.status(&sent), s.report().unidentified_handles), (None, 1));

    s.thaw_nfs();
    assert_eq!(s.w.status(&sent), Some(Denied));
    assert!(matches!(s.reported_checks()[..], [.., Check::Silent(_), Check::Working]));
}

#[test]
fn however_long_the_silence_no_identity_is_guessed() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "one");
    s.stop_nfs();
    let sent = s.lock_that_waits(b, "two");
    for _ in 0..20 {
        s.w.pass(secs(31));
        assert_eq!(s.w.last_outcome(), Some(Outcome::Dropped(Discard::Unidentified)));
        s.w.resend(&sent);
    }
    assert_eq!((s.w.status(&sent), s.lock(b, "one")), (None, Denied));
    s.start_nfs();
    assert_eq!(s.w.status(&sent), Some(Denied));
}

#[test]
fn an_owners_unlock_follows_its_lock_but_does_not_wait_for_a_silent_server() {
    let mut s = Site::new();
    let Site { a, .. } = s;
    s.freeze_nfs();
    let lock = s.lock_that_waits(a, "one");
    let unlock = s.w.send(a, UNLOCK, whole().of("one"));
    s.answer_by_hand("one", getattr_results(Ok(1)));
    assert_eq!([s.w.status(&lock), s.w.status(&unlock)], [Some(Granted); 2]);

    let lock = s.lock_that_waits(a, "other");
    let cancel = s.w.send(a, CANCEL, whole().of("other"));
    s.w.pass(secs(6));
    assert_eq!(s.w.status(&cancel), Some(Granted));
    s.thaw_nfs();
    assert_eq!((s.w.status(&lock), s.w.stats().locks), (None, 0));
}

#[test]
fn an_error_that_says_nothing_about_the_handle_is_retried_and_delays_no_other_file() {
    for error in [ERR_IO, ERR_JUKEBOX] {
        let mut s = Site::new();
        let Site { a, b, .. } = s;
        s.set(&[("one", Err(error))]);
        let sent = s.lock_that_waits(a, "one");
        s.w.pass(secs(10));
        assert_eq!(s.report().check, Check::Silent(Cause::Failing(FileHandle::new(b"one"))));
        s.hold(b, "other");
        s.set(&[("one", Ok(1))]);
        s.w.pass(secs(2));
        assert_eq!((s.w.status(&sent), s.report().check), (Some(Granted), Check::Working));
    }
}

#[test]
fn attributes_that_are_cut_short_are_no_answer() {
    let mut s = Site::new();
    let Site { a, .. } = s;
    s.freeze_nfs();
    let sent = s.lock_that_waits(a, "one");
    s.answer_by_hand("one", getattr_results(Ok(1))[..64].into());
    assert_eq!(s.w.status(&sent), None);
    s.thaw_nfs();
    assert_eq!(s.w.status(&sent), Some(Granted));
}

#[test]
fn a_refused_handle_is_its_own_file_and_the_refusal_is_reported_once() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.hold(a, "other");
    s.set(&[("one", Err(ERR_ACCES)), ("two", Err(ERR_ACCES))]);
    s.hold(a, "one");
    assert_eq!([s.lock(b, "one"), s.lock(b, "two")], [Denied, Granted]);
    s.w.pass(secs(100));
    assert!(matches!(s.reported_checks()[..], [.., Check::Working, Check::Refused]));
}

#[test]
fn a_handle_that_nfs_cannot_have_and_a_probes_handle_do_not_wait() {
    let mut s = Site::new();
    let Site { a, .. } = s;
    s.stop_nfs();
    for handle in ["", &"x".repeat(65), "lockward:probe::0123456789abcdef"] {
        s.hold(a, handle);
    }
}

#[test]
fn an_operator_and_a_local_owner_reach_the_file_by_either_handle() {
    let mut s = Site::new();
    let Site { a, b, .. } = s;
    s.w.hold(a, bytes(0, 1).of("one"));
    s.w.hold(b, bytes(1, 1).of("two"));
    let two = FileHandle::new(b"two");
    let claims = s.w.admin(|admin| admin.list(&mut Listing::new().of_file(two.clone()))).unwrap();
    assert_eq!(claims.len(), 2);
    assert_eq!(claims[0].other_handles, std::slice::from_ref(&two));
    assert_eq!(claims[0].file_id.map(|id| (id.fsid(), id.fileid())), Some((77, 1)));

    let taken = s.w.local(|local| {
        let owner = local.add_client().owner("local");
        local.lock(&owner, b"two", Range::new(0, 1), Mode::Shared)
    });
    assert_eq!(taken, Err(Refusal::Conflict));
    let cleared = s.w.admin(|admin| admin.clear(&Target::File(two), Effect::Real)).unwrap();
    assert_eq!(cleared.freed.locks, 2);
}
