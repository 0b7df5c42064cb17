//! Locks for the embedding server's own owners, such as NFSv4 or SMB owners, in the NLM lock table.
//!
//! Local owners and NLM owners conflict with each other, unblock each other's waiters, and take
//! part in the same deadlock detection. They share the limits and the grace period. Local locks are
//! not stored: after a restart the embedder must have its clients reclaim them, and must keep its
//! own record of which clients may reclaim.
//!
//! ```
//! # use lockward_core::{Config, LockServer, Mode, Range, Refusal, Saved, Time};
//! # let (config, now) = (Config::builder("files").build()?, Time::ZERO);
//! # let mut server = LockServer::new(config, Saved::default(), [0; 16].into(), now);
//! let mut local = server.local(now);
//! let client = local.add_client();
//! let writer = client.owner("writer");
//! let reader = client.owner("reader");
//!
//! local.lock(&writer, b"file", Range::new(0, 10), Mode::Exclusive)?;
//! assert_eq!(local.lock(&reader, b"file", Range::ALL, Mode::Shared), Err(Refusal::Conflict));
//! local.remove_client(client);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use alloc::borrow::Cow;
use core::net::IpAddr;

use bytes::Bytes;

use crate::api::event::Freed;
use crate::api::outcome::Refusal;
use crate::base::callback::Callback;
use crate::base::name::{FileHandle, Host};
use crate::base::range::{Access, Mode, Range, Share};
use crate::nlm::Hosts;
use crate::server::LockServer;
use crate::server::local_owners::{self, Completion, Request};
use crate::state::SharedState;
use crate::state::table::{self, ClientId, Locked, OnConflict, Span, Unlocked};
use crate::storage::Release;

/// A client of the embedding server. Its owners share a limit, and can be freed together.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Client(ClientId);

impl Client {
    /// The owner with this name on this client. NLM clients see the name when they test a lock.
    pub fn owner(self, name: impl AsRef<[u8]>) -> Owner {
        Owner { client: self, name: Bytes::copy_from_slice(name.as_ref()) }
    }
}

/// A lock owner. One owner's locks never conflict with each other; they merge and split by the
/// POSIX rules. Cloning an owner is cheap.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Owner {
    client: Client,
    name: Bytes,
}

impl Owner {
    /// The client that this owner belongs to.
    pub fn client(&self) -> Client {
        self.client
    }

    /// The name that was given to [`Client::owner`].
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub(super) fn key(&self) -> table::Owner<'_> {
        table::Owner { client: self.client.0, number: 0, name: &self.name, mount: None }
    }
}

/// A conflicting lock.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// The owner of the lock.
    pub holder: Holder,
    /// The locked range.
    pub range: Range,
    /// The lock's mode.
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
        /// The client's id for the process.
        svid: i32,
    },
    /// One of the embedder's owners.
    Local(Owner),
    /// Another program, whose lock on the real file the [mirror](crate::mirror) has found.
    #[non_exhaustive]
    Foreign {
        /// The ID of its process, if that is known.
        process: Option<i32>,
    },
}

impl Holder {
    pub(crate) fn of(hosts: &Hosts, owner: table::Owner<'_>) -> Self {
        match hosts.host(owner.client) {
            Some(host) => Self::Nlm { host: host.clone(), svid: owner.number },
            None => Self::Local(Client(owner.client).owner(owner.name)),
        }
    }
}

/// The requester of a read or a write. The requester's own locks and shares never conflict with its
/// I/O.
#[doc(alias = "requester")]
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Actor<'a> {
    /// One of the embedder's owners.
    Owner(&'a Owner),
    /// An NFSv3 client. Its reads and writes name no owner, so all locks and shares from this
    /// address count as its own.
    Address(IpAddr),
    /// An anonymous requester, which holds no locks or shares.
    #[doc(alias = "anonymous")]
    Stranger,
}

/// Keeps a grace period from ending, until it is given to [`Local::release_grace`].
#[derive(Debug)]
#[must_use = "grace lasts until this is given to `Local::release_grace`"]
pub struct GraceHold(());

