//! When SM_STAT is sent to each address that has monitored hosts.
//!
//! Hosts at one address share its status monitor, so they share its probes too. A forged LOCK can
//! have a third party monitored, so an address that has never answered gets very few.

use alloc::collections::BTreeMap;
use core::net::IpAddr;
use core::time::Duration;

use crate::base::net::Route;
use crate::base::time::{Time, Timers};
use crate::nsm;
use crate::rpc::RpcClient;
use crate::rpc::{Auth, CallId, Completion, Request, RetryPolicy};
use crate::state::table::BootId;
use crate::storage::Release;

/// Three attempts.
const PATIENCE: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_secs(5), give_up_after: Duration::from_secs(5) };
const PERIOD: Duration = Duration::from_mins(5);
/// The least pause between probes of an address that answers, and of one that never has.
const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_IF_NEVER_ANSWERED: Duration = Duration::from_mins(1);
const MOST_AT_ONCE: usize = 64;

#[derive(Debug, Default)]
struct Address {
    is_in_flight: bool,
    /// A probe was asked for while one was in flight.
    is_wanted_again: bool,
    has_answered: bool,
    /// Probes in a row that got no answer.
    failures: u32,
    ended_at: Option<Time>,
    /// Counts the probes, so that each of a host's routes has its turn.
    turn: usize,
}

/// A probe that has ended.
#[derive(Debug, Clone, Copy)]
pub(super) struct Probed {
    pub(super) address: IpAddr,
    pub(super) began: Time,
    /// `None` if nothing answered. Otherwise the state number, if the answer had one.
    pub(super) answer: Option<BootId>,
}

#[derive(Debug, Default)]
pub(super) struct Probes {
    addresses: BTreeMap<IpAddr, Address>,
    due: Timers<IpAddr>,
    calls: BTreeMap<CallId, (IpAddr, Time)>,
}

impl Probes {
    /// Has the address probed at this time, or as soon after as its last probe allows.
    pub(super) fn request(&mut self, address: IpAddr, at: Time) {
        let state = self.addresses.entry(address).or_default();
        if state.has_answered {
            self.request_promptly(address, at);
        } else if !state.is_in_flight {
            let earliest = state.ended_at.map_or(at, |ended| ended + PAUSE_IF_NEVER_ANSWERED);
            self.due.set_no_later(address, at.max(earliest));
        }
    }

    /// The same with only a short pause, whether or not the address has ever answered. Locks wait
    /// for the result.
    pub(super) fn request_promptly(&mut self, address: IpAddr, at: Time) {
        let state = self.addresses.entry(address).or_default();
        if state.is_in_flight {
            state.is_wanted_again = true;
        } else {
            self.due
                .set_no_later(address, at.max(state.ended_at.map_or(at, |ended| ended + PAUSE)));
        }
    }

    pub(super) fn forget(&mut self, address: IpAddr) {
        self.addresses.remove(&address);
        self.due.cancel(address);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        if self.calls.len() < MOST_AT_ONCE { self.due.next() } else { None }
    }

    /// An address whose probe is due. Unless it is [sent](Self::send), it is due again later.
    pub(super) fn pop_due(&mut self, now: Time) -> Option<IpAddr> {
        self.deadline()?;
        let address = self.due.pop_due(now)?;
        self.due.set(address, now + PERIOD);
        Some(address)
    }

    /// Probes over one of these routes, which all lead to one address: first the last one.
    pub(super) fn send(&mut self, now: Time, rpc: &mut RpcClient, routes: &[Route]) {
        let Some(state) = routes.first().and_then(|route| self.addresses.get_mut(&route.peer))
        else {
            return;
        };
        let route = routes[routes.len() - 1 - state.turn % routes.len()];
        state.turn += 1;
        state.is_in_flight = true;
        self.due.cancel(route.peer);
        let call = rpc.start(Request {
            target: nsm::target(route),
            procedure: nsm::STAT,
            args: nsm::stat_arguments(),
            write_prefix: None,
            auth: Auth::None,
            release: Release::Immediately,
            completion: Completion::Query,
            retry_policy: PATIENCE,
        });
        self.calls.insert(call, (route.peer, now));
    }

    pub(super) fn call_ended(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        call: CallId,
    ) -> Option<Probed> {
        let (address, began) = self.calls.remove(&call)?;
        let answer = rpc.take_results(call).map(|results| nsm::read_stat_results(&results));
        let (now, state) = (now, self.addresses.get_mut(&address)?);
        state.is_in_flight = false;
        state.has_answered |= answer.is_some();
        state.failures = if answer.is_some() { 0 } else { state.failures.saturating_add(1) };
        state.ended_at = Some(now);
        let next = if core::mem::take(&mut state.is_wanted_again) {
            PAUSE
        } else if state.has_answered {
            PERIOD
        } else {
            PERIOD.saturating_mul(4u32.saturating_pow(state.failures - 1))
        };
        self.due.set(address, now + next);
        Some(Probed { address, began, answer })
    }

    /// The address is known to be a real host's, as it has answered in an earlier run.
    pub(super) fn note_answered_before(&mut self, address: IpAddr) {
        self.addresses.entry(address).or_default().has_answered = true;
    }
}
