//! [`Identities`]: tells the lock protocol which file a handle names, or that a request must wait.

use alloc::boxed::Box;
use alloc::collections::{BTreeSet, VecDeque};
use core::mem;
use core::net::IpAddr;
use core::time::Duration;

use super::cache::{Cache, Handle, Standing};
use super::link::{Link, LinkEvent};
use super::queries::Queries;
use super::recheck::{Pass, Purpose};
use super::wire::{self, Answer};
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::identity::{Cause, Check, FileId, Report};
use crate::api::limits::Limit;
use crate::api::machine::QueryId;
use crate::api::outcome::RpcError;
use crate::base::name::{FileHandle, PROBE_HANDLE_PREFIX};
use crate::base::time::{Time, earliest};
use crate::rpc::{Endpoint, Xid};
use crate::state::table::{ClientId, Table};
use crate::storage::records::nfs_server_change;

/// The NFS server counts as silent after this long, so that a quick restart causes no warning.
const SILENT_AFTER: Duration = Duration::from_secs(5);
/// For how long requests rely on the portmapper's answer that there is no NFS server.
const TRUST_ABSENCE_FOR: Duration = Duration::from_millis(250);
/// For how long requests do not wait for a portmapper that keeps failing.
const SKIP_PORTMAPPER_FOR: Duration = Duration::from_mins(1);

/// Whether a request that locks or tests a file can run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readiness {
    Ready,
    /// Ask again after a [`Wake`].
    Waiting,
    /// Too many handles are waiting to be identified.
    Full,
}

/// Which of the waiting requests may be able to run now.
#[derive(Debug)]
pub(crate) enum Wake {
    Handle(Handle),
    All,
}

/// A danger to report. Only the lock protocol knows the names of its clients.
#[derive(Debug)]
pub(crate) enum Finding {
    Stale { handle: FileHandle, client: Option<ClientId> },
    Conflict { file: FileHandle, other_handle: FileHandle, clients: [ClientId; 2] },
}

/// Whether there is an NFS server to ask.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Presence {
    /// The portmapper has not answered yet.
    Unknown,
    /// The cache is empty, and each handle is a file of its own. From `trusted_until` on, a request
    /// waits for a new lookup, so that none is served unchecked once a server has registered.
    Absent { trusted_until: Time },
    /// The cache has every handle that the lock table has.
    Present,
}

/// The identity check, or nothing if no NFS server is configured.
#[derive(Debug, Default)]
pub(crate) struct Identities(Option<Box<Checker>>);

/// [`Checker`] has more methods in `comparison` and `recheck`.
#[derive(Debug)]
pub(super) struct Checker {
    pub(super) link: Link,
    pub(super) cache: Cache,
    pub(super) queries: Queries,
    /// The ids that several handles may have, and whose comparison has not ended.
    pub(super) contested: BTreeSet<FileId>,
    /// The handles that are identified as soon as no cached handle is outdated.
    pub(super) compared: BTreeSet<Handle>,
    pub(super) pass: Option<Pass>,
    pub(super) last_pass_began: Time,
    pub(super) recheck_time: Duration,
    pub(super) eviction_hand: Option<Handle>,
    pub(super) wakes: VecDeque<Wake>,
    pub(super) findings: VecDeque<Finding>,
    presence: Presence,
    /// A request is waiting for the portmapper.
    is_lookup_awaited: bool,
    /// Since when the link has not been up.
    down_since: Option<Time>,
    /// No GETATTR has succeeded since the last refusal.
    is_refused: bool,
    check: Check,
}

/// Whether a handle is worth asking about. A probe must work while the NFS server is down.
fn may_be_nfs_handle(handle: &[u8]) -> bool {
    (1..=wire::MAX_HANDLE).contains(&handle.len()) && !handle.starts_with(PROBE_HANDLE_PREFIX)
}

impl Identities {
    /// `stored_port` is [`Self::port_to_store`] of an earlier run.
    pub(crate) fn new(config: &Config, io: &mut Endpoint, stored_port: Option<u16>) -> Self {
        let identities = Self(config.nfs_server.clone().map(|server| {
            Box::new(Checker::new(Link::new(server, config, io, stored_port), io.now()))
        }));
        if identities.port_to_store() != stored_port {
            io.storage.store([nfs_server_change(None)]);
        }
        identities
    }

