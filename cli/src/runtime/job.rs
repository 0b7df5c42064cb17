//! A machine on a thread of its own, on whichever runtime was asked for, with its log.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use anyhow::anyhow;
use lockward_core::{Machine, Saved, Seed, Time};
use lockward_store::Store;
use lockward_sys::Sockets;
use lockward_tokio::StartError;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::args::Runtime;
use crate::log::{self, Log, Loggable};
use crate::runtime::remote::Remote;

/// A machine that has not begun to run.
pub(crate) struct Job<M: Machine> {
    run: Box<dyn FnOnce() -> anyhow::Result<()> + Send>,
    /// Gives the next event, and how many have been missed.
    next_event: Box<dyn FnMut() -> Option<(M::Event, u64)> + Send>,
    remote: Remote<M>,
    stop: Box<dyn Fn()>,
}

pub(crate) struct Running {
    machine: JoinHandle<anyhow::Result<()>>,
    logger: JoinHandle<()>,
    is_wanted: Option<Arc<()>>,
    stop: Box<dyn Fn()>,
}

impl<M: Machine<Event: Loggable> + Send + 'static> From<lockward_mio::Driver<M>> for Job<M> {
    fn from(driver: lockward_mio::Driver<M>) -> Self {
        let (handle, poster) = (driver.handle(), driver.handle());
        let mut events = handle.events(log::is_wanted);
        Self {
            run: Box::new(move || Ok(driver.run()?)),
            next_event: Box::new(move || Some((events.next()?, events.missed()))),
            remote: Remote::new(move |errand| poster.post(errand)),
            stop: Box::new(move || handle.stop()),
        }
    }
}

impl<M: Machine<Event: Loggable> + Send + 'static> Job<M> {
    pub(crate) fn new(
        runtime: Runtime,
        sockets: Sockets,
        store: impl Store,
        make: impl FnOnce(Saved, Seed, Time) -> M,
    ) -> anyhow::Result<Self> {
        if runtime == Runtime::Mio {
            return Ok(lockward_mio::Driver::new(sockets, store, make)?.into());
        }
        Ok(Self::on_tokio(|| Ok((lockward_tokio::Driver::new(sockets, store, make)?, ())))?.0)
    }

    /// Also gives whatever else `make` does.
    pub(crate) fn on_tokio<T>(
        make: impl FnOnce() -> Result<(lockward_tokio::Driver<M>, T), StartError>,
    ) -> anyhow::Result<(Self, T)> {
        let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (driver, rest) = tokio.block_on(async { make() })?;
        let (handle, poster, waiter) = (driver.handle(), driver.handle(), tokio.handle().clone());
        let mut events = handle.events(log::is_wanted);
        let job = Self {
            run: Box::new(move || Ok(tokio.block_on(driver.run())?)),
            next_event: Box::new(move || Some((waiter.block_on(events.next())?, events.missed()))),
            remote: Remote::new(move |errand| poster.post(errand)),
            stop: Box::new(move || handle.stop()),
        };
        Ok((job, rest))
    }

    pub(crate) fn remote(&self) -> Remote<M> {
        self.remote.clone()
    }

    pub(crate) fn start(self, name: &str) -> anyhow::Result<Running> {
        let Self { run, mut next_event, stop, .. } = self;
        // On a thread of its own, so that a blocked standard error stalls no client.
        let logger = thread::Builder::new().name(format!("{name}-log")).spawn(move || {
            let mut log = Log::default();
            while let Some((event, missed)) = next_event() {
                log.write(&event, missed);
            }
        })?;
        let is_wanted = Arc::new(());
        let stop_the_rest = StopOnDrop(Arc::downgrade(&is_wanted));
        let run = move || {
            let _stop_the_rest = stop_the_rest;
            run()
        };
        Ok(Running {
            machine: thread::Builder::new().name(name.into()).spawn(run)?,
            logger,
            stop,
            is_wanted: Some(is_wanted),
        })
    }
}

/// Half a server is worse than none, so if a machine ends unasked, the process stops.
struct StopOnDrop(Weak<()>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        if self.0.strong_count() > 0 {
            _ = kill(Pid::this(), Signal::SIGTERM);
        }
    }
}

impl Running {
    pub(crate) fn ask_to_stop(&mut self) {
        self.is_wanted = None;
        (self.stop)();
    }

    pub(crate) fn stop(mut self) -> anyhow::Result<()> {
        self.ask_to_stop();
        let result = self.machine.join().map_err(|_| anyhow!("a thread of the server panicked"))?;
        _ = self.logger.join();
        result
    }
}
