//! One TCP connection, as a task that reads and a task that writes.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use async_std::channel::{self, Receiver, Sender};
use async_std::future::timeout;
use async_std::io::{ReadExt, WriteExt};
use async_std::net::TcpStream;
use async_std::task::{self, JoinHandle};
use lockward_core::{Input, Path, QueryId, StreamId};
use socket2::{Domain, Socket, Type};

/// A message to the driver's task: an [`Input`] that owns its bytes, or an event for the driver
/// itself.
pub enum Message {
    Input(Input<'static>),
    Datagram(Path, Vec<u8>),
    Received(StreamId, Vec<u8>),
    Resolved(QueryId, Vec<IpAddr>),
    Accepted(TcpStream, Path),
    Stop,
}

pub struct Connection {
    outgoing: Sender<Vec<u8>>,
    /// The number of bytes queued in `outgoing`.
    unsent: Arc<AtomicUsize>,
    reader: JoinHandle<()>,
    writer: JoinHandle<()>,
}

impl Connection {
    pub fn accepted(
        id: StreamId,
        socket: TcpStream,
        unread_limit: usize,
        messages: Sender<Message>,
    ) -> Self {
        Self::start(id, async { Ok(socket) }, unread_limit, messages)
    }

    pub fn connect(
        id: StreamId,
        path: Path,
        unread_limit: usize,
        messages: Sender<Message>,
    ) -> Self {
        let sender = messages.clone();
        let opening = async move {
            let socket = task::spawn_blocking(move || connect_blocking(path)).await?;
            _ = sender.send(Message::Input(Input::Opened { stream: id, path })).await;
            Ok(socket)
        };
        Self::start(id, opening, unread_limit, messages)
    }

    fn start(
        id: StreamId,
        opening: impl Future<Output = io::Result<TcpStream>> + Send + 'static,
        unread_limit: usize,
        messages: Sender<Message>,
    ) -> Self {
        let (outgoing, to_write) = channel::unbounded::<Vec<u8>>();
        let (wrote, progress) = channel::bounded(1);
        let (opened, socket_to_write) = channel::bounded::<TcpStream>(1);
        let unsent = Arc::new(AtomicUsize::new(0));

        let backlog = Backlog { unsent: unsent.clone(), progress };
        let reader = task::spawn(async move {
            if let Ok(socket) = opening.await {
                _ = socket.set_nodelay(true);
                _ = opened.try_send(socket.clone());
                read(id, socket, &backlog, unread_limit, &messages).await;
                // A peer that has only half-closed the connection gets its replies first.
                backlog.wait_until_at_most(0).await;
            }
            _ = messages.send(Message::Input(Input::Closed(id))).await;
        });
        let written = unsent.clone();
        let writer = task::spawn(async move {
            let Ok(mut socket) = socket_to_write.recv().await else { return };
            while let Ok(bytes) = to_write.recv().await {
                // If this fails, so does the next read, which reports it.
                _ = socket.write_all(&bytes).await;
                written.fetch_sub(bytes.len(), SeqCst);
                _ = wrote.try_send(());
            }
        });
        Self { outgoing, unsent, reader, writer }
    }

    pub fn send(&self, bytes: &[u8]) {
        self.unsent.fetch_add(bytes.len(), SeqCst);
        _ = self.outgoing.try_send(bytes.into());
    }

    /// Closes the connection, after waiting up to a second for the last replies to be sent.
    pub async fn close(mut self) {
        self.outgoing.close();
        self.reader.cancel().await;
        if timeout(Duration::from_secs(1), &mut self.writer).await.is_err() {
            self.writer.cancel().await;
        }
    }
}

/// Backpressure: lets the reading task wait until the peer has read its replies.
struct Backlog {
    unsent: Arc<AtomicUsize>,
    progress: Receiver<()>,
}

impl Backlog {
    fn exceeds(&self, bytes: usize) -> bool {
        self.unsent.load(SeqCst) > bytes
    }

    async fn wait_until_at_most(&self, bytes: usize) {
        while self.exceeds(bytes) && self.progress.recv().await.is_ok() {}
    }
}

async fn read(
    id: StreamId,
    mut socket: TcpStream,
    backlog: &Backlog,
    unread_limit: usize,
    messages: &Sender<Message>,
) {
    let mut buffer = vec![0; 8192];
    while let Ok(length @ 1..) = socket.read(&mut buffer).await {
        _ = messages.send(Message::Received(id, buffer[..length].into())).await;
        if backlog.exceeds(unread_limit) {
            _ = messages.send(Message::Input(Input::Stalled(id))).await;
            backlog.wait_until_at_most(unread_limit).await;
        }
    }
}

/// async-std cannot choose a connection's source address, so a blocking socket does.
fn connect_blocking(path: Path) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(path.peer()), Type::STREAM, None)?;
    socket.bind(&path.local().into())?;
    socket.connect_timeout(&path.peer().into(), Duration::from_secs(5))?;
    Ok(std::net::TcpStream::from(socket).into())
}
