//! File descriptors that run out although the server has left room, as they can in an embedder.

use lockward_core::Transport;
use lockward_tests::nlm::{LOCK, Status, whole};
use lockward_tests::peer::{Channel, until};
use lockward_tests::story::ip;

use crate::lab::{isolated, sh};

#[test]
fn callers_are_turned_away_at_once_and_served_again_later() {
    isolated(|lab| {
        for runtime in ["tokio", "mio"] {
            let server =
                lab.serve(&format!("--portmap off --state-dir {runtime} --runtime {runtime}"));
            let open = || {
                Channel::open(ip("127.0.0.2"), "127.0.0.1:4045".parse().unwrap(), Transport::Tcp)
            };
            let mut holder = open();
            assert_eq!(holder.ask(LOCK, whole()), Status::Granted);

            sh(&format!("prlimit --pid {} --nofile=40:40", server.pid()));
            let mut crowd: Vec<_> = (0..100).map(|_| open()).collect();
            assert_eq!(crowd[99].receive(), None);
            server.await_line("reached the limit connections");
            assert_eq!(holder.ask(LOCK, whole().by(2)), Status::Denied);

            drop(crowd);
            let descriptors =
                || std::fs::read_dir(format!("/proc/{}/fd", server.pid())).unwrap().count();
            until("they are closed", || (descriptors() < 30).then_some(()));
            assert_eq!(open().ask(LOCK, whole().by(2)), Status::Denied);
        }
    });
}
