//! Switching between nfs-utils and our two programs, with records on disk and locks held.

use std::fs;

use lockward_tests::peer::until;
use lockward_tests::wire::{SM_MON, SM_UNMON, monitor, notify};

use crate::guest::Guest;
use crate::lab::{isolated, sh};
use crate::nfs_host::{NFS, NfsHost, OURS, ask, channel, exit, files, state};

const THEIRS: &str = "/sbin";

#[test]
fn each_suite_writes_the_same_bytes_and_goes_on_from_the_others_folder() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("peer", "192.0.2.13");
        sh("echo 192.0.2.13 peer.test alias >>/etc/hosts");
        let mut written = Vec::new();
        for (round, (first, second)) in [(THEIRS, OURS), (OURS, THEIRS)].into_iter().enumerate() {
            let mut statd = host.statd(first, "-L");
            for name in ["192.0.2.13", "192.0.2.200", "2001:db8::200"] {
                assert_eq!(ask(monitor(SM_MON, name, 0xab)), 0);
            }
            written.push(sh(&format!("cd {NFS}; stat -c '%n %a' sm/*; cat sm/*")));
            statd.stop();

            let mut statd = host.statd(second, "-L");
            channel("192.0.2.1").call(notify("alias", 5));
            assert_eq!(host.await_callbacks(round + 1)[round].0, "192.0.2.13");
            for name in ["192.0.2.200", "2001:db8::200"] {
                ask(monitor(SM_UNMON, name, 0));
            }
            assert_eq!(files(), "sm/peer.test");
            statd.stop();

            assert_eq!((exit(&format!("{first}/sm-notify -d -f")).0, files()), (0, "".into()));
            assert_eq!(peer.responder().notices()[round], ("me".into(), state() as u32));
        }
        assert_eq!(written[0], written[1]);
        assert_eq!(fs::read(format!("{NFS}/state")).unwrap(), 11i32.to_ne_bytes());
    });
}

/// The guest changes suite at each step, so every record is read by the one that did not write it.
#[test]
fn a_real_kernel_recovers_its_locks_across_each_switch() {
    isolated(|lab| {
        let (_daemons, server) = ((lab.rpcbind(), lab.nfs_server()), lab.serve("--grace 15"));
        let mut guest = Guest::create(lab, "one", 11, "");
        let boot = |guest: &mut Guest, suite| {
            guest.power_cut();
            guest.power_on();
            guest.await_boot();
            guest.run("chown -R 111 /var/lib/nfs");
            guest.mount_with(suite, "server:/export", "vers=3");
        };
        boot(&mut guest, THEIRS);
        assert_eq!(guest.holder("file").ask("try write 0 0"), "ok");

        guest.run(
            "kill $(cat /run/rpc.statd.pid); while [ -s /run/rpc.statd.pid ]; do sleep 0.1; done",
        );
        guest.run("/ours/rpc.statd --nlm-port 4001");
        assert_eq!(guest.run("cat /proc/sys/fs/nfs/nlm_udpport"), "4001");
        drop(server);
        let server = lab.serve("--grace 15");
        server.await_line("grace ended; 0 host(s) reclaimed nothing");

        for (suite, state) in [("/ours", 5), (THEIRS, 7)] {
            boot(&mut guest, suite);
            server.await_line(&format!("rebooted (state {state}); freed 1 lock(s)"));
            assert_eq!(guest.run("cat /proc/sys/fs/nfs/nsm_local_state"), state.to_string());
            assert_eq!(guest.holder("file").ask("try write 0 0"), "ok");
            let listed = || guest.run("cd /var/lib/nfs; find sm sm.bak -type f");
            until("only the new record is left", || (listed() == "sm/server").then_some(()));
        }
    });
}
