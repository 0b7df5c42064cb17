//! What happens to locks when nodes join, leave and die.

use lockward_core::dlm::*;
use lockward_core::{Input, Machine, Path, StreamId};

use crate::fixture::{Lock, TestCluster, address, id};

fn members(cluster: &TestCluster, node: u32) -> Vec<u32> {
    cluster.nodes[&node].status().members.iter().map(|member| member.id.get()).collect()
}

/// Tries to lock a second resource, without waiting.
fn take_other(cluster: &mut TestCluster, node: u32) -> Lock {
    let other = Resource::named("other");
    (node, cluster.on(node, |node, now| node.lock(now, other, Mode::Exclusive, Wait::Never)))
}

#[test]
fn a_dead_nodes_locks_wait_for_its_journal_and_others_do_not() {
    let mut cluster = TestCluster::of(1..=3);
    cluster.request(3, "EX");
    let waiter = cluster.request(2, "EX");
    cluster.kill(3);
    cluster.message_types.clear();
    cluster.wait(60);
    let other = take_other(&mut cluster, 2);
    assert_eq!(cluster.modes([waiter, other]), "- EX");
    assert!(matches!(cluster.replays()[..], [(1, journal)] if journal.node() == id(3)));
    cluster.finish_replays();
    assert_eq!(cluster.modes([waiter]), "EX");
    // LEASE_EXPIRE, JOURNAL_RECOVER, JOURNAL_DONE, and only then the grant.
    cluster.message_types.retain(|kind| [9, 13, 14].contains(kind));
    assert_eq!(cluster.message_types, [9, 13, 14]);
}

#[test]
fn the_masters_death_costs_survivors_nothing_and_stops_grants_until_its_journal_is_done() {
    let mut cluster = TestCluster::of(1..=3);
    let kept = cluster.request(3, "EX");
    cluster.kill(1);
    cluster.wait(10);
    let other = take_other(&mut cluster, 3);
    let waiter = cluster.request(2, "PR");
    assert_eq!(cluster.refusal(other), Some(Refusal::Busy));
    cluster.finish_replays();
    let other = take_other(&mut cluster, 3);
    assert_eq!(cluster.modes([kept, waiter, other]), "EX - EX");

    cluster.start(1);
    cluster.wait(1);
    let latest = cluster.lock(1, "PR", Wait::Never);
    assert_eq!(
        (members(&cluster, 3), cluster.refusal(latest)),
        (vec![1, 2, 3], Some(Refusal::Busy))
    );
}

#[test]
fn if_the_replayer_dies_another_replays_both_journals() {
    let mut cluster = TestCluster::of(1..=3);
    cluster.kill(1);
    cluster.wait(10);
    cluster.kill(2);
    cluster.wait(10);
    let replays: Vec<_> =
        cluster.replays().into_iter().map(|(by, of)| (by, of.node().get())).collect();
    assert_eq!(replays, [(2, 1), (3, 1), (3, 2)]);
}

#[test]
fn a_node_that_restarts_holds_nothing_and_waits_for_its_own_journal() {
    let mut cluster = TestCluster::of([1]);
    cluster.request(1, "PR");
    cluster.kill(1);
    cluster.start(1);
    let again = cluster.request(1, "PR");
    cluster.wait(10);
    assert_eq!((cluster.modes([again]), cluster.nodes[&1].phase()), ("-".into(), Phase::Syncing));
    assert!(!cluster.logged(1, "the same id"));
    cluster.finish_replays();
    assert_eq!(cluster.modes([again]), "PR");
}

#[test]
fn a_node_leaves_when_its_users_have_let_go_and_needs_no_recovery() {
    let mut cluster = TestCluster::of(1..=2);
    let held = cluster.request(1, "EX");
    let ours = cluster.request(1, "EX");
    let theirs = cluster.request(2, "EX");
    cluster.on(1, Node::leave);
    cluster.wait(20);
    assert!(
        cluster.notices(held).contains(&Notice::Leaving)
            && cluster.refusal(ours) == Some(Refusal::Leaving)
    );
    assert_eq!(
        (cluster.modes([held, theirs]), cluster.nodes[&1].phase()),
        ("EX -".into(), Phase::Leaving)
    );
    cluster.unlock(held);
    cluster.wait(1);
    assert_eq!(
        (cluster.modes([theirs]), members(&cluster, 2), cluster.replays()),
        ("EX".into(), vec![2], vec![])
    );
    assert!(cluster.logged(1, "has left the cluster"));
}

