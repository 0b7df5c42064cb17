//! The real store on a file system that fills up.

use lockward_core::Transport;
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::Channel;
use lockward_tests::story::ip;

use crate::lab::{isolated, sh, try_sh};

#[test]
fn a_full_disk_refuses_new_hosts_harms_no_holder_and_loses_no_record() {
    isolated(|lab| {
        sh("mkdir small; mount -t tmpfs -o size=8M none small");
        let serve = || lab.serve("--portmap off --state-dir small --grace 600");
        let open =
            || Channel::open(ip("127.0.0.2"), "127.0.0.1:4045".parse().unwrap(), Transport::Tcp);
        let host = |n: u64| Ask { name: format!("{n:01000}").into(), ..bytes(n, 1) };

        let (server, mut channel) = (serve(), open());
        assert_eq!(channel.ask(LOCK, host(0)), Granted);
        assert_eq!(try_sh("head -c 9M /dev/zero >small/filler"), None);
        let refused = (1..5000).find(|&n| channel.ask(LOCK, host(n)) == NoLocks).unwrap();
        server.await_line("No space left on device");
        assert_eq!(channel.ask(LOCK, Ask { offset: 1 << 40, ..host(0) }), Granted);
        assert_eq!(channel.ask(TEST, bytes(0, 1)), Denied);

        sh("rm small/filler");
        assert_eq!(channel.ask(LOCK, host(refused)), Granted);
        drop(server);
        let (_server, mut channel) = (serve(), open());
        assert!((0..=refused).all(|n| channel.ask(LOCK, host(n).reclaimed()) == Granted));
    });
}
