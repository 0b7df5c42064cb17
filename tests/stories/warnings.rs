//! Finding out that a client will lose a lock, before it does.

use lockward_core::admin::Listing;
use lockward_core::counters::Warnings;

use crate::prelude::*;

fn way_back(w: &mut World, index: usize) -> Option<WayBack> {
    w.admin(|admin| admin.hosts(None))[index].way_back
}

fn warnings(w: &World) -> Warnings {
    w.server.counters().warnings
}

fn earlier_boot_marks(w: &mut World) -> Vec<bool> {
    let claims = w.admin(|admin| admin.list(&mut Listing::new())).unwrap();
    claims.iter().map(|claim| claim.is_of_earlier_boot).collect()
}

#[test]
fn healthy_clients_cause_no_warning_whatever_they_and_the_server_do() {
    let (mut w, [a, b]) = world();
    let live = |w: &mut World| {
        w.pass(secs(3600));
        assert_eq!((warnings(w), way_back(w, 0)), (Warnings::default(), Some(WayBack::Open)));
    };
    w.hold(b, whole());
    w.wait(a, whole());
    w.unlock(b, whole());
    live(&mut w);
    w.restart(secs(1));
    live(&mut w);
    w.crash();
    w.hold(a, whole().reclaimed());
    live(&mut w);
    // Its first lock overtakes its reboot notification.
    w[a].state += 2;
    w.hold(a, whole().of("other"));
    w.pass(secs(1));
    w.notify(a, "host0", 5);
    live(&mut w);
    // It had unmounted, so it owed us no notification.
    w.unlock(a, whole().of("other"));
    w[a].state += 2;
    w.hold(a, whole());
    live(&mut w);
    w.admin(|admin| admin.start_grace());
    live(&mut w);
}

#[test]
fn a_blocked_way_back_is_reported_within_seconds_and_once() {
    for deaf in [PORTMAP, NSM] {
        let (mut w, [a]) = world();
        w[a].services.deaf.insert(deaf);
        w.hold(a, whole());
        assert_eq!(way_back(&mut w, 0), None);
        w.pass(secs(7));
        assert_eq!(way_back(&mut w, 0), Some(WayBack::Blocked));
        w.pass(secs(3600));
        assert_eq!(
            (warnings(&w).way_back_failed, w.admin(|a| a.status()).unreachable_holders),
            (1, 1)
        );

        w[a].services.deaf.clear();
        w.hold(a, whole());
        w.pass(secs(2));
        assert_eq!(
            (way_back(&mut w, 0), w.admin(|a| a.status()).unreachable_holders),
            (Some(WayBack::Open), 0)
        );
    }
}

#[test]
fn the_way_back_is_tested_again_only_while_the_client_holds_something() {
    let (mut w, [holder, idle]) = World::with(|config| config.forget_after(secs(9999))).and_hosts();
    w.hold(holder, bytes(0, 1));
    w.hold(idle, bytes(1, 1));
    w.unlock(idle, whole());
    w.pass(secs(10));
    for host in [holder, idle] {
        w[host].services.deaf.insert(PORTMAP);
    }
    w.pass(secs(300));
    assert_eq!(
        [way_back(&mut w, 0), way_back(&mut w, 1)],
        [Some(WayBack::Blocked), Some(WayBack::Open)]
    );
}

#[test]
fn a_nat_router_that_answers_for_its_client_is_reported() {
    let (mut w, [router, inside]) = world();
    w[router].state = 41;
    w[inside].address = w[router].address;
    w.hold(inside, whole());
    w.pass(secs(3600));
    assert_eq!(way_back(&mut w, 0), Some(WayBack::OtherMonitor));
    assert_eq!((warnings(&w).way_back_failed, warnings(&w).state_number_changed), (1, 0));
}

#[test]
fn forged_calls_draw_few_probes_however_many_names_they_use() {
    let (mut w, [victim, attacker]) = world();
    w[victim].services.deaf.insert(PORTMAP);
    for n in 0..500 {
        w[victim].name = format!("host{n}").into();
        w.hold(victim, whole().shared());
        w.pass(secs(1) / 10);
    }
    assert_eq!(w[victim].services.arrivals.len(), 3);
    w.pass(secs(24 * 3600));
    assert!(w[victim].services.arrivals.len() <= 18, "{}", w[victim].services.arrivals.len());

    w[victim].services.arrivals.clear();
    for n in 0..500 {
        w.notify(attacker, format!("host{n}"), 100 + n);
        w.pass(secs(1) / 10);
    }
    w.pass(secs(3600));
    assert!(w[victim].services.arrivals.len() <= 33, "{}", w[victim].services.arrivals.len());
}

#[test]
fn probes_are_few_at_a_time_and_all_have_their_turn() {
    let (mut w, hosts) = world::<300>();
    for host in hosts {
        w[host].services.deaf.insert(PORTMAP);
        w.hold(host, whole().shared());
    }
    w.pass(secs(3));
    assert_eq!(w.stats().outgoing_calls, 64);
    w.pass(secs(30));
    assert_eq!(warnings(&w).way_back_failed, 300);
}

#[test]
fn the_end_of_grace_names_each_client_and_address_with_no_reclaim() {
    let (mut w, [absent, partial, rebooted]) = world();
    for host in [absent, partial, rebooted] {
        w.hold(host, whole().shared());
    }
    w[partial].server = "192.0.2.2:4045".parse().unwrap();
    w.hold(partial, whole().shared());
    w.crash();
    w.hold(partial, whole().shared().reclaimed());
    w.reboot(rebooted);
    w.pass(secs(90));
    let missing = w.events.iter().filter(|event| matches!(event, Event::ReclaimMissing { .. }));
    assert_eq!(
        missing.map(Event::to_string).collect::<Vec<_>>(),
        [
            r#"grace ended, and "host0" at 10.0.0.1 has reclaimed nothing"#,
            r#"grace ended, and "host1" at 10.0.0.2 has reclaimed nothing through 192.0.2.1"#,
        ]
    );
}

#[test]
fn a_new_state_number_in_a_lock_marks_the_earlier_locks_and_frees_none() {
    let (mut w, [a]) = world();
    w.hold(a, bytes(0, 1));
    w[a].state += 2;
    w.hold(a, bytes(1, 1));
    assert_eq!(earlier_boot_marks(&mut w), [true, false]);
    w.pass(secs(3600));
    assert_eq!((warnings(&w).state_number_changed, w.stats().locks), (1, 2));
}

#[test]
fn a_new_state_number_counts_also_in_a_lock_that_is_refused() {
    let (mut w, [a]) = world();
    w[a].services.deaf.insert(PORTMAP);
    w.hold(a, whole());
    w[a].state += 2;
    assert_eq!(w.lock(a, whole().by(2)), Denied);
    w.pass(secs(5));
    assert_eq!((warnings(&w).state_number_changed, earlier_boot_marks(&mut w)), (1, vec![true]));
}

#[test]
fn a_reboot_while_we_were_stopped_is_found_by_sm_stat() {
    for was_probed in [false, true] {
        let (mut w, [a]) = world();
        w.hold(a, whole());
        w.pass(secs(if was_probed { 10 } else { 0 }));
        w[a].state += 2;
        w.restart(secs(60));
        w.pass(secs(5));
        assert_eq!(
            (warnings(&w).state_number_changed, earlier_boot_marks(&mut w)),
            (1, vec![true])
        );
        w.pass(secs(3600));
        assert_eq!((warnings(&w).state_number_changed, w.stats().locks), (1, 1));
    }
}
