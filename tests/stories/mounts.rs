//! One client with several mounts, and a server whose address changes.

use crate::prelude::*;

const SECOND: &str = "192.0.2.2:4045";
const THIRD: &str = "192.0.2.3:4045";

fn mount(w: &mut World, host: HostId, server: &str) {
    w[host].server = server.parse().unwrap();
}

#[test]
fn the_same_svid_through_another_address_transport_or_version_is_another_owner() {
    for (server, transport, version) in
        [(SECOND, Transport::Udp, 4), (SERVER, Transport::Tcp, 4), (SERVER, Transport::Udp, 1)]
    {
        let (mut w, [a, b]) = world();
        w.hold(a, whole());
        mount(&mut w, a, server);
        w[a].transport = transport;
        assert_eq!(w.lock(a, whole().version(version)), Denied);
        w.unlock(a, whole().version(version));
        assert_eq!(w.lock(b, whole()), Denied);
        w.hold(a, whole().of("other").version(version));
        w.reboot(a);
        assert_eq!(w.stats().locks, 0);
    }
}

#[test]
fn mounts_stay_apart_through_a_stop_and_through_a_crash_with_durable_locks() {
    for is_durable in [false, true] {
        let (mut w, [a, b]) = World::with(|config| config.durable_locks(is_durable)).and_hosts();
        let mounts = [(SERVER, Transport::Udp), (SECOND, Transport::Udp), (SERVER, Transport::Tcp)];
        for (server, transport) in mounts {
            mount(&mut w, a, server);
            w[a].transport = transport;
            w.hold(a, whole().shared());
        }
        for (server, transport) in mounts {
            if is_durable {
                w.crash()
            } else {
                w.restart(secs(1))
            }
            assert_eq!(w.lock(b, whole()), Denied);
            mount(&mut w, a, server);
            w[a].transport = transport;
            w.unlock(a, whole());
        }
        w.hold(b, whole());
    }
}

/// Linux matches a grant by server address, svid, file and range, so both would take it.
#[test]
fn no_grant_is_sent_while_the_same_svid_waits_over_the_other_transport() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole());
    w[b].transport = Transport::Tcp;
    w.wait(b, whole());
    w.unlock(a, whole());
    w.pass(secs(20));
    assert_eq!(w.grants(b), []);
    w[b].transport = Transport::Udp;
    w.hold(b, whole().waiting());
    w.unlock(b, whole());
    w[b].transport = Transport::Tcp;
    w.hold(b, whole().waiting());
    assert_eq!((w.grants(b), w.server.counters().warnings.granted_by_polling), (vec![], 0));
}

#[test]
fn no_grant_of_an_earlier_boot_is_sent_while_a_new_process_waits_for_the_same_bytes() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole());
    w[b].state += 2;
    w.wait(b, whole().shared());
    w.unlock(a, whole());
    assert_eq!(w.grants(b), []);
    w.notify(b, "host1", 5);
    assert!(matches!(&w[b].services.grants()[..], [only] if !only.exclusive));
}

#[test]
fn locks_follow_a_client_to_the_address_that_has_replaced_a_lost_one() {
    for is_durable in [false, true] {
        let (mut w, [a, b]) = World::with(|config| config.durable_locks(is_durable)).and_hosts();
        mount(&mut w, a, SECOND);
        w.hold(a, bytes(0, 1));
        w.hold(a, bytes(1, 1).by(2));
        w.hold(b, bytes(2, 1));
        w.wait(a, bytes(2, 1).by(3));
        w.lost_addresses.push(ip("192.0.2.2"));
        w.restart(secs(1));
        w.pass(secs(3600));
        mount(&mut w, a, THIRD);
        w.unlock(a, whole());
        w.hold(b, bytes(0, 1));
        w.restart(secs(1));
        w.unlock(a, whole().by(2));
        w.unlock(b, whole());
        assert_eq!(w[a].services.calls_to(NLM, GRANTED)[0].from.ip(), ip("192.0.2.3"));
        assert_eq!(w.held(b, whole()), Some((2, 1)));
    }
}

