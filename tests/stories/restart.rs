//! We restart: the state number, the notices, and grace.

use crate::prelude::*;

/// The first host held bytes 0 to 9, and the server has just come back.
fn restarted<const N: usize>() -> (World, [HostId; N]) {
    let (mut w, hosts) = world();
    w.hold(hosts[0], bytes(0, 10));
    w.crash();
    (w, hosts)
}

#[test]
fn with_nobody_on_record_there_is_no_grace_and_the_number_stays() {
    let (mut w, [a]) = world();
    let before = w.server_state(a);
    w.crash();
    w.hold(a, whole());
    assert_eq!((w.server_state(a), before % 2), (before, 1));
}

#[test]
fn hosts_on_record_are_told_our_name_and_a_later_odd_number() {
    let (mut w, [a, stranger]) = world();
    w[a].transport = Transport::Tcp;
    w.hold(a, whole());
    let before = w.server_state(stranger);
    w.crash();
    w.pass(secs(60));
    let after = w.server_state(stranger);
    assert!(after > before && after % 2 == 1);
    assert_eq!(w[a].services.notices(), [("server.test".into(), after)]);
    assert!(w[a].services.arrivals.iter().all(|a| a.from.ip() == ip("192.0.2.1")));
    assert!(w[stranger].services.arrivals.is_empty());
    assert_eq!(w.count(|event| matches!(event, Event::NoticeDelivered { .. })), 1);
}

#[test]
fn the_new_number_is_on_disk_before_anybody_hears_it() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    w.set_disk(Disk::Hangs);
    w.crash();
    let asked = w.numbered(stat());
    w.send_bytes(a, &asked.encode());
    w.pass(secs(60));
    assert_eq!((w[a].services.notices().len(), w.reply(a, asked.xid)), (0, None));
    w.set_disk(Disk::Works);
    let told = w[a].services.notices()[0].1;
    assert_eq!(w.reply(a, asked.xid), Some(Ok(words(&[0, told]))));
}

#[test]
fn grace_does_not_run_out_while_the_number_cannot_be_stored() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.set_disk(Disk::Fails);
    w.crash();
    w.pass(secs(600));
    assert_eq!((w[a].services.notices().len(), w.call(a, stat())[3]), (0, 1));
    w.set_disk(Disk::Works);
    w.pass(secs(89));
    assert_eq!((w[a].services.notices().len(), w.lock(b, whole())), (1, Grace));
    w.hold(a, whole().reclaimed());
}

#[test]
fn a_crash_at_any_point_of_a_restart_loses_no_record() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    for (disk, deaf) in
        [(Disk::Hangs, 0), (Disk::Works, PORTMAP), (Disk::Works, NSM), (Disk::Works, 0)]
    {
        w[a].services.deaf = [deaf].into();
        w.set_disk(disk);
        w.crash();
        w.pass(secs(80));
    }
    w.crash();
    let mut numbers: Vec<_> = w[a].services.notices().into_iter().map(|(_, state)| state).collect();
    numbers.dedup();
    assert!(numbers.len() == 3 && numbers.is_sorted());
    w.hold(a, whole().reclaimed());
}

#[test]
fn notices_go_in_parallel_under_a_window_and_silent_hosts_delay_no_other() {
    let (mut w, hosts) = world::<1000>();
    for (index, &host) in hosts.iter().enumerate() {
        w.hold(host, whole().shared());
        w[host].services.deaf.extend((index < 500).then_some(PORTMAP));
    }
    w.crash();
    w.pass(secs(1) / 5);
    assert!(hosts[500..].iter().all(|&host| w[host].services.notices().len() == 1));
    assert!((2..=128).contains(&w.longest_burst()), "{}", w.longest_burst());
}

#[test]
fn hosts_behind_one_address_get_one_notice() {
    let (mut w, [a, b]) = world();
    w[b].address = w[a].address;
    w.hold(a, bytes(0, 1));
    w.hold(b, bytes(1, 1));
    w.crash();
    assert_eq!(w[a].services.notices().len(), 1);
    w.hold(b, bytes(1, 1).reclaimed());
}

