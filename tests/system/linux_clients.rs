//! Real Linux kernels as clients.

use lockward_tests::daemon::Daemon;
use lockward_tests::peer::until;

use crate::capture::Capture;
use crate::guest::{Guest, assert_sqlite_loses_no_update};
use crate::lab::{Lab, isolated, spawn};

/// With a log line for every request, by which the test knows what the kernels have sent.
fn serve(lab: &Lab, runtime: &str) -> Daemon {
    let server = spawn(&format!(
        "env RUST_LOG=debug {} serve --grace 20 --runtime {runtime}",
        lab.built("release/lockward")
    ));
    server.port();
    server
}

/// Runs `action`, and waits for one more line with `text` in the server's log.
#[track_caller]
fn causing(server: &Daemon, text: &str, action: impl FnOnce()) {
    let before = server.log().matches(text).count();
    action();
    until(text, || (server.log().matches(text).count() > before).then_some(()));
}

/// One test, since booting takes longer than all the rest. `one` uses IPv4, and `two` IPv6.
#[test]
fn two_kernels_lock_wait_reboot_and_reclaim() {
    isolated(|lab| {
        let _daemons = (lab.rpcbind(), lab.nfs_server());
        let (server, mut guests) = (serve(lab, "tokio"), Guest::pair(lab));
        let capture = Capture::start("lan");
        guests[0].mount("server:/export", "vers=3");
        guests[1].mount("server6:/export", "vers=3,proto=tcp6");

        ranges_conflict_and_split(&guests);
        waiters_are_called_back_and_may_give_up(&server, &guests);
        assert_sqlite_loses_no_update(&guests);
        a_power_cut_frees_the_clients_locks(&server, &mut guests);
        holders_and_waiters_survive_a_crash(lab, server, &guests);

        let seen = capture.finish();
        for expected in ["V4 LOCK Reply", "V4 CANCEL Reply", "V4 GRANTED Call", "V1 NOTIFY Call"] {
            assert!(seen.contains(expected), "tshark saw no {expected}");
        }
    });
}

fn ranges_conflict_and_split(guests: &[Guest; 2]) {
    let [a, b] = guests.each_ref().map(|guest| guest.holder("ranges"));
    assert_eq!(a.ask("try write 0 0"), "ok");
    assert_eq!(b.ask("try read 7 1"), "EAGAIN");
    assert_eq!(a.ask("try unlock 6000000000 100"), "ok");
    assert_eq!(b.ask("try write 6000000000 100"), "ok");
    assert_eq!(b.ask("test read 6000000000 0"), "write 6000000100 0");
    a.kill();
    until("the dead process lets go", || (b.ask("test write 0 0") == "free").then_some(()));
}

fn waiters_are_called_back_and_may_give_up(server: &Daemon, guests: &[Guest; 2]) {
    let [a, b] = guests.each_ref().map(|guest| guest.holder("waits"));
    assert_eq!(a.ask("try write 0 1"), "ok");
    for (holder, waiter) in [(&a, &b), (&b, &a)] {
        causing(server, ": blocked", || waiter.tell("wait write 0 1"));
        assert_eq!(waiter.poll(), None);
        causing(server, "was accepted", || assert_eq!(holder.ask("try unlock 0 1"), "ok"));
        assert_eq!(waiter.answer(), "ok");
    }

    assert_eq!(b.ask("try write 1 1"), "ok");
    causing(server, ": blocked", || b.tell("wait write 0 1"));
    assert_eq!(a.ask("wait write 1 1"), "EDEADLK");
    causing(server, "CANCEL", || b.kill());
    assert_eq!(a.ask("wait write 0 0"), "ok");
}

fn a_power_cut_frees_the_clients_locks(server: &Daemon, [one, two]: &mut [Guest; 2]) {
    assert_eq!(one.holder("cut").ask("try write 0 0"), "ok");
    let waiter = two.holder("cut");
    causing(server, ": blocked", || waiter.tell("wait write 0 0"));
    one.power_cut();
    one.power_on();
    one.await_boot();
    assert_eq!(waiter.poll(), None);
    causing(server, "\"one\" at 192.0.2.11 rebooted", || one.mount("server:/export", "vers=3"));
    assert_eq!(waiter.answer(), "ok");
}

fn holders_and_waiters_survive_a_crash(lab: &Lab, server: Daemon, guests: &[Guest; 2]) {
    let [a, b] = guests.each_ref().map(|guest| guest.holder("crash"));
    let waiter = guests[1].holder("crash");
    assert_eq!([a.ask("try write 0 1"), b.ask("try write 1 1")], ["ok"; 2]);
    causing(&server, ": blocked", || waiter.tell("wait write 0 1"));
    drop(server);

    let server = serve(lab, "mio");
    assert_eq!([a.ask("try write 1 1"), b.ask("try write 0 1")], ["EAGAIN"; 2]);
    server.await_line("grace ended; 0 host(s) reclaimed nothing");
    assert_eq!((waiter.poll(), a.ask("try unlock 0 0")), (None, "ok".into()));
    assert_eq!(waiter.answer(), "ok");
}

#[test]
fn the_server_starts_on_a_kernel_without_ipv6() {
    isolated(|lab| {
        let mut guest = Guest::create(lab, "one", 11, "ipv6.disable=1");
        guest.power_on();
        guest.await_boot();
        guest.run("rpcbind; lockward serve >/tmp/log 2>&1 &");
        let log =
            until("it starts", || Some(guest.run("cat /tmp/log")).filter(|l| l.contains("find")));
        assert!(
            log.contains("on 0.0.0.0:4045\n") && log.contains("registered with rpcbind"),
            "{log}"
        );
        assert!(guest.run("lockward probe").contains("test that it is free"));
    });
}
