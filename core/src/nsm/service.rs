//! The NSM program: checks who calls, and holds back what depends on a write.

use alloc::collections::BTreeSet;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;
use core::time::Duration;

use super::monitors::Monitors;
use super::notifications::{Destination, NotificationSender, NotificationTask, OurNames};
use super::state::{StateNumber, WriteState};
use super::wire::{NULL, Notification, Op, Results, VERSION};
use crate::api::config::Config;
use crate::api::event::Delivery;
use crate::api::events::Events;
use crate::api::machine::QueryId;
use crate::api::outbox::Outbox;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::api::write::{CommitAck, WriteId};
use crate::base::name::Name;
use crate::base::net::Route;
use crate::base::procedure::Procedure;
use crate::base::random::Random;
use crate::base::time::{Time, earliest};
use crate::nsm::matching::LastNotification;
use crate::rpc::RpcClient;
use crate::rpc::{CacheLookup, Call, CallId, Endpoint, IncomingCall, RetryPolicy};
use crate::storage::Durability;

/// What a call leaves for the machine to do.
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "it is only ever returned, and matched at once")]
pub(crate) enum Handled {
    Nothing,
    /// The call has not been answered yet.
    Notification(IncomingCall, Notification),
    SimulatedCrash,
}

/// A reply that waits for a write.
#[derive(Debug)]
struct Held {
    incoming: IncomingCall,
    results: Results,
    write: WriteId,
}

#[derive(Debug)]
pub(crate) struct Service {
    pub(crate) name: Name,
    retry_policy: RetryPolicy,
    state: StateNumber,
    pub(crate) monitors: Monitors,
    /// Who is to be told of our restart, once the new number is stored.
    unannounced: Option<BTreeSet<Destination>>,
    notifications: Option<NotificationSender>,
    held: Vec<Held>,
}

/// A notice is worth most while its host can still reclaim.
pub(crate) fn retry_policy(config: &Config) -> RetryPolicy {
    RetryPolicy {
        fast_for: config.grace.max(Duration::from_mins(1)),
        give_up_after: config.notify_for,
    }
}

/// FreeBSD matches a notification by its name alone, and ours need not resolve to the address that
/// the client mounted. So that address follows as a second name.
fn our_names(name: &Name, to: &Destination) -> OurNames {
    let mut names = OurNames::from_iter([name.clone()]);
    if let Destination::Route(Route { local, .. }) = *to
        && !local.is_unspecified()
        && name.as_address() != Some(local)
    {
        names.push(Name::new(local.to_string().as_bytes()));
    }
    names
}

/// Gives back a call that has work to do, and deals with any other.
pub(crate) fn admit(
    io: &mut Endpoint,
    mut incoming: IncomingCall,
    call: &Call<'_>,
) -> Option<(IncomingCall, Op)> {
    let Procedure { version, number, .. } = call.procedure;
    match Op::read(version, number, call.args) {
        _ if (version, number) == (VERSION, NULL) => io.reply_at_once(incoming, Outcome::Done, &[]),
        Err(error) => io.reject(incoming, error),
        Ok(_) if io.is_backed_up() => io.discard(incoming, Discard::StoreBehind),
        Ok(op) => match io.look_up_reply(&mut incoming, call, 0) {
            CacheLookup::New => return Some((incoming, op)),
            CacheLookup::InProgress => io.discard(incoming, Discard::InProgress),
            CacheLookup::Answered(results) => io.reply(incoming, Outcome::Replayed, &results),
        },
    }
    None
}

impl Service {
    pub(crate) fn new(
        config: &Config,
        random: &mut Random,
        storage: &mut Durability,
        state: Option<i32>,
        monitors: Monitors,
    ) -> Self {
        Self {
            name: config.name.clone(),
            retry_policy: retry_policy(config),
            state: StateNumber::new(random, storage, state),
            monitors,
            unannounced: None,
            notifications: None,
            held: Vec::new(),
        }
    }

    pub(crate) fn state(&self) -> i32 {
        self.state.number
    }

