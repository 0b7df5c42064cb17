//! The time at which a lock, waiter or share was created.

use core::time::Duration;

use crate::base::time::Time;

/// A time in whole seconds. It wraps after 136 years, so only differences are meaningful.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Timestamp(pub(super) u32);

impl Timestamp {
    pub(super) fn of(time: Time) -> Self {
        Self(time.since(Time::ZERO).as_secs() as u32)
    }

    pub(super) fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.wrapping_sub(earlier.0).into())
    }
}
