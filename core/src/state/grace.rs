//! The grace period: the time after a restart in which only reclaims are granted.

use core::time::Duration;

use crate::api::outcome::Refusal;
use crate::api::write::{CommitAck, RETRY_WRITE_AFTER, WriteId};
use crate::base::time::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Over,
    /// Reboot notifications cannot be sent yet, so the timer has not started.
    Unannounced,
    Running {
        until: Time,
    },
    /// The timer has expired. Before any new lock is granted, the store must record which clients
    /// failed to reclaim. Otherwise another crash would let them reclaim what others have held
    /// since.
    Closing(WriteId),
}

#[derive(Debug)]
pub(crate) struct Grace {
    length: Duration,
    phase: Phase,
    /// While there are any holds, the grace period continues after its timer expires.
    holds: usize,
    /// The server does not try to end the grace period again before this time.
    postponed_until: Time,
}

impl Grace {
    pub(crate) fn new(length: Duration) -> Self {
        Self { length, phase: Phase::Over, holds: 0, postponed_until: Time::ZERO }
    }

    pub(crate) fn length(&self) -> Duration {
        self.length
    }

    pub(crate) fn is_active(&self) -> bool {
        self.phase != Phase::Over
    }

    pub(crate) fn is_closing(&self) -> bool {
        matches!(self.phase, Phase::Closing(_))
    }

    /// Allows only reclaims during the grace period, and only other requests outside it.
    pub(crate) fn admit(&self, reclaim: bool) -> Result<(), Refusal> {
        match (reclaim, self.is_active()) {
            (false, true) => Err(Refusal::Grace),
            (true, false) => Err(Refusal::LateReclaim),
            _ => Ok(()),
        }
    }

    /// Makes the grace period last for at least its full length from now.
    pub(crate) fn extend(&mut self, now: Time) {
        if self.phase != Phase::Unannounced {
            self.phase = Phase::Running { until: now + self.length };
        }
    }

    /// Keeps the grace period from ending until [`Self::release`]. Returns false if it is already
    /// over.
    pub(crate) fn hold(&mut self, now: Time) -> bool {
        if let Phase::Closing(_) = self.phase {
            self.phase = Phase::Running { until: now };
        }
        if self.is_active() {
            self.holds += 1;
        }
        self.is_active()
    }

    /// Undoes one [`Self::hold`].
    pub(crate) fn release(&mut self) {
        self.holds = self.holds.saturating_sub(1);
    }

    /// Begins a grace period whose timer waits for [`Self::start_clock`].
    pub(crate) fn begin(&mut self) {
        self.phase = Phase::Unannounced;
    }

    pub(crate) fn start_clock(&mut self, now: Time) {
        if self.phase == Phase::Unannounced {
            self.phase = Phase::Running { until: now + self.length };
        }
    }

    /// The time that remains, or `None` if the grace period is over.
    pub(crate) fn left(&self, now: Time) -> Option<Duration> {
        match self.phase {
            Phase::Over => None,
            Phase::Unannounced => Some(self.length),
            Phase::Running { until } => Some(until.since(now)),
            Phase::Closing(_) => Some(Duration::ZERO),
        }
    }

    /// Makes a running timer expire now.
    pub(crate) fn cut_short(&mut self, now: Time) {
        if let Phase::Running { until } = &mut self.phase {
            *until = now.min(*until);
        }
    }

    pub(crate) fn postpone(&mut self, until: Time) {
        self.postponed_until = until;
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.ends_at().map(|end| end.max(self.postponed_until))
    }

    /// When the timer expires, if it is running and there is no hold.
    pub(crate) fn ends_at(&self) -> Option<Time> {
        match self.phase {
            Phase::Running { until } if self.holds == 0 => Some(until),
            _ => None,
        }
    }

    /// Ends the grace period once `write` is stored, or at once if there is no write. Returns
    /// whether the period has ended.
    pub(crate) fn close(&mut self, write: Option<WriteId>) -> bool {
        self.phase = write.map_or(Phase::Over, Phase::Closing);
        write.is_none()
    }

    /// Returns whether this acknowledgement ends the grace period. If the closing write has failed,
    /// the period continues, and is closed again after a delay.
    pub(crate) fn on_commit_ack(&mut self, now: Time, ack: CommitAck) -> bool {
        if !matches!(self.phase, Phase::Closing(write) if ack.covers(write)) {
            return false;
        }
        if ack.stored {
            self.phase = Phase::Over;
        } else {
            self.phase = Phase::Running { until: now + RETRY_WRITE_AFTER };
        }
        ack.stored
    }
}
