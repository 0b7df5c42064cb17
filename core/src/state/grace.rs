//! The grace period: after a restart, the time in which only old locks may be taken again.

use core::time::Duration;

use crate::api::outcome::Refusal;
use crate::api::write::{CommitAck, RETRY_WRITE_AFTER, WriteId};
use crate::base::time::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Phase {
    Over,
    /// Clients cannot be told yet, so their time has not begun to run.
    Unannounced,
    Running {
        until: Time,
    },
    /// The time is up. Before anyone else gets a lock, the disk must say which hosts missed it,
    /// or one more crash would let them reclaim what others have held since.
    Closing(WriteId),
}

#[derive(Debug)]
pub(crate) struct Grace {
    length: Duration,
    phase: Phase,
    /// While there are any, the time running out does not end it.
    holds: usize,
    /// The end is not looked at again before this time.
    postponed_until: Time,
}

impl Grace {
    pub(crate) fn new(length: Duration) -> Self {
        Self { length, phase: Phase::Over, holds: 0, postponed_until: Time::ZERO }
    }

    pub(crate) fn length(&self) -> Duration {
        self.length
    }

    pub(crate) fn is_on(&self) -> bool {
        self.phase != Phase::Over
    }

    pub(crate) fn is_closing(&self) -> bool {
        matches!(self.phase, Phase::Closing(_))
    }

    /// Reclaims are for grace, and grace is for reclaims.
    pub(crate) fn admit(&self, reclaim: bool) -> Result<(), Refusal> {
        match (reclaim, self.is_on()) {
            (false, true) => Err(Refusal::Grace),
            (true, false) => Err(Refusal::LateReclaim),
            _ => Ok(()),
        }
    }

    /// Makes it last for at least its length from now.
    pub(crate) fn extend(&mut self, now: Time) {
        if self.phase != Phase::Unannounced {
            self.phase = Phase::Running { until: now + self.length };
        }
    }

    /// False if it is over.
    pub(crate) fn hold(&mut self, now: Time) -> bool {
        if let Phase::Closing(_) = self.phase {
            self.phase = Phase::Running { until: now };
        }
        self.holds += usize::from(self.is_on());
        self.is_on()
    }

    pub(crate) fn release(&mut self) {
        self.holds = self.holds.saturating_sub(1);
    }

    pub(crate) fn begin(&mut self) {
        self.phase = Phase::Unannounced;
    }

    pub(crate) fn start_clock(&mut self, now: Time) {
        if self.phase == Phase::Unannounced {
            self.phase = Phase::Running { until: now + self.length };
        }
    }

    /// `None` if it is over.
    pub(crate) fn left(&self, now: Time) -> Option<Duration> {
        match self.phase {
            Phase::Over => None,
            Phase::Unannounced => Some(self.length),
            Phase::Running { until } => Some(until.since(now)),
            Phase::Closing(_) => Some(Duration::ZERO),
        }
    }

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

    /// When its time is up, if that is running and nothing holds it.
    pub(crate) fn ends_at(&self) -> Option<Time> {
        match self.phase {
            Phase::Running { until } if self.holds == 0 => Some(until),
            _ => None,
        }
    }

    /// Ends grace when `write` is stored, or at once without one. Says whether it has ended.
    pub(crate) fn close(&mut self, write: Option<WriteId>) -> bool {
        self.phase = write.map_or(Phase::Over, Phase::Closing);
        write.is_none()
    }

    /// Says whether grace has just ended. After a failure it goes on, and is closed again.
    pub(crate) fn on_commit_ack(&mut self, now: Time, ack: CommitAck) -> bool {
        if !matches!(self.phase, Phase::Closing(write) if ack.covers(write)) {
            return false;
        }
        self.phase = match ack.stored {
            true => Phase::Over,
            false => Phase::Running { until: now + RETRY_WRITE_AFTER },
        };
        ack.stored
    }
}
