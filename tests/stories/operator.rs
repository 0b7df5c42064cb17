//! What an operator sees and does.

use lockward_core::admin::{
    Claim, Cleared, Effect, Listing, NoSingleHost, Reclaim, State, StoreHealth, Target,
};
use lockward_core::local::Holder;
use lockward_core::{FileHandle, Mode, Range};

use crate::prelude::*;

fn all(w: &mut World, mut listing: Listing) -> Vec<Claim> {
    std::iter::from_fn(|| w.admin(|admin| admin.list(&mut listing))).flatten().collect()
}

fn name(holder: &Holder) -> String {
    match holder {
        Holder::Nlm { host, svid, .. } => format!("{}/{svid}", host.name()),
        _ => "local".into(),
    }
}

fn listed(w: &mut World, listing: Listing) -> Vec<String> {
    let show = |claim: Claim| {
        let what = match claim.state {
            State::Held { range, mode, .. } => format!("holds {range} {mode}"),
            State::Granting { range, .. } => format!("is granted {range}"),
            State::Waiting { range, blocked_by: by, .. } => {
                format!("awaits {range} from {}", by.map_or("nobody".into(), |by| name(&by.holder)))
            }
            State::Share { count, .. } => format!("shares {count} times"),
            _ => unreachable!(),
        };
        format!("{} {what}, {:?}", name(&claim.holder), claim.age)
    };
    all(w, listing).into_iter().map(show).collect()
}

fn clear_host(w: &mut World, pattern: &str) -> Result<Cleared, NoSingleHost> {
    w.admin(|admin| admin.clear(&Target::Host(pattern.parse().unwrap()), Effect::Real))
}

/// The locks, waiters and shares that are freed, and the waiters served. A dry run says the same.
fn clear(w: &mut World, target: Target) -> [usize; 4] {
    let before = w.stats();
    let dry = w.admin(|admin| admin.clear(&target, Effect::DryRun)).unwrap();
    assert_eq!(w.stats(), before);
    let real = w.admin(|admin| admin.clear(&target, Effect::Real)).unwrap();
    assert_eq!((dry.freed, dry.hosts), (real.freed, real.hosts));
    [real.freed.locks, real.freed.waiters, real.freed.shares, real.served]
}

#[test]
fn the_listing_shows_each_kind_with_its_age_and_who_is_in_the_way() {
    let (mut w, [a, b, c]) = world();
    w[c].services.deaf.insert(NLM);
    w.hold(a, bytes(0, 10));
    w.hold(a, bytes(50, 1));
    w.pass(secs(60));
    w.hold(a, bytes(10, 10));
    w.hold(a, bytes(0, 5).shared());
    (0..2).for_each(|_| _ = w.ask(b, SHARE, share(READ, WRITE).of("other")));
    w.wait(b, bytes(15, 0).by(7));
    w.wait(c, bytes(50, 1));
    w.pass(secs(5));
    w.wait(b, bytes(15, 0).by(7));
    w.unlock(a, bytes(50, 1));
    w.pass(secs(2));
    assert_eq!(
        listed(&mut w, Listing::new()),
        [
            "host1/7 awaits 15-end from host0/1, 7s",
            "host2/1 is granted 50-50, 2s",
            "host0/1 holds 0-4 shared, 7s",
            "host0/1 holds 5-19 exclusive, 67s",
            "host1/0 shares 2 times, 7s",
        ]
    );
    let of_b = Listing::new().of_host("10.0.0.2".parse().unwrap());
    assert_eq!(listed(&mut w, of_b.clone()).len(), 2);
    assert_eq!(
        listed(&mut w, of_b.of_file(FileHandle::new(b"other"))),
        ["host1/0 shares 2 times, 7s"]
    );
    assert_eq!(w.admin(|admin| admin.status()).longest_wait, Some(secs(7)));
}

#[test]
fn a_listing_has_what_stays_exactly_once_whatever_changes_between_its_pages() {
    let (mut w, [stable, busy]) = world();
    (0..2000).for_each(|n| w.hold(stable, bytes(2 * n, 1).by(n as u32 % 7).of([n as u8 % 5])));
    let (mut listing, mut found, mut round) = (Listing::new(), Vec::new(), 0u32);
    while let Some(page) = w.admin(|admin| admin.list(&mut listing)) {
        assert!(page.len() <= 256);
        found.extend(page.into_iter().filter_map(|claim| match claim.state {
            State::Held { range, .. } if name(&claim.holder).starts_with("host0") => {
                Some(range.offset())
            }
            _ => None,
        }));
        w.reboot(busy);
        round += 1;
        (0..50).for_each(|n| w.hold(busy, bytes(n * 2 + 1, 1).by(round + n as u32).of([n as u8])));
    }
    found.sort_unstable();
    assert_eq!(found, (0..2000).map(|n| 2 * n).collect::<Vec<_>>());
}

