//! Two nodes of a cluster, one of which is told anything in the other's name.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use arbitrary::{Arbitrary, Unstructured};
use lockward_core::dlm::{
    Action, Config, Event, Journal, LockId, Mode, Node, NodeId, Notice, Phase, Resource, Wait,
};
use lockward_core::{Input, Machine, Output, Path, StreamId, Time};

const LENGTHS: [usize; 16] = [32, 72, 72, 72, 64, 72, 72, 48, 48, 48, 104, 104, 32, 40, 40, 80];

/// A message of this type whose body is zeros.
pub(crate) fn example(kind: u8, sender: u32, epoch: u64) -> Vec<u8> {
    let length = LENGTHS.get(usize::from(kind)).copied().unwrap_or(40);
    let numbers = [length as u32, 1, sender, 0].map(u32::to_le_bytes);
    let mut bytes =
        [b"SFXM\x01\0", &[kind, 0][..], numbers.as_flattened(), &epoch.to_le_bytes()].concat();
    bytes.resize(length, 0);
    bytes
}

fn address(node: usize) -> SocketAddr {
    ([192, 0, 2, node as u8 + 1], 7600).into()
}

struct Pair {
    nodes: [Node; 2],
    now: Time,
    record: Option<Vec<u8>>,
    /// The ends of the latest connection.
    link: Option<[StreamId; 2]>,
    dialled: u64,
    is_arbiter_away: bool,
    held: BTreeMap<(usize, LockId), (Resource, Mode)>,
    asked: Vec<(usize, LockId, Resource)>,
    replays: Vec<(usize, Journal)>,
    events: Vec<Event>,
    /// No node has been lied to, so the promise must hold.
    is_honest: bool,
}

impl Pair {
    fn new() -> Self {
        let node = |index: usize| {
            let config =
                Config::builder(NodeId::new(index as u32 + 1).expect("an id"), address(index));
            Node::new(config.build().expect("valid settings"), [index as u8; 16].into(), Time::ZERO)
        };
        let (held, asked, replays, events) = Default::default();
        let mut pair = Self {
            nodes: [0, 1].map(node),
            now: Time::ZERO,
            record: None,
            link: None,
            dialled: 0,
            is_arbiter_away: false,
            held,
            asked,
            replays,
            events,
            is_honest: true,
        };
        pair.wait(Duration::from_millis(200));
        assert!(pair.nodes.iter().all(|node| node.phase() == Phase::Ready));
        pair.events.clear();
        pair
    }

    fn wait(&mut self, length: Duration) {
        let end = self.now + length;
        self.settle();
        while let Some(next) =
            self.nodes.iter().filter_map(Node::deadline).min().filter(|&at| at <= end)
        {
            self.now = self.now.max(next);
            self.nodes.iter_mut().for_each(|node| node.handle(self.now, Input::Timer));
            let is_due = |node: &Node| node.deadline().is_some_and(|at| at <= self.now);
            assert!(!self.nodes.iter().any(is_due), "a deadline stays in the past");
            self.settle();
        }
        self.now = end;
    }

    fn feed(&mut self, node: usize, bytes: &[u8]) {
        if let Some(link) = self.link {
            self.nodes[node].handle(self.now, Input::Received { stream: link[node], bytes });
        }
    }

    fn settle(&mut self) {
        let is_settled = (0..10_000).any(|_| !self.carry_out(0) & !self.carry_out(1));
        assert!(is_settled, "the nodes never stop talking");
    }

    /// Says whether the node had anything to do.
    fn carry_out(&mut self, node: usize) -> bool {
        if let Some(action) = self.nodes[node].poll_action() {
            self.act(node, action);
            return true;
        }
        let (now, is_linked) =
            (self.now, |stream| self.link.is_some_and(|link| link[node] == stream));
        match self.nodes[node].poll() {
            None => return false,
            Some(Output::Connect { stream, .. }) => {
                self.dialled += 1;
                let link = *self.link.insert([StreamId::accepted(self.dialled), stream]);
                let path = Path::new(address(0), address(1));
                (0..2).for_each(|end| {
                    self.nodes[end].handle(now, Input::Opened { stream: link[end], path })
                });
            }
            Some(Output::Send { stream, bytes }) if is_linked(stream) => {
                let bytes = bytes.to_vec();
                self.feed(1 - node, &bytes);
            }
            Some(Output::Close(stream)) if is_linked(stream) => self.close(1 - node),
            Some(Output::Event(event)) => {
                assert!(event.to_string().bytes().all(|byte| (b' '..=b'~').contains(&byte)));
                self.events.push(event);
            }
            Some(_) => {}
        }
        true
    }

    fn close(&mut self, node: usize) {
        self.link
            .into_iter()
            .for_each(|link| self.nodes[node].handle(self.now, Input::Closed(link[node])));
    }

