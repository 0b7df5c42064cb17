//! What an embedder brings to a test.

use std::fmt;

use lockward_core::ConfigBuilder;
use lockward_core::gate::{Inquiry, Verdict};
use lockward_store::{Error, Memory, Store};

use crate::internal::story::OpenStore;
use crate::{Context, Embedder};

/// The settings, gate, store, files and local owners to test.
///
/// ```
/// use lockward_core::gate::Verdict;
/// use lockward_testkit::{Setup, simulate};
///
/// // The first byte of a handle is the export, and the rest names the file.
/// let setup = || {
///     Setup::new()
///         .config(|config| config.durable_locks(true))
///         .gate(|inquiry| Verdict::AllowAs(inquiry.handle[1..].into()))
///         .file(["1report", "2report"])
///         .file(["1notes"])
/// };
/// simulate(0..3, setup)?;
/// # Ok::<(), lockward_testkit::Failure>(())
/// ```
#[must_use]
pub struct Setup {
    pub(crate) config: ConfigBuilder,
    pub(crate) open_store: OpenStore,
    pub(crate) embedders: Vec<Box<dyn Embedder>>,
    pub(crate) files: Vec<Vec<Vec<u8>>>,
}

impl Default for Setup {
    fn default() -> Self {
        Self::new()
    }
}

impl Setup {
    /// The default settings, a store in memory that survives crashes, and no gate.
    pub fn new() -> Self {
        let memory = Memory::default();
        Self {
            config: lockward_core::Config::builder("server.test"),
            open_store: Box::new(move || Ok(Box::new(memory.clone()))),
            embedders: Vec::new(),
            files: Vec::new(),
        }
    }

    /// Changes the server's settings. No NFS server answers, so leave `nfs_server` unset.
    pub fn config(self, change: impl FnOnce(ConfigBuilder) -> ConfigBuilder) -> Self {
        Self { config: change(self.config), ..self }
    }

    /// Uses a store of your own. At each start of the server, the old store is dropped and `open` is
    /// called again. The first store must be empty.
    pub fn store<S: Store>(self, mut open: impl FnMut() -> Result<S, Error> + 'static) -> Self {
        Self { open_store: Box::new(move || Ok(Box::new(open()?))), ..self }
    }

    /// Sets a gate that decides at once. Each start of the server gets a clone. A gate that answers
    /// [`Verdict::Later`] belongs in an [`Embedder`].
    pub fn gate(self, gate: impl FnMut(&Inquiry<'_>) -> Verdict + Clone + Send + 'static) -> Self {
        self.embedder(Gate(gate))
    }

    /// Adds code of your own that runs beside the lock server, such as local owners.
    pub fn embedder(mut self, embedder: impl Embedder) -> Self {
        self.embedders.push(Box::new(embedder));
        self
    }

    /// Tells the judge that these handles name one file. The clients of
    /// [`simulate`](crate::simulate) lock the files that are declared here, each client through one of
    /// the handles. If none is declared, they lock one file with the handle `file`.
    ///
    /// # Panics
    ///
    /// Panics if there is no handle.
    pub fn file(mut self, handles: impl IntoIterator<Item: AsRef<[u8]>>) -> Self {
        let handles: Vec<_> = handles.into_iter().map(|handle| handle.as_ref().to_vec()).collect();
        assert!(!handles.is_empty(), "a file needs at least one handle");
        self.files.push(handles);
        self
    }
}

impl fmt::Debug for Setup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Setup").field("config", &self.config).finish_non_exhaustive()
    }
}

struct Gate<F>(F);

impl<F: FnMut(&Inquiry<'_>) -> Verdict + Clone + Send + 'static> Embedder for Gate<F> {
    fn start(&mut self, context: &mut Context<'_>) {
        context.server().set_gate(self.0.clone());
    }
}
