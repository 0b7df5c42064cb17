//! The guard of a held cluster lock.

use std::time::Instant;

use lockward_core::dlm::{Grant, LockId, Mode, Notice, Refusal, Resource, Token, Wait};
use lockward_core::{Range, Time};

use super::member::{Member, MemberHandle};
use super::watch::{Watch, WatchSender, WatchState};

/// A lock that has been requested, and may have been granted. Dropping it releases the lock or
/// withdraws the request.
#[derive(Debug)]
struct LockHandle {
    member: MemberHandle,
    watch: Watch,
}

impl LockHandle {
    /// Runs `work` in the node's event loop, where the lock's ID is known.
    fn post(&self, work: impl FnOnce(&mut Member, Time, LockId) + Send + 'static) {
        let watch = self.watch.clone();
        self.member.mailbox.run(move |member, now| {
            let id = watch.state().id;
            if let Some(id) = id {
                work(member, now, id);
            }
        });
    }

    /// Waits for the result of request `number`, counted from 1. Returns `if_closed` if the node
    /// closes the watch first.
    async fn answer(&self, number: u64, if_closed: Refusal) -> Result<Grant, Refusal> {
        let result = |state: &mut WatchState| {
            if state.completed == number {
                match state.refusal {
                    None => Some(state.grant.ok_or(if_closed)),
                    Some(why) => Some(Err(why)),
                }
            } else if state.is_closed {
                Some(Err(if_closed))
            } else {
                None
            }
        };
        self.watch.until(result).await
    }
}

impl Drop for LockHandle {
    fn drop(&mut self) {
        self.post(Member::unlock);
    }
}

/// Cancels a conversion whose future is dropped. This has no effect once the conversion has
/// completed.
struct CancelOnDrop<'a>(&'a LockHandle);

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        self.0.post(|member, now, id| member.node.cancel(now, id));
    }
}

/// A lock on a resource of the cluster. Dropping it releases the lock.
///
/// The lock can be lost at any time, so check [`Self::is_held`] before each write. A process can
/// also freeze between that check and the write, so have the storage check [`Self::token`].
#[derive(Debug)]
#[must_use = "the lock is released when this is dropped"]
pub struct Guard {
    lock: LockHandle,
    first_grant: Grant,
    requests: u64,
}

impl Guard {
    pub(super) async fn acquire(
        member: MemberHandle,
        resource: Resource,
        mode: Mode,
        wait: Wait,
    ) -> Result<Self, Refusal> {
        let lock = LockHandle { member, watch: Watch::default() };
        let sender = WatchSender(lock.watch.clone());
        lock.member.mailbox.run(move |member, now| member.lock(now, resource, mode, wait, sender));
        Ok(Self { first_grant: lock.answer(1, Refusal::Leaving).await?, lock, requests: 1 })
    }

    fn grant(&self) -> Grant {
        self.lock.watch.state().grant.unwrap_or(self.first_grant)
    }

    /// The mode in which the lock is held.
    pub fn mode(&self) -> Mode {
        self.grant().mode
    }

    /// The lock's fencing token. An up-conversion yields a greater token.
    pub fn token(&self) -> Token {
        self.grant().token
    }

    /// The time until which the lock is certain to be held, or `None` if it is lost. Each lease
    /// renewal extends it.
    pub fn safe_until(&self) -> Option<Instant> {
        self.lock.member.lease.get_for(&self.lock.watch)
    }

    /// Whether the lock is still held. This reads the clock, so it is correct even if the node
    /// hangs.
    pub fn is_held(&self) -> bool {
        self.safe_until().is_some()
    }

    /// Converts the lock to `mode`. The lock stays held during the conversion, and keeps its old
    /// mode after a refusal. Finish writing before converting to a mode that does not cover the
    /// current one.
    ///
    /// Dropping the future cancels the conversion, unless it has already been granted.
    pub async fn convert(&mut self, mode: Mode, wait: Wait) -> Result<(), Refusal> {
        self.requests += 1;
        self.lock.post(move |member, now, id| member.node.convert(now, id, mode, wait));
        let _cancel = CancelOnDrop(&self.lock);
        self.lock.answer(self.requests, Refusal::NotHeld).await.map(drop)
    }

    /// Records that `range` was written, so that other nodes invalidate only that range in their
    /// caches. Without this call they invalidate the whole resource.
    pub fn note_written(&self, range: Range) {
        self.lock.post(move |member, _, id| member.node.note_written(id, range));
    }

    /// Waits for [`Notice::Wanted`], [`Notice::Leaving`] or [`Notice::Lost`]. `Lost` is final:
    /// every later call returns it again. Dropping the future loses no notice.
    pub async fn notice(&mut self) -> Notice {
        let next = |state: &mut WatchState| {
            if state.is_closed { Some(Notice::Lost) } else { state.notices.pop_front() }
        };
        self.lock.watch.until(next).await
    }
}