    /// Those who have not answered the notice of our last restart.
    pub(crate) fn unnotified(&self) -> impl Iterator<Item = &Destination> {
        self.unannounced
            .iter()
            .flatten()
            .chain(self.notifications.iter().flat_map(NotificationSender::unanswered))
    }

    /// Takes a number that another program has stored. Says whether it is new.
    pub(crate) fn adopt_state(&mut self, state: i32) -> bool {
        mem::replace(&mut self.state.number, state) != state
    }

    pub(crate) fn call(
        &mut self,
        io: &mut Endpoint,
        incoming: IncomingCall,
        call: &Call<'_>,
    ) -> Handled {
        let Some((incoming, op)) = admit(io, incoming, call) else { return Handled::Nothing };
        let local =
            if incoming.origin.peer().is_loopback() { Ok(()) } else { Err(Refusal::NotAllowed) };
        let (results, write) = match op {
            Op::Notify(notification) => return Handled::Notification(incoming, notification),
            Op::SimulateCrash if incoming.origin.is_root_on_this_host() => {
                io.reply(incoming, Outcome::Done, &[]);
                return Handled::SimulatedCrash;
            }
            Op::SimulateCrash => {
                io.reply(incoming, Outcome::Refused(Refusal::NotAllowed), &[]);
                return Handled::Nothing;
            }
            Op::Stat(_) => (Results::VerdictAndState, Ok(None)),
            Op::Monitor(key, private) => {
                let made = local.and_then(|()| self.monitors.monitor(io, key, private));
                (Results::SuccessAndState, made.map(|(_, write)| Some(write)))
            }
            Op::Unmonitor(key) => (
                Results::State,
                local
                    .map(|()| self.monitors.unmonitor(&mut io.storage, &mut io.client, &key).write),
            ),
            Op::UnmonitorAll(lock_manager) => (
                Results::State,
                local.map(|()| {
                    self.monitors
                        .unmonitor_all(&mut io.storage, &mut io.client, &lock_manager)
                        .write
                }),
            ),
        };
        self.answer(io, incoming, results, write);
        Handled::Nothing
    }

    /// Answers once the call's own write, and then our state number, are on disk.
    pub(crate) fn answer(
        &mut self,
        io: &mut Endpoint,
        incoming: IncomingCall,
        results: Results,
        write: Result<Option<WriteId>, Refusal>,
    ) {
        let decided = match (write, self.state.write_state) {
            (Ok(Some(write)), _) | (Ok(None), WriteState::Writing(write)) => {
                let held = io.defer(incoming, 0).map(|incoming| Held { incoming, results, write });
                return self.held.extend(held);
            }
            (Ok(None), WriteState::Stored) => Ok(()),
            (Ok(None), WriteState::Failed { .. }) => Err(Refusal::StoreFailed),
            (Err(refusal), _) => Err(refusal),
        };
        let state = (self.state.write_state == WriteState::Stored).then_some(self.state.number);
        io.reply(incoming, decided.into(), &results.encode(decided.is_ok(), state));
    }

    /// Raises our number, and then tells `routes` and the hosts whose entries are retired.
    pub(crate) fn restart(
        &mut self,
        random: &mut Random,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        routes: BTreeSet<Route>,
    ) {
        let names = self.monitors.owed_notice().map(Destination::Name);
        let destinations: BTreeSet<_> =
            routes.into_iter().map(Destination::Route).chain(names).collect();
        if let Some(outdated) = self.notifications.take() {
            outdated.stop(rpc);
        }
        self.state.raise(random, storage);
        self.unannounced = Some(destinations);
    }

    /// Says whether the notices of a restart have just been started.
    pub(crate) fn on_commit_ack(&mut self, io: &mut Endpoint, ack: CommitAck) -> bool {
        self.state.on_commit_ack(io.now(), ack);
        for held in mem::take(&mut self.held) {
            if ack.covers(held.write) {
                let write = if ack.stored { Ok(None) } else { Err(Refusal::StoreFailed) };
                self.answer(io, held.incoming, held.results, write);
            } else {
                self.held.push(held);
            }
        }
        let stored = self.state.write_state == WriteState::Stored;
        let Some(destinations) = self.unannounced.take_if(|_| stored) else { return false };
        self.notify(io, destinations);
        true
    }

