//! Clients with several addresses or a new one, and clones that only look like them.

use crate::prelude::*;

/// Two addresses that both call themselves `web`, and a third host.
fn namesakes(mut w: World) -> (World, [HostId; 3]) {
    let hosts @ [first, second, _] = std::array::from_fn(|_| w.add_host());
    w[first].name = b"web".into();
    w[second].name = b"web".into();
    (w, hosts)
}

fn resolve_to(w: &mut World, hosts: &[HostId]) {
    let addresses = hosts.iter().map(|&host| w[host].address.ip()).collect();
    w.names.insert("web".into(), addresses);
}

/// For each way in which `web` may resolve: whether that shows the two to be one client.
fn for_each_resolution(story: impl Fn(World, [HostId; 3], bool)) {
    for listed in [&[0, 1][..], &[0], &[1], &[]] {
        let (mut w, hosts) = namesakes(World::default());
        resolve_to(&mut w, &listed.iter().map(|&index| hosts[index]).collect::<Vec<_>>());
        story(w, hosts, listed.len() == 2);
    }
}

#[test]
fn a_reclaim_from_another_address_counts_only_if_the_name_resolves_to_both() {
    for_each_resolution(|mut w, [first, second, other], is_one_client| {
        w.hold(first, whole());
        w.crash();
        assert_eq!(w.lock(second, whole().reclaimed()) == Granted, is_one_client);
        w.pass(secs(90));
        assert_eq!(w.lock(other, whole()) == Denied, is_one_client);
        assert_eq!(w.server.counters().warnings.reclaim_missing == 0, is_one_client);
    });
}

#[test]
fn what_was_reclaimed_from_another_address_survives_further_restarts_and_ends_with_a_reboot() {
    let (mut w, [first, second, other]) = namesakes(World::default());
    resolve_to(&mut w, &[first, second]);
    w.hold(first, whole());
    for from in [second, first, second] {
        w.crash();
        w.hold(from, whole().reclaimed());
        w.pass(secs(90));
        assert_eq!(w.lock(other, whole()), Denied);
    }
    w.reboot(first);
    w.hold(other, whole());
}

#[test]
fn grace_waits_for_the_lookup_of_a_reclaim_that_came_in_time() {
    let (mut w, [first, second, other]) = namesakes(World::default());
    resolve_to(&mut w, &[first, second]);
    w.hold(first, whole());
    w.crash();
    w.slow_lookups = Some(Vec::new());
    let reclaim = w.send(second, LOCK, whole().reclaimed());
    w.pass(secs(100));
    assert_eq!(w.lock(other, whole()), Grace);
    w.finish_lookups();
    assert_eq!(w.status(&reclaim), Some(Granted));
}

#[test]
fn an_unlock_from_another_address_frees_the_lock_or_is_warned_of() {
    for_each_resolution(|mut w, [first, second, other], is_one_client| {
        w.hold(first, bytes(0, 10));
        w.unlock(second, whole().by(2));
        w.unlock(second, bytes(10, 0));
        w.unlock(second, bytes(0, 5));
        assert_eq!(w.held(other, whole()), Some(if is_one_client { (5, 5) } else { (0, 10) }));
        assert_eq!(w.server.counters().warnings.unlock_ignored, u64::from(!is_one_client));
    });
}

#[test]
fn a_clone_that_unlocks_its_own_lock_causes_no_lookup_and_no_warning() {
    let (mut w, [first, clone, _]) = namesakes(World::default());
    w.hold(first, whole().shared());
    w.hold(clone, whole().shared());
    w.slow_lookups = Some(Vec::new());
    w.unlock(clone, whole());
    assert_eq!((w.stats().locks, w.server.counters().warnings.unlock_ignored), (1, 0));
}

#[test]
fn an_unlock_that_waits_for_a_lookup_frees_nothing_of_a_later_boot() {
    let (mut w, [first, second, _]) = namesakes(World::default());
    resolve_to(&mut w, &[first, second]);
    w.hold(first, whole());
    w.slow_lookups = Some(Vec::new());
    w.send(second, UNLOCK, whole());
    w.pass(secs(1));
    w.reboot(first);
    w.hold(first, whole());
    w.finish_lookups();
    assert_eq!(w.stats().locks, 1);
}

