//! Locks of the embedding server's own owners, such as NFSv4 or SMB ones, in the same table.
//!
//! They conflict with NLM owners, wake each other's waiters, count in deadlock detection and share
//! the limits and the grace period. They are not stored: after a restart the embedder has its
//! clients reclaim them, and keeps its own record of which may.
//!
//! ```
//! # use lockward_core::{Config, LockServer, Mode, Range, Refusal, Saved, Time};
//! # let (config, now) = (Config::builder("files").build()?, Time::ZERO);
//! # let mut server = LockServer::new(config, Saved::default(), [0; 16].into(), now);
//! let mut local = server.local(now);
//! let client = local.add_client();
//! let (writer, reader) = (client.owner("writer"), client.owner("reader"));
//!
//! local.lock(&writer, b"file", Range::new(0, 10), Mode::Exclusive)?;
//! assert_eq!(local.lock(&reader, b"file", Range::ALL, Mode::Shared), Err(Refusal::Conflict));
//! local.remove_client(client);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use core::net::IpAddr;

use bytes::Bytes;

use crate::api::event::Freed;
use crate::api::outcome::Refusal;
use crate::base::callback::Callback;
use crate::base::name::Host;
use crate::base::range::{Access, Mode, Range, Share};
use crate::nlm::Hosts;
use crate::server::LockServer;
use crate::state::table::{self, ClientId, Locked, OnConflict, Span, Unlocked};
use crate::state::{SharedState, TestFailure};
use crate::storage::Release;

/// A client of the embedding server. Its owners are limited, and can be freed, together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Client(ClientId);

impl Client {
    /// The owner with this name on this client. NLM clients see the name when they test a lock.
    pub fn owner(self, name: impl AsRef<[u8]>) -> Owner {
        Owner { client: self, name: Bytes::copy_from_slice(name.as_ref()) }
    }
}

/// What holds locks as one: its own never conflict, and they merge and split. Clones are cheap.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner {
    client: Client,
    name: Bytes,
}

impl Owner {
    /// The client that it belongs to.
    pub fn client(&self) -> Client {
        self.client
    }

    /// The name that it was given.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    fn key(&self) -> table::Owner<'_> {
        table::Owner { client: self.client.0, number: 0, name: &self.name, mount: None }
    }
}

/// A lock that is in the way.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// Whose it is.
    pub holder: Holder,
    /// Its bytes.
    pub range: Range,
    /// Its mode.
    pub mode: Mode,
}

impl Conflict {
    pub(crate) fn of(hosts: &Hosts, lock: table::Holder<'_>) -> Self {
        Self { holder: Holder::of(hosts, lock.owner), range: lock.range, mode: lock.mode }
    }
}

/// Who holds a lock.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Holder {
    /// A process on an NLM client.
    #[non_exhaustive]
    Nlm {
        /// The client.
        host: Host,
        /// Its number for the process.
        svid: i32,
    },
    /// One of the embedder's owners.
    Local(Owner),
}

impl Holder {
    pub(crate) fn of(hosts: &Hosts, owner: table::Owner<'_>) -> Self {
        match hosts.host(owner.client) {
            Some(host) => Self::Nlm { host: host.clone(), svid: owner.number },
            None => Self::Local(Client(owner.client).owner(owner.name)),
        }
    }
}

/// Who reads or writes. What it holds itself is not in its way.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Actor<'a> {
    /// One of the embedder's owners.
    Owner(&'a Owner),
    /// An NFSv3 client. Its reads and writes name no owner, so all at its address count as it.
    Address(IpAddr),
    /// Somebody who holds nothing.
    Stranger,
}

/// Keeps a grace period from ending, until it is given to [`Local::release_grace`].
#[derive(Debug)]
#[must_use = "grace lasts until this is given to `Local::release_grace`"]
pub struct GraceHold(());

/// The lock table, as the embedding server uses it. From [`LockServer::local`].
///
/// A file is named by its identity: its handle, or what the [`gate`](crate::gate) maps that to.
#[derive(Debug)]
pub struct Local<'a> {
    pub(super) server: &'a mut LockServer,
}

