//! What any host may send: SM_NOTIFY and SM_STAT. Both can lead to look-ups, which are bounded.

use alloc::collections::BTreeMap;
use alloc::string::ToString;
use core::net::IpAddr;
use core::time::Duration;

use super::callout::{Arguments, Waiter};
use super::monitor::Parts;
use super::survey::Survey;
use crate::api::event::Event;
use crate::api::limits::{Limit, SHARE_OF_LOOKUPS};
use crate::api::machine::QueryId;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::base::name::Name;
use crate::base::time::Time;
use crate::nsm::matching::LastNotification;
use crate::nsm::{Identity, Notification, Reboot, Results};
use crate::rpc::IncomingCall;

#[derive(Debug)]
struct Hearing {
    from: IpAddr,
    name: Name,
    matter: Matter,
    lookups_left: usize,
}

#[derive(Debug)]
enum Matter {
    Notification(LastNotification),
    Stat(IncomingCall),
}

#[derive(Debug, Default)]
pub(super) struct Hearings {
    all: BTreeMap<u64, Hearing>,
    last_id: u64,
    last_heard: Time,
    /// Each with its hearing, and [`Reboot::spares_addresses`] for what it finds.
    queries: BTreeMap<QueryId, (u64, bool)>,
    pub(super) survey: Survey,
}

impl Hearings {
    fn check_room(&self, parts: &Parts, from: IpAddr) -> Result<(), Limit> {
        let by_sender = self.all.values().filter(|hearing| hearing.from == from).count();
        parts.io.limits.check_part(Limit::NameLookups, self.all.len(), by_sender, SHARE_OF_LOOKUPS)
    }

    fn open(&mut self, from: IpAddr, name: Name, matter: Matter) -> u64 {
        self.last_id += 1;
        self.all.insert(self.last_id, Hearing { from, name, matter, lookups_left: 0 });
        self.last_id
    }

    fn look_up(&mut self, parts: &mut Parts, id: u64, name: &str, spares_addresses: bool) {
        self.queries.insert(parts.io.outbox.resolve(name), (id, spares_addresses));
        self.all.entry(id).and_modify(|hearing| hearing.lookups_left += 1);
    }

    /// SM_STAT succeeds for an address, or a name that resolves.
    pub(super) fn stat(&mut self, parts: &mut Parts, incoming: IncomingCall, name: &Name) {
        let (from, results) = (incoming.origin.peer(), Results::VerdictAndState);
        let text = match (name.as_address(), name.as_host_name()) {
            (Some(_), _) => return parts.answer(incoming, results, Ok(())),
            (None, None) => return parts.answer(incoming, results, Err(Refusal::BadName)),
            (None, Some(text)) => text,
        };
        if let Err(limit) = self.check_room(parts, from) {
            parts.io.discard(incoming, Discard::Limit(limit));
        } else if let Some(incoming) = parts.io.defer(incoming, 0) {
            let id = self.open(from, name.clone(), Matter::Stat(incoming));
            self.look_up(parts, id, text, false);
        }
    }

    pub(super) fn notification(
        &mut self,
        parts: &mut Parts,
        incoming: IncomingCall,
        notification: Notification,
    ) {
        let from = incoming.origin.peer();
        // Notices are matched more than once and out of order, so no two may have the same time.
        self.last_heard = parts.io.now().max(self.last_heard + Duration::from_nanos(1));
        let heard = LastNotification { state: notification.state, at: self.last_heard };
        if let Err(limit) = self.check_room(parts, from) {
            // What needs no look-up cannot be held up by others. For the rest it is sent again.
            parts.nsm.monitors.on_address_reboot(&mut parts.io.client, from, heard);
            parts.nsm.monitors.rebooted(&mut parts.io.client, &named(&notification.name, heard));
            return parts.io.discard(incoming, Discard::Limit(limit));
        }
        parts.io.reply(incoming, Outcome::Done, &[]);
        let (arguments, Notification { name, state }) =
            (Arguments::notified(&notification, from), notification);
        parts.io.events.report(Event::NoticeHeard {
            name: name.clone(),
            from,
            state_number: state,
        });
        let id = self.open(from, name, Matter::Notification(heard));
        if !parts.callout.run(Waiter::Hearing(id), arguments) {
            self.match_notice(parts, id);
        }
    }

    /// Matches by what is known now, and asks the resolver for more.
    pub(super) fn match_notice(&mut self, parts: &mut Parts, id: u64) {
        let Some(&Hearing { from, ref name, matter: Matter::Notification(heard), lookups_left: 0 }) =
            self.all.get(&id)
        else {
            return;
        };
        if parts.nsm.monitors.len() == 0 {
            self.all.remove(&id);
            return;
        }
        let name = name.clone();
        // Hosts may share a name, so a sender that has an entry stands for no other address.
        let spares_addresses =
            parts.nsm.monitors.on_address_reboot(&mut parts.io.client, from, heard);
        let host = Identity::default().and_address(from);
        self.survey.compare(parts, Reboot { host, notification: heard, spares_addresses });
        self.look_up(parts, id, &from.to_string(), spares_addresses);
        if name.as_address() != Some(from) {
            self.survey.compare(parts, named(&name, heard));
            if name.is_of_a_host() {
                self.look_up(parts, id, &name.to_string(), false);
            }
        }
    }

    pub(super) fn resolved(&mut self, parts: &mut Parts, query: QueryId, found: Identity) {
        let Some((id, spares_addresses)) = self.queries.remove(&query) else {
            return self.survey.resolved(parts, query, found);
        };
        let Some(mut hearing) = self.all.remove(&id) else { return };
        match hearing.matter {
            Matter::Stat(incoming) => {
                let known = found.has_any_address().then_some(()).ok_or(Refusal::UnknownName);
                parts.answer(incoming, Results::VerdictAndState, known);
            }
            Matter::Notification(heard) => {
                self.survey
                    .compare(parts, Reboot { host: found, notification: heard, spares_addresses });
                hearing.lookups_left -= 1;
                if hearing.lookups_left > 0 {
                    self.all.insert(id, hearing);
                }
            }
        }
    }
}

fn named(name: &Name, notification: LastNotification) -> Reboot {
    Reboot { host: Identity::default().and_name(name), notification, spares_addresses: false }
}