    fn act(&mut self, node: usize, action: Action) {
        match action {
            Action::Ask(question) if !self.is_arbiter_away => {
                let ruled = question.rule(self.record.as_deref(), self.now.since(Time::ZERO));
                let (record, ruling) = ruled.expect("its own record");
                self.record = Some(record);
                self.nodes[node].answer(self.now, ruling);
            }
            Action::Tell(id, Notice::Granted(grant)) => {
                let (.., resource) =
                    *self.asked.iter().find(|of| (of.0, of.1) == (node, id)).expect("a request");
                self.held.remove(&(node, id));
                // Even a master that lies cannot make the users of one node meet.
                let mut rivals =
                    self.held.iter().filter(|((of, _), _)| self.is_honest || *of == node);
                assert!(
                    rivals
                        .all(|(_, &(on, mode))| on != resource
                            || mode.is_compatible_with(grant.mode))
                );
                self.held.insert((node, id), (resource, grant.mode));
            }
            Action::Tell(id, Notice::Lost) => _ = self.held.remove(&(node, id)),
            Action::Replay(journal) => self.replays.push((node, journal)),
            _ => {}
        }
    }
}

/// However a stream is cut, it has the same end. The first byte says how.
pub fn dlm_decoder(data: &[u8]) {
    let Some((&size, stream)) = data.split_first() else { return };
    let [whole, cut] = [usize::MAX, usize::from(size).max(1)].map(|size| {
        let mut pair = Pair::new();
        stream.chunks(size).for_each(|piece| pair.feed(0, piece));
        pair.settle();
        pair.events
    });
    assert_eq!(whole, cut);
}

#[derive(Debug, Arbitrary)]
enum Step<'a> {
    Lock { node: bool, resource: bool, mode: u8, wait: u8 },
    Convert { which: u8, mode: u8, wait: u8 },
    Cancel(u8),
    Unlock(u8),
    Wait(u8),
    Arbiter { is_away: bool },
    Replayed { has_failed: bool },
    Leave(bool),
    Close(bool),
    Forge { to: bool, kind: u8, age: u8, resource: bool, tail: [u8; 8] },
    Stranger(bool, &'a [u8]),
}

pub fn dlm_node(data: &[u8]) {
    let (mut pair, mut u) = (Pair::new(), Unstructured::new(data));
    let mode_of = |number: u8| Mode::ALL[usize::from(number % 6)];
    let wait_of = |n: u8| {
        [Wait::Never, Wait::Default, Wait::Forever, Wait::For(Duration::ZERO)][usize::from(n % 4)]
    };
    for serial in 1000..1060 {
        let Some(step) = Step::arbitrary(&mut u).ok().filter(|_| !u.is_empty()) else { break };
        let pick =
            |which: u8| pair.asked.get(usize::from(which) % pair.asked.len().max(1)).copied();
        let now = pair.now;
        match step {
            Step::Lock { node, resource, mode, wait } => {
                let (node, resource) = (usize::from(node), Resource::journal(resource.into()));
                let id = pair.nodes[node].lock(now, resource, mode_of(mode), wait_of(wait));
                pair.asked.push((node, id, resource));
            }
            Step::Convert { which, mode, wait } if let Some((node, id, _)) = pick(which) => {
                pair.nodes[node].convert(now, id, mode_of(mode), wait_of(wait));
            }
            Step::Cancel(which) if let Some((node, id, _)) = pick(which) => {
                pair.nodes[node].cancel(now, id)
            }
            Step::Unlock(which) if let Some((node, id, _)) = pick(which) => {
                pair.held.remove(&(node, id));
                pair.nodes[node].unlock(now, id);
            }
            Step::Wait(ticks) => pair.wait(Duration::from_millis(25) * ticks.into()),
            Step::Arbiter { is_away } => pair.is_arbiter_away = is_away,
            Step::Replayed { has_failed } if let Some((node, journal)) = pair.replays.pop() => {
                let end = if has_failed { Node::replay_failed } else { Node::replayed };
                end(&mut pair.nodes[node], now, journal);
            }
            Step::Leave(node) => pair.nodes[usize::from(node)].leave(now),
            Step::Close(node) => pair.close(node.into()),
            Step::Forge { to, kind, age, resource, tail } => {
                let epoch = (pair.nodes[usize::from(to)].status().epoch + 1)
                    .saturating_sub([1, 1, 0, 2][usize::from(age % 4)]);
                let mut bytes = example(kind % 17, if to { 1 } else { 2 }, epoch);
                let fields = [(32, resource.into()), (60, 4)].into_iter().chain((64..).zip(tail));
                fields.for_each(|(at, byte)| {
                    bytes.get_mut(at).into_iter().for_each(|field| *field = byte)
                });
                bytes.get_mut(64).into_iter().for_each(|mode| *mode %= 7);
                pair.is_honest = false;
                pair.feed(to.into(), &bytes);
            }
            Step::Stranger(to, bytes) => {
                let (stream, path) =
                    (StreamId::accepted(serial << 32), Path::new(address(0), address(9)));
                pair.nodes[usize::from(to)].handle(now, Input::Opened { stream, path });
                pair.nodes[usize::from(to)].handle(now, Input::Received { stream, bytes });
            }
            _ => {}
        }
        pair.settle();
    }
}
