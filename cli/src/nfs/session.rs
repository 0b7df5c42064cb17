//! Connections to an NFS server and its MOUNT service, and turning a path into a handle.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use lockward_core::internal::{
    Attributes, DirectoryName, NfsError, NfsQuestion, NfsRequests, Question,
};
use lockward_core::{FileHandle, Transport, portmap};
use lockward_sys::internal::{Client, random_seed};

use crate::args::{NFS_PORT, Server};
use crate::os::escape::escape_path;

/// NFS3_FHSIZE.
const MAX_HANDLE: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(10);
const PORTMAPPER_TIMEOUT: Duration = Duration::from_secs(3);

/// The NFS server's own error, if that is why a call has failed. After any other error the session
/// is of no more use.
pub(crate) fn nfs_error(error: &anyhow::Error) -> Option<NfsError> {
    error.downcast_ref().copied()
}

pub(crate) struct Session {
    address: SocketAddr,
    requests: NfsRequests,
    nfs: Client,
    mount: Option<Client>,
    /// The exports to unmount at the end.
    mounted: Vec<Vec<u8>>,
}

impl Session {
    /// Connects to the NFS server that the lock server asks, or else to the one on this host.
    pub(crate) fn open_usual(asked: Option<SocketAddr>) -> anyhow::Result<Self> {
        match asked {
            Some(address) => Self::connect(address, Some(address.port()), None),
            None => Self::connect((Ipv4Addr::LOCALHOST, 0).into(), None, None),
        }
    }