    /// The port at which a registered NFS server has answered. A later run waits for that server,
    /// even if the portmapper does not list it.
    pub(crate) fn port_to_store(&self) -> Option<u16> {
        self.0.as_ref()?.link.answered_port
    }

    /// Takes the handles of a restored table. `are_identified` is [`Self::are_all_identified`] of
    /// the run that stored the table.
    pub(crate) fn restore(&mut self, now: Time, table: &Table, are_identified: bool) {
        if let Some(checker) = self.present_mut() {
            let standing = if are_identified { Standing::Identified } else { Standing::Unverified };
            checker.adopt(now, table, standing);
        }
    }

    /// Whether all files in the lock table are known to be different files.
    pub(crate) fn are_all_identified(&self) -> bool {
        self.present().is_some_and(|checker| checker.cache.tally.unverified == 0)
    }

    fn present(&self) -> Option<&Checker> {
        self.0.as_deref().filter(|checker| checker.presence == Presence::Present)
    }

    fn present_mut(&mut self) -> Option<&mut Checker> {
        self.0.as_deref_mut().filter(|checker| checker.presence == Presence::Present)
    }

    /// Notes the address of this host that a client has called.
    pub(crate) fn note_called(&mut self, address: IpAddr) {
        if let Some(checker) = &mut self.0 {
            checker.link.note_called(address);
        }
    }

    /// Whether a request for this handle can run now.
    pub(crate) fn is_ready(&mut self, now: Time, handle: &[u8]) -> bool {
        let Some(checker) = &mut self.0 else { return true };
        let is_ready = match checker.presence {
            Presence::Unknown => false,
            Presence::Absent { trusted_until } => now < trusted_until,
            Presence::Present => {
                checker.cache.touch(now, handle) == Some(Standing::Identified)
                    && checker.cache.tally.unverified == 0
            }
        };
        is_ready || !may_be_nfs_handle(handle)
    }

    /// Like [`Self::is_ready`], but also starts to identify the handle.
    pub(crate) fn request(
        &mut self,
        io: &mut Endpoint,
        table: &mut Table,
        handle: &[u8],
    ) -> Readiness {
        let is_ready = self.is_ready(io.now(), handle);
        match &mut self.0 {
            Some(checker) if !is_ready => checker.request(io, table, handle),
            _ => Readiness::Ready,
        }
    }

    /// Whether a request that was ready earlier may still run.
    pub(crate) fn is_identified(&self, handle: &[u8]) -> bool {
        let Some(Checker { cache, .. }) = self.present() else { return true };
        let is_known = || cache.get(handle).is_some_and(|e| e.standing == Standing::Identified);
        !may_be_nfs_handle(handle) || (cache.tally.unverified == 0 && is_known())
    }

    /// The name in the lock table of the file that `handle` names, unless that is `handle` itself.
    pub(crate) fn other_name_of<'a>(&'a self, table: &'a Table, handle: &[u8]) -> Option<&'a [u8]> {
        table.other_name_of(handle).or_else(|| self.primary_of_alias(handle))
    }

    /// The primary handle of a cached alias. `None` for any other handle.
    pub(crate) fn primary_of_alias(&self, handle: &[u8]) -> Option<&[u8]> {
        Some(self.present()?.cache.primary_of_alias(handle)?)
    }

    /// Notes that a lock has been taken through a handle, which may not be identified yet.
    pub(crate) fn note_locked(&mut self, now: Time, handle: &[u8]) {
        if let Some(checker) = self.present_mut()
            && may_be_nfs_handle(handle)
            && checker.cache.touch(now, handle) != Some(Standing::Identified)
        {
            checker.add(now, handle, Standing::Unverified);
        }
    }

    /// Whether the NFS server has been silent for some seconds.
    pub(crate) fn is_silent(&self) -> bool {
        self.0.as_ref().is_some_and(|checker| matches!(checker.check, Check::Silent(_)))
    }

    /// Whether a handle has been reported as stale.
    pub(crate) fn is_stale(&self, handle: &[u8]) -> bool {
        let entry = self.present().and_then(|checker| checker.cache.get(handle));
        entry.is_some_and(|entry| entry.is_reported_stale)
    }

    /// The id that the NFS server has last given for a handle.
    pub(crate) fn hint(&self, handle: &[u8]) -> Option<FileId> {
        self.present()?.cache.get(handle)?.hint
    }

