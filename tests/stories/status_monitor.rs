//! The machine of `rpc.statd`.

use std::sync::mpsc::{self, Receiver};

use lockward_core::Change;
use lockward_core::internal::Edit;
use lockward_core::statd::{Callout, StatusMonitor};

use crate::prelude::*;

type Statd = World<StatusMonitor>;

/// A lock manager on loopback, and the hosts `host1` and `host2`, whose names resolve.
fn statd() -> (Statd, [HostId; 3]) {
    let (mut w, hosts @ [lockd, _, _]) = world();
    w[lockd].address = "127.0.0.1:40000".parse().unwrap();
    w[lockd].server = "127.0.0.1:662".parse().unwrap();
    w.names
        .extend([("host1".into(), vec![ip("10.0.0.2")]), ("host2".into(), vec![ip("10.0.0.3")])]);
    (w.replace(StatusMonitor::new), hosts)
}

fn monitors(w: &mut Statd, lockd: HostId, name: &str, private: u8) -> bool {
    Cursor(&w.call(lockd, monitor(SM_MON, name, private))).u32() == 0
}

/// Sends a call whose reply may come later, and gives its xid.
fn begin(w: &mut Statd, host: HostId, call: Call) -> u32 {
    let call = w.numbered(call);
    w.send_bytes(host, &call.encode());
    call.xid
}

/// The name, the state number and the first private byte of each call to the lock manager.
fn callbacks(w: &Statd, lockd: HostId) -> Vec<String> {
    let read = |args: &[u8]| {
        let mut c = Cursor(args);
        format!("{} {} {}", c.text(), c.u32(), c.u32() >> 24)
    };
    w[lockd].services.calls_to(NLM, 16).iter().map(|arrival| read(&arrival.call.args)).collect()
}

/// Each stored entry, as its host, mon_name and my_name.
fn records(w: &mut Statd) -> Vec<String> {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: &[u8]| {
        let change = Change::Put { key: key.to_vec().into(), value: value.to_vec().into() };
        if let Some(Edit::Put(entry)) = Edit::decode(&change) {
            found.push(format!("{}: {} {}", entry.host(), entry.mon_name(), entry.my_name()));
        }
        Ok(())
    };
    w.disk().scan(&mut visit).unwrap();
    found
}

fn with_callout(w: &mut Statd) -> Receiver<Callout> {
    let (started, callouts) = mpsc::channel();
    w.server.set_callout(move |callout| started.send(callout).unwrap());
    callouts
}

/// Ends the next callout, and gives its arguments.
fn end_callout(w: &mut Statd, callouts: &Receiver<Callout>) -> String {
    let callout = callouts.try_recv().unwrap();
    w.embed(|monitor, now| monitor.callout_ended(now, callout.id()));
    String::from_utf8(callout.arguments().collect::<Vec<_>>().join(&b'|')).unwrap()
}

#[test]
fn a_record_is_filed_under_the_canonical_name_or_else_the_address() {
    for (name, host) in [
        ("10.0.0.2", "host1"),
        ("www", "host1"),
        ("10.9.9.9", "10.9.9.9"),
        ("2001:db8::9", "2001:db8::9"),
        ("fe80::9%2", "fe80::9%2"),
    ] {
        let (mut w, [lockd, ..]) = statd();
        w.names.insert("www".into(), vec![ip("10.0.0.2")]);
        assert!(monitors(&mut w, lockd, name, 0));
        assert_eq!(records(&mut w), [format!("{host}: {name} me")]);
    }
}

#[test]
fn a_reverse_name_that_is_a_path_or_leads_elsewhere_is_not_used() {
    for (canonical, address) in [("../state", "10.0.0.2"), ("host2", "10.0.0.3")] {
        let (mut w, [lockd, ..]) = statd();
        w.slow_lookups = Some(Vec::new());
        begin(&mut w, lockd, monitor(SM_MON, "10.0.0.2", 0));
        let (query, canonical) = (w.slow_lookups.take().unwrap()[0].0, Some(canonical));
        w.input(Input::Resolved { query, addresses: &[ip(address)], canonical });
        assert_eq!(records(&mut w), ["10.0.0.2: 10.0.0.2 me"]);
    }
}

#[test]
fn a_record_follows_its_address_to_another_name() {
    let (mut w, [lockd, ..]) = statd();
    assert!(monitors(&mut w, lockd, "10.0.0.2", 0));
    w.names = [("renamed".into(), vec![ip("10.0.0.2")])].into();
    assert!(monitors(&mut w, lockd, "10.0.0.2", 0));
    assert_eq!(records(&mut w), ["renamed: 10.0.0.2 me"]);
}