#[test]
fn a_node_that_waits_to_leave_still_replays() {
    let mut cluster = TestCluster::of(1..=3);
    cluster.request(2, "EX");
    cluster.on(2, Node::leave);
    cluster.kill(1);
    cluster.wait(10);
    assert_eq!(cluster.replays().len(), 1);
}

#[test]
fn a_leave_that_the_arbiter_has_not_confirmed_is_reported_so() {
    let mut cluster = TestCluster::of(1..=2);
    cluster.is_arbiter_away = true;
    cluster.on(2, Node::leave);
    cluster.wait(3);
    assert!(cluster.logged(2, "may declare it dead"));
}

#[test]
fn without_the_arbiter_locks_are_lost_within_the_lease_and_waiters_resume_later() {
    let mut cluster = TestCluster::of(1..=2);
    let held = cluster.request(2, "EX");
    let waiter = cluster.request(1, "EX");
    cluster.is_arbiter_away = true;
    cluster.wait(3);
    assert_eq!(cluster.modes([held]), "EX");
    cluster.wait(2);
    assert_eq!(cluster.notices(held).last(), Some(&Notice::Lost));
    cluster.is_arbiter_away = false;
    cluster.wait(15);
    assert_eq!(cluster.modes([waiter]), "-");
    cluster.finish_replays();
    assert_eq!(cluster.modes([waiter]), "EX");
}

#[test]
fn an_isolated_node_is_evicted_and_stays_out_until_the_partition_ends() {
    for (cut, other) in [(1, 3), (3, 1)] {
        let mut cluster = TestCluster::of(1..=3);
        let lost = cluster.request(cut, "EX");
        cluster.isolated.insert(cut);
        cluster.wait(25);
        cluster.finish_replays();
        assert_eq!(cluster.notices(lost).last(), Some(&Notice::Lost));
        for _ in 0..20 {
            let lock = cluster.request(other, "EX");
            assert_eq!((cluster.modes([lock]), members(&cluster, 2).len()), ("EX".into(), 2));
            cluster.unlock(lock);
            cluster.wait(3);
        }
        cluster.isolated.clear();
        cluster.wait(10);
        assert_eq!(members(&cluster, 2), [1, 2, 3]);
    }
}

#[test]
fn a_newcomer_that_reaches_nobody_and_a_duplicate_id_harm_no_member() {
    let mut cluster = TestCluster::of([2]);
    let held = cluster.request(2, "EX");
    cluster.isolated.insert(1);
    cluster.start(1);
    cluster.start(102);
    cluster.wait(60);
    assert_eq!((cluster.modes([held]), members(&cluster, 2)), ("EX".into(), vec![2]));
    assert!([1, 102].iter().all(|node| cluster.nodes[node].phase() == Phase::Joining));
    assert!(cluster.logged(102, "the node at 192.0.2.2:7600 is running with the same id"));
}

#[test]
fn garbage_and_another_version_are_named_and_change_no_view() {
    let mut cluster = TestCluster::of(1..=2);
    let held = cluster.request(2, "EX");
    let epoch = cluster.nodes[&1].status().epoch;
    let alive = [&b"SFXM\x01\0\x0c\0\x20\0\0\0"[..], &[0; 20]].concat();
    let cases =
        [(&b"GET /"[..], "does not speak"), (b"SFXM\x02\0", "version 2"), (&alive, "not a member")];
    for (serial, (bytes, why)) in (1000..).zip(cases) {
        let stream = StreamId::accepted(serial);
        let path = Path::new(address(1), address(9));
        cluster.on(1, |node, now| {
            node.handle(now, Input::Opened { stream, path });
            node.handle(now, Input::Received { stream, bytes });
        });
        assert!(cluster.logged(1, why), "{why}");
    }
    cluster.wait(30);
    assert_eq!((cluster.modes([held]), cluster.nodes[&1].status().epoch), ("EX".into(), epoch));
}

#[test]
fn an_arbiter_that_has_lost_its_record_is_not_believed() {
    let mut cluster = TestCluster::of(1..=2);
    cluster.request(2, "EX");
    let waiter = cluster.request(1, "EX");
    cluster.record = None;
    cluster.wait(30);
    assert_eq!((cluster.modes([waiter]), cluster.record.as_ref()), ("-".into(), None));
}

#[test]
fn the_order_of_settings_does_not_matter() {
    let builder = || Config::builder(id(1), address(1));
    let secs = std::time::Duration::from_secs;
    let too_short = Some(ConfigError::DeadAfter(secs(6)));
    assert_eq!(builder().lease(secs(8)).dead_after(secs(6)).build().err(), too_short);
    assert_eq!(builder().dead_after(secs(6)).lease(secs(8)).build().err(), too_short);
    assert!(builder().lease(secs(60)).build().is_ok());
}
