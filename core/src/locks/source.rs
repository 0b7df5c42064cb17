//! What the table notes about each request, in few bytes: where it came from, and when.

use alloc::vec::Vec;
use core::net::IpAddr;
use core::num::{NonZeroI32, NonZeroU8};
use core::time::Duration;

use crate::Time;

/// Tells one run of a client from the next. `None` is unknown.
pub(crate) type Boot = Option<NonZeroI32>;

/// Locks can be freed by either of these, so only those that agree in both are merged.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Source {
    pub(crate) boot: Boot,
    pub(crate) door: Door,
}

/// The address of ours that a request came to. The default is none, or one too many to note.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Door(Option<NonZeroU8>);

#[derive(Debug, Default)]
pub(super) struct Doors(Vec<IpAddr>);

impl Doors {
    pub(super) fn find(&self, address: IpAddr) -> Option<Door> {
        let index = self.0.iter().position(|&known| known == address)?;
        Some(Door(NonZeroU8::new(index as u8 + 1)))
    }

    pub(super) fn intern(&mut self, address: IpAddr) -> Door {
        self.find(address).unwrap_or_else(|| {
            let Ok(number) = u8::try_from(self.0.len() + 1) else { return Door::default() };
            self.0.push(address);
            Door(NonZeroU8::new(number))
        })
    }

    pub(super) fn address(&self, door: Door) -> Option<IpAddr> {
        self.0.get(usize::from(door.0?.get()) - 1).copied()
    }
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
