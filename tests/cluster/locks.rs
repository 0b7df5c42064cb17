//! Modes, queues and conversions, both between nodes and between the users of one node.

use lockward_core::Range;
use lockward_core::dlm::Mode::*;
use lockward_core::dlm::*;

use crate::fixture::{Observed, TestCluster, disk};

/// Runs `scenario` with its three users on three nodes in both orders, all on one node that is not
/// the master, and all on the master.
fn for_each_placement(scenario: impl Fn(&mut TestCluster, [u32; 3])) {
    for nodes in [[1, 2, 3], [3, 2, 1], [2, 2, 2], [1, 1, 1]] {
        scenario(&mut TestCluster::of(1..=3), nodes);
    }
}

#[test]
fn a_second_user_gets_just_the_compatible_modes() {
    for_each_placement(|cluster, [a, b, _]| {
        for (first, second) in Mode::ALL.into_iter().flat_map(|x| Mode::ALL.map(|y| (x, y))) {
            let locks = [
                cluster.request(a, &first.to_string()),
                cluster.lock(b, &second.to_string(), Wait::Never),
            ];
            let is_busy = !first.is_compatible_with(second);
            assert_eq!(
                cluster.refusal(locks[1]),
                is_busy.then_some(Refusal::Busy),
                "{first} {second}"
            );
            assert_eq!(cluster.modes(locks).contains('-'), is_busy);
            for lock in locks {
                cluster.unlock(lock);
            }
        }
    });
}

#[test]
fn waiters_are_served_in_order_and_the_holder_gets_a_bast() {
    for_each_placement(|cluster, [a, b, c]| {
        let locks @ [reader, writer, _] =
            [cluster.request(a, "PR"), cluster.request(b, "EX"), cluster.request(c, "PR")];
        assert_eq!(
            (cluster.modes(locks), &cluster.notices(reader)[1..]),
            ("PR - -".into(), &[Notice::Wanted(Exclusive)][..])
        );
        cluster.unlock(reader);
        assert_eq!(cluster.modes(locks), "- EX -");
        cluster.convert(writer, "PR", Wait::Never);
        assert_eq!(cluster.modes(locks), "- PR PR");
    });
}

#[test]
fn a_second_reader_on_a_node_does_not_pass_another_nodes_writer() {
    let mut cluster = TestCluster::of(1..=3);
    let locks @ [first, ..] =
        [cluster.request(2, "PR"), cluster.request(3, "EX"), cluster.request(2, "PR")];
    cluster.unlock(first);
    assert_eq!(cluster.modes(locks), "- EX -");
}

#[test]
fn a_conversion_goes_first_and_the_second_of_two_is_a_deadlock() {
    for_each_placement(|cluster, [a, b, c]| {
        let locks @ [first, second, _] =
            [cluster.request(a, "PR"), cluster.request(b, "PR"), cluster.request(c, "EX")];
        cluster.convert(first, "EX", Wait::Forever);
        cluster.convert(second, "EX", Wait::Forever);
        assert_eq!(
            (cluster.modes(locks), cluster.refusal(second)),
            ("PR PR -".into(), Some(Refusal::Deadlock))
        );
        cluster.unlock(second);
        assert_eq!(cluster.modes(locks), "EX - -");
    });
}

#[test]
fn a_request_that_is_cancelled_or_times_out_makes_way_and_an_ignored_bast_takes_nothing() {
    for_each_placement(|cluster, [a, b, c]| {
        let locks @ [_, cancelled, late, _] = [
            cluster.request(a, "PR"),
            cluster.request(b, "EX"),
            cluster.lock(c, "PW", Wait::Default),
            cluster.request(b, "CR"),
        ];
        cluster.on(b, |node, now| node.cancel(now, cancelled.1));
        cluster.wait(29);
        assert_eq!(
            (cluster.modes(locks), cluster.refusal(cancelled)),
            ("PR - - -".into(), Some(Refusal::Cancelled))
        );
        assert_eq!(cluster.logged(1, &format!("node {a} still holds \"disk\" in PR")), a != c);
        cluster.wait(2);
        assert_eq!(
            (cluster.modes(locks), cluster.refusal(late)),
            ("PR - - CR".into(), Some(Refusal::TimedOut))
        );
    });
}

#[test]
fn what_a_writer_has_written_is_invalidated_everywhere_before_the_next_grant() {
    for_each_placement(|cluster, [a, b, _]| {
        let writer = cluster.request(a, "EX");
        let reader = cluster.request(b, "PR");
        cluster.on(a, |node, _| {
            for offset in [100, 300] {
                node.note_written(writer.1, Range::new(offset, 10));
            }
        });
        cluster.observed.clear();
        cluster.unlock(writer);
        let part = Observed::Invalidation(Invalidation::Part(disk(), Range::new(100, 210)));
        assert!((1..=3).all(|node| cluster.observed.iter().find(|(of, _)| *of == node)
            == Some(&(node, part.clone()))));
        assert_eq!(cluster.modes([reader]), "PR");
    });
}

#[test]
fn nl_never_waits() {
    for_each_placement(|cluster, [a, b, _]| {
        let locks = [
            cluster.request(a, "EX"),
            cluster.request(b, "EX"),
            cluster.request(a, "NL"),
            cluster.request(b, "NL"),
        ];
        assert_eq!(cluster.modes(locks), "EX - NL NL");
    });
}

#[test]
fn a_waiter_keeps_its_place_while_its_neighbour_converts() {
    let mut cluster = TestCluster::of(1..=3);
    let locks @ [neighbour, holder, ..] = [
        cluster.request(2, "NL"),
        cluster.request(1, "EX"),
        cluster.request(2, "EX"),
        cluster.request(3, "EX"),
    ];
    cluster.convert(neighbour, "PR", Wait::Never);
    cluster.unlock(neighbour);
    cluster.unlock(holder);
    assert_eq!(cluster.modes(locks), "- - EX -");
}

#[test]
fn later_conversions_do_not_starve_an_earlier_one() {
    let mut cluster = TestCluster::of(1..=3);
    let locks @ [reader, writer, late] =
        [cluster.request(1, "PR"), cluster.request(2, "NL"), cluster.request(3, "NL")];
    cluster.convert(writer, "EX", Wait::Forever);
    cluster.convert(late, "PR", Wait::Forever);
    cluster.convert(reader, "NL", Wait::Forever);
    assert_eq!(cluster.modes(locks), "NL EX NL");
}

#[test]
fn a_request_that_may_not_wait_is_not_refused_for_a_compatible_one_that_is_on_its_way() {
    let mut cluster = TestCluster::of(1..=2);
    let ids = cluster.on(2, |node, now| {
        [Wait::Forever, Wait::Never].map(|wait| node.lock(now, disk(), ProtectedRead, wait))
    });
    let readers = ids.map(|id| (2, id));
    assert_eq!(cluster.modes(readers), "PR PR");

    cluster.request(1, "EX");
    cluster.request(2, "PR");
    let behind = cluster.lock(2, "PR", Wait::Never);
    cluster.wait(1);
    assert_eq!(cluster.refusal(behind), Some(Refusal::Busy));
}

#[test]
fn one_resource_has_a_bounded_number_of_users() {
    let mut cluster = TestCluster::of([1]);
    for _ in 0..1000 {
        cluster.request(1, "EX");
    }
    let last = cluster.request(1, "EX");
    assert_eq!(
        (cluster.refusal(last), cluster.nodes[&1].status().waiting),
        (Some(Refusal::TooMany), 999)
    );
}
