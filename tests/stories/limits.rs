//! Each limit takes effect, and names itself.

use lockward_core::Config;

use crate::prelude::*;

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    let error = |builder: lockward_core::ConfigBuilder| builder.build().unwrap_err().to_string();
    assert!(error(Config::builder("")).contains("name"));
    assert!(error(Config::builder([b'a'; 1025])).contains("1025"));
    assert!(error(Config::builder("a").limit(Limit::Hosts, 0)).contains("hosts"));
    assert!(error(Config::builder("a").limit(Limit::MessageBytes, 40)).contains("message-bytes"));
}

#[test]
fn locks_in_all_with_waiters_and_shares() {
    let (mut w, [a, b]) = limited(Limit::Locks, 3);
    w.hold(a, whole());
    w.wait(b, whole());
    w.ask(a, SHARE, share(READ, 0));
    assert_eq!(w.lock(b, whole().of("other")), NoLocks);
    assert_eq!(w.lock(b, whole().by(2).waiting()), NoLocks);
    assert_eq!(w.ask(b, SHARE, share(READ, 0)), NoLocks);
    assert!(w.reached(Limit::Locks));
    w.unlock(a, whole());
    assert_eq!(w.grants(b).len(), 1);
    w.hold(b, whole().of("other"));
}

#[test]
fn locks_per_host() {
    let (mut w, [a, b]) = limited(Limit::LocksPerHost, 2);
    w.hold(a, whole().of("1"));
    w.hold(a, whole().of("2").by(2));
    assert_eq!(w.lock(a, whole().of("3").by(3)), NoLocks);
    assert!(w.reached(Limit::LocksPerHost));
    w.hold(b, whole().of("3"));
}

#[test]
fn locks_per_file() {
    let (mut w, [a, b, c]) = limited(Limit::LocksPerFile, 2);
    w.hold(a, whole().shared());
    w.hold(b, whole().shared());
    assert_eq!(w.lock(c, whole().shared()), NoLocks);
    assert!(w.reached(Limit::LocksPerFile));
    w.hold(c, whole().of("other"));
}

#[test]
fn at_a_limit_a_request_that_adds_no_lock_is_granted() {
    let (mut w, [a]) = limited(Limit::Locks, 1);
    for ask in [bytes(0, 10), bytes(0, 10), bytes(10, 10), bytes(0, 20).shared()] {
        w.hold(a, ask);
    }
    assert_eq!(w.lock(a, bytes(5, 1)), NoLocks);
}

#[test]
fn an_unlock_is_never_refused_and_cannot_grow_the_table_without_bound() {
    let (mut w, [a, b]) = limited(Limit::LocksPerFile, 3);
    w.hold(a, whole());
    (1..100).for_each(|n| w.unlock(a, bytes(10 * n, 1)));
    assert_eq!((w.stats().locks, w.held(b, bytes(50, 1))), (6, None));
    assert!(w.held(b, bytes(60, 1)).is_some() && w.reached(Limit::LocksPerFile));
    w.unlock(a, whole());
    assert_eq!(w.stats().locks, 0);
}

#[test]
fn waiters_per_file() {
    let (mut w, [a, b]) = limited(Limit::WaitersPerFile, 2);
    w.hold(a, whole());
    [1, 2, 1].into_iter().for_each(|svid| w.wait(b, whole().by(svid)));
    assert_eq!(w.lock(b, whole().by(3).waiting()), NoLocks);
    assert!(w.reached(Limit::WaitersPerFile));
}

#[test]
fn hosts_in_all() {
    let (mut w, [a, b]) = limited(Limit::Hosts, 1);
    w.hold(a, bytes(0, 1));
    assert_eq!([LOCK, NM_LOCK].map(|procedure| w.ask(b, procedure, bytes(1, 1))), [NoLocks; 2]);
    assert!(w.reached(Limit::Hosts));
    w.unlock(b, whole());
    w.unlock(a, whole());
    w.pass(secs(301));
    w.hold(b, whole());
}

#[test]
fn hosts_per_address() {
    let (mut w, [a, neighbour, b]) = limited(Limit::HostsPerAddress, 1);
    w[neighbour].address = w[a].address;
    w.hold(a, whole().shared());
    assert_eq!(w.lock(neighbour, whole().shared()), NoLocks);
    assert!(w.reached(Limit::HostsPerAddress));
    w.hold(b, whole().shared());
}

#[test]
fn addresses_per_host() {
    let (mut w, [a]) = limited(Limit::AddressesPerHost, 1);
    w.hold(a, whole());
    w[a].server = "192.0.2.2:4045".parse().unwrap();
    assert_eq!(w.lock(a, whole().of("other")), NoLocks);
    assert!(w.reached(Limit::AddressesPerHost));
}

