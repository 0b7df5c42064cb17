//! `--portmap`, with the real rpcbind.

use nix::sys::signal::Signal;

use crate::lab::{await_program, isolated, sh, spawn};

/// How many of our registrations rpcbind lists, with this port.
fn listed(port: u16) -> usize {
    let address_end = format!(".{}.{} ", port >> 8, port & 255);
    let ours = |line: &&str| ["nlockmgr", "status"].iter().any(|name| line.contains(name));
    sh("rpcinfo").lines().filter(ours).filter(|line| line.contains(&address_end)).count()
}

#[test]
fn every_version_transport_and_family_is_registered_until_the_server_stops() {
    isolated(|lab| {
        let _rpcbind = lab.rpcbind();
        let mut server = lab.serve("--port 5000");
        server.await_line("state is in /var/lib/lockward");
        assert_eq!(listed(5000), 4 * 2 * 2);
        sh("rpcinfo -T udp 192.0.2.1 nlockmgr 1; rpcinfo -T tcp6 ::1 status 1");
        let mut probe = lab.lockward("probe");
        assert!(probe.wait().success() && probe.log().contains("port 5000"));
        assert!(server.stop().success());
        assert_eq!(listed(5000), 0);
    });
}

#[test]
fn a_dead_registration_is_replaced() {
    isolated(|lab| {
        let _rpcbind = lab.rpcbind();
        drop(lab.serve("--port 5000"));
        drop(lab.serve("--port 5000"));
        let _server = lab.serve("--port 5001");
        assert_eq!((listed(5000), listed(5001)), (0, 16));
    });
}

#[test]
fn a_running_status_monitor_or_lock_server_is_left_alone() {
    isolated(|lab| {
        let _rpcbind = lab.rpcbind();
        let mut statd = spawn("rpc.statd --foreground --no-notify --port 662");
        await_program(100_024, 1);
        assert!(lab.lockward("serve").failure().contains("already lists the status monitor"));
        assert_eq!(listed(4045), 0);
        await_program(100_024, 1);
        statd.stop();

        let frozen = lab.serve("--port 5000 --state-dir first");
        frozen.signal(Signal::SIGSTOP);
        assert!(lab.lockward("serve").failure().contains("already lists the lock manager"));
        assert_eq!(listed(5000), 16);
    });
}

#[test]
fn an_ordinary_user_can_register() {
    isolated(|lab| {
        let _rpcbind = lab.rpcbind();
        sh(&format!("cp {} /run/; mkdir -m 777 /run/home", lab.built("lockward")));
        let mut server = spawn(
            "env HOME=/run/home setpriv --reuid 4321 --regid 4321 --clear-groups /run/lockward serve",
        );
        server.await_line("registered with rpcbind");
        assert_eq!(listed(4045), 16);
        server.stop();
        assert_eq!(listed(4045), 0);
    });
}

#[test]
fn without_rpcbind_auto_warns_and_system_fails() {
    isolated(|lab| {
        assert!(
            lab.lockward("serve --portmap system").failure().contains("rpcbind is not running")
        );
        let server = lab.serve("");
        server.await_line("clients cannot find this server");
        assert!(lab.lockward("probe").wait().success());
    });
}