    /// Goes on telling `routes` of the restart that an earlier run announced.
    pub(crate) fn resume_notifications(&mut self, io: &mut Endpoint, routes: Vec<Route>) {
        self.notify(io, routes.into_iter().map(Destination::Route));
    }

    /// Tells one more host of the restart that is being announced.
    pub(crate) fn notify_too(
        &mut self,
        events: &mut Events,
        outbox: &mut Outbox,
        rpc: &mut RpcClient,
        route: Route,
    ) {
        let to = Destination::Route(route);
        if let Some(unannounced) = &mut self.unannounced {
            unannounced.insert(to);
        } else if let Some(notifications) =
            self.notifications.as_mut().filter(|notifications| !notifications.owes(&to))
        {
            let our_names = our_names(&self.name, &to);
            notifications.add(
                events,
                outbox,
                rpc,
                NotificationTask { to, our_names, monitored: Vec::new() },
            );
        }
    }

    /// Those whom we are still trying to tell of our last restart.
    pub(crate) fn owed(&self) -> impl Iterator<Item = &Destination> + Clone {
        self.unannounced
            .iter()
            .flatten()
            .chain(self.notifications.iter().flat_map(NotificationSender::owed))
    }

    pub(crate) fn count_owed(&self) -> usize {
        self.unannounced.as_ref().map_or(0, BTreeSet::len)
            + self.notifications.as_ref().map_or(0, |n| n.owed().len())
    }

    fn notify(&mut self, io: &mut Endpoint, destinations: impl IntoIterator<Item = Destination>) {
        let hosts = destinations.into_iter().map(|to| NotificationTask {
            our_names: our_names(&self.name, &to),
            to,
            monitored: Vec::new(),
        });
        self.notifications =
            Some(NotificationSender::start(io, self.state.number, self.retry_policy, hosts));
    }

    pub(crate) fn address_unavailable(
        &mut self,
        events: &mut Events,
        rpc: &mut RpcClient,
        route: Route,
    ) {
        if let Some(notifications) = &mut self.notifications {
            notifications.reroute(events, rpc, route);
        }
    }

    /// Whether a notice is still to be delivered over this route.
    pub(crate) fn owes(&self, route: Route) -> bool {
        let to = Destination::Route(route);
        self.unannounced.as_ref().is_some_and(|all| all.contains(&to))
            || self.notifications.as_ref().is_some_and(|notifications| notifications.owes(&to))
    }

    /// Tells the lock managers that monitor this name or address. Says whether there are any.
    pub(crate) fn peer_rebooted(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        from: IpAddr,
        notification: &Notification,
    ) -> bool {
        self.monitors.named_rebooted(now, rpc, notification)
            | self.on_address_reboot(now, rpc, from, notification.state)
    }

    pub(crate) fn on_address_reboot(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        address: IpAddr,
        state: i32,
    ) -> bool {
        self.monitors.on_address_reboot(rpc, address, LastNotification { state, at: now })
    }

    pub(crate) fn resolved(
        &mut self,
        now: Time,
        events: &mut Events,
        rpc: &mut RpcClient,
        query: QueryId,
        addresses: &[IpAddr],
    ) {
        if let Some(notifications) = &mut self.notifications {
            notifications.resolved(now, events, rpc, query, addresses);
        }
    }

    pub(crate) fn call_ended(&mut self, io: &mut Endpoint, ended: (CallId, Delivery)) {
        self.monitors.call_ended(&mut io.events, ended);
        let reached = self.notifications.as_mut().and_then(|notifications| {
            notifications.call_ended(io.now(), &mut io.events, &mut io.client, ended)
        });
        if let Some(Destination::Name(host)) = reached {
            self.monitors.notified(&mut io.storage, &mut io.client, &host);
        }
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([
            self.state.deadline(),
            self.notifications.as_ref().and_then(NotificationSender::deadline),
        ])
    }

    pub(crate) fn on_timer(&mut self, io: &mut Endpoint) {
        self.state.on_timer(io.now(), &mut io.storage);
        if let Some(notifications) = &mut self.notifications {
            notifications.on_timer(io);
        }
    }
}