#[test]
fn an_answer_to_a_grant_from_another_address_counts_only_if_the_name_resolves_to_both() {
    for as_call in [false, true] {
        for_each_resolution(|mut w, [first, second, other], is_one_client| {
            w[first].services.deaf.insert(NLM);
            w.hold(other, whole());
            w.wait(first, whole());
            w.unlock(other, whole());
            let grant = w[first].services.grants().remove(0);
            let xid = w[first].services.calls_to(NLM, GRANTED)[0].call.xid;
            if as_call {
                w.call(second, granted_res(&grant, Granted));
            } else {
                w.send_bytes(second, &encode_reply(xid, &Ok(results(&grant.cookie, Granted))));
            }
            assert_eq!(w.server.counters().grants.accepted, u64::from(is_one_client));
        });
    }
}

#[test]
fn one_reboot_frees_the_locks_at_every_address_of_the_name() {
    for_each_resolution(|mut w, [first, second, _], is_one_client| {
        w.hold(first, bytes(0, 1));
        w.hold(second, bytes(1, 1));
        w.reboot(second);
        w.pass(secs(20));
        assert_eq!(w.stats().locks, usize::from(!is_one_client));
    });
}

/// With IPv6 privacy addresses the kernel locks from the stable one, and sm-notify uses another.
#[test]
fn a_notification_from_elsewhere_counts_if_the_monitored_address_has_its_number() {
    for waited in [0, 10] {
        let (mut w, [stable, temporary, _]) = namesakes(World::default());
        w.hold(stable, whole());
        w.ask(stable, SHARE, share(READ, WRITE));
        w.pass(secs(waited));
        w[stable].state += 2;
        w.notify(temporary, "web", 5);
        w.pass(secs(0));
        assert_eq!((w.stats().locks, w.stats().shares), (0, 0));
        w.pass(secs(60));
        assert_eq!(
            (w.stats().notices_ignored, w.server.counters().warnings),
            (0, Default::default())
        );
    }
}

#[test]
fn that_check_outlasts_a_status_monitor_that_starts_late_and_a_restart_of_ours() {
    let (mut w, [stable, temporary, _]) = namesakes(World::default());
    w.hold(stable, whole());
    w.pass(secs(10));
    w[stable].state += 2;
    w[stable].services.deaf.insert(NSM);
    w.notify(temporary, "web", 5);
    w.pass(secs(20));
    w.restart(secs(1));
    w.pass(secs(20));
    assert_eq!(w.stats().locks, 1);
    w[stable].services.deaf.clear();
    w.pass(secs(30));
    assert_eq!(w.stats().locks, 0);
}

/// Linux sends no state number with a reclaim, so the lock would pass for one of the earlier boot.
#[test]
fn that_check_frees_nothing_that_was_reclaimed_after_our_crash() {
    let (mut w, [stable, temporary, other]) = namesakes(World::default());
    w.hold(stable, whole());
    w.pass(secs(10));
    w[stable].state += 2;
    w[stable].services.deaf.insert(NSM);
    w.notify(temporary, "web", 5);
    w.pass(secs(10));
    w.crash();
    w[stable].services.deaf.clear();
    w[stable].state = 0;
    w.hold(stable, whole().reclaimed());
    w[stable].state = 5;
    w.pass(secs(200));
    assert_eq!(w.lock(other, whole()), Denied);
}

/// No host of 0.1.0 has been probed, and sm-notify tries again only every two minutes.
#[test]
fn that_check_works_for_a_host_that_rebooted_while_we_were_stopped_and_was_never_probed() {
    let (mut w, [stable, temporary, _]) = namesakes(World::default());
    w.hold(stable, whole());
    w[stable].state += 2;
    w.restart(secs(60));
    w.pass(secs(120));
    w.notify(temporary, "web", 5);
    w.pass(secs(2));
    assert_eq!(w.stats().locks, 0);
}

