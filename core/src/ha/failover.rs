//! The failover sequence: the order in which a standby becomes the active server, and the active
//! server becomes a standby.
//!
//! A driver does two jobs concurrently. It sends each lease [`Request`] to the arbiter, and it
//! carries out each [`Step`]. A step may take a long time, and lease renewals must not wait for it.

use core::time::Duration;

use crate::base::time::Time;
use crate::ha::lease::{Answer, Epoch, Lease, Request, Term};

/// One step of a failover. The driver carries it out, and then calls [`Failover::finish_step`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Open the ports, load the store in the [epoch](Failover::epoch), and build the server.
    Load,
    /// Add the service's IP address to this host.
    TakeAddress,
    /// Run the server until the end of the [term](Failover::term), and tell the server of each
    /// renewal.
    Serve,
    /// Drop the loaded server, if there is one. That server has never run.
    Discard,
    /// Make the server stop answering and begin its last write. Do not wait for that write.
    BeginStop,
    /// Remove the service's IP address from this host, if the host has it.
    ReleaseAddress,
    /// Wait for the server's last write, and close the ports.
    FinishStop,
    /// No work is needed. Reports that this server has become a standby.
    StandBy,
    /// End the process. The server has no lease, and no request in flight that could acquire one.
    Exit,
}

/// How a [`Step`] has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum StepOutcome {
    /// The step succeeded.
    Done,
    /// The step failed. If this server was becoming active, it releases the lease so that another
    /// server can try.
    Failed,
}

/// Whether a server takes the service's IP address before or after it opens its ports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum AddressOrder {
    /// The usual order. A client that reaches the address while the ports are closed backs off for
    /// several seconds.
    AfterPorts,
    /// For a server that binds the service address itself, which must then exist first.
    BeforePorts,
}

impl AddressOrder {
    fn steps(self) -> &'static [Step] {
        match self {
            Self::AfterPorts => &[Step::Load, Step::TakeAddress, Step::Serve],
            Self::BeforePorts => &[Step::TakeAddress, Step::Load, Step::Serve],
        }
    }
}

