//! Decides each request: from the grace period, the host's record and the lock table.

use alloc::collections::BTreeSet;

use super::eras::Eras;
use super::hosts::{Admission, Hosts, Standing};
use super::wire::Op;
use crate::grace::Grace;
use crate::locks::{Boot, ClientId, Holder, Locked, OnConflict, Owner, Source, Span, Table};
use crate::net::Route;
use crate::outbox::Outbox;
use crate::rpc::Exchange;
use crate::{Config, Event, Host, Name, Range, Refusal, Share};

/// Who makes a request.
#[derive(Debug, Clone, Copy)]
pub(super) struct Asker<'a> {
    pub(super) route: Route,
    pub(super) host: &'a [u8],
    /// The host's id, if it is known.
    pub(super) client: Option<ClientId>,
    pub(super) svid: i32,
    pub(super) owner: &'a [u8],
}

impl<'a> Asker<'a> {
    pub(super) fn owner(&self) -> Option<Owner<'a>> {
        self.client.map(|client| self.owner_on(client))
    }

    fn owner_on(&self, client: ClientId) -> Owner<'a> {
        Owner { client, number: self.svid, name: self.owner }
    }
}

/// How a lock or a share is asked for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Terms {
    pub(super) reclaim: bool,
    /// The host is to be told if we restart.
    pub(super) monitored: bool,
    pub(super) boot: Boot,
}

/// Why TEST does not say "free".
#[derive(Debug, Clone, Copy)]
pub(crate) enum Obstacle<'a> {
    Lock(Holder<'a>),
    Grace,
}

#[derive(Debug)]
pub(crate) struct Manager {
    pub(crate) table: Table,
    pub(crate) grace: Grace,
    /// Each client in the table is one of these two kinds.
    pub(crate) hosts: Hosts,
    pub(crate) local_clients: BTreeSet<ClientId>,
    pub(crate) eras: Eras,
    /// This run has told hosts of a restart.
    pub(super) has_notified: bool,
    test_in_grace: bool,
}

impl Manager {
    pub(super) fn new(config: &Config, out: &mut Outbox) -> Self {
        Self {
            table: Table::new(config.limits, out.random.hash_key()),
            hosts: Hosts::new(config),
            local_clients: BTreeSet::new(),
            grace: Grace::new(config.grace),
            eras: Eras::new(out.random.hash_key()),
            has_notified: false,
            test_in_grace: config.test_in_grace,
        }
    }

    pub(crate) fn host(&self, client: ClientId) -> Option<&Host> {
        self.hosts.get(client).map(|entry| &entry.host)
    }

    /// The host that makes a call, if it is known.
    pub(super) fn caller(&self, exchange: &Exchange, op: &Op<'_>) -> Option<ClientId> {
        self.hosts.directory.find(exchange.origin.peer(), op.caller()?)
    }

