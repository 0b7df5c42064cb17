//! A whole NFSv3 server in one process: NFS, MOUNT, NLM, NSM and the portmapper.
//!
//! ```sh
//! cargo build -p lockward-examples --example nfs-server
//! sudo target/debug/examples/nfs-server DIRECTORY STATE_DIR [GRACE_SECONDS]
//! mount -o vers=3 SERVER:/ /mnt    # on a client
//! ```
//!
//! The server needs port 111, so rpcbind must not be running. It checks no credentials: in the
//! exported directory, every client can do anything that this process can.

mod attributes;
mod export;
mod files;
mod locks;

use std::time::Duration;

use anyhow::Context;
use lockward_core::Config;
use nfs3_server::tcp::{NFSTcp, NFSTcpListener};

use self::export::Export;

/// The generation number that starts every file handle. The default is the start time, so a restart
/// would make the clients' handles stale, and their locks with them. A fixed number is safe here,
/// because a file's ID never changes.
const HANDLE_GENERATION: u64 = 1;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let ([directory, state_dir] | [directory, state_dir, _]) = &args[..] else {
        anyhow::bail!("usage: nfs-server DIRECTORY STATE_DIR [GRACE_SECONDS]");
    };
    let grace = match args.get(2) {
        Some(seconds) => seconds.parse().context("GRACE_SECONDS")?,
        None => 90,
    };
    let name = nix::unistd::gethostname()?;
    let config =
        Config::builder(name.as_encoded_bytes()).grace(Duration::from_secs(grace)).build()?;

    let export =
        Export::open(directory.as_ref()).with_context(|| format!("cannot export {directory}"))?;
    let nfs = NFSTcpListener::bind_with_generation("0.0.0.0:2049", export, HANDLE_GENERATION).await;
    let nfs = nfs.context("cannot listen on port 2049")?;
    let address = (nfs.get_listen_ip(), nfs.get_listen_port()).into();
    println!("serving NFSv3 with locks");
    // If either service exits, stop the other: NFS must not keep running without locking.
    tokio::select! {
        result = locks::serve(config, state_dir, address) => result,
        result = nfs.handle_forever() => Ok(result?),
    }
}
