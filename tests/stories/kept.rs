//! The table outlives a clean stop, and with durable locks a crash.

use lockward_core::admin::{Listing, Target};
use lockward_core::{Input, Limit, Mode, Range, Refusal};

use crate::prelude::*;

fn durable<const N: usize>() -> (World, [HostId; N]) {
    World::with(|config| config.durable_locks(true)).and_hosts()
}

/// Runs a story with a clean stop, and with a crash of a server that has durable locks.
fn both_ways<const N: usize>(story: impl Fn(&mut World, [HostId; N], fn(&mut World))) {
    let (mut w, hosts) = world();
    story(&mut w, hosts, |w| w.restart(secs(1)));
    let (mut w, hosts) = durable();
    story(&mut w, hosts, World::crash);
}

fn records(w: &mut World) -> usize {
    let mut count = 0;
    let mut add = |_: &[u8], _: &[u8]| {
        count += 1;
        Ok(())
    };
    w.disk().scan(&mut add).unwrap();
    count
}

fn in_grace(w: &mut World) -> bool {
    w.local(|local| local.in_grace())
}

#[test]
fn all_goes_on_with_no_grace_no_notice_and_the_same_number() {
    both_ways(|w, [holder, first, second], restart| {
        w.hold(holder, bytes(0, 10));
        w.ask(holder, NM_LOCK, whole().of("unmonitored"));
        (0..2).for_each(|_| _ = w.ask(holder, SHARE, share(READ, WRITE)));
        [first, second].into_iter().for_each(|host| w.wait(host, bytes(0, 1)));
        w.pass(secs(30));
        let listed = |w: &mut World| {
            let mut all: Vec<_> = w.admin(|admin| admin.list(&mut Listing::new())).unwrap();
            all.iter_mut().for_each(|claim| claim.age = claim.age.min(secs(0)));
            let mut all: Vec<_> = all.iter().map(|claim| format!("{claim:?}")).collect();
            all.sort();
            all
        };
        let before = (w.server_state(holder), listed(w));
        restart(w);
        restart(w);
        assert_eq!((w.server_state(holder), listed(w)), before);
        w.hold(second, bytes(50, 1));
        w.unlock(holder, bytes(0, 10));
        assert_eq!((w.grants(first), w.grants(second)), (vec![(0, 1)], vec![]));
        assert_eq!(w[holder].services.notices(), []);
    });
}

#[test]
fn a_late_copy_from_before_frees_nothing_and_stacks_nothing() {
    both_ways(|w, [a, b], restart| {
        let (unlock, shared) = (w.send(a, UNLOCK, whole()), w.send(a, SHARE, share(READ, WRITE)));
        w.hold(a, whole());
        restart(w);
        [unlock, shared].iter().for_each(|sent| w.resend(sent));
        w.ask(a, UNSHARE, share(READ, WRITE));
        assert_eq!((w.lock(b, whole()), w.stats().shares), (Denied, 0));
    });
}

#[test]
fn a_grant_in_flight_is_sent_again_and_no_refusal_frees_it() {
    both_ways(|w, [holder, waiter], restart| {
        w.hold(holder, whole());
        w.wait(waiter, whole());
        w[waiter].services.deaf.insert(NLM);
        w.unlock(holder, whole());
        let sent = w.grants(waiter).len();
        w[waiter].services.deaf.clear();
        w[waiter].services.grant_answer = Denied;
        restart(w);
        w.pass(secs(60));
        assert_eq!((w.grants(waiter).len(), w.lock(holder, whole())), (sent + 1, Denied));
    });
}

#[test]
fn a_table_is_not_used_after_too_long_or_if_it_was_saved_in_grace() {
    for is_durable in [false, true] {
        let (mut w, [a]) = World::with(|config| config.durable_locks(is_durable)).and_hosts();
        w.hold(a, whole());
        w.restart(secs(599));
        assert!(!in_grace(&mut w));
        w.restart(secs(600));
        assert!(in_grace(&mut w) && w.stats().locks == 0);
        w.hold(a, bytes(0, 1).reclaimed());
        w.restart(secs(0));
        assert_eq!((in_grace(&mut w), w[a].services.notices().len()), (true, 2));
    }
}

#[test]
fn nothing_is_answered_until_the_saved_table_is_void_and_no_crash_brings_it_back() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.input(Input::Stop);
    w.set_disk(Disk::Hangs);
    w.start_after(secs(1));
    let unlock = w.send(a, UNLOCK, whole());
    assert_eq!(w.status(&unlock), None);
    w.set_disk(Disk::Works);
    assert_eq!(w.status(&unlock), Some(Granted));
    w.hold(b, whole());
    w.crash();
    assert_eq!((in_grace(&mut w), w.stats().locks), (true, 0));
}