#[test]
fn monitors_and_pending_writes() {
    for (limit, disk) in [(Limit::Monitors, Disk::Works), (Limit::PendingWrites, Disk::Hangs)] {
        let (mut w, [lockd]) = limited(limit, 1);
        w[lockd].address = "127.0.0.1:800".parse().unwrap();
        w.set_disk(disk);
        w.try_call(lockd, monitor(SM_MON, "a", 0));
        assert_eq!(w.call(lockd, monitor(SM_MON, "b", 0))[..4], words(&[1]));
        assert!(w.reached(limit));
    }
}

#[test]
fn connections() {
    let (mut w, [a]) = limited(Limit::Connections, 2);
    let streams = [(); 3].map(|()| w.connect(a));
    assert_eq!(streams.map(|stream| w.is_open(stream)), [true, true, false]);
    assert!(w.reached(Limit::Connections));
    w.input(Input::Closed(streams[0]));
    let again = w.connect(a);
    assert!(w.is_open(again));
}

#[test]
fn message_bytes() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut w, [a]) = world();
        w[a].transport = transport;
        let mut message = Call::new((NLM, 4, 0), vec![]).encode();
        for (length, answered) in [(8192, true), (8193, false)] {
            message.resize(length, 0);
            w.send_bytes(a, &message);
            assert_eq!(
                (w.reply(a, 0).is_some(), w.reached(Limit::MessageBytes)),
                (answered, !answered)
            );
        }
    }
}

#[test]
fn a_record_that_claims_too_much_closes_its_connection_at_once() {
    let (mut w, [a]) = world();
    let stream = w.connect(a);
    w.input(Input::Received { stream, bytes: &[0xff; 4] });
    assert!(!w.is_open(stream) && w.reached(Limit::MessageBytes));
}

#[test]
fn names_handles_owners_and_cookies_have_at_most_1024_bytes() {
    let (mut w, [a]) = world();
    let long = || vec![b'x'; 1024];
    let longest = Ask { name: long(), file: long(), owner: long(), cookie: long(), ..whole() };
    assert_eq!(longest.results(LOCK, &w.call(a, longest.call(LOCK))).0, Granted);
    for field in 0..4 {
        let mut ask = longest.clone();
        [&mut ask.name, &mut ask.file, &mut ask.owner, &mut ask.cookie][field].push(b'x');
        assert_eq!(w.try_call(a, ask.call(LOCK)), Some(Err(vec![0, 4])));
    }
}

#[test]
fn unread_bytes() {
    let (mut w, [a]) = limited(Limit::UnreadBytes, 5000);
    assert_eq!(w.server.unread_limit(), 5000);
    w[a].transport = Transport::Tcp;
    w.send(a, TEST + MSG, whole());
    let (dialled, accepted) = (w.open_streams()[0], w.connect(a));
    [dialled, accepted].into_iter().for_each(|stream| w.input(Input::Stalled(stream)));
    assert_eq!((w.open_streams(), w.reached(Limit::UnreadBytes)), (vec![accepted], true));
}

#[test]
fn replay_bytes() {
    let (mut w, [a]) = limited(Limit::ReplayBytes, 4096);
    let sent: Vec<_> = (0..500).map(|_| w.send(a, TEST, whole())).collect();
    assert!((1..=4096).contains(&w.stats().replay_bytes));
    for (index, outcome) in [(499, Outcome::Replayed), (0, Outcome::Done)] {
        w.resend(&sent[index]);
        assert_eq!(w.last_outcome(), Some(outcome));
    }
}

#[test]
fn deferred_bytes() {
    let (mut w, [a]) = limited(Limit::DeferredBytes, 2000);
    w.set_disk(Disk::Hangs);
    let sent: Vec<_> = (0..20).map(|n| w.send(a, LOCK, bytes(2 * n, 1))).collect();
    assert!(w.reached(Limit::DeferredBytes));
    w.set_disk(Disk::Works);
    assert_eq!((w.status(&sent[0]), w.status(&sent[19])), (Some(Granted), None));
    w.resend(&sent[19]);
    assert_eq!(w.status(&sent[19]), Some(Granted));
}

#[test]
fn unsent_results() {
    let (mut w, [a]) = limited(Limit::UnsentResults, 2);
    w[a].services.deaf.insert(PORTMAP);
    (0..5).for_each(|_| _ = w.send(a, TEST + MSG, whole()));
    assert_eq!((w.stats().outgoing_calls, w.reached(Limit::UnsentResults)), (2, true));
}

