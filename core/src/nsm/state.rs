//! Our NSM state number, by which other hosts tell one of our runs from the next.
//!
//! The number of a host that is up is odd (X/Open XNFS, chapter 11).

use crate::api::write::{CommitAck, RETRY_WRITE_AFTER, WriteId};
use crate::base::random::Random;
use crate::base::time::Time;
use crate::storage::Durability;
use crate::storage::records;

/// Whether the state number is stored. It is not sent to any host until it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum WriteState {
    Stored,
    Writing(WriteId),
    Failed { retry_at: Time },
}

#[derive(Debug)]
pub(super) struct StateNumber {
    pub(super) number: i32,
    pub(super) write_state: WriteState,
}

/// The next odd number after `number`. It wraps to 1, so it is always positive.
fn next_number(number: i32) -> i32 {
    number.checked_add(1).map_or(1, |next| next.max(0) | 1)
}

/// How many odd numbers a restart chooses from.
const STEP_CHOICES: u32 = 1 << 20;

/// A later odd number, which stays positive.
///
/// The step is random. A store that was restored from a backup has an old number, and a fixed step
/// from there would repeat one that clients have seen. Linux ignores such a notification.
fn raised(number: i32, random: u32) -> i32 {
    let step = 2 * (random % STEP_CHOICES) as i32;
    next_number(number).wrapping_add(step) & i32::MAX
}

impl StateNumber {
    /// Loads the `saved` number, or chooses and stores a random one. If the first number were
    /// always 1, a server that lost its state would repeat numbers, and Linux clients ignore a
    /// notification with the number that they saw last.
    pub(super) fn new(random: &mut Random, storage: &mut Durability, saved: Option<i32>) -> Self {
        let number = saved.unwrap_or_else(|| (random.u32() >> 8 | 1) as i32);
        let mut state = Self { number, write_state: WriteState::Stored };
        if saved.is_none() {
            state.write(storage);
        }
        state
    }

    pub(super) fn raise(&mut self, random: &mut Random, storage: &mut Durability) {
        self.number = raised(self.number, random.u32());
        self.write(storage);
    }

    fn write(&mut self, storage: &mut Durability) {
        self.write_state =
            WriteState::Writing(storage.store([records::put_state_number(self.number)]));
    }

    pub(super) fn on_commit_ack(&mut self, now: Time, ack: CommitAck) {
        if let WriteState::Writing(write) = self.write_state
            && ack.covers(write)
        {
            self.write_state = if ack.stored {
                WriteState::Stored
            } else {
                WriteState::Failed { retry_at: now + RETRY_WRITE_AFTER }
            };
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        match self.write_state {
            WriteState::Failed { retry_at } => Some(retry_at),
            _ => None,
        }
    }

    pub(super) fn on_timer(&mut self, now: Time, storage: &mut Durability) {
        if self.deadline().is_some_and(|retry_at| retry_at <= now) {
            self.write(storage);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_number_is_odd_and_positive() {
        for (old, new) in [(1, 3), (4, 5), (i32::MAX - 2, i32::MAX), (i32::MAX, 1), (-7, 1)] {
            assert_eq!(next_number(old), new);
            for random in [0, 1, STEP_CHOICES - 1, u32::MAX] {
                let raised = raised(old, random);
                assert!(raised > 0 && raised % 2 == 1 && raised != old, "{old} to {raised}");
            }
        }
    }
}
