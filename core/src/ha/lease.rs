//! A lease by which one of several servers is the active one.
//!
//! An *arbiter*, such as a database, judges the lease by its own clock, and numbers each new holder
//! with a greater [`Epoch`]. A [`Lease`] is one contender's side of that: it says what to ask and
//! when, and until when its holder may act. It needs clocks to run at about the same rate, but not
//! to agree.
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

/// How soon a standby notices that the lease was given up, or that the arbiter is back.
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(200);

/// Names one holder's time with a lease. A store must refuse writes from any but the latest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(u64);

impl Epoch {
    /// The epoch with this number. Only an arbiter has a reason to make one.
    pub fn new(number: u64) -> Self {
        Self(number)
    }

    /// Its number.
    pub fn get(self) -> u64 {
        self.0
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What the arbiter is to do, in one atomic step. Exhaustive, as it must understand them all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    /// If the lease has run out, begin a new epoch that lasts this long.
    Acquire {
        /// From the moment at which the arbiter acts.
        length: Duration,
    },
    /// If this is still the latest epoch, make it last this long.
    Renew {
        /// Ours.
        epoch: Epoch,
        /// From the moment at which the arbiter acts.
        length: Duration,
    },
    /// If this is still the latest epoch, end it for good, so that another may begin at once.
    Release {
        /// Ours.
        epoch: Epoch,
    },
}

/// How a [`Request`] has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Answer {
    /// The lease is ours, in this epoch.
    Held(Epoch),
    /// It is not ours.
    NotHeld,
    /// The arbiter did not answer. It may have acted, or may yet.
    Unknown,
}

/// The right to act.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Term {
    /// To be checked by the store with each write.
    pub epoch: Epoch,
    /// Before this moment, no other contender can have begun to act.
    pub until: Time,
}

#[derive(Debug, Clone, Copy)]
enum Role {
    Standby,
    Holder(Term),
    Leaving(Epoch),
}

/// One contender for a lease.
#[derive(Debug)]
pub struct Lease {
    length: Duration,
    role: Role,
    /// The request that is out, and when it was made.
    asked: Option<(Request, Time)>,
    ask_at: Time,
}

impl Lease {
    /// A contender that has nothing yet, and asks at once.
    pub fn new(length: Duration, now: Time) -> Self {
        Self { length, role: Role::Standby, asked: None, ask_at: now }
    }

    /// What to ask the arbiter now. Each request must get one [`Self::answer`], at the latest after
    /// [`Self::patience`].
    pub fn poll(&mut self, now: Time) -> Option<Request> {
        if let Role::Holder(term) = self.role
            && term.until <= now
        {
            // It may have been renewed without our hearing of it, and then nobody else could take it.
            self.resign(now);
        }
        if self.asked.is_some() || now < self.ask_at {
            return None;
        }
        let request = match self.role {
            Role::Standby => Request::Acquire { length: self.length },
            Role::Holder(Term { epoch, .. }) => Request::Renew { epoch, length: self.length },
            Role::Leaving(epoch) => Request::Release { epoch },
        };
        self.asked = Some((request, now));
        Some(request)
    }

    /// Has a holder's next [`Self::poll`] renew, for one whose arbiter has more to say than that.
    #[cfg(feature = "dlm")]
    pub(crate) fn renew_now(&mut self, now: Time) {
        if let Role::Holder(_) = self.role {
            self.ask_at = self.ask_at.min(now);
        }
    }

    /// How long to wait for the arbiter. That leaves time for a second try within a term.
    pub fn patience(&self) -> Duration {
        self.length / 3
    }

    /// Takes the answer to the request that is out.
    pub fn answer(&mut self, now: Time, answer: Answer) {
        let Some((request, asked_at)) = self.asked.take() else { return };
        self.ask_at = now + ASK_AGAIN_AFTER.min(self.length / 10);
        match (self.role, request, answer) {
            (_, Request::Release { .. }, _) => {
                // So that a server which cannot serve lets another try.
                (self.role, self.ask_at) = (Role::Standby, now + self.length / 2);
            }
            (Role::Leaving(_), ..) => self.ask_at = now,
            (Role::Holder(term), ..) if term.until <= now => self.resign(now),
            (_, _, Answer::Held(epoch)) => {
                // The arbiter's time began after we asked. A tenth is left for clocks that drift.
                self.role = Role::Holder(Term {
                    epoch,
                    until: asked_at + (self.length - self.length / 10),
                });
                self.ask_at = asked_at + self.length / 5;
            }
            (_, _, Answer::NotHeld) => self.role = Role::Standby,
            (_, _, Answer::Unknown) => {}
        }
    }

    /// The right to act, if we have it. Once an epoch has lost it, that epoch never has it again.
    pub fn term(&self, now: Time) -> Option<Term> {
        let Role::Holder(term) = self.role else { return None };
        (now < term.until).then_some(term)
    }

    /// Gives the lease up. The holder must have stopped acting.
    pub fn resign(&mut self, now: Time) {
        if let Role::Holder(term) = self.role {
            (self.role, self.ask_at) = (Role::Leaving(term.epoch), now);
        }
    }

    /// Whether it has no lease, and no request that could bring one. It can then be dropped without
    /// making others wait.
    pub fn is_standby(&self) -> bool {
        matches!((self.role, self.asked), (Role::Standby, None))
    }

    /// When to call [`Self::poll`] again.
    pub fn deadline(&self) -> Option<Time> {
        let ends = if let Role::Holder(term) = self.role { Some(term.until) } else { None };
        earliest([ends, self.asked.is_none().then_some(self.ask_at)])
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
    fn resigning_outlasts_a_renewal_that_is_out() {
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
