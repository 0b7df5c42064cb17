//! A client restarts: whom its notice is about, and what that frees.

use crate::prelude::*;

#[test]
fn a_notice_frees_the_hosts_locks_waiters_and_shares_and_serves_others() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 1));
    w.hold(a, whole().by(2).of("other"));
    w.ask(a, SHARE, share(READ, READ));
    w.hold(b, bytes(1, 1));
    w.wait(a, bytes(1, 1).by(3));
    w.wait(b, bytes(0, 1));
    w.reboot(a);
    assert_eq!((w.grants(b), w.stats().locks, w.stats().waiters), (vec![(0, 1)], 1, 0));
    let line =
        w.events.iter().find(|e| matches!(e, Event::HostRebooted { .. })).unwrap().to_string();
    assert!(line.ends_with("freed 2 lock(s), 1 waiter(s) and 1 share(s)"), "{line}");
}

#[test]
fn a_notice_ends_a_grant_that_is_on_its_way() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    w.hold(a, whole());
    w.wait(b, whole());
    w.unlock(a, whole());
    w.reboot(b);
    w.pass(secs(60));
    assert_eq!((w.grants(b).len(), w.stats().locks), (1, 0));
}

#[test]
fn case_and_a_domain_on_one_side_do_not_matter() {
    for (caller, notice, freed) in [
        ("Web", "wEB", true),
        ("web", "web.a.test", true),
        ("web.a.test", "WEB", true),
        ("web.a.test", "web.b.test", false),
        ("web", "web2", false),
    ] {
        let (mut w, [a]) = world();
        w[a].name = caller.into();
        w.hold(a, whole());
        w.notify(a, notice, 5);
        assert_eq!(w.stats().locks == 0, freed, "{caller} and {notice}");
    }
}

#[test]
fn a_neighbour_behind_the_same_address_keeps_its_locks() {
    for neighbour in ["other", "web.b.test", "web"] {
        let (mut w, [a, b]) = world();
        (w[a].name, w[b].name, w[b].address) =
            ("web.a.test".into(), neighbour.into(), w[a].address);
        w.hold(a, bytes(0, 1));
        w.hold(b, bytes(1, 1));
        // As sm-notify does: the long name, then the short one.
        w.notify(a, "web.a.test", 5);
        w.notify(a, "web", 5);
        assert_eq!(w.held(a, whole()), Some((1, 1)), "{neighbour}");
    }
}

#[test]
fn a_short_name_that_fits_two_hosts_frees_neither() {
    let (mut w, [a, b]) = world();
    (w[a].name, w[b].name, w[b].address) = ("web.a.test".into(), "web.b.test".into(), w[a].address);
    w.hold(a, bytes(0, 1));
    w.hold(b, bytes(1, 1));
    w.notify(a, "web", 5);
    assert_eq!((w.stats().locks, w.stats().notices_ignored), (2, 1));
}

#[test]
fn a_stranger_cannot_announce_anothers_reboot() {
    let (mut w, [a, stranger]) = world();
    w.hold(a, whole());
    w.names.insert("host0".into(), vec![w[a].address.ip()]);
    for name in ["host0", "10.0.0.1", "\x1b[2J"] {
        w.notify(stranger, name, 5);
    }
    w.pass(secs(10));
    assert_eq!((w.stats().locks, w.stats().notices_ignored), (1, 3));
}

#[test]
fn a_name_that_resolves_to_both_addresses_frees_the_hosts_at_the_other() {
    let (mut w, [a, other_interface, b]) = world();
    w.hold(a, bytes(0, 1));
    w.hold(b, bytes(1, 1));
    w.names.insert("twin".into(), vec![w[other_interface].address.ip(), w[a].address.ip()]);
    w.notify(other_interface, "twin", 5);
    assert_eq!((w.held(a, whole()), w.stats().notices_ignored), (Some((1, 1)), 0));
}

#[test]
fn a_host_may_name_itself_by_its_address() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    w.notify(a, "10.0.0.1", 5);
    assert_eq!(w.stats().locks, 0);
}

