//! Files that have two handles, on a real NFS server.

use lockward_tests::nlm::Status::{Denied, Granted};
use lockward_tests::peer::{http_get, until};
use nix::sys::signal::Signal;

use crate::guest::{Guest, count_with_sqlite};
use crate::lab::{isolated, sh};
use crate::nfs_client::{handle, lock, remove};

#[test]
fn two_kernels_lose_no_update_through_two_exports_even_across_a_kill() {
    isolated(|lab| {
        let _daemons = (lab.rpcbind(), lab.nfs_server());
        let serve = || lab.serve("--grace 10 --log-level debug");
        let mut server = Some(serve());
        let guests = Guest::pair(lab);
        guests[0].mount("server:/export", "vers=3");
        guests[1].mount("server:/inner", "vers=3");

        let holder = guests[0].holder("inner/held");
        let other = guests[1].holder("held");
        assert_eq!([holder.ask("try write 0 0"), other.ask("try write 0 0")], ["ok", "EAGAIN"]);
        count_with_sqlite(&guests, ["/mnt/inner/counter.db", "/mnt/counter.db"], || {
            let log = || server.as_ref().unwrap().log();
            until("updates are under way", || (log().matches("UNLOCK").count() > 30).then_some(()));
            server = None;
            assert!(guests.iter().any(|guest| !guest.run("ls /tmp").contains("counted")));
            server = Some(serve());
        });
        assert_eq!(other.ask("try write 0 0"), "EAGAIN");
        assert!(!server.unwrap().log().contains("conflicting locks"));
    });
}

#[test]
fn identities_survive_a_restart_of_either_server_and_a_stale_handle_is_reported() {
    isolated(|lab| {
        let _rpcbind = lab.rpcbind();
        let mut server = lab.serve("");
        server.await_line("the portmapper lists no NFS server");
        let nfs_server = lab.nfs_server();
        sh("touch export/inner/a export/inner/b");
        let outer = ["inner/a", "inner/b"].map(|path| handle("/export", path));
        let inner = ["a", "b"].map(|path| handle("/inner", path));
        assert_ne!(outer, inner);
        assert_eq!(outer.each_ref().map(|handle| lock("one", handle)), [Granted; 2]);
        assert_eq!(lock("two", &inner[0]), Denied);

        nfs_server.signal(Signal::SIGKILL);
        server.await_line("requests for unknown file handles are waiting");
        assert!(lab.run("status").1.contains("FAILING: requests for unknown"));
        assert_eq!((lock("two", &inner[0]), lab.run("probe").0), (Denied, 0));
        drop(nfs_server);
        assert!(server.stop().success());
        let server = lab.serve("--metrics 127.0.0.1:9645 --runtime mio");
        let _nfs_server = lab.nfs_server();
        assert_eq!(lock("two", &inner[1]), Denied);

        remove("/inner", "a");
        assert!(server.await_line("is stale, but is still locked by \"one\"").contains("WARN"));
        assert_eq!(lab.run("locks").1.matches("held,stale").count(), 1);
        assert!(http_get("127.0.0.1:9645", "/metrics").1.contains("\nnlm_stale_handles 1\n"));
    });
}

/// The manual's recipe, with the example in the place of an NFS server and `lockward serve`.
#[test]
fn a_host_can_mount_its_own_server_if_that_has_a_network_namespace_of_its_own() {
    isolated(|lab| {
        let example = lab.built("debug/examples/nfs-server");
        sh(&format!("mkdir -p one/added/sbin; strip -o one/added/sbin/nfs-server {example}"));
        let mut guest = Guest::create(lab, "one", 11, "");
        guest.power_on();
        guest.await_boot();
        guest.run(
            "mkdir /tmp/export /tmp/state; ip link add type veth; \
            unshare --net --mount sh -c 'mount -t tmpfs none /run; echo $$ >/tmp/pid; \
                until ip address add 10.0.0.2/30 dev veth1; do sleep 0.1; done; \
                ip link set lo up; ip link set veth1 up; \
                exec nfs-server /tmp/export /tmp/state' >/tmp/log 2>&1 & \
            until [ -s /tmp/pid ]; do sleep 0.1; done; ip link set veth1 netns $(cat /tmp/pid); \
            ip address add 10.0.0.1/30 dev veth0; ip link set veth0 up",
        );
        let status = "lockward status --state-dir /tmp/state";
        guest.run(&format!("for n in $(seq 100); do {status} && exit; sleep 0.2; done; false"));
        guest.mount("10.0.0.2:/", "vers=3,tcp");
        let [a, b] = [guest.holder("file"), guest.holder("file")];
        assert_eq!([a.ask("try write 0 0"), b.ask("try write 0 0")], ["ok", "EAGAIN"]);
        b.tell("wait write 0 0");
        assert_eq!([a.ask("try unlock 0 0"), b.answer()], ["ok"; 2]);
        // The kernel's lock manager has not taken the entry over. The example answers there, and
        // refuses the probe's handle because it names no file.
        let probed = guest.run("lockward probe 10.0.0.2 2>&1; true");
        assert!(probed.contains("portmapper: port 4045") && probed.contains("checks file handles"));
    });
}
