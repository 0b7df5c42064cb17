//! The settings of the library's server.

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use lockward_core::gate::{Inquiry, Verdict};
use lockward_core::identity::NfsServer;
use lockward_core::{ConfigBuilder, LockServer, Time};
use lockward_store::Store;
use lockward_sys::mirror::{Lockable, Mirror};

use super::setup::{BoxError, Options};
use super::{Error, Handle, Portmap, Server, supervisor};
use crate::runtime::Runtime;
use crate::state_dir::StoreChoice;

type Configure = Box<dyn Fn(ConfigBuilder) -> ConfigBuilder + Send>;

/// Configures and starts a [`Server`]. The defaults are those of `lockward serve`, and each method
/// names the flag that it stands for.
///
/// ```no_run
/// use std::time::Duration;
/// use lockward::{Limit, Server};
///
/// let locks = Server::builder()
///     .name("files.example.org")
///     .state_dir("/var/lib/files/locks")
///     .register_nfs(2049)
///     .register_mount(2049)
///     .grace(Duration::from_secs(45))
///     .config(|config| config.durable_locks(true).limit(Limit::LocksPerHost, 5_000))
///     .metrics("127.0.0.1:9645".parse()?)
///     .start()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Default)]
#[must_use]
pub struct Builder {
    pub(super) state_dir: Option<PathBuf>,
    pub(super) name: Option<String>,
    /// The outer `None` leaves the choice to the default.
    pub(super) nfs_server: Option<Option<NfsServer>>,
    pub(super) configure: Vec<Configure>,
    pub(super) custom_store: Option<Box<dyn Store>>,
    pub(super) after_bind: Option<Box<dyn FnOnce() -> Result<(), BoxError> + Send>>,
    pub(super) stops_on_signals: bool,
    pub(super) raises_file_limit: bool,
    #[cfg(feature = "logger")]
    pub(super) logs_to_stderr: bool,
    pub(super) options: Options,
}

/// Being found.
impl Builder {
    /// The name under which clients mount this server, which its reboot notifications carry
    /// (`--name`). Default: the host name.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Adds an IP address to listen on (`--listen`). Default: all.
    pub fn listen(mut self, address: IpAddr) -> Self {
        self.options.listen.push(address);
        self
    }

    /// The port for NLM and NSM, over UDP and TCP (`--port`). 0 picks a free port. Default: 4045.
    pub fn port(mut self, port: u16) -> Self {
        self.options.port = Some(port);
        self
    }

    /// How the ports are published to clients (`--portmap`). Default: [`Portmap::Auto`].
    pub fn portmap(mut self, portmap: Portmap) -> Self {
        self.options.portmap = portmap;
        self
    }

    /// Lists NFS version 3 at this TCP port in the portmapper (`--register`).
    pub fn register_nfs(mut self, port: u16) -> Self {
        self.options.nfs_port = Some(port);
        self
    }

    /// Lists MOUNT version 3 at this TCP port in the portmapper (`--register`).
    pub fn register_mount(mut self, port: u16) -> Self {
        self.options.mount_port = Some(port);
        self
    }
}

/// Files and locks.
impl Builder {
    /// How long clients have to reclaim their locks after a crash (`--grace`). Default: 90 seconds.
    pub fn grace(self, length: Duration) -> Self {
        self.config(move |config| config.grace(length))
    }

    /// Changes the core's other settings, such as durable locks, the allow list and the limits.
    pub fn config(
        mut self,
        change: impl Fn(ConfigBuilder) -> ConfigBuilder + Send + 'static,
    ) -> Self {
        self.configure.push(Box::new(change));
        self
    }

    /// The NFS server to ask which handles name the same file, or `None` to ask none (`--nfs`).
    /// Default: none if there is a [gate](Self::gate), and else the one in this host's portmapper.
    pub fn nfs_server(mut self, server: Option<NfsServer>) -> Self {
        self.nfs_server = Some(server);
        self
    }

    /// Sets the authorization hook, which sees each request that names a file. If a file can have
    /// several handles, the gate must map them to one identity with [`Verdict::AllowAs`].
    ///
    /// The gate runs in the event loop and must not block. If it needs I/O, it returns
    /// [`Verdict::Later`], and gives its decision to [`Handle::decide`].
    ///
    /// ```
    /// use lockward::gate::{Verdict, Veto};
    ///
    /// // Each handle is the number of an export, and then the file's own 12 bytes.
    /// let builder = lockward::Server::builder().gate(|inquiry, _| match inquiry.handle {
    ///     [_export, file @ ..] if file.len() == 12 => Verdict::AllowAs(file.into()),
    ///     _ => Verdict::Refuse(Veto::StaleHandle),
    /// });
    /// ```
    pub fn gate(
        mut self,
        gate: impl Fn(&Inquiry<'_>, &Handle) -> Verdict + Send + Sync + 'static,
    ) -> Self {
        self.options.gate = Some(Arc::new(gate));
        self
    }

    /// Holds each byte-range lock on the real file too, so that NFS clients conflict with processes on
    /// this host, with Samba, and with the clients of other servers that export the same directory.
    ///
    /// `open` opens the file with an identity, as [`Mirror::new`] describes.
    ///
    /// ```
    /// # fn path_of(handle: &[u8]) -> std::io::Result<std::path::PathBuf> { Ok("file".into()) }
    /// use std::fs::File;
    ///
    /// let builder = lockward::Server::builder()
    ///     .mirror(|handle| File::options().read(true).write(true).open(path_of(handle)?));
    /// ```
    pub fn mirror<F: Lockable>(
        self,
        open: impl Fn(&[u8]) -> io::Result<F> + Send + Sync + 'static,
    ) -> Self {
        self.mirror_with(Mirror::new(open))
    }

    /// Like [`Self::mirror`], with a [`Mirror`] whose settings you have changed.
    pub fn mirror_with(mut self, mirror: Mirror) -> Self {
        self.options.mirror = Some(mirror);
        self
    }

    /// Runs `prepare` in the event loop of each new lock server, before that server takes any request:
    /// at the start, and at each failover. This is the place for
    /// [`Local::start_grace`](crate::local::Local::start_grace).
    pub fn on_start(
        mut self,
        prepare: impl Fn(&mut LockServer, Time, &Handle) + Send + Sync + 'static,
    ) -> Self {
        self.options.on_start = Some(Arc::new(prepare));
        self
    }
}

/// The store.
impl Builder {
    /// The directory for the stored state and the control socket (`--state-dir`). Default:
    /// `/var/lib/lockward` as root, and else `$XDG_STATE_HOME/lockward`. The operator's commands have
    /// the same default.
    pub fn state_dir(mut self, path: impl AsRef<Path>) -> Self {
        self.state_dir = Some(path.as_ref().into());
        self
    }

