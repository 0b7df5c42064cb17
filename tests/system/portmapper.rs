//! The built-in portmapper, with the real programs that use one.

use std::fs;
use std::os::unix::net::UnixStream;
use std::path::Path;

use lockward_tests::peer::{http_get, until};

use crate::capture::Capture;
use crate::lab::{isolated, sh, try_sh};

#[test]
fn rpcinfo_and_an_nfs_server_in_another_process_work_against_it() {
    isolated(|lab| {
        let capture = Capture::start("lo");
        for flags in ["--runtime tokio", "--runtime mio --portmap builtin"] {
            let mut server = lab.serve(flags);
            server.await_line("serving the portmapper");
            let nfs_server = lab.nfs_server();
            for (command, expected) in [
                ("rpcinfo", "nfs superuser"),
                ("rpcinfo -p 192.0.2.1", "100021 4 udp 4045 nlockmgr"),
                ("rpcinfo -s 127.0.0.1", "100000 4,3,2"),
                ("rpcinfo -l 192.0.2.1 100003 3", "192.0.2.1.8.1"),
                ("rpcinfo -u 192.0.2.1 status", "version 1 ready and waiting"),
                ("rpcinfo -T tcp6 2001:db8::1 nlockmgr 4", "version 4 ready and waiting"),
                ("showmount -e 192.0.2.1", "/export"),
            ] {
                let printed = sh(command).split_whitespace().collect::<Vec<_>>().join(" ");
                assert!(printed.contains(expected), "{command}: {printed}");
            }
            assert!(lab.lockward("probe").wait().success());

            drop(nfs_server);
            sh("rpcinfo -d nfs 3");
            assert_eq!(try_sh("rpcinfo -d nlockmgr 4"), None);
            assert_eq!(sh("rpcinfo | awk '$1 == 100003 || $1 == 100021' | wc -l"), "12");
            assert!(server.stop().success() && !Path::new("/run/rpcbind.sock").exists());
        }
        assert!(capture.finish().contains("DUMP Reply"));
    });
}

#[test]
fn the_socket_file_that_a_kill_leaves_is_taken_over() {
    isolated(|lab| {
        drop(lab.serve(""));
        assert!(Path::new("/run/rpcbind.sock").exists());
        let _daemons = (lab.serve(""), lab.nfs_server());
        assert!(UnixStream::connect("/run/rpcbind.sock").is_ok());
    });
}

#[test]
fn it_has_room_for_one_lock_server_and_gives_way_to_rpcbind() {
    isolated(|lab| {
        let mut first = lab.serve("--listen 192.0.2.1");
        let second = lab.lockward("serve --port 5000 --state-dir second");
        assert!(second.failure().contains("already lists the lock manager"));
        first.stop();
        let _rpcbind = lab.rpcbind();
        assert!(
            lab.lockward("serve --portmap builtin")
                .failure()
                .contains(":111 (UDP): the port is already in use")
        );
    });
}

#[test]
fn a_running_programs_entries_outlast_a_stop_and_a_kill_and_a_dead_programs_do_not() {
    isolated(|lab| {
        let others = || sh("rpcinfo | awk '$1 == 100003 || $1 == 100005' | sort");
        let mut server = lab.serve("");
        let nfs_server = lab.nfs_server();
        until("MOUNT is registered", || try_sh("showmount -e 192.0.2.1"));
        server.stop();
        let server = lab.serve("");
        let before = others();
        drop(server);
        let server = lab.serve("--runtime mio");
        assert!(before.contains("superuser") && others() == before, "{before}");
        assert!(sh("showmount -e 192.0.2.1").contains("/export"));
        server.await_line("file identities are checked");

        drop((nfs_server, server));
        let server = lab.serve("");
        assert_eq!(others(), "");
        drop(server);

        let path = "/var/lib/lockward/portmapper";
        for (content, complaint) in [([0, 0, 0, 2], "newer version"), ([0, 0, 0, 1], "decoded")] {
            fs::write(path, content).unwrap();
            let server = lab.serve("");
            assert!(server.await_line("cannot use").contains(complaint));
            let _nfs_server = lab.nfs_server();
            assert_eq!(fs::read(path).unwrap(), content);
        }
    });
}

#[test]
fn register_lists_an_nfs_server_in_either_portmapper_and_ready_says_whether_clients_find_us() {
    isolated(|lab| {
        let listed =
            || sh("rpcinfo -p | awk '$1 == 100003 || $1 == 100005 { print $1, $2, $3, $4 }'");
        let code = |path| http_get("127.0.0.1:9645", path).0;
        let flags = "--register nfs=2049,mount=2050 --metrics 127.0.0.1:9645";
        let expected = "100003 3 tcp 2049\n100005 3 tcp 2050";
        let mut server = lab.serve(flags);
        assert_eq!((listed().as_str(), code("/ready")), (expected, 200));
        server.stop();

        let rpcbind = lab.rpcbind();
        drop(lab.serve(flags));
        let mut server = lab.serve(flags);
        assert_eq!((listed().as_str(), code("/ready")), (expected, 200));
        drop(rpcbind);
        assert_eq!(code("/ready"), 503);
        sh("rm -f /run/rpcbind/*");
        let _rpcbind = lab.rpcbind();
        until("all is registered again", || (code("/ready") == 200).then_some(()));
        assert_eq!(listed(), expected);
        server.stop();
        assert_eq!(listed(), "");

        let server = lab.serve("--portmap off --metrics 127.0.0.1:9645");
        assert_eq!([code("/health"), code("/ready")], [200, 503]);
        drop(server);
        let _nfs_server = lab.nfs_server();
        let refusal = lab.lockward("serve --register nfs=3000").failure();
        assert!(refusal.contains("already lists the NFS server (nfs)"), "{refusal}");
    });
}
