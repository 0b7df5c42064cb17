//! Telling a waiter that it has its lock.

use crate::prelude::*;

/// `b` waits for `ask` behind `a`, which then lets go.
fn hand_over(w: &mut World, a: HostId, b: HostId, ask: Ask) {
    w.hold(a, whole());
    w.wait(b, ask);
    w.unlock(a, whole());
}

/// Answers a grant that `host` was deaf to.
fn answer(w: &mut World, host: HostId, copy: usize, status: Status) {
    let grant = w[host].services.grants()[copy].clone();
    w.call(host, granted_res(&grant, status));
}

#[test]
fn a_grant_repeats_the_request_with_a_cookie_of_ours() {
    for (version, length) in [(4, u64::MAX), (4, 7), (3, 0xffff_ffff), (1, 0)] {
        let (mut w, [a, b]) = world();
        let ask = bytes(5, length).by(9).shared().version(version);
        hand_over(&mut w, a, b, ask.clone());
        let [grant] = &w[b].services.grants()[..] else { panic!("not one grant") };
        assert!(grant.cookie != ask.cookie && grant.cookie.len() <= 32);
        assert_eq!(*grant, Ask { cookie: grant.cookie.clone(), name: b"host1".into(), ..ask });
    }
}

#[test]
fn a_grant_goes_back_the_way_that_the_request_came() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut w, [a, b]) = world();
        (w[b].transport, w[b].server) = (transport, "192.0.2.2:4045".parse().unwrap());
        hand_over(&mut w, a, b, whole());
        let way: Vec<_> =
            w[b].services.arrivals.iter().map(|a| (a.port, a.transport, a.from.ip())).collect();
        assert_eq!(way, [111, 32_000].map(|port| (port, transport, ip("192.0.2.2"))));
        let protocol = if transport == Transport::Tcp { 6 } else { 17 };
        assert_eq!(w[b].services.arrivals[0].call.args, words(&[NLM, 4, protocol, 0]));
        assert_eq!(
            w.count(|e| matches!(e, Event::GrantEnded { delivery: Delivery::Accepted, .. })),
            1
        );
    }
}

#[test]
fn the_port_is_found_with_whichever_portmapper_version_the_client_has() {
    for (address, server, has, tried) in [
        ("10.0.0.2:800", SERVER, vec![3], vec![2, 4, 3]),
        ("[2001:db8::2]:800", "[2001:db8::1]:4045", vec![2, 3, 4], vec![4]),
        ("[2001:db8::2]:800", "[2001:db8::1]:4045", vec![2, 3], vec![4, 3]),
    ] {
        for transport in [Transport::Udp, Transport::Tcp] {
            let (mut w, [a, b]) = world();
            (w[b].address, w[b].server) = (address.parse().unwrap(), server.parse().unwrap());
            (w[b].transport, w[b].services.portmap_versions) = (transport, has.clone());
            hand_over(&mut w, a, b, whole());
            let lookups = w[b].services.calls_to(PORTMAP, 3);
            assert_eq!(lookups.iter().map(|a| a.call.version).collect::<Vec<_>>(), tried);
            assert_eq!(w.grants(b).len(), 1);
        }
    }
}

#[test]
fn silence_is_retried_within_two_seconds_and_then_every_five() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut w, [a, b]) = world();
        (w[b].transport, w[b].services.deaf) = (transport, [NLM].into());
        hand_over(&mut w, a, b, whole());
        w.pass(secs(20));
        for arrivals in [w[b].services.calls_to(NLM, GRANTED), w[b].services.lookups_of(NLM)] {
            let times: Vec<_> = arrivals.iter().map(|arrival| arrival.at.as_secs()).collect();
            assert_eq!(times, [0, 1, 3, 7, 12, 17]);
        }
    }
}

#[test]
fn after_silence_a_moved_port_is_found() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut w, [a, b]) = world();
        (w[b].transport, w[b].services.deaf) = (transport, [NLM].into());
        hand_over(&mut w, a, b, whole());
        w[b].services.ports.insert(NLM, 33_000);
        w[b].services.deaf.clear();
        w.pass(secs(60));
        let ports: Vec<_> = w[b].services.calls_to(NLM, GRANTED).iter().map(|a| a.port).collect();
        assert_eq!(ports, [32_000, 33_000]);
    }
}