#[test]
fn a_stop_that_cannot_save_is_a_crash_and_a_stopped_server_answers_nothing() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    w.set_disk(Disk::Fails);
    w.input(Input::Stop);
    let unlock = w.send(a, UNLOCK, whole());
    assert_eq!(w.status(&unlock), None);
    w.set_disk(Disk::Works);
    w.start_after(secs(1));
    w.hold(a, whole().reclaimed());
}

#[test]
fn durable_locks_can_be_turned_on_and_off_at_a_restart() {
    let (mut w, [a, b]) = world();
    (0..2000).for_each(|n| w.hold(a, bytes(2 * n, 1)));
    w.reconfigure(|config| config.durable_locks(true));
    w.restart(secs(1));
    w.unlock(a, bytes(0, 1));
    w.crash();
    w.reconfigure(|config| config);
    w.crash();
    assert_eq!((w.stats().locks, w.lock(b, bytes(0, 1)), records(&mut w)), (1999, Granted, 3));
}

#[test]
fn durable_answers_and_grants_wait_for_their_write_and_share_the_next() {
    let (mut w, [holder, waiter]) = durable();
    w.hold(holder, whole());
    w.wait(waiter, whole());
    let writes = |w: &World| w.server.counters().write_durations.count();
    let before = writes(&w);
    w.set_disk(Disk::Hangs);
    let mut sent = vec![w.send(holder, UNLOCK, whole()), w.send(holder, TEST, whole())];
    sent.extend((0..100).map(|n| w.send(holder, LOCK, whole().of([n]))));
    assert!(sent.iter().all(|sent| w.status(sent).is_none()) && w.grants(waiter).is_empty());
    w.set_disk(Disk::Works);
    assert!(sent.iter().all(|sent| w.status(sent).is_some()) && w.grants(waiter).len() == 1);
    assert!(writes(&w) - before <= 3);
}

#[test]
fn while_the_store_fails_changes_are_refused_and_holders_keep_their_locks() {
    let (mut w, [a, b]) = durable();
    [(a, 0), (b, 1)].into_iter().for_each(|(host, offset)| w.hold(host, bytes(offset, 1)));
    w.set_disk(Disk::Fails);
    let first = w.send(b, LOCK, bytes(2, 1));
    let unlock = w.send(a, UNLOCK, whole());
    w.pass(secs(600));
    assert_eq!(
        (w.status(&first), w.status(&unlock), w.lock(b, bytes(3, 1))),
        (None, None, NoLocks)
    );
    w.set_disk(Disk::Works);
    w.pass(secs(1));
    assert_eq!((w.status(&first), w.lock(b, bytes(0, 1))), (Some(Granted), Denied));
    w.resend(&unlock);
    w.hold(b, bytes(0, 1));
}

#[test]
fn what_waits_for_a_store_that_hangs_is_bounded() {
    let settings = |config: lockward_core::ConfigBuilder| {
        config.durable_locks(true).limit(Limit::DeferredBytes, 10_000)
    };
    let (mut w, [a]) = World::with(settings).and_hosts();
    w.hold(a, bytes(0, 1));
    w.set_disk(Disk::Hangs);
    (1..1000).for_each(|n| _ = w.send(a, LOCK, bytes(2 * n, 1)));
    assert!(w.stats().locks < 100);
}

#[test]
fn the_store_does_not_grow_with_history_and_a_quiet_server_keeps_its_table_fresh() {
    let (mut w, [a]) = durable();
    w.hold(a, whole().of("kept"));
    w.pass(secs(200));
    let before = records(&mut w);
    for n in 0..300 {
        w.hold(a, bytes(n, 1));
        w.unlock(a, whole());
    }
    w.pass(secs(3600));
    assert_eq!(records(&mut w), before);
    w.start_after(secs(500));
    assert_eq!((in_grace(&mut w), w.stats().locks), (false, 1));
}

#[test]
fn what_a_reboot_or_an_operator_has_freed_stays_freed() {
    both_ways(|w, [rebooted, cleared, other], restart| {
        w.hold(rebooted, bytes(0, 1));
        let lock = w.send(cleared, LOCK, bytes(1, 1));
        w.reboot(rebooted);
        w.admin(|admin| {
            admin.clear(&Target::Host("host1".parse().unwrap()), lockward_core::admin::Effect::Real)
        })
        .unwrap();
        restart(w);
        w.hold(other, whole());
        w.resend(&lock);
        assert_eq!(w.status(&lock), Some(Denied));
    });
}

#[test]
fn a_notice_is_not_answered_before_it_has_taken_effect() {
    both_ways(|w, [a], restart| {
        w.hold(a, whole());
        w.names.insert("alias".into(), vec![w[a].address.ip()]);
        w.slow_lookups = Some(Vec::new());
        assert_eq!(w.try_call(a, notify("alias", 5)), None);
        w.slow_lookups = None;
        restart(w);
        w.notify(a, "alias", 5);
        assert_eq!(w.stats().locks, 0);
    });
}

