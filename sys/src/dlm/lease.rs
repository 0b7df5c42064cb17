//! When a node's lease expires, in a form that other threads can read.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use lockward_core::Time;

use super::watch::Watch;
use crate::clock::Clock;

/// The expiry of a node's lease. It stays readable, and expires on time, even if the node hangs.
#[derive(Debug, Clone, Default)]
pub(super) struct LeaseExpiry(Arc<Mutex<Option<Expiry>>>);

#[derive(Debug, Clone, Copy)]
struct Expiry {
    clock: Clock,
    time: Time,
    /// `time` as an `Instant`. It is too late if this host is suspended before then.
    instant: Instant,
}

/// Converts `time` to an `Instant`, or returns `None` if it has passed. `Instant::now` is read
/// first, so a delay between the two clock readings makes the result early, which is safe.
fn instant_of(clock: Clock, time: Time) -> Option<Instant> {
    let now = Instant::now();
    let remaining = time.since(clock.lease_time());
    if remaining.is_zero() { None } else { now.checked_add(remaining) }
}

impl LeaseExpiry {
    fn expiry(&self) -> MutexGuard<'_, Option<Expiry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn set(&self, clock: Clock, time: Time) {
        *self.expiry() = instant_of(clock, time).map(|instant| Expiry { clock, time, instant });
    }

    /// When the lease expires for the user of `watch`, or `None` if it has expired or the watch is
    /// closed. The expiry is read before the watch, so it never belongs to a later membership.
    pub(super) fn get_for(&self, watch: &Watch) -> Option<Instant> {
        /// Two conversions of one expiry differ by less than this. Callers compare expiries to
        /// detect a renewal, so the stored `Instant` is returned unless the host was suspended.
        const JITTER: Duration = Duration::from_millis(10);
        let expiry = (*self.expiry())?;
        let fresh = instant_of(expiry.clock, expiry.time)?;
        if watch.state().is_closed {
            return None;
        }
        let was_suspended = expiry.instant.saturating_duration_since(fresh) > JITTER;
        Some(if was_suspended { fresh } else { expiry.instant })
    }
}
