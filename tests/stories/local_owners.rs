//! The embedding server's own owners, in one table with NLM's.

use std::sync::mpsc::{self, Receiver};

use lockward_core::Mode::{Exclusive, Shared};
use lockward_core::local::{self, Actor, Owner};
use lockward_core::{Access, Range, Share};

use crate::prelude::*;

const FILE: &[u8] = b"file";

fn owner(w: &mut World) -> Owner {
    w.local(|local| local.add_client().owner("smb"))
}

fn take(w: &mut World, owner: &Owner, offset: u64, length: u64) -> Result<(), Refusal> {
    w.local(|local| local.lock(owner, FILE, Range::new(offset, length), Exclusive))
}

fn wait(w: &mut World, owner: &Owner, offset: u64, length: u64) -> Receiver<Result<(), Refusal>> {
    let (sender, ended) = mpsc::channel();
    w.local(|local| {
        local.wait(owner, FILE, Range::new(offset, length), Exclusive, move |r| _ = sender.send(r))
    });
    ended
}

#[test]
fn local_and_nlm_locks_conflict_and_each_side_is_told_the_holder() {
    let (mut w, [a]) = world();
    let (smb, nfs4) = (owner(&mut w), owner(&mut w));
    w.hold(a, bytes(0, 10).by(7));
    assert_eq!(
        [take(&mut w, &smb, 5, 10), take(&mut w, &smb, 10, 10)],
        [Err(Refusal::Conflict), Ok(())]
    );
    assert_eq!(w.lock(a, bytes(15, 1).by(7)), Denied);
    assert_eq!(
        w.holder(a, bytes(10, 0)).map(|h| (h.owner, h.range)),
        Some((b"smb".into(), (10, 10)))
    );

    let mut test =
        |offset| w.local(|local| local.test(&nfs4, FILE, Range::new(offset, 1), Shared)).unwrap();
    assert!(
        matches!(test(0).unwrap().holder, local::Holder::Nlm { host, svid: 7, .. } if host.address() == ip("10.0.0.1"))
    );
    assert_eq!((test(10).unwrap().holder, test(20)), (local::Holder::Local(smb), None));
}

#[test]
fn each_side_wakes_the_others_waiters_in_one_order() {
    let (mut w, [a, b]) = world();
    let smb = owner(&mut w);
    w.hold(a, whole());
    let ended = wait(&mut w, &smb, 0, 0);
    w.wait(b, whole());
    assert_eq!(ended.try_recv().ok(), None);
    w.unlock(a, whole());
    assert_eq!((ended.try_recv(), w.grants(b).len()), (Ok(Ok(())), 0));
    w.local(|local| local.unlock(&smb, FILE, Range::ALL)).unwrap();
    assert_eq!(w.grants(b).len(), 1);
}

#[test]
fn a_wait_for_what_is_free_ends_at_once_and_equal_waits_end_together() {
    let (mut w, []) = world();
    let (first, second) = (owner(&mut w), owner(&mut w));
    assert_eq!(wait(&mut w, &first, 0, 0).try_recv(), Ok(Ok(())));
    let waits = [(); 2].map(|()| wait(&mut w, &second, 0, 0));
    w.local(|local| local.free_owner(&first));
    assert_eq!(waits.map(|ended| ended.try_recv()), [Ok(Ok(())); 2]);
}

#[test]
fn a_cycle_through_both_sides_is_a_deadlock_for_whoever_closes_it() {
    let (mut w, [a]) = world();
    let smb = owner(&mut w);
    w.hold(a, bytes(0, 1));
    take(&mut w, &smb, 1, 1).unwrap();
    let ended = wait(&mut w, &smb, 0, 1);
    assert_eq!(w.lock(a, bytes(1, 1).waiting()), Deadlock);
    w.local(|local| local.cancel(&smb, FILE, Range::new(0, 1), Exclusive)).unwrap();
    assert_eq!(ended.try_recv(), Ok(Err(Refusal::Cancelled)));
    w.wait(a, bytes(1, 1));
    assert_eq!(wait(&mut w, &smb, 0, 1).try_recv(), Ok(Err(Refusal::Deadlock)));
}

