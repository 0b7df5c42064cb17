//! A back end for the lock server's [mirror](lockward_core::mirror), for file systems whose calls
//! block. It carries out each call on a worker thread.
//!
//! ```
//! # use lockward_core::{LockServer, Time};
//! use std::fs::File;
//! use std::sync::mpsc::Sender;
//! use lockward_sys::mirror::{Mirror, Task};
//!
//! /// `tasks` leads to the event loop, which runs each task on the server.
//! fn mirror_onto_one_file(server: &mut LockServer, tasks: Sender<Task>) {
//!     let open = |_identity: &[u8]| File::options().read(true).write(true).open("/srv/only-file");
//!     Mirror::new(open).attach(server, move |task| _ = tasks.send(task));
//! }
//! ```

mod ofd;

use std::collections::HashMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak, mpsc};
use std::time::Duration;
use std::{fmt, io, mem, thread};

use lockward_core::mirror::{Call, Denial, Failure, FailureKind, Operation};
use lockward_core::{LockServer, Mode, Range, Time};
use nix::errno::Errno;
use nix::sys::resource::{Resource, getrlimit};

use crate::workers::Workers;

const MAX_CLOSE_TIME: Duration = Duration::from_secs(5);

/// Work for the lock server's event loop.
pub type Task = Box<dyn FnOnce(&mut LockServer, Time) + Send>;

/// An open file that can be locked, as one owner and by the POSIX rules. The methods may block on the
/// file system, but must not wait for another lock. A method that fails must change nothing.
///
/// [`File`](std::fs::File) implements this with open file description locks (`F_OFD_SETLK`).
pub trait Lockable: Send + 'static {
    /// Checks that no other owner's lock conflicts with this lock.
    fn test_range(&mut self, range: Range, mode: Mode) -> Result<(), Denial>;

    /// Holds exactly this mode on the range.
    fn lock_range(&mut self, range: Range, mode: Mode) -> Result<(), Denial>;

    /// Holds nothing on the range.
    fn unlock_range(&mut self, range: Range) -> Result<(), Denial>;
}

type Open = dyn Fn(&[u8]) -> io::Result<Box<dyn Lockable>> + Send + Sync;
type Files = Mutex<HashMap<Vec<u8>, OpenFile>>;

/// The way to open the files onto which a lock server mirrors its locks.
#[derive(Clone)]
pub struct Mirror {
    open: Arc<Open>,
    max_files: Option<usize>,
}

impl Mirror {
    /// `open` opens the file with an identity: its handle, or what the gate maps that handle to.
    ///
    /// It must open the file anew each time, and for reading and writing if that is possible.
    /// [`io::ErrorKind::NotFound`] and [`io::ErrorKind::StaleNetworkFileHandle`] give STALE_FH. It
    /// runs on a worker thread and may block. Without a gate, the identity is untrusted input.
    pub fn new<F: Lockable>(open: impl Fn(&[u8]) -> io::Result<F> + Send + Sync + 'static) -> Self {
        Self { open: Arc::new(move |identity| Ok(Box::new(open(identity)?))), max_files: None }
    }

    /// The most files that are open at once. A request for one more file is refused. Default: a
    /// third of the process's limit on open files.
    #[must_use]
    pub fn max_files(self, count: usize) -> Self {
        Self { max_files: Some(count), ..self }
    }

    /// Makes this the mirror of `server`, which must not have run yet. `post` must have each task run
    /// on that server. Dropping the server unlocks the real files, and waits for that for up to 5 s.
    pub fn attach(&self, server: &mut LockServer, post: impl Fn(Task) + Send + Sync + 'static) {
        let files = OwnedFiles::default();
        let workers = Workers::default();
        let shared = Arc::new(Shared {
            open: self.open.clone(),
            max_files: self.max_files.unwrap_or_else(default_max_files),
            open_count: Arc::default(),
            files: Arc::downgrade(&files.0),
            post: Box::new(post),
        });
        server.set_mirror(move |call| {
            // The core makes one call at a time for a file, so the job can own the file meanwhile.
            let file = files.take(call.file());
            let result = Err(failure(FailureKind::NoResources, "cannot start a thread"));
            let mut job = Job { shared: shared.clone(), call: Some(call), file, result };
            _ = workers.run(move || job.run());
        });
    }
}

impl fmt::Debug for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mirror").field("max_files", &self.max_files).finish_non_exhaustive()
    }
}

