//! ONC RPC: errors, credentials, streams and repeats.

use lockward_core::{Path, StreamId, Time, WriteId};

use crate::prelude::*;

fn null() -> Call {
    Call::new((NLM, 4, 0), vec![])
}

#[test]
fn each_wrong_call_gets_its_own_rpc_error() {
    let (mut w, [a]) = world();
    for (procedure, args, error) in [
        ((100_003, 3, 0), vec![], vec![0, 1]),
        ((NLM, 0, 0), vec![], vec![0, 2, 1, 4]),
        ((NLM, 2, 0), vec![], vec![0, 2, 1, 4]),
        ((NLM, 5, 0), vec![], vec![0, 2, 1, 4]),
        ((NSM, 2, 0), vec![], vec![0, 2, 1, 1]),
        ((NLM, 4, 16), vec![], vec![0, 3]),
        ((NLM, 4, 19), vec![], vec![0, 3]),
        ((NLM, 4, 24), vec![], vec![0, 3]),
        ((NLM, 1, SHARE), share(READ, 0).call(SHARE).args, vec![0, 3]),
        ((NSM, 1, 7), vec![], vec![0, 3]),
        ((NLM, 4, LOCK), words(&[u32::MAX]), vec![0, 4]),
        ((NLM, 4, SHARE), share(4, 0).call(SHARE).args, vec![0, 4]),
        ((NSM, 1, SM_NOTIFY), opaque("name"), vec![0, 4]),
    ] {
        assert_eq!(w.try_call(a, Call::new(procedure, args)), Some(Err(error)), "{procedure:?}");
        assert!(matches!(w.last_outcome(), Some(Outcome::Rejected(_))));
    }
}

#[test]
fn null_is_answered_by_every_version_over_both_transports() {
    let (mut w, [a]) = world();
    for transport in [Transport::Udp, Transport::Tcp] {
        w[a].transport = transport;
        for (program, version) in [(NLM, 1), (NLM, 3), (NLM, 4), (NSM, 1)] {
            assert_eq!(w.call(a, Call::new((program, version, 0), vec![])), []);
        }
    }
}

#[test]
fn another_rpc_version_is_told_ours() {
    let (mut w, [a]) = world();
    w.send_bytes(a, &words(&[7, 0, 3, NLM, 4, 0, 0, 0, 0, 0]));
    assert_eq!(w.reply(a, 7), Some(Err(vec![1, 0, 2, 2])));
}

#[test]
fn credentials_are_none_or_well_formed_unix() {
    let (mut w, [a]) = world();
    let seventeen_groups = [words(&[0]), opaque("m"), words(&[0, 0, 17]), vec![0; 68]].concat();
    for (flavour, body, expected) in [
        (0, vec![], Ok(vec![])),
        (1, words(&[0]), Err(vec![1, 1, 1])),
        (1, seventeen_groups, Err(vec![1, 1, 1])),
        (0, vec![0; 404], Err(vec![1, 1, 1])),
        (6, vec![], Err(vec![1, 1, 2])),
    ] {
        w.send_bytes(a, &null().encode_as(flavour, &body));
        assert_eq!(w.reply(a, 0), Some(expected));
    }
    w.call(a, null());
    assert!(matches!(w.events.last(), Some(Event::Request { uid: Some(Call::UID), .. })));
}

#[test]
fn every_message_ends_in_exactly_one_outcome() {
    let (mut w, [a]) = world();
    let calls = [TEST, LOCK, CANCEL, UNLOCK, GRANTED, SHARE, UNSHARE, NM_LOCK, FREE_ALL]
        .map(|procedure| whole().call(procedure));
    let mut messages = 0;
    for call in calls.into_iter().chain([stat(), notify("x", 3), monitor(SM_MON, "x", 0)]) {
        let bytes = call.encode();
        for cut in 0..=bytes.len() {
            w.send_bytes(a, &bytes[..cut]);
            messages += 1;
        }
    }
    let outcomes = w.count(|e| matches!(e, Event::Request { .. } | Event::Discarded { .. }));
    assert_eq!(outcomes, messages);
}

#[test]
fn what_gets_no_reply_is_reported_and_counted() {
    let (mut w, [a]) = world();
    let only_for_replies = Path::new("192.0.2.1:0".parse().unwrap(), w[a].address);
    for (path, bytes, expected) in [
        (w.path_of(a), b"hello".to_vec(), Discard::Malformed),
        (w.path_of(a), encode_reply(9, &Ok(vec![])), Discard::StrayReply),
        (only_for_replies, null().encode(), Discard::WrongPort),
    ] {
        w.input(Input::Datagram { path, bytes: &bytes });
        assert!(
            matches!(w.events.last(), Some(&Event::Discarded { reason, .. }) if reason == expected)
        );
    }
    assert_eq!((w.stats().dropped, w.reply(a, 0)), (3, None));
}

