//! Waiters that have died, that sit behind NAT, or that cancel while their grant is on its way.

use crate::prelude::*;

/// The second host is first in line behind the first, and the third is next.
fn line_up(first_wait: u32, prepare: impl FnOnce(&mut Host)) -> (World, [HostId; 3]) {
    let (mut w, hosts @ [holder, waiter, next]) = world();
    prepare(&mut w[waiter]);
    w.hold(holder, whole());
    w.send(waiter, first_wait, whole().waiting());
    w.wait(next, whole());
    (w, hosts)
}

fn polls_warned_of(w: &World) -> u64 {
    w.server.counters().warnings.granted_by_polling
}

#[test]
fn a_waiter_that_no_grant_has_reached_loses_its_turn_after_two_missed_polls() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut w, [holder, dead, next]) = line_up(LOCK, |dead| dead.transport = transport);
        w[dead].services.deaf.insert(PORTMAP);
        w.unlock(holder, whole());
        w.pass(secs(64));
        assert_eq!(w.grants(next), []);
        w.pass(secs(1));
        assert_eq!((w.grants(next).len(), w.server.counters().grants.undeliverable), (1, 1));
        w[dead].services.deaf.clear();
        w.pass(secs(3600));
        assert_eq!(w.grants(dead), []);
    }
}

#[test]
fn a_waiter_that_died_long_ago_holds_the_line_up_for_ten_seconds() {
    let (mut w, [holder, dead, next]) = line_up(LOCK, |_| {});
    w[dead].services.deaf.insert(PORTMAP);
    w.pass(secs(600));
    w.unlock(holder, whole());
    w.pass(secs(10));
    assert_eq!(w.grants(next).len(), 1);
}

#[test]
fn a_waiter_behind_a_firewall_finds_its_lock_at_its_next_poll_and_is_warned_of() {
    for (deaf, waited) in [(PORTMAP, 5), (PORTMAP, 60), (NLM, 5), (NLM, 40)] {
        let (mut w, [holder, waiter, next]) = line_up(LOCK, |_| {});
        w[waiter].services.deaf.insert(deaf);
        w.unlock(holder, whole());
        w.pass(secs(waited));
        w.hold(waiter, whole().waiting());
        w.pass(secs(600));
        assert_eq!((w.grants(next).len(), polls_warned_of(&w)), (0, 1));
    }
}

#[test]
fn a_poll_that_only_crosses_its_grant_is_not_warned_of() {
    let (mut w, [holder, waiter, _]) = line_up(LOCK, |_| {});
    w[waiter].services.deaf.insert(NLM);
    w.unlock(holder, whole());
    w.hold(waiter, whole().waiting());
    assert_eq!(polls_warned_of(&w), 0);
}

#[test]
fn a_grant_that_an_earlier_run_may_have_sent_is_never_undone() {
    let (mut w, [holder, waiter, next]) = line_up(LOCK, |_| {});
    w[waiter].services.deaf.insert(NLM);
    w.unlock(holder, whole());
    w[waiter].services.deaf.insert(PORTMAP);
    w.restart(secs(1));
    w.pass(secs(600));
    assert_eq!(w.grants(next), []);
}

/// The second host's router refuses its grant. It asks again, and its turn comes a second time.
fn refused_twice() -> (World, [HostId; 3]) {
    let (mut w, hosts @ [holder, inside, next]) =
        line_up(LOCK, |inside| inside.services.grant_answer = Denied);
    w.unlock(holder, whole());
    w.pass(secs(30));
    w.wait(inside, whole());
    w.wait(holder, whole());
    w.unlock(next, whole());
    (w, hosts)
}

#[test]
fn a_refused_waiter_that_asks_again_keeps_its_next_grant_until_it_polls() {
    let (mut w, [holder, inside, _]) = refused_twice();
    w.pass(secs(30));
    w.hold(inside, whole().waiting());
    w.pass(secs(600));
    assert_eq!((w.grants(holder).len(), polls_warned_of(&w)), (0, 1));
}

