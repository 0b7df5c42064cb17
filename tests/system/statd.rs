//! `rpc.statd`, as init scripts, administrators and lockd use it.

use std::fs;
use std::path::Path;

use lockward_tests::peer::{numbered, until};
use lockward_tests::wire::{Call, NSM, SM_MON, SM_SIMU_CRASH, SM_UNMON, monitor, notify};
use nix::sys::signal::Signal;

use crate::lab::{isolated, sh};
use crate::nfs_host::{NFS, NfsHost, OURS, ask, channel, exit, files, record, statd_port, state};

#[test]
fn it_starts_in_order_detaches_drops_root_and_leaves_nothing_behind() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let (peer, silent) = (host.peer("one", "192.0.2.11"), host.peer("two", "192.0.2.12"));
        silent.responder().deaf.insert(NSM);
        for name in ["one", "two"] {
            fs::write(format!("{NFS}/sm/{name}"), record(name, "old-name")).unwrap();
        }
        fs::write("/etc/nfs.conf", "[statd]\nport=600\noutgoing-port=701\n[lockd]\nport=4001")
            .unwrap();
        sh(&format!("chown -R 4321:4322 {NFS}/sm {NFS}/sm.bak"));

        // As start-statd runs it, with a lock that must be free afterwards.
        sh(&format!("exec 9>/run/lock; flock 9; exec {OURS}/rpc.statd -p 662 -n server -U 4002"));
        sh("flock --nonblock /run/lock true");
        assert_eq!((statd_port(), state(), ask(monitor(SM_UNMON, "one", 0))), (Some(662), 9, 9));
        assert_eq!(
            sh("cd /proc/sys/fs/nfs; grep . nlm_* nsm_* | xargs"),
            "nlm_tcpport:4001 nlm_udpport:4002 nsm_local_state:9"
        );
        until("only the silent host is left", || (files() == "sm.bak/two").then_some(()));
        assert_eq!(peer.responder().notices(), [("server".into(), 9)]);
        assert!(peer.responder().arrivals.iter().all(|arrival| arrival.from.port() == 701));

        let pid = sh("cat /run/rpc.statd.pid");
        assert_eq!(sh("stat -c %u /run/rpc.statd.pid"), "4321");
        let statuses = sh(&format!("cat /proc/{pid}/task/*/status"));
        for (field, value) in [
            ("Uid:", "4321\t4321\t4321\t4321"),
            ("Gid:", "4322\t4322\t4322\t4322"),
            ("Groups:", ""),
            ("Umask:", "0007"),
            ("CapPrm:", "0000000000000400"),
            ("CapBnd:", "0000000000000000"),
        ] {
            let mut values =
                statuses.lines().filter_map(|line| line.strip_prefix(field)).peekable();
            assert!(
                values.peek().is_some() && values.all(|found| found.trim() == value),
                "{field}"
            );
        }
        assert_eq!(sh(&format!("cat /proc/{pid}/comm")), "rpc.statd");
        assert!(
            host.syslog().contains(&format!("rpc.statd[{pid}]: serving on port 662, in state 9"))
        );

        let (code, output) = exit(&format!("{OURS}/rpc.statd"));
        assert!(code == 1 && output.contains("already running"), "{output}");
        assert_eq!(sh("cat /run/rpc.statd.pid"), pid);
        sh(&format!("kill -HUP {pid}"));
        until("it has stopped", || sh("cat /run/rpc.statd.pid").is_empty().then_some(()));
        assert_eq!(statd_port(), None);
    });
}

#[test]
fn exit_codes_are_those_of_nfs_utils() {
    isolated(|lab| {
        let _host = NfsHost::new(lab);
        for (flags, code, message) in [
            ("-h", 0, "--ha-callout"),
            ("-?", 0, "--ha-callout"),
            ("-V", 0, "rpc.statd"),
            ("--vers", 0, "rpc.statd"),
            ("--bogus", 0, "--bogus"),
            ("-p 0", 1, "a port from 1 to 65535"),
            ("-T 65536", 1, "a port from 1 to 65535"),
            ("-o -1", 1, "a port from 1 to 65535"),
            ("-p 700 -o 700", 255, "must differ"),
            ("-P relative", 1, "full path"),
            ("-P /missing", 1, "-P: cannot open /missing/sm"),
            ("-L -p 111", 1, "already in use"),
        ] {
            assert_eq!(exit(&format!("/sbin/rpc.statd {flags}")).0, code, "nfs-utils, {flags}");
            for program in ["rpc.statd", "lockward statd"] {
                let ours = exit(&format!("{OURS}/{program} {flags}"));
                assert!(ours.0 == code && ours.1.contains(message), "{flags}: {ours:?}");
            }
        }
        for (conf, message) in [
            ("[statd]\ninclude=nfs.conf", "/etc/nfs.conf:2: an include loop"),
            (
                "[statd]\n\nstate-directory-path=/missing",
                "/etc/nfs.conf:3: state-directory-path: cannot",
            ),
        ] {
            fs::write("/etc/nfs.conf", conf).unwrap();
            for program in ["rpc.statd", "sm-notify"] {
                let ours = exit(&format!("{OURS}/{program}"));
                assert!(ours.0 == 1 && ours.1.contains(message), "{ours:?}");
            }
        }
    });
}

