//! `rpc.statd` and `sm-notify` in containers, and on hosts that have little else.

use std::fs;

use lockward_mio::rpcbind;
use lockward_tests::peer::until;
use lockward_tests::wire::{NLM, NSM, SM_MON, monitor, notify};

use crate::lab::{await_program, isolated, sh, spawn, try_sh};
use crate::nfs_host::{
    NFS, NfsHost, OURS, ask, channel, exit, files, put_on_record, record, sm_notify, state,
};

/// A command prefix that runs `setup` in a new mount namespace first.
fn after(setup: &str) -> String {
    format!("unshare --mount sh -ec '{setup}; exec \"$0\" \"$@\"'")
}

/// The commands that give a container a `/run` of its own, with only our programs in it.
const NEW_RUN: &str = "mount --bind /run/ours /mnt; mount -t tmpfs none /run; mkdir /run/ours; \
    mount --bind /mnt /run/ours";

fn another_boot() {
    sh("cat /proc/sys/kernel/random/uuid >boot; mount --bind boot /proc/sys/kernel/random/boot_id");
}

#[test]
fn without_rpcbind_it_serves_the_portmapper_and_keeps_the_kernels_entries() {
    isolated(|lab| {
        let host = NfsHost::without_rpcbind(lab);
        let (code, output) = exit(&format!("{OURS}/rpc.statd"));
        assert!(code == 1 && output.contains("--portmap auto"), "{output}");
        assert_eq!(exit(&format!("{OURS}/rpc.statd --portmap sometimes")).0, 1);

        sh(&format!("chown 4321 {NFS}/sm"));
        let statd = host.statd(OURS, "--portmap auto --po 662");
        // The kernel does not register again when the portmapper restarts.
        let lockd = rpcbind::register(&[(NLM, 3)], [([127, 0, 0, 1], 4045).into()]).unwrap();
        let entries = sh("rpcinfo -p | sort");
        assert_eq!(ask(monitor(SM_MON, "one", 7)), 0);
        let (code, output) = exit(&format!("{OURS}/rpc.statd --portmap auto"));
        assert!(code == 1 && output.contains("already running"), "{output}");
        drop(statd);

        fs::write("/etc/nfs.conf", "[statd]\nportmap = auto\nport = 662").unwrap();
        let stored = fs::read(format!("{NFS}/sm/.lockward-portmapper")).unwrap();
        let mut statd = host.statd(OURS, "");
        assert!(!stored.is_empty() && sh("rpcinfo -p | sort") == entries);
        channel("192.0.2.1").call(notify("one", 5));
        assert_eq!(host.await_callbacks(1)[0].0, "one");
        assert!(!host.syslog().contains("left alone"));
        drop(lockd);
        assert!(statd.stop().success() && try_sh("rpcinfo -p").is_none());
    });
}

#[test]
fn it_registers_again_after_a_cold_restart_of_rpcbind() {
    isolated(|lab| {
        let host = NfsHost::without_rpcbind(lab);
        let rpcbind = lab.rpcbind();
        let _statd = host.statd(OURS, "");
        drop(rpcbind);
        let _rpcbind = lab.rpcbind();
        await_program(NSM, 1);
        assert_eq!(ask(monitor(SM_MON, "one", 7)), 0);
    });
}

#[test]
fn a_missing_state_directory_is_created_and_does_not_end_grace() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        sh(&format!("rm -r {NFS}; mount -o remount,ro /var/lib"));
        assert_eq!(sm_notify("").0, 0);
        sh("mount -o remount,rw /var/lib");
        assert_eq!((sm_notify("-f").0, sh("cat /proc/fs/lockd/nlm_end_grace")), (0, "".into()));

        sh(&format!("rm -r {NFS}; install -d -o 4321 /run/volume"));
        for (flags, path) in
            [("", format!("{NFS}/sm/one")), ("-P /run/volume", "/run/volume/sm/one".into())]
        {
            let mut statd = host.statd(OURS, flags);
            assert_eq!(ask(monitor(SM_MON, "one", 7)), 0);
            assert!(fs::exists(path).unwrap() && statd.stop().success());
        }
        assert_eq!(sh("stat -c %u /run/volume/sm/one"), "4321");
    });
}