    /// Connects to the server in a `SERVER:/PATH`. `asked` is the NFS server that the lock server
    /// asks, whose port is used if the portmapper lists none.
    pub(crate) fn open(server: &Server, asked: Option<SocketAddr>) -> anyhow::Result<Self> {
        let Server { host, port } = server;
        let found = (host.as_str(), 0).to_socket_addrs();
        let mut failure = anyhow!("{host:?} has no address");
        for address in found.with_context(|| format!("cannot look up {host:?}"))? {
            match Self::connect(address, *port, asked.map(|asked| asked.port())) {
                Ok(session) => return Ok(session),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    fn connect(
        mut address: SocketAddr,
        port: Option<u16>,
        default_port: Option<u16>,
    ) -> anyhow::Result<Self> {
        let mut requests = NfsRequests::new(random_seed()?);
        let port = port.or_else(|| ask_portmapper(address, requests.find_nfs(address.ip())));
        address.set_port(port.or(default_port).unwrap_or(NFS_PORT));
        let nfs = Client::connect_from_reserved_port(address, TIMEOUT)
            .with_context(|| format!("no NFS server at {address}"))?;
        Ok(Self { address, requests, nfs, mount: None, mounted: Vec::new() })
    }

    /// Makes one NFS call.
    pub(crate) fn call<T>(
        &mut self,
        build: impl FnOnce(&mut NfsRequests) -> NfsQuestion<T>,
    ) -> anyhow::Result<T> {
        let answer = self.nfs.ask(build(&mut self.requests));
        Ok(answer
            .with_context(|| format!("the call to the NFS server at {} failed", self.address))??)
    }

    fn call_mount<T>(
        &mut self,
        build: impl FnOnce(&mut NfsRequests) -> Question<T>,
    ) -> anyhow::Result<T> {
        let mut client = match self.mount.take() {
            Some(client) => client,
            None => {
                // A server that registers nothing usually serves MOUNT on its NFS port.
                let mut address = self.address;
                let listed = ask_portmapper(address, self.requests.find_mount(address.ip()));
                address.set_port(listed.unwrap_or(address.port()));
                Client::connect_from_reserved_port(address, TIMEOUT)
                    .with_context(|| format!("no MOUNT service at {address}"))?
            }
        };
        let answer = client.ask(build(&mut self.requests)).context("the MOUNT call failed")?;
        self.mount = Some(client);
        Ok(answer)
    }

    /// The attributes of a file. `None` if the server gives an error for the handle.
    pub(crate) fn attributes(&mut self, handle: &FileHandle) -> anyhow::Result<Option<Attributes>> {
        // NLM lets a client lock a handle that NFSv3 cannot carry.
        if !(1..=MAX_HANDLE).contains(&handle.as_bytes().len()) {
            return Ok(None);
        }
        match self.call(|requests| requests.getattr(handle)) {
            Err(error) if nfs_error(&error).is_some() || is_rpc_error(&error) => Ok(None),
            result => result.map(Some),
        }
    }

    pub(crate) fn look_up(
        &mut self,
        directory: &FileHandle,
        name: &[u8],
    ) -> anyhow::Result<FileHandle> {
        self.call(|requests| requests.look_up(DirectoryName { directory, name }))
    }

    /// The paths of the exports.
    pub(crate) fn exports(&mut self) -> anyhow::Result<Vec<Vec<u8>>> {
        match self.call_mount(NfsRequests::exports) {
            // rclone has one export, and does not implement the procedure.
            Err(error) if is_rpc_error(&error) => Ok(vec!["/".into()]),
            result => result,
        }
    }

    /// The handle of an export's root.
    pub(crate) fn mount(&mut self, export: &[u8]) -> anyhow::Result<FileHandle> {
        let root = self.call_mount(|requests| requests.mount(export))?;
        let root = root.with_context(|| format!("cannot mount {}", escape_path(export)))?;
        self.mounted.push(export.into());
        Ok(root)
    }

    /// Mounts the export that contains `path`, and looks up the rest of the path.
    pub(crate) fn resolve(&mut self, path: &[u8]) -> anyhow::Result<(FileHandle, Attributes)> {
        let exports = self.exports()?;
        let containing = exports.iter().filter(|export| contains(export, path));
        let Some(export) = containing.max_by_key(|export| components(export).len()) else {
            let listed: Vec<_> = exports.iter().take(20).map(|path| escape_path(path)).collect();
            if listed.is_empty() {
                bail!("the server exports nothing to this host");
            }
            bail!("the path is in no export. The exports are: {}", listed.join(", "));
        };
        self.resolve_in(export, path)
    }

    /// Mounts `export`, which must contain `path`, and looks up the rest of the path.
    pub(crate) fn resolve_in(
        &mut self,
        export: &[u8],
        path: &[u8],
    ) -> anyhow::Result<(FileHandle, Attributes)> {
        let mut handle = self.mount(export)?;
        let mut attributes = self.call(|requests| requests.getattr(&handle))?;
        for name in components(path).into_iter().skip(components(export).len()) {
            handle = self.look_up(&handle, name).with_context(|| escape_path(name))?;
            attributes = self.call(|requests| requests.getattr(&handle))?;
            if attributes.is_symlink {
                bail!("{} is a symbolic link; give the path that it leads to", escape_path(name));
            }
        }
        Ok((handle, attributes))
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        // After a failed call there is no connection, and waiting for a new one is not worth it.
        while self.mount.is_some()
            && let Some(export) = self.mounted.pop()
        {
            _ = self.call_mount(|requests| requests.unmount(&export));
        }
    }
}

/// Whether `path` is `directory`, or is below it.
pub(crate) fn contains(directory: &[u8], path: &[u8]) -> bool {
    components(path).starts_with(&components(directory))
}

fn components(path: &[u8]) -> Vec<&[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(name, [] | [b'.'])).collect()
}

fn ask_portmapper(mut host: SocketAddr, question: Question<Option<u16>>) -> Option<u16> {
    host.set_port(portmap::PORT);
    Client::connect(host, Transport::Tcp, PORTMAPPER_TIMEOUT).ok()?.ask(question).ok()?
}

/// Whether the server has replied with an error of the RPC layer. That includes a reply that cannot
/// be decoded, because rclone answers an unknown procedure with a truncated PROG_MISMATCH.
pub(crate) fn is_rpc_error(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::InvalidData)
}
