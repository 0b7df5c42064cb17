//! TCP between the nodes: in order, cut anywhere, held up by partitions, and sometimes reset.

use std::collections::VecDeque;
use std::net::SocketAddr;

use lockward_core::{Input, Path, StreamId};

use super::world::{Happening, LEASE, Run, World};

#[derive(Debug)]
enum Segment {
    Open,
    Bytes(Vec<u8>),
    Close,
}

/// One end of a connection, with what is on its way there.
#[derive(Debug)]
pub(super) struct End {
    run: Run,
    stream: StreamId,
    inbound: VecDeque<Segment>,
    is_open: bool,
    /// Whatever is sent to it vanishes.
    is_deaf: bool,
}

pub(super) fn address_of(node: usize) -> SocketAddr {
    ([192, 0, 2, node as u8 + 1], 7600).into()
}

/// The two ends of a connection stand side by side.
fn other(end: usize) -> usize {
    end ^ 1
}

impl World {
    pub(super) fn connect(&mut self, from: Run, stream: StreamId, path: Path) {
        let to = self.hosts.iter().find(|host| address_of(host.run.node) == path.peer());
        let (to, end) = (to.expect("a node's address").run, self.ends.len());
        for (run, stream) in [(from, stream), (to, StreamId::accepted(end as u64))] {
            self.hosts[run.node].streams.insert(stream, self.ends.len());
            self.ends.push(End {
                run,
                stream,
                inbound: VecDeque::new(),
                is_open: true,
                is_deaf: false,
            });
        }
        self.enqueue(other(end), Segment::Open);
    }

    pub(super) fn send(&mut self, from: Run, stream: StreamId, mut bytes: Vec<u8>) {
        let end = *self.hosts[from.node].streams.get(&stream).expect("the stream is open");
        let rest = (self.rng.u8(..8) == 0).then(|| bytes.split_off(self.rng.usize(..bytes.len())));
        [bytes]
            .into_iter()
            .chain(rest)
            .for_each(|part| self.enqueue(other(end), Segment::Bytes(part)));
    }

    pub(super) fn close(&mut self, from: Run, stream: StreamId) {
        let end = self.hosts[from.node].streams.remove(&stream).expect("it is closed once");
        self.ends[end].is_open = false;
        self.enqueue(other(end), Segment::Close);
    }

    /// What was on its way is lost, and an end may not be told.
    pub(super) fn reset_a_connection(&mut self) {
        let streams = &self.hosts[self.rng.usize(..self.hosts.len())].streams;
        let Some(&end) = self.rng.choice(streams.values()) else { return };
        for end in [end, other(end)] {
            self.ends[end].inbound.retain(|segment| matches!(segment, Segment::Open));
            if self.rng.u8(..4) > 0 {
                self.enqueue(end, Segment::Close);
            }
            self.ends[end].is_deaf = true;
        }
    }

    fn enqueue(&mut self, end: usize, segment: Segment) {
        if self.ends[end].is_open && !self.ends[end].is_deaf {
            self.ends[end].inbound.push_back(segment);
            if self.ends[end].inbound.len() == 1 {
                self.after_latency(Happening::Arrival(end));
            }
        }
    }

    pub(super) fn arrive(&mut self, end: usize) {
        let (End { run, stream, is_open, .. }, from) = (&self.ends[end], self.ends[other(end)].run);
        let (run, stream, host) = (*run, *stream, &self.hosts[run.node]);
        if !is_open || self.ends[end].inbound.is_empty() {
            return;
        } else if self.cuts.contains(&(from.node, run.node)) {
            return self.within(LEASE / 2, Happening::Arrival(end));
        } else if host.run != run || host.node.is_none() {
            self.ends[end].is_open = false;
            return self.enqueue(other(end), Segment::Close);
        } else if let Some(left) = host.paused_until.checked_sub(self.now).filter(|&left| left > 0)
        {
            return self.after(left, Happening::Arrival(end));
        }
        let segment = self.ends[end].inbound.pop_front().expect("it is not empty");
        if !self.ends[end].inbound.is_empty() {
            self.after_latency(Happening::Arrival(end));
        }
        if matches!(segment, Segment::Open) && end % 2 == 1 {
            self.enqueue(other(end), Segment::Open);
        }
        let path = Path::new(address_of(run.node), address_of(from.node));
        self.input(
            run,
            match &segment {
                Segment::Open => Input::Opened { stream, path },
                Segment::Bytes(bytes) => Input::Received { stream, bytes },
                Segment::Close => Input::Closed(stream),
            },
        );
    }
}
