//! `rpc.statd` and `sm-notify`, as cluster agents and init scripts run them.

use std::fs;

use lockward_tests::wire::{PORTMAP, SM_MON, monitor};

use crate::lab::{Lab, isolated, sh, spawn};
use crate::nfs_host::{NFS, NfsHost, OURS, ask, exit, files, put_on_record, sm_notify, state};

#[test]
fn each_random_state_number_leads_to_a_next_one_of_its_own() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        for random in [0x9abc_def0_u32, 0xc0ff_ee43] {
            fs::write(format!("{NFS}/state"), random.to_ne_bytes()).unwrap();
            put_on_record("192.0.2.11");
            assert_eq!(sm_notify("-df -v server").0, 0);
        }
        let expected = [("server".into(), 0x9abc_def3), ("server".into(), 0xc0ff_ee45)];
        assert_eq!(peer.responder().notices(), expected);
        let statd = host.statd(OURS, "-dL");
        statd.await_line(&format!("in state {}", 0xc0ff_ee45_u32.cast_signed()));
    });
}

#[test]
fn a_run_for_each_floating_address_notifies_with_one_state_number() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        peer.responder().deaf.insert(PORTMAP);
        let runs = [3, 4].map(|n| {
            sh(&format!(
                "ip address add 192.0.2.{n}/24 dev lan; echo 192.0.2.{n} float{n} >>/etc/hosts"
            ));
            put_on_record("192.0.2.11");
            let run = spawn(&format!("{OURS}/sm-notify -df -p 2020 -v 192.0.2.{n}"));
            run.await_line("notifying 1 host(s)");
            run
        });
        runs[0].await_line("continuing with state 11");
        peer.responder().deaf.clear();
        assert_eq!(runs.map(|mut run| run.wait().code()), [Some(0); 2]);
        let mut notices = peer.responder().notices();
        notices.sort();
        assert_eq!(notices, [("float3".into(), 11), ("float4".into(), 11)]);
        assert_eq!(files(), "");
    });
}

#[test]
fn each_program_is_found_alone_by_its_executable() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        put_on_record("192.0.2.99");
        let statd = host.statd(OURS, "");
        let running = |name: &str| {
            sh(&format!(
                "for p in /proc/[0-9]*; do [ ! $p/exe -ef {OURS}/{name} ] || cat $p/comm; done"
            ))
        };
        assert_eq!([running("rpc.statd"), running("sm-notify")], ["rpc.statd", "sm-notify"]);
        drop(statd);

        // A program of another make is never started in its place.
        sh(&format!(
            "kill $(cat /run/sm-notify.pid); rm /run/sm-notify.pid {OURS}/sm-notify; cp /sbin/sm-notify {OURS}/"
        ));
        let _statd = host.statd(OURS, "");
        assert_eq!((state(), running("sm-notify")), (11, "".into()));
    });
}

fn start_beside_slow_rpcbind(lab: &Lab, sockets: &str) {
    let _host = NfsHost::without_rpcbind(lab);
    let activator =
        spawn(&format!("systemd-socket-activate {sockets} sh -c 'sleep 7; exec rpcbind -f'"));
    activator.await_line("Listening on /run/rpcbind.sock");
    let statd = spawn(&format!("{OURS}/rpc.statd -FdL"));
    statd.await_line("serving on port");
    assert_eq!(ask(monitor(SM_MON, "one", 7)), 0);
}

#[test]
fn rpcbind_may_be_activated_by_its_socket_file_alone() {
    isolated(|lab| start_beside_slow_rpcbind(lab, "-l /run/rpcbind.sock"));
}

#[test]
fn rpcbind_may_take_seconds_to_answer_on_its_port() {
    isolated(|lab| start_beside_slow_rpcbind(lab, "-l 0.0.0.0:111 -l /run/rpcbind.sock"));
}

#[test]
fn a_user_who_cannot_store_records_does_not_take_the_place_of_root() {
    isolated(|lab| {
        let _host = NfsHost::new(lab);
        let user = "setpriv --reuid 4321 --regid 4321 --clear-groups";
        let (code, output) = exit(&format!("{user} {OURS}/rpc.statd -F"));
        assert!(code == 1 && output.contains("run this as root"), "{output}");
    });
}

#[test]
fn root_without_cap_dac_override_starts_again_and_reads_its_records() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        sh(&format!("chown 4321 {NFS}/sm; chmod 700 {NFS}/sm; rmdir {NFS}/sm.bak"));
        let limited =
            format!("setpriv --bounding-set -dac_override,-dac_read_search,-fowner {OURS}");
        for records in ["with 0 record(s)", "with 1 record(s)"] {
            let mut statd = host.statd(&limited, "-dL");
            statd.await_line(records);
            assert_eq!(ask(monitor(SM_MON, "192.0.2.11", 7)), 0);
            assert_eq!(sh("cat /run/rpc.statd.pid"), statd.pid().to_string());
            assert!(statd.stop().success());
        }
        assert_eq!(exit(&format!("{limited}/sm-notify -d")).0, 0);
        assert_eq!((peer.responder().notices(), files()), (vec![("me".into(), 9)], "".into()));
    });
}

#[test]
fn an_empty_value_counts_as_no_flag() {
    isolated(|lab| {
        let host = NfsHost::new(lab);
        let peer = host.peer("one", "192.0.2.11");
        put_on_record("192.0.2.11");
        assert_eq!(sm_notify("-d -v '' -m '' -p ''").0, 0);
        assert_eq!(peer.responder().notices(), [("server.test".into(), 9), ("server".into(), 9)]);
        let _statd = host.statd(OURS, "-H '' --name= --portmap ''");
        assert_eq!(ask(monitor(SM_MON, "one", 7)), 0);
        // The default directory in its place could announce this host's reboot for a cluster's.
        assert_eq!(sm_notify("-f -P ''").0, 1);
    });
}
