//! `--portmap`, with the real rpcbind.

use lockward_mio::rpcbind;
use lockward_tests::daemon::Daemon;
use lockward_tests::peer::until;
use nix::sys::signal::Signal;

use crate::lab::{Lab, await_program, isolated, sh, spawn};

/// How many of our registrations rpcbind lists, with this port.
fn listed(port: u16) -> usize {
    let address_end = format!(".{}.{} ", port >> 8, port & 255);
    let ours = |line: &&str| ["nlockmgr", "status"].iter().any(|name| line.contains(name));
    sh("rpcinfo").lines().filter(ours).filter(|line| line.contains(&address_end)).count()
}

fn as_user(lab: &Lab, flags: &str) -> Daemon {
    sh(&format!("cp {} /run/; mkdir -pm 777 /run/home", lab.built("release/lockward")));
    let user = "env HOME=/run/home setpriv --reuid 4321 --regid 4321 --clear-groups";
    spawn(&format!("{user} /run/lockward serve {flags}"))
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
        let mut server = as_user(lab, "");
        server.await_line("registered with rpcbind");
        assert_eq!(listed(4045), 16);
        server.stop();
        assert_eq!(listed(4045), 0);
    });
}

#[test]
fn another_namespaces_rpcbind_is_left_alone() {
    isolated(|lab| {
        let (_rpcbind, _server) = (lab.rpcbind(), lab.serve("--port 5000"));
        let lockward = lab.built("release/lockward");
        let beside = spawn(&format!(
            "unshare --net sh -ec 'ip link set lo up
            unshare --mount sh -c \"mount -t tmpfs none /run; mkdir /run/rpcbind; exec rpcbind\"
            exec {lockward} serve --state-dir second --portmap system'"
        ));
        until("it has tried", || (!beside.log().is_empty()).then_some(()));
        assert_eq!((listed(5000), listed(4045)), (16, 0));
    });
}

/// Two new rpcbinds have equal lists, so those cannot tell them apart.
#[test]
fn another_namespaces_rpcbind_is_left_alone_even_if_it_lists_the_same() {
    isolated(|lab| {
        let _rpcbind = lab.rpcbind();
        let lockward = lab.built("release/lockward");
        let beside = spawn(&format!(
            "unshare --net sh -ec 'ip link set lo up
            unshare --mount sh -c \"mount -t tmpfs none /run; mkdir /run/rpcbind; exec rpcbind\"
            exec {lockward} serve --portmap system'"
        ));
        until("it has tried", || (!beside.log().is_empty()).then_some(()));
        assert_eq!(listed(4045), 0);
    });
}

#[test]
fn the_server_registers_again_when_rpcbind_restarts_empty() {
    isolated(|lab| {
        let (rpcbind, server) = (lab.rpcbind(), as_user(lab, ""));
        server.await_line("registered with rpcbind");
        drop(rpcbind);
        server.await_line("rpcbind is not running; start it");
        let _rpcbind = lab.rpcbind();
        server.await_line("registered with rpcbind again");
        assert_eq!(listed(4045), 16);
    });
}

#[test]
fn the_abstract_socket_is_served_and_preferred() {
    isolated(|lab| {
        let _server = lab.serve("");
        sh("rm /run/rpcbind.sock");
        let _ours = rpcbind::register(&[(400_000, 1)], [([127, 0, 0, 1], 999).into()]).unwrap();
        // Over TCP the portmapper could not know who has registered.
        let listed = sh("rpcinfo 127.0.0.1 | grep 400000");
        assert!(listed.ends_with("superuser"), "{listed}");
    });
}

#[test]
fn without_rpcbind_system_fails_and_an_ordinary_user_is_warned() {
    isolated(|lab| {
        assert!(
            lab.lockward("serve --portmap system").failure().contains("rpcbind is not running")
        );
        assert!(as_user(lab, "--portmap builtin").failure().contains("CAP_NET_BIND_SERVICE"));
        let server = as_user(lab, "");
        server.await_line("clients cannot find this server");
        assert!(lab.lockward("probe").wait().success());
    });
}
