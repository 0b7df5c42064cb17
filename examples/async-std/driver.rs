//! One task owns the machine. The other tasks turn I/O into messages for that task.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_std::channel::{self, Receiver, Sender};
use async_std::future::timeout;
use async_std::net::{TcpListener, ToSocketAddrs, UdpSocket};
use async_std::task::{self, JoinHandle};
use lockward_core::{Input, Machine, Output, Path, StreamId, Time};
use lockward_store::{Store, Writer};

use super::connection::{Connection, Message};

pub struct Driver {
    /// The channel is bounded, so that the reading tasks wait when the machine falls behind.
    sender: Sender<Message>,
    receiver: Receiver<Message>,
    writer: Writer,
    udp: HashMap<SocketAddr, Arc<UdpSocket>>,
    connections: HashMap<StreamId, Connection>,
    accepted: u64,
    readers: Vec<JoinHandle<()>>,
}

impl Driver {
    pub fn new(store: impl Store) -> io::Result<Self> {
        let (sender, receiver) = channel::bounded(16);
        let reports = sender.clone();
        let writer =
            Writer::spawn(store, move |input| _ = reports.send_blocking(Message::Input(input)))?;
        Ok(Self {
            sender,
            receiver,
            writer,
            udp: HashMap::new(),
            connections: HashMap::new(),
            accepted: 0,
            readers: Vec::new(),
        })
    }

    /// Listens for UDP and TCP on one address. A reply must be sent from the address that the
    /// client called. One socket for each address ensures that without special system calls, so a
    /// wildcard address is refused.
    pub async fn listen(&mut self, address: SocketAddr) -> io::Result<SocketAddr> {
        if address.ip().is_unspecified() {
            return Err(io::Error::other(
                "a wildcard address is not supported; give a specific address",
            ));
        }
        let listener = TcpListener::bind(address).await?;
        let address = listener.local_addr()?;
        let messages = self.sender.clone();
        self.udp_socket(address).await?;
        self.readers.push(task::spawn(async move {
            loop {
                match listener.accept().await {
                    Ok((stream, peer)) => {
                        _ = messages
                            .send(Message::Accepted(stream, Path::new(address, peer)))
                            .await;
                    }
                    // Out of descriptors, most likely.
                    Err(_) => task::sleep(Duration::from_millis(100)).await,
                }
            }
        }));
        Ok(address)
    }

    /// The socket that sends from `local`. A socket for port 0 is opened on first use. Its
    /// datagrams are reported with port 0, so that the machine accepts only replies on it.
    async fn udp_socket(&mut self, local: SocketAddr) -> io::Result<Arc<UdpSocket>> {
        if let Some(socket) = self.udp.get(&local) {
            return Ok(socket.clone());
        }
        let socket = Arc::new(UdpSocket::bind(local).await?);
        let reader = socket.clone();
        let messages = self.sender.clone();
        self.readers.push(task::spawn(async move {
            let mut buffer = vec![0; 1 << 16];
            loop {
                if let Ok((length, peer)) = reader.recv_from(&mut buffer).await {
                    let path = Path::new(local, peer);
                    _ = messages.send(Message::Datagram(path, buffer[..length].into())).await;
                }
            }
        }));
        self.udp.insert(local, socket.clone());
        Ok(socket)
    }

    /// Runs a machine that was created at [`Time::ZERO`], until `stop` completes.
    pub async fn run<M: Machine>(
        mut self,
        mut machine: M,
        mut on_event: impl FnMut(M::Event),
        stop: impl Future<Output = ()> + Send + 'static,
    ) {
        let messages = self.sender.clone();
        self.readers.push(task::spawn(async move {
            stop.await;
            _ = messages.send(Message::Stop).await;
        }));
        let origin = Instant::now();
        let unread_limit = machine.unread_limit();
        let now = || Time::ZERO + origin.elapsed();
        loop {
            // Check the timer before each message, so that a flood cannot starve it.
            if machine.deadline().is_some_and(|deadline| deadline <= now()) {
                machine.handle(now(), Input::Timer);
            }
            while let Some(output) = machine.poll() {
                self.execute(output, unread_limit, &mut on_event).await;
            }
            let sleep = machine.deadline().map_or(Duration::from_secs(3600), |at| at.since(now()));
            let Ok(Ok(message)) = timeout(sleep, self.receiver.recv()).await else { continue };
            let input = match &message {
                Message::Input(input) => *input,
                Message::Datagram(path, bytes) => Input::Datagram { path: *path, bytes },
                Message::Received(stream, bytes) => Input::Received { stream: *stream, bytes },
                Message::Resolved(query, addresses) => {
                    Input::Resolved { query: *query, addresses, canonical: None }
                }
                Message::Accepted(socket, path) => {
                    self.accepted += 1;
                    let stream = StreamId::accepted(self.accepted);
                    let messages = self.sender.clone();
                    let connection =
                        Connection::accepted(stream, socket.clone(), unread_limit, messages);
                    self.connections.insert(stream, connection);
                    Input::Opened { stream, path: *path }
                }
                Message::Stop => break,
            };
            machine.handle(now(), input);
        }
        // The machine saves its locks, so that the next start needs no grace period.
        machine.handle(now(), Input::Stop);
        while let Some(output) = machine.poll() {
            self.execute(output, unread_limit, &mut on_event).await;
        }
        self.close().await;
    }

    /// Executes one output of the machine. This must never wait for a peer.
    async fn execute<E>(
        &mut self,
        output: Output<'_, E>,
        unread_limit: usize,
        on_event: impl FnOnce(E),
    ) {
        let messages = self.sender.clone();
        match output {
            Output::Datagram { path, bytes } => {
                if let Ok(socket) = self.udp_socket(path.local()).await {
                    // If the send buffer is full, the datagram is dropped, as the network might
                    // drop it.
                    _ = socket2::SockRef::from(&*socket).send_to(bytes, &path.peer().into());
                }
            }
            Output::Connect { stream, path } => {
                self.connections
                    .insert(stream, Connection::connect(stream, path, unread_limit, messages));
            }
            Output::Send { stream, bytes } => {
                if let Some(connection) = self.connections.get(&stream) {
                    connection.send(bytes);
                }
            }
            Output::Close(stream) => {
                if let Some(connection) = self.connections.remove(&stream) {
                    task::spawn(connection.close());
                }
            }
            Output::Store(write) => self.writer.submit(write),
            Output::Resolve { query, name } => {
                task::spawn(async move {
                    let found = (name.as_str(), 0).to_socket_addrs().await.into_iter().flatten();
                    _ = messages
                        .send(Message::Resolved(query, found.map(|a| a.ip()).collect()))
                        .await;
                });
            }
            Output::Event(event) => on_event(event),
        }
    }

    async fn close(self) {
        let Self { receiver, writer, connections, readers, .. } = self;
        for reader in readers {
            reader.cancel().await;
        }
        receiver.close();
        for connection in connections.into_values() {
            connection.close().await;
        }
        task::spawn_blocking(|| drop(writer)).await;
    }
}