#[test]
fn a_slow_resolver_stalls_nobody_and_spares_what_was_locked_meanwhile() {
    let (mut w, [a]) = world();
    w.hold(a, bytes(0, 1));
    w.names.insert("alias".into(), vec![w[a].address.ip()]);
    w.slow_lookups = Some(vec![]);
    w[a].state = 5;
    let notice = w.numbered(notify("alias", 5));
    w.send_bytes(a, &notice.encode());
    w.hold(a, bytes(1, 1));
    assert_eq!(w.reply(a, notice.xid), None);
    w.finish_lookups();
    assert_eq!(w.reply(a, notice.xid), Some(Ok(vec![])));
    assert_eq!(w.held(a, whole()), Some((1, 1)));
}

#[test]
fn a_notice_counts_when_its_number_differs_from_the_last_higher_or_lower() {
    let (mut w, [a]) = world();
    w[a].state = 0;
    for (number, counts) in [(9, true), (9, false), (3, true), (4, true), (0, true), (0, false)] {
        w.hold(a, whole());
        w.notify(a, "host0", number);
        assert_eq!(w.stats().locks == 0, counts, "{number}");
    }
}

#[test]
fn a_late_notice_spares_what_was_requested_with_its_number() {
    let (mut w, [a, b]) = world();
    w.hold(b, bytes(50, 1));
    w.hold(a, bytes(0, 10));
    w[a].state = 5;
    // After a reboot the svids start again, so this is the same owner.
    w.hold(a, bytes(10, 10));
    w.wait(a, bytes(50, 1));
    w.notify(a, "host0", 5);
    assert_eq!((w.held(b, bytes(0, 50)), w.stats().waiters), (Some((10, 10)), 1));
}

#[test]
fn the_number_in_a_lock_frees_nothing() {
    let (mut w, [a]) = world();
    w.hold(a, bytes(0, 1));
    w[a].state = 77;
    assert_eq!(w.lock(a, bytes(0, 1).by(2)), Denied);
}

#[test]
fn a_repeated_notice_does_not_free_what_was_reclaimed_after_our_restart() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    w.reboot(a);
    w.hold(a, whole());
    w.crash();
    w.hold(a, whole().reclaimed());
    w.notify(a, "host0", w[a].state);
    assert_eq!(w.stats().locks, 1);
}

#[test]
fn a_lock_that_waits_for_the_store_does_not_outlive_its_hosts_reboot() {
    let (mut w, [a]) = world();
    w.set_disk(Disk::Hangs);
    let old = w.send(a, LOCK, bytes(0, 1));
    w[a].state = 5;
    let new = w.send(a, LOCK, bytes(1, 1));
    w.notify(a, "host0", 5);
    w.set_disk(Disk::Works);
    assert_eq!((w.status(&old), w.status(&new), w.stats().locks), (None, Some(Granted), 1));
}

#[test]
fn a_late_notice_spares_a_reclaim_of_a_lock_from_its_own_run() {
    for known_before in [false, true] {
        let (mut w, [a]) = world();
        if known_before {
            w.hold(a, bytes(9, 1));
        }
        w[a].state = 5;
        w.hold(a, bytes(0, 1));
        w.crash();
        w.hold(a, bytes(0, 1).reclaimed());
        w.notify(a, "host0", 5);
        assert_eq!(w.stats().locks, 1);
    }
}

#[test]
fn a_grant_that_is_kept_in_doubt_belongs_to_the_latest_run_that_wants_its_bytes() {
    for (held_in, awaited_in, spared) in [(3, 5, (0, 20)), (5, 3, (0, 10))] {
        for exclusive in [false, true] {
            let (mut w, [a, b]) = world();
            w[b].services.deaf.insert(NLM);
            w.hold(a, bytes(10, 10));
            for state in [3, 5] {
                w[b].state = state;
                if state == held_in {
                    w.hold(b, Ask { exclusive, ..bytes(0, 10) });
                } else if state == awaited_in {
                    w.wait(b, Ask { exclusive, ..bytes(0, 20) });
                }
            }
            w.unlock(a, whole());
            w.pass(secs(16 * 60));
            w.notify(b, "host1", 5);
            assert_eq!(w.held(a, whole()), Some(spared));
        }
    }
}

