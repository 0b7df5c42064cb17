//! `sm-notify`, as init scripts and administrators run it.

use std::time::Duration;
use std::{fs, thread};

use lockward_tests::peer::until;
use lockward_tests::wire::PORTMAP;
use nix::sys::signal::Signal;

use crate::lab::{isolated, sh, spawn};
use crate::nfs_host::{NFS, NfsHost, OURS, files, put_on_record, record, sm_notify, state};

#[test]
fn it_runs_once_for_each_boot_and_ends_grace_only_with_nobody_to_notify() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        let grace = || sh("cat /proc/fs/lockd/nlm_end_grace; : >/proc/fs/lockd/nlm_end_grace");
        assert_eq!((sm_notify("").0, state(), grace()), (0, 7, "Y".into()));
        fs::write("/etc/nfs.conf", "[sm-notify]\nlift-grace = no\n").unwrap();
        assert_eq!((sm_notify("-f").0, grace()), (0, "".into()));
        fs::write("/etc/nfs.conf", "").unwrap();

        put_on_record("192.0.2.11");
        for flags in ["", "-d", "--state-directory-path /var/lib/nfs"] {
            assert_eq!(
                (sm_notify(flags).0, files(), grace()),
                (0, "sm/192.0.2.11".into(), "".into())
            );
        }
        fs::create_dir(format!("{NFS}/sm.bak/192.0.2.11")).unwrap();
        assert_eq!((sm_notify("-f").0, files(), grace()), (1, "sm/192.0.2.11".into(), "".into()));
        fs::remove_dir(format!("{NFS}/sm.bak/192.0.2.11")).unwrap();
        for flags in ["-x", "extra", "-m soon", "-p 65536"] {
            assert_eq!(sm_notify(flags).0, 1, "{flags}");
        }
        assert_eq!((sm_notify("-f").0, state(), grace()), (0, 9, "".into()));
        assert_eq!(sh("cat /proc/sys/fs/nfs/nsm_local_state"), "9");
        until("the record goes", || files().is_empty().then_some(()));
        assert_eq!(peer.responder().notices(), [("server.test".into(), 9), ("server".into(), 9)]);
        assert!(peer.responder().arrivals.iter().all(|arrival| arrival.from.port() < 1024));
    });
}

#[test]
fn notices_leave_from_the_address_and_the_port_that_were_asked_for() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        sh("ip address add 192.0.2.2/24 dev lan; echo 192.0.2.2 vip >>/etc/hosts");
        for source in ["vip", "192.0.2.2"] {
            put_on_record("192.0.2.11");
            assert_eq!(sm_notify(&format!("-dn -p 2020 -v {source}")).0, 0);
        }
        assert_eq!(peer.responder().notices(), [("vip".into(), 7), ("vip".into(), 7)]);
        assert!(peer.responder().arrivals.iter().all(|a| a.from.to_string() == "192.0.2.2:2020"));

        put_on_record("192.0.2.11");
        for (flags, why) in [
            ("-v 192.0.2.99", "has no name"),
            ("-v unknown", "does not resolve"),
            ("-v two", "does not have that address"),
            ("-p 111", "already in use"),
        ] {
            let (code, output) = sm_notify(&format!("-n {flags}"));
            assert!(
                code == 1 && output.contains(why) && files() == "sm.bak/192.0.2.11",
                "{output}"
            );
        }
    });
}

#[test]
fn on_a_terminal_it_shows_progress_and_names_the_hosts_not_reached() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        // Of the two addresses of `two`, only this one is there.
        let (by_ipv6, late) = (host.peer("two", "2001:db8::12"), host.peer("late", "192.0.2.13"));
        ["two", "late", "192.0.2.99", "nameless"].into_iter().for_each(put_on_record);
        sh(&format!("chown -R 4321 {NFS}/sm {NFS}/sm.bak"));
        let command = format!("stty cols 100; exec {OURS}/sm-notify -d -m 0");
        let mut terminal = spawn(&format!("env TERM=xterm script -qefc '{command}' /dev/null"));
        let shows = |text: &str| until(text, || terminal.log().contains(text).then_some(()));
        shows("1 of 4 reached");
        shows("cannot notify \"late\" of our restart yet");
        sh("echo 192.0.2.13 late >>/etc/hosts");
        shows("2 of 4 reached");
        assert_eq!([by_ipv6, late].map(|peer| peer.responder().notices().len()), [2, 2]);

        let pid = sh("cat /run/sm-notify.pid");
        assert!(
            sh(&format!("cat /proc/{pid}/status; kill -INT {pid}")).contains("Uid:\t4321\t4321")
        );
        assert_eq!(terminal.wait().code(), Some(1));
        let output = terminal.log();
        assert!(
            output.contains("not reached: 192.0.2.99") && output.contains("not reached: nameless")
        );
        assert_eq!(files(), "sm.bak/192.0.2.99 sm.bak/nameless");
    });
}

#[test]
fn a_later_run_takes_over_from_an_earlier_one() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        peer.responder().deaf.insert(PORTMAP);
        put_on_record("192.0.2.11");
        let mut earlier = spawn(&format!("{OURS}/sm-notify -d -p 2020"));
        earlier.await_line("notifying 1 host(s) of state 9");
        assert_eq!((sm_notify("-f -v unknown").0, state()), (1, 9));
        assert_eq!((sm_notify("-f -p 2020").0, earlier.wait().code()), (0, Some(0)));
        peer.responder().deaf.clear();
        until("the record goes", || files().is_empty().then_some(()));
        assert!(peer.responder().notices().iter().all(|(_, state)| *state == 11));
    });
}

#[test]
fn a_kill_at_any_point_loses_no_record_and_a_full_disk_stops_no_notice() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        for round in 0..40 {
            // Nothing has a route to these, and from the second round on each must be merged.
            for host in (0..50).map(|number| format!("10.0.0.{number}")) {
                let path = format!("{NFS}/sm/{host}");
                let old = fs::read_to_string(&path).unwrap_or_default();
                fs::write(path, old + &record(&host, &format!("run{round}"))).unwrap();
            }
            let notifier = spawn(&format!("{OURS}/sm-notify -d -f"));
            thread::sleep(Duration::from_micros(round * 400));
            notifier.signal(Signal::SIGKILL);
            drop(notifier);
            let kept = sh(&format!("cd {NFS}; find sm sm.bak -name '1*' | xargs sort -u | wc -l"));
            assert_eq!((kept, state() % 2), ((50 * (round + 1)).to_string(), 1));
        }

        let peer = host.peer("one", "192.0.2.11");
        sh(&format!("mount -t tmpfs -o size=64k none {NFS}; mkdir {NFS}/sm {NFS}/sm.bak"));
        fs::write(format!("{NFS}/state"), 7i32.to_ne_bytes()).unwrap();
        fs::write(format!("{NFS}/sm/192.0.2.11"), record("one", "server.test") + "0100007f 00")
            .unwrap();
        fs::write(format!("{NFS}/filler"), [0; 1 << 17]).unwrap_err();
        assert_eq!((sm_notify("-d -f").0, state(), peer.responder().notices().len()), (0, 9, 2));
    });
}
