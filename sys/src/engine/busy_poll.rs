//! Busy polling: the loop does not sleep while calls arrive in quick succession.
//!
//! Waking a sleeping thread costs both the caller and the server more than most calls do,
//! especially in a virtual machine.

use std::num::NonZero;
use std::thread;
use std::time::Duration;

use lockward_core::Time;

/// The longest gap between calls that is worth polling through.
const MAX_GAP: Duration = Duration::from_micros(200);

#[derive(Debug)]
pub(super) struct BusyPoll {
    max_gap: Duration,
    /// When the last batch of input was finished.
    last_input_end: Time,
    /// The last gap was short, so the next is likely to be short too.
    was_last_gap_short: bool,
}

impl BusyPoll {
    pub(super) fn new() -> Self {
        // With a single CPU, polling could starve the very process that is to send the next call.
        let has_one_cpu = thread::available_parallelism().map_or(1, NonZero::get) == 1;
        let max_gap = if has_one_cpu { Duration::ZERO } else { MAX_GAP };
        Self { max_gap, last_input_end: Time::ZERO, was_last_gap_short: false }
    }

    /// Records that a batch of input was handled between `began` and `ended`.
    pub(super) fn note_input(&mut self, began: Time, ended: Time) {
        self.was_last_gap_short = began.since(self.last_input_end) < self.max_gap;
        self.last_input_end = ended;
    }

    /// Whether the loop should poll instead of sleeping.
    pub(super) fn is_active(&self, now: Time) -> bool {
        self.was_last_gap_short && now.since(self.last_input_end) < self.max_gap
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn polls_only_after_a_short_gap_and_only_briefly() {
        let at = |micros| Time::ZERO + Duration::from_micros(micros);
        let mut busy_poll = BusyPoll { max_gap: MAX_GAP, ..BusyPoll::new() };
        busy_poll.note_input(at(1000), at(1010));
        assert!(!busy_poll.is_active(at(1010)));
        busy_poll.note_input(at(1100), at(1110));
        assert!(busy_poll.is_active(at(1300)) && !busy_poll.is_active(at(1310)));
    }
}