#[test]
fn a_notice_is_tried_for_fifteen_minutes_and_then_its_host_is_forgotten() {
    let (mut w, [late, dead]) = world();
    for host in [late, dead] {
        w.hold(host, whole().shared());
        w[host].services.deaf.insert(PORTMAP);
    }
    w.crash();
    w.pass(secs(12 * 60));
    w[late].services.deaf.clear();
    w.pass(secs(3 * 60 - 1));
    let given_up = |w: &World| w.count(|event| matches!(event, Event::NoticeGivenUp { .. }));
    assert_eq!((w[late].services.notices().len(), given_up(&w)), (1, 0));
    w.pass(secs(60));
    assert_eq!((given_up(&w), w.hosts_on_disk()), (1, 2));
    // Late reclaims end a minute later than a notice could still have asked for one.
    w.pass(secs(150));
    assert_eq!((w.hosts_on_disk(), w.server.deadline()), (0, None));
}

#[test]
fn grace_lasts_ninety_seconds_whatever_is_reclaimed() {
    let (mut w, [a, b]) = restarted();
    w.hold(a, bytes(0, 10).reclaimed());
    w.pass(secs(89));
    assert_eq!(w.lock(b, bytes(50, 1)), Grace);
    w.hold(a, bytes(20, 10).reclaimed());
    w.pass(secs(1));
    w.hold(b, bytes(50, 1));
    assert_eq!(w.lock(b, bytes(0, 1)), Denied);
    assert_eq!(w.count(|e| matches!(e, Event::GraceBegan { hosts: 1, .. })), 1);
    assert_eq!(w.count(|e| matches!(e, Event::GraceEnded { lapsed: 0, .. })), 1);
}

#[test]
fn in_grace_nothing_new_is_taken_and_everything_can_be_given_up() {
    let (mut w, [a]) = restarted();
    for (procedure, ask, expected) in [
        (LOCK, whole(), Grace),
        (LOCK, whole().waiting(), Grace),
        (NM_LOCK, whole(), Grace),
        (SHARE, share(READ, 0), Grace),
        (SHARE, share(READ, 0).reclaimed(), Granted),
        (UNSHARE, share(READ, 0), Granted),
        (LOCK, whole().reclaimed(), Granted),
        (UNLOCK, bytes(5, 5), Granted),
        (CANCEL, bytes(5, 5), Granted),
    ] {
        assert_eq!(w.ask(a, procedure, ask), expected, "{procedure}");
    }
    assert_eq!((w.stats().locks, w.stats().shares), (2, 0));
    w.send(a, FREE_ALL, whole());
    assert_eq!(w.stats().locks, 0);
}

#[test]
fn test_in_grace_names_a_conflict_but_says_free_only_if_allowed_to() {
    for (allowed, otherwise) in [(false, Grace), (true, Granted)] {
        let (mut w, [a, b]) = World::with(|config| config.test_in_grace(allowed)).and_hosts();
        w.hold(a, bytes(0, 10));
        w.crash();
        w.hold(a, bytes(0, 10).reclaimed());
        assert_eq!((w.held(b, whole()), w.ask(b, TEST, bytes(10, 1))), (Some((0, 10)), otherwise));
    }
}

#[test]
fn only_a_host_on_record_may_reclaim() {
    let (mut w, [a, stranger, namesake]) = restarted();
    w[namesake].name = w[a].name.clone();
    for host in [stranger, namesake] {
        assert_eq!(w.lock(host, whole()), Grace);
        for procedure in [LOCK, NM_LOCK, SHARE] {
            assert_eq!(w.ask(host, procedure, whole().reclaimed()), Denied);
            assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::NotOnRecord)));
        }
    }
}