fn default_max_files() -> usize {
    let soft_limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(1024, |(soft, _)| soft);
    usize::try_from(soft_limit / 3).unwrap_or(usize::MAX)
}

fn lock(files: &Files) -> MutexGuard<'_, HashMap<Vec<u8>, OpenFile>> {
    files.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The open files that have no call under way.
#[derive(Default)]
struct OwnedFiles(Arc<Files>);

impl OwnedFiles {
    fn take(&self, identity: &[u8]) -> Option<OpenFile> {
        lock(&self.0).remove(identity)
    }
}

impl Drop for OwnedFiles {
    /// Closes the files on another thread, so that a file system that hangs cannot hold up a failover.
    fn drop(&mut self) {
        let files = mem::take(&mut *lock(&self.0));
        let (done, closed) = mpsc::channel::<()>();
        _ = thread::Builder::new().spawn(move || drop((files, done)));
        _ = closed.recv_timeout(MAX_CLOSE_TIME);
    }
}

struct Shared {
    open: Arc<Open>,
    max_files: usize,
    open_count: Arc<AtomicUsize>,
    /// The lock server owns the files. Once it has gone, each job closes its own file.
    files: Weak<Files>,
    post: Box<dyn Fn(Task) + Send + Sync>,
}

impl Shared {
    fn open(&self, identity: &[u8]) -> Result<OpenFile, Denial> {
        let slot = Slot(self.open_count.clone());
        let max = self.max_files;
        if slot.0.fetch_add(1, Relaxed) >= max {
            let cause = format!("{max} files are open already; raise the limit on open files");
            return Err(failure(FailureKind::NoResources, cause));
        }
        let file = (self.open)(identity).map_err(|error| io_failure(&error))?;
        Ok(OpenFile { file, _slot: slot })
    }
}

/// Counts one open file.
struct Slot(Arc<AtomicUsize>);

impl Drop for Slot {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

struct OpenFile {
    file: Box<dyn Lockable>,
    _slot: Slot,
}

impl Drop for OpenFile {
    /// Closing alone would leave the locks to a child process that has inherited the descriptor.
    fn drop(&mut self) {
        _ = self.file.unlock_range(Range::ALL);
    }
}

/// One call. The result is sent when the job is dropped, so that a job which never runs has one too.
struct Job {
    shared: Arc<Shared>,
    call: Option<Call>,
    file: Option<OpenFile>,
    result: Result<(), Denial>,
}

impl Job {
    fn run(&mut self) {
        let panicked = |_| Err(failure(FailureKind::Other, "the back end has panicked"));
        self.result = catch_unwind(AssertUnwindSafe(|| self.execute())).unwrap_or_else(panicked);
    }

    fn execute(&mut self) -> Result<(), Denial> {
        let Some(call) = &self.call else { return Ok(()) };
        if call.operation() == Operation::Close || self.shared.files.strong_count() == 0 {
            return Ok(());
        }
        let OpenFile { file, .. } = match &mut self.file {
            Some(open) => open,
            closed => closed.insert(self.shared.open(call.file())?),
        };
        match call.operation() {
            Operation::Test(range, mode) => file.test_range(range, mode),
            Operation::Lock(range, mode) => file.lock_range(range, mode),
            Operation::Unlock(range) => file.unlock_range(range),
            other => Err(failure(FailureKind::Other, format_args!("{other:?} is not supported"))),
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        let Some(call) = self.call.take() else { return };
        if let Some(file) = self.file.take()
            && call.operation() != Operation::Close
            && let Some(files) = self.shared.files.upgrade()
        {
            lock(&files).insert(call.file().into(), file);
        }
        let result = self.result.clone();
        (self.shared.post)(Box::new(|server, now| server.finish_mirror_call(now, call, result)));
    }
}

fn failure(kind: FailureKind, cause: impl fmt::Display) -> Denial {
    Denial::Failure(Failure::new(kind, cause))
}

fn io_failure(error: &io::Error) -> Denial {
    let errno = error.raw_os_error().map(Errno::from_raw);
    let kind = match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::StaleNetworkFileHandle => FailureKind::NoSuchFile,
        io::ErrorKind::ReadOnlyFilesystem => FailureKind::ReadOnly,
        io::ErrorKind::OutOfMemory => FailureKind::NoResources,
        _ if matches!(errno, Some(Errno::EMFILE | Errno::ENFILE | Errno::ENOLCK)) => {
            FailureKind::NoResources
        }
        _ => FailureKind::Other,
    };
    failure(kind, error)
}
