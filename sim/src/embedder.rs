//! The server that embeds the core: its gate, and owners of its own in the same table.

use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use fastrand::Rng;
use lockward_core::gate::{Action, Ticket, Verdict, Veto};
use lockward_core::local::{Local, Owner};
use lockward_core::{Access, Mode, Range, Refusal, Share};

use crate::beliefs::{CELLS, Hole, Item, Rights};
use crate::faults::SLOWEST_LOOKUP;
use crate::world::{Phase, World};

enum News {
    Inquiry(Ticket, u8, Action),
    WaitEnded(usize, Result<(), Refusal>),
}

#[derive(Default)]
struct LocalOwner {
    /// `None` from a crash until it has reclaimed.
    key: Option<Owner>,
    awaits: Option<Item>,
    /// It has undone what is awaited, of which the owner may be about to hear.
    hole: Option<Hole>,
}

pub(crate) struct Embedder {
    /// With a gate, each host has handles of its own for the same files.
    has_gate: bool,
    /// The index among all beliefs of the first owner.
    first: usize,
    owners: Vec<LocalOwner>,
    news: (Sender<News>, Receiver<News>),
}

impl Embedder {
    pub(crate) fn new(rng: &mut Rng, first: usize) -> Self {
        let owners = (0..rng.usize(..3)).map(|_| LocalOwner::default()).collect();
        Self { has_gate: rng.u8(..3) == 0, first, owners, news: mpsc::channel() }
    }

    /// For a daemon, which has no gate and no owners of its own.
    pub(crate) fn absent(first: usize) -> Self {
        Self { has_gate: false, first, owners: Vec::new(), news: mpsc::channel() }
    }

    pub(crate) fn len(&self) -> usize {
        self.owners.len()
    }

    pub(crate) fn has_finished(&self) -> bool {
        self.owners.iter().all(|owner| owner.awaits.is_none())
    }

    /// Its first byte is the file's identity.
    pub(crate) fn handle(&self, file: usize, host: usize) -> Vec<u8> {
        [file as u8].into_iter().chain(self.has_gate.then_some(host as u8)).collect()
    }
}

fn terms(item: Item) -> ([u8; 1], Range, Mode, Share) {
    let access =
        |bits: u32| [Access::None, Access::Read, Access::Write, Access::ReadWrite][bits as usize];
    let (offset, length) = item.offset_and_length();
    let mode = if item.rights == Rights::EXCLUSIVE { Mode::Exclusive } else { Mode::Shared };
    (
        [item.file as u8],
        Range::new(offset, length),
        mode,
        Share::new(access(item.rights.access), access(item.rights.deny)),
    )
}