#[test]
fn what_nfs_utils_refuses_to_monitor_is_refused() {
    let (mut w, [lockd, peer, _]) = statd();
    let ask = |name: &str, my_name: &str, callback: [u32; 3]| {
        let args = [opaque(name), opaque(my_name), words(&callback), vec![0; 16]].concat();
        Call::new((NSM, 1, SM_MON), args)
    };
    for (call, why) in [
        (ask("a/b", "me", [NLM, 3, 16]), Refusal::BadName),
        (ask(".hidden", "me", [NLM, 3, 16]), Refusal::BadName),
        (ask("host1", &"m".repeat(1020), [NLM, 3, 16]), Refusal::BadName),
        (ask("unknown", "me", [NLM, 3, 16]), Refusal::UnknownName),
        (ask("host1", "me", [NLM, 4, 23]), Refusal::NotAllowed),
        (ask("host1", "me", [100_003, 3, 16]), Refusal::NotAllowed),
    ] {
        assert_eq!(w.call(lockd, call), words(&[1, u32::MAX]));
        assert_eq!(w.last_outcome(), Some(Outcome::Refused(why)));
    }
    w.call(lockd, ask("host1", "a b\nc", [NLM, 1, 24]));
    for address in ["10.0.0.2:700", "127.0.0.2:700", "[::1]:700"] {
        w[peer].address = address.parse().unwrap();
        for procedure in [SM_MON, SM_UNMON, SM_UNMON_ALL, SM_SIMU_CRASH] {
            w.call(peer, monitor(procedure, "host2", 0));
            assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::NotAllowed)));
        }
    }
    assert_eq!(records(&mut w), ["host1: host1 a_b_c"]);
}

#[test]
fn stat_says_whether_a_name_resolves() {
    let (mut w, [lockd, peer, _]) = statd();
    let state = Cursor(&w.call(lockd, monitor(SM_UNMON_ALL, "", 0))).u32();
    for (name, failed) in [("host2", 0), ("10.9.9.9", 0), ("unknown", 1), ("a b", 1)] {
        assert_eq!(
            w.call(peer, Call::new((NSM, 1, SM_STAT), opaque(name))),
            words(&[failed, state])
        );
    }
    assert_eq!(records(&mut w), [""; 0]);
}

#[test]
fn a_notice_matches_by_name_alias_or_address_and_by_nothing_else() {
    for (monitored, notified, from, matches) in [
        ("10.0.0.2", "unknown", "10.0.0.2", true),
        ("10.0.0.2", "HOST1", "10.7.7.7", true),
        ("10.0.0.2", "10.0.0.2", "10.7.7.7", true),
        ("10.0.0.2", "www", "10.7.7.7", true),
        ("10.0.0.2", "unknown", "10.1.0.2", true),
        ("www", "unknown", "10.1.0.2", true),
        ("host1", "host2", "10.0.0.3", false),
        ("host1", "host1.elsewhere.test", "10.7.7.7", false),
    ] {
        for restarted in [false, true] {
            let (mut w, [lockd, peer, _]) = statd();
            w.names.insert("host1".into(), vec![ip("10.0.0.2"), ip("10.1.0.2")]);
            w.names.insert("www".into(), vec![ip("10.0.0.2")]);
            assert!(monitors(&mut w, lockd, monitored, 7));
            let mut w = if restarted { w.replace(StatusMonitor::new) } else { w };
            w[peer].address.set_ip(ip(from));
            for state in [0, 5, 5] {
                w.notify(peer, notified, state);
            }
            let expected = Vec::from_iter(matches.then(|| format!("{monitored} 5 7")));
            assert_eq!(callbacks(&w, lockd), expected, "{notified} from {from}");
        }
    }
}

#[test]
fn a_host_that_has_moved_is_found_by_its_new_address_without_a_reverse_name() {
    let (mut w, [lockd, peer, _]) = statd();
    assert!(monitors(&mut w, lockd, "host1", 7));
    w[peer].address.set_ip(ip("10.5.5.5"));
    // The first name for an address is its reverse name.
    w.names.extend(["dynamic", "host1"].map(|name| (name.into(), vec![ip("10.5.5.5")])));
    w.slow_lookups = Some(Vec::new());
    w.notify(peer, "unknown", 5);
    w.finish_lookups();
    assert_eq!(callbacks(&w, lockd), ["host1 5 7"]);
}