#[test]
fn a_lock_manager_that_registers_late_gets_its_grant() {
    let (mut w, [a, b]) = world();
    w[b].services.ports.remove(&NLM);
    hand_over(&mut w, a, b, whole());
    w.pass(secs(20));
    w[b].services.ports.insert(NLM, 33_000);
    w.pass(secs(5));
    assert_eq!(w.grants(b).len(), 1);
}

#[test]
fn silence_after_a_grant_has_left_keeps_the_lock_for_good() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    hand_over(&mut w, a, b, whole());
    assert_eq!(w.lock(a, whole()), Denied);
    w.pass(secs(24 * 3600));
    assert_eq!((w.lock(a, whole()), w.stats().outgoing_calls), (Denied, 0));
    assert_eq!(
        w.count(|e| matches!(e, Event::GrantEnded { delivery: Delivery::Unanswered, .. })),
        1
    );
    w.hold(b, whole().waiting());
}

#[test]
fn many_grants_for_a_silent_host_share_its_look_ups() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(PORTMAP);
    w.hold(a, whole());
    (0..300).for_each(|n| w.wait(b, whole().shared().by(n)));
    w.unlock(a, whole());
    w.pass(secs(10));
    assert_eq!(w[b].services.lookups_of(NLM).len(), 4);
    w[b].services.deaf.clear();
    w.pass(secs(5));
    assert_eq!(w.grants(b).len(), 300);
}

#[test]
fn a_refusal_passes_the_lock_on() {
    for refusal in [Denied, NoLocks, Failed] {
        let (mut w, [a, b, c]) = world();
        w[b].services.grant_answer = refusal;
        w.hold(a, whole());
        w.wait(b, whole());
        w.wait(c, whole());
        w.unlock(a, whole());
        assert_eq!((w.grants(b).len(), w.grants(c).len()), (1, 1));
    }
}

#[test]
fn a_client_in_its_own_grace_is_asked_again() {
    let (mut w, [a, b]) = world();
    w[b].services.grant_answer = Grace;
    hand_over(&mut w, a, b, whole());
    assert_eq!(w.lock(a, whole()), Denied);
    w[b].services.grant_answer = Denied;
    w.pass(secs(2));
    w.hold(a, whole());
}

#[test]
fn a_refusal_undoes_just_what_the_grant_added() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    w.hold(b, bytes(0, 10).shared());
    w.hold(a, bytes(10, 10));
    w.wait(b, bytes(0, 100));
    w.unlock(a, whole());
    w.hold(b, bytes(90, 20));
    answer(&mut w, b, 0, Denied);
    assert_eq!(w.held(a, bytes(0, 90)), Some((0, 10)));
    assert_eq!(w.held(a, whole().shared()), Some((90, 20)));
    assert_eq!(w.held(a, bytes(10, 80)), None);
}

#[test]
fn a_grant_downgrades_nothing_until_it_is_accepted() {
    for (status, left) in [(Granted, None), (Denied, Some((0, 10)))] {
        let (mut w, [a, b, c]) = world();
        w[b].services.deaf.insert(NLM);
        w.hold(b, bytes(0, 10));
        w.hold(a, bytes(10, 10));
        w.wait(b, bytes(0, 20).shared());
        w.wait(c, bytes(0, 1).shared());
        w.unlock(a, whole());
        assert_eq!(w.grants(c), []);
        answer(&mut w, b, 0, status);
        assert_eq!(w.held(a, whole().shared()), left);
        assert_eq!(w.grants(c).is_empty(), status == Denied);
    }
}

/// Linux refuses a grant once it has taken an earlier copy, because it no longer waits.
#[test]
fn refusing_a_resend_keeps_the_lock_as_the_first_copy_may_have_been_taken() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    hand_over(&mut w, a, b, whole());
    (w[b].services.deaf, w[b].services.grant_answer) = ([].into(), Denied);
    w.pass(secs(60));
    assert_eq!((w.grants(b).len(), w.lock(a, whole())), (2, Denied));
    assert_eq!(w.count(|e| matches!(e, Event::GrantEnded { delivery: Delivery::InDoubt, .. })), 1);
}

