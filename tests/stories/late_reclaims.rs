//! Reclaims that come after grace, as from a laptop that slept through our restart.

use lockward_core::admin::{Effect, Target};
use lockward_core::{Mode, Range};

use crate::prelude::*;

/// The first host holds bytes of two files, and misses the grace period.
fn overslept(w: World) -> (World, [HostId; 2]) {
    let (mut w, hosts @ [sleeper, _]) = w.and_hosts();
    for ask in [bytes(0, 1), bytes(1, 1).shared(), whole().of("second")] {
        w.hold(sleeper, ask);
    }
    w.crash();
    w.pass(secs(100));
    (w, hosts)
}

fn pass_through(w: &mut World, host: HostId, ask: Ask) {
    w.hold(host, ask.clone());
    w.unlock(host, ask);
}

#[test]
fn a_late_reclaim_is_granted_only_where_nothing_has_been_granted_since_the_restart() {
    let (mut w, [sleeper, other]) = overslept(World::default());
    pass_through(&mut w, other, whole().of("second"));
    w.hold(sleeper, bytes(0, 1).reclaimed());
    w.hold(sleeper, bytes(1, 1).shared().reclaimed());
    assert_eq!(w.lock(sleeper, whole().of("second").reclaimed()), Denied);
    assert_eq!(w.lock(other, whole()), Denied);
}

#[test]
fn every_kind_of_grant_counts() {
    let grants: [fn(&mut World, HostId); 3] = [
        |w, other| assert_eq!(w.ask(other, NM_LOCK, bytes(9, 1)), Granted),
        |w, other| assert_eq!(w.ask(other, SHARE, share(READ, 0)), Granted),
        |w, _| {
            w.local(|local| {
                let owner = local.add_client().owner("nfs4");
                local.lock(&owner, b"file", Range::new(9, 1), Mode::Shared).unwrap();
            })
        },
    ];
    for grant in grants {
        let (mut w, [sleeper, other]) = overslept(World::default());
        grant(&mut w, other);
        assert_eq!(w.lock(sleeper, bytes(0, 1).reclaimed()), Denied);
    }

    let (mut w, [sleeper, other]) = overslept(World::default());
    w.hold(sleeper, bytes(0, 1).reclaimed());
    w.wait(other, whole());
    w.unlock(sleeper, bytes(0, 1));
    w.unlock(other, whole());
    assert_eq!(w.lock(sleeper, bytes(1, 1).shared().reclaimed()), Denied);
}

#[test]
fn only_a_host_that_was_monitored_at_the_restart_and_was_not_cleared_may_reclaim_late() {
    let (mut w, [sleeper, stranger]) = overslept(World::default());
    w.hold(stranger, whole().of("third"));
    assert_eq!(w.lock(stranger, bytes(0, 1).reclaimed()), Denied);
    w.admin(|admin| admin.clear(&Target::Host("host0".parse().unwrap()), Effect::Real)).unwrap();
    assert_eq!(w.lock(sleeper, bytes(0, 1).reclaimed()), Denied);
}

#[test]
fn a_further_restart_never_revives_a_lock_that_another_has_held() {
    for restart in [World::crash, |w: &mut World| w.restart(secs(1))] {
        for waited in [0, 100] {
            let (mut w, [sleeper, other]) = overslept(World::default());
            pass_through(&mut w, other, whole());
            restart(&mut w);
            w.pass(secs(waited));
            assert_eq!(w.lock(sleeper, bytes(0, 1).reclaimed()), Denied);
        }
    }
}

#[test]
fn after_a_further_crash_a_host_reclaims_just_what_it_had_got_back() {
    let (mut w, [sleeper, other]) = overslept(World::default());
    w.hold(sleeper, bytes(0, 1).reclaimed());
    pass_through(&mut w, other, bytes(1, 1));
    pass_through(&mut w, other, whole().of("second"));
    for _ in 0..2 {
        w.crash();
        assert_eq!(w.lock(sleeper, bytes(1, 1).shared().reclaimed()), Denied);
        assert_eq!(w.lock(sleeper, whole().of("second").reclaimed()), Denied);
        w.hold(sleeper, bytes(0, 1).reclaimed());
        w.pass(secs(100));
        assert_eq!(w.held(other, whole()), Some((0, 1)));
    }
    w.crash();
    w.pass(secs(100));
    pass_through(&mut w, other, whole());
    w.crash();
    assert_eq!(w.lock(sleeper, bytes(0, 1).reclaimed()), Denied);
}

