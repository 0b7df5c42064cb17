//! Connects to the rpcbind of this network namespace, and never to that of another.

use std::io;
use std::net::Ipv4Addr;
use std::time::Duration;

use lockward_core::Transport;
use lockward_core::internal::Question;
use lockward_core::portmap::{self, Registration};

use super::{Error, SOCKET, TIMEOUT};
use crate::client::Client;

/// How long rpcbind may take to start. This is also the default timeout of libtirpc's calls.
const START_TIMEOUT: Duration = Duration::from_secs(25);

pub(super) struct Rpcbind {
    client: Client,
    xid: u32,
}

impl Rpcbind {
    /// Connects to port 111, which is enough for queries. Most rpcbind installations refuse SET and
    /// UNSET on this transport.
    pub(super) fn over_tcp() -> Result<Self, Error> {
        let port = (Ipv4Addr::LOCALHOST, portmap::PORT).into();
        match Client::connect(port, Transport::Tcp, TIMEOUT) {
            Ok(client) => Ok(Self { client, xid: 0 }),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(Error::Io(error)),
            Err(_) => Err(Error::NotRunning),
        }
    }

    /// Connects for SET and UNSET. A Unix socket is preferred, because only there does rpcbind
    /// learn our user ID, which it records as the owner of a registration.
    pub(super) fn connect() -> Result<Self, Error> {
        let mut over_tcp = Self::over_tcp()?;
        // An abstract socket belongs to one network namespace, as port 111 does. But any user can
        // bind its name, so trust it only if it lists the same registrations as port 111.
        if let Some(mut local) = Self::over_unix(&format!("\0{SOCKET}"))
            && over_tcp.confirm(&mut local, Self::has_same_list)
        {
            return Ok(local);
        }
        // The socket file is shared between network namespaces, so it may lead to another rpcbind.
        if let Some(mut local) = Self::over_unix(SOCKET)
            && over_tcp.confirm(&mut local, Self::is_same_process)
        {
            return Ok(local);
        }
        Ok(over_tcp)
    }

    /// Like [`Self::connect`], but first waits for an rpcbind that starts on demand. systemd may
    /// listen only on the socket file, and then port 111 stays closed until that file is used.
    pub(super) fn activate() -> Result<Self, Error> {
        let port = (Ipv4Addr::LOCALHOST, portmap::PORT).into();
        match Client::connect(port, Transport::Tcp, START_TIMEOUT) {
            Ok(mut client) => drop(client.ask(Registration::list(0))?),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => return Err(Error::Io(error)),
            Err(_) => {
                // The file may lead to another network namespace, so the reply proves nothing.
                if let Ok(mut client) = Client::connect_unix(SOCKET, START_TIMEOUT) {
                    _ = client.ask(Registration::list(0));
                }
            }
        }
        Self::connect()
    }

    fn over_unix(path: &str) -> Option<Self> {
        Some(Self { client: Client::connect_unix(path, TIMEOUT).ok()?, xid: 0 })
    }

    /// Runs `test` on both connections. It retries, because another client's call between two of
    /// the test's queries can make it fail.
    fn confirm(
        &mut self,
        other: &mut Self,
        test: fn(&mut Self, &mut Self) -> io::Result<bool>,
    ) -> bool {
        for _ in 0..3 {
            match test(self, other) {
                Ok(true) => return true,
                Ok(false) => {}
                Err(_) => break,
            }
        }
        false
    }

    fn has_same_list(&mut self, other: &mut Self) -> io::Result<bool> {
        Ok(self.ask(Registration::list)? == other.ask(Registration::list)?)
    }

    /// Whether both connections lead to one process. Two freshly started rpcbinds have equal lists,
    /// so this uses the call statistics: a call on one connection raises the count that is read on
    /// the other only if one process serves both.
    fn is_same_process(&mut self, other: &mut Self) -> io::Result<bool> {
        let before = other.ask(Registration::count_time_calls)?;
        self.ask(Registration::time)?;
        let after = other.ask(Registration::count_time_calls)?;
        Ok(after != before && self.ask(Registration::count_time_calls)? == after)
    }

    /// Makes one RPC call, which `question` builds from the next xid.
    pub(super) fn ask<T>(&mut self, question: impl FnOnce(u32) -> Question<T>) -> io::Result<T> {
        self.xid = self.xid.wrapping_add(1);
        self.client.ask(question(self.xid))
    }
}
