//! A test cluster: nodes and their arbiter on a virtual clock, with a network that has no latency.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use lockward_core::dlm::*;
use lockward_core::{Input, Machine, Output, Path, StreamId, Time};

/// A node's number, and a lock on that node.
pub(crate) type Lock = (u32, LockId);

/// One end of a connection.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Endpoint {
    node: u32,
    stream: StreamId,
}

/// An action or event that a node has produced.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Observed {
    Notice(LockId, Notice),
    Invalidation(Invalidation),
    Replay(Journal),
    Abandon(Journal),
    Event(Event),
}

#[derive(Default)]
pub(crate) struct TestCluster {
    pub(crate) nodes: BTreeMap<u32, Node>,
    /// What the nodes have produced, in order, each with the node's number.
    pub(crate) observed: Vec<(u32, Observed)>,
    /// The nodes that can reach the arbiter, but no other node.
    pub(crate) isolated: BTreeSet<u32>,
    pub(crate) is_arbiter_away: bool,
    pub(crate) record: Option<Vec<u8>>,
    pub(crate) now: Time,
    /// The type of each message between nodes.
    pub(crate) message_types: Vec<u8>,
    connections: BTreeMap<Endpoint, Endpoint>,
    serial: u64,
}

pub(crate) fn id(node: u32) -> NodeId {
    NodeId::new(node).unwrap()
}

pub(crate) fn address(node: u32) -> SocketAddr {
    ([192, 0, 2, node as u8], 7600).into()
}

pub(crate) fn disk() -> Resource {
    Resource::named("disk")
}

impl TestCluster {
    /// Starts these nodes, and waits until all are ready.
    pub(crate) fn of(nodes: impl IntoIterator<Item = u32>) -> Self {
        let mut cluster = Self::default();
        for node in nodes {
            cluster.start(node);
        }
        cluster.wait(2);
        assert!(cluster.nodes.values().all(|node| node.phase() == Phase::Ready));
        cluster
    }

    /// Starts a node. A number above 100 starts a duplicate: node 102 has the id 2.
    pub(crate) fn start(&mut self, node: u32) {
        self.serial += 1;
        let config = Config::builder(id(node % 100), address(node)).build().unwrap();
        self.nodes.insert(node, Node::new(config, [self.serial as u8; 16].into(), self.now));
        self.run_until_idle();
    }

    pub(crate) fn kill(&mut self, node: u32) {
        self.nodes.remove(&node);
        self.connections.retain(|from, to| from.node != node && to.node != node);
    }

    /// Calls `work` on a node, and then delivers all resulting messages.
    pub(crate) fn on<T>(&mut self, node: u32, work: impl FnOnce(&mut Node, Time) -> T) -> T {
        let result = work(self.nodes.get_mut(&node).unwrap(), self.now);
        self.run_until_idle();
        result
    }

    pub(crate) fn lock(&mut self, node: u32, mode: &str, wait: Wait) -> Lock {
        (node, self.on(node, |node, now| node.lock(now, disk(), mode.parse().unwrap(), wait)))
    }

    /// Requests a lock on [`disk`], with no timeout.
    pub(crate) fn request(&mut self, node: u32, mode: &str) -> Lock {
        self.lock(node, mode, Wait::Forever)
    }

    pub(crate) fn convert(&mut self, (node, id): Lock, mode: &str, wait: Wait) {
        self.on(node, |node, now| node.convert(now, id, mode.parse().unwrap(), wait));
    }

    pub(crate) fn unlock(&mut self, (node, id): Lock) {
        self.on(node, |node, now| node.unlock(now, id));
    }

    pub(crate) fn notices(&self, lock: Lock) -> Vec<Notice> {
        let of_lock = |(node, observed): &(u32, Observed)| match *observed {
            Observed::Notice(id, notice) if (*node, id) == lock => Some(notice),
            _ => None,
        };
        self.observed.iter().filter_map(of_lock).collect()
    }

    pub(crate) fn refusal(&self, lock: Lock) -> Option<Refusal> {
        self.notices(lock)
            .into_iter()
            .rev()
            .find_map(|n| if let Notice::Refused(why) = n { Some(why) } else { None })
    }

    /// The modes in which `locks` are held, with `-` for a lock that is not held.
    pub(crate) fn modes<const N: usize>(&self, locks: [Lock; N]) -> String {
        let held = |(node, id): Lock| self.nodes[&node].locks().find(|lock| lock.id == id)?.held;
        locks.map(|lock| held(lock).map_or("-".into(), |held| held.mode.to_string())).join(" ")
    }