#[test]
fn a_slow_resolver_stalls_no_other_host_and_no_plain_match() {
    let (mut w, [lockd, one, two]) = statd();
    assert!(monitors(&mut w, lockd, "host1", 7));
    w.slow_lookups = Some(Vec::new());
    let slow = begin(&mut w, lockd, monitor(SM_MON, "host2", 0));
    let behind = begin(&mut w, lockd, monitor(SM_UNMON, "host2", 0));
    (0..100).for_each(|state| _ = w.try_call(two, notify("flood", state)));
    assert!(w.reached(Limit::NameLookups));
    w.try_call(two, notify("host1", 3));
    w.notify(one, "HOST1", 5);
    assert_eq!(callbacks(&w, lockd), ["host1 3 7", "host1 5 7"]);

    let stalled = w.slow_lookups.take().unwrap();
    assert!(stalled.len() < 40 && monitors(&mut w, lockd, "10.9.9.9", 0));
    assert_eq!((w.reply(lockd, slow), w.reply(lockd, behind)), (None, None));
    w.slow_lookups = Some(stalled);
    w.finish_lookups();
    assert!(w.reply(lockd, slow).is_some() && w.reply(lockd, behind).is_some());
    assert_eq!(records(&mut w).len(), 2);
}

#[test]
fn a_notice_that_is_matched_late_frees_nothing_that_was_taken_since() {
    let (mut w, [lockd, peer, stranger]) = statd();
    w.names.insert("www".into(), vec![ip("10.0.0.2"), ip("10.9.9.9")]);
    assert!(monitors(&mut w, lockd, "10.0.0.2", 1));
    w.slow_lookups = Some(Vec::new());
    w.notify(stranger, "www", 5);
    let stalled = w.slow_lookups.take();
    w.pass(secs(1));
    w.notify(peer, "unknown", 7);
    assert!(monitors(&mut w, lockd, "10.9.9.9", 2));
    w.slow_lookups = stalled;
    w.finish_lookups();
    assert_eq!(callbacks(&w, lockd), ["10.0.0.2 7 1"]);
}

#[test]
fn the_lock_manager_is_called_for_as_long_as_it_monitors_the_host() {
    let (mut w, [lockd, one, two]) = statd();
    assert!(monitors(&mut w, lockd, "host1", 1) && monitors(&mut w, lockd, "host2", 2));
    let port = w[lockd].services.ports.remove(&NLM).unwrap();
    [one, two].into_iter().for_each(|host| w.reboot(host));
    w.pass(secs(3600));
    w.call(lockd, monitor(SM_UNMON, "HOST2", 0));
    w[lockd].services.ports.insert(NLM, port);
    w.pass(secs(600));
    assert_eq!((callbacks(&w, lockd), w.server.deadline()), (vec!["host1 5 1".into()], None));
}

#[test]
fn a_request_is_answered_after_its_write_and_then_its_callout() {
    let (mut w, [lockd, peer, _]) = statd();
    let callouts = with_callout(&mut w);
    w.set_disk(Disk::Fails);
    assert!(!monitors(&mut w, lockd, "host1", 7));
    for (procedure, expected) in
        [(SM_MON, "add-client|host1|me"), (SM_UNMON_ALL, "del-client|host1|me")]
    {
        w.set_disk(Disk::Hangs);
        let xid = begin(&mut w, lockd, monitor(procedure, "host1", 7));
        assert!(callouts.try_recv().is_err());
        w.set_disk(Disk::Works);
        assert_eq!(w.reply(lockd, xid), None);
        assert_eq!(end_callout(&mut w, &callouts), expected);
        assert!(w.reply(lockd, xid).is_some());
        // A repeat changes nothing, so it has no callout.
        w.call(lockd, monitor(procedure, "host1", 7));
    }
    for (state, end) in [(5, "|5"), (u32::MAX, "")] {
        w.notify(peer, "$(id) ;\0hidden", state);
        assert_eq!(end_callout(&mut w, &callouts), format!("sm-notify|$(id) ;|10.0.0.2{end}"));
    }
}

#[test]
fn a_slow_callout_holds_up_only_its_own_host() {
    let (mut w, [lockd, one, two]) = statd();
    assert!(monitors(&mut w, lockd, "host1", 1) && monitors(&mut w, lockd, "host2", 2));
    let callouts = with_callout(&mut w);
    w.reboot(one);
    begin(&mut w, lockd, monitor(SM_MON, "10.9.9.9", 0));
    let slow: Vec<_> = callouts.try_iter().collect();
    w.reboot(two);
    end_callout(&mut w, &callouts);
    assert_eq!(callbacks(&w, lockd), ["host2 5 2"]);
    w.embed(|monitor, now| monitor.callout_ended(now, slow[0].id()));
    assert_eq!(callbacks(&w, lockd), ["host2 5 2", "host1 5 1"]);
}

