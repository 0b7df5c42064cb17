//! A blocking RPC client, for work that happens outside a machine's loop.

use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;
use std::time::{Duration, Instant};

use lockward_core::Transport;
use lockward_core::internal::Question;
use socket2::{Domain, SockAddr, Socket, Type};

/// A blocking RPC client that makes one call ([`Question`]) at a time.
#[derive(Debug)]
pub struct Client {
    socket: Socket,
    transport: Transport,
    timeout: Duration,
}

impl Client {
    /// Connects to `address`. `timeout` limits the connection attempt, and each later call.
    pub fn connect(
        address: SocketAddr,
        transport: Transport,
        timeout: Duration,
    ) -> io::Result<Self> {
        Self::open(&address.into(), transport, timeout)
    }

    /// Connects over TCP from a port below 1024, as a `secure` export requires. Without the
    /// privilege for that, connects from any port.
    pub fn connect_from_reserved_port(address: SocketAddr, timeout: Duration) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        let any: IpAddr = if address.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        // Close with a reset, so that TIME_WAIT does not use up the few reserved ports.
        socket.set_linger(Some(Duration::ZERO))?;
        for port in (665..1024).rev() {
            match socket.bind(&SocketAddr::new(any, port).into()) {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => {}
                _ => break,
            }
        }
        Self::start(socket, &address.into(), Transport::Tcp, timeout)
    }

    pub(crate) fn connect_unix(path: impl AsRef<Path>, timeout: Duration) -> io::Result<Self> {
        Self::open(&SockAddr::unix(path)?, Transport::Tcp, timeout)
    }

    fn open(address: &SockAddr, transport: Transport, timeout: Duration) -> io::Result<Self> {
        let kind = match transport {
            Transport::Udp => Type::DGRAM,
            Transport::Tcp => Type::STREAM,
        };
        let socket = Socket::new(Domain::from(i32::from(address.family())), kind, None)?;
        Self::start(socket, address, transport, timeout)
    }

    fn start(
        socket: Socket,
        address: &SockAddr,
        transport: Transport,
        timeout: Duration,
    ) -> io::Result<Self> {
        socket.connect_timeout(address, timeout)?;
        socket.set_write_timeout(Some(timeout))?;
        Ok(Self { socket, transport, timeout })
    }

    /// Sends the call, without retransmission, and waits for the reply. An
    /// [`AnswerError`](lockward_core::internal::AnswerError) is returned as
    /// [`io::ErrorKind::InvalidData`].
    pub fn ask<T>(&mut self, mut question: Question<T>) -> io::Result<T> {
        let timed_out =
            || io::Error::new(io::ErrorKind::TimedOut, format!("no answer in {:?}", self.timeout));
        let began = Instant::now();
        let mut buffer = [0; 8192];
        self.socket.write_all(question.bytes(self.transport))?;
        loop {
            let remaining = self.timeout.checked_sub(began.elapsed()).ok_or_else(timed_out)?;
            self.socket.set_read_timeout(Some(remaining.max(Duration::from_millis(1))))?;
            let count = match self.socket.read(&mut buffer) {
                Ok(0) => {
                    let closed = "the connection was closed before the answer came";
                    return Err(io::Error::new(io::ErrorKind::UnexpectedEof, closed));
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(timed_out()),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result?,
            };
            let answer = question.receive(self.transport, &buffer[..count]);
            if let Some(answer) =
                answer.map_err(|e| io::Error::new(io::ErrorKind::InvalidData, e))?
            {
                return Ok(answer);
            }
        }
    }
}
