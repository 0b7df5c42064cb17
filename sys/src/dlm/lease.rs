//! When a node's lease expires, in a form that other threads can read.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lockward_core::Time;

use super::watch::Watch;
use crate::clock::Clock;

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
