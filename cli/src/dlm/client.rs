//! The client side of a node's socket, as `dlm run`, `dlm status` and the supervisor use it.

use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::messages::{Reply, Request, SOCKET, encode_line};
use super::state_dir;
use crate::args::dlm::StateDirFlag;
use crate::os::unix_socket;

#[derive(Debug)]
pub(super) struct NodeConnection(BufReader<UnixStream>);

impl NodeConnection {
    pub(super) fn new(stream: UnixStream) -> Self {
        Self(BufReader::new(stream))
    }

    /// Connects to the node that runs in a state directory, and sends it `request`.
    pub(super) fn open(flag: &StateDirFlag, request: &Request) -> anyhow::Result<Self> {
        let directory = state_dir(flag)?;
        let mut stream = match unix_socket::connect(&directory, SOCKET) {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::ConnectionRefused) =>
            {
                bail!("no node is running in {}", directory.display())
            }
            result => result
                .with_context(|| format!("cannot reach the node in {}", directory.display()))?,
        };
        stream.write_all(&encode_line(request)?).context("the node closed the connection")?;
        Ok(Self::new(stream))
    }

    pub(super) fn set_read_timeout(&self, timeout: Option<Duration>) -> std::io::Result<()> {
        self.0.get_ref().set_read_timeout(timeout)
    }

    /// Whether the node has sent something that [`Self::next`] has not returned yet.
    pub(super) fn is_readable(&self) -> bool {
        let mut socket = [PollFd::new(self.as_fd(), PollFlags::POLLIN)];
        !self.0.buffer().is_empty() || poll(&mut socket, PollTimeout::ZERO) == Ok(1)
    }

    pub(super) fn next(&mut self) -> anyhow::Result<Reply> {
        let mut line = String::new();
        match self.0.read_line(&mut line) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                bail!("the node does not answer")
            }
            Ok(1..) => serde_json::from_str(&line)
                .context("cannot parse the reply; the node may run another version of Lockward"),
            _ => bail!("the node has stopped"),
        }
    }

    /// Tells the node that the command and all its descendants have ended, which releases the lock.
    pub(super) fn release_lock(&mut self) {
        _ = self.0.get_mut().write_all(b"\n");
    }
}

impl AsFd for NodeConnection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_ref().as_fd()
    }
}
