//! The channel from the node to one user: a guard, a replay, or a caller of `leave`. Any executor can
//! wait on it.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Poll, Waker};

use lockward_core::dlm::{Grant, LockId, Notice, Refusal};

/// What the node has reported to one user.
#[derive(Debug, Default)]
pub(super) struct WatchState {
    pub(super) id: Option<LockId>,
    pub(super) grant: Option<Grant>,
    /// How many requests have been granted or refused: the first request, and each conversion.
    pub(super) completed: u64,
    /// Why the last completed request was refused, or `None` if it was granted.
    pub(super) refusal: Option<Refusal>,
    pub(super) notices: VecDeque<Notice>,
    /// The node will report nothing more.
    pub(super) is_closed: bool,
    waker: Option<Waker>,
}

/// The user's end of the channel.
#[derive(Debug, Clone, Default)]
pub(super) struct Watch(Arc<Mutex<WatchState>>);

impl Watch {
    pub(super) fn state(&self) -> MutexGuard<'_, WatchState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Waits until `check` returns a value. Only one task may wait at a time.
    pub(super) async fn until<T>(&self, check: impl Fn(&mut WatchState) -> Option<T>) -> T {
        poll_fn(|context| {
            let mut state = self.state();
            state.waker = Some(context.waker().clone());
            check(&mut state).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    fn update(&self, change: impl FnOnce(&mut WatchState)) {
        let mut state = self.state();
        change(&mut state);
        let waker = state.waker.take();
        drop(state);
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

/// The node's end of a [`Watch`]. Dropping it closes the channel and wakes the user, so no user waits
/// for a node that has stopped.
#[derive(Debug)]
pub(super) struct WatchSender(pub(super) Watch);

impl WatchSender {
    /// Delivers a notice. Returns whether the lock is still held, so that more notices can follow.
    pub(super) fn send(&self, notice: Notice) -> bool {
        self.0.update(|state| match notice {
            Notice::Granted(grant) => {
                // A queued blocking callback (BAST) was about the lock's previous mode.
                state.notices.retain(|notice| !matches!(notice, Notice::Wanted(_)));
                state.grant = Some(grant);
                state.completed += 1;
                state.refusal = None;
            }
            Notice::Refused(why) => {
                state.completed += 1;
                state.refusal = Some(why);
            }
            Notice::Lost => state.is_closed = true,
            _ => state.notices.push_back(notice),
        });
        notice != Notice::Lost && self.0.state().grant.is_some()
    }
}

impl Drop for WatchSender {
    fn drop(&mut self) {
        self.0.update(|state| state.is_closed = true);
    }
}
