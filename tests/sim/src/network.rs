//! Datagrams that are lost, doubled and delayed, and streams that are cut and reset.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use lockward_core::{Input, Path, StreamId, Time, Transport};
use lockward_test_wire::rpc::{self, Message};

use crate::faults::LONGEST_DELAY;
use crate::host::Label;
use crate::world::World;

pub(crate) const SERVER: SocketAddr =
    SocketAddr::new(IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1)), 4045);

/// How a message from the server came. The judge uses when it was sent; no client does.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Postmark {
    pub(crate) path: Path,
    pub(crate) stream: Option<StreamId>,
    pub(crate) run: u32,
    pub(crate) step: u64,
    pub(crate) sent: Time,
}

#[derive(Debug)]
struct Stream {
    host: usize,
    path: Path,
    /// When the latest bytes for the server arrive. Later ones may not overtake them.
    arrival: Time,
}

#[derive(Debug, Default)]
pub(crate) struct Network {
    streams: BTreeMap<StreamId, Stream>,
    /// Whose each accepted stream is or was.
    hosts: BTreeMap<StreamId, usize>,
}

impl Network {
    pub(crate) fn break_all_streams(&mut self) {
        self.streams.clear();
    }

    /// The server is not told.
    pub(crate) fn break_streams_of(&mut self, host: usize) {
        self.streams.retain(|_, stream| stream.host != host);
    }

    pub(crate) fn close(&mut self, stream: StreamId) {
        self.streams.remove(&stream);
    }
}

impl World {
    fn is_reachable(&self, host: usize) -> bool {
        self.hosts[host].cut_off_until <= self.now
    }

    fn transit(&mut self) -> Duration {
        self.latency(self.faults.delay, LONGEST_DELAY)
    }

    /// Calls `arrive` for each copy that gets through.
    fn datagram(&mut self, host: usize, arrive: impl FnOnce(&mut Self) + Clone + 'static) {
        for _ in 0..1 + usize::from(self.chance(self.faults.duplication)) {
            if self.is_reachable(host) && !self.chance(self.faults.loss) {
                let transit = self.transit();
                self.after(transit, arrive.clone());
            }
        }
    }

    /// Sends a call over the host's transport. A TCP client keeps its connection until it is
    /// told to `reconnect`, and then leaves the old one's bytes on their way.
    pub(crate) fn call_server(
        &mut self,
        host: usize,
        transport: Transport,
        message: Vec<u8>,
        label: Label,
    ) {
        let path = Path::new(SERVER, SocketAddr::new(self.hosts[host].address, 700));
        if transport == Transport::Udp {
            return self.datagram_to_server(host, path, message, label);
        }
        let open =
            self.hosts[host].stream.filter(|stream| self.network.streams.contains_key(stream));
        if open.is_none() && self.server.machine.is_some() && self.is_reachable(host) {
            let stream = StreamId::accepted(self.network.hosts.len() as u64);
            self.network.hosts.insert(stream, host);
            self.network.streams.insert(stream, Stream { host, path, arrival: self.now });
            self.hosts[host].stream = Some(stream);
            self.in_order(stream, move |world| world.input(Input::Opened { stream, path }));
        }
        if let Some(stream) = self.hosts[host].stream {
            self.record_to_server(stream, &message, label);
        }
    }

    pub(crate) fn reply_to_server(&mut self, host: usize, postmark: Postmark, message: Vec<u8>) {
        match postmark.stream {
            Some(stream) => self.record_to_server(stream, &message, Label::Answer),
            None => self.datagram_to_server(host, postmark.path, message, Label::Answer),
        }
    }

    fn datagram_to_server(&mut self, host: usize, path: Path, message: Vec<u8>, label: Label) {
        self.datagram(host, move |world| {
            if world.server.is_awake(world.now) {
                world.note_delivery(host, label);
                world.input(Input::Datagram { path, bytes: &message });
            }
        });
    }

    fn record_to_server(&mut self, stream: StreamId, message: &[u8], label: Label) {
        let Some(host) = self.network.streams.get(&stream).map(|stream| stream.host) else {
            return;
        };
        if !self.is_reachable(host) {
            return self.network.close(stream);
        }
        let mut head = rpc::record(message);
        let tail = head.split_off(self.rng.usize(..head.len()));
        self.in_order(stream, move |world| world.input(Input::Received { stream, bytes: &head }));
        if self.chance(self.faults.reset) {
            return self.in_order(stream, move |world| {
                world.network.close(stream);
                world.input(Input::Closed(stream));
            });
        }
        self.in_order(stream, move |world| {
            world.note_delivery(host, label);
            world.input(Input::Received { stream, bytes: &tail });
        });
    }

    /// Does `arrive` after all that was sent on the stream before, unless that has broken.
    fn in_order(&mut self, stream: StreamId, arrive: impl FnOnce(&mut Self) + 'static) {
        let (now, transit) = (self.now, self.latency(self.faults.delay / 4.0, LONGEST_DELAY));
        let Some(open) = self.network.streams.get_mut(&stream) else { return };
        open.arrival = open.arrival.max(now + transit);
        let delay = open.arrival.since(now);
        self.in_this_run(delay, move |world| {
            if world.network.streams.contains_key(&stream) {
                arrive(world);
            }
        });
    }

    fn host_at(&self, path: Path) -> usize {
        let found = self.hosts.iter().position(|host| host.address == path.peer().ip());
        found.expect("the server sends only to its clients")
    }

    fn postmark(&self, path: Path, stream: Option<StreamId>) -> Postmark {
        Postmark { path, stream, run: self.server.run, step: self.step, sent: self.now }
    }

    pub(crate) fn datagram_from_server(&mut self, path: Path, bytes: &[u8]) {
        let (host, postmark, message) =
            (self.host_at(path), self.postmark(path, None), Message::decode(bytes));
        self.note_departure(host, &message);
        self.datagram(host, move |world| world.receive(host, postmark, message));
    }

    pub(crate) fn bytes_from_server(&mut self, stream: StreamId, bytes: &[u8]) {
        let mut bytes = bytes.to_vec();
        let records = std::iter::from_fn(|| rpc::take_record(&mut bytes));
        let messages: Vec<_> = records.map(|record| Message::decode(&record)).collect();
        if let Some(&host) = self.network.hosts.get(&stream) {
            messages.iter().for_each(|message| self.note_departure(host, message));
        }
        let Some(&Stream { host, path, .. }) = self.network.streams.get(&stream) else {
            // Writing is how the server finds out that a stream has broken.
            let reset = self.transit();
            return self.in_this_run(reset, move |world| world.input(Input::Closed(stream)));
        };
        if !self.is_reachable(host) {
            return self.network.close(stream);
        }
        let (postmark, transit, boots) =
            (self.postmark(path, Some(stream)), self.transit(), self.hosts[host].boots);
        for message in messages {
            self.after(transit, move |world| {
                if world.hosts[host].boots == boots {
                    world.receive(host, postmark, message);
                }
            });
        }
    }

    pub(crate) fn connect_from_server(&mut self, stream: StreamId, path: Path) {
        let host = self.host_at(path);
        if !self.is_reachable(host) || self.chance(self.faults.loss) {
            return;
        }
        self.network.streams.insert(stream, Stream { host, path, arrival: self.now });
        let listens = self.hosts[host].program_at(path.peer().port()).is_some();
        self.in_order(stream, move |world| {
            world.input(if listens {
                Input::Opened { stream, path }
            } else {
                Input::Closed(stream)
            });
        });
    }
}
