//! The machine that replaces `sm-notify`.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use super::records::FIRST_STATE;
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::machine::{Input, Machine, Output};
use crate::api::outcome::RpcError;
use crate::base::name::Name;
use crate::base::random::Seed;
use crate::base::time::{Time, earliest};
use crate::nsm::{self, Destination, NotificationSender, NotificationTask, OurNames};
use crate::rpc::{Endpoint, RetryPolicy};
use crate::storage::records::{MonitorKey, Saved};

/// Sends a reboot notification (SM_NOTIFY) to each host on a monitor list, as a [`Machine`].
///
/// A host's records are removed once it has replied. [`Event::NoticesEnded`] is reported when all
/// hosts have replied, or at the timeout.
#[derive(Debug)]
pub struct Notifier {
    io: Endpoint,
    state: i32,
    /// The name to announce in place of each record's `my_name`.
    name: Option<Name>,
    retry_policy: RetryPolicy,
    /// `None` once the notifications have ended.
    sender: Option<NotificationSender>,
    /// The records of each host that has not replied.
    unreached: BTreeMap<Name, Vec<MonitorKey>>,
}

impl Notifier {
    /// Starts to notify the `saved` hosts, until the timeout in `config`.
    ///
    /// Each host is notified under `name` or, if that is `None`, under the `my_name` in its
    /// records. It is then notified again under the same name without the domain.
    pub fn new(config: &Config, saved: Saved, name: Option<&str>, seed: Seed, now: Time) -> Self {
        let mut unreached = BTreeMap::<_, Vec<_>>::new();
        for key in saved.monitors.into_keys() {
            unreached.entry(key.host.clone()).or_default().push(key);
        }
        let mut notifier = Self {
            io: Endpoint::new(config, now, seed),
            state: saved.state.unwrap_or(FIRST_STATE),
            name: name.map(|name| Name::new(name.as_bytes())),
            retry_policy: nsm::retry_policy(config),
            sender: None,
            unreached,
        };
        notifier.begin();
        notifier
    }

    /// The hosts that have not replied, sorted by name.
    pub fn unreached(&self) -> impl ExactSizeIterator<Item = &Name> {
        self.unreached.keys()
    }

    /// Reports the state number that is in the store now. If the number has changed, a later run
    /// has taken over the hosts, and this notifier stops. Otherwise the hosts would take its old
    /// number for another reboot.
    pub fn set_state_number(&mut self, now: Time, state: i32) {
        self.io.advance(now);
        if state | 1 != self.state {
            self.end();
        }
    }

    /// Like [`Self::set_state_number`], for when the later run announces another name, as it does
    /// for another floating address. This notifier then begins again with the new number.
    ///
    /// A host may take both names for one host. With the same number in both notifications, it
    /// counts one reboot.
    pub fn adopt_state_number(&mut self, now: Time, state: i32) {
        self.io.advance(now);
        if state | 1 != self.state
            && let Some(sender) = self.sender.take()
        {
            sender.stop(&mut self.io.client);
            self.state = state | 1;
            self.begin();
        }
    }

    fn begin(&mut self) {
        let name = self.name.as_ref();
        let tasks = self.unreached.iter().map(|(host, keys)| task_for(host, keys, name));
        let sender = NotificationSender::start(&mut self.io, self.state, self.retry_policy, tasks);
        self.sender = Some(sender);
        self.finish_input();
    }

    fn end(&mut self) {
        if let Some(sender) = self.sender.take() {
            sender.stop(&mut self.io.client);
            self.io.events.report(Event::NoticesEnded { unreached: self.unreached.len() });
        }
    }

    /// Removes the records of the hosts that have replied, and sends the calls that are due.
    fn finish_input(&mut self) {
        while let Some((call, delivery)) = self.io.client.poll_ended()
            && let Some(sender) = &mut self.sender
        {
            let now = self.io.now();
            let reached =
                sender.on_call_ended(now, &mut self.io.events, &mut self.io.client, call, delivery);
            if let Some(Destination::Name(host)) = reached
                && let Some(keys) = self.unreached.remove(&host)
            {
                self.io.storage.store(keys.iter().map(MonitorKey::delete));
            }
        }
        if self.sender.as_ref().is_some_and(NotificationSender::is_finished) {
            self.end();
        }
        self.io.flush();
    }
}

/// Describes the notifications for one host, from the keys of its records.
fn task_for(host: &Name, keys: &[MonitorKey], name_override: Option<&Name>) -> NotificationTask {
    let mut our_names = OurNames::new();
    let mut addresses = BTreeSet::new();
    for key in keys {
        // The host may monitor us with or without our domain, so nfs-utils sends both names too.
        let name = name_override.unwrap_or(&key.lock_manager.name);
        if !our_names.contains(name) {
            our_names.push(name.clone());
        }
        if let Some(short_name) = name.without_domain()
            && !our_names.contains(&short_name)
        {
            our_names.push(short_name);
        }
        if host.as_address().is_none()
            && let Some(address) = key.peer.as_address()
        {
            addresses.insert(address);
        }
    }
    NotificationTask {
        to: Destination::Name(host.clone()),
        our_names,
        required_addresses: addresses.into_iter().collect(),
    }
}

impl Machine for Notifier {
    type Event = Event;

    fn handle(&mut self, now: Time, mut input: Input<'_>) {
        self.io.handle(now, input);
        // A record that could not be removed costs only an unnecessary notification.
        self.io.storage.acknowledge(&mut self.io.events, input);
        if let Some(sender) = &mut self.sender {
            let io = &mut self.io;
            match input {
                Input::Timer => sender.on_timer(io),
                Input::Resolved { query, addresses, .. } => {
                    sender.on_resolved(io.now(), &mut io.events, &mut io.client, query, addresses);
                }
                _ => {}
            }
        }
        while let Some((origin, message)) = self.io.next_message(&mut input) {
            if let Some((incoming, _)) = self.io.open(origin, &message, None) {
                self.io.reject(incoming, RpcError::ProgramUnavailable);
            }
        }
        self.finish_input();
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        self.io.poll()
    }

    fn deadline(&self) -> Option<Time> {
        earliest([self.io.deadline(), self.sender.as_ref().and_then(NotificationSender::deadline)])
    }
}
