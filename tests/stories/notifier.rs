//! The machine of `sm-notify`.

use lockward_core::internal::{Edit, Entry};
use lockward_core::statd::{Notifier, Numbering};
use lockward_core::{Change, Procedure, Saved};

use crate::prelude::*;

/// Starts a notifier in state 9, with a record for each host and my_name.
fn notifier(mut w: World, records: &[(&str, &str)], name: Option<&str>) -> World<Notifier> {
    let entry = |(host, me): &(&str, &str)| {
        Entry::new(host.as_bytes(), b"10.0.0.8", me.as_bytes(), Procedure::new(NLM, 3, 16), [0; 16])
    };
    let edits =
        records.iter().map(|record| Edit::Put(entry(record).unwrap())).chain([Edit::State(9)]);
    w.disk().commit(&edits.map(|edit| edit.encode()).collect::<Vec<_>>()).unwrap();
    w.replace(|config, saved, seed, now| Notifier::new(config, saved, name, seed, now))
}

fn heard(w: &World<Notifier>, host: HostId) -> Vec<String> {
    let notices = w[host].services.all_notices().into_iter();
    notices.inspect(|(_, state)| assert_eq!(*state, 9)).map(|(name, _)| name).collect()
}

fn unreached(w: &World<Notifier>) -> Vec<String> {
    w.server.unreached().map(ToString::to_string).collect()
}

fn has_ended(w: &World<Notifier>) -> bool {
    w.count(|event| matches!(event, Event::NoticesEnded { .. })) == 1
}

#[test]
fn the_state_number_is_kept_or_raised_as_nfs_utils_does_it() {
    for (old, kept, raised) in [
        (None, 3, 3),
        (Some(7), 7, 9),
        (Some(8), 9, 11),
        (Some(-7), -7, -5),
        (Some(-8), -7, -5),
        (Some(-1), -1, 1),
        (Some(i32::MAX), i32::MAX, i32::MIN + 1),
    ] {
        for (numbering, new) in [(Numbering::Keep, kept), (Numbering::Raise, raised)] {
            let mut saved = Saved::default();
            if let Some(Change::Put { key, value }) = old.map(|old| Edit::State(old).encode()) {
                saved.insert(&key, &value).unwrap();
            }
            let change = (old != Some(new)).then(|| Edit::State(new).encode());
            assert_eq!(numbering.apply(&mut saved), (new, change));
        }
    }
}

#[test]
fn a_host_hears_each_of_our_names_in_its_long_and_its_short_form() {
    for (ours, given, expected) in [
        (&["me.a.test"][..], None, &["me.a.test", "me"][..]),
        (&["me", "me.a.test"], None, &["me", "me.a.test"]),
        (&["192.0.2.1"], None, &["192.0.2.1"]),
        (&["me", "i"], Some("vip.test"), &["vip.test", "vip"]),
    ] {
        let (w, [peer]) = world();
        let records: Vec<_> = ours.iter().map(|&me| ("10.0.0.1", me)).collect();
        let mut w = notifier(w, &records, given);
        assert_eq!(heard(&w, peer), expected);
        assert!(has_ended(&w) && w.saved().monitors() == 0);
    }
}

#[test]
fn each_kind_of_trouble_is_retried_and_delays_no_other_host() {
    let (mut w, [well, silent, unregistered, unnamed, by_ipv6]) = world();
    w[by_ipv6].address.set_ip(ip("2001:db8::5"));
    w[silent].services.deaf.insert(NSM);
    let port = w[unregistered].services.ports.remove(&NSM).unwrap();
    let hosts = ["10.0.0.1", "10.0.0.2", "10.0.0.3", "late", "2001:db8::5"];
    let mut w = notifier(w, &hosts.map(|host| (host, "me")), None);
    assert_eq!([heard(&w, well), heard(&w, by_ipv6)], [["me"]; 2]);

    w.pass(secs(300));
    assert_eq!(
        (unreached(&w), w.saved().monitors()),
        (hosts[1..4].iter().map(|h| h.to_string()).collect(), 3)
    );
    w[silent].services.deaf.clear();
    w[unregistered].services.ports.insert(NSM, port);
    w.names.insert("late".into(), vec![w[unnamed].address.ip()]);
    w.pass(secs(240));
    assert!(has_ended(&w) && w.saved().monitors() == 0);
}