#[test]
fn hosts_come_in_pages_with_what_they_have_and_when_they_last_called() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 1));
    w.wait(a, bytes(0, 1).by(2));
    w.ask(a, SHARE, share(READ, 0));
    w.pass(secs(9));
    for n in 0..600 {
        w[b].name = format!("n{n:03}").into();
        w.ask(b, NM_LOCK, bytes(n + 1, 1));
    }
    let mut hosts = w.admin(|admin| admin.hosts(None));
    while let page @ [_, ..] =
        &w.admin(|admin| admin.hosts(hosts.last().map(|last| &last.host)))[..]
    {
        hosts.extend_from_slice(page);
    }
    assert!(hosts.len() == 601 && hosts.is_sorted_by(|x, y| x.host < y.host));
    let facts = |n: usize| {
        (hosts[n].locks, hosts[n].waiters, hosts[n].shares, hosts[n].silent_for, hosts[n].monitored)
    };
    assert_eq!(
        [facts(0), facts(600)],
        [(1, 1, 1, Some(secs(9)), true), (1, 0, 0, Some(secs(0)), false)]
    );
}

#[test]
fn a_cleared_host_loses_all_that_it_has_and_its_right_to_reclaim() {
    let (mut w, [dead, waiter]) = world();
    w.hold(dead, bytes(0, 1));
    w.hold(waiter, bytes(5, 1));
    w.wait(dead, bytes(5, 1).by(2));
    w.ask(dead, SHARE, share(READ, WRITE));
    w.wait(waiter, bytes(0, 1));
    assert_eq!(clear(&mut w, Target::Host("host0".parse().unwrap())), [1, 1, 1, 1]);
    assert_eq!((w.grants(waiter), w.server.counters().locks_cleared), (vec![(0, 1)], 1));
    w.crash();
    assert_eq!(w.lock(dead, bytes(0, 1).reclaimed()), Denied);
    w.hold(waiter, bytes(0, 1).reclaimed());
    assert_eq!(w.admin(|admin| admin.hosts(None))[0].reclaim, Some(Reclaim::Lapsed));
}

#[test]
fn a_request_that_waits_for_the_store_goes_with_its_cleared_host() {
    let (mut w, [dead]) = world();
    w.set_disk(Disk::Hangs);
    w.send(dead, LOCK, whole());
    clear_host(&mut w, "host0").unwrap();
    w.set_disk(Disk::Works);
    assert_eq!(w.stats().locks, 0);
    w.hold(dead, whole());
    w.crash();
    w.hold(dead, whole().reclaimed());
}

#[test]
fn a_name_must_fit_one_host_and_an_error_lists_the_candidates() {
    let (mut w, hosts) = world::<6>();
    let names = ["web.a.test", "web.b.test", "WEB", "web", "a\n\x1b'\\", "10.0.0.1"];
    for (n, (host, name)) in hosts.into_iter().zip(names).enumerate() {
        w[host].name = name.into();
        w[host].address.set_ip(ip(&format!("10.0.0.{}", [1, 2, 3, 3, 4, 5][n])));
        w.hold(host, whole().shared());
    }
    for (pattern, fitting, candidates) in [
        ("web", 4, 4),
        ("10.0.0.3", 2, 2),
        ("Web@10.0.0.3", 2, 2),
        ("10.0.0.1", 2, 2),
        ("db", 0, 6),
    ] {
        let error = clear_host(&mut w, pattern).unwrap_err();
        assert_eq!(
            (error.fitting, error.candidates.len(), w.stats().locks),
            (fitting, candidates, 6),
            "{pattern}"
        );
    }
    let patterns = [
        "web@10.0.0.1",
        "::ffff:10.0.0.2",
        "WEB@10.0.0.3",
        "web@10.0.0.3",
        r"a\n\x1b\'\\",
        "10.0.0.5",
    ];
    for (pattern, name) in patterns.into_iter().zip(names) {
        assert_eq!(
            clear_host(&mut w, pattern).unwrap().hosts[0].0.name().as_bytes(),
            name.as_bytes()
        );
    }
    assert_eq!(w.stats().locks, 0);
}