#[test]
fn records_in_the_other_usual_directory_are_reported() {
    isolated(|lab| {
        let _host = NfsHost::new(lab);
        sh(&format!("mkdir -p {NFS}/statd/sm; touch {NFS}/statd/sm/one"));
        let (code, output) = sm_notify("-d");
        assert!(code == 0 && output.contains("/var/lib/nfs/statd has records"), "{output}");
        assert!(!output.contains("no hosts") && sh("cat /proc/fs/lockd/nlm_end_grace").is_empty());
    });
}

#[test]
fn a_new_container_announces_a_reboot_only_if_the_kernel_has_rebooted() {
    let read_only = format!("{NEW_RUN}; mount -o remount,ro /run");
    isolated(|lab| {
        let host = NfsHost::without_rpcbind(lab);
        let peer = host.peer("one", "192.0.2.11");
        let mut announced = 7;
        for (setup, flags, conf) in [
            (NEW_RUN, "", ""),
            (&read_only, "", ""),
            (&read_only, "-P /var/lib/nfs/../nfs", ""),
            (NEW_RUN, "", "[statd]\nstate-directory-path = /var/lib/nfs/../nfs"),
        ] {
            fs::write("/etc/nfs.conf", conf).unwrap();
            another_boot();
            put_on_record("192.0.2.11");
            announced += 2;
            for _ in 0..2 {
                let container = format!("{} {OURS}", after(setup));
                let mut statd = host.statd(&container, &format!("--portmap auto {flags}"));
                until("the peer has replied", || (!files().contains("sm.bak")).then_some(()));
                assert_eq!(
                    (ask(monitor(SM_MON, "one", 7)), state()),
                    (0, announced),
                    "{setup} {flags}"
                );
                assert!(statd.stop().success());
            }
            assert_eq!(peer.responder().notices().last().unwrap().1, announced.cast_unsigned());
            assert_eq!(exit(&format!("{} {OURS}/sm-notify -d", after(setup))).0, 0);
            assert_eq!((files(), state()), ("sm/one".into(), announced));
        }
    });
}

#[test]
fn an_agent_may_remove_the_pid_file_and_one_from_an_earlier_boot_does_not_count() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let _peer = host.peer("one", "192.0.2.11");
        let run = || {
            put_on_record("192.0.2.11");
            assert_eq!(sm_notify("-d").0, 0);
            state()
        };
        assert_eq!([run(), run()], [9, 9]);
        sh("rm /run/sm-notify.pid");
        assert_eq!([run(), run()], [11, 11]);
        another_boot();
        assert_eq!([run(), run()], [13, 13]);
    });
}

#[test]
fn a_container_that_keeps_its_run_announces_only_a_new_boot_or_network_namespace() {
    isolated(|lab| {
        let _host = NfsHost::new(lab);
        sh("mkdir -p /run/volume/sm; chown -R 4321 /run/volume");
        let limited = "setpriv --bounding-set -dac_override";
        for (directory, user) in [(NFS, ""), ("/run/volume", ""), ("/run/volume", limited)] {
            let announces = |namespaces: &str| {
                // Process 1 starts at a new clock tick.
                sh(&format!(
                    "sleep 0.02; echo '{}' >{directory}/sm/one",
                    record("one", "me").trim()
                ));
                let container = format!("unshare --pid --fork --mount {namespaces} sh -ec");
                let setup = "cat /proc/sys/kernel/random/boot_id >id; mount -t proc none /proc; \
                    mount --bind id /proc/sys/kernel/random/boot_id; mount -t tmpfs none /proc/sys/fs";
                sh(&format!("{container} '{setup}; {user} {OURS}/sm-notify -P {directory}'"));
                !fs::exists(format!("{directory}/sm/one")).unwrap()
            };
            another_boot();
            let announced = ["", "", "--net", ""].map(announces);
            assert_eq!(announced, [true, false, true, false], "{directory} {user}");
        }
    });
}

#[test]
fn without_proc_it_notifies_and_drops_inherited_descriptors() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        put_on_record("192.0.2.11");
        let setup = format!("mount -t tmpfs none /proc; exec 9>/run/lock; flock 9; PATH={OURS}");
        assert!(spawn(&format!("{} rpc.statd", after(&setup))).wait().success());
        sh("flock --nonblock /run/lock true");
        until("the peer has replied", || files().is_empty().then_some(()));
        assert_eq!((peer.responder().notices().len(), state()), (2, 9));
    });
}