#[test]
fn every_address_is_tried_and_a_dead_one_holds_up_nothing() {
    let (mut w, [first, second]) = world();
    w.names.insert("peer".into(), vec![ip("10.9.9.9"), ip("10.0.0.1"), ip("10.0.0.2")]);
    w[second].services.deaf.insert(PORTMAP);
    let mut w = notifier(w, &[("peer", "me.test")], None);
    assert_eq!(w.saved().monitors(), 0);
    w[second].services.deaf.clear();
    w.pass(secs(2));
    assert_eq!([heard(&w, first), heard(&w, second)], [["me.test", "me"]; 2]);
    assert!(has_ended(&w));
}

#[test]
fn the_time_runs_out_for_silent_hosts_and_for_look_ups_that_hang() {
    let (mut w, []) = World::with(|config| config.notify_for(secs(60))).and_hosts();
    w.slow_lookups = Some(Vec::new());
    let mut w = notifier(w, &[("10.9.9.9", "me"), ("hangs", "me")], None);
    w.pass(secs(59));
    assert!(!has_ended(&w));
    w.pass(secs(1));
    assert!(has_ended(&w) && unreached(&w) == ["10.9.9.9", "hangs"] && w.saved().monitors() == 2);
}

#[test]
fn a_run_stops_when_a_later_one_has_raised_the_number() {
    let (mut w, [peer]) = world();
    w[peer].services.deaf.insert(PORTMAP);
    let mut w = notifier(w, &[("10.0.0.1", "me")], None);
    w.embed(|notifier, now| notifier.set_state_number(now, 9));
    assert!(!has_ended(&w));
    w.embed(|notifier, now| notifier.set_state_number(now, 11));
    w[peer].services.deaf.clear();
    w.pass(secs(600));
    assert!(has_ended(&w) && heard(&w, peer).is_empty() && w.saved().monitors() == 1);
}

#[test]
fn a_run_for_another_address_goes_on_with_the_later_number() {
    let (mut w, [peer]) = world();
    w[peer].services.deaf.insert(PORTMAP);
    let mut w = notifier(w, &[("10.0.0.1", "me")], Some("float"));
    w.embed(|notifier, now| notifier.adopt_state_number(now, 11));
    w[peer].services.deaf.clear();
    w.pass(secs(600));
    w.embed(|notifier, now| notifier.adopt_state_number(now, 13));
    w.pass(secs(600));
    assert_eq!(w[peer].services.all_notices(), [("float".into(), 11)]);
    assert!(has_ended(&w) && w.saved().monitors() == 0);
}

#[test]
fn the_address_that_was_monitored_must_reply_itself_if_the_name_still_has_it() {
    let (mut w, [.., neighbour, monitored]) = world::<8>();
    w.names.insert("pool".into(), vec![ip("10.0.0.7"), ip("10.0.0.8")]);
    w[monitored].services.deaf.insert(PORTMAP);
    let mut w = notifier(w, &[("pool", "me")], None);
    w.pass(secs(30));
    assert_eq!((heard(&w, neighbour).len(), w.saved().monitors()), (1, 1));
    w[monitored].services.deaf.clear();
    w.pass(secs(5));
    assert!(has_ended(&w) && w.saved().monitors() == 0);
}

#[test]
fn a_host_may_reply_from_another_of_its_addresses() {
    let (mut w, [peer]) = world();
    w[peer].services.deaf.insert(PORTMAP);
    let mut w = notifier(w, &[("10.0.0.1", "me")], None);
    w[peer].services.deaf.insert(NSM);
    for results in [words(&[32_001]), vec![]] {
        let call = w[peer].services.arrivals.last().unwrap().clone();
        let path = lockward_core::Path::new(call.from, "10.1.0.1:111".parse().unwrap());
        w.input(Input::Datagram { path, bytes: &encode_reply(call.call.xid, &Ok(results)) });
    }
    assert!(has_ended(&w) && w.saved().monitors() == 0);
}
