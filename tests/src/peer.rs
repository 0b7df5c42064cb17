//! A client machine on real sockets.

use std::io::{self, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use lockward_core::Transport;
use socket2::{Domain, Socket, Type};

use crate::nlm::{Ask, Status};
use crate::responder::{Arrival, Responder};
use crate::wire::{self, Call, Message, Reply};

/// How long to wait for what must happen. Long, as it is only ever spent on a failure.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Polls until `found` gives something.
#[track_caller]
pub fn until<T>(what: &str, found: impl FnMut() -> Option<T>) -> T {
    within(PATIENCE, what, found)
}

#[track_caller]
pub fn within<T>(patience: Duration, what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(value) = found() {
            return value;
        }
        assert!(began.elapsed() < patience, "not within {patience:?}: {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// The status and the body of a page.
pub fn http_get(address: &str, path: &str) -> (u16, String) {
    let (mut stream, mut response) =
        (TcpStream::connect(address).expect("it listens"), String::new());
    stream.set_read_timeout(Some(PATIENCE)).expect("a socket");
    write!(stream, "GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").expect("it reads");
    stream.read_to_string(&mut response).expect("it answers");
    let (head, body) = response.split_once("\r\n\r\n").expect("a response");
    assert!(head.contains(&format!("Content-Length: {}\r\n", body.len())));
    (head[9..12].parse().expect("a status"), body.into())
}

pub fn numbered(call: Call) -> Call {
    static XIDS: AtomicU32 = AtomicU32::new(1);
    Call { xid: XIDS.fetch_add(1, Relaxed), ..call }
}

/// A connected socket, so a reply from any other address never reaches it.
#[derive(Debug)]
pub struct Channel {
    pub socket: Socket,
    transport: Transport,
    received: Vec<u8>,
}

impl Channel {
    pub fn open(from: IpAddr, server: SocketAddr, transport: Transport) -> Self {
        Self::try_open(from, server, transport).expect("the server can be reached")
    }

    pub fn try_open(from: IpAddr, server: SocketAddr, transport: Transport) -> io::Result<Self> {
        let kind = if transport == Transport::Tcp { Type::STREAM } else { Type::DGRAM };
        let socket = Socket::new(Domain::for_address(server), kind, None)?;
        socket.bind(&SocketAddr::new(from, 0).into())?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.connect(&server.into())?;
        Ok(Self { socket, transport, received: Vec::new() })
    }

    pub fn send(&mut self, call: &Call) {
        let bytes = match self.transport {
            Transport::Udp => call.encode(),
            Transport::Tcp => wire::record(&call.encode()),
        };
        self.socket.write_all(&bytes).expect("the call can be sent");
    }

    /// The next reply and its xid, or `None` if the server has closed the connection.
    pub fn receive(&mut self) -> Option<(u32, Reply)> {
        let mut buffer = [0; 4096];
        let message = loop {
            if let Some(record) = wire::take_record(&mut self.received) {
                break record;
            }
            match self.socket.read(&mut buffer) {
                Ok(0) => return None,
                Ok(count) if self.transport == Transport::Udp => break buffer[..count].to_vec(),
                Ok(count) => self.received.extend(&buffer[..count]),
                Err(error) if error.kind() == io::ErrorKind::ConnectionReset => return None,
                Err(error) => panic!("no reply: {error}"),
            }
        };
        match Message::decode(&message) {
            Message::Reply(xid, reply) => Some((xid, reply)),
            Message::Call(call) => panic!("not a reply: {call:?}"),
        }
    }

    pub fn try_call(&mut self, call: Call) -> Reply {
        let call = numbered(call);
        self.send(&call);
        let (xid, reply) = self.receive().expect("a reply");
        assert_eq!(xid, call.xid);
        reply
    }

    pub fn call(&mut self, call: Call) -> Vec<u8> {
        self.try_call(call).expect("no RPC error")
    }

    pub fn ask(&mut self, procedure: u32, ask: Ask) -> Status {
        ask.results(procedure, &self.call(ask.call(procedure))).0
    }
}

/// A client machine's portmapper, lock manager and status monitor, which share one port.
/// Their threads end with the process.
#[derive(Debug, Clone)]
pub struct Services {
    pub port: u16,
    began: Instant,
    responder: Arc<Mutex<Responder>>,
}

impl Services {
    /// Port 0 picks a free one.
    pub fn start(address: IpAddr, port: u16) -> Self {
        let (udp, tcp) = until("a port that is free for UDP and TCP", || {
            let udp = UdpSocket::bind((address, port)).ok()?;
            TcpListener::bind(udp.local_addr().ok()?).ok().map(|tcp| (udp, tcp))
        });
        let port = udp.local_addr().expect("a bound socket").port();
        let responder = Arc::new(Mutex::new(Responder::new(port, port, port)));
        let services = Self { port, began: Instant::now(), responder };
        let (for_udp, for_tcp) = (services.clone(), services.clone());
        thread::spawn(move || for_udp.serve_udp(&udp));
        thread::spawn(move || {
            for stream in tcp.incoming().flatten() {
                let services = for_tcp.clone();
                thread::spawn(move || services.serve_tcp(stream));
            }
        });
        services
    }

    pub fn responder(&self) -> MutexGuard<'_, Responder> {
        self.responder.lock().expect("no service has panicked")
    }

    /// The reply, and then any call in return, which goes back the same way.
    fn respond(&self, message: &[u8], from: SocketAddr, transport: Transport) -> Vec<Vec<u8>> {
        let Message::Call(call) = Message::decode(message) else { return Vec::new() };
        let (xid, at, port) = (call.xid, self.began.elapsed(), self.port);
        let response = self.responder().respond(Arrival { at, from, port, transport, call });
        let Some((reply, in_return)) = response else { return Vec::new() };
        let in_return = in_return.map(|call| numbered(call).encode());
        [wire::encode_reply(xid, &reply)].into_iter().chain(in_return).collect()
    }

    fn serve_udp(&self, socket: &UdpSocket) -> io::Result<()> {
        let mut buffer = [0; 8192];
        loop {
            let (count, from) = socket.recv_from(&mut buffer)?;
            for message in self.respond(&buffer[..count], from, Transport::Udp) {
                socket.send_to(&message, from)?;
            }
        }
    }

    fn serve_tcp(&self, mut stream: TcpStream) -> io::Result<()> {
        let (from, mut buffer, mut received) = (stream.peer_addr()?, [0; 8192], Vec::new());
        while let count @ 1.. = stream.read(&mut buffer)? {
            received.extend(&buffer[..count]);
            while let Some(record) = wire::take_record(&mut received) {
                for message in self.respond(&record, from, Transport::Tcp) {
                    stream.write_all(&wire::record(&message))?;
                }
            }
        }
        Ok(())
    }
}
