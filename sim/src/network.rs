//! Datagrams that are lost, doubled and delayed, and streams that are cut and reset.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use lockward_core::{Input, Path, StreamId, Time, Transport};
use lockward_testkit::internal::rpc::{self, Message};

use crate::faults::LONGEST_DELAY;
use crate::host::{Addressing, Label, Mount, WayBack};
use crate::world::World;

/// How a message from the server came. The judge uses when it was sent; no client does.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Postmark {
    pub(crate) path: Path,
    pub(crate) stream: Option<StreamId>,
    pub(crate) run: u32,
    pub(crate) life: u32,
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
    /// Of each accepted stream that there is or was.
    paths: BTreeMap<StreamId, Path>,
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

    /// Sends a call over one of the host's mounts. A TCP client keeps its connection until it has
    /// to retransmit, and then leaves the old one's bytes on their way.
    pub(crate) fn call_server(
        &mut self,
        host: usize,
        mount: usize,
        message: Vec<u8>,
        label: Label,
    ) {
        let Mount { server, transport, stream } = self.hosts[host].mounts[mount];
        let source = self.hosts[host].address();
        if transport == Transport::Udp {
            return self.datagram_to_server(host, (source, server), message, label);
        }
        let is_open = stream.is_some_and(|stream| self.network.streams.contains_key(&stream));
        if !is_open && self.server.machine.is_some() && self.is_reachable(host) {
            let (stream, path) = (
                StreamId::accepted(self.network.paths.len() as u64),
                self.path_to_server(source, server),
            );
            self.network.paths.insert(stream, path);
            self.network.streams.insert(stream, Stream { host, path, arrival: self.now });
            self.hosts[host].mounts[mount].stream = Some(stream);
            self.in_order(stream, move |world| world.input(Input::Opened { stream, path }));
        }
        if let Some(stream) = self.hosts[host].mounts[mount].stream {
            self.record_to_server(stream, &message, label);
        }
    }

    pub(crate) fn reply_to_server(&mut self, host: usize, postmark: Postmark, message: Vec<u8>) {
        let Postmark { path, stream, .. } = postmark;
        if let Some(stream) = stream {
            return self.record_to_server(stream, &message, Label::Answer);
        }
        // A host with two addresses answers from the one that it calls from.
        let machine = &self.hosts[host];
        let mut peer = path.peer();
        if machine.addressing == Addressing::Two && peer.port() != 111 {
            peer.set_ip(machine.address());
        }
        self.datagram(host, move |world| {
            if world.server.is_awake(world.now) && world.server_has(path.local().ip()) {
                world.input(Input::Datagram {
                    path: Path::new(path.local(), peer),
                    bytes: &message,
                });
            }
        });
    }

    /// From this source to one of the server's two addresses, whatever that is when it arrives.
    pub(crate) fn datagram_to_server(
        &mut self,
        host: usize,
        (source, server): (IpAddr, u8),
        message: Vec<u8>,
        label: Label,
    ) {
        self.datagram(host, move |world| {
            if world.server.is_awake(world.now) {
                world.note_delivery(host, source, label);
                let path = world.path_to_server(source, server);
                world.input(Input::Datagram { path, bytes: &message });
            }
        });
    }

    fn record_to_server(&mut self, stream: StreamId, message: &[u8], label: Label) {
        let Some(&Stream { host, path, .. }) = self.network.streams.get(&stream) else { return };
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
            world.note_delivery(host, path.peer().ip(), label);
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

    fn postmark(&self, path: Path, stream: Option<StreamId>) -> Postmark {
        Postmark {
            path,
            stream,
            run: self.server.run,
            life: self.server.life,
            step: self.step,
            sent: self.now,
        }
    }

    pub(crate) fn datagram_from_server(&mut self, path: Path, bytes: &[u8]) {
        let (peer, postmark, message) =
            (path.peer().ip(), self.postmark(path, None), Message::decode(bytes));
        let host = self.host_of(peer);
        self.note_departure(host, path, &message);
        if !self.server_has(path.local().ip()) {
            return self.in_this_run(Duration::ZERO, move |world| {
                world.input(Input::AddressUnavailable(path))
            });
        }
        self.datagram(host, move |world| {
            if world.host_at(peer).is_some() {
                world.receive(host, postmark, message);
            }
        });
    }

    pub(crate) fn bytes_from_server(&mut self, stream: StreamId, bytes: &[u8]) {
        let mut bytes = bytes.to_vec();
        let records = std::iter::from_fn(|| rpc::take_record(&mut bytes));
        let messages: Vec<_> = records.map(|record| Message::decode(&record)).collect();
        if let Some(&path) = self.network.paths.get(&stream) {
            for message in &messages {
                self.note_departure(self.host_of(path.peer().ip()), path, message);
            }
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
        if !self.server_has(path.local().ip()) {
            return self
                .in_this_run(Duration::ZERO, move |world| world.input(Input::Closed(stream)));
        }
        let Some(host) = self.host_at(path.peer().ip()) else { return };
        let is_blocked = self.hosts[host].way_back == WayBack::Firewall;
        if is_blocked || !self.is_reachable(host) || self.chance(self.faults.loss) {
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