#[test]
fn clearing_a_file_frees_its_holders_and_serves_its_waiters_in_order() {
    let (mut w, [holder, first, second]) = world();
    w.hold(holder, bytes(0, 10));
    w.hold(holder, whole().of("other"));
    w.ask(holder, SHARE, share(READ, WRITE));
    let local = w.local(|local| local.add_client()).owner("nfs4");
    w.local(|table| table.lock(&local, b"file", Range::new(20, 1), Mode::Shared)).unwrap();
    [first, second].into_iter().for_each(|host| w.wait(host, whole()));
    assert_eq!(clear(&mut w, Target::File(FileHandle::new(b"file"))), [2, 0, 1, 1]);
    assert_eq!((w.grants(first).len(), w.stats().waiters, w.stats().locks), (1, 1, 2));
}

#[test]
fn clearing_an_address_spares_what_the_same_owner_took_at_another() {
    let (mut w, [host, waiter]) = world();
    w.hold(host, bytes(0, 10));
    w.hold(waiter, bytes(50, 1));
    w[host].server = "192.0.2.99:4045".parse().unwrap();
    w.hold(host, bytes(10, 10));
    w.ask(host, NM_LOCK, whole().of("unmonitored"));
    w.ask(host, SHARE, share(READ, WRITE));
    w.wait(host, bytes(50, 1));
    w.unlock(waiter, bytes(50, 1));
    w.wait(waiter, bytes(15, 1));
    assert_eq!(clear(&mut w, Target::ServerAddress(ip("10.0.0.1"))), [0; 4]);
    assert_eq!(clear(&mut w, Target::ServerAddress(ip("192.0.2.99"))), [3, 0, 1, 1]);
    assert_eq!(w.held(waiter, bytes(0, 15)), Some((0, 10)));
}

#[test]
fn grace_can_be_started_without_losing_a_lock_and_ended_early() {
    let (mut w, [lively, silent, lockd]) = world();
    assert_eq!(w.admin(|admin| (admin.start_grace(), admin.status().grace)), (0, None));
    w.hold(lively, bytes(0, 1));
    w.hold(silent, bytes(1, 1));
    w[lockd].address = "127.0.0.1:700".parse().unwrap();
    w.call(lockd, monitor(SM_MON, "10.9.9.9", 0));
    w[silent].services.deaf.insert(PORTMAP);

    assert_eq!(w.admin(|admin| admin.start_grace()), 2);
    w.hold(lively, bytes(0, 1).reclaimed());
    w.pass(secs(30));
    let status = w.admin(|admin| admin.status());
    assert_eq!(w[lively].services.notices(), [("server.test".into(), status.state_number as u32)]);
    assert_eq!(status.grace.map(|grace| (grace.left, grace.awaited)), Some((secs(60), 1)));
    assert_eq!((status.first_unnotified[0].to_string(), status.unnotified), ("10.0.0.2".into(), 1));
    assert_eq!((w.lock(lively, bytes(2, 1)), status.monitored), (Grace, 3));

    w.admin(|admin| admin.end_grace());
    w.pass(secs(0));
    assert_eq!([w.lock(lively, bytes(2, 1)), w.lock(lively, bytes(1, 1))], [Granted, Denied]);
    w.pass(secs(1000));
    assert_eq!(w.admin(|admin| admin.status()).unnotified, 1);
}

#[test]
fn an_early_end_of_grace_still_waits_for_the_disk() {
    let (mut w, [absent, other]) = world();
    w.hold(absent, whole());
    w.crash();
    w.set_disk(Disk::Hangs);
    w.admin(|admin| admin.end_grace());
    w.pass(secs(1));
    assert_eq!(w.lock(other, whole()), Grace);
    w.set_disk(Disk::Works);
    w.hold(other, whole());
}

#[test]
fn the_store_is_seen_to_fail_to_stall_and_to_recover_with_no_client_asking() {
    let (mut w, [a]) = world();
    let health = |w: &mut World| w.admin(|admin| admin.status()).store;
    w.set_disk(Disk::Fails);
    assert_eq!((w.lock(a, whole()), health(&mut w)), (NoLocks, StoreHealth::Failing));
    w.set_disk(Disk::Hangs);
    w.pass(secs(15));
    assert_eq!(health(&mut w), StoreHealth::Stalled);
    w.set_disk(Disk::Works);
    assert_eq!(health(&mut w), StoreHealth::Working);
    assert_eq!(
        (w.server.counters().writes_failed, w.server.counters().write_durations.sum()),
        (1, secs(10))
    );
}

