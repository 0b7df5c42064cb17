//! A whole NFSv3 server in one process: NFS, MOUNT, NLM, NSM and the portmapper.
//!
//! ```sh
//! cargo build -p lockward-examples --example nfs-server
//! sudo target/debug/examples/nfs-server DIRECTORY STATE_DIR [GRACE_SECONDS]
//! mount -o vers=3 SERVER:/ /mnt    # on a client
//! ```
//!
//! Clients' locks conflict with those of local processes, and `lockward locks --state-dir STATE_DIR`
//! lists them. The server checks no credentials: in the exported directory, every client can do
//! anything that this process can.

mod attributes;
mod export;
mod files;
mod locks;

use std::io;
use std::time::Duration;

use anyhow::Context;
use nfs3_server::tcp::{NFSTcp, NFSTcpListener};
use nfs3_server::vfs::FileHandle;

use self::export::Export;
use self::files::FileId;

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

    let export =
        Export::open(directory.as_ref()).with_context(|| format!("cannot export {directory}"))?;
    let files = export.clone();
    let nfs = NFSTcpListener::bind_with_generation("0.0.0.0:2049", export, HANDLE_GENERATION).await;
    let nfs = nfs.context("cannot listen on port 2049")?;
    let open = move |handle: &[u8]| files.open_for_locking(file_id(handle)?);
    let locks = locks::start(state_dir, Duration::from_secs(grace), open)?;
    println!("serving NFSv3 with locks");
    // If either service exits, stop the other: NFS must not keep running without locking.
    tokio::select! {
        result = locks.wait_async() => Ok(result?),
        result = nfs.handle_forever() => Ok(result?),
    }
}

/// A handle is the generation number and then the file's ID. No other handle may open the file, as
/// it would be a second identity.
fn file_id(handle: &[u8]) -> io::Result<FileId> {
    let id = handle.strip_prefix(&HANDLE_GENERATION.to_le_bytes()).and_then(FileId::from_bytes);
    id.ok_or(io::ErrorKind::StaleNetworkFileHandle.into())
}
