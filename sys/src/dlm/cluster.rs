//! Reaching a running node.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lockward_core::Time;
use lockward_core::dlm::{Mode, Refusal, Resource, Wait};

use super::watch::{Feed, Watch};
use super::{Guard, Member};
use crate::clock::Clock;
use crate::engine::Mailbox;

/// The end of a node's lease, which can be read while the node hangs.
#[derive(Debug, Clone, Default)]
pub(super) struct Term(Arc<Mutex<Option<End>>>);

#[derive(Debug, Clone, Copy)]
struct End {
    clock: Clock,
    time: Time,
    /// The same moment, unless this host is suspended before it.
    instant: Instant,
}

/// `None` once `time` has come. The `Instant` is read first, so a delay in here makes it early.
fn instant_of(clock: Clock, time: Time) -> Option<Instant> {
    let (now, left) = (Instant::now(), time.since(clock.lease_time()));
    if left.is_zero() { None } else { now.checked_add(left) }
}

impl Term {
    fn end(&self) -> MutexGuard<'_, Option<End>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn set_end(&self, clock: Clock, time: Time) {
        *self.end() = instant_of(clock, time).map(|instant| End { clock, time, instant });
    }

    /// The end is read first, so that it is never that of a later membership than the watch's.
    pub(super) fn end_for(&self, watch: &Watch) -> Option<Instant> {
        /// Two readings differ by less than this, and callers compare ends to see a renewal.
        const JITTER: Duration = Duration::from_millis(10);
        let end = (*self.end())?;
        let fresh = instant_of(end.clock, end.time)?;
        if watch.news().has_ended {
            return None;
        }
        let was_suspended = end.instant.saturating_duration_since(fresh) > JITTER;
        Some(if was_suspended { fresh } else { end.instant })
    }
}

/// Takes locks through a node. Its futures run on any executor, and clones are cheap.
#[derive(Debug, Clone)]
pub struct Cluster {
    pub(super) mailbox: Mailbox<Member>,
    pub(super) term: Term,
}

impl Cluster {
    /// Takes a lock for a new user, who excludes this node's other users too. Dropping the future
    /// withdraws the request.
    pub async fn lock(&self, resource: Resource, mode: Mode, wait: Wait) -> Result<Guard, Refusal> {
        Guard::acquire(self.clone(), resource, mode, wait).await
    }

    /// Refuses all requests, tells the holders, and leaves once their guards are dropped. Stop the
    /// node after this: one that is stopped before counts as dead, and its journal is replayed.
    pub async fn leave(&self) {
        let watch = Watch::default();
        let feed = Feed(watch.clone());
        self.mailbox.run(|member, now| member.leave(now, feed));
        watch.until(|news| news.has_ended.then_some(())).await;
    }
}