#[test]
fn shares_conflict_across_protocols_and_stack() {
    let (mut w, [a]) = world();
    let (smb, exclusive) = (owner(&mut w), Share::new(Access::Read, Access::Write));
    (0..2).for_each(|_| w.local(|local| local.share(&smb, FILE, exclusive)).unwrap());
    for _ in 0..2 {
        assert_eq!(w.ask(a, SHARE, share(WRITE, 0)), Denied);
        w.local(|local| local.unshare(&smb, FILE, exclusive));
    }
    assert_eq!(w.ask(a, SHARE, share(WRITE, 0)), Granted);
    assert_eq!(w.local(|local| local.share(&smb, FILE, exclusive)), Err(Refusal::Conflict));
}

#[test]
fn a_read_or_a_write_conflicts_with_what_others_hold_but_not_with_ones_own() {
    let (mut w, [a]) = world();
    let smb = owner(&mut w);
    w.hold(a, bytes(0, 1).shared());
    w.hold(a, bytes(1, 1));
    take(&mut w, &smb, 2, 1).unwrap();
    w.ask(a, SHARE, share(READ, WRITE).of("shared"));
    let client = Actor::Address(ip("::ffff:10.0.0.1"));
    for (actor, file, offset, may_read_and_write) in [
        (Actor::Stranger, FILE, 0, [true, false]),
        (Actor::Stranger, FILE, 1, [false, false]),
        (Actor::Stranger, FILE, 3, [true, true]),
        (client, FILE, 1, [true, true]),
        (client, FILE, 2, [false, false]),
        (Actor::Owner(&smb), FILE, 2, [true, true]),
        (Actor::Owner(&smb), b"shared", 0, [true, false]),
        (client, b"shared", 0, [true, true]),
    ] {
        let range = Range::new(offset, 1);
        let found =
            w.local(|l| [l.check_read(actor, file, range), l.check_write(actor, file, range)]);
        assert_eq!(found.map(|result| result.is_ok()), may_read_and_write, "{actor:?} {offset}");
    }
}

#[test]
fn an_owner_or_a_client_is_freed_whole_and_a_removed_client_is_refused() {
    let (mut w, [a]) = world();
    let first = owner(&mut w);
    let second = first.client().owner("second");
    take(&mut w, &first, 0, 1).unwrap();
    take(&mut w, &second, 1, 1).unwrap();
    w.hold(a, bytes(2, 1));
    let ended = wait(&mut w, &second, 2, 1);
    w.wait(a, bytes(0, 2).by(2));

    assert_eq!(w.local(|local| local.free_owner(&first)).locks, 1);
    assert_eq!((w.grants(a).len(), w.stats().locks), (0, 2));
    let freed = w.local(|local| local.remove_client(first.client()));
    assert_eq!((freed.locks, freed.waiters, w.grants(a).len()), (1, 1, 1));
    assert_eq!(ended.try_recv(), Ok(Err(Refusal::Cancelled)));

    let _next_in_its_place = owner(&mut w);
    assert_eq!(take(&mut w, &first, 9, 1), Err(Refusal::UnknownClient));
}

#[test]
fn a_deleted_file_loses_all_that_anybody_has_on_it_and_nothing_else() {
    let (mut w, [a, b]) = world();
    let smb = owner(&mut w);
    for file in ["before", "file", "after"] {
        w.hold(a, whole().of(file));
        w.wait(b, whole().of(file));
        w.ask(b, SHARE, share(READ, 0).of(file));
    }
    let ended = wait(&mut w, &smb, 0, 0);
    let freed = w.local(|local| local.free_file(FILE));
    assert_eq!((freed.locks, freed.waiters, freed.shares), (1, 2, 1));
    assert_eq!((ended.try_recv(), w.grants(b).len()), (Ok(Err(Refusal::Cancelled)), 0));
    assert_eq!((w.stats().locks, w.stats().waiters, w.stats().shares), (2, 2, 2));
}

