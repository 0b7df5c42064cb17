//! Who is an owner, and POSIX's rules for ranges.

use crate::prelude::*;

#[test]
fn a_conflict_is_denied_and_test_names_the_holder() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(10, 10).by(7));
    assert_eq!(w.lock(b, bytes(19, 1).shared()), Denied);
    let expected = Holder { exclusive: true, svid: 7, owner: b"owner".into(), range: (10, 10) };
    assert_eq!(w.holder(b, whole()), Some(expected));
    w.hold(b, bytes(20, 0));
    w.hold(b, bytes(0, 10));
    w.hold(b, bytes(10, 10).of("another file"));
}

#[test]
fn a_grant_is_reported_with_its_host_and_range() {
    let (mut w, [a]) = world();
    w.hold(a, bytes(10, 10).shared());
    let line = w.events.iter().find(|e| matches!(e, Event::LockGranted(_))).unwrap().to_string();
    assert_eq!(
        line,
        r#"granted bytes 10-19 (shared) of file 66696c65 to process 1 on "host0" at 10.0.0.1"#
    );
}

#[test]
fn readers_share_and_an_owner_is_never_in_its_own_way() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole().shared());
    w.hold(b, whole().shared());
    assert_eq!(w.ask(a, TEST, whole()), Denied);
    w.unlock(b, whole());
    assert_eq!(w.ask(a, TEST, whole()), Granted);
}

#[test]
fn clones_with_one_name_are_different_hosts() {
    let (mut w, [a, b]) = world();
    (w[a].name, w[b].name) = (b"localhost".into(), b"localhost".into());
    w.hold(a, whole());
    w.unlock(b, whole());
    assert_eq!(w.lock(b, whole()), Denied);
}

#[test]
fn clients_behind_one_address_are_different_hosts() {
    let (mut w, [a, b]) = world();
    w[b].address = w[a].address;
    w.hold(a, whole());
    assert_eq!(w.lock(b, whole()), Denied);
}

#[test]
fn a_mapped_address_is_its_ipv4_address() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    w[a].address = "[::ffff:10.0.0.1]:800".parse().unwrap();
    w.unlock(a, whole());
    w.hold(b, whole());
}

#[test]
fn svid_and_owner_handle_each_tell_owners_apart() {
    let (mut w, [a]) = world();
    w.hold(a, whole());
    assert_eq!(w.lock(a, whole().by(2)), Denied);
    assert_eq!(w.lock(a, Ask { owner: b"other".into(), ..whole() }), Denied);
}

#[test]
fn names_are_bytes_and_are_escaped_in_events() {
    let (mut w, [a, b]) = world();
    (w[a].name, w[b].name, w[b].address) = (b"\xff\n/".into(), b"\xfe\n/".into(), w[a].address);
    w.hold(a, whole());
    assert_eq!(w.lock(b, whole()), Denied);
    w.crash();
    w.hold(a, whole().reclaimed());
    assert!(w.events.iter().all(|e| e.to_string().bytes().all(|b| (b' '..=b'~').contains(&b))));
}

#[test]
fn a_lock_outlives_its_connection_and_is_released_over_another() {
    let (mut w, [a, b]) = world();
    w[a].transport = Transport::Tcp;
    w.hold(a, whole());
    w.pass(secs(3600));
    assert_eq!((w.open_streams().len(), w.lock(b, whole())), (0, Denied));
    w.unlock(a, whole());
    w.hold(b, whole());
}

#[test]
fn an_unlock_splits_and_neighbours_merge() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 100));
    w.unlock(a, bytes(40, 20));
    assert_eq!(
        [39, 40, 59, 60].map(|at| w.held(b, bytes(at, 1))),
        [Some((0, 40)), None, None, Some((60, 40))]
    );
    w.hold(a, bytes(40, 20));
    assert_eq!((w.held(b, whole()), w.stats().locks), (Some((0, 100)), 1));
}

#[test]
fn an_upgrade_is_one_step_and_a_denied_one_keeps_the_old_lock() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(0, 30).shared());
    w.hold(b, bytes(20, 1).shared());
    assert_eq!(w.lock(a, bytes(0, 30)), Denied);
    assert_eq!(w.held(b, bytes(0, 1)), Some((0, 30)));
    w.hold(a, bytes(5, 5));
    assert_eq!(w.held(b, whole().shared()), Some((5, 5)));
    w.hold(a, bytes(0, 30).shared());
    assert_eq!(w.held(b, whole().shared()), None);
}

#[test]
fn a_length_of_zero_or_one_that_overflows_reaches_the_end() {
    for length in [0, u64::MAX, u64::MAX - 9] {
        let (mut w, [a, b]) = world();
        w.hold(a, bytes(10, length));
        assert_eq!(w.held(b, bytes(u64::MAX, 1)), Some((10, 0)));
        w.unlock(a, bytes(10, length));
        w.hold(b, whole());
    }
}

#[test]
fn unlocking_nothing_succeeds_and_leaves_no_trace() {
    let (mut w, [a]) = world();
    w.unlock(a, whole());
    assert_eq!(w.cancel(a, whole()), Granted);
    assert_eq!(w.ask(a, UNSHARE, share(READ, 0)), Granted);
    assert_eq!((w.held(a, whole()), w.stats().hosts), (None, 0));
}

#[test]
fn all_versions_share_one_table() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(5, 5).version(1));
    assert_eq!([1, 3, 4].map(|version| w.held(b, whole().version(version))), [Some((5, 5)); 3]);
    w.unlock(a, whole().version(1));
    w.hold(b, whole().version(3));
}

#[test]
fn an_old_version_is_told_a_range_that_it_can_express() {
    let (mut w, [a, b]) = world();
    for (held, told) in
        [((1 << 40, 1), (0xffff_ffff, 0)), ((7, 1 << 33), (7, 0)), ((0, 1 << 32), (0, 0))]
    {
        w.hold(a, bytes(held.0, held.1));
        assert_eq!(w.held(b, whole().version(3)), Some(told));
        w.unlock(a, whole());
    }
}

#[test]
fn an_old_range_that_overflows_32_bits_reaches_the_end() {
    let (mut w, [a, b]) = world();
    w.hold(a, bytes(10, 0xffff_ffff).version(1));
    assert_eq!(w.held(b, bytes(1 << 50, 1)), Some((10, 0)));
}

/// Linux has room for 100 bytes, and fails F_GETLK with EIO if there are more.
#[test]
fn a_long_owner_handle_is_left_out_of_a_test_reply() {
    for transport in [Transport::Udp, Transport::Tcp] {
        for (length, named) in [(100, 100), (101, 0), (1024, 0)] {
            let (mut w, [a, b]) = world();
            w[b].transport = transport;
            w.hold(a, Ask { owner: vec![7; length], ..whole() });
            assert_eq!(w.holder(b, whole()).unwrap().owner, vec![7; named]);
        }
    }
}

#[test]
fn a_grant_sent_to_the_server_is_denied() {
    let (mut w, [a]) = world();
    assert_eq!(w.ask(a, GRANTED, whole()), Denied);
}