#[test]
fn those_who_waited_for_the_embedder_are_served_unless_it_reclaims() {
    for reclaims in [false, true] {
        let (mut w, [waiter]) = world();
        let take = |w: &mut World, reclaim: bool| {
            w.local(|local| {
                let owner = local.add_client().owner("nfs4");
                let take = if reclaim {
                    lockward_core::local::Local::reclaim
                } else {
                    lockward_core::local::Local::lock
                };
                reclaim.then(|| local.start_grace());
                take(local, &owner, b"file", Range::ALL, Mode::Exclusive)
            })
        };
        take(&mut w, false).unwrap();
        w.wait(waiter, whole());
        w.input(Input::Stop);
        // The embedder acts before the server has any input.
        w.set_disk(Disk::Hangs);
        w.slow_lookups = Some(Vec::new());
        w[waiter].services.deaf.insert(PORTMAP);
        w.start_after(secs(1));
        reclaims.then(|| take(&mut w, true).unwrap());
        w[waiter].services.deaf.clear();
        w.set_disk(Disk::Works);
        w.pass(secs(100));
        assert_eq!(w.grants(waiter).is_empty(), reclaims);
    }
}

#[test]
fn a_server_whose_lease_has_run_out_answers_and_stores_nothing_for_good() {
    let (mut w, [a]) = durable();
    let owner = w.local(|local| local.add_client()).owner("nfs4");
    w.embed(|server, now| server.serve_until(now + secs(5)));
    w.hold(a, bytes(0, 1));
    w.set_disk(Disk::Hangs);
    let held_back = w.send(a, LOCK, bytes(2, 1));
    w.pass(secs(5));
    w.embed(|server, now| server.serve_until(now + secs(5)));
    w.set_disk(Disk::Works);
    let later = w.send(a, UNLOCK, whole());
    assert_eq!((w.status(&held_back), w.status(&later), w.server.is_deposed()), (None, None, true));
    assert_eq!(
        w.local(|local| local.lock(&owner, b"other", Range::ALL, Mode::Shared)),
        Err(Refusal::Stopped)
    );
    w.restart(secs(0));
    assert_eq!(w.stats().locks, 2);
}

#[test]
fn a_connection_stays_open_for_its_held_answer_and_is_closed_once() {
    let (mut w, [a]) = durable();
    w.hold(a, whole());
    w.set_disk(Disk::Hangs);
    let (stream, path, call) = (w.connect(a), w.path_of(a), w.numbered(whole().call(UNLOCK)));
    w.input(Input::Received { stream, bytes: &record(&call.encode()) });
    w.input(Input::Closed(stream));
    w.input(Input::Opened { stream, path });
    assert_eq!((w.is_open(stream), w.stats().connections), (true, 0));
    w.set_disk(Disk::Works);
    assert!(w.reply(a, call.xid).is_some() && !w.is_open(stream));
}

#[test]
fn a_host_that_the_store_turned_away_leaves_no_record_when_the_write_is_repeated() {
    let (mut w, [a]) = durable();
    w.set_disk(Disk::Fails);
    w.send(a, LOCK, whole());
    w.set_disk(Disk::Works);
    w.pass(secs(1));
    assert_eq!((w.stats().hosts, w.hosts_on_disk()), (0, 0));
}

/// Linux repeats a granted LOCK if it hears of a restart meanwhile. After a refusal it would never
/// release the lock.
#[test]
fn a_failing_store_does_not_refuse_a_lock_to_the_owner_that_holds_it() {
    let (mut w, [a, b]) = World::with(|config| config.durable_locks(true)).and_hosts();
    w.hold(a, whole());
    w.set_disk(Disk::Fails);
    w.send(b, LOCK, whole().of("other"));
    let repeat = w.send(a, LOCK, whole());
    assert_eq!((w.status(&repeat), w.lock(a, whole().of("third"))), (None, NoLocks));
    w.set_disk(Disk::Works);
    w.pass(secs(2));
    w.resend(&repeat);
    assert_eq!(w.status(&repeat), Some(Granted));
}

/// FreeBSD takes DENIED_NOLOCKS for "unlocked".
#[test]
fn while_the_store_fails_test_gets_the_true_answer_or_none() {
    let (mut w, [a, b]) = World::with(|config| config.durable_locks(true)).and_hosts();
    w.hold(a, bytes(0, 10));
    w.set_disk(Disk::Fails);
    w.send(a, LOCK, whole().of("other"));
    assert_eq!((w.held(b, whole()), w.held(b, bytes(10, 0))), (Some((0, 10)), None));
    w.server.set_gate(|_| lockward_core::gate::Verdict::Later);
    let test = w.send(b, TEST, whole());
    assert_eq!(w.status(&test), None);
}