#[test]
fn local_owners_share_the_limits() {
    let (mut w, [a]) = limited(Limit::Locks, 1);
    let smb = owner(&mut w);
    w.hold(a, bytes(0, 1));
    assert_eq!(take(&mut w, &smb, 5, 1), Err(Refusal::Limit(Limit::Locks)));
}

#[test]
fn nlms_grace_period_holds_for_local_owners_who_may_reclaim_in_it() {
    let (mut w, [a]) = world();
    w.hold(a, bytes(0, 1));
    w.crash();
    let (nfs4, range, open) =
        (owner(&mut w), Range::new(5, 1), Share::new(Access::Read, Access::None));
    w.local(|local| {
        assert!(local.in_grace());
        assert_eq!(local.lock(&nfs4, FILE, range, Shared), Err(Refusal::Grace));
        assert_eq!(local.share(&nfs4, FILE, open), Err(Refusal::Grace));
        assert_eq!(local.test(&nfs4, FILE, range, Shared), Err(Refusal::Grace));
        assert_eq!(local.check_write(Actor::Stranger, FILE, range), Err(Refusal::Grace));
        local.reclaim(&nfs4, FILE, range, Exclusive).unwrap();
        local.reclaim_share(&nfs4, FILE, open).unwrap();
    });
    assert_eq!(wait(&mut w, &nfs4, 9, 1).try_recv(), Ok(Err(Refusal::Grace)));
    w.pass(secs(90));
    assert_eq!(w.lock(a, bytes(5, 1)), Denied);
    assert_eq!(
        w.local(|local| local.reclaim(&nfs4, FILE, range, Shared)),
        Err(Refusal::LateReclaim)
    );
}

#[test]
fn a_grace_period_that_the_embedder_starts_keeps_nlm_clients_off_what_it_may_reclaim() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 10));
    w.wait(b, bytes(0, 1));
    w.wait(b, bytes(5, 1));
    let nfs4 = owner(&mut w);
    w.local(|local| local.start_grace());
    assert_eq!([w.lock(a, bytes(20, 1)), w.lock(a, bytes(20, 1).reclaimed())], [Grace, Denied]);
    w.unlock(a, whole());
    w.local(|local| local.reclaim(&nfs4, FILE, Range::new(0, 1), Exclusive)).unwrap();
    w.pass(secs(89));
    assert_eq!(w.grants(b), []);
    w.pass(secs(1));
    assert_eq!((w.grants(b), w[a].services.notices()), (vec![(5, 1)], vec![]));

    w.crash();
    w.hold(a, bytes(20, 1).reclaimed());
}

#[test]
fn grace_lasts_while_it_is_held_and_never_less_than_its_length() {
    let (mut w, [a]) = world();
    assert!(w.local(|local| local.hold_grace()).is_none());
    w.hold(a, whole());
    w.crash();
    let [early, late] = w.local(|local| [(); 2].map(|()| local.hold_grace().unwrap()));
    w.local(|local| local.release_grace(early));
    w.pass(secs(3600));
    w.hold(a, whole().reclaimed());
    w.local(|local| local.start_grace());
    w.local(|local| local.release_grace(late));
    w.pass(secs(89));
    assert_eq!(w.lock(a, whole()), Grace);
    w.pass(secs(1));
    w.hold(a, whole());
}

#[test]
fn a_hold_taken_while_grace_is_closing_keeps_it_open() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.crash();
    w.set_disk(Disk::Hangs);
    w.pass(secs(91));
    let hold = w.local(|local| local.hold_grace()).unwrap();
    w.set_disk(Disk::Works);
    w.pass(secs(10));
    assert_eq!(w.lock(b, whole()), Grace);
    w.local(|local| local.release_grace(hold));
    w.pass(secs(0));
    w.hold(b, whole());
}

#[test]
fn the_setting_for_test_in_grace_lets_no_write_through() {
    let (mut w, []) = World::with(|config| config.test_in_grace(true)).and_hosts();
    w.local(|local| local.start_grace());
    assert_eq!(
        w.local(|local| local.check_write(Actor::Stranger, FILE, Range::ALL)),
        Err(Refusal::Grace)
    );
}
