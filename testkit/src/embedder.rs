//! The embedder's own code in a test.

use std::fmt;

use fastrand::Rng;
use lockward_core::local::Local;
use lockward_core::{LockServer, Time};

use crate::Lock;
use crate::judge::{Holder, Judge};

/// Code that runs beside the lock server: local owners, a gate that answers later, or a mirror's back
/// end. The value outlives each crash, as your server's own clients would.
///
/// A run can be replayed only if this code takes all its time and chance from the [`Context`].
///
/// ```
/// use lockward_core::local::Owner;
/// use lockward_testkit::{Context, Embedder, Lock, Range, Setup, simulate};
///
/// /// Locks a file now and then, and forgets to reclaim its lock after a restart.
/// #[derive(Default)]
/// struct Backup(Option<Owner>);
///
/// impl Embedder for Backup {
///     fn start(&mut self, context: &mut Context<'_>) {
///         self.0 = Some(context.local().add_client().owner("backup"));
///     }
///
///     fn step(&mut self, context: &mut Context<'_>) {
///         let lock = Lock::shared("file", Range::ALL);
///         if let Some(owner) = &self.0
///             && context.random(100) == 0
///             && context.local().lock(owner, b"file", lock.range(), lock.mode()).is_ok()
///         {
///             context.hold("backup", &lock);
///         }
///     }
/// }
///
/// assert!(simulate(0..100, || Setup::new().embedder(Backup::default())).is_err());
/// ```
pub trait Embedder: 'static {
    /// A new lock server has been created, and has had no input yet. Set its gate and mirror here, and
    /// start a grace period if your own clients must reclaim.
    fn start(&mut self, context: &mut Context<'_>);

    /// Called after each action of a client, and every 100 ms of virtual time.
    fn step(&mut self, context: &mut Context<'_>) {
        _ = context;
    }
}

/// What an [`Embedder`] can reach: the lock server, the clock, the seeded random numbers and the judge.
pub struct Context<'a> {
    pub(crate) server: &'a mut LockServer,
    pub(crate) now: Time,
    pub(crate) rng: &'a mut Rng,
    pub(crate) judge: &'a mut Judge,
}

impl Context<'_> {
    /// The lock server that is running now.
    pub fn server(&mut self) -> &mut LockServer {
        self.server
    }

    /// The lock table, for your own owners.
    pub fn local(&mut self) -> Local<'_> {
        self.server.local(self.now)
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// A number from 0 up to but not including `end`, which follows from the seed.
    ///
    /// # Panics
    ///
    /// Panics if `end` is 0.
    pub fn random(&mut self, end: u64) -> u64 {
        self.rng.u64(..end)
    }

    /// Tells the judge that your owner now believes that it holds `lock`, in place of whatever it had
    /// on those bytes. Call this when you would confirm the lock to your client. `lock` names the file
    /// by any of its handles.
    pub fn hold(&mut self, owner: &str, lock: &Lock) {
        self.judge.take(self.now, &Holder::Local(owner.into()), lock);
    }

    /// Tells the judge that your owner no longer relies on the bytes of `lock`. Call this before you
    /// unlock or downgrade them.
    pub fn release(&mut self, owner: &str, lock: &Lock) {
        let holder = Holder::Local(owner.into());
        self.note(format_args!("{holder} releases {lock}"));
        self.judge.release(&holder, lock);
    }

    /// Adds a line to the transcript.
    pub fn note(&mut self, line: impl fmt::Display) {
        self.judge.note(self.now, line);
    }
}

impl fmt::Debug for Context<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context").field("now", &self.now).finish_non_exhaustive()
    }
}