#[test]
fn a_reclaim_outside_grace_is_refused_once_anything_has_been_granted_on_its_file() {
    let (mut w, [a]) = restarted();
    w.hold(a, bytes(0, 5).reclaimed());
    w.pass(secs(90));
    w.hold(a, bytes(20, 5).by(2));
    assert_eq!(w.lock(a, bytes(5, 5).reclaimed()), Denied);
    assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::LateReclaim)));
}

#[test]
fn a_reclaim_that_conflicts_is_denied_and_never_waits() {
    let (mut w, [a]) = restarted();
    w.hold(a, whole().reclaimed());
    assert_eq!(w.lock(a, whole().by(2).reclaimed().waiting()), Denied);
}

#[test]
fn a_host_that_let_grace_pass_cannot_reclaim_after_another_restart() {
    let (mut w, [absent, b]) = world();
    w.hold(absent, whole());
    w[absent].services.deaf.insert(PORTMAP);
    w.crash();
    w.pass(secs(90));
    w.hold(b, whole());
    w[absent].services.deaf.clear();
    w.crash();
    assert_eq!(w[absent].services.notices().len(), 1);
    assert_eq!(w.lock(absent, whole().reclaimed()), Denied);
    w.hold(b, whole().reclaimed());
}

#[test]
fn grace_ends_only_when_the_disk_says_who_missed_it() {
    for disk in [Disk::Hangs, Disk::Fails] {
        let (mut w, [_, b]) = restarted();
        w.set_disk(disk);
        w.pass(secs(600));
        assert_eq!(w.ask(b, NM_LOCK, whole()), Grace);
        w.set_disk(Disk::Works);
        w.pass(secs(1));
        w.hold(b, whole());
        assert_eq!(w.count(|e| matches!(e, Event::GraceEnded { lapsed: 1, .. })), 1);
    }
}

#[test]
fn lapsed_hosts_alone_bring_no_grace_and_a_new_lock_restores_their_right() {
    let (mut w, [a]) = restarted();
    w.pass(secs(90));
    w.crash();
    w.hold(a, whole());
    w.crash();
    w.hold(a, whole().reclaimed());
}

#[test]
fn nobody_is_forgotten_during_a_long_grace() {
    let (mut w, [a]) = World::with(|config| config.grace(secs(3600))).and_hosts();
    w.hold(a, whole());
    w.crash();
    w.pass(secs(3599));
    w.hold(a, whole().reclaimed());
}

/// Refused, a Linux client would never reclaim the lock again, and lose it at the next restart.
#[test]
fn a_notice_that_comes_after_grace_does_not_cost_a_host_the_locks_that_it_has_taken_since() {
    let (mut w, [a]) = restarted();
    w.pass(secs(90));
    w.hold(a, bytes(20, 10));
    w.ask(a, SHARE, share(READ, 0));
    w.hold(a, bytes(20, 10).reclaimed());
    assert_eq!(w.ask(a, SHARE, share(READ, 0).reclaimed()), Granted);
    assert_eq!([bytes(0, 10), bytes(20, 11)].map(|ask| w.lock(a, ask.reclaimed())), [Denied; 2]);
    w.ask(a, UNSHARE, share(READ, 0));
    assert_eq!(w.stats().shares, 0);
}

#[test]
fn a_late_reclaim_of_a_grant_whose_acceptance_was_lost_is_confirmed() {
    let (mut w, [a, b]) = restarted();
    w.pass(secs(90));
    w[a].services.deaf.insert(NLM);
    w.hold(b, whole());
    w.wait(a, whole());
    w.unlock(b, whole());
    w.hold(a, whole().reclaimed());
}

/// Linux ignores a notification with the number that it saw last.
#[test]
fn a_store_from_a_backup_does_not_repeat_a_state_number() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    let backup = lockward_tests::fixtures::records(w.disk());
    for _ in 0..20 {
        w.disk().commit(&backup).unwrap();
        w.crash();
    }
    let numbers: std::collections::BTreeSet<_> = w[a].services.notices().into_iter().collect();
    assert_eq!(numbers.len(), 20);
}
