//! The NSM program: checks callers, delays replies until their writes are stored, and announces our
//! restarts.

use alloc::collections::BTreeSet;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::mem;
use core::net::IpAddr;
use core::time::Duration;

use super::matching::LastNotification;
use super::monitors::Monitors;
use super::notifications::{Destination, NotificationSender, NotificationTask, OurNames};
use super::state::{StateNumber, WriteState};
use super::wire::{NULL, Notification, Op, ResultType, VERSION};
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
use crate::rpc::{CacheLookup, Call, CallId, Endpoint, IncomingCall, RetryPolicy, RpcClient};
use crate::storage::Durability;

/// What the machine must still do after [`Service::call`].
#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "it is only ever returned, and matched at once")]
pub(crate) enum Handled {
    Nothing,
    /// Handle an SM_NOTIFY call, which has not been answered yet.
    Notification(IncomingCall, Notification),
    /// Restart, as SM_SIMU_CRASH has asked.
    SimulatedCrash,
}

/// A reply that waits for a write.
#[derive(Debug)]
struct DeferredReply {
    incoming: IncomingCall,
    result_type: ResultType,
    write: WriteId,
}

/// This host's status monitor.
#[derive(Debug)]
pub(crate) struct Service {
    pub(crate) name: Name,
    retry_policy: RetryPolicy,
    state: StateNumber,
    pub(crate) monitors: Monitors,
    /// The hosts to notify of our restart as soon as the new state number is stored.
    waiting_for_state: Option<BTreeSet<Destination>>,
    notifications: Option<NotificationSender>,
    deferred_replies: Vec<DeferredReply>,
}

/// The retry policy of reboot notifications. Retransmission is fast during the grace period,
/// because that is when a notified host can still reclaim.
pub(crate) fn retry_policy(config: &Config) -> RetryPolicy {
    RetryPolicy {
        fast_for: config.grace.max(Duration::from_mins(1)),
        give_up_after: config.notify_for,
    }
}

/// The names to announce to `to`.
///
/// FreeBSD matches a notification only by its name, and our name need not resolve to the address
/// that the client mounted. So that address is sent as a second name.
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

fn notification_task(name: &Name, to: Destination) -> NotificationTask {
    NotificationTask { our_names: our_names(name, &to), to, required_addresses: Vec::new() }
}

