//! The time that machines are given.

use std::time::{Duration, Instant};

use lockward_core::Time;
use nix::time::{ClockId, clock_gettime};

/// Counts from its creation, with or without the time for which this host is suspended.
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

    /// Stands still during a suspend, so that a grace period does not pass while nobody can reclaim.
    pub(crate) fn awake_time(&self) -> Time {
        Time::ZERO + self.started.elapsed()
    }

    /// Runs on during a suspend, as the arbiter's clock does. It is never behind the awake time.
    pub fn lease_time(&self) -> Time {
        Time::ZERO + uptime().saturating_sub(self.uptime_at_start)
    }
}

fn uptime() -> Duration {
    clock_gettime(ClockId::CLOCK_BOOTTIME).expect("Linux has had this clock since 2.6.39").into()
}
