//! A thread that accepts connections until it is dropped.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use nix::sys::socket::{Shutdown, shutdown};

/// How long to wait after an error, such as a lack of file descriptors.
const PAUSE: Duration = Duration::from_millis(100);

/// Dropping this closes the listening socket. Connections that were accepted stay open.
#[must_use]
pub(crate) struct Acceptor {
    listener: OwnedFd,
    is_closed: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Acceptor {
    /// Calls `accept_one` again and again, on a thread with this name.
    pub(crate) fn start<L: AsFd + Send + 'static>(
        name: &str,
        listener: L,
        mut accept_one: impl FnMut(&L) -> io::Result<()> + Send + 'static,
    ) -> io::Result<Self> {
        let copy = listener.as_fd().try_clone_to_owned()?;
        let is_closed = Arc::new(AtomicBool::new(false));
        let must_stop = is_closed.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            while !must_stop.load(SeqCst) {
                if accept_one(&listener).is_err() && !must_stop.load(SeqCst) {
                    thread::sleep(PAUSE);
                }
            }
        })?;
        Ok(Self { listener: copy, is_closed, thread: Some(thread) })
    }
}

impl Drop for Acceptor {
    fn drop(&mut self) {
        self.is_closed.store(true, SeqCst);
        // On Linux this makes a blocked `accept` fail.
        if shutdown(self.listener.as_raw_fd(), Shutdown::Both).is_ok()
            && let Some(thread) = self.thread.take()
        {
            _ = thread.join();
        }
    }
}
