//! Lets one task wait for any number of sockets, and know which of them woke it.

use std::collections::BTreeMap;
use std::io;
use std::mem;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Wake, Waker};

use lockward_sys::internal::{Reactor, Readiness, Token, Watched};
use tokio::io::unix::AsyncFd;
use tokio::sync::Notify;

/// Wakes the driver's task, and lists the sockets whose readiness has changed.
#[derive(Debug, Default)]
pub(crate) struct Signals {
    changed: Mutex<Vec<Token>>,
    notify: Notify,
}

impl Signals {
    pub(crate) fn wake(&self) {
        self.notify.notify_one();
    }

    pub(crate) async fn woken(&self) {
        self.notify.notified().await;
        // `notified` does not yield if a permit is already stored, and other tasks must get to run.
        tokio::task::coop::consume_budget().await;
    }

    fn changed(&self) -> MutexGuard<'_, Vec<Token>> {
        self.changed.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct SocketWaker {
    token: Token,
    signals: Arc<Signals>,
}

impl Wake for SocketWaker {
    fn wake(self: Arc<Self>) {
        self.signals.changed().push(self.token);
        self.signals.wake();
    }
}

#[derive(Debug)]
struct Registration {
    socket: AsyncFd<Watched>,
    waker: Waker,
}

#[derive(Debug)]
pub(crate) struct TokioReactor {
    signals: Arc<Signals>,
    watched: BTreeMap<Token, Registration>,
    /// Swapped with the list in `signals`, so that neither list is reallocated.
    taken: Vec<Token>,
}

impl TokioReactor {
    pub(crate) fn new(signals: Arc<Signals>) -> Self {
        Self { signals, watched: BTreeMap::new(), taken: Vec::new() }
    }

    /// Appends every socket whose readiness has changed to `changes`. This bypasses tokio's
    /// cooperative budget, which would allow only about forty sockets, so that busy sockets would
    /// starve the rest for seconds.
    pub(crate) async fn take_changes(&mut self, changes: &mut Vec<(Token, Readiness)>) {
        self.taken.clear();
        mem::swap(&mut self.taken, &mut self.signals.changed());
        let found = self.taken.iter().filter_map(|&token| Some((token, self.rearm(token)?)));
        tokio::task::unconstrained(async { changes.extend(found) }).await;
    }

    /// Returns and clears a socket's readiness, so that its next change wakes the task again.
    fn rearm(&self, token: Token) -> Option<Readiness> {
        let Registration { socket, waker } = self.watched.get(&token)?;
        let mut readiness = None;
        for poll_ready in [AsyncFd::poll_read_ready, AsyncFd::poll_write_ready] {
            while let Poll::Ready(Ok(mut guard)) =
                poll_ready(socket, &mut Context::from_waker(waker))
            {
                // The closed state cannot be cleared, so this loop would never end.
                if guard.ready().is_read_closed() || guard.ready().is_write_closed() {
                    readiness = Some(Readiness::HungUp);
                    break;
                }
                readiness.get_or_insert(Readiness::Open);
                guard.clear_ready();
            }
        }
        readiness
    }
}

impl Reactor for TokioReactor {
    fn watch(&mut self, token: Token, socket: Watched) -> io::Result<()> {
        #[expect(unsafe_code)]
        // SAFETY: `Watched` owns a share of the socket, so its descriptor stays open and the same.
        let socket = unsafe { AsyncFd::register(socket) }?;
        let waker = Waker::from(Arc::new(SocketWaker { token, signals: self.signals.clone() }));
        waker.wake_by_ref();
        self.watched.insert(token, Registration { socket, waker });
        Ok(())
    }

    fn unwatch(&mut self, token: Token) {
        self.watched.remove(&token);
    }
}