impl World {
    /// `None` while the server is down. What follows from the work is carried out by the caller.
    pub(crate) fn local<T>(&mut self, work: impl FnOnce(&mut Local<'_>) -> T) -> Option<T> {
        let (now, is_awake) =
            (self.server.clock().reading(self.now), self.server.is_awake(self.now));
        self.server
            .machine
            .as_mut()
            .filter(|_| is_awake)
            .map(|machine| work(&mut machine.local(now)))
    }

    pub(crate) fn start_embedder(&mut self) {
        (0..self.embedder.len()).for_each(|index| self.act(index));
    }

    /// Runs at each start of the server, before any input.
    pub(crate) fn attach_embedder(&mut self) {
        let news = self.embedder.news.0.clone();
        if let Some(machine) = self.server.machine.as_mut().filter(|_| self.embedder.has_gate) {
            machine.set_gate(move |inquiry| {
                _ = news.send(News::Inquiry(inquiry.ticket, inquiry.handle[0], inquiry.action));
                Verdict::Later
            });
        }
        for index in 0..self.embedder.len() {
            self.embedder.owners[index] = LocalOwner::default();
            let mut delay = Duration::ZERO;
            if !self.beliefs[self.embedder.first + index].items(|_| true).is_empty() {
                self.local(|local| local.start_grace());
                // Its clients may take longer than NLM's, so it holds grace open for them.
                delay = self.up_to(2 * self.server.grace);
            }
            let hold = self.local(|local| local.hold_grace()).flatten();
            self.in_this_run(delay, move |world| {
                world.reclaim_locally(index);
                hold.map(|hold| world.local(|local| local.release_grace(hold)));
                world.carry_out();
            });
        }
    }

    fn reclaim_locally(&mut self, index: usize) {
        let owner = self.embedder.first + index;
        let Some(key) = self.local(|local| local.add_client().owner("local")) else { return };
        for item in self.beliefs[owner].items(|_| true) {
            let (file, range, mode, share) = terms(item);
            let reclaimed = self.local(|local| match item.is_share() {
                true => local.reclaim_share(&key, &file, share),
                false => local.reclaim(&key, &file, range, mode),
            });
            if reclaimed == Some(Ok(())) {
                self.count("embedder: reclaimed");
            } else if self.tainted {
                // Unlike an NLM client, it tells its application.
                self.beliefs[owner].give_up(item);
            } else {
                self.fail(format_args!(
                    "safety: the embedder's reclaim of {item:?} gave {reclaimed:?}"
                ));
            }
        }
        self.embedder.owners[index].key = Some(key);
    }

    /// One owner does something, and again later until it has nothing left in the calm.
    fn act(&mut self, index: usize) {
        let owner = self.embedder.first + index;
        let held = self.beliefs[owner].items(|_| true);
        let LocalOwner { key, awaits, .. } = &self.embedder.owners[index];
        let (key, awaits) = (key.clone().filter(|_| self.server.is_awake(self.now)), *awaits);
        if self.phase == Phase::Calm && held.is_empty() && awaits.is_none() {
            return;
        }
        match (key, awaits) {
            (None, _) => {}
            (Some(key), Some(item)) if self.chance(self.faults.interrupt) => {
                let (file, range, mode, _) = terms(item);
                self.local(|local| local.cancel(&key, &file, range, mode));
            }
            (Some(_), Some(_)) => {}
            (Some(key), None) if self.phase != Phase::Faults || self.rng.bool() => {
                self.rng
                    .choice(held)
                    .into_iter()
                    .for_each(|item| self.release_locally(owner, &key, item));
            }
            (Some(key), None) => self.take_locally(index, &key, &held),
        }
        self.carry_out();
        let pause = self.up_to(Duration::from_secs(12));
        self.after(pause, move |world| world.act(index));
    }

    fn release_locally(&mut self, owner: usize, key: &Owner, item: Item) {
        self.trace(format_args!("owner {owner} releases {item:?}"));
        self.beliefs[owner].give_up(item);
        let (file, range, _, share) = terms(item);
        self.local(|local| match item.is_share() {
            true => local.unshare(key, &file, share),
            false => local.unlock(key, &file, range).expect("no limit is near"),
        });
    }

    fn take_locally(&mut self, index: usize, key: &Owner, held: &[Item]) {
        let is_share = self.chance(0.2) && !held.iter().any(|item| item.is_share());
        let (item, news) = (self.random_item(is_share), self.embedder.news.0.clone());
        let (file, range, mode, share) = terms(item);
        let done = move |result| _ = news.send(News::WaitEnded(index, result));
        (self.embedder.owners[index].awaits, self.embedder.owners[index].hole) = (Some(item), None);
        if !is_share && item.rights == Rights::SHARED {
            let weakened = self.beliefs[self.embedder.first + index].within(item.slots());
            weakened.for_each(|belief| belief.rights = Rights::SHARED);
        }
        let may_wait = self.mirror.is_none() || self.chance(0.7);
        self.local(|local| match is_share {
            true => match local.share(key, &file, share) {
                Ok(()) => local.when_stored(move || done(Ok(()))),
                refused => done(refused),
            },
            false if may_wait => local.wait(key, &file, range, mode, done),
            false => local.lock_then(key, &file, range, mode, done),
        });
        self.hear_from_server();
        if self.embedder.owners[index].awaits.is_some() {
            self.trace(format_args!("owner {} waits for {item:?}", self.embedder.first + index));
            self.count("embedder: waited");
        }
    }

    /// Acts on the callbacks that the machine has made.
    pub(crate) fn hear_from_server(&mut self) {
        let mut taken = Vec::new();
        while let Ok(news) = self.embedder.news.1.try_recv() {
            match news {
                News::Inquiry(ticket, file, action) => self.decide_later(ticket, file, action),
                News::WaitEnded(index, result) => {
                    let (owner, item) =
                        (self.embedder.first + index, self.embedder.owners[index].awaits.take());
                    if let Some(item) = item.filter(|_| result.is_ok()) {
                        self.beliefs[owner].take_up(
                            item,
                            self.server.run,
                            self.embedder.owners[index].hole,
                        );
                        if let Some(mirror) = &mut self.mirror {
                            mirror.note_taken(owner, item, self.server.machine.is_none());
                        }
                        taken.push((owner, item));
                    }
                }
            }
        }
        taken.into_iter().for_each(|(owner, item)| self.judge(owner, item));
    }

    fn decide_later(&mut self, ticket: Ticket, file: u8, action: Action) {
        // A refused poll would strand a lock. A release must work in spite of the gate.
        let verdict = match action {
            Action::Test(_) if self.chance(self.faults.slow_gate) => Verdict::Refuse(Veto::Failed),
            Action::Release if self.chance(self.faults.slow_gate) => {
                Verdict::Refuse(Veto::StaleHandle)
            }
            _ => Verdict::AllowAs(vec![file]),
        };
        let time = self.latency(self.faults.slow_gate, SLOWEST_LOOKUP);
        self.in_this_run(time, move |world| {
            let now = world.server.clock().reading(world.now);
            if let Some(machine) = &mut world.server.machine {
                machine.decide(now, ticket, verdict);
            }
            world.carry_out();
        });
    }

    /// Drops the locks of a file that is still in use, as an operator might clear a live host.
    pub(crate) fn purge(&mut self, file: usize) {
        if self.local(|local| local.free_file(&[file as u8])).is_some() {
            let slots = Item { file, first: 0, last: CELLS, rights: Rights::SHARED }.slots();
            (0..self.beliefs.len())
                .for_each(|owner| self.undermine(owner, slots.clone(), Hole::Cleared));
            self.embedder.owners.iter_mut().for_each(|owner| owner.hole = Some(Hole::Cleared));
            // It refuses the calls that were waiting, and among those may be releases.
            (0..self.hosts.len()).for_each(|host| self.may_strand(host, "the file was cleared"));
            self.carry_out();
        }
    }
}
