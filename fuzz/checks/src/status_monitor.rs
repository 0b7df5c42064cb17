//! Any sequence of calls, look-ups, commits and callouts against `rpc.statd`'s machine.

use std::sync::mpsc;
use std::time::Duration;

use lockward_core::internal::Edit;
use lockward_core::statd::StatusMonitor;
use lockward_core::{Change, Input, Limit, Saved, Time};
use lockward_testkit::internal::rpc::{
    self, Call, NSM, SM_MON, SM_STAT, SM_UNMON, SM_UNMON_ALL, opaque,
};

use crate::harness::{Harness, config, path};

const NAMES: [&str; 8] = ["a", "A", "a.test", "b", "192.0.2.7", "fe80::1%2", "../x", "a\nb"];

/// Every call ends once, all that is stored fits the folder of nfs-utils, and the machine comes
/// to rest with a record for each entry.
pub fn status_monitor(input: &[u8]) {
    let config = config().limit(Limit::NameLookups, 32).build().expect("valid settings");
    let mut monitor = StatusMonitor::new(&config, Saved::default(), [0; 16].into(), Time::ZERO);
    let (started, callouts) = mpsc::channel();
    monitor.set_callout(move |callout| _ = started.send(callout.id()));
    let (mut statd, mut calls) = (Harness::new(monitor), 0);
    let end_callout = |statd: &mut Harness<StatusMonitor>| {
        let ended = callouts.try_recv().map(|id| statd.machine.callout_ended(statd.now, id));
        statd.drain();
        ended.is_ok()
    };
    let mut send = |statd: &mut Harness<StatusMonitor>, host, call| {
        calls += 1;
        statd.datagram(host, &Call { xid: calls, ..call }.encode());
    };

    for &[step, a, b] in input.as_chunks().0.iter().take(500) {
        let name = NAMES[usize::from(a) % NAMES.len()];
        match step % 12 {
            0..=2 => send(&mut statd, b & 0x31, rpc::monitor(SM_MON, name, b >> 6)),
            3 => send(
                &mut statd,
                0,
                rpc::monitor(if b < 32 { SM_UNMON_ALL } else { SM_UNMON }, name, 0),
            ),
            4 => send(&mut statd, b, rpc::notify(name, (b >> 6).into())),
            5 => send(&mut statd, b, Call::new((NSM, 1, SM_STAT), opaque(name))),
            6..=8 if !statd.queries.is_empty() => {
                let query = statd.queries.swap_remove(usize::from(b) % statd.queries.len());
                let addresses =
                    &[2, 1].map(|host| path(host).peer().ip())[..usize::from(a >> 3) % 3];
                statd.input(Input::Resolved {
                    query,
                    addresses,
                    canonical: (a < 192).then_some(name),
                });
            }
            9 => _ = statd.commit(true),
            10 => _ = end_callout(&mut statd),
            _ if a < 16 => statd.machine.set_state_number(statd.now, b.into()),
            _ => statd.pass(Duration::from_secs(b.into())),
        }
        statd.drain();
    }

    let settle = |statd: &mut Harness<StatusMonitor>| loop {
        if let Some(query) = statd.queries.pop() {
            statd.input(Input::Resolved { query, addresses: &[], canonical: None });
        } else if !statd.commit(true) && !end_callout(statd) {
            break;
        }
    };
    settle(&mut statd);
    for (key, value) in statd.disk.clone() {
        assert!(Edit::decode(&Change::Put { key: key.into(), value: value.into() }).is_some());
    }
    assert_eq!(statd.disk.len(), 1 + statd.machine.stats().monitors);
    send(&mut statd, 0, rpc::monitor(SM_UNMON_ALL, "", 0));
    settle(&mut statd);
    statd.come_to_rest();
    assert_eq!((statd.outcomes, statd.disk.len()), (calls as usize, 1));
}