#[test]
fn that_grant_passes_on_if_the_waiter_cancels_or_stops_polling() {
    let (mut w, [holder, inside, _]) = refused_twice();
    assert_eq!((w.cancel(inside, whole()), w.grants(holder).len()), (Granted, 1));
    let (mut w, [holder, _, _]) = refused_twice();
    w.pass(secs(65));
    assert_eq!(w.grants(holder).len(), 1);
}

#[test]
fn a_waiter_that_refused_because_it_had_given_up_starts_afresh() {
    let (mut w, [holder, waiter, next]) =
        line_up(LOCK, |waiter| waiter.services.grant_answer = Denied);
    w.unlock(holder, whole());
    w.cancel(waiter, whole());
    w.unlock(next, whole());
    w.hold(waiter, whole().waiting());
    assert_eq!(polls_warned_of(&w), 0);
}

/// macOS ignores the status of CANCEL, so it never releases a lock that was kept for it.
#[test]
fn a_cancel_msg_that_crosses_a_grant_leaves_the_lock_only_if_an_acceptance_follows() {
    for answer in [Some(Denied), None, Some(Granted)] {
        for waited in [0, 2] {
            let (mut w, [holder, mac, next]) = line_up(LOCK + MSG, |_| {});
            w[mac].services.deaf.insert(NLM);
            w.unlock(holder, whole());
            w.pass(secs(waited));
            w.send(mac, CANCEL + MSG, whole().waiting());
            let grants = w[mac].services.grants();
            if let Some(answer) = answer {
                w.call(mac, granted_res(&grants[0], answer));
            }
            w.pass(secs(6));
            assert_eq!(w.grants(next).is_empty(), answer == Some(Granted));
            assert_eq!(w.grants(mac).len(), grants.len());
        }
    }
}

#[test]
fn a_cancelled_grant_is_undone_even_if_its_process_waits_again_in_the_other_mode() {
    let (mut w, [holder, mac]) = world();
    w.hold(holder, whole());
    w.send(mac, LOCK + MSG, whole().shared().waiting());
    w[mac].services.deaf.insert(NLM);
    w.hold(holder, whole().shared());
    w.send(mac, CANCEL + MSG, whole().shared().waiting());
    w.send(mac, LOCK + MSG, whole().waiting());
    w.send(mac, CANCEL + MSG, whole().waiting());
    w.pass(secs(6));
    assert_eq!(w.lock(holder, whole()), Granted);
}

#[test]
fn a_cancel_msg_counts_after_the_grant_has_timed_out_and_across_a_restart() {
    for (waited, restarts) in [(40, false), (0, true)] {
        let (mut w, [holder, mac, next]) = line_up(LOCK + MSG, |_| {});
        w[mac].services.deaf.insert(NLM);
        w.unlock(holder, whole());
        w.pass(secs(waited));
        w.send(mac, CANCEL + MSG, whole().waiting());
        if restarts {
            w.restart(secs(1));
        }
        w.pass(secs(1));
        assert_eq!(w.grants(next).len(), 1);
    }
}

#[test]
fn a_cancelled_grant_is_undone_at_a_restart_even_if_its_process_has_locked_a_part_of_it() {
    for is_durable in [false, true] {
        let (mut w, [holder, mac]) =
            World::with(|config| config.durable_locks(is_durable)).and_hosts();
        w.hold(holder, whole());
        w.send(mac, LOCK + MSG, bytes(0, 2).waiting());
        w[mac].services.deaf.insert(NLM);
        w.unlock(holder, whole());
        w.send(mac, CANCEL + MSG, bytes(0, 2).waiting());
        w.send(mac, LOCK + MSG, bytes(0, 1).shared());
        w.restart(secs(1));
        assert_eq!(w.held(holder, bytes(1, 1)), None);
    }
}