    /// Stores nothing (`--store memory`). Use this only if the files end with the process too.
    pub fn memory_store(mut self) -> Self {
        self.options.store = StoreChoice::Memory;
        self
    }

    /// Keeps the state in a store of your own, and not in the state directory.
    pub fn store(mut self, store: impl Store) -> Self {
        self.options.store = StoreChoice::Custom;
        self.custom_store = Some(Box::new(store));
        self
    }

    /// Allows another store or name than at the last start, even if the server then forgets clients
    /// that hold locks (`--forget-clients`).
    pub fn forget_clients(mut self) -> Self {
        self.options.may_forget_clients = true;
        self
    }
}

/// Failover.
#[cfg(feature = "postgres")]
impl Builder {
    /// Keeps the state in PostgreSQL (`--store postgres://...`). Servers with the same name and
    /// database fail over to each other, and each starts as a standby.
    pub fn database(mut self, database: lockward_store::Database) -> Self {
        self.options.store = StoreChoice::Postgres(Box::new(database));
        self
    }

    /// How long a standby waits before it takes over from a silent server (`--lease`). Default: 10
    /// seconds.
    pub fn lease(mut self, length: Duration) -> Self {
        self.options.lease = Some(length);
        self
    }

    /// Runs `hook` just before this server becomes active (`--on-active`), for example to add the
    /// service's IP address and start serving NFS. If it fails, the server releases the lease.
    pub fn on_active(
        mut self,
        hook: impl Fn() -> Result<(), Box<dyn std::error::Error + Send + Sync>> + Send + 'static,
    ) -> Self {
        self.options.on_active = Some(Box::new(hook));
        self
    }

    /// Runs `hook` at the start, and whenever this server stops being active (`--on-standby`).
    pub fn on_standby(
        mut self,
        hook: impl Fn() -> Result<(), Box<dyn std::error::Error + Send + Sync>> + Send + 'static,
    ) -> Self {
        self.options.on_standby = Some(Box::new(hook));
        self
    }
}

/// The process. Nothing that affects the whole process happens unless one of these methods asks for
/// it.
impl Builder {
    /// The event loop (`--runtime`).
    pub fn runtime(mut self, runtime: Runtime) -> Self {
        self.options.runtime = runtime;
        self
    }

    /// Serves `/metrics`, `/health` and `/ready` over HTTP at this address (`--metrics`).
    pub fn metrics(mut self, address: SocketAddr) -> Self {
        self.options.metrics = Some(address);
        self
    }

    /// Makes SIGINT, SIGTERM and SIGHUP stop the server cleanly. Those signals then no longer end the
    /// process, so exit when [`Server::wait`] returns.
    pub fn stop_on_signals(mut self) -> Self {
        self.stops_on_signals = true;
        self
    }

    /// Installs a global `tracing` subscriber that writes to standard error, unless the process
    /// already has a subscriber. `RUST_LOG` sets the level, which is `info` by default.
    #[cfg(feature = "logger")]
    pub fn log_to_stderr(mut self) -> Self {
        self.logs_to_stderr = true;
        self
    }

    /// Tells systemd when the server is ready and when it stops, and feeds systemd's watchdog.
    pub fn notify_systemd(mut self) -> Self {
        self.options.notifies_systemd = true;
        self
    }

    /// Raises the soft limit on open files to the hard limit. Connections and mirrored files may use
    /// two thirds of the soft limit, which is often only 1,024.
    pub fn raise_file_limit(mut self) -> Self {
        self.raises_file_limit = true;
        self
    }

    /// Runs `hook` on the thread that calls [`Self::start`]: after the ports are bound, and before any
    /// thread is started or the state directory is opened. This is the place to drop privileges. With
    /// a database, the ports are bound only at a takeover.
    pub fn after_bind(
        mut self,
        hook: impl FnOnce() -> Result<(), Box<dyn std::error::Error + Send + Sync>> + Send + 'static,
    ) -> Self {
        self.after_bind = Some(Box::new(hook));
        self
    }

    /// Starts the server on threads of its own, and returns once it serves or stands by. That takes as
    /// long as loading the store. It may be called inside an async runtime.
    pub fn start(self) -> Result<Server, Error> {
        supervisor::start(self).map_err(Error)
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut builder = f.debug_struct("Builder");
        builder
            .field("name", &self.name)
            .field("state_dir", &self.state_dir)
            .finish_non_exhaustive()
    }
}