    pub(crate) fn report(&self) -> Report {
        let checker = self.0.as_deref();
        let count = |count: fn(&Cache) -> usize| checker.map_or(0, |checker| count(&checker.cache));
        Report {
            check: checker.map_or(Check::Off, |checker| checker.check.clone()),
            server: checker.and_then(|checker| checker.link.address),
            handles: count(Cache::len),
            stale_handles: count(|cache| cache.tally.stale),
            unidentified_handles: count(|cache| cache.tally.new + cache.tally.unverified),
            recheck_time: checker.map_or(Duration::ZERO, |checker| checker.recheck_time),
        }
    }

    pub(crate) fn resolved(&mut self, io: &mut Endpoint, query: QueryId, addresses: &[IpAddr]) {
        if let Some(checker) = &mut self.0 {
            checker.link.resolved(io, query, addresses);
        }
    }

    /// Sends the GETATTR calls that the window has room for.
    pub(crate) fn send_calls(&mut self, io: &mut Endpoint) {
        if let Some(checker) = &mut self.0 {
            checker.queries.send(io, &mut checker.link, &mut checker.cache);
        }
    }

    /// Handles what the NFS server has sent, and continues to check known handles.
    pub(crate) fn advance(&mut self, io: &mut Endpoint, table: &mut Table) {
        if let Some(checker) = &mut self.0 {
            checker.advance(io, table);
        }
    }

    pub(crate) fn poll_wake(&mut self) -> Option<Wake> {
        self.0.as_mut()?.wakes.pop_front()
    }

    pub(crate) fn poll_finding(&mut self) -> Option<Finding> {
        self.0.as_mut()?.findings.pop_front()
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        let checker = self.0.as_ref()?;
        if !checker.wakes.is_empty() || !checker.findings.is_empty() {
            return Some(Time::ZERO);
        }
        earliest([
            checker.link.deadline(),
            checker.queries.deadline(),
            checker.pass_deadline(),
            if self.is_silent() { None } else { checker.silent_at() },
        ])
    }

    pub(crate) fn on_timer(&mut self, io: &mut Endpoint) {
        if let Some(checker) = &mut self.0 {
            checker.link.on_timer(io);
            checker.queries.on_timer(io, &checker.link, &mut checker.cache);
            checker.update_check(io);
        }
    }
}

impl Checker {
    fn new(link: Link, now: Time) -> Self {
        Self {
            presence: if link.is_expected() { Presence::Present } else { Presence::Unknown },
            link,
            cache: Cache::default(),
            queries: Queries::default(),
            contested: BTreeSet::new(),
            compared: BTreeSet::new(),
            pass: None,
            last_pass_began: now,
            recheck_time: Duration::ZERO,
            eviction_hand: None,
            wakes: VecDeque::new(),
            findings: VecDeque::new(),
            is_lookup_awaited: false,
            down_since: Some(now),
            is_refused: false,
            check: Check::Starting,
        }
    }

    /// Caches every handle that the table has.
    fn adopt(&mut self, now: Time, table: &Table, standing: Standing) {
        for file in table.files().filter(|file| may_be_nfs_handle(file)) {
            let primary = self.cache.insert(now, file, standing);
            for handle in table.handles_of(file) {
                if may_be_nfs_handle(handle)
                    && self.cache.get(handle).is_none()
                    && !table.has_file(handle)
                {
                    let alias = self.cache.insert(now, handle, standing);
                    self.cache.join(&alias, &primary);
                }
            }
        }
    }

    fn request(&mut self, io: &mut Endpoint, table: &mut Table, handle: &[u8]) -> Readiness {
        if self.presence != Presence::Present {
            self.is_lookup_awaited = true;
            self.link.hurry(io);
        } else if self.cache.get(handle).is_none() {
            // A handle stays for a while after its requests have been dropped.
            if self.cache.tally.new >= 2 * io.limits[Limit::Inquiries] {
                return Readiness::Full;
            }
            self.add(io.now(), handle, Standing::New);
            self.evict(io.now(), &io.limits, table);
        }
        Readiness::Waiting
    }

    fn add(&mut self, now: Time, handle: &[u8], standing: Standing) {
        let handle = self.cache.insert(now, handle, standing);
        // Otherwise the refresh that follows the next connect asks about the handle.
        if self.link.is_up() {
            self.queries.ask(&mut self.cache, &handle);
        }
    }

