//! The lease renewer. It shares the core's [`Failover`] between threads, and sends its lease
//! requests to the database from a dedicated thread, so that no hook or large write delays a
//! renewal.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::Duration;

use lockward_core::internal::{AddressOrder, Failover, Step, StepOutcome};
use lockward_core::lease::{Answer, Epoch};
use lockward_core::{LockServer, Time};
use lockward_store::{Error, LeaseArbiter, Replication};
use lockward_sys::internal::Clock;
use tracing::{info, warn};

use crate::runtime::remote::Remote;
use crate::server_state::last_error::LastError;
use crate::state_dir::PositionRecorder;

/// A timed wait does not count the time that this host is suspended, but the lease does. So waits
/// are kept short.
const MAX_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Renewer(Arc<Shared>);

struct Shared {
    clock: Clock,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    failover: Failover,
    /// The lock server to tell of each renewal, and the lease epoch that it serves under.
    server: Option<(Epoch, Remote<LockServer>)>,
    /// A database error that a retry would not fix.
    fatal: Option<Error>,
    is_closed: bool,
}

/// Ends the renewer's thread when it is dropped.
pub(super) struct Closer(Renewer);

impl Drop for Closer {
    fn drop(&mut self) {
        self.0.change(|state, _| state.is_closed = true);
    }
}

impl Renewer {
    /// Starts the renewer's thread, which runs until a [`Closer`] is dropped.
    pub(super) fn start(
        arbiter: LeaseArbiter,
        length: Duration,
        order: AddressOrder,
        errors: LastError,
        recorder: Option<PositionRecorder>,
    ) -> anyhow::Result<Self> {
        let failover = Failover::new(length, order, Time::ZERO);
        let state = State { failover, server: None, fatal: None, is_closed: false }.into();
        let renewer =
            Self(Arc::new(Shared { clock: Clock::start(), state, changed: Condvar::new() }));
        let driver = renewer.clone();
        thread::Builder::new()
            .name("lease".into())
            .spawn(move || driver.drive(arbiter, &errors, recorder.as_ref()))?;
        Ok(renewer)
    }

    pub(super) fn close_on_drop(&self) -> Closer {
        Closer(self.clone())
    }

    fn now(&self) -> Time {
        self.0.clock.lease_time()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Calls `poll` until it returns a value: whenever the state changes, and at the state's
    /// deadline. A poll can create work for the other thread. That shows as a new deadline, and
    /// wakes it.
    fn wait_for<T>(&self, mut poll: impl FnMut(&mut State, Time) -> Option<T>) -> T {
        let mut state = self.state();
        loop {
            let before = state.failover.deadline();
            let found = poll(&mut state, self.now());
            let deadline = state.failover.deadline();
            if deadline != before {
                self.0.changed.notify_all();
            }
            if let Some(value) = found {
                return value;
            }
            let left = deadline.map_or(MAX_WAIT, |at| at.since(self.now()));
            let left = left.clamp(Duration::from_millis(1), MAX_WAIT);
            state =
                self.0.changed.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    fn change(&self, change: impl FnOnce(&mut State, Time)) {
        change(&mut self.state(), self.now());
        self.0.changed.notify_all();
    }

    fn drive(
        &self,
        mut arbiter: LeaseArbiter,
        errors: &LastError,
        recorder: Option<&PositionRecorder>,
    ) {
        let mut has_worked = false;
        let mut is_failing = false;
        let mut has_warned = false;
        let next_request = |state: &mut State, now| {
            if state.is_closed {
                return Some(None);
            }
            Some(Some((state.failover.poll_request(now)?, state.failover.patience())))
        };
        while let Some((request, timeout)) = self.wait_for(next_request) {
            let result = arbiter.ask(request, timeout);
            errors.record_lease_result(result.as_ref().err(), arbiter.replication());
            let answer = *result.as_ref().unwrap_or(&Answer::Unknown);
            if answer == Answer::NotHeld
                && let Some(recorder) = recorder
            {
                recorder.record(arbiter.position());
            }
            let was_failing = is_failing;
            is_failing = result.is_err();
            has_worked |= result.is_ok();
            self.change(|state, now| {
                state.failover.answer(now, answer);
                self.extend_server_term(state);
            });
            // Log only after the state is unlocked, because standard error may block.
            match result {
                Ok(_) if was_failing => info!("the database is responding again"),
                Ok(_) => {}
                Err(error)
                    if matches!(error, Error::Unreachable { .. })
                        || (has_worked && matches!(error, Error::Failed { .. })) =>
                {
                    if !was_failing {
                        warn!("{error}; retrying");
                    }
                }
                Err(error) => self.change(|state, _| {
                    state.fatal = Some(error);
                    state.failover.stop();
                }),
            }
            match arbiter.replication() {
                Some(Replication::Asynchronous) if !has_warned => {
                    has_warned = true;
                    warn!(
                        "the database has an asynchronous replica, and promoting it can lose \
                         locks; if it may be promoted, add it to synchronous_standby_names"
                    );
                }
                Some(Replication::Synchronous) => has_warned = false,
                _ => {}
            }
        }
    }

    /// Tells the lock server how long it may serve. The time left is computed on the server's
    /// thread, after the server has read its clock, so any delay can only shorten it.
    fn extend_server_term(&self, state: &State) {
        let Some((epoch, server)) = state.server.clone() else { return };
        let renewer = self.clone();
        server.post(move |server, now| {
            let term =
                renewer.state().failover.term(renewer.now()).filter(|term| term.epoch == epoch);
            let left = term.map_or(Duration::ZERO, |term| term.until.since(renewer.now()));
            server.serve_until(now + left);
            if server.is_deposed() {
                renewer.change(|state, now| state.failover.server_deposed(now, epoch));
            }
        });
    }

    /// Makes `server` follow the renewals of `epoch`. Call this before the server starts.
    pub(super) fn bind(&self, epoch: Epoch, server: Remote<LockServer>) {
        self.change(|state, _| {
            state.server = Some((epoch, server));
            self.extend_server_term(state);
        });
    }

    pub(super) fn next_step(&self) -> Step {
        self.wait_for(|state, now| state.failover.poll_step(now))
    }

    pub(super) fn finish_step(&self, outcome: StepOutcome) {
        self.change(|state, _| state.failover.finish_step(outcome));
    }

    pub(super) fn epoch(&self) -> Option<Epoch> {
        self.state().failover.epoch()
    }

    pub(super) fn is_stopping(&self) -> bool {
        self.state().failover.is_stopping()
    }

    pub(super) fn stop(&self) {
        self.change(|state, _| state.failover.stop());
    }

    pub(super) fn take_fatal_error(&self) -> Option<Error> {
        self.state().fatal.take()
    }
}
