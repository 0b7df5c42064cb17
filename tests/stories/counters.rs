//! The counts behind the metrics.

use lockward_core::counters::Requests;

use crate::prelude::*;

fn counts(requests: &Requests) -> Vec<String> {
    requests
        .counts()
        .map(|(procedure, result, count)| format!("{procedure} {result} {count}"))
        .collect()
}

#[test]
fn each_call_counts_once_under_a_fixed_label() {
    let (mut w, [a, b]) = limited(Limit::LocksPerHost, 2);
    w.set_disk(Disk::Hangs);
    let first = w.send(a, LOCK, bytes(0, 1));
    w.resend(&first);
    w.pass(secs(2));
    w.set_disk(Disk::Works);
    w.resend(&first);
    w.hold(b, bytes(1, 1));
    w.wait(a, bytes(1, 1));
    assert_eq!([w.lock(b, bytes(0, 1).waiting()), w.lock(a, bytes(9, 1))], [Deadlock, NoLocks]);
    for procedure in [17, 24, u32::MAX] {
        w.try_call(a, Call::new((NLM, 4, procedure), vec![]));
        w.try_call(a, Call::new((NSM, 1, procedure), vec![]));
    }
    w.call(a, monitor(SM_MON, "x", 0));
    w.reboot(b);

    let counters = w.server.counters();
    assert_eq!(
        counts(&counters.nlm),
        [
            "LOCK replayed 1",
            "LOCK dropped 1",
            "LOCK granted 2",
            "LOCK denied_nolocks 1",
            "LOCK blocked 1",
            "LOCK deadlck 1",
            "UNKNOWN rejected 3",
        ]
    );
    assert_eq!(counts(&counters.nsm), ["SM_MON refused 1", "SM_NOTIFY ok 1", "UNKNOWN rejected 3"]);
    let slow: Vec<_> =
        counters.nlm.durations().buckets().skip(1).filter(|(_, count)| *count > 0).collect();
    assert_eq!((slow, counters.nlm.durations().count()), (vec![(Some(secs(5) / 2), 1)], 10));
    assert_eq!(
        [counters.replay_hits, counters.deadlocks, counters.times_reached(Limit::LocksPerHost)],
        [1; 3]
    );
    assert_eq!(
        [counters.reboots, counters.locks_freed_by_reboots, counters.grants.accepted],
        [1; 3]
    );
}

#[test]
fn grants_notices_and_reclaims_count_by_how_they_end() {
    let (mut w, [holder, refuses, silent, polls]) = world();
    w[refuses].services.grant_answer = Denied;
    w.hold(holder, whole());
    [silent, polls].into_iter().for_each(|host| w[host].services.deaf.extend([NLM, NSM]));
    [refuses, silent, polls].into_iter().for_each(|host| w.wait(host, whole().shared()));
    w.unlock(holder, whole());
    w.hold(polls, whole().shared());
    w.pass(secs(30));
    let (grants, durations) = (w.server.counters().grants, w.server.counters().grant_durations);
    assert_eq!(
        [grants.accepted, grants.refused, grants.unanswered, grants.withdrawn],
        [0, 1, 1, 1]
    );
    assert_eq!((durations.count(), durations.sum()), (2, secs(30)));

    w.crash();
    w.hold(polls, whole().shared().reclaimed());
    w.pass(secs(1100));
    w.lock(silent, whole().shared().reclaimed());
    let counters = w.server.counters();
    assert_eq!(
        [counters.notices_delivered, counters.notices_given_up, counters.notice_durations.count()],
        [2; 3]
    );
    assert_eq!(
        [counters.grace_periods, counters.reclaims_granted, counters.reclaims_refused],
        [1; 3]
    );
}
