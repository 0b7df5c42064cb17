//! The embedding server has a say in each request.

use std::sync::mpsc::{self, Receiver};
use std::sync::{Arc, Mutex};

use lockward_core::gate::{Action, Ticket, Verdict, Veto};
use lockward_core::{Access, Mode, Share, Stats};

use crate::prelude::*;

/// Puts off every request for a handle that starts with "slow".
fn slow_gate(w: &mut World) -> Receiver<Ticket> {
    let (sender, tickets) = mpsc::channel();
    w.server.set_gate(move |inquiry| match inquiry.handle.starts_with(b"slow") {
        true => sender.send(inquiry.ticket).map_or(Verdict::Allow, |()| Verdict::Later),
        false => Verdict::Allow,
    });
    tickets
}

fn decide(w: &mut World, ticket: Ticket, verdict: Verdict) {
    w.embed(|server, now| server.decide(now, ticket, verdict));
}

#[test]
fn the_gate_is_shown_the_handle_the_peer_the_credentials_and_the_action() {
    let ((mut w, [a]), (sender, seen)) = (world(), mpsc::channel());
    let peer = w[a].address;
    w.server.set_gate(move |inquiry| {
        let unix = inquiry.credentials.unwrap();
        assert_eq!(
            (inquiry.handle, inquiry.peer, unix.machine()),
            (&b"file"[..], peer, &b"client"[..])
        );
        assert_eq!(
            (unix.uid(), unix.gid(), unix.groups().collect()),
            (Call::UID, 100, vec![100, 27])
        );
        sender.send(inquiry.action).unwrap();
        Verdict::Allow
    });
    for procedure in [TEST, LOCK + MSG, NM_LOCK, CANCEL, UNLOCK, SHARE, UNSHARE, FREE_ALL] {
        let sent = w.send(a, procedure, share(READ, WRITE).shared());
        w.resend(&sent);
    }
    let (lock, share) =
        (Action::Lock(Mode::Shared), Action::Share(Share::new(Access::Read, Access::Write)));
    let expected = [
        Action::Test(Mode::Shared),
        lock,
        lock,
        Action::Release,
        Action::Release,
        share,
        Action::Release,
    ];
    assert_eq!(seen.try_iter().collect::<Vec<_>>(), expected);
}

#[test]
fn two_handles_of_one_file_conflict_and_a_grant_has_the_handle_that_was_sent() {
    let (mut w, [a, b]) = world();
    w.server.set_gate(|inquiry| Verdict::AllowAs(inquiry.handle[..1].into()));
    w.hold(a, whole().of("1a"));
    w.hold(b, whole().of("2a"));
    assert_eq!(w.ask(a, SHARE, share(READ, READ).of("1a")), Granted);
    assert_eq!(w.ask(b, SHARE, share(READ, 0).of("1b")), Denied);
    w.wait(b, whole().of("1b"));
    w.unlock(a, whole().of("1c"));
    assert_eq!(w[b].services.grants()[0].file, b"1b");
}

#[test]
fn a_veto_is_told_in_each_versions_terms_and_leaves_no_trace() {
    for (veto, status) in
        [(Veto::StaleHandle, Stale), (Veto::ReadOnly, ReadOnly), (Veto::Failed, Failed)]
    {
        let (mut w, [a]) = world();
        w.server.set_gate(move |_| Verdict::Refuse(veto));
        for procedure in [TEST, LOCK, CANCEL, UNLOCK, SHARE, UNSHARE] {
            assert_eq!(w.ask(a, procedure, whole()), status);
            assert_eq!(w.ask(a, procedure, whole().version(3)), NoLocks);
        }
        assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::Vetoed(veto))));
        assert_eq!(w.stats().hosts, 0);
    }
}

#[test]
fn a_verdict_may_come_later_and_nothing_else_waits_for_it() {
    let (mut w, [a, b]) = world();
    let tickets = slow_gate(&mut w);
    let slow = w.send(a, LOCK, whole().of("slow"));
    w.resend(&slow);
    assert_eq!(w.last_outcome(), Some(Outcome::Dropped(Discard::InProgress)));
    w.hold(a, whole().of("quick"));
    let other_owner = w.send(a, TEST, whole().of("slow").by(2));
    let [first, second] = tickets.try_iter().collect::<Vec<_>>()[..] else { panic!("not two") };
    decide(&mut w, second, Verdict::Allow);
    assert_eq!((w.status(&other_owner), w.status(&slow)), (Some(Granted), None));

    decide(&mut w, first, Verdict::AllowAs("file".into()));
    decide(&mut w, first, Verdict::Refuse(Veto::Failed));
    assert_eq!(
        (w.status(&slow), w.status(&slow), w.lock(b, whole())),
        (Some(Granted), None, Denied)
    );
}

#[test]
fn one_owners_requests_for_one_handle_run_in_order_whichever_is_decided_first() {
    let (mut w, [a]) = world();
    let tickets = slow_gate(&mut w);
    let sent = [UNLOCK, LOCK].map(|procedure| w.send(a, procedure, whole().of("slow")));
    for ticket in tickets.try_iter().collect::<Vec<_>>().into_iter().rev() {
        assert_eq!(w.stats().locks, 0);
        decide(&mut w, ticket, Verdict::Allow);
    }
    assert_eq!((sent.map(|sent| w.status(&sent)), w.stats().locks), ([Some(Granted); 2], 1));
}

