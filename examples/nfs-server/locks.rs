//! All that this server does to gain locks. `docs/embedding.md` shows it.

use std::net::SocketAddr;

use lockward_core::portmap::{self, Portmapper, Registration};
use lockward_core::{Config, LockServer, Transport};
use lockward_store::{Embedded, Memory};
use lockward_tokio::{Driver, Sockets};

/// Adds locks, crash recovery and a portmapper to the NFS server at `nfs`.
pub async fn serve(config: Config, state_dir: &str, nfs: SocketAddr) -> anyhow::Result<()> {
    let lock_sockets = Sockets::bind_all(4045)?;
    let portmap_sockets = Sockets::bind_all(portmap::PORT)?;

    // What clients will look up: NFS, MOUNT, and the programs that we add.
    let mut entries = vec![
        Registration::new(100_003, 3, Transport::Tcp, nfs),
        Registration::new(100_005, 3, Transport::Tcp, nfs),
    ];
    entries.extend(Registration::all(LockServer::PROGRAMS, lock_sockets.addresses()));
    entries.extend(Registration::all(Portmapper::PROGRAMS, portmap_sockets.addresses()));
    let portmapper = Driver::new(portmap_sockets, Memory::default(), |_, seed, now| {
        Portmapper::new(&config, entries, seed, now)
    })?;

    let locks = Driver::new(lock_sockets, Embedded::open(state_dir)?, |saved, seed, now| {
        LockServer::new(config, saved, seed, now)
    })?;
    tokio::try_join!(portmapper.run(), locks.run())?;
    Ok(())
}
