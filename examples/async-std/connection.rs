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

/// An [`Input`] that owns its bytes, or news for the driver itself.
pub enum Message {
    Plain(Input<'static>),
    Datagram(Path, Vec<u8>),
    Received(StreamId, Vec<u8>),
    Resolved(QueryId, Vec<IpAddr>),
    Accepted(TcpStream, Path),
    Stop,
}

pub struct Connection {
    outgoing: Sender<Vec<u8>>,
    /// Bytes in `outgoing`.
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

    pub fn dial(id: StreamId, path: Path, unread_limit: usize, messages: Sender<Message>) -> Self {
        let news = messages.clone();
        let opening = async move {
            let socket = task::spawn_blocking(move || connect(path)).await?;
            _ = news.send(Message::Plain(Input::Opened { stream: id, path })).await;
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
        let ((outgoing, to_write), (wrote, progress)) =
            (channel::unbounded::<Vec<u8>>(), channel::bounded(1));
        let (opened, socket_to_write) = channel::bounded::<TcpStream>(1);
        let unsent = Arc::new(AtomicUsize::new(0));

        let backlog = Backlog { unsent: unsent.clone(), progress };
        let reader = task::spawn(async move {
            if let Ok(socket) = opening.await {
                _ = (socket.set_nodelay(true), opened.try_send(socket.clone()));
                read(id, socket, &backlog, unread_limit, &messages).await;
                // A peer that has only finished sending gets its replies first.
                backlog.fall_to(0).await;
            }
            _ = messages.send(Message::Plain(Input::Closed(id))).await;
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

    /// Gives the last replies a moment to leave.
    pub async fn close(mut self) {
        self.outgoing.close();
        self.reader.cancel().await;
        if timeout(Duration::from_secs(1), &mut self.writer).await.is_err() {
            self.writer.cancel().await;
        }
    }
}

struct Backlog {
    unsent: Arc<AtomicUsize>,
    progress: Receiver<()>,
}

impl Backlog {
    fn is_over(&self, bytes: usize) -> bool {
        self.unsent.load(SeqCst) > bytes
    }

    async fn fall_to(&self, bytes: usize) {
        while self.is_over(bytes) && self.progress.recv().await.is_ok() {}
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
        if backlog.is_over(unread_limit) {
            _ = messages.send(Message::Plain(Input::Stalled(id))).await;
            backlog.fall_to(unread_limit).await;
        }
    }
}

/// async-std cannot choose a connection's source address, so a blocking socket does.
fn connect(path: Path) -> io::Result<TcpStream> {
    let socket = Socket::new(Domain::for_address(path.peer()), Type::STREAM, None)?;
    socket.bind(&path.local().into())?;
    socket.connect_timeout(&path.peer().into(), Duration::from_secs(5))?;
    Ok(std::net::TcpStream::from(socket).into())
}