#[test]
fn a_notification_from_elsewhere_spares_what_was_taken_since_the_reboot() {
    let (mut w, [stable, temporary, other]) = namesakes(World::default());
    w.hold(stable, bytes(0, 1));
    w[stable].state += 2;
    w.hold(stable, bytes(1, 1));
    w.notify(temporary, "web", 5);
    w.pass(secs(0));
    assert_eq!((w.held(other, whole()), w.stats().notices_ignored), (Some((1, 1)), 0));
}

#[test]
fn a_clones_reboot_frees_nothing_even_if_both_have_the_same_state_number() {
    for (announced, is_reachable) in [(3, true), (5, true), (5, false)] {
        let (mut w, [first, clone, _]) = namesakes(World::default());
        w.hold(first, whole());
        w.ask(first, SHARE, share(READ, WRITE));
        w.pass(secs(10));
        if !is_reachable {
            w[first].services.deaf.insert(PORTMAP);
        }
        w.notify(clone, "web", announced);
        w.pass(secs(3600));
        assert_eq!((w.stats().locks, w.stats().shares, w.stats().notices_ignored), (1, 1, 1));
    }
}

#[test]
fn the_state_number_of_a_nat_router_is_no_evidence() {
    let (mut w, [router]) = world();
    w[router].state = 5;
    let (mut w, [inside, clone, _]) = namesakes(w);
    w[inside].address = w[router].address;
    w.hold(inside, whole());
    w.pass(secs(10));
    w.restart(secs(1));
    w.notify(clone, "web", 5);
    w.pass(secs(60));
    assert_eq!(w.stats().locks, 1);
}

/// The client at `old` takes a lock, and comes back at `new`, which DNS follows.
fn move_and_reboot(
    w: &mut World,
    [old, new, _]: [HostId; 3],
    at_old: impl FnOnce(&mut Host),
) -> bool {
    w.hold(old, whole());
    w.pass(secs(10));
    w.restart(secs(1));
    w.pass(secs(10));
    at_old(&mut w[old]);
    resolve_to(w, &[new]);
    w.notify(new, "web", 5);
    w.pass(secs(6));
    w.stats().locks == 0
}

fn fall_silent(host: &mut Host) {
    host.services.deaf.insert(PORTMAP);
}

#[test]
fn a_client_is_followed_to_a_new_address_once_the_old_one_is_silent_or_somebody_elses() {
    for at_old in [fall_silent, |host: &mut Host| host.state = 77] {
        let (mut w, hosts) = namesakes(World::default());
        resolve_to(&mut w, &hosts[..1]);
        assert!(move_and_reboot(&mut w, hosts, at_old));
        w.pass(secs(60));
        assert_eq!(
            (w.stats().notices_ignored, w.server.counters().warnings),
            (0, Default::default())
        );
    }
}

#[test]
fn a_client_that_goes_down_before_its_first_probe_is_followed_at_once_too() {
    for down_for in [3, 10] {
        let (mut w, [old, new, _]) = namesakes(World::default());
        resolve_to(&mut w, &[old]);
        w.hold(old, whole());
        fall_silent(&mut w[old]);
        w.pass(secs(down_for));
        resolve_to(&mut w, &[new]);
        w.notify(new, "web", 5);
        w.pass(secs(10));
        assert_eq!(w.stats().locks, 0);
    }
}

#[test]
fn a_client_is_not_followed_on_less_evidence_or_against_the_setting() {
    let (mut w, hosts) = namesakes(World::default());
    resolve_to(&mut w, &hosts[..1]);
    assert!(!move_and_reboot(&mut w, hosts, |_| {}), "the old address has the old number");

    let (mut w, hosts) = namesakes(World::default());
    assert!(!move_and_reboot(&mut w, hosts, fall_silent), "the name never had the old address");

    let (mut w, hosts) = namesakes(World::with(|config| config.follow_moved_clients(false)));
    resolve_to(&mut w, &hosts[..1]);
    assert!(!move_and_reboot(&mut w, hosts, fall_silent), "the setting is off");
}