/// The lock table, as the embedding server uses it. From [`LockServer::local`].
///
/// A file is named by its identity: its handle, or what the [`gate`](crate::gate) maps that handle
/// to. A local request never waits for an [NFS server](crate::identity), so it finds a file's other
/// handles only if NLM clients have used its handle too.
#[derive(Debug)]
pub struct Local<'a> {
    pub(super) server: &'a mut LockServer,
}

impl Local<'_> {
    /// Makes a change, and processes its consequences, such as grants to waiters.
    fn change<T>(&mut self, change: impl FnOnce(&mut SharedState) -> T) -> T {
        let result = change(&mut self.server.shared);
        self.server.finish();
        result
    }

    /// Like [`Self::change`], but fails if the server has stopped or the client has been removed.
    fn change_for_client<T>(
        &mut self,
        client: Client,
        change: impl FnOnce(&mut SharedState) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        self.check_client(client)?;
        self.change(change)
    }

    fn check_client(&self, client: Client) -> Result<(), Refusal> {
        self.check_running()?;
        if self.server.local.clients.contains(&client.0) {
            Ok(())
        } else {
            Err(Refusal::UnknownClient)
        }
    }

    /// The file's name in the table, which differs if the NFS server has shown `file` to be an
    /// alias.
    fn name_of<'f>(&self, file: &'f [u8]) -> Cow<'f, [u8]> {
        let primary = self.server.nlm.identities.primary_of_alias(file);
        primary.map_or(Cow::Borrowed(file), |primary| Cow::Owned(primary.into()))
    }

    fn check_running(&self) -> Result<(), Refusal> {
        if self.server.io.storage.has_halted() { Err(Refusal::Stopped) } else { Ok(()) }
    }

    /// Calls `done` once every change so far would survive a restart. If the server stops first,
    /// `done` is dropped. It runs inside the machine and must not block.
    ///
    /// Wait for this before you confirm a lock or a share to a client. Otherwise a crash could
    /// restore a conflicting NLM lock that had just been released. [`Self::wait`] does this itself.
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

    /// Releases all of a client's locks, waiters and shares, and removes the client.
    pub fn remove_client(&mut self, client: Client) -> Freed {
        self.server.local.cancel_requests(|request| request.is_from(client));
        let removed = self.change_for_client(client, |shared| {
            let freed = shared.table.free_client(client.0, None);
            shared.table.remove_client(client.0);
            Ok(freed)
        });
        if removed.is_ok() {
            self.server.local.clients.remove(&client.0);
        }
        removed.unwrap_or_default()
    }

    /// Releases all of an owner's locks, waiters and shares.
    pub fn free_owner(&mut self, owner: &Owner) -> Freed {
        self.server.local.cancel_requests(|request| request.owner == *owner);
        self.change_for_client(owner.client, |shared| Ok(shared.table.free_owner(owner.key())))
            .unwrap_or_default()
    }

    /// Releases every lock, waiter and share on a file that has been deleted. NLM clients are not
    /// notified, so the gate should refuse the file's handles from now on.
    pub fn free_file(&mut self, file: &[u8]) -> Freed {
        let file = &*self.name_of(file);
        self.server.nlm.refuse_deferred(file);
        self.server.local.cancel_requests(|request| request.file.as_bytes() == file);
        self.change(|shared| shared.table.free_file(file))
    }

    /// Returns a lock that conflicts with the given one, if there is any. During a grace period,
    /// finding no conflict gives [`Refusal::Grace`], as it does for NLM's TEST. With a
    /// [mirror](crate::mirror), use [`Self::test_then`].
    pub fn test(
        &self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
    ) -> Result<Option<Conflict>, Refusal> {
        let file = &*self.name_of(file);
        self.check_running()?;
        let LockServer { shared, nlm, .. } = &*self.server;
        local_owners::test(shared, nlm.hosts(), owner, Span { file, range, mode })
    }

    /// Like [`Self::test`], but also asks the [mirror](crate::mirror), if there is one. `done` is
    /// called now or later, or is dropped if the server stops first. It runs inside the machine and
    /// must not block.
    pub fn test_then(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
        done: impl FnOnce(Result<Option<Conflict>, Refusal>) + Send + 'static,
    ) {
        self.request(owner, Span { file, range, mode }, Completion::Test(Callback::new(done)));
    }

    /// Like [`Self::lock`], but also asks the [mirror](crate::mirror), if there is one. `done` is
    /// called as for [`Self::test_then`], and gets `Ok` only [when it is safe](Self::when_stored) to
    /// confirm the lock.
    pub fn lock_then(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
        done: impl FnOnce(Result<(), Refusal>) + Send + 'static,
    ) {
        self.request(owner, Span { file, range, mode }, Completion::Lock(Callback::new(done)));
    }

    fn request(&mut self, owner: &Owner, Span { file, range, mode }: Span<'_>, done: Completion) {
        let file = FileHandle::new(&self.name_of(file));
        let request = Request { owner: owner.clone(), file, range, mode, done };
        if let Err(refusal) = self.check_client(owner.client) {
            return request.refuse(refusal);
        }
        let LockServer { shared, io, nlm, local, .. } = self.server;
        local.run(shared, &mut io.storage, nlm.hosts(), request, None);
        self.server.finish();
    }

    /// Takes a lock without waiting, by the POSIX rules. With a [mirror](crate::mirror), use
    /// [`Self::lock_then`].
    pub fn lock(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
    ) -> Result<(), Refusal> {
        let file = &*self.name_of(file);
        self.take_lock(owner, Span { file, range, mode }, false)
    }

    /// Reclaims a lock during a grace period. The embedder must check that its client may reclaim.
    pub fn reclaim(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
    ) -> Result<(), Refusal> {
        let file = &*self.name_of(file);
        self.take_lock(owner, Span { file, range, mode }, true)
    }

    fn take_lock(&mut self, owner: &Owner, span: Span<'_>, reclaim: bool) -> Result<(), Refusal> {
        self.change_for_client(owner.client, |shared| {
            local_owners::lock(shared, owner, span, reclaim)
        })
    }

    /// Takes a lock, and waits in the queue if there is a conflict.
    ///
    /// `done` is called once, now or later, with `Ok` when the lock is granted or with the reason
    /// for the refusal. It runs inside the machine and must not block. A wait has no timeout: to
    /// end it, call [`Self::cancel`], or free its owner, client or file.
    pub fn wait(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
        done: impl FnOnce(Result<(), Refusal>) + Send + 'static,
    ) {
        let file = &*self.name_of(file);
        let locked = self.change_for_client(owner.client, |shared| {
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

    /// Cancels a wait or a [`Self::lock_then`], whose callback then gets [`Refusal::Cancelled`]. Fails with
    /// [`Refusal::AlreadyGranted`] if the owner already has the lock.
    pub fn cancel(
        &mut self,
        owner: &Owner,
        file: &[u8],
        range: Range,
        mode: Mode,
    ) -> Result<(), Refusal> {
        let file = &*self.name_of(file);
        self.server.local.cancel_requests(|request| {
            request.is_lock_on(owner, file) && (request.range, request.mode) == (range, mode)
        });
        self.change_for_client(owner.client, |shared| {
            shared.table.cancel(owner.key(), Span { file, range, mode })
        })
    }

    /// Releases whatever the owner holds in the range. This fails if it would split a lock in two
    /// and thereby exceed twice a limit. The range then stays locked. A [`Self::lock_then`] on the
    /// range that has not completed is cancelled.
    pub fn unlock(&mut self, owner: &Owner, file: &[u8], range: Range) -> Result<(), Refusal> {
        let file = &*self.name_of(file);
        self.server.local.cancel_requests(|request| {
            request.is_lock_on(owner, file) && request.range.overlaps(range)
        });
        self.change_for_client(owner.client, |shared| {
            match shared.table.unlock(owner.key(), file, range) {
                Unlocked::Nothing | Unlocked::Freed => Ok(()),
                Unlocked::StillLocked(limit) => Err(limit.into()),
            }
        })
    }

    /// Takes a share reservation. Equal reservations of one owner are counted, and each needs its
    /// own [`Self::unshare`].
    pub fn share(&mut self, owner: &Owner, file: &[u8], share: Share) -> Result<(), Refusal> {
        self.take_share(owner, file, share, false)
    }

    /// Reclaims a share reservation during a grace period.
    pub fn reclaim_share(
        &mut self,
        owner: &Owner,
        file: &[u8],
        share: Share,
    ) -> Result<(), Refusal> {
        self.take_share(owner, file, share, true)
    }

    fn take_share(
        &mut self,
        owner: &Owner,
        file: &[u8],
        share: Share,
        reclaim: bool,
    ) -> Result<(), Refusal> {
        let file = &*self.name_of(file);
        self.change_for_client(owner.client, |shared| {
            shared.grace.admit(reclaim)?;
            shared.table.share(owner.key(), file, share)
        })
    }

    /// Releases one equal share reservation, if the owner has any.
    pub fn unshare(&mut self, owner: &Owner, file: &[u8], share: Share) {
        let file = &*self.name_of(file);
        _ = self.change_for_client(owner.client, |shared| {
            shared.table.unshare(owner.key(), file, share);
            Ok(())
        });
    }

    /// Checks that no other owner holds an overlapping exclusive lock or a deny-read share. During
    /// a grace period a lock may still be reclaimed, so finding no conflict gives
    /// [`Refusal::Grace`].
    pub fn check_read(&self, actor: Actor<'_>, file: &[u8], range: Range) -> Result<(), Refusal> {
        let file = &*self.name_of(file);
        self.check_io(actor, Span { file, range, mode: Mode::Shared }, Access::Read)
    }

    /// Checks that no other owner holds an overlapping lock or a deny-write share. During a grace
    /// period a lock may still be reclaimed, so finding no conflict gives [`Refusal::Grace`].
    pub fn check_write(&self, actor: Actor<'_>, file: &[u8], range: Range) -> Result<(), Refusal> {
        let file = &*self.name_of(file);
        self.check_io(actor, Span { file, range, mode: Mode::Exclusive }, Access::Write)
    }

    fn check_io(&self, actor: Actor<'_>, span: Span<'_>, access: Access) -> Result<(), Refusal> {
        self.check_running()?;
        let LockServer { shared, nlm, .. } = &*self.server;
        let mut owner = None;
        let mut address = None;
        match actor {
            Actor::Owner(actor) => owner = Some(actor.key()),
            Actor::Address(actor) => address = Some(actor.to_canonical()),
            Actor::Stranger => {}
        }
        let is_other =
            |client| address.is_none() || nlm.hosts().host(client).map(Host::address) != address;
        if shared.table.conflicts_with_io(owner, span, access, is_other) {
            return Err(Refusal::Conflict);
        }
        if shared.grace.is_active() { Err(Refusal::Grace) } else { Ok(()) }
    }

    /// Whether the server is in a grace period, and so grants only reclaims.
    pub fn in_grace(&self) -> bool {
        self.server.shared.grace.is_active()
    }

    /// Ensures a full grace period from now, in which the embedder's clients can reclaim. After a
    /// restart, call this before the server runs. NLM clients keep what they hold.
    pub fn start_grace(&mut self) {
        let LockServer { shared, io, .. } = self.server;
        shared.extend_grace(io.now(), &mut io.events);
        self.server.finish();
    }

    /// Keeps the grace period from ending, for example until all NFSv4 clients have finished
    /// reclaiming, and the embedder has stored which of them have not. Returns `None` if there is
    /// no grace period.
    pub fn hold_grace(&mut self) -> Option<GraceHold> {
        let now = self.server.io.now();
        if self.server.shared.grace.hold(now) { Some(GraceHold(())) } else { None }
    }

    /// Releases a hold. The grace period ends once its time is up and no other hold is left.
    pub fn release_grace(&mut self, GraceHold(()): GraceHold) {
        self.server.shared.grace.release();
    }
}
