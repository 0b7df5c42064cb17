//! The built-in portmapper, with the real programs that use one.

use std::os::unix::net::UnixStream;
use std::path::Path;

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
