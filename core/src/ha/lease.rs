//! A lease that elects one of several servers as the active server.
//!
//! An *arbiter*, such as a database, times the lease by its own clock, and gives each new holder a
//! greater [`Epoch`]. A [`Lease`] is one candidate's side of this election: it says which request
//! to send and when, and until when the holder may act. The clocks must run at about the same rate,
//! but need not show the same time.
//!
//! ```
//! use std::time::Duration;
//! use lockward_core::Time;
//! use lockward_core::lease::{Answer, Epoch, Lease, Request};
//!
//! let mut lease = Lease::new(Duration::from_secs(10), Time::ZERO);
//! assert!(matches!(lease.poll(Time::ZERO), Some(Request::Acquire { .. })));
//!
//! let now = Time::ZERO + Duration::from_secs(1);
//! lease.answer(now, Answer::Held(Epoch::new(7)));
//! let term = lease.term(now).expect("it is ours");
//! assert_eq!(term.until, Time::ZERO + Duration::from_secs(9));
//! ```

use core::fmt;
use core::time::Duration;

use crate::base::time::{Time, earliest};

/// How soon a standby notices that the lease was released, or that the arbiter is back.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// A fencing token that numbers one holder's possession of a lease. A store must refuse writes from
/// every epoch but the latest.
#[doc(alias = "fencing token")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(u64);

impl Epoch {
    /// Creates a candidate without the lease, whose first request is due at once.
    pub fn new(number: u64) -> Self {
        Self(number)
    }

    /// The epoch as a number.
    pub fn get(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A lease operation, which the arbiter must apply atomically. The enum is exhaustive, because an
/// arbiter must implement every operation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    /// If the lease has expired, begin a new epoch.
    Acquire {
        /// How long the lease lasts, from the moment at which the arbiter acts.
        length: Duration,
    },
    /// If `epoch` is still the latest epoch, extend the lease.
    Renew {
        /// The requester's epoch.
        epoch: Epoch,
        /// How long the lease lasts, from the moment at which the arbiter acts.
        length: Duration,
    },
    /// If `epoch` is still the latest epoch, end it permanently, so that another may begin at once.
    Release {
        /// The requester's epoch.
        epoch: Epoch,
    },
}

/// The result of a [`Request`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// The requester holds the lease, in this epoch.
    Held(Epoch),
    /// The requester does not hold the lease.
    NotHeld,
    /// The arbiter did not answer. It may have applied the request, or may still apply it.
    Unknown,
}

/// The period in which a lease holder may act.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Term {
    /// The fencing token, which the store must check with each write.
    pub epoch: Epoch,
    /// The end of the term. No other candidate can begin to act before this time.
    pub until: Time,
}

#[derive(Debug, Clone, Copy)]
enum Role {
    Standby,
    Holder(Term),
    Releasing(Epoch),
}

/// A request that the arbiter has not answered yet.
#[derive(Debug, Clone, Copy)]
struct InFlight {
    request: Request,
    sent_at: Time,
}

/// One candidate's state in the election for a lease.
#[derive(Debug)]
pub struct Lease {
    length: Duration,
    role: Role,
    in_flight: Option<InFlight>,
    next_request_at: Time,
}

impl Lease {
    /// A contender that has nothing yet, and asks at once.
    pub fn new(length: Duration, now: Time) -> Self {
        Self { length, role: Role::Standby, in_flight: None, next_request_at: now }
    }

    /// The request to send to the arbiter now, if any. Each request must get one [`Self::answer`],
    /// at the latest after [`Self::patience`].
    pub fn poll(&mut self, now: Time) -> Option<Request> {
        if let Role::Holder(term) = self.role
            && term.until <= now
        {
            // Release the lease explicitly. The arbiter may have applied a renewal whose answer was
            // lost, and that would keep the other candidates waiting.
            self.resign(now);
        }
        if self.in_flight.is_some() || now < self.next_request_at {
            return None;
        }
        let request = match self.role {
            Role::Standby => Request::Acquire { length: self.length },
            Role::Holder(Term { epoch, .. }) => Request::Renew { epoch, length: self.length },
            Role::Releasing(epoch) => Request::Release { epoch },
        };
        self.in_flight = Some(InFlight { request, sent_at: now });
        Some(request)
    }

