//! The machine that stands in for `sm-notify`.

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
use crate::rpc::Endpoint;
use crate::storage::records::{MonitorKey, Saved};

/// Tells the hosts on a monitor list that we have rebooted, as a [`Machine`].
///
/// A host's records are removed once it has replied. [`Event::NoticesEnded`] comes when all
/// have, or the time is up.
#[derive(Debug)]
pub struct Notifier {
    io: Endpoint,
    state: i32,
    /// `None` once they have ended.
    notices: Option<NotificationSender>,
    unreached: BTreeMap<Name, Vec<MonitorKey>>,
}

impl Notifier {
    /// Begins to notify the hosts that were `saved`, for as long as `config` says. Each hears
    /// from the name that its records have for us, or from `name`, and then from that name
    /// without its domain.
    pub fn new(config: &Config, saved: Saved, name: Option<&str>, seed: Seed, now: Time) -> Self {
        let mut unreached = BTreeMap::<_, Vec<_>>::new();
        for key in saved.monitors.into_keys() {
            unreached.entry(key.host.clone()).or_default().push(key);
        }
        let name = name.map(|name| Name::new(name.as_bytes()));
        let hosts = unreached.iter().map(|(host, keys)| {
            let long = keys.iter().map(|key| name.as_ref().unwrap_or(&key.lock_manager.name));
            let addresses = keys.iter().filter_map(|key| key.peer.as_address());
            let monitored: BTreeSet<_> =
                addresses.filter(|_| host.as_address().is_none()).collect();
            NotificationTask {
                to: Destination::Name(host.clone()),
                our_names: long_and_short(long),
                monitored: monitored.into_iter().collect(),
            }
        });
        let (mut io, state) =
            (Endpoint::new(config, now, seed), saved.state.unwrap_or(FIRST_STATE));
        let notices =
            Some(NotificationSender::start(&mut io, state, nsm::retry_policy(config), hosts));
        let mut notifier = Self { io, state, notices, unreached };
        notifier.finish();
        notifier
    }

    /// The hosts that have not replied, in order.
    pub fn unreached(&self) -> impl ExactSizeIterator<Item = &Name> {
        self.unreached.keys()
    }

    /// Says what state number the store has now. If it is another, a later run has taken the
    /// hosts over, and this one ends: they would take the old number for one more reboot.
    pub fn set_state_number(&mut self, now: Time, state: i32) {
        self.io.advance(now);
        if state | 1 != self.state {
            self.end();
        }
    }

    fn end(&mut self) {
        if let Some(notices) = self.notices.take() {
            notices.stop(&mut self.io.client);
            self.io.events.report(Event::NoticesEnded { unreached: self.unreached.len() });
        }
    }

    fn finish(&mut self) {
        while let Some((ended, notices)) = self.io.client.poll_ended().zip(self.notices.as_mut()) {
            if let Some(Destination::Name(host)) =
                notices.call_ended(self.io.now(), &mut self.io.events, &mut self.io.client, ended)
                && let Some(keys) = self.unreached.remove(&host)
            {
                self.io.storage.store(keys.iter().map(MonitorKey::delete));
            }
        }
        if self.notices.as_ref().is_some_and(NotificationSender::have_ended) {
            self.end();
        }
        self.io.flush();
    }
}

/// A host may monitor us under either. An address has no short form.
fn long_and_short<'a>(long: impl Iterator<Item = &'a Name>) -> OurNames {
    let mut names = OurNames::new();
    for name in long.flat_map(|long| [Some(long.clone()), long.without_domain()]).flatten() {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

impl Machine for Notifier {
    type Event = Event;

    fn handle(&mut self, now: Time, mut input: Input<'_>) {
        self.io.handle(now, input);
        // A record that could not be removed costs only a needless notice.
        self.io.storage.acknowledge(&mut self.io.events, input);
        match (input, &mut self.notices) {
            (Input::Timer, Some(notices)) => notices.on_timer(&mut self.io),
            (Input::Resolved { query, addresses, .. }, Some(notices)) => {
                notices.resolved(
                    self.io.now(),
                    &mut self.io.events,
                    &mut self.io.client,
                    query,
                    addresses,
                );
            }
            _ => {}
        }
        while let Some((origin, message)) = self.io.next_message(&mut input) {
            if let Some((incoming, _)) = self.io.open(origin, &message, None) {
                self.io.reject(incoming, RpcError::ProgramUnavailable);
            }
        }
        self.finish();
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        self.io.poll()
    }

    fn deadline(&self) -> Option<Time> {
        earliest([self.io.deadline(), self.notices.as_ref().and_then(NotificationSender::deadline)])
    }
}
