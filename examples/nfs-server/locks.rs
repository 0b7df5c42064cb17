//! All that this server does to gain locks. `docs/mirroring.md` shows it.

use std::fs::File;
use std::io;
use std::time::Duration;

/// Adds locks, crash recovery and a portmapper to the NFS server on port 2049.
pub fn start(
    state_dir: &str,
    grace: Duration,
    open: impl Fn(&[u8]) -> io::Result<File> + Send + Sync + 'static,
) -> Result<lockward::Server, lockward::Error> {
    lockward::Server::builder()
        .state_dir(state_dir)
        .grace(grace)
        .register_nfs(2049)
        .register_mount(2049)
        .mirror(open)
        .raise_file_limit()
        .log_to_stderr()
        .stop_on_signals()
        .start()
}