#[test]
fn name_lookups_of_which_one_sender_gets_only_a_part() {
    let (mut w, [a, b]) = limited(Limit::NameLookups, 32);
    w.hold(a, whole());
    w.slow_lookups = Some(vec![]);
    (0..9).for_each(|n| _ = w.try_call(a, notify(format!("n{n}"), 5)));
    assert_eq!((w.slow_lookups.iter().flatten().count(), w.reached(Limit::NameLookups)), (2, true));
    w.try_call(b, notify("another", 5));
    assert_eq!(w.slow_lookups.iter().flatten().count(), 3);
}

#[test]
fn keeping_shared_grants_between_exclusive_locks_cannot_grow_the_table_without_bound() {
    const END: u64 = 1 << 20;
    let (mut w, [a, b]) = limited(Limit::LocksPerHost, 20);
    w[b].services.deaf.insert(NLM);
    w.hold(a, bytes(END, 100));
    w.hold(b, bytes(0, END));
    (1..=10).for_each(|round| w.wait(b, bytes(0, END + round).shared()));
    // Each round makes every piece exclusive, halves it, and has a grant fill the gaps.
    for round in 1..=10 {
        let size = END >> (round - 1);
        for offset in (0..END).step_by(size as usize) {
            w[b].state += 2;
            w.lock(b, bytes(offset, size));
        }
        (0..END).step_by(size as usize).for_each(|at| w.unlock(b, bytes(at + size / 2, size / 2)));
        // A wait with an earlier state number would get no grant.
        w.wait(b, bytes(0, END + round).shared());
        w.unlock(a, bytes(END + round - 1, 1));
        assert_eq!(w.cancel(b, bytes(0, END + round).shared()), Denied);
        w.unlock(b, bytes(END, 0));
    }
    assert!(w.stats().locks <= 2 * 20 + 1, "{}", w.stats().locks);
    w.unlock(b, whole());
    assert_eq!(w.stats().locks, 1);
}

#[test]
fn one_address_cannot_keep_all_the_connections_from_another() {
    let (mut w, [greedy, b]) = limited(Limit::Connections, 4);
    let held = [(); 4].map(|()| w.connect(greedy));
    let others = [(); 3].map(|()| w.connect(b));
    assert_eq!(held.map(|stream| w.is_open(stream)), [false, false, true, true]);
    assert_eq!(others.map(|stream| w.is_open(stream)), [true, true, false]);
}

#[test]
fn a_forged_wait_makes_us_send_its_victim_only_a_few_calls() {
    for (deaf, most) in [(PORTMAP, 8), (NLM, 16)] {
        let (mut w, [attacker, victim]) = world();
        w[victim].services.deaf.insert(deaf);
        w.hold(attacker, whole());
        w.wait(victim, whole());
        w.unlock(attacker, whole());
        w.pass(secs(24 * 3600));
        let victim = &w[victim].services;
        assert_eq!(victim.lookups_of(NLM).len() + victim.grants().len(), most);
    }
}

#[test]
fn the_memory_of_a_crowd_is_given_back_once_it_has_left() {
    let size = |w: World| -allocation_counter::measure(|| drop(w.server)).bytes_current;
    let (mut w, [a]) = world();
    for n in 0..5000 {
        w[a].name = format!("host{}", n % 1000).into();
        w.hold(a, whole().of(n.to_string()).by(n));
        w.wait(a, whole().of(n.to_string()).by(n + 1));
    }
    (0..1000).for_each(|n| w.notify(a, format!("host{n}"), 5));
    w.pass(secs(3600));
    let kept = size(w) - size(World::default());
    // Each host leaves its slot of 120 bytes, and each emptied map a node.
    assert!(kept < 144 << 10, "{kept}");
}

#[test]
fn locking_testing_and_unlocking_allocate_nothing_once_the_buffers_have_grown() {
    use lockward_core::{Input, Machine, Path, Time};

    let (mut w, [a]) = limited(Limit::ReplayBytes, 4096);
    assert_eq!(w.lock(a, bytes(100, 1)), Granted);
    let (path, name) = (Path::new(w[a].server, w[a].address), w[a].name.clone());
    let ask = Ask { name, state: w[a].state, ..bytes(0, 1).by(2) };
    let calls: Vec<_> = (1000..1600)
        .zip([LOCK, TEST, UNLOCK].into_iter().cycle())
        .map(|(xid, procedure)| Call { xid, ..ask.call(procedure) }.encode())
        .collect();
    let mut run = |calls: &[Vec<u8>]| {
        for bytes in calls {
            w.server.handle(Time::ZERO, Input::Datagram { path, bytes });
            while w.server.poll().is_some() {}
        }
    };
    run(&calls[..300]);
    assert_eq!(allocation_counter::measure(|| run(&calls[300..])).count_total, 0);
    assert_eq!(w.server.counters().nlm.counts().map(|(.., count)| count).sum::<u64>(), 601);
}