    /// Makes a holder's next [`Self::poll`] renew ahead of schedule. A cluster node uses this,
    /// because its renewals also carry membership changes.
    #[cfg(feature = "dlm")]
    pub(crate) fn renew_now(&mut self, now: Time) {
        if let Role::Holder(_) = self.role {
            self.next_request_at = self.next_request_at.min(now);
        }
    }

    /// The timeout for a request to the arbiter. Short enough to allow a retry within one term.
    #[doc(alias = "timeout")]
    pub fn patience(&self) -> Duration {
        self.length / 3
    }

    /// Handles the answer to the request in flight.
    pub fn answer(&mut self, now: Time, answer: Answer) {
        let Some(InFlight { request, sent_at }) = self.in_flight.take() else { return };
        self.next_request_at = now + POLL_INTERVAL.min(self.length / 10);
        match (self.role, request, answer) {
            (_, Request::Release { .. }, _) => {
                // Back off, so that a server which cannot serve lets another server acquire the
                // lease.
                self.role = Role::Standby;
                self.next_request_at = now + self.length / 2;
            }
            (Role::Releasing(_), ..) => self.next_request_at = now,
            (Role::Holder(term), ..) if term.until <= now => self.resign(now),
            (_, _, Answer::Held(epoch)) => {
                // The arbiter started the lease after the request was sent, so counting from
                // `sent_at` is safe. A tenth of the length is a margin for clock drift.
                self.role =
                    Role::Holder(Term { epoch, until: sent_at + (self.length - self.length / 10) });
                self.next_request_at = sent_at + self.length / 5;
            }
            (_, _, Answer::NotHeld) => self.role = Role::Standby,
            (_, _, Answer::Unknown) => {}
        }
    }

    /// The current term, if this candidate may act. An epoch whose term has ended never gets
    /// another.
    pub fn term(&self, now: Time) -> Option<Term> {
        let Role::Holder(term) = self.role else { return None };
        (now < term.until).then_some(term)
    }

    /// Releases the lease. The holder must already have stopped acting.
    #[doc(alias = "release")]
    pub fn resign(&mut self, now: Time) {
        if let Role::Holder(term) = self.role {
            self.role = Role::Releasing(term.epoch);
            self.next_request_at = now;
        }
    }

    /// Whether this candidate has no lease, and no request in flight that could acquire one. It can
    /// then be dropped without making other candidates wait.
    pub fn is_standby(&self) -> bool {
        matches!(self.role, Role::Standby) && self.in_flight.is_none()
    }

    /// When to call [`Self::poll`] again.
    pub fn deadline(&self) -> Option<Time> {
        let ends = if let Role::Holder(term) = self.role { Some(term.until) } else { None };
        earliest([ends, self.in_flight.is_none().then_some(self.next_request_at)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EPOCH: Epoch = Epoch(1);

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    fn held() -> Lease {
        let mut lease = Lease::new(Duration::from_secs(10), at(0));
        lease.poll(at(0));
        lease.answer(at(0), Answer::Held(EPOCH));
        lease
    }

    #[test]
    fn a_renewal_counts_from_when_it_was_asked_for() {
        let mut lease = held();
        assert_eq!((lease.poll(at(1)), lease.deadline()), (None, Some(at(2))));
        assert!(matches!(lease.poll(at(2)), Some(Request::Renew { epoch: EPOCH, .. })));
        lease.answer(at(5), Answer::Held(EPOCH));
        assert_eq!(
            (lease.term(at(10)).map(|term| term.until), lease.term(at(11))),
            (Some(at(11)), None)
        );
    }

    #[test]
    fn a_renewal_that_is_answered_after_the_end_does_not_bring_the_term_back() {
        let mut lease = held();
        lease.poll(at(8));
        lease.answer(at(9), Answer::Held(EPOCH));
        assert_eq!(
            (lease.term(at(9)), lease.poll(at(9))),
            (None, Some(Request::Release { epoch: EPOCH }))
        );
    }

    #[test]
    fn a_renewal_in_flight_does_not_undo_resigning() {
        let mut lease = held();
        lease.poll(at(2));
        lease.resign(at(2));
        lease.answer(at(3), Answer::Held(EPOCH));
        assert_eq!(
            (lease.term(at(3)), lease.poll(at(3))),
            (None, Some(Request::Release { epoch: EPOCH }))
        );
        lease.answer(at(3), Answer::NotHeld);
        assert!(lease.is_standby() && lease.deadline() == Some(at(8)));
    }
}
