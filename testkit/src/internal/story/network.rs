//! Carries a server's outputs to the hosts, and their answers back.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;

use lockward_core::{Event, Input, Machine, Output, Path, StreamId, Transport};

use super::{HostId, World};
use crate::internal::responder::Arrival;
use crate::internal::rpc::{self as wire, Call, Message, Reply};

#[derive(Debug)]
enum Packet {
    Datagram(Path, Vec<u8>),
    Opened(StreamId, Path),
    Bytes(StreamId, Vec<u8>),
    Closed(StreamId),
    Unsent(Path),
}

#[derive(Debug, Default)]
pub(super) struct Network {
    to_server: VecDeque<Packet>,
    streams: BTreeMap<StreamId, Path>,
    /// By xid: how each reply came, and what it said.
    replies: BTreeMap<u32, Vec<(Path, Reply)>>,
    serial: u32,
    longest_burst: usize,
}

impl Network {
    pub(super) fn reset(&mut self) {
        self.streams.clear();
        self.longest_burst = 0;
    }
}

impl<M: Machine<Event = Event>> World<M> {
    /// Runs until nothing is left to do at this moment.
    pub fn settle(&mut self) {
        loop {
            self.drain();
            self.network.longest_burst =
                self.network.longest_burst.max(self.network.to_server.len());
            let Some(packet) = self.network.to_server.pop_front() else {
                if self.commit() { continue } else { return }
            };
            self.server.handle(
                self.now,
                match &packet {
                    Packet::Datagram(path, bytes) => Input::Datagram { path: *path, bytes },
                    Packet::Opened(stream, path) => Input::Opened { stream: *stream, path: *path },
                    Packet::Bytes(stream, bytes) => Input::Received { stream: *stream, bytes },
                    Packet::Closed(stream) => Input::Closed(*stream),
                    Packet::Unsent(path) => Input::AddressUnavailable(*path),
                },
            );
        }
    }

    fn drain(&mut self) {
        while let Some(output) = self.server.poll() {
            let mut hasher = DefaultHasher::new();
            (self.transcript, format!("{output:?}")).hash(&mut hasher);
            self.transcript = hasher.finish();
            match output {
                Output::Datagram { path, .. }
                    if self.lost_addresses.contains(&path.local().ip()) =>
                {
                    self.network.to_server.push_back(Packet::Unsent(path));
                }
                Output::Datagram { path, bytes } => {
                    let message = Message::decode(bytes);
                    self.deliver(path, None, message);
                }
                Output::Send { stream, bytes } => {
                    let (path, mut bytes) = (self.network.streams[&stream], bytes.to_vec());
                    while let Some(record) = wire::take_record(&mut bytes) {
                        self.deliver(path, Some(stream), Message::decode(&record));
                    }
                    assert_eq!(bytes, []);
                }
                Output::Connect { stream, path } => {
                    let services = self.host_at(path.peer()).map(|id| &self[id].services);
                    let listens = services
                        .is_some_and(|s| s.ports.values().any(|&p| p == path.peer().port()));
                    self.network.streams.insert(stream, path);
                    let news =
                        if listens { Packet::Opened(stream, path) } else { Packet::Closed(stream) };
                    self.network.to_server.push_back(news);
                }
                Output::Close(stream) => assert!(self.network.streams.remove(&stream).is_some()),
                Output::Store(write) => self.unstored.push(write),
                Output::Resolve { query, name } => self.resolve(query, name),
                Output::Event(event) => self.events.push(event),
            }
        }
    }

    fn host_at(&self, address: SocketAddr) -> Option<HostId> {
        self.hosts.iter().position(|h| h.address.ip().to_canonical() == address.ip()).map(HostId)
    }

    fn deliver(&mut self, path: Path, stream: Option<StreamId>, message: Message) {
        let call = match message {
            Message::Call(call) => call,
            Message::Reply(xid, reply) => {
                return self.network.replies.entry(xid).or_default().push((path, reply));
            }
        };
        let Some(host) = self.host_at(path.peer()) else { return };
        let transport = if stream.is_some() { Transport::Tcp } else { Transport::Udp };
        let (xid, at, from, port) = (call.xid, self.elapsed(), path.local(), path.peer().port());
        let arrival = Arrival { at, from, port, transport, call };
        self[host].services.state_number = Some(self[host].state);
        let Some((reply, in_return)) = self[host].services.respond(arrival) else { return };
        let reply = wire::encode_reply(xid, &reply);
        self.network.to_server.push_back(match stream {
            Some(stream) => Packet::Bytes(stream, wire::record(&reply)),
            None => Packet::Datagram(path, reply),
        });
        if let Some(call) = in_return {
            let (path, call) = (self.path_of(host), self.numbered(call));
            self.network.to_server.push_back(Packet::Datagram(path, call.encode()));
        }
    }

    pub fn path_of(&self, host: HostId) -> Path {
        Path::new(self[host].server, self[host].address)
    }

    /// Gives the call a new xid.
    pub fn numbered(&mut self, call: Call) -> Call {
        self.network.serial += 1;
        Call { xid: self.network.serial, ..call }
    }

    pub fn connect(&mut self, host: HostId) -> StreamId {
        self.network.serial += 1;
        let (stream, path) = (StreamId::accepted(self.network.serial.into()), self.path_of(host));
        self.network.streams.insert(stream, path);
        self.input(Input::Opened { stream, path });
        stream
    }

    pub fn is_open(&self, stream: StreamId) -> bool {
        self.network.streams.contains_key(&stream)
    }

    pub fn open_streams(&self) -> Vec<StreamId> {
        self.network.streams.keys().copied().collect()
    }

    /// The host's end closes every connection between it and the server.
    pub fn close_streams_of(&mut self, host: HostId) {
        for (stream, path) in self.network.streams.clone() {
            if self.host_at(path.peer()) == Some(host) {
                self.input(Input::Closed(stream));
            }
        }
    }

    /// The most answers that were ever on their way to the server at once.
    pub fn longest_burst(&self) -> usize {
        self.network.longest_burst
    }

    /// Sends any bytes as one message, over the host's transport. TCP gets a connection of its own.
    pub fn send_bytes(&mut self, host: HostId, bytes: &[u8]) {
        if self[host].transport == Transport::Udp {
            return self.input(Input::Datagram { path: self.path_of(host), bytes });
        }
        let stream = self.connect(host);
        self.input(Input::Received { stream, bytes: &wire::record(bytes) });
        self.input(Input::Closed(stream));
    }

    /// Takes the reply to a call, if it has come, and checks that it came the way that it went.
    pub fn reply(&mut self, host: HostId, xid: u32) -> Option<Reply> {
        let (path, reply) = self.network.replies.get_mut(&xid)?.pop()?;
        assert_eq!(path, self.path_of(host));
        Some(reply)
    }
}
