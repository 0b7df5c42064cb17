//! Runs a state machine on its own thread, on the chosen runtime, with a second thread for its log.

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

/// A state machine that is set up but not running yet.
pub(crate) struct Job<M: Machine> {
    run: Box<dyn FnOnce() -> anyhow::Result<()> + Send>,
    /// Waits for the next event. Returns it with the total number of events dropped so far.
    next_event: Box<dyn FnMut() -> Option<(M::Event, u64)> + Send>,
    remote: Remote<M>,
    stop: Box<dyn Fn()>,
}

/// A [`Job`] whose threads have been started.
pub(crate) struct Running {
    machine: JoinHandle<anyhow::Result<()>>,
    logger: JoinHandle<()>,
    /// Dropped when a stop is requested, which disarms the thread's [`StopOnDrop`].
    should_run: Option<Arc<()>>,
    stop: Box<dyn Fn()>,
}

impl<M: Machine<Event: Loggable> + Send + 'static> From<lockward_mio::Driver<M>> for Job<M> {
    fn from(driver: lockward_mio::Driver<M>) -> Self {
        let handle = driver.handle();
        let poster = driver.handle();
        let mut events = handle.events(log::is_wanted);
        Self {
            run: Box::new(move || Ok(driver.run()?)),
            next_event: Box::new(move || Some((events.next()?, events.missed()))),
            remote: Remote::new(move |task| poster.post(task)),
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

    /// Creates a tokio runtime and calls `make` inside it. Returns the job, and the second value
    /// that `make` returned.
    pub(crate) fn on_tokio<T>(
        make: impl FnOnce() -> Result<(lockward_tokio::Driver<M>, T), StartError>,
    ) -> anyhow::Result<(Self, T)> {
        let tokio = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (driver, rest) = tokio.block_on(async { make() })?;
        let handle = driver.handle();
        let poster = driver.handle();
        let waiter = tokio.handle().clone();
        let mut events = handle.events(log::is_wanted);
        let job = Self {
            run: Box::new(move || Ok(tokio.block_on(driver.run())?)),
            next_event: Box::new(move || Some((waiter.block_on(events.next())?, events.missed()))),
            remote: Remote::new(move |task| poster.post(task)),
            stop: Box::new(move || handle.stop()),
        };
        Ok((job, rest))
    }

    pub(crate) fn remote(&self) -> Remote<M> {
        self.remote.clone()
    }

    pub(crate) fn start(self, name: &str) -> anyhow::Result<Running> {
        let Self { run, mut next_event, stop, .. } = self;
        // The log has its own thread, so that a blocked standard error cannot stall clients.
        let logger = thread::Builder::new().name(format!("{name}-log")).spawn(move || {
            let mut log = Log::default();
            while let Some((event, missed)) = next_event() {
                log.write(&event, missed);
            }
        })?;
        let should_run = Arc::new(());
        let stop_process = StopOnDrop(Arc::downgrade(&should_run));
        let run = move || {
            let _stop_process = stop_process;
            run()
        };
        Ok(Running {
            machine: thread::Builder::new().name(name.into()).spawn(run)?,
            logger,
            stop,
            should_run: Some(should_run),
        })
    }
}

/// Stops the whole process if a state machine's thread ends unexpectedly, because a partly working
/// server is worse than none.
struct StopOnDrop(Weak<()>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        if self.0.strong_count() > 0 {
            _ = kill(Pid::this(), Signal::SIGTERM);
        }
    }
}

impl Running {
    pub(crate) fn request_stop(&mut self) {
        self.should_run = None;
        (self.stop)();
    }

    pub(crate) fn stop(mut self) -> anyhow::Result<()> {
        self.request_stop();
        let result = self.machine.join().map_err(|_| anyhow!("a thread of the server panicked"))?;
        _ = self.logger.join();
        result
    }
}