#[test]
fn a_write_off_is_written_again_until_it_is_stored() {
    let (mut w, [dead, waiter]) = world();
    w.hold(dead, whole());
    w.wait(waiter, whole());
    w.set_disk(Disk::Fails);
    clear_host(&mut w, "host0").unwrap();
    w.pass(secs(20));
    assert!(!w.admin(|admin| admin.is_clearing_stored()));
    w.set_disk(Disk::Works);
    w.pass(secs(5));
    assert!(w.admin(|admin| admin.is_clearing_stored()));
    w.crash();
    assert_eq!(w.lock(dead, whole().reclaimed()), Denied);
    w.hold(waiter, whole().reclaimed());
}

#[test]
fn a_host_that_any_clearing_leaves_with_nothing_cannot_take_it_back() {
    for target in [Target::File(FileHandle::new(b"file")), Target::ServerAddress(ip("192.0.2.1"))] {
        let (mut w, [old, new]) = world();
        let first = w.send(old, LOCK, whole());
        assert_eq!(w.status(&first), Some(Granted));
        clear(&mut w, target);
        w.hold(new, whole());
        w.crash();
        assert_eq!(w.lock(old, whole().reclaimed()), Denied);
        w.hold(new, whole().reclaimed());
    }
}

#[test]
fn a_repeat_of_a_cleared_lock_is_judged_afresh() {
    let (mut w, [old, new]) = world();
    let first = w.send(old, LOCK, whole());
    assert_eq!(w.status(&first), Some(Granted));
    clear(&mut w, Target::File(FileHandle::new(b"file")));
    w.hold(new, whole());
    w.resend(&first);
    assert_eq!(w.status(&first), Some(Denied));
}

#[test]
fn a_name_that_only_resembles_a_host_clears_nothing_and_lists_it() {
    for (name, pattern) in
        [("web", "web.other.example"), ("10.0.0.5", "10"), ("10.9.9.9", "10.9.9.9")]
    {
        let (mut w, [host, _]) = world();
        w[host].name = name.into();
        w.hold(host, whole());
        let error = clear_host(&mut w, pattern).unwrap_err();
        assert_eq!((error.fitting, error.candidates.len(), w.stats().locks), (0, 1, 1));
    }
}

#[test]
fn equal_shares_at_two_addresses_have_two_owners_and_go_one_by_one() {
    let (mut w, [host]) = world();
    w.ask(host, SHARE, share(READ, 0));
    w[host].server = "192.0.2.99:4045".parse().unwrap();
    w.ask(host, SHARE, share(READ, 0));
    assert_eq!(clear(&mut w, Target::ServerAddress(ip("192.0.2.1"))), [0, 0, 1, 0]);
    assert_eq!(w.stats().shares, 1);
}

#[test]
fn status_counts_hosts_that_have_begun_and_every_refused_reclaim_is_an_event() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 1));
    w.hold(b, bytes(1, 1));
    w.crash();
    w.hold(a, bytes(0, 2).reclaimed());
    let grace = w.admin(|admin| admin.status()).grace.unwrap();
    assert_eq!((grace.awaited, grace.begun), (1, 1));
    assert_eq!(w.lock(b, bytes(1, 1).reclaimed()), Denied);
    let told = w.events.iter().map(ToString::to_string).find(|line| line.contains("reclaim of"));
    assert!(told.is_some_and(|line| line.contains("host1") && line.contains("66696c65")));
}

#[test]
fn host_file_and_process_combine_so_that_one_lock_can_go_alone() {
    use lockward_core::admin::Filter;

    let (mut w, [a, b]) = world();
    for (host, file, svid) in [(a, "f", 1), (a, "f", 2), (a, "g", 1), (a, "g", 2), (b, "f", 1)] {
        w.hold(host, whole().shared().of(file).by(svid));
    }
    let of_a = || Filter::new().host("host0".parse().unwrap());
    let file = || lockward_core::FileHandle::new(b"f");
    for (filter, freed) in [
        (Filter::new(), 0),
        (of_a().server_address(ip("192.0.2.9")), 0),
        (of_a().file(file()).process(1), 1),
        (of_a().file(file()), 1),
        (of_a().process(2), 1),
    ] {
        assert_eq!(clear(&mut w, Target::Matching(filter))[0], freed);
    }
    w.crash();
    w.hold(a, whole().shared().of("g").reclaimed());
    w.hold(b, whole().shared().of("f").reclaimed());
}
