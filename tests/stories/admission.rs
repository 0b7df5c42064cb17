//! Who may call, and in which versions.

use lockward_core::{Config, ConfigError};

use crate::prelude::*;

#[test]
fn a_caller_that_is_not_allowed_gets_no_reply_and_leaves_nothing() {
    let (mut w, [inside, outside]) =
        World::with(|config| config.allow("10.0.0.0/31".parse().unwrap())).and_hosts();
    w.hold(inside, whole());
    let before = w.stats();
    let calls = [
        whole().of("x").call(LOCK),
        whole().call(LOCK + MSG),
        notify("host0", 9),
        Call::new((NLM, 4, 0), vec![]),
    ];
    for call in calls {
        assert_eq!(w.try_call(outside, call.clone()), None);
        let (path, (sender, reply)) = (w.path_of(outside), std::sync::mpsc::channel());
        w.embed(|server, now| {
            server
                .handle_call(now, path, Transport::Tcp, &call.encode(), move |r| _ = sender.send(r))
        });
        assert_eq!(reply.try_recv(), Ok(None));
    }
    let stream = w.connect(outside);
    assert!(!w.is_open(stream) && w[outside].services.arrivals.is_empty());
    let after = w.stats();
    assert_eq!(
        (after.hosts, after.locks, after.replay_bytes, after.connections),
        (1, 1, before.replay_bytes, 0)
    );
    assert_eq!(w.server.counters().turned_away, 9);
}

#[test]
fn a_version_that_is_off_is_neither_served_nor_registered() {
    let (mut w, [a]) = World::with(|config| config.nlm_versions([4, 3])).and_hosts();
    assert_eq!(w.try_call(a, whole().version(1).call(LOCK)), Some(Err(vec![0, 2, 3, 4])));
    w.hold(a, whole().version(3));
    let with = |versions: &[u32]| Config::builder("a").nlm_versions(versions.to_vec()).build();
    assert_eq!(with(&[4]).unwrap().programs(), [(NLM, 4), (NSM, 1)]);
    assert!(
        [&[][..], &[2], &[4, 5]]
            .iter()
            .all(|bad| with(bad).err() == Some(ConfigError::NlmVersions))
    );
}
