//! A lock server on a thread of this process, on real sockets and a real disk.

use std::net::{Ipv4Addr, SocketAddr};
use std::thread;

use anyhow::Context;
use lockward_core::{Config, LockServer, Machine, Saved, Seed, Time};
use lockward_mio::Sockets;
use lockward_store::{Embedded, Store};
use tempfile::TempDir;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Runtime {
    Tokio,
    Mio,
}

/// Stops the machine when it is dropped, and waits for that.
pub struct Running(Option<Box<dyn FnOnce()>>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|stop| stop());
    }
}

impl Runtime {
    pub fn run<M: Machine + Send + 'static>(
        self,
        sockets: Sockets,
        store: impl Store,
        make: impl FnOnce(Saved, Seed, Time) -> M,
    ) -> anyhow::Result<Running> {
        if self == Self::Mio {
            let driver = lockward_mio::Driver::new(sockets, store, make)?;
            let (handle, thread) = (driver.handle(), thread::spawn(|| driver.run()));
            return Ok(Running(Some(Box::new(move || _ = (handle.stop(), thread.join())))));
        }
        let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let driver = tokio.block_on(async { lockward_tokio::Driver::new(sockets, store, make) })?;
        let handle = driver.handle();
        let thread = thread::spawn(move || tokio.block_on(driver.run()));
        Ok(Running(Some(Box::new(move || _ = (handle.stop(), thread.join())))))
    }
}

pub struct Server {
    pub address: SocketAddr,
    _running: Running,
    _folder: TempDir,
}

impl Server {
    pub fn start(runtime: Runtime, config: Config) -> anyhow::Result<Self> {
        let (sockets, folder) = (Sockets::bind(&[Ipv4Addr::LOCALHOST.into()], 0)?, TempDir::new()?);
        let address = sockets.addresses().next().context("nothing is bound")?;
        let running = runtime.run(sockets, Embedded::open(&folder)?, |saved, seed, now| {
            LockServer::new(config, saved, seed, now)
        })?;
        Ok(Self { address, _running: running, _folder: folder })
    }
}