/// Decodes an NSM call, and returns it if it must be run. Ends any other call: NULL, a malformed
/// call, a retransmission, or a call that arrives while the store is too far behind.
pub(crate) fn decode_call(
    io: &mut Endpoint,
    mut incoming: IncomingCall,
    call: &Call<'_>,
) -> Option<(IncomingCall, Op)> {
    let Procedure { version, number, .. } = call.procedure;
    if version == VERSION && number == NULL {
        io.reply_at_once(incoming, Outcome::Done, &[]);
        return None;
    }
    match Op::read(version, number, call.args) {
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
            waiting_for_state: None,
            notifications: None,
            deferred_replies: Vec::new(),
        }
    }

    pub(crate) fn state(&self) -> i32 {
        self.state.number
    }

    /// The hosts that have not acknowledged our last restart, including those that are no longer
    /// tried.
    pub(crate) fn unnotified(&self) -> impl Iterator<Item = &Destination> {
        self.waiting_for_state
            .iter()
            .flatten()
            .chain(self.notifications.iter().flat_map(NotificationSender::unanswered))
    }

    /// Takes a state number that another program has stored. Returns whether the number changed.
    pub(crate) fn adopt_state(&mut self, state: i32) -> bool {
        mem::replace(&mut self.state.number, state) != state
    }

    /// Handles an NSM call to the built-in status monitor of a lock server.
    pub(crate) fn call(
        &mut self,
        io: &mut Endpoint,
        incoming: IncomingCall,
        call: &Call<'_>,
    ) -> Handled {
        let Some((incoming, op)) = decode_call(io, incoming, call) else { return Handled::Nothing };
        let is_local = incoming.origin.peer().is_loopback();
        match op {
            Op::Notify(notification) => return Handled::Notification(incoming, notification),
            Op::SimulateCrash if incoming.origin.is_root_on_this_host() => {
                io.reply(incoming, Outcome::Done, &[]);
                return Handled::SimulatedCrash;
            }
            Op::SimulateCrash => io.reply(incoming, Outcome::Refused(Refusal::NotAllowed), &[]),
            Op::Stat(_) => self.reply(io, incoming, ResultType::Stat, Ok(())),
            Op::Monitor(..) if !is_local => {
                self.reply(io, incoming, ResultType::Monitor, Err(Refusal::NotAllowed));
            }
            Op::Unmonitor(_) | Op::UnmonitorAll(_) if !is_local => {
                self.reply(io, incoming, ResultType::Unmonitor, Err(Refusal::NotAllowed));
            }
            Op::Monitor(key, private) => match self.monitors.monitor(io, key, private) {
                Ok(added) => self.defer_reply(io, incoming, ResultType::Monitor, added.write),
                Err(refusal) => self.reply(io, incoming, ResultType::Monitor, Err(refusal)),
            },
            Op::Unmonitor(key) => {
                let removal = self.monitors.unmonitor(&mut io.storage, &mut io.client, &key);
                self.reply_to_unmonitor(io, incoming, removal.write);
            }
            Op::UnmonitorAll(lock_manager) => {
                let removal =
                    self.monitors.unmonitor_all(&mut io.storage, &mut io.client, &lock_manager);
                self.reply_to_unmonitor(io, incoming, removal.write);
            }
        }
        Handled::Nothing
    }

    fn reply_to_unmonitor(
        &mut self,
        io: &mut Endpoint,
        incoming: IncomingCall,
        write: Option<WriteId>,
    ) {
        match write {
            Some(write) => self.defer_reply(io, incoming, ResultType::Unmonitor, write),
            None => self.reply(io, incoming, ResultType::Unmonitor, Ok(())),
        }
    }

    /// Replies to a call. A successful reply carries our state number, so it waits until that
    /// number is stored, and becomes a failure if the number cannot be stored.
    pub(crate) fn reply(
        &mut self,
        io: &mut Endpoint,
        incoming: IncomingCall,
        result_type: ResultType,
        mut result: Result<(), Refusal>,
    ) {
        if result.is_ok() {
            match self.state.write_state {
                WriteState::Stored => {}
                WriteState::Writing(write) => {
                    return self.defer_reply(io, incoming, result_type, write);
                }
                WriteState::Failed { .. } => result = Err(Refusal::StoreFailed),
            }
        }
        let state = (self.state.write_state == WriteState::Stored).then_some(self.state.number);
        io.reply(incoming, result.into(), &result_type.encode(result.is_ok(), state));
    }

    /// Replies to a call once the store has reported the outcome of `write`.
    fn defer_reply(
        &mut self,
        io: &mut Endpoint,
        incoming: IncomingCall,
        result_type: ResultType,
        write: WriteId,
    ) {
        if let Some(incoming) = io.defer(incoming, 0) {
            self.deferred_replies.push(DeferredReply { incoming, result_type, write });
        }
    }

    /// Raises our state number. Once it is stored, notifies `routes` and the retired hosts of the
    /// monitor list.
    pub(crate) fn restart(
        &mut self,
        random: &mut Random,
        storage: &mut Durability,
        rpc: &mut RpcClient,
        routes: BTreeSet<Route>,
    ) {
        let names = self.monitors.hosts_to_notify().map(Destination::Name);
        let destinations: BTreeSet<_> =
            routes.into_iter().map(Destination::Route).chain(names).collect();
        if let Some(outdated) = self.notifications.take() {
            outdated.stop(rpc);
        }
        self.state.raise(random, storage);
        self.waiting_for_state = Some(destinations);
    }

    /// Sends the replies that waited for a write. Returns whether the reboot notifications of a
    /// restart have just been started.
    pub(crate) fn on_commit_ack(&mut self, io: &mut Endpoint, ack: CommitAck) -> bool {
        self.state.on_commit_ack(io.now(), ack);
        for reply in mem::take(&mut self.deferred_replies) {
            if ack.covers(reply.write) {
                let result = if ack.stored { Ok(()) } else { Err(Refusal::StoreFailed) };
                self.reply(io, reply.incoming, reply.result_type, result);
            } else {
                self.deferred_replies.push(reply);
            }
        }
        if self.state.write_state != WriteState::Stored {
            return false;
        }
        let Some(destinations) = self.waiting_for_state.take() else { return false };
        self.notify(io, destinations);
        true
    }

    /// Resumes the reboot notifications to `routes` that an earlier run did not finish.
    pub(crate) fn resume_notifications(&mut self, io: &mut Endpoint, routes: Vec<Route>) {
        self.notify(io, routes.into_iter().map(Destination::Route));
    }

    /// Adds a host to the reboot notifications that are in progress.
    pub(crate) fn notify_too(
        &mut self,
        events: &mut Events,
        outbox: &mut Outbox,
        rpc: &mut RpcClient,
        route: Route,
    ) {
        let to = Destination::Route(route);
        if let Some(destinations) = &mut self.waiting_for_state {
            destinations.insert(to);
        } else if let Some(notifications) = &mut self.notifications
            && !notifications.is_notifying(&to)
        {
            notifications.add(events, outbox, rpc, notification_task(&self.name, to));
        }
    }

    /// The hosts that we are still trying to notify of our last restart.
    pub(crate) fn owed(&self) -> impl Iterator<Item = &Destination> + Clone {
        self.waiting_for_state
            .iter()
            .flatten()
            .chain(self.notifications.iter().flat_map(NotificationSender::unreached))
    }

    /// The number of hosts in [`Self::owed`].
    pub(crate) fn count_notifying(&self) -> usize {
        self.waiting_for_state.as_ref().map_or(0, BTreeSet::len)
            + self.notifications.as_ref().map_or(0, |sender| sender.unreached().len())
    }

    fn notify(&mut self, io: &mut Endpoint, destinations: impl IntoIterator<Item = Destination>) {
        let tasks = destinations.into_iter().map(|to| notification_task(&self.name, to));
        self.notifications =
            Some(NotificationSender::start(io, self.state.number, self.retry_policy, tasks));
    }

    /// Reports that nothing can be sent from the local address of `route`.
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

    /// Whether a reboot notification is still to be delivered over `route`.
    pub(crate) fn is_notifying(&self, route: Route) -> bool {
        let to = Destination::Route(route);
        self.waiting_for_state.as_ref().is_some_and(|all| all.contains(&to))
            || self
                .notifications
                .as_ref()
                .is_some_and(|notifications| notifications.is_notifying(&to))
    }

    /// Calls back the lock managers that monitor the notification's name or its source address.
    /// Returns whether there are any.
    pub(crate) fn peer_rebooted(
        &mut self,
        now: Time,
        rpc: &mut RpcClient,
        from: IpAddr,
        notification: &Notification,
    ) -> bool {
        let matched_name = self.monitors.on_name_reboot(now, rpc, notification);
        let matched_address = self.on_address_reboot(now, rpc, from, notification.state);
        matched_name || matched_address
    }

    /// Calls back the lock managers that monitor `address`. Returns whether there are any.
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
            notifications.on_resolved(now, events, rpc, query, addresses);
        }
    }

    pub(crate) fn call_ended(&mut self, io: &mut Endpoint, ended: (CallId, Delivery)) {
        let (call, delivery) = ended;
        self.monitors.on_call_ended(&mut io.events, call, delivery);
        let Some(notifications) = &mut self.notifications else { return };
        let reached =
            notifications.on_call_ended(io.now(), &mut io.events, &mut io.client, call, delivery);
        if let Some(Destination::Name(host)) = reached {
            self.monitors.mark_notified(&mut io.storage, &mut io.client, &host);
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
