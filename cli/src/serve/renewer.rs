//! Shares the core's [`Failover`] between threads, and carries its requests to the database on a
//! thread of its own, so that no hook or large write delays a renewal.

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{mem, thread};

use lockward_core::internal::{AddressOrder, Failover, Step, StepOutcome};
use lockward_core::lease::{Answer, Epoch};
use lockward_core::{LockServer, Time};
use lockward_store::{Error, LeaseArbiter, Replication};
use lockward_sys::internal::Clock;
use tracing::{info, warn};

use crate::runtime::remote::Remote;
use crate::server_state::last_error::LastError;
use crate::state_dir::Witness;

/// A wait stands still while this host is suspended, and the lease does not.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(super) struct Renewer(Arc<Shared>);

struct Shared {
    clock: Clock,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    failover: Failover,
    /// The server that is told of each renewal of this epoch.
    server: Option<(Epoch, Remote<LockServer>)>,
    /// What asking again would not fix.
    fatal: Option<Error>,
}

impl Renewer {
    /// The thread ends with the process.
    pub(super) fn start(
        arbiter: LeaseArbiter,
        length: Duration,
        order: AddressOrder,
        errors: LastError,
        witness: Option<Witness>,
    ) -> anyhow::Result<Self> {
        let failover = Failover::new(length, order, Time::ZERO);
        let state = State { failover, server: None, fatal: None }.into();
        let renewer =
            Self(Arc::new(Shared { clock: Clock::start(), state, changed: Condvar::new() }));
        let driver = renewer.clone();
        thread::Builder::new()
            .name("lease".into())
            .spawn(move || driver.drive(arbiter, &errors, witness.as_ref()))?;
        Ok(renewer)
    }

    fn now(&self) -> Time {
        self.0.clock.lease_time()
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Polls again whenever the state has changed, and at its deadline. A poll may itself give the
    /// other thread something to do, which shows in a new deadline.
    fn wait_for<T>(&self, mut poll: impl FnMut(&mut Failover, Time) -> Option<T>) -> T {
        let mut state = self.state();
        loop {
            let before = state.failover.deadline();
            let found = poll(&mut state.failover, self.now());
            let deadline = state.failover.deadline();
            if deadline != before {
                self.0.changed.notify_all();
            }
            if let Some(value) = found {
                return value;
            }
            let left = deadline.map_or(LONGEST_WAIT, |at| at.since(self.now()));
            let left = left.clamp(Duration::from_millis(1), LONGEST_WAIT);
            state =
                self.0.changed.wait_timeout(state, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    fn change(&self, change: impl FnOnce(&mut State, Time)) {
        change(&mut self.state(), self.now());
        self.0.changed.notify_all();
    }

    fn drive(&self, mut arbiter: LeaseArbiter, errors: &LastError, witness: Option<&Witness>) {
        let (mut has_worked, mut is_failing, mut has_warned) = (false, false, false);
        loop {
            let (request, patience) = self
                .wait_for(|failover, now| Some((failover.poll_request(now)?, failover.patience())));
            let result = arbiter.ask(request, patience);
            errors.note_lease(result.as_ref().err(), arbiter.replication());
            let answer = *result.as_ref().unwrap_or(&Answer::Unknown);
            if answer == Answer::NotHeld
                && let Some(witness) = witness
            {
                witness.note(arbiter.position());
            }
            let was_failing = mem::replace(&mut is_failing, result.is_err());
            has_worked |= result.is_ok();
            self.change(|state, now| {
                state.failover.answer(now, answer);
                self.tell_server(state);
            });
            // Not while the state is locked, since standard error may block.
            match result {
                Ok(_) if was_failing => info!("the database answers again"),
                Ok(_) => {}
                Err(error)
                    if matches!(error, Error::Unreachable { .. })
                        || (has_worked && matches!(error, Error::Failed { .. })) =>
                {
                    if !was_failing {
                        warn!("{error}; trying again");
                    }
                }
                Err(error) => self.change(|state, _| {
                    state.fatal = Some(error);
                    state.failover.stop();
                }),
            }
            match arbiter.replication() {
                Some(Replication::Asynchronous) if !mem::replace(&mut has_warned, true) => warn!(
                    "the database has a replica that commits do not wait for, so its promotion can \
                     lose locks; if it may be promoted, add it to synchronous_standby_names"
                ),
                Some(Replication::Synchronous) => has_warned = false,
                _ => {}
            }
        }
    }

    /// The term is read inside the machine, after its clock has been, so it can only come out short.
    fn tell_server(&self, state: &State) {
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

    /// Comes before the server runs.
    pub(super) fn bind(&self, epoch: Epoch, server: Remote<LockServer>) {
        self.change(|state, _| {
            state.server = Some((epoch, server));
            self.tell_server(state);
        });
    }

    pub(super) fn next_step(&self) -> Step {
        self.wait_for(Failover::poll_step)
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