#[test]
fn records_in_use_come_back_after_a_notifier_has_taken_them() {
    let (mut w, [lockd, ..]) = statd();
    assert!(monitors(&mut w, lockd, "host1", 0));
    let mut w = w.replace(StatusMonitor::new);
    assert!(monitors(&mut w, lockd, "host2", 0));
    let mut deletions = Vec::new();
    let mut delete = |key: &[u8], _: &[u8]| {
        deletions.push(Change::Delete { key: key.to_vec().into() });
        Ok(())
    };
    w.disk().scan(&mut delete).unwrap();
    w.disk().commit(&deletions).unwrap();

    w.set_disk(Disk::Fails);
    w.embed(|monitor, now| monitor.set_state_number(now, 99));
    w.set_disk(Disk::Works);
    w.pass(secs(1));
    assert_eq!(records(&mut w), ["host2: host2 me"]);
    assert_eq!(w.call(lockd, monitor(SM_MON, "host1", 0)), words(&[0, 99]));
    assert_eq!(records(&mut w).len(), 2);
}

#[test]
fn a_simulated_crash_empties_the_list_and_leaves_the_records_for_the_notifier() {
    let (mut w, [lockd, peer, _]) = statd();
    assert!(monitors(&mut w, lockd, "host1", 0));
    for (port, crashes) in [(1024, 0), (1023, 1)] {
        w[lockd].address.set_port(port);
        w.call(lockd, Call::new((NSM, 1, SM_SIMU_CRASH), vec![]));
        assert_eq!(w.count(|event| matches!(event, Event::CrashSimulated { .. })), crashes);
    }
    w.reboot(peer);
    assert_eq!((callbacks(&w, lockd).len(), records(&mut w).len()), (0, 1));
}

#[test]
fn an_address_that_a_name_once_had_frees_nothing() {
    for monitored in ["host1", "10.1.0.2"] {
        let (mut w, [lockd, newcomer, _]) = statd();
        w.names.insert("host1".into(), vec![ip("10.1.0.2"), ip("10.0.0.2")]);
        assert!(monitors(&mut w, lockd, monitored, 7));
        w.names.insert("host1".into(), vec![ip("10.1.0.2")]);
        w.notify(newcomer, "newcomer", 5);
        w.pass(secs(100));
        assert_eq!(callbacks(&w, lockd), [""; 0]);
    }
}

#[test]
fn a_sender_with_its_own_record_does_not_speak_for_others_that_share_its_name() {
    let (mut w, [lockd, one, _]) = statd();
    w.names = [("pool".into(), vec![ip("10.0.0.2"), ip("10.0.0.3")])].into();
    assert!(monitors(&mut w, lockd, "10.0.0.2", 1) && monitors(&mut w, lockd, "10.0.0.3", 2));
    w.reboot(one);
    w.pass(secs(100));
    assert_eq!(callbacks(&w, lockd), ["10.0.0.2 5 1"]);
}

#[test]
fn a_notice_just_after_another_still_gets_fresh_look_ups_and_a_flood_gets_few() {
    let (mut w, [lockd, peer, stranger]) = statd();
    assert!(monitors(&mut w, lockd, "host1", 7));
    w.notify(stranger, "unknown", 5);
    w[peer].address.set_ip(ip("10.5.5.5"));
    w.names.extend(["dynamic", "host1"].map(|name| (name.into(), vec![ip("10.5.5.5")])));
    w.slow_lookups = Some(Vec::new());
    (0..8).for_each(|_| w.notify(peer, "unknown", 5));
    assert!(w.slow_lookups.iter().flatten().all(|(_, name)| name != "host1"));
    w.finish_lookups();
    w.pass(secs(1));
    assert_eq!(callbacks(&w, lockd), ["host1 5 7"]);
}

#[test]
fn a_list_of_allowed_networks_does_not_keep_the_lock_manager_out() {
    let (mut w, [lockd, stranger, _]) = statd();
    let lan = "192.0.2.0/24".parse().unwrap();
    let config = lockward_core::Config::builder("server.test").allow(lan).build().unwrap();
    w = w.replace(|_, saved, seed, now| StatusMonitor::new(&config, saved, seed, now));
    assert!(monitors(&mut w, lockd, "host1", 1));
    assert_eq!(w.try_call(stranger, stat()), None);
}
