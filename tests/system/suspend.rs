//! A lease runs out while its holder's machine is suspended.
//!
//! A preloaded library stands in for the suspend: it advances `CLOCK_BOOTTIME`, and no other clock.

use std::fs;

use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::Status::*;
use lockward_tests::peer::until;

use crate::database::{Server, url};
use crate::lab::{Lab, isolated, sh, spawn, try_sh};
use crate::service::lock;

const LIBRARY: &str = r#"
    #include <sys/syscall.h>
    #include <time.h>
    #include <unistd.h>
    int clock_gettime(clockid_t clock, struct timespec *time) {
        int result = syscall(SYS_clock_gettime, clock, time);
        if (clock == CLOCK_BOOTTIME && access("/run/suspended", F_OK) == 0) time->tv_sec += 86400;
        return result;
    }"#;

fn suspendable(lab: &Lab, arguments: &str) -> Daemon {
    fs::write("suspend.c", LIBRARY).unwrap();
    sh("[ -e suspend.so ] || cc -shared -fPIC -o suspend.so suspend.c");
    spawn(&format!("env LD_PRELOAD=./suspend.so {} {arguments}", lab.built("release/lockward")))
}

#[test]
fn a_server_that_wakes_after_its_lease_steps_down_and_one_in_grace_stays_in_grace() {
    isolated(|lab| {
        let _database = Server::create();
        let crashed = lab.service("alone", "--port 4046");
        assert_eq!(lock(&crashed, "a", 0), Granted);
        drop(crashed);
        let alone = suspendable(lab, "serve --portmap off --port 4046 --state-dir /run/alone");
        let leased =
            suspendable(lab, &format!("serve --portmap off --lease 3600 --store {}", url(&[5432])));
        assert_eq!((lock(&alone, "b", 0), lock(&leased, "a", 0)), (Grace, Granted));
        sh("touch /run/suspended");
        leased.await_line("has stopped answering");
        assert_eq!([(); 2].map(|()| lock(&alone, "b", 0)), [Grace; 2]);
    });
}

#[test]
fn a_node_that_wakes_after_its_lease_has_lost_its_locks() {
    isolated(|lab| {
        let flags = "--id 1 --listen 127.0.0.1:7601 --arbiter /run/arbiter --state-dir /run/node";
        let node = suspendable(lab, &format!("dlm node {flags} --lease 60"));
        let lockward = lab.built("release/lockward");
        until("it is ready", || try_sh(&format!("{lockward} dlm status --state-dir /run/node")));
        let mut holder =
            lab.lockward("dlm run --state-dir /run/node x -- sh -c 'echo held; exec sleep 600'");
        holder.await_line("held");
        sh("touch /run/suspended");
        node.await_line("lease has ended");
        assert!(!holder.wait().success());
    });
}