    pub(crate) fn obstacle(
        &self,
        asker: Option<Owner<'_>>,
        span: Span<'_>,
    ) -> Option<Obstacle<'_>> {
        // What looks free may yet be reclaimed.
        let is_unsure = self.grace.is_on() && !self.test_in_grace;
        self.table.test(asker, span).map(Obstacle::Lock).or(is_unsure.then_some(Obstacle::Grace))
    }

    pub(super) fn lock(
        &mut self,
        out: &mut Outbox,
        (asker, terms): (Asker<'_>, Terms),
        span: Span<'_>,
        on_conflict: OnConflict,
    ) -> Result<Admission<(ClientId, Locked)>, Refusal> {
        if let Some(owner) =
            self.late_reclaimer(asker, terms).filter(|&owner| self.table.confirm(owner, span))
        {
            return Ok(Admission::Now((owner.client, Locked::Now)));
        }
        // A reclaim is for what the client holds, so there is nothing for it to wait for.
        let on_conflict = if terms.reclaim { OnConflict::Refuse } else { on_conflict };
        // Linux sends no number in a reclaim, and a late notice would then free the lock.
        let recorded =
            asker.client.filter(|_| terms.reclaim).and_then(|id| self.hosts[id].record.boot);
        let source =
            Source { boot: terms.boot.or(recorded), door: self.table.door(asker.route.local) };
        self.admit(
            out,
            (asker, terms),
            |table| on_conflict == OnConflict::Refuse && table.test(asker.owner(), span).is_some(),
            |table, owner| Ok((owner.client, table.lock(owner, span, source, on_conflict)?)),
        )
    }

    pub(super) fn share(
        &mut self,
        out: &mut Outbox,
        (asker, terms): (Asker<'_>, Terms),
        file: &[u8],
        share: Share,
    ) -> Result<Admission<()>, Refusal> {
        if self
            .late_reclaimer(asker, terms)
            .is_some_and(|owner| self.table.holds_share(owner, file, share))
        {
            return Ok(Admission::Now(()));
        }
        let door = self.table.door(asker.route.local);
        self.admit(
            out,
            (asker, terms),
            |table| table.test_share(asker.owner(), file, share),
            |table, owner| table.share(owner, file, share, door),
        )
    }

    /// The owner of a reclaim that has no right to one, but that a late notice of ours may have
    /// caused. What it holds already must be confirmed, or it would never reclaim that again.
    fn late_reclaimer<'a>(&self, asker: Asker<'a>, terms: Terms) -> Option<Owner<'a>> {
        let is_late = |owner: &Owner<'_>| !self.hosts[owner.client].may_reclaim();
        asker.owner().filter(|owner| terms.reclaim && self.has_notified && is_late(owner))
    }

    /// Runs `take` if grace allows it and the host is on record. A request that is `doomed` by
    /// a conflict is refused without making a record.
    fn admit<T>(
        &mut self,
        out: &mut Outbox,
        (asker, terms): (Asker<'_>, Terms),
        doomed: impl FnOnce(&Table) -> bool,
        take: impl FnOnce(&mut Table, Owner<'_>) -> Result<T, Refusal>,
    ) -> Result<Admission<T>, Refusal> {
        self.grace.admit(terms.reclaim)?;
        if terms.reclaim && !asker.client.is_some_and(|id| self.hosts[id].may_reclaim()) {
            return Err(Refusal::NotOnRecord);
        }
        let needs_record = terms.monitored
            && !asker
                .client
                .is_some_and(|id| self.hosts.is_recorded_for(id, asker.route, terms.boot));
        if needs_record && doomed(&self.table) {
            return Err(Refusal::Conflict);
        }
        let id = match asker.client {
            Some(id) => id,
            None => {
                let host = Host { address: asker.route.peer, name: Name::new(asker.host) };
                self.hosts.add(out.now(), &mut self.table, host)?
            }
        };
        if needs_record {
            return self
                .hosts
                .record(out, id, asker.route, terms.boot)
                .map(|()| Admission::AfterWrite(id));
        }
        let taken = take(&mut self.table, asker.owner_on(id));
        match taken {
            Ok(_) if terms.reclaim => self.hosts[id].standing = Standing::Reclaiming,
            Err(_) if asker.client.is_none() => self.hosts.review(out.now(), &mut self.table, id),
            _ => {}
        }
        taken.map(Admission::Now)
    }

    pub(super) fn unlock(&mut self, out: &mut Outbox, asker: Asker<'_>, file: &[u8], range: Range) {
        if let Some(limit) = asker.owner().and_then(|owner| self.table.unlock(owner, file, range)) {
            out.event(Event::LimitReached { peer: asker.route.peer, limit });
        }
    }

    pub(super) fn cancel(&mut self, asker: Asker<'_>, span: Span<'_>) -> Result<(), Refusal> {
        asker.owner().map_or(Ok(()), |owner| self.table.cancel(owner, span))
    }

    pub(super) fn unshare(&mut self, asker: Asker<'_>, file: &[u8], share: Share) {
        if let Some(owner) = asker.owner() {
            self.table.unshare(owner, file, share);
        }
    }
}