#[test]
fn a_mount_takes_no_locks_from_one_that_may_still_be_in_use() {
    let cases: [(&[&str], &[&str]); 3] = [
        // The old address is still ours.
        (&[SECOND], &[]),
        // The client had the third address mounted all along.
        (&[SECOND, THIRD], &["192.0.2.2"]),
        // Either of two lost addresses may have become the third.
        (&[SECOND, SERVER], &["192.0.2.1", "192.0.2.2"]),
    ];
    for (mounted, lost) in cases {
        let (mut w, [a]) = world();
        for server in mounted {
            mount(&mut w, a, server);
            w.hold(a, whole().of(server).by(if *server == THIRD { 2 } else { 1 }));
        }
        w.lost_addresses = lost.iter().map(|address| ip(address)).collect();
        w.restart(secs(1));
        mount(&mut w, a, THIRD);
        assert_eq!(w.lock(a, whole().of(SECOND)), Denied);
    }
}

#[test]
fn a_test_through_a_new_address_takes_over_only_if_it_is_about_its_owners_own_lock() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.lost_addresses.push(ip("192.0.2.1"));
    w.restart(secs(1));
    mount(&mut w, a, SECOND);
    assert_eq!(w.ask(a, TEST, whole().of("other")), Granted);
    assert_eq!(w.ask(a, TEST, whole().by(2)), Denied);
    w.lost_addresses.clear();
    mount(&mut w, a, SERVER);
    w.unlock(a, whole());
    w.hold(b, whole().shared());

    w.hold(a, whole().of("other"));
    w.lost_addresses.push(ip("192.0.2.1"));
    w.restart(secs(1));
    mount(&mut w, a, SECOND);
    assert_eq!(w.ask(a, TEST, whole().of("other")), Granted);
}

#[test]
fn a_floating_address_that_arrives_late_is_not_replaced() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    w.lost_addresses.push(ip("192.0.2.1"));
    w.restart(secs(1));
    w.pass(secs(2));
    w.lost_addresses.clear();
    w.pass(secs(6));
    mount(&mut w, a, SECOND);
    assert_eq!(w.lock(a, whole()), Denied);
}

#[test]
fn a_notification_leaves_from_another_address_if_the_one_that_was_called_is_gone() {
    let (mut w, [a, b]) = world();
    mount(&mut w, a, SECOND);
    w.hold(a, whole());
    w.lost_addresses.push(ip("192.0.2.2"));
    w.crash();
    let names: Vec<_> = w[a].services.all_notices().into_iter().map(|(name, _)| name).collect();
    assert_eq!(names, ["server.test", "192.0.2.2"]);
    mount(&mut w, a, THIRD);
    w.hold(a, whole().reclaimed());
    w.pass(secs(1000));
    assert_eq!(w.lock(b, whole()), Denied);
    let warnings = w.server.counters().warnings;
    assert_eq!(
        (warnings.notice_rerouted, warnings.reclaim_missing, warnings.way_back_failed),
        (1, 0, 0)
    );
    assert_eq!(w.stats().outgoing_calls, 0);
}

#[test]
fn a_notification_leaves_from_a_floating_address_too_once_that_has_arrived() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    w.lost_addresses.push(ip("192.0.2.1"));
    w.crash();
    w.pass(secs(10));
    w.lost_addresses.clear();
    w.pass(secs(5));
    let notices = w[a].services.calls_to(NSM, SM_NOTIFY);
    assert!(notices.iter().any(|notice| notice.from.ip() == ip("192.0.2.1")));
}

/// FreeBSD matches by name alone.
#[test]
fn each_mount_hears_our_name_and_then_the_address_that_it_called() {
    let (mut w, [a]) = world();
    for server in [SERVER, SECOND] {
        mount(&mut w, a, server);
        w.hold(a, whole().shared());
    }
    w.crash();
    let mut names: Vec<_> = w[a].services.all_notices().into_iter().map(|(name, _)| name).collect();
    names.sort();
    assert_eq!(names, ["192.0.2.1", "192.0.2.2", "server.test", "server.test"]);
}