    pub(crate) fn replays(&self) -> Vec<(u32, Journal)> {
        let replay = |(node, observed): &(u32, Observed)| {
            if let Observed::Replay(j) = observed { Some((*node, *j)) } else { None }
        };
        self.observed.iter().filter_map(replay).collect()
    }

    pub(crate) fn finish_replays(&mut self) {
        for (node, journal) in self.replays() {
            if let Some(node) = self.nodes.get_mut(&node) {
                node.replayed(self.now, journal);
            }
        }
        self.wait(1);
    }

    /// Whether a node has reported an event whose log line contains `text`.
    pub(crate) fn logged(&self, node: u32, text: &str) -> bool {
        let has_text = |observed: &Observed| match observed {
            Observed::Event(event) => event.to_string().contains(text),
            _ => false,
        };
        self.observed.iter().any(|(of, observed)| *of == node && has_text(observed))
    }

    pub(crate) fn wait(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while let Some(next) =
            self.nodes.values().filter_map(Node::deadline).min().filter(|&at| at <= end)
        {
            self.now = self.now.max(next);
            for node in self.nodes.values_mut() {
                node.handle(self.now, Input::Timer);
            }
            self.run_until_idle();
        }
        self.now = end;
    }

    fn run_until_idle(&mut self) {
        let mut to_poll: VecDeque<_> = self.nodes.keys().copied().collect();
        while let Some(node) = to_poll.pop_front() {
            while let Some(action) = self.nodes.get_mut(&node).and_then(Node::poll_action) {
                self.act(node, action);
            }
            while let Some(others) = self.carry_out_one(node) {
                to_poll.extend(others);
            }
        }
    }

    fn act(&mut self, node: u32, action: Action) {
        let observed = match action {
            Action::Ask(question) if !self.is_arbiter_away => {
                let Ok((record, ruling)) =
                    question.rule(self.record.as_deref(), self.now.since(Time::ZERO))
                else {
                    return;
                };
                self.record = Some(record);
                return self.nodes.get_mut(&node).unwrap().answer(self.now, ruling);
            }
            Action::Ask(_) | Action::SafeUntil(_) => return,
            Action::Tell(id, notice) => Observed::Notice(id, notice),
            Action::Invalidate(what) => Observed::Invalidation(what),
            Action::Replay(journal) => Observed::Replay(journal),
            Action::Abandon(journal) => Observed::Abandon(journal),
        };
        self.observed.push((node, observed));
    }

    /// Carries out the next output of `node`, and returns the nodes that received input from it.
    fn carry_out_one(&mut self, node: u32) -> Option<Vec<u32>> {
        let mut bytes = Vec::new();
        let mut inputs = Vec::new();
        match self.nodes.get_mut(&node)?.poll()? {
            Output::Connect { stream, path } => {
                self.serial += 1;
                let to = *self.nodes.keys().find(|&&n| address(n) == path.peer()).unwrap_or(&0);
                let client = Endpoint { node, stream };
                let server = Endpoint { node: to, stream: StreamId::accepted(self.serial) };
                self.connections.insert(client, server);
                self.connections.insert(server, client);
                let path = Path::new(address(to), address(node));
                for end in [client, server] {
                    inputs.push((end.node, Input::Opened { stream: end.stream, path }));
                }
            }
            Output::Send { stream, bytes: sent } => {
                bytes.extend(sent);
                // A message's type follows the magic number and the version.
                for window in bytes.windows(7) {
                    if window.starts_with(b"SFXM\x01\0") {
                        self.message_types.push(window[6]);
                    }
                }
                if let Some(to) = self.connections.get(&Endpoint { node, stream }) {
                    inputs.push((to.node, Input::Received { stream: to.stream, bytes: &bytes }));
                }
            }
            Output::Close(stream) => {
                if let Some(to) = self.connections.remove(&Endpoint { node, stream }) {
                    inputs.push((to.node, Input::Closed(to.stream)));
                }
            }
            Output::Event(event) => self.observed.push((node, Observed::Event(event))),
            other => panic!("{other:?}"),
        }
        let is_partitioned = self.isolated.contains(&node)
            || inputs.iter().any(|(to, _)| self.isolated.contains(to));
        if is_partitioned {
            return Some(Vec::new());
        }
        let mut receivers = Vec::new();
        for (to, input) in inputs {
            if let Some(receiver) = self.nodes.get_mut(&to) {
                receiver.handle(self.now, input);
                receivers.push(to);
            }
        }
        Some(receivers)
    }
}
