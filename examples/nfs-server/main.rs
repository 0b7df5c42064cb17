//! A whole NFSv3 server in one process: NFS, MOUNT, NLM, NSM and the portmapper.
//!
//! ```sh
//! cargo build -p lockward-examples --example nfs-server
//! sudo target/debug/examples/nfs-server FOLDER STATE_DIR [GRACE_SECONDS]
//! mount -o vers=3 SERVER:/ /mnt    # on a client
//! ```
//!
//! It needs port 111, so rpcbind must not be running. It checks no credentials: every client can
//! do in the folder all that this process can.

mod attributes;
mod files;
mod folder;
mod locks;

use std::time::Duration;

use anyhow::Context;
use lockward_core::Config;
use nfs3_server::tcp::{NFSTcp, NFSTcpListener};

use self::folder::Folder;

/// It leads every file handle. The default is the time of the start, which would make clients'
/// handles stale, and their locks with them. Ours need none, as a file's id never changes.
const HANDLE_GENERATION: u64 = 1;

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let (folder, state_dir, grace) = match &args[..] {
        [folder, state_dir] => (folder, state_dir, 90),
        [folder, state_dir, grace] => (folder, state_dir, grace.parse().context("GRACE_SECONDS")?),
        _ => anyhow::bail!("usage: nfs-server FOLDER STATE_DIR [GRACE_SECONDS]"),
    };
    let name = nix::unistd::gethostname()?;
    let config =
        Config::builder(name.as_encoded_bytes()).grace(Duration::from_secs(grace)).build()?;

    let folder =
        Folder::open(folder.as_ref()).with_context(|| format!("cannot export {folder}"))?;
    let nfs = NFSTcpListener::bind_with_generation("0.0.0.0:2049", folder, HANDLE_GENERATION).await;
    let nfs = nfs.context("cannot listen on port 2049")?;
    let address = (nfs.get_listen_ip(), nfs.get_listen_port()).into();
    println!("serving NFSv3 with locks");
    // If either half ends, so does the other: NFS must not go on without its locks.
    tokio::select! {
        result = locks::serve(config, state_dir, address) => result,
        result = nfs.handle_forever() => Ok(result?),
    }
}
