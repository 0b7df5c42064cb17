//! Runs a state machine on its own thread, on the chosen runtime, with a second thread for its log.

use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

use anyhow::anyhow;
use lockward_core::{Machine, Saved, Seed, Time};
use lockward_store::Store;
use lockward_sys::Sockets;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::log::{self, Log, Loggable};
use crate::runtime::Runtime;
use crate::runtime::remote::Remote;

/// A state machine that is set up but not running yet.
pub(crate) struct Job<M: Machine> {
    run: Box<dyn FnOnce() -> anyhow::Result<()> + Send>,
    /// Waits for the next event. Returns it with the total number of events dropped so far.
    next_event: Box<dyn FnMut() -> Option<(M::Event, u64)> + Send>,
    remote: Remote<M>,
    stop: Box<dyn Fn()>,
}

/// A [`Job`] whose threads have been started. Dropping it stops them.
pub(crate) struct Running {
    /// The machine's thread and the log's, until they have been joined.
    threads: Option<(JoinHandle<anyhow::Result<()>>, JoinHandle<()>)>,
    /// Dropped when a stop is requested, which disarms the thread's [`FailureGuard`].
    should_run: Option<Arc<()>>,
    stop: Box<dyn Fn()>,
}

#[cfg(feature = "mio")]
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
        match runtime {
            #[cfg(feature = "mio")]
            Runtime::Mio => Ok(lockward_mio::Driver::new(sockets, store, make)?.into()),
            #[cfg(feature = "tokio")]
            Runtime::Tokio => {
                Ok(Self::on_tokio(|| Ok((lockward_tokio::Driver::new(sockets, store, make)?, ())))?
                    .0)
            }
        }
    }

    /// Creates a tokio runtime and calls `make` inside it. Returns the job, and the second value
    /// that `make` returned.
    #[cfg(feature = "tokio")]
    pub(crate) fn on_tokio<T>(
        make: impl FnOnce() -> Result<(lockward_tokio::Driver<M>, T), lockward_tokio::StartError>,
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

    /// Starts the threads. `on_failure` is called if the machine's thread ends without being asked to.
    pub(crate) fn start(
        self,
        name: &str,
        on_failure: impl Fn() + Send + 'static,
    ) -> anyhow::Result<Running> {
        let Self { run, mut next_event, stop, .. } = self;
        // The log has its own thread, so that a blocked standard error cannot stall clients.
        let logger = thread::Builder::new().name(format!("{name}-log")).spawn(move || {
            let mut log = Log::default();
            while let Some((event, missed)) = next_event() {
                log.write(&event, missed);
            }
        })?;
        let should_run = Arc::new(());
        let guard = FailureGuard { should_run: Arc::downgrade(&should_run), on_failure };
        let run = move || {
            let _guard = guard;
            run()
        };
        let machine = thread::Builder::new().name(name.into()).spawn(run)?;
        Ok(Running { threads: Some((machine, logger)), stop, should_run: Some(should_run) })
    }
}

/// Reports a state machine's thread that ends unexpectedly. All else must then stop too, because a
/// partly working server is worse than none.
struct FailureGuard<F: Fn()> {
    should_run: Weak<()>,
    on_failure: F,
}

impl<F: Fn()> Drop for FailureGuard<F> {
    fn drop(&mut self) {
        if self.should_run.strong_count() > 0 {
            (self.on_failure)();
        }
    }
}

/// The `on_failure` of a command that stops at SIGTERM.
pub(crate) fn terminate_process() {
    _ = kill(Pid::this(), Signal::SIGTERM);
}

impl Running {
    pub(crate) fn request_stop(&mut self) {
        self.should_run = None;
        (self.stop)();
    }

    pub(crate) fn stop(mut self) -> anyhow::Result<()> {
        self.join()
    }

    fn join(&mut self) -> anyhow::Result<()> {
        let Some((machine, logger)) = self.threads.take() else { return Ok(()) };
        self.request_stop();
        let result = machine.join().map_err(|_| anyhow!("a thread of the server panicked"))?;
        _ = logger.join();
        result
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        _ = self.join();
    }
}
