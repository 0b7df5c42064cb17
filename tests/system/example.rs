//! The example NFS server, with Linux clients, with Samba, and beside a second instance.

use std::fs;

use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::Status::{Blocked, Denied, Granted};
use lockward_tests::nlm::{LOCK, TEST, UNLOCK, bytes};
use lockward_tests::peer::until;

use crate::guest::{Guest, assert_sqlite_loses_no_update};
use crate::lab::{Lab, isolated, sh, spawn};
use crate::nfs_client::{ask, handle, lock};
use crate::smb_client::{LOCK_NOT_GRANTED, Request, SUCCESS, SmbFile};

fn start(lab: &Lab) -> Daemon {
    let example = spawn(&format!("{} export state 15", lab.built("debug/examples/nfs-server")));
    example.await_line("serving NFSv3 with locks");
    example
}

#[test]
fn two_kernels_share_a_database_and_keep_their_locks_through_a_kill() {
    isolated(|lab| {
        sh("mkdir export");
        let (example, guests) = (start(lab), Guest::pair(lab));
        guests.iter().for_each(|guest| guest.mount("server:/", "vers=3"));
        assert_sqlite_loses_no_update(&guests);

        guests[0].run(
            "cd /mnt && mkdir -p old/deep && echo text >old/deep/note && ln -s deep/note old/link \
            && mkdir many && (cd many && seq 300 | xargs touch) && rm -r many && mv old new",
        );
        assert_eq!(guests[1].run("ls /mnt | xargs; cat /mnt/new/link"), "counter.db new\ntext");

        let [holder, rival] = guests.each_ref().map(|guest| guest.holder("new/deep/note"));
        assert_eq!(holder.ask("try write 0 10"), "ok");
        drop(example);
        let _example = start(lab);
        assert_eq!(rival.ask("try write 0 10"), "EAGAIN");
        assert_eq!(rival.ask("test read 0 0"), "write 0 10");
        rival.tell("wait write 0 10");
        assert_eq!((holder.ask("try unlock 0 0"), rival.answer()), ("ok".into(), "ok".into()));
    });
}

#[test]
fn beside_rpcbind_it_is_listed_answers_the_operator_and_restarts_with_no_grace_period() {
    isolated(|lab| {
        sh("mkdir export; touch export/a export/b");
        let _rpcbind = lab.rpcbind();
        let mut example = start(lab);
        assert_eq!(lock("one", &handle("/", "a")), Granted);
        let (code, locks) = lab.run("locks --paths --state-dir state");
        assert!(code == 0 && locks.trim_end().ends_with("/a"), "{locks}");
        // Like some other small servers, the example has no LINK procedure.
        let (_, doctor) = lab.run("doctor --scratch server:/ --state-dir state");
        assert!(
            doctor.contains("skip  scratch-link") && doctor.contains("ok    mirror"),
            "{doctor}"
        );
        assert!(example.stop().success());
        assert!(!sh("rpcinfo -p").contains("2049"));

        let _example = start(lab);
        assert_eq!(lock("two", &handle("/", "b")), Granted);
        assert_eq!(lock("two", &handle("/", "a")), Denied);
    });
}

#[test]
fn a_lock_through_samba_and_a_lock_through_nlm_exclude_each_other() {
    isolated(|lab| {
        sh("mkdir -p export /var/lib/samba/private /run/samba; echo 0123456789 >export/file");
        let settings = format!(
            "[global]
            interfaces = lo
            bind interfaces only = yes
            smb ports = 445
            guest account = root
            cache directory = /var/lib/samba
            log file = /var/lib/samba/log
            load printers = no
            [export]
            path = {}
            guest ok = yes
            read only = no
            oplocks = no",
            lab.path("export").display()
        );
        fs::write("smb.conf", settings).unwrap();
        sh("printf 'passwd: files\\ngroup: files\\n' >>nsswitch.conf");
        let _smbd = spawn("smbd --foreground --debug-stdout --configfile smb.conf");
        let _example = start(lab);
        let mut smb = SmbFile::open("export", "file");
        let file = handle("/", "file");
        let nlm =
            |procedure, range: lockward_tests::nlm::Ask| ask("one", procedure, range.of(&file));

        assert_eq!(smb.lock(Request::Exclusive, 0, 4), SUCCESS);
        assert_eq!([nlm(TEST, bytes(3, 1).shared()), nlm(LOCK, bytes(3, 1).shared())], [Denied; 2]);
        assert_eq!(nlm(LOCK, bytes(4, 4)), Granted);
        assert_eq!(smb.lock(Request::Shared, 7, 1), LOCK_NOT_GRANTED);

        assert_eq!(nlm(LOCK, bytes(4, 4).shared()), Granted);
        assert_eq!(smb.lock(Request::Shared, 7, 1), SUCCESS);
        assert_eq!(smb.lock(Request::Exclusive, 5, 1), LOCK_NOT_GRANTED);
        assert_eq!(nlm(UNLOCK, bytes(5, 1)), Granted);
        assert_eq!(smb.lock(Request::Exclusive, 5, 1), SUCCESS);

        assert_eq!(nlm(LOCK, bytes(0, 2).waiting()), Blocked);
        assert_eq!(smb.lock(Request::Unlock, 0, 4), SUCCESS);
        // This client has no lock manager to take a grant, so it polls.
        until("the waiter gets its lock", || {
            Some(()).filter(|()| nlm(LOCK, bytes(0, 2).waiting()) == Granted)
        });
        assert_eq!(smb.lock(Request::Shared, 1, 1), LOCK_NOT_GRANTED);
    });
}

#[test]
fn two_instances_on_one_directory_lose_no_update() {
    isolated(|lab| {
        sh("mkdir export
            ip netns add second
            ip link add second up master lan type veth peer name eth0 netns second
            ip -n second address add 192.0.2.10/24 dev eth0
            ip -n second link set eth0 up
            ip -n second link set lo up");
        let _first = start(lab);
        // With a `/run` of its own, the second does not find the first one's portmapper.
        let second = spawn(&format!(
            "ip netns exec second unshare --mount --uts sh -ec \
            'hostname files; mount -t tmpfs none /run; exec {} export second-state 15'",
            lab.built("debug/examples/nfs-server")
        ));
        second.await_line("serving NFSv3 with locks");
        let guests = Guest::pair(lab);
        guests[0].mount("server:/", "vers=3");
        guests[1].mount("files:/", "vers=3");

        let [holder, rival] = guests.each_ref().map(|guest| guest.holder("held"));
        assert_eq!([holder.ask("try write 0 10"), rival.ask("try read 5 1")], ["ok", "EAGAIN"]);
        assert_eq!(rival.ask("test read 0 0"), "write 0 10");
        rival.tell("wait write 0 10");
        assert_eq!([holder.ask("try unlock 0 0"), rival.answer()], ["ok", "ok"]);
        assert_eq!(holder.ask("try read 0 1"), "EAGAIN");
        assert_sqlite_loses_no_update(&guests);
    });
}
