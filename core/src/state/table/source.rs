//! What the table notes about each request: where it came from, and when.

use core::net::IpAddr;
use core::num::NonZeroI32;
use core::time::Duration;

use crate::base::net::Transport;
use crate::base::time::Time;

/// Tells one run of a client from the next. `None` is unknown.
pub(crate) type BootId = Option<NonZeroI32>;

/// The way by which an owner calls us. It is part of the owner's identity.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Mount {
    pub(crate) server_address: IpAddr,
    /// `None` if it is unknown.
    pub(crate) protocol: Option<Protocol>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Protocol {
    pub(crate) transport: Transport,
    pub(crate) version: u8,
}

/// A time in whole seconds. It wraps after 136 years, so only differences count.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Moment(pub(super) u32);

impl Moment {
    pub(super) fn of(time: Time) -> Self {
        Self(time.since(Time::ZERO).as_secs() as u32)
    }

    pub(super) fn since(self, earlier: Self) -> Duration {
        Duration::from_secs(self.0.wrapping_sub(earlier.0).into())
    }
}