#[test]
fn refusing_every_copy_frees_the_lock_and_refusing_one_twice_does_not() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    hand_over(&mut w, a, b, whole());
    w.pass(secs(2));
    answer(&mut w, b, 1, Denied);
    answer(&mut w, b, 1, Denied);
    assert_eq!(w.lock(a, whole()), Denied);
    answer(&mut w, b, 0, Denied);
    w.hold(a, whole());
}

#[test]
fn a_refusal_comes_too_late_once_the_client_was_told_another_way() {
    for (procedure, told) in [(LOCK, Granted), (CANCEL, Denied)] {
        let (mut w, [a, b]) = world();
        w[b].services.deaf.insert(NLM);
        hand_over(&mut w, a, b, whole());
        assert_eq!(w.ask(b, procedure, whole().waiting()), told);
        answer(&mut w, b, 0, Denied);
        w.pass(secs(60));
        assert_eq!((w.grants(b).len(), w.lock(a, whole())), (1, Denied));
    }
}

#[test]
fn an_unlock_ends_the_grant_and_a_late_acceptance_brings_nothing_back() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    hand_over(&mut w, a, b, bytes(0, 20));
    w.unlock(b, bytes(0, 10));
    w.pass(secs(60));
    answer(&mut w, b, 0, Granted);
    assert_eq!((w.grants(b).len(), w.held(a, whole())), (1, Some((10, 10))));
}

#[test]
fn only_the_client_itself_can_refuse_its_grant() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    hand_over(&mut w, a, b, whole());
    let (grant, xid) =
        (w[b].services.grants().remove(0), w[b].services.calls_to(NLM, GRANTED)[0].call.xid);
    w.call(a, granted_res(&grant, Denied));
    w.send_bytes(a, &encode_reply(xid, &Ok(results(&grant.cookie, Denied))));
    assert_eq!(w.lock(a, whole()), Denied);
}

#[test]
fn a_broken_connection_is_made_again() {
    let (mut w, [a, b]) = world();
    (w[b].transport, w[b].services.deaf) = (Transport::Tcp, [NLM].into());
    hand_over(&mut w, a, b, whole());
    w.open_streams().into_iter().for_each(|stream| w.input(Input::Closed(stream)));
    w[b].services.deaf.clear();
    w.pass(secs(2));
    assert_eq!(w.count(|e| matches!(e, Event::GrantEnded { delivery: Delivery::Accepted, .. })), 1);
}

#[test]
fn an_unlock_before_any_copy_has_left_does_not_end_the_grant() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(PORTMAP);
    w.hold(b, bytes(0, 10));
    w.hold(a, bytes(10, 10));
    w.wait(b, bytes(0, 100));
    w.unlock(a, whole());
    w.unlock(b, bytes(0, 10));
    (w[b].services.deaf, w[b].services.grant_answer) = ([].into(), Denied);
    w.pass(secs(2));
    assert_eq!((w.grants(b), w.held(a, whole())), (vec![(0, 100)], None));
}

/// No client that we know of compares the mode when it matches a grant to a wait.
#[test]
fn a_shared_grant_is_held_back_while_its_owner_waits_for_the_same_bytes_exclusively() {
    let (mut w, [a, b, reader, other_reader]) = world();
    w.hold(a, whole());
    w.wait(reader, whole().shared());
    w.wait(b, whole().shared());
    w.wait(b, whole());
    w.wait(other_reader, whole().shared());
    w.unlock(a, whole());
    assert_eq!([reader, b, other_reader].map(|host| w.grants(host).len()), [1, 0, 1]);
    w.cancel(b, whole());
    assert_eq!(w.grants(b).len(), 1);
}

#[test]
fn a_shared_grant_is_not_sent_again_once_its_owner_waits_to_upgrade() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    hand_over(&mut w, a, b, whole().shared());
    w.hold(a, whole().shared());
    w.wait(b, whole());
    w.pass(secs(60));
    assert_eq!((w.grants(b).len(), w.lock(a, whole())), (1, Denied));
}

#[test]
fn an_unlock_inside_a_grant_frees_that_part_and_leaves_the_rest_to_the_answer() {
    for (status, left) in [(Granted, Some((10, 10))), (Denied, None)] {
        let (mut w, [a, b]) = world();
        w[b].services.deaf.insert(NLM);
        hand_over(&mut w, a, b, bytes(0, 20));
        w.unlock(b, bytes(0, 10));
        assert_eq!(w.held(a, whole()), Some((10, 10)));
        w.pass(secs(2));
        answer(&mut w, b, 0, status);
        assert_eq!((w.grants(b).len(), w.held(a, whole())), (1, left));
    }
}