#[test]
fn records_may_come_a_byte_at_a_time_in_fragments_or_joined() {
    let (mut w, [a]) = world();
    let stream = w.connect(a);
    let [first, second, third] = [(); 3].map(|()| w.numbered(null()));
    let message = first.encode();
    let fragments = [words(&[10]), message[..10].to_vec(), words(&[0]), record(&message[10..])];
    for byte in fragments.concat() {
        w.input(Input::Received { stream, bytes: &[byte] });
    }
    let joined = [record(&second.encode()), record(&third.encode())].concat();
    w.input(Input::Received { stream, bytes: &joined });
    for call in [first, second, third] {
        assert_eq!(w.reply(a, call.xid), Some(Ok(vec![])));
    }
}

#[test]
fn a_connection_that_ends_in_a_message_is_reported() {
    let (mut w, [a]) = world();
    let stream = w.connect(a);
    w.input(Input::Received { stream, bytes: &record(&null().encode())[..9] });
    w.input(Input::Closed(stream));
    assert!(matches!(w.events.last(), Some(Event::Discarded { reason: Discard::CutShort, .. })));
    assert!(!w.is_open(stream));
}

#[test]
fn a_peer_that_has_finished_sending_still_gets_its_reply() {
    let (mut w, [a]) = world();
    w[a].transport = Transport::Tcp;
    w.set_disk(Disk::Hangs);
    let sent = w.send(a, LOCK, whole());
    assert_eq!(w.open_streams().len(), 1);
    w.set_disk(Disk::Works);
    assert_eq!((w.status(&sent), w.open_streams().len()), (Some(Granted), 0));
}

#[test]
fn an_idle_connection_is_closed_and_a_used_one_is_not() {
    let (mut w, [a]) = world();
    let (idle, used) = (w.connect(a), w.connect(a));
    w.pass(secs(300));
    w.input(Input::Received { stream: used, bytes: &record(&null().encode()) });
    w.pass(secs(61));
    assert_eq!((w.is_open(idle), w.is_open(used)), (false, true));
}

#[test]
fn a_late_copy_of_an_unlock_does_not_free_the_next_lock() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    let unlock = w.send(a, UNLOCK, whole());
    w.hold(a, whole());
    w.resend(&unlock);
    assert_eq!((w.last_outcome(), w.status(&unlock)), (Some(Outcome::Replayed), Some(Granted)));
    assert_eq!(w.lock(b, whole()), Denied);
}

#[test]
fn a_repeat_is_known_over_a_new_connection_from_a_new_port() {
    let (mut w, [a, b]) = world();
    w[a].transport = Transport::Tcp;
    let lock = w.send(a, LOCK, whole());
    w.unlock(a, whole());
    w[a].address.set_port(801);
    w.resend(&lock);
    assert_eq!(w.status(&lock), Some(Granted));
    w.hold(b, whole());
}

#[test]
fn the_same_xid_with_other_arguments_or_from_another_peer_is_a_new_call() {
    let (mut w, [a, b]) = world();
    for (host, ask) in [(a, bytes(0, 1)), (a, bytes(5, 1)), (b, bytes(5, 1))] {
        w.send_bytes(host, &ask.call(LOCK).encode());
        assert_ne!(w.last_outcome(), Some(Outcome::Replayed));
    }
    assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::Conflict)));
}

#[test]
fn a_reply_is_kept_for_two_minutes() {
    let (mut w, [a]) = world();
    let sent = w.send(a, TEST, whole());
    w.pass(secs(119));
    w.resend(&sent);
    assert_eq!(w.last_outcome(), Some(Outcome::Replayed));
    w.pass(secs(3));
    assert_eq!(w.stats().replay_bytes, 0);
    w.resend(&sent);
    assert_eq!(w.last_outcome(), Some(Outcome::Done));
}

#[test]
fn inputs_out_of_order_change_nothing() {
    let (mut w, [a]) = world();
    w.pass(secs(10));
    w.set_disk(Disk::Hangs);
    let sent = w.send(a, LOCK, whole());
    let stream = StreamId::accepted(77);
    for input in [
        Input::Stored(WriteId::new(1)),
        Input::Stored(WriteId::new(99)),
        Input::StoreFailed(WriteId::new(0)),
        Input::Received { stream, bytes: &record(&null().encode()) },
        Input::Stalled(stream),
        Input::Closed(stream),
        Input::Timer,
    ] {
        w.server.handle(Time::ZERO, input);
        assert!(w.server.poll().is_none(), "{input:?}");
    }
    w.set_disk(Disk::Works);
    assert_eq!(w.status(&sent), Some(Granted));
}

#[test]
fn equal_inputs_give_equal_outputs() {
    let run = || {
        let (mut w, hosts) = world::<8>();
        hosts.into_iter().for_each(|host| _ = w.lock(host, whole().waiting()));
        hosts.into_iter().take(4).for_each(|host| w.reboot(host));
        w.crash();
        w.pass(secs(600));
        w.transcript
    };
    assert_eq!(run(), run());
}

#[test]
fn a_server_whose_clients_have_left_sets_no_timer() {
    let (mut w, [a, b]) = world();
    w[b].transport = Transport::Tcp;
    w.hold(a, whole());
    w.wait(b, whole());
    w.unlock(a, whole());
    w.unlock(b, whole());
    w.pass(secs(301));
    assert_eq!((w.server.deadline(), w.open_streams()), (None, vec![]));
}
