//! A node of the cluster lock manager, on tokio.
//!
//! ```
//! use lockward_core::dlm::{Config, Mode, Resource, Wait};
//! use lockward_store::dlm::FileArbiter;
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! let config = Config::builder("1".parse()?, "127.0.0.1:0".parse()?).build()?;
//! let arbiter = FileArbiter::open(directory.path().join("arbiter"))?;
//! let (driver, cluster) = lockward_tokio::dlm::join(config, arbiter, ())?;
//! let handle = driver.handle();
//! let running = tokio::spawn(driver.run());
//!
//! let mut guard = cluster.lock(Resource::named("index"), Mode::ProtectedRead, Wait::Default).await?;
//! let reader = guard.token();
//! guard.convert(Mode::Exclusive, Wait::Default).await?;
//! assert!(guard.is_held() && guard.token() > reader);
//! drop(guard);
//!
//! cluster.leave().await;
//! handle.stop();
//! running.await??;
//! # Ok(())
//! # }
//! ```

use lockward_core::dlm::Config;
use lockward_store::Memory;
use lockward_store::dlm::Arbiter;
pub use lockward_sys::dlm::{Application, Cluster, Guard, Member, Replay};

use crate::{Driver, StartError};

/// Creates a cluster node: binds its listener and checks the arbiter, which blocks. The node joins
/// the cluster once the driver runs.
///
/// # Panics
///
/// Panics unless it is called in a tokio runtime that has I/O enabled.
pub fn join(
    config: Config,
    arbiter: impl Arbiter,
    application: impl Application,
) -> Result<(Driver<Member>, Cluster), StartError> {
    lockward_sys::dlm::start(config, arbiter, application, |sockets, make| {
        let driver = Driver::new(sockets, Memory::default(), |_, seed, now| make(seed, now))?;
        Ok((driver.handle().0, driver))
    })
}
