//! A daemon with no portmapper, for tests of its store.

use lockward_core::Transport;
use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::{Ask, LOCK, Status, bytes};
use lockward_tests::peer::Channel;

use crate::lab::{Lab, sh};

impl Lab {
    /// Does not wait for it, since it may refuse to start.
    pub(crate) fn service(&self, state_dir: &str, flags: &str) -> Daemon {
        self.lockward(&format!("serve --portmap off --state-dir /run/{state_dir} {flags}"))
    }

    /// The output of a command that must succeed.
    pub(crate) fn command(&self, state_dir: &str, words: &str) -> String {
        sh(&format!("{} {words} --state-dir /run/{state_dir}", self.built("release/lockward")))
    }

    /// The output of one that must fail.
    pub(crate) fn refused(&self, state_dir: &str, words: &str) -> String {
        self.lockward(&format!("{words} --state-dir /run/{state_dir}")).failure()
    }
}

pub(crate) fn channel(server: &Daemon) -> Channel {
    Channel::open([127, 0, 0, 2].into(), ([127, 0, 0, 1], server.port()).into(), Transport::Tcp)
}

pub(crate) fn byte_for(host: &str, offset: u64) -> Ask {
    Ask { name: host.into(), ..bytes(offset, 1) }
}

/// The client with this name asks for one byte.
pub(crate) fn lock(server: &Daemon, host: &str, offset: u64) -> Status {
    channel(server).ask(LOCK, byte_for(host, offset))
}

pub(crate) fn stop(mut server: Daemon) {
    assert!(server.stop().success());
}