#[test]
fn a_forgotten_ticket_is_dropped_in_time_with_all_behind_it() {
    let (mut w, [a]) = world();
    let tickets = slow_gate(&mut w);
    let forgotten = w.send(a, UNLOCK, whole().of("slow"));
    let ticket = tickets.try_recv().unwrap();
    drop(tickets);
    // If this ran, the next copy of the UNLOCK would free it.
    let next = w.send(a, LOCK, whole().of("slow"));
    w.pass(secs(30));
    decide(&mut w, ticket, Verdict::Allow);
    assert_eq!(w.last_outcome(), Some(Outcome::Dropped(Discard::Undecided)));
    for sent in [forgotten, next] {
        assert_eq!(w.status(&sent), None);
        w.resend(&sent);
        assert_eq!(w.status(&sent), Some(Granted));
    }
}

#[test]
fn the_gate_is_asked_no_more_than_the_limit_allows_and_one_peer_gets_only_a_part() {
    let (mut w, [a, b]) = limited(Limit::Inquiries, 8);
    let tickets = slow_gate(&mut w);
    (0..20).for_each(|svid| _ = w.send(a, LOCK, whole().of("slow").by(svid)));
    assert_eq!((tickets.try_iter().count(), w.reached(Limit::Inquiries)), (2, true));
    w.hold(b, whole());
}

#[test]
fn an_undecided_request_does_not_outlive_its_hosts_reboot_even_if_it_is_the_first() {
    for (procedure, reboot) in [(LOCK, notify("host0", 5)), (SHARE, whole().call(FREE_ALL))] {
        let (mut w, [a]) = world();
        let tickets = slow_gate(&mut w);
        w.send(a, procedure, whole().of("slow"));
        w.call(a, reboot);
        decide(&mut w, tickets.try_recv().unwrap(), Verdict::Allow);
        assert_eq!(w.stats().hosts, 0);
    }
}

#[test]
fn grace_waits_for_a_reclaim_that_came_in_time_but_not_for_a_later_one() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole().of("slow"));
    w.crash();
    let tickets = slow_gate(&mut w);
    w.pass(secs(80));
    let in_time = w.send(a, LOCK, bytes(0, 1).of("slow").reclaimed());
    w.pass(secs(20));
    w.send(a, LOCK, bytes(1, 1).of("slow").by(2).reclaimed());
    assert_eq!(w.lock(b, whole()), Grace);
    decide(&mut w, tickets.try_recv().unwrap(), Verdict::Allow);
    w.pass(secs(1));
    assert_eq!((w.status(&in_time), w.lock(b, whole())), (Some(Granted), Granted));
}

#[test]
fn a_verdict_that_crosses_its_files_deletion_takes_no_lock() {
    let (mut w, [a]) = world();
    let tickets = slow_gate(&mut w);
    let before = w.send(a, LOCK, whole().of("slow"));
    w.local(|local| local.free_file(b"inode"));
    let after = w.send(a, LOCK, whole().of("slow, and a new file"));
    tickets
        .try_iter()
        .collect::<Vec<_>>()
        .into_iter()
        .for_each(|t| decide(&mut w, t, Verdict::AllowAs("inode".into())));
    assert_eq!((w.status(&before), w.status(&after)), (Some(Stale), Some(Granted)));
}

#[test]
fn a_lock_that_was_allowed_does_not_land_on_a_file_deleted_since() {
    let (mut w, [a]) = world();
    w.server.set_gate(|_| Verdict::AllowAs("inode".into()));
    w.set_disk(Disk::Hangs);
    let sent = w.send(a, LOCK, whole());
    w.local(|local| local.free_file(b"inode"));
    w.set_disk(Disk::Works);
    assert_eq!((w.status(&sent), w.stats().locks), (Some(Stale), 0));
}

/// A gate whose verdict the story can change.
fn changing_gate(w: &mut World, first: Verdict) -> Arc<Mutex<Verdict>> {
    let verdict = Arc::new(Mutex::new(first));
    let current = verdict.clone();
    w.server.set_gate(move |_| current.lock().unwrap().clone());
    verdict
}

#[test]
fn a_holder_can_release_through_a_handle_that_the_gate_now_refuses_even_after_a_restart() {
    for first in [Verdict::Allow, Verdict::AllowAs("inode".into())] {
        for (veto, restarts) in
            [(Veto::StaleHandle, 0), (Veto::StaleHandle, 2), (Veto::ReadOnly, 0)]
        {
            let (mut w, [a, b]) = world();
            changing_gate(&mut w, first.clone());
            w.hold(a, whole());
            w.wait(b, whole());
            assert_eq!(w.ask(a, SHARE, share(READ, WRITE)), Granted);
            for _ in 0..restarts {
                w.restart(secs(1));
            }
            changing_gate(&mut w, Verdict::Refuse(veto));
            assert_eq!(w.cancel(b, whole()), Granted);
            w.unlock(a, whole());
            assert_eq!(w.ask(a, UNSHARE, share(READ, WRITE)), Granted);
            let Stats { locks, waiters, shares, .. } = w.stats();
            assert_eq!([locks, waiters, shares], [0; 3]);
            // With nothing left on the file, the gate's answer stands.
            assert_ne!(w.ask(a, UNLOCK, whole()), Granted);
        }
    }
}

#[test]
fn a_gate_can_still_deny_a_release() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    changing_gate(&mut w, Verdict::Refuse(Veto::Failed));
    assert_eq!((w.ask(a, UNLOCK, whole()), w.stats().locks), (Failed, 1));
}

#[test]
fn each_holder_releases_the_file_that_the_handle_named_when_it_locked() {
    let (mut w, [a, b]) = world();
    let verdict = changing_gate(&mut w, Verdict::AllowAs("old".into()));
    w.hold(a, whole());
    *verdict.lock().unwrap() = Verdict::AllowAs("new".into());
    w.hold(b, whole());
    w.unlock(a, whole());
    assert_eq!((w.stats().locks, w.lock(a, whole())), (1, Denied));
    w.unlock(b, whole());
    assert_eq!(w.stats().locks, 0);
}
