//! The monotonic clocks that supply a machine's [`Time`].

use std::time::{Duration, Instant};

use lockward_core::Time;
use nix::time::{ClockId, clock_gettime};

/// Measures the time since its creation, either including or excluding system suspend.
#[derive(Debug, Clone, Copy)]
pub struct Clock {
    started: Instant,
    uptime_at_start: Duration,
}

impl Clock {
    /// A clock that shows [`Time::ZERO`] now.
    pub fn start() -> Self {
        Self { uptime_at_start: uptime(), started: Instant::now() }
    }

    /// The time excluding suspend, so that a grace period cannot expire while no client can
    /// reclaim.
    pub(crate) fn awake_time(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    /// The time including suspend, because a lease expires by the arbiter's clock, which keeps
    /// running. This is never behind the time that excludes suspend.
    pub fn lease_time(&self) -> Time {
        Time::ZERO + uptime().saturating_sub(self.uptime_at_start)
    }
}

fn uptime() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has had this clock since 2.6.39").into()
}