impl Local<'_> {
    /// Makes a change, and lets all that follows from it happen.
    fn change<T>(&mut self, change: impl FnOnce(&mut SharedState) -> T) -> T {
        let result = change(&mut self.server.shared);
        self.server.finish();
        result
    }

    /// The same, unless the client has been removed.
    fn change_for<T>(
        &mut self,
        client: Client,
        change: impl FnOnce(&mut SharedState) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        self.check_running()?;
        if !self.server.local.clients.contains(&client.0) {
            return Err(Refusal::UnknownClient);
        }
        self.change(change)
    }

    fn check_running(&self) -> Result<(), Refusal> {
        if self.server.io.storage.has_halted() { Err(Refusal::Stopped) } else { Ok(()) }
    }

    /// Calls `done` once all that has happened so far would outlive a restart. It is dropped if
    /// the server stops first. It runs inside the machine and must not block.
    ///
    /// Wait for this before telling a client of a lock or a share. Otherwise a crash could bring
    /// back the NLM lock that made way for it. [`Self::wait`] does so itself.
    pub fn when_stored(&mut self, done: impl FnOnce() + Send + 'static) {
        if self.check_running().is_ok() {
            self.server.io.storage.call_back(Release::AfterCommit, done);
            self.server.finish();
        }
    }

    /// Adds a client, which stays until [`Self::remove_client`].
    pub fn add_client(&mut self) -> Client {
        let id = self.change(|shared| shared.table.add_client());
        self.server.local.clients.insert(id);
        Client(id)
    }

    /// Drops all that a client holds and awaits, and then the client.
    pub fn remove_client(&mut self, client: Client) -> Freed {
        let removed = self.change_for(client, |shared| {
            let freed = shared.table.free_client(client.0, None);
            shared.table.remove_client(client.0);
            Ok(freed)
        });
        if removed.is_ok() {
            self.server.local.clients.remove(&client.0);
        }
        removed.unwrap_or_default()
    }

    /// Drops all that an owner holds and awaits.
    pub fn free_owner(&mut self, owner: &Owner) -> Freed {
        self.change_for(owner.client, |shared| Ok(shared.table.free_owner(owner.key())))
            .unwrap_or_default()
    }

    /// Drops all that anybody holds and awaits on a file that has been deleted. NLM clients are
    /// not told, so the gate should refuse its handles from now on.
    pub fn free_file(&mut self, file: &[u8]) -> Freed {
        self.server.nlm.refuse_deferred(file);
        self.change(|shared| shared.table.free_file(file))
    }

    /// A lock that would keep the owner from taking this one. During grace, finding none is
    /// [`Refusal::Grace`], as it is for NLM's TEST.
    pub fn test(
        &self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
    ) -> Result<Option<Conflict>, Refusal> {
        self.check_running()?;
        match self.server.shared.test_failure(Some(owner.key()), Span { file, range, mode }) {
            None => Ok(None),
            Some(TestFailure::Grace) => Err(Refusal::Grace),
            Some(TestFailure::Lock(found)) => {
                Ok(Some(Conflict::of(self.server.nlm.hosts(), found)))
            }
        }
    }

    /// Takes a lock if it is free, by POSIX's rules.
    pub fn lock(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
    ) -> Result<(), Refusal> {
        self.take(owner, Span { file, range, mode }, false)
    }

    /// Takes a lock again during grace. The embedder must know that its client may.
    pub fn reclaim(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
    ) -> Result<(), Refusal> {
        self.take(owner, Span { file, range, mode }, true)
    }

    fn take(&mut self, owner: &Owner, span: Span<'_>, reclaim: bool) -> Result<(), Refusal> {
        self.change_for(owner.client, |shared| {
            shared.grace.admit(reclaim)?;
            shared.table.lock(owner.key(), span, None, OnConflict::Refuse).map(|_| ())
        })
    }

    /// Takes a lock, and waits in line for it if need be.
    ///
    /// `done` is called once, now or later, with the lock or the reason why not. It runs inside
    /// the machine and must not block. Only [`Self::cancel`] or freeing ends a wait.
    pub fn wait(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
        done: impl FnOnce(Result<(), Refusal>) + Send + 'static,
    ) {
        let locked = self.change_for(owner.client, |shared| {
            shared.grace.admit(false)?;
            shared.table.lock(owner.key(), Span { file, range, mode }, None, OnConflict::Wait)
        });
        match locked {
            Ok(Locked::Later(waiter)) => {
                self.server.local.waiters.entry(waiter).or_default().push(Callback::new(done));
            }
            Ok(Locked::Now) => self.when_stored(|| done(Ok(()))),
            Err(refusal) => done(Err(refusal)),
        }
    }

    /// Ends a wait with [`Refusal::Cancelled`], or fails with [`Refusal::AlreadyGranted`].
    pub fn cancel(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
    ) -> Result<(), Refusal> {
        self.change_for(owner.client, |shared| {
            shared.table.cancel(owner.key(), Span { file, range, mode })
        })
    }

    /// Releases whatever the owner holds in the range. It fails only if cutting a hole would
    /// pass twice a limit; the hole then stays locked.
    pub fn unlock(&mut self, owner: &Owner, file: &[u8], range: Range) -> Result<(), Refusal> {
        self.change_for(owner.client, |shared| {
            match shared.table.unlock(owner.key(), file, range) {
                Unlocked::Nothing | Unlocked::Freed => Ok(()),
                Unlocked::StillLocked(limit) => Err(limit.into()),
            }
        })
    }

    /// Takes a share reservation. Equal ones stack.
    pub fn share(&mut self, owner: &Owner, file: &[u8], share: Share) -> Result<(), Refusal> {
        self.reserve(owner, file, share, false)
    }

    /// Takes a share reservation again during grace.
    pub fn reclaim_share(
        &mut self,
        owner: &Owner,
        file: &[u8],
        share: Share,
    ) -> Result<(), Refusal> {
        self.reserve(owner, file, share, true)
    }

    fn reserve(
        &mut self,
        owner: &Owner,
        file: &[u8],
        share: Share,
        reclaim: bool,
    ) -> Result<(), Refusal> {
        self.change_for(owner.client, |shared| {
            shared.grace.admit(reclaim)?;
            shared.table.share(owner.key(), file, share)
        })
    }

    /// Undoes one equal share reservation, if the owner has one.
    pub fn unshare(&mut self, owner: &Owner, file: &[u8], share: Share) {
        _ = self.change_for(owner.client, |shared| {
            shared.table.unshare(owner.key(), file, share);
            Ok(())
        });
    }

    /// Whether reading these bytes is free of others' exclusive locks, and of shares that deny it.
    /// During grace nothing is certain, so finding no conflict is [`Refusal::Grace`].
    pub fn check_read(&self, actor: Actor<'_>, file: &[u8], range: Range) -> Result<(), Refusal> {
        self.check(actor, Span { file, range, mode: Mode::Shared }, Access::Read)
    }

    /// The same for writing, which any lock of another is in the way of.
    pub fn check_write(&self, actor: Actor<'_>, file: &[u8], range: Range) -> Result<(), Refusal> {
        self.check(actor, Span { file, range, mode: Mode::Exclusive }, Access::Write)
    }

    fn check(&self, actor: Actor<'_>, span: Span<'_>, access: Access) -> Result<(), Refusal> {
        self.check_running()?;
        let LockServer { shared, nlm, .. } = &*self.server;
        let (owner, address) = match actor {
            Actor::Owner(owner) => (Some(owner.key()), None),
            Actor::Address(address) => (None, Some(address.to_canonical())),
            Actor::Stranger => (None, None),
        };
        let is_other =
            |client| address.is_none() || nlm.hosts().host(client).map(Host::address) != address;
        if shared.table.forbids(owner, span, access, is_other) {
            return Err(Refusal::Conflict);
        }
        if shared.grace.is_on() { Err(Refusal::Grace) } else { Ok(()) }
    }

    /// Whether only reclaims are granted at present.
    pub fn in_grace(&self) -> bool {
        self.server.shared.grace.is_on()
    }

    /// Makes sure of a whole grace period from now, for the embedder's clients to reclaim in.
    /// After a restart, call it before the server runs. NLM clients keep what they hold.
    pub fn start_grace(&mut self) {
        let LockServer { shared, io, .. } = self.server;
        shared.extend_grace(io.now(), &mut io.events);
        self.server.finish();
    }

    /// Keeps grace from ending, for example until all NFSv4 clients have finished, and the
    /// embedder has stored which have not. `None` if there is no grace period.
    pub fn hold_grace(&mut self) -> Option<GraceHold> {
        let now = self.server.io.now();
        self.server.shared.grace.hold(now).then_some(GraceHold(()))
    }

    /// Lets grace end, once its time is up and no other hold is left.
    pub fn release_grace(&mut self, GraceHold(()): GraceHold) {
        self.server.shared.grace.release();
    }
}
