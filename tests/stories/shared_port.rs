//! The embedding server hands over calls that it has read from its own port.

use std::sync::mpsc::{self, Receiver};

use lockward_core::Path;

use crate::prelude::*;

fn hand_over(w: &mut World, host: HostId, message: &[u8]) -> Receiver<Option<Vec<u8>>> {
    let (sender, reply) = mpsc::channel();
    let (path, transport) =
        (Path::new("192.0.2.2:2049".parse().unwrap(), w[host].address), w[host].transport);
    w.embed(|server, now| {
        server.handle_call(now, path, transport, message, move |r| _ = sender.send(r))
    });
    reply
}

fn lock(w: &mut World, host: HostId, ask: Ask) -> Call {
    let ask = w.as_host(host, ask);
    w.numbered(ask.call(LOCK))
}

fn answer(call: &Call, status: Status) -> Option<Vec<u8>> {
    Some(encode_reply(call.xid, &Ok(results(b"cookie", status))))
}

#[test]
fn the_reply_is_a_whole_message_with_no_record_mark_and_waits_for_the_store() {
    let (mut w, [a, b]) = world();
    w[a].transport = Transport::Tcp;
    w.set_disk(Disk::Hangs);
    let call = lock(&mut w, a, whole());
    let (first, repeat) =
        (hand_over(&mut w, a, &call.encode()), hand_over(&mut w, a, &call.encode()));
    assert_eq!((first.try_recv().ok(), repeat.try_recv()), (None, Ok(None)));
    w.set_disk(Disk::Works);
    assert_eq!(first.try_recv(), Ok(answer(&call, Granted)));
    assert_eq!(hand_over(&mut w, a, &call.encode()).try_recv(), Ok(answer(&call, Granted)));
    assert_eq!(w.lock(b, whole()), Denied);
}

#[test]
fn every_message_gets_its_callback_exactly_once() {
    let (mut w, [a]) = world();
    let wrong_program = Call::new((100_003, 3, 0), vec![]);
    for (message, expected) in [
        (b"junk".to_vec(), None),
        (vec![0; 9000], None),
        (encode_reply(1, &Ok(vec![])), None),
        (wrong_program.encode(), Some(encode_reply(0, &Err(vec![0, 1])))),
        (wrong_program.encode_as(9, &[]), Some(words(&[0, 1, 1, 1, 2]))),
        (notify("x", 3).encode(), Some(encode_reply(0, &Ok(vec![])))),
    ] {
        assert_eq!(hand_over(&mut w, a, &message).try_iter().collect::<Vec<_>>(), [expected]);
    }
}

#[test]
fn grants_and_notices_leave_from_the_embedders_address_but_not_its_port() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut w, [a, b]) = world();
        w[b].transport = transport;
        w.hold(a, whole());
        let call = lock(&mut w, b, whole().waiting());
        assert_eq!(hand_over(&mut w, b, &call.encode()).try_recv(), Ok(answer(&call, Blocked)));
        w.unlock(a, whole());
        w.crash();
        assert_eq!(w[b].services.calls_to(NLM, GRANTED)[0].transport, transport);
        assert_eq!(w[b].services.notices().len(), 1);
        assert!(w[b].services.arrivals.iter().all(|a| a.from == "192.0.2.2:0".parse().unwrap()));
    }
}