#[test]
fn a_neighbours_number_hides_a_short_names_reboot_only_for_a_while_and_never_in_silence() {
    let (mut w, [long, short]) = world();
    (w[long].name, w[short].name, w[short].address) =
        ("web.a.test".into(), "web".into(), w[long].address);
    w.hold(long, bytes(0, 1));
    w.hold(short, bytes(1, 1));
    w.reboot(long);
    w.hold(long, bytes(0, 1));
    w.notify(short, "web", 5);
    assert_eq!((w.stats().locks, w.stats().notices_ignored), (2, 1));
    w.pass(secs(16 * 60));
    w.notify(short, "web", 5);
    assert_eq!((w.stats().locks, w.held(long, whole())), (1, Some((0, 1))));
}

#[test]
fn a_rebooted_host_that_uses_an_xid_again_gets_a_real_lock() {
    for (procedure, ask) in [(NM_LOCK, whole()), (SHARE, share(READ, READ))] {
        let (mut w, [a, b]) = world();
        let sent = w.send(a, procedure, ask.clone());
        w.send(a, FREE_ALL, whole());
        w.resend(&sent);
        assert_eq!((w.status(&sent), w.ask(b, procedure, ask)), (Some(Granted), Denied));
    }
}

#[test]
fn a_late_copy_of_a_lock_from_before_the_reboot_is_not_run() {
    let (mut w, [a]) = world();
    let sent = w.send(a, LOCK, whole());
    w.reboot(a);
    w.resend(&sent);
    assert_eq!(w.stats().locks, 0);
}

#[test]
fn a_hosts_new_number_is_on_disk_before_a_lock_is_granted_under_it() {
    let (mut w, [a]) = world();
    w.hold(a, bytes(0, 1));
    w[a].state = 5;
    w.set_disk(Disk::Fails);
    assert_eq!(w.lock(a, bytes(5, 1)), NoLocks);
    w.set_disk(Disk::Hangs);
    let sent = w.send(a, LOCK, bytes(5, 1));
    assert_eq!(w.status(&sent), None);
    w.set_disk(Disk::Works);
    assert_eq!(w.status(&sent), Some(Granted));
    assert_eq!(w.count(|event| matches!(event, Event::HostRecorded { .. })), 2);
}

#[test]
fn a_grant_for_the_run_before_belongs_to_the_run_that_accepts_it() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole());
    w[b].state = 5;
    w.wait(b, whole().shared());
    w[b].services.deaf.insert(NLM);
    w.unlock(a, whole());
    // It takes the first grant for its shared wait, and so refuses the second.
    for (grant, status) in w[b].services.grants().iter().zip([Granted, Denied]) {
        w.call(b, granted_res(grant, status));
    }
    w.notify(b, "host1", 5);
    assert_eq!(w.lock(a, whole()), Denied);
}

#[test]
fn a_late_lock_of_an_announced_boot_does_not_make_a_later_boots_grant_look_old() {
    for restarts in [false, true] {
        let (mut w, [a, b]) = world();
        w.hold(a, whole());
        w.hold(b, whole().of("other"));
        w.reboot(b);
        if restarts {
            w.restart(secs(1));
        }
        w[b].state = 7;
        w.wait(b, whole());
        w[b].services.deaf.insert(NLM);
        w.unlock(a, whole());
        w[b].state = 5;
        w.hold(b, whole().of("other"));
        let grant = w[b].services.grants().remove(0);
        w.call(b, granted_res(&grant, Granted));
        w.notify(b, "host1", 7);
        assert_eq!(w.lock(a, whole()), Denied);
    }
}

/// A client on the server's own host has the server for its status monitor.
#[test]
fn our_own_notification_is_no_reboot_of_a_client_on_our_host() {
    let (mut w, [local]) = world();
    w[local].address = "192.0.2.1:800".parse().unwrap();
    w.names.insert("server.test".into(), vec![ip("192.0.2.1")]);
    w.hold(local, whole());
    w.admin(|admin| admin.start_grace());
    for (name, state) in w[local].services.all_notices() {
        w.notify(local, name, state);
    }
    assert_eq!((w[local].services.all_notices().len(), w.stats().locks), (2, 1));
}

#[test]
fn a_retransmitted_reclaim_from_before_a_reboot_takes_no_lock() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    w.crash();
    let reclaim = w.send(a, LOCK, whole().reclaimed());
    w.reboot(a);
    w.resend(&reclaim);
    assert_eq!(w.stats().locks, 0);
}