#[test]
fn a_notice_reaches_lockd_from_a_reserved_port_past_a_callout_that_hangs() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let script = "#!/bin/sh\nprintf '[%s]' \"$@\" >>/run/told; echo >>/run/told\n[ $2 != two ] || sleep 600\n";
        fs::write("/run/callout", script).unwrap();
        sh(&format!(
            "chmod +x /run/callout; touch {NFS}/sm/stray; echo 'statd: ALL' >/etc/hosts.deny"
        ));
        let statd = host.statd(OURS, "-dL --ha /run/callout");
        statd.await_line("sm/stray\" is left alone");
        statd.await_line("/etc/hosts.deny does not apply");

        channel("127.0.0.1").send(&numbered(monitor(SM_MON, "two", 7)));
        until("the callout runs", || sh("cat /run/told || true").ends_with("[me]").then_some(()));
        assert_eq!(ask(monitor(SM_MON, "2001:db8::11", 7)), 0);
        assert_eq!(
            fs::read_to_string(format!("{NFS}/sm/one")).unwrap(),
            record("2001:db8::11", "me")
        );
        let mut remote = channel("192.0.2.1");
        remote.call(notify("192.0.2.11", 5));
        let (name, state, from) = host.await_callbacks(1).remove(0);
        assert!(
            (&*name, state) == ("2001:db8::11", 5) && from.port() < 1024 && from.ip().is_loopback()
        );

        remote.call(notify("$(touch /run/ran) 'a'", 5));
        until("it is told", || {
            sh("cat /run/told").ends_with("[$(touch /run/ran) 'a'][192.0.2.1][5]").then_some(())
        });
        assert!(!Path::new("/run/ran").exists() && host.syslog().is_empty());
    });
}

#[test]
fn signals_and_a_simulated_crash_run_sm_notify_but_a_restart_does_not() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        sh("mkdir -p /run/ha/sm /run/ha/sm.bak; chown 4321 /run/ha/*");
        let await_notices = |states: &[u32]| {
            let heard =
                || Vec::from_iter(peer.responder().notices().into_iter().map(|(_, state)| state));
            until("the peer is notified", || (heard() == states).then_some(()));
            until("the run ends", || sh("ls /run/ha/sm.bak").is_empty().then_some(()));
        };
        let mut statd = host.statd("/sbin", "-P /run/ha");
        assert_eq!(ask(monitor(SM_MON, "one", 7)), 0);
        assert!(statd.stop().success());

        let mut statd = host.statd(OURS, "-d -P /run/ha");
        statd.await_line("in state 3, with 1 record(s)");
        statd.signal(Signal::SIGUSR1);
        until("both decline", || {
            (statd.log().matches("since the boot").count() == 2).then_some(())
        });
        assert!(statd.stop().success());

        // A cluster's folder, which is notified whenever it is asked for.
        sh("rm /run/ha/sm/one; printf '[statd]\nstate-directory-path=/run/ha' >/etc/nfs.conf");
        let statd = host.statd(OURS, "-d -o 701");
        assert_eq!(ask(monitor(SM_MON, "one", 7)), 0);
        statd.signal(Signal::SIGUSR1);
        await_notices(&[5]);
        until("it follows the number", || (ask(monitor(SM_UNMON, "two", 0)) == 5).then_some(()));
        until("the record is back", || Path::new("/run/ha/sm/one").exists().then_some(()));

        assert_eq!(exit(&format!("{OURS}/sm-notify -d -n")).0, 0);
        until("the record is back again", || Path::new("/run/ha/sm/one").exists().then_some(()));

        let crash = numbered(Call::new((NSM, 1, SM_SIMU_CRASH), vec![])).encode();
        let root = std::net::UdpSocket::bind("127.0.0.1:700").unwrap();
        root.send_to(&crash, ("127.0.0.1", statd_port().unwrap())).unwrap();
        await_notices(&[5, 5, 7]);

        statd.signal(Signal::SIGUSR2);
        until("the debug log ends", || {
            let before = statd.log().matches("SM_UNMON").count();
            ask(monitor(SM_UNMON, "two", 0));
            let name = format!("n{}", statd.log().len());
            channel("192.0.2.1").call(notify(&name, 1));
            statd.await_line(&name);
            (statd.log().matches("SM_UNMON").count() == before).then_some(())
        });
    });
}

#[test]
fn a_kill_loses_no_record_that_was_confirmed() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        for round in 1..=8 {
            let statd = host.statd(OURS, "-L");
            let mut lockd = channel("127.0.0.1");
            let names: Vec<_> = (1..=200).map(|number| format!("10.0.{round}.{number}")).collect();
            for (xid, name) in (0..).zip(&names) {
                lockd.send(&Call { xid, ..monitor(SM_MON, name, 7) });
            }
            let mut replies: Vec<_> = (0..round * round).filter_map(|_| lockd.receive()).collect();
            drop(statd);
            replies.extend(std::iter::from_fn(|| lockd.receive()));
            assert!(replies.len() >= round * round);
            for name in replies.iter().map(|(xid, _)| &names[*xid as usize]) {
                assert_eq!(
                    fs::read_to_string(format!("{NFS}/sm/{name}")).unwrap(),
                    record(name, "me")
                );
            }
        }
        assert!(!host.syslog().contains("left alone"));
    });
}

#[test]
fn another_users_locks_on_its_files_stop_nothing() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        sh(&format!("touch /run/rpc.statd.pid; mv {NFS}/state /run/; ln -s /run/state {NFS}/"));
        let locked = ["/run/rpc.statd.pid", NFS, "/var/lib/nfs/sm"]
            .map(|path| fs::File::open(path).unwrap());
        locked.iter().for_each(|file| file.lock().unwrap());
        let _statd = host.statd(OURS, "");
        assert_eq!((ask(monitor(SM_MON, "one", 7)), ask(monitor(SM_UNMON, "one", 7))), (0, 7));
    });
}
