//! One connection or UDP socket, and the processes that call through it.

use std::io::{self, Read, Write};
use std::net::{self, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, bail, ensure};
use hdrhistogram::Histogram;
use lockward_testkit::internal::rpc::{Message, take_record};
use mio::net::{TcpStream, UdpSocket};
use mio::{Interest, Registry, Token};

use crate::Transport;
use crate::process::Process;

const RESEND_AFTER: Duration = Duration::from_millis(500);
const GIVE_UP_AFTER: Duration = Duration::from_secs(30);

enum Socket {
    Udp(UdpSocket),
    Tcp { stream: TcpStream, unsent: Vec<u8>, unread: Vec<u8> },
}

pub struct Channel {
    socket: Socket,
    processes: Vec<Process>,
    /// An xid is this times the count of processes, plus the index of the one that calls.
    serial: u32,
    buffer: Vec<u8>,
}

/// `None` if it would block.
fn unless_blocked(result: io::Result<usize>) -> io::Result<Option<usize>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
        result => result.map(Some),
    }
}

impl Channel {
    pub fn open(
        server: SocketAddr,
        transport: Transport,
        processes: Vec<Process>,
        registry: &Registry,
        token: usize,
    ) -> anyhow::Result<Self> {
        let socket = if transport == Transport::Udp {
            let any = if server.is_ipv4() {
                Ipv4Addr::UNSPECIFIED.into()
            } else {
                Ipv6Addr::UNSPECIFIED.into()
            };
            let mut socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
            socket.connect(server)?;
            registry.register(&mut socket, Token(token), Interest::READABLE)?;
            Socket::Udp(socket)
        } else {
            let stream = net::TcpStream::connect(server).context("cannot connect")?;
            stream.set_nodelay(true)?;
            stream.set_nonblocking(true)?;
            let mut stream = TcpStream::from_std(stream);
            registry.register(
                &mut stream,
                Token(token),
                Interest::READABLE | Interest::WRITABLE,
            )?;
            Socket::Tcp { stream, unsent: Vec::new(), unread: Vec::new() }
        };
        // An earlier row must not have used these xids, or its cached replies would be counted.
        let serial = UNIX_EPOCH.elapsed()?.as_micros() as u32;
        Ok(Self { socket, processes, serial, buffer: vec![0; 16 << 10] })
    }

    /// Says how many processes have begun.
    pub fn begin(&mut self) -> anyhow::Result<usize> {
        (0..self.processes.len()).try_for_each(|index| self.call(index))?;
        self.flush()?;
        Ok(self.processes.len())
    }

    fn call(&mut self, index: usize) -> io::Result<()> {
        let count = self.processes.len() as u32;
        self.serial = self.serial.wrapping_add(1) % (u32::MAX / count);
        let process = &mut self.processes[index];
        process.begin_call(self.serial * count + index as u32, Instant::now());
        match &mut self.socket {
            Socket::Udp(socket) => _ = unless_blocked(socket.send(process.call()))?,
            Socket::Tcp { unsent, .. } => {
                unsent.extend((1 << 31 | process.call().len() as u32).to_be_bytes());
                unsent.extend(process.call());
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Socket::Tcp { stream, unsent, .. } = &mut self.socket {
            while !unsent.is_empty()
                && let Some(sent) = unless_blocked(stream.write(unsent))?
            {
                unsent.drain(..sent);
            }
        }
        Ok(())
    }

    fn receive(&mut self) -> anyhow::Result<Vec<Vec<u8>>> {
        let (mut replies, buffer) = (Vec::new(), &mut self.buffer);
        // Once every call is answered, another read would only say that there is no more.
        while replies.len() < self.processes.len() {
            match &mut self.socket {
                Socket::Udp(socket) => match unless_blocked(socket.recv(buffer))? {
                    Some(length) => replies.push(buffer[..length].to_vec()),
                    None => break,
                },
                Socket::Tcp { stream, unread, .. } => match unless_blocked(stream.read(buffer))? {
                    Some(0) => bail!("the server has closed a connection"),
                    Some(length) => {
                        unread.extend(&buffer[..length]);
                        replies.extend(std::iter::from_fn(|| take_record(unread)));
                    }
                    None => break,
                },
            }
        }
        Ok(replies)
    }

    /// Takes replies, and makes the next calls. Says how many processes have finished.
    pub fn step(&mut self, end: Instant, nanos: &mut Histogram<u64>) -> anyhow::Result<usize> {
        let (replies, now, mut finished) = (self.receive()?, Instant::now(), 0);
        for reply in replies {
            let Message::Reply(xid, reply) = Message::decode(&reply) else { bail!("a stray call") };
            let index = xid as usize % self.processes.len();
            let Some(sent) = self.processes[index].take_reply(xid, reply)? else { continue };
            nanos.record((now - sent).as_nanos() as u64)?;
            match now >= end && self.processes[index].is_between_rounds() {
                true => finished += 1,
                false => self.call(index)?,
            }
        }
        self.flush()?;
        Ok(finished)
    }

    /// Repeats the datagrams that seem lost, and says how many.
    pub fn resend(&mut self) -> anyhow::Result<u64> {
        let mut count = 0;
        for process in &self.processes {
            let waited = process.sent.map_or(Duration::ZERO, |sent| sent.elapsed());
            ensure!(waited < GIVE_UP_AFTER, "a call has had no answer for {GIVE_UP_AFTER:?}");
            if let (Socket::Udp(socket), true) = (&self.socket, waited >= RESEND_AFTER) {
                unless_blocked(socket.send(process.call()))?;
                count += 1;
            }
        }
        Ok(count)
    }
}
