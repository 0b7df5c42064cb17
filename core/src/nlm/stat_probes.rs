//! Schedules and sends SM_STAT probes to the addresses of monitored hosts.
//!
//! The hosts at one address share a status monitor, so they share their probes too. A LOCK with a
//! forged source address can make the server monitor a third party. So an address that has never
//! replied gets very few probes.

use alloc::collections::BTreeMap;
use core::net::IpAddr;
use core::time::Duration;

use crate::base::net::Route;
use crate::base::time::{Time, Timers};
use crate::nsm::{self, read_stat_results, stat_arguments};
use crate::rpc::{Auth, CallId, Completion, Request, RetryPolicy, RpcClient};
use crate::state::table::BootId;
use crate::storage::Release;

/// This allows three transmissions.
const RETRY_POLICY: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_secs(5), give_up_after: Duration::from_secs(5) };
/// The interval between routine probes of an address.
const PERIOD: Duration = Duration::from_mins(5);
/// The shortest pause between two probes of an address.
const PAUSE: Duration = Duration::from_secs(1);
/// The shortest pause if the address has never replied, unless a reboot must be confirmed.
const PAUSE_IF_NEVER_ANSWERED: Duration = Duration::from_mins(1);
const MAX_IN_FLIGHT: usize = 64;

/// The probe history of one address.
#[derive(Debug, Default)]
struct ProbeState {
    is_in_flight: bool,
    /// Another probe was requested while a probe was in flight.
    is_wanted_again: bool,
    has_answered: bool,
    /// The number of consecutive probes that got no reply.
    failures: u32,
    ended_at: Option<Time>,
    /// The number of probes sent, which rotates through the routes to the address.
    turn: usize,
}

/// The result of a probe.
#[derive(Debug, Clone, Copy)]
pub(super) struct ProbeResult {
    pub(super) address: IpAddr,
    pub(super) began: Time,
    /// `None` if there was no reply, and `Some(None)` if the reply had no state number.
    pub(super) answer: Option<BootId>,
}

#[derive(Debug)]
struct ProbeInFlight {
    address: IpAddr,
    began: Time,
}

#[derive(Debug, Default)]
pub(super) struct StatProbes {
    addresses: BTreeMap<IpAddr, ProbeState>,
    due: Timers<IpAddr>,
    calls: BTreeMap<CallId, ProbeInFlight>,
}

impl StatProbes {
    /// Schedules a probe of `address` for the time `at`, or for the end of the pause after the last
    /// probe if that is later.
    pub(super) fn request(&mut self, address: IpAddr, at: Time) {
        let state = self.addresses.entry(address).or_default();
        if state.has_answered {
            self.request_promptly(address, at);
        } else if !state.is_in_flight {
            let earliest = state.ended_at.map_or(at, |ended| ended + PAUSE_IF_NEVER_ANSWERED);
            self.due.set_no_later(address, at.max(earliest));
        }
    }

    /// Schedules a probe with only the short pause, even if the address has never replied. This is
    /// for confirming a reboot, where the release of locks depends on the result.
    pub(super) fn request_promptly(&mut self, address: IpAddr, at: Time) {
        let state = self.addresses.entry(address).or_default();
        if state.is_in_flight {
            state.is_wanted_again = true;
        } else {
            let earliest = state.ended_at.map_or(at, |ended| ended + PAUSE);
            self.due.set_no_later(address, at.max(earliest));
        }
    }

    pub(super) fn forget(&mut self, address: IpAddr) {
        self.addresses.remove(&address);
        self.due.cancel(address);
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        if self.calls.len() < MAX_IN_FLIGHT { self.due.next() } else { None }
    }

    /// Returns an address whose probe is due. If no probe is then [sent](Self::send), the address
    /// is due again after [`PERIOD`].
    pub(super) fn pop_due(&mut self, now: Time) -> Option<IpAddr> {
        if self.calls.len() >= MAX_IN_FLIGHT {
            return None;
        }
        let address = self.due.pop_due(now)?;
        self.due.set(address, now + PERIOD);
        Some(address)
    }

    /// Sends a probe over one of `routes`, which all lead to the same address. Successive probes
    /// use the routes in turn, starting with the last.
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
            args: stat_arguments(),
            write_prefix: None,
            auth: Auth::None,
            release: Release::Immediately,
            completion: Completion::Query,
            retry_policy: RETRY_POLICY,
        });
        self.calls.insert(call, ProbeInFlight { address: route.peer, began: now });
    }

    /// If `call` was a probe, schedules the next probe and returns the result.
    pub(super) fn call_ended(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        call: CallId,
    ) -> Option<ProbeResult> {
        let ProbeInFlight { address, began } = self.calls.remove(&call)?;
        let answer = rpc.take_results(call).map(|results| read_stat_results(&results));
        let state = self.addresses.get_mut(&address)?;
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
        Some(ProbeResult { address, began, answer })
    }

    /// Notes that `address` replied during an earlier server run, and so is not forged.
    pub(super) fn note_answered_before(&mut self, address: IpAddr) {
        self.addresses.entry(address).or_default().has_answered = true;
    }
}