/// The steps at startup. An earlier process may have died while this host had the address.
const START: &[Step] = &[Step::ReleaseAddress];
/// The steps that undo an unfinished activation.
const ABORT: &[Step] = &[Step::Discard, Step::ReleaseAddress];
/// The steps that stop an active server. The address is released before waiting for the last write,
/// because that write may hang.
const DEACTIVATE: &[Step] = &[Step::BeginStop, Step::ReleaseAddress, Step::FinishStop];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Standby,
    /// Becoming active, with the steps that remain.
    Activating(Epoch, &'static [Step]),
    Active(Epoch),
    /// Becoming a standby, with the steps that remain. The lease is still renewed, so that the
    /// store does not fence the last write.
    Deactivating(&'static [Step]),
}

/// The failover state machine of one of several servers that share a store.
#[derive(Debug)]
pub struct Failover {
    lease: Lease,
    order: AddressOrder,
    stage: Stage,
    is_step_running: bool,
    is_stopping: bool,
}

impl Failover {
    /// Creates the state of a server that has just started, and requests leases of this `length`.
    pub fn new(length: Duration, order: AddressOrder, now: Time) -> Self {
        Self {
            lease: Lease::new(length, now),
            order,
            stage: Stage::Deactivating(START),
            is_step_running: false,
            is_stopping: false,
        }
    }

    /// The request to send to the arbiter now, if any. Each request must get one [`Self::answer`],
    /// at the latest after [`Self::patience`].
    pub fn poll_request(&mut self, now: Time) -> Option<Request> {
        if self.must_not_acquire() {
            return None;
        }
        self.lease.poll(now)
    }

    /// Whether to refrain from acquiring the lease. A lease that this server cannot use at once
    /// would only keep another server waiting.
    fn must_not_acquire(&self) -> bool {
        self.lease.is_standby() && (self.stage != Stage::Standby || self.is_stopping)
    }

    /// The timeout for a request to the arbiter.
    pub fn patience(&self) -> Duration {
        self.lease.patience()
    }

    /// Handles the answer to the request in flight.
    pub fn answer(&mut self, now: Time, answer: Answer) {
        self.lease.answer(now, answer);
    }

    /// The next step, unless a step is still running. Afterwards, call [`Self::poll_request`]
    /// again.
    pub fn poll_step(&mut self, now: Time) -> Option<Step> {
        if self.is_step_running {
            return None;
        }
        let step = self.next_step(now)?;
        self.is_step_running = true;
        Some(step)
    }

    fn next_step(&mut self, now: Time) -> Option<Step> {
        loop {
            let may_serve = self.term(now).is_some() && !self.is_stopping;
            match self.stage {
                Stage::Standby if self.is_stopping => {
                    // An Acquire that was in flight at the stop may have succeeded.
                    self.lease.resign(now);
                    return self.lease.is_standby().then_some(Step::Exit);
                }
                Stage::Standby => {
                    self.stage = Stage::Activating(self.lease.term(now)?.epoch, self.order.steps());
                }
                Stage::Activating(epoch, []) => self.stage = Stage::Active(epoch),
                // Any step can outlast the term, and the address may be another server's by then.
                Stage::Activating(..) if !may_serve => self.stage = Stage::Deactivating(ABORT),
                Stage::Activating(epoch, [step, rest @ ..]) => {
                    self.stage = Stage::Activating(epoch, rest);
                    return Some(*step);
                }
                Stage::Active(_) if may_serve => return None,
                Stage::Active(_) => self.stage = Stage::Deactivating(DEACTIVATE),
                Stage::Deactivating([step, rest @ ..]) => {
                    self.stage = Stage::Deactivating(rest);
                    return Some(*step);
                }
                Stage::Deactivating([]) => {
                    self.lease.resign(now);
                    self.stage = Stage::Standby;
                    if !self.is_stopping {
                        return Some(Step::StandBy);
                    }
                }
            }
        }
    }

    /// Reports the outcome of the running step.
    pub fn finish_step(&mut self, outcome: StepOutcome) {
        self.is_step_running = false;
        if outcome == StepOutcome::Failed && matches!(self.stage, Stage::Activating(..)) {
            self.stage = Stage::Deactivating(ABORT);
        }
    }

    /// The epoch in which this server is active, or is becoming active.
    pub fn epoch(&self) -> Option<Epoch> {
        match self.stage {
            Stage::Activating(epoch, _) | Stage::Active(epoch) => Some(epoch),
            Stage::Standby | Stage::Deactivating(_) => None,
        }
    }

    /// The lease term, during which the server may answer clients.
    pub fn term(&self, now: Time) -> Option<Term> {
        self.lease.term(now)
    }

    /// Reports that the server of `epoch` has fenced itself, because a renewal reached it too late.
    pub fn server_deposed(&mut self, now: Time, epoch: Epoch) {
        if self.epoch() == Some(epoch) {
            self.lease.resign(now);
        }
    }

    /// Starts a shutdown, which ends with [`Step::Exit`]. The lease is released, so that a standby
    /// need not wait for it to expire.
    pub fn stop(&mut self) {
        self.is_stopping = true;
    }

    /// Whether [`Self::stop`] has been called.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    /// When to poll for a request and for a step again, if nothing else happens.
    pub fn deadline(&self) -> Option<Time> {
        if self.must_not_acquire() { None } else { self.lease.deadline() }
    }
}

#[cfg(test)]
mod tests {
    use alloc::vec::Vec;

    use super::Step::*;
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    /// Carries out every step that is due, up to `Exit`.
    fn steps(failover: &mut Failover, now: Time) -> Vec<Step> {
        let mut steps = Vec::new();
        while !steps.contains(&Exit)
            && let Some(step) = failover.poll_step(now)
        {
            steps.push(step);
            failover.finish_step(StepOutcome::Done);
        }
        steps
    }

    fn with_lease(order: AddressOrder) -> Failover {
        let mut failover = Failover::new(Duration::from_secs(10), order, at(0));
        assert_eq!((failover.poll_request(at(0)), failover.deadline()), (None, None));
        assert_eq!(steps(&mut failover, at(0)), [ReleaseAddress, StandBy]);
        assert!(matches!(failover.poll_request(at(0)), Some(Request::Acquire { .. })));
        failover.answer(at(0), Answer::Held(Epoch::new(1)));
        failover
    }

    #[test]
    fn a_stop_keeps_the_lease_until_the_last_write_and_then_gives_it_up() {
        let mut failover = with_lease(AddressOrder::AfterPorts);
        assert_eq!(steps(&mut failover, at(0)), [Load, TakeAddress, Serve]);
        failover.stop();
        for expected in [BeginStop, ReleaseAddress] {
            assert_eq!(failover.poll_step(at(1)), Some(expected));
            failover.finish_step(StepOutcome::Failed);
        }
        assert_eq!(failover.poll_step(at(1)), Some(FinishStop));
        assert!(matches!(failover.poll_request(at(2)), Some(Request::Renew { .. })));
        failover.answer(at(2), Answer::Held(Epoch::new(1)));
        failover.finish_step(StepOutcome::Done);
        assert_eq!(failover.poll_step(at(2)), None);
        assert!(matches!(failover.poll_request(at(2)), Some(Request::Release { .. })));
        failover.answer(at(2), Answer::NotHeld);
        assert_eq!(steps(&mut failover, at(2)), [Exit]);
    }

    #[test]
    fn a_load_that_outlasts_the_term_takes_no_address() {
        let mut failover = with_lease(AddressOrder::AfterPorts);
        assert_eq!(failover.poll_step(at(0)), Some(Load));
        failover.finish_step(StepOutcome::Done);
        assert_eq!(steps(&mut failover, at(9)), [Discard, ReleaseAddress, StandBy]);
    }

    #[test]
    fn a_step_that_fails_lets_another_server_try() {
        let mut failover = with_lease(AddressOrder::BeforePorts);
        assert_eq!(failover.poll_step(at(0)), Some(TakeAddress));
        failover.finish_step(StepOutcome::Failed);
        assert_eq!(steps(&mut failover, at(0)), [Discard, ReleaseAddress, StandBy]);
        assert!(matches!(failover.poll_request(at(0)), Some(Request::Release { .. })));
    }
}