#[test]
fn a_late_reclaim_is_held_at_once_and_answered_when_it_is_stored() {
    let (mut w, [sleeper, other]) = overslept(World::default());
    w.set_disk(Disk::Hangs);
    let reclaim = w.send(sleeper, LOCK, bytes(0, 1).reclaimed());
    assert_eq!((w.status(&reclaim), w.held(other, whole())), (None, Some((0, 1))));
    w.set_disk(Disk::Works);
    assert_eq!(w.status(&reclaim), Some(Granted));
}

#[test]
fn shares_that_are_reclaimed_late_stack_once_each() {
    let (mut w, [sleeper, other]) = overslept(World::default());
    for _ in 0..2 {
        assert_eq!(w.ask(sleeper, SHARE, share(READ, WRITE).reclaimed()), Granted);
    }
    for expected in [Denied, Granted] {
        w.ask(sleeper, UNSHARE, share(READ, WRITE));
        assert_eq!(w.ask(other, SHARE, share(WRITE, 0)), expected);
    }
}

#[test]
fn late_reclaims_are_limited_and_end_soon_after_the_last_notification() {
    let (mut w, [sleeper, _]) =
        overslept(World::with(|config| config.limit(Limit::LateReclaims, 1)));
    w.hold(sleeper, bytes(0, 1).reclaimed());
    assert_eq!(w.lock(sleeper, whole().of("second").reclaimed()), NoLocks);
    assert!(w.reached(Limit::LateReclaims));
    w.pass(secs(16 * 60));
    assert_eq!(w.lock(sleeper, whole().of("second").reclaimed()), Denied);
}

#[test]
fn what_a_host_had_got_back_is_lost_with_the_next_grace_period_that_it_misses() {
    let (mut w, [sleeper, other]) = overslept(World::default());
    w.hold(sleeper, bytes(0, 1).reclaimed());
    w.hold(sleeper, whole().of("second").reclaimed());
    w.crash();
    w.hold(sleeper, bytes(0, 1).reclaimed());
    w.pass(secs(100));
    w.hold(other, whole().of("second"));
    w.crash();
    assert_eq!(w.lock(sleeper, whole().of("second").reclaimed()), Denied);
    w.hold(sleeper, bytes(0, 1).reclaimed());
    w.hold(other, whole().of("second").reclaimed());
}

#[test]
fn an_operators_grace_period_neither_ends_late_reclaims_nor_forgets_a_grant() {
    let (mut w, [sleeper, other]) = overslept(World::default());
    pass_through(&mut w, other, whole().of("second"));
    w.admin(|admin| admin.start_grace());
    w.hold(sleeper, bytes(0, 1).reclaimed());
    assert_eq!(w.lock(sleeper, whole().of("second").reclaimed()), Denied);
}

#[test]
fn a_host_that_missed_grace_is_remembered_for_as_long_as_it_may_reclaim() {
    let (mut w, [sleeper, _]) = overslept(World::default());
    w.pass(secs(15 * 60));
    w.hold(sleeper, bytes(0, 1).reclaimed());
}

#[test]
fn a_share_whose_late_reclaim_could_not_be_stored_stacks_only_once() {
    let (mut w, [sleeper, other]) = overslept(World::default());
    w.set_disk(Disk::Fails);
    let reclaim = w.send(sleeper, SHARE, share(READ, WRITE).reclaimed());
    w.set_disk(Disk::Works);
    w.resend(&reclaim);
    assert_eq!(w.status(&reclaim), Some(Granted));
    w.ask(sleeper, UNSHARE, share(READ, WRITE));
    assert_eq!(w.ask(other, SHARE, share(WRITE, 0)), Granted);
}