#[test]
fn no_grant_is_sent_while_the_same_svid_waits_out_grace_over_the_other_transport() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole());
    w.local(|local| local.start_grace());
    w.unlock(a, whole());
    w.pass(secs(88));
    w[b].transport = Transport::Tcp;
    assert_eq!(w.lock(b, whole().waiting()), Grace);
    w.pass(secs(3));
    assert_eq!((w.stats().locks, w.grants(b)), (1, vec![]));
}

/// The first grant would wake both, and the refusal of the second would then free a lock in use.
#[test]
fn two_readers_that_differ_only_in_their_transport_get_no_grant_either() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole().shared());
    w[b].transport = Transport::Tcp;
    w.wait(b, whole().shared());
    w.unlock(a, whole());
    assert_eq!((w.stats().locks, w.grants(b)), (2, vec![]));
}

#[test]
fn a_stop_stores_a_replaced_address_whose_write_had_failed() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    for (lost, new) in [("192.0.2.1", SECOND), ("192.0.2.2", THIRD)] {
        w.lost_addresses.push(ip(lost));
        w.restart(secs(1));
        mount(&mut w, a, new);
        w.set_disk(Disk::Fails);
        w.unlock(a, bytes(0, 1));
        w.set_disk(Disk::Works);
    }
    w.unlock(a, whole());
    mount(&mut w, b, THIRD);
    w.hold(b, whole());
}

/// Otherwise the new address would pass for a second mount, and the next change would strand its locks.
#[test]
fn a_lost_address_is_known_after_a_crash_before_any_notification_can_leave() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.lost_addresses.push(ip("192.0.2.1"));
    w.set_disk(Disk::Hangs);
    w.crash();
    mount(&mut w, a, SECOND);
    w.send(a, LOCK, whole().reclaimed());
    w.set_disk(Disk::Works);
    w.pass(secs(100));
    w.lost_addresses.push(ip("192.0.2.2"));
    w.restart(secs(1));
    for host in [a, b] {
        mount(&mut w, host, THIRD);
    }
    w.unlock(a, whole());
    w.hold(b, whole());
}

#[test]
fn a_wait_over_the_other_transport_that_grace_refused_is_remembered_through_a_partition() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.local(|local| local.start_grace());
    w[b].transport = Transport::Tcp;
    assert_eq!(w.lock(b, whole().waiting()), Grace);
    w.pass(secs(600));
    w[b].transport = Transport::Udp;
    w.wait(b, whole());
    w.unlock(a, whole());
    assert_eq!(w.grants(b), []);
}

#[test]
fn an_address_stays_lost_while_a_grant_cannot_leave_from_it_either() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 1));
    w.hold(b, bytes(1, 1));
    w.wait(a, bytes(1, 1).by(2));
    w[a].services.deaf.insert(NLM);
    w.unlock(b, whole());
    w.lost_addresses.push(ip("192.0.2.1"));
    w.restart(secs(1));
    w.pass(secs(45));
    mount(&mut w, a, SECOND);
    assert_eq!(w.lock(a, bytes(0, 1)), Granted);
}

/// The late reboot notification would then free the lock that the new process has taken.
#[test]
fn no_grant_of_an_earlier_boot_is_sent_while_a_new_process_waits_out_grace() {
    for is_on_its_way in [false, true] {
        let (mut w, [a, b]) = world();
        w.hold(a, whole());
        w.wait(b, whole());
        w[b].services.deaf.insert(PORTMAP);
        if is_on_its_way {
            w.unlock(a, whole());
        }
        w.local(|local| local.start_grace());
        w[b].state += 2;
        assert_eq!(w.lock(b, whole().shared().waiting()), Grace);
        w[b].services.deaf.clear();
        w.unlock(a, whole());
        w.pass(secs(95));
        assert_eq!(w.grants(b), []);
    }
}

#[test]
fn a_refusal_in_grace_that_is_replayed_after_a_restart_shows_the_wait_again() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.local(|local| local.start_grace());
    w.pass(secs(89));
    let refused = w.send(b, LOCK, whole().waiting());
    w.pass(secs(2));
    w.restart(secs(1));
    w.resend(&refused);
    w[b].transport = Transport::Tcp;
    w.wait(b, whole());
    w.unlock(a, whole());
    assert_eq!(w.grants(b), []);
}