#[test]
fn a_notification_from_name_dot_local_matches_the_only_such_client_at_its_address() {
    let (mut w, [mac, neighbour, elsewhere]) = world();
    w[mac].name = b"Mac.example.test".into();
    w[neighbour].name = b"mac.other.test".into();
    w[neighbour].address = w[mac].address;
    w.hold(mac, bytes(0, 1));
    w.notify(elsewhere, "mac.local", 5);
    w.notify(mac, "mac.lan", 5);
    assert_eq!(w.stats().locks, 1);
    w.notify(mac, "mac.local", 5);
    assert_eq!(w.stats().locks, 0);

    w.hold(mac, bytes(0, 1));
    w.hold(neighbour, bytes(1, 1));
    w.notify(mac, "mac.local", 7);
    assert_eq!(w.stats().locks, 2);
}

/// The process would take the shared grant for its exclusive wait.
#[test]
fn a_wait_that_was_left_at_another_address_gets_no_grant_while_its_process_waits_again() {
    let (mut w, [first, second, reader]) = namesakes(World::default());
    resolve_to(&mut w, &[first, second]);
    w.hold(reader, whole());
    w.wait(first, whole().shared());
    w.restart(secs(1));
    w.cancel(second, whole().shared());
    w.wait(second, whole());
    w.hold(reader, whole().shared());
    w.pass(secs(70));
    assert_eq!((w.grants(first), w.stats().locks), (vec![], 1));
}

#[test]
fn a_reclaim_whose_record_cannot_be_stored_gets_no_answer_and_may_come_again() {
    let (mut w, [first, second, _]) = namesakes(World::default());
    resolve_to(&mut w, &[first, second]);
    w.hold(first, whole());
    w.crash();
    w.set_disk(Disk::Fails);
    let reclaim = w.send(second, LOCK, whole().reclaimed());
    assert_eq!(w.status(&reclaim), None);
    w.set_disk(Disk::Works);
    w.resend(&reclaim);
    assert_eq!(w.status(&reclaim), Some(Granted));
}

#[test]
fn a_failed_write_leaves_a_second_address_its_whole_right_to_reclaim() {
    let (mut w, [first, second, _]) = namesakes(World::default());
    resolve_to(&mut w, &[first, second]);
    w.hold(first, bytes(0, 1));
    w.hold(first, bytes(5, 1));
    w.crash();
    w.set_disk(Disk::Fails);
    w.send(second, LOCK, bytes(0, 1).reclaimed());
    w.set_disk(Disk::Works);
    w.hold(second, bytes(0, 1).reclaimed());
    w.crash();
    w.hold(second, bytes(5, 1).reclaimed());
}

#[test]
fn a_reclaim_of_what_its_owner_holds_at_another_address_is_confirmed_on_the_same_evidence() {
    for_each_resolution(|mut w, [first, second, _], is_one_client| {
        w.hold(first, whole());
        w.admin(|admin| admin.start_grace());
        assert_eq!(w.lock(second, whole().reclaimed()) == Granted, is_one_client);
        assert_eq!(w.lock(second, whole().by(2).reclaimed()), Denied);
        assert_eq!(w.stats().locks, 1);
    });
}

#[test]
fn a_wait_that_was_left_at_another_address_gets_no_grant_after_a_restart_either() {
    let (mut w, [first, second, reader]) = namesakes(World::default());
    resolve_to(&mut w, &[first, second]);
    w.hold(reader, whole());
    w.wait(first, whole().shared());
    w.wait(second, whole());
    w.restart(secs(1));
    w.hold(reader, whole().shared());
    assert_eq!(w.grants(first), []);
}

#[test]
fn no_grant_is_sent_that_another_mounts_process_at_the_clients_old_address_would_take() {
    let (mut w, [first, second, holder]) = namesakes(World::default());
    resolve_to(&mut w, &[first, second]);
    w.hold(holder, whole());
    w.wait(first, whole());
    w[second].transport = Transport::Tcp;
    w.wait(second, whole());
    w.unlock(holder, whole());
    w.pass(secs(20));
    assert_eq!((w.grants(first), w.grants(second)), (vec![], vec![]));
    assert_eq!(w.lock(second, whole().waiting()), Granted);
}