#[test]
fn a_shared_grant_is_not_sent_again_once_its_owner_waits_out_grace_to_upgrade() {
    let (mut w, [holder, waiter]) = world();
    w.hold(holder, whole());
    w.wait(waiter, whole().shared());
    w[waiter].services.deaf.insert(NLM);
    w.unlock(holder, whole());
    w.local(|local| local.start_grace());
    assert_eq!(w.lock(waiter, whole().waiting()), Grace);
    let sent = w.grants(waiter).len();
    w[waiter].services.deaf.clear();
    w.pass(secs(20));
    assert_eq!((w.grants(waiter).len(), w.stats().locks), (sent, 1));
}

#[test]
fn a_shared_waiter_is_not_granted_while_its_owner_waits_out_grace_for_an_exclusive_lock() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w.wait(b, whole().shared());
    w.local(|local| local.start_grace());
    assert_eq!(w.lock(b, whole().waiting()), Grace);
    w.unlock(a, whole());
    w.pass(secs(600));
    assert_eq!(w.grants(b), []);
}

#[test]
fn a_shared_grant_waits_until_its_owners_exclusive_one_has_been_answered() {
    let (mut w, [holder, waiter]) = world();
    w.hold(holder, whole());
    w.wait(waiter, whole().shared());
    w.wait(waiter, whole());
    w[waiter].services.deaf.insert(PORTMAP);
    w.unlock(holder, whole());
    assert_eq!((w.stats().locks, w.stats().waiters), (1, 1));
    w[waiter].services.deaf.clear();
    w[waiter].services.grant_answer = Denied;
    w.pass(secs(2));
    let modes: Vec<_> = w[waiter].services.grants().iter().map(|grant| grant.exclusive).collect();
    assert!(modes.ends_with(&[true, false]) && w.stats().waiters == 0, "{modes:?}");
}

/// The client would take it for the grant of its next wait, whatever the mode.
#[test]
fn a_grant_that_is_withdrawn_while_it_waits_for_the_store_never_leaves() {
    let (mut w, [a, b]) = World::with(|config| config.durable_locks(true)).and_hosts();
    w.hold(a, whole().of("other"));
    w.wait(b, whole().of("other"));
    w.hold(a, whole());
    w.wait(b, whole());
    // The server now knows the port, so no lookup delays the next grant.
    w.unlock(a, whole().of("other"));
    let sent = w.grants(b).len();
    w.set_disk(Disk::Hangs);
    w.send(a, UNLOCK, whole());
    w.send(b, UNLOCK, whole());
    w.set_disk(Disk::Works);
    assert_eq!((w.grants(b).len(), w.held(a, whole())), (sent, None));
}

#[test]
fn a_shared_grant_is_not_sent_again_while_an_exclusive_request_waits_for_the_store() {
    let (mut w, [a, b]) = world();
    w[b].services.deaf.insert(NLM);
    hand_over(&mut w, a, b, whole().shared());
    w[b].state += 2;
    w.set_disk(Disk::Hangs);
    w.send(b, LOCK, whole().waiting());
    w.pass(secs(8));
    assert_eq!(w.grants(b).len(), 1);
}

/// The client would take the shared grant for its exclusive wait, and so downgrade its lock.
#[test]
fn an_exclusive_lock_that_a_poll_finds_ends_its_owners_shared_wait_for_those_bytes() {
    let (mut w, [holder, waiter]) = world();
    w.hold(holder, whole());
    w.wait(waiter, whole().shared());
    w.wait(waiter, whole());
    w[waiter].services.deaf.insert(NLM);
    w.unlock(holder, whole());
    w[waiter].services.deaf.clear();
    w.hold(waiter, whole().waiting());
    assert_eq!(w.lock(holder, whole().shared()), Denied);
}

#[test]
fn an_accepted_exclusive_grant_ends_its_owners_shared_wait_for_those_bytes() {
    let (mut w, [holder, waiter]) = world();
    w.hold(holder, whole());
    w.wait(waiter, whole().shared());
    w.wait(waiter, whole());
    w.unlock(holder, whole());
    assert_eq!(w.lock(holder, whole().shared()), Denied);
}