    fn advance(&mut self, io: &mut Endpoint, table: &mut Table) {
        while let Some(event) = self.link.poll(io) {
            self.on_link_event(io, table, event);
            self.update_check(io);
        }
        self.run_pass(io.now(), &io.limits, table);
        table.set_unverified_files(
            self.presence == Presence::Unknown || self.cache.tally.unverified > 0,
        );
    }

    fn on_link_event(&mut self, io: &mut Endpoint, table: &mut Table, event: LinkEvent) {
        let now = io.now();
        match event {
            LinkEvent::Listed if self.presence == Presence::Present => {}
            LinkEvent::Listed => {
                self.presence = Presence::Present;
                self.down_since = Some(now);
                self.adopt(now, table, Standing::Unverified);
                self.wakes.push_back(Wake::All);
            }
            LinkEvent::Absent { is_portmapper_failing } => {
                let trusted_for = match mem::take(&mut self.is_lookup_awaited) {
                    _ if is_portmapper_failing => SKIP_PORTMAPPER_FOR,
                    false if self.presence != Presence::Present => Duration::ZERO,
                    _ => TRUST_ABSENCE_FOR,
                };
                self.presence = Presence::Absent { trusted_until: now + trusted_for };
                self.cache = Cache::default();
                self.wakes.push_back(Wake::All);
            }
            LinkEvent::Up => {
                if self.link.note_answered() {
                    io.storage.store([nfs_server_change(self.link.answered_port)]);
                }
                self.down_since = None;
                self.pass = Some(Pass::new(now, Purpose::Refresh));
            }
            LinkEvent::Down => {
                // Silence on the old connection counts too.
                self.down_since =
                    Some(if let Check::Silent(_) = self.check { Time::ZERO } else { now });
                self.queries = Queries::default();
                self.cache.forget_answers();
                self.contested.clear();
                self.compared.clear();
                self.pass = None;
            }
            LinkEvent::Reply(xid, result) => {
                self.on_reply(io, table, xid, result.as_deref().map_err(|&error| error));
            }
        }
    }

    fn on_reply(
        &mut self,
        io: &mut Endpoint,
        table: &mut Table,
        xid: Xid,
        result: Result<&[u8], RpcError>,
    ) {
        let Some(answer) = wire::read_answer(result) else {
            return self.queries.retry(io.now(), xid);
        };
        let Some(query) = self.queries.take(xid) else { return };
        match answer {
            Answer::File(_) => {
                self.link.note_served();
                self.is_refused = false;
            }
            Answer::Refused if self.link.try_other_address(io) => return,
            Answer::Refused => self.is_refused = true,
            Answer::Stale => {}
        }
        self.on_answer(table, &query, answer);
    }

    /// When the server counts as silent, unless it answers first.
    fn silent_at(&self) -> Option<Time> {
        if self.presence != Presence::Present {
            return None;
        }
        let overdue_since = self.queries.oldest_overdue().map(|query| query.sent_at);
        Some(earliest([self.down_since, self.link.pinged_at(), overdue_since])? + SILENT_AFTER)
    }

    fn current_check(&self, now: Time) -> Check {
        if let Presence::Absent { .. } = self.presence {
            return Check::NoServer(self.link.cause.clone());
        }
        if self.silent_at().is_some_and(|at| at <= now) {
            return Check::Silent(match self.queries.oldest_overdue() {
                _ if !self.link.is_up() => self.link.cause.clone(),
                Some(query) if self.link.pinged_at().is_none() => {
                    Cause::Failing(FileHandle::new(&query.handle))
                }
                _ => Cause::NoReply,
            });
        }
        if self.down_since.is_some() {
            return match &self.check {
                Check::NoServer(_) => Check::Starting,
                unchanged => unchanged.clone(),
            };
        }
        if self.is_refused || self.cache.tally.refused > 0 {
            Check::Refused
        } else {
            Check::Working
        }
    }

    fn update_check(&mut self, io: &mut Endpoint) {
        let check = self.current_check(io.now());
        if mem::discriminant(&check) != mem::discriminant(&self.check) && check != Check::Starting {
            if let Check::Silent(_) = check {
                // Releases no longer wait behind the requests that need the NFS server.
                self.wakes.push_back(Wake::All);
            }
            let server = self.link.address;
            io.events.report(Event::IdentityCheckChanged { check: check.clone(), server });
        }
        self.check = check;
    }
}
