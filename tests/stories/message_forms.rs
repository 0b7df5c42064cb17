//! The _MSG procedures, whose results travel as calls of ours.

use crate::prelude::*;

/// The status in the _RES that a _MSG brings.
fn exchange(w: &mut World, host: HostId, procedure: u32, ask: Ask) -> Status {
    let (ask, before) =
        (w.as_host(host, ask), w[host].services.calls_to(NLM, procedure + RES).len());
    assert_eq!(w.call(host, ask.call(procedure + MSG)), []);
    let arrivals = w[host].services.calls_to(NLM, procedure + RES);
    let [result] = &arrivals[before..] else { panic!("not one result") };
    assert_eq!((result.call.version, result.transport), (ask.version, w[host].transport));
    assert_eq!(result.from.ip(), w[host].server.ip());
    ask.results(procedure, &result.call.args).0
}

#[test]
fn each_message_gets_its_result_in_each_version_over_each_transport() {
    for (version, transport) in [(1, Transport::Udp), (3, Transport::Tcp), (4, Transport::Udp)] {
        let (mut w, [a, b]) = world();
        (w[a].transport, w[b].transport) = (transport, transport);
        for (host, procedure, expected) in [
            (a, LOCK, Granted),
            (b, TEST, Denied),
            (b, LOCK, Blocked),
            (b, CANCEL, Granted),
            (a, UNLOCK, Granted),
            (b, TEST, Granted),
            (b, GRANTED, Denied),
        ] {
            assert_eq!(
                exchange(&mut w, host, procedure, whole().waiting().version(version)),
                expected
            );
        }
    }
}

#[test]
fn a_wait_by_message_is_granted_by_message() {
    for (answer, afterwards) in [(Granted, Denied), (Denied, Granted)] {
        let (mut w, [a, b]) = world();
        w[b].services.grant_answer = answer;
        w.hold(a, whole());
        assert_eq!(exchange(&mut w, b, LOCK, whole().waiting()), Blocked);
        w.unlock(a, whole());
        w.pass(secs(60));
        assert_eq!(w[b].services.calls_to(NLM, GRANTED + MSG).len(), 1);
        assert_eq!((w.grants(b).len(), w.lock(a, whole())), (1, afterwards));
    }
}

#[test]
fn an_empty_reply_to_a_grant_message_is_no_answer() {
    let (mut w, [a, b]) = world();
    w.hold(a, whole());
    exchange(&mut w, b, LOCK, whole().waiting());
    w[b].services.deaf.insert(NLM);
    w.unlock(a, whole());
    let xid = w[b].services.calls_to(NLM, GRANTED + MSG)[0].call.xid;
    w.send_bytes(b, &encode_reply(xid, &Ok(vec![])));
    w.pass(secs(2));
    assert_eq!(w.grants(b).len(), 2);
}

#[test]
fn a_repeated_message_gets_its_result_again_and_is_not_run_again() {
    let (mut w, [a, b]) = world();
    let sent = w.send(a, LOCK + MSG, whole());
    w.unlock(a, whole());
    w.resend(&sent);
    let results = w[a].services.calls_to(NLM, LOCK + RES);
    assert_eq!((results.len(), &results[0].call.args), (2, &results[1].call.args));
    w.hold(b, whole());
}

#[test]
fn a_result_follows_a_port_that_has_moved() {
    for transport in [Transport::Udp, Transport::Tcp] {
        let (mut w, [a]) = world();
        w[a].transport = transport;
        exchange(&mut w, a, TEST, whole());
        w[a].services.ports.insert(NLM, 33_000);
        w.pass(secs(4));
        exchange(&mut w, a, TEST, whole());
        assert_eq!(w[a].services.arrivals.last().unwrap().port, 33_000);
    }
}

#[test]
fn a_result_that_cannot_be_sent_is_soon_given_up_and_reported() {
    let (mut w, [a]) = world();
    w[a].services.deaf.insert(PORTMAP);
    w.send(a, TEST + MSG, whole());
    w.pass(secs(600));
    assert_eq!(w[a].services.arrivals.len(), 3);
    assert_eq!(w.count(|event| matches!(event, Event::ResultUndelivered { .. })), 1);
}

#[test]
fn results_that_only_a_client_could_want_change_nothing() {
    let (mut w, [a]) = world();
    for procedure in [TEST, LOCK, CANCEL, UNLOCK, GRANTED] {
        assert_eq!(w.call(a, Call::new((NLM, 4, procedure + RES), results(b"1234", Granted))), []);
        assert_eq!(w.last_outcome(), Some(Outcome::Refused(Refusal::NotAwaited)));
    }
}
