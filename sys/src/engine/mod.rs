//! The body of a runtime's loop, as plain synchronous code.
//!
//! A runtime adds only the waiting: it tells the [`Engine`] which sockets are ready, lets it take
//! a turn, and sleeps as long as that says. Nothing here knows what protocol the machine speaks.

mod mailbox;
mod vigil;

use std::sync::mpsc::Receiver;
use std::time::Instant;
use std::{fmt, io};

use lockward_core::{Input, Machine, Output, QueryId, Saved, Seed, Time};
use lockward_store::{Store, Writer};

pub use self::mailbox::{Done, EVENT_BACKLOG, Mailbox, Missed, Stopped};
use self::mailbox::{Letter, Subscriber};
use self::vigil::Vigil;
use crate::clock::Clock;
use crate::network::Network;
use crate::reactor::{Reactor, Readiness, Token};
use crate::resolver::Found;
use crate::sockets::Sockets;
use crate::workers::Workers;

/// How many socket steps and letters a turn takes, so that a flood starves neither the timer,
/// nor the store's reports, nor other tasks.
const TURN_BUDGET: usize = 64;
/// Holds the largest datagram.
const BUFFER_BYTES: usize = 1 << 16;

/// Why a machine could not be started.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// The store could not be loaded.
    #[error(transparent)]
    Store(#[from] lockward_store::Error),
    /// The system refused a thread, a descriptor or a random seed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Random bytes from the operating system.
pub fn random_bytes() -> io::Result<[u8; 16]> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes)
        .map_err(|error| io::Error::other(format!("the system gives no random bytes: {error}")))?;
    Ok(bytes)
}

/// A seed from the operating system.
pub fn random_seed() -> io::Result<Seed> {
    random_bytes().map(Seed::from)
}

/// What to do after a turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// There is more work: look at the sockets without waiting, and take another turn.
    Again,
    /// Wait for a socket or the mailbox, but not past this moment.
    Sleep(Option<Instant>),
    /// Drop the engine, which waits for the last commit.
    Stop,
}

/// A machine with its sockets, its clock and its store.
pub struct Engine<M: Machine, R> {
    machine: M,
    clock: Clock,
    buffer: Box<[u8]>,
    inbox: Receiver<Letter<M>>,
    /// All that was posted before the start has been done, so clients may be heard.
    is_set_up: bool,
    vigil: Vigil,
    world: World<M, R>,
}

/// Where a machine's outputs go.
struct World<M: Machine, R> {
    network: Network<R>,
    writer: Writer,
    resolvers: Workers,
    mailbox: Mailbox<M>,
    subscribers: Vec<Subscriber<M::Event>>,
}

impl<M: Machine + 'static, R: Reactor> Engine<M, R> {
    /// Loads the store and has `make` build the machine. `wake` must end the runtime's current
    /// or next sleep.
    pub fn new(
        sockets: Sockets,
        mut store: impl Store,
        make: impl FnOnce(Saved, Seed, Time) -> M,
        reactor: R,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Result<Self, StartError> {
        let machine = make(store.load()?, random_seed()?, Time::ZERO);
        let (mailbox, inbox) = Mailbox::<M>::new(wake);
        let reports = mailbox.clone();
        let report = move |input| reports.run(move |machine, now| machine.handle(now, input));
        let world = World {
            network: Network::new(reactor, sockets, machine.unread_limit())?,
            writer: Writer::spawn(store, report)?,
            resolvers: Workers::default(),
            mailbox,
            subscribers: Vec::new(),
        };
        Ok(Self {
            machine,
            clock: Clock::start(),
            buffer: vec![0; BUFFER_BYTES].into(),
            inbox,
            is_set_up: false,
            vigil: Vigil::new(),
            world,
        })
    }

    /// The way to this engine from elsewhere.
    pub fn mailbox(&self) -> Mailbox<M> {
        self.world.mailbox.clone()
    }

    /// The reactor that was given to [`Self::new`].
    pub fn reactor(&mut self) -> &mut R {
        &mut self.world.network.reactor
    }

    /// Notes that a socket has changed. Saying so for no reason does no harm.
    pub fn mark_ready(&mut self, token: Token, readiness: Readiness) {
        self.world.network.mark_ready(token, readiness);
    }

    /// Does a bounded amount of work, without blocking.
    pub fn turn(&mut self) -> Next {
        let Self { machine, clock, buffer, inbox, is_set_up, vigil, world } = self;
        let now =
            |machine: &M| if machine.is_leased() { clock.lease_time() } else { clock.awake_time() };
        let (mut letters, mut stop) = (0, false);
        while letters < TURN_BUDGET
            && !stop
            && let Ok(letter) = inbox.try_recv()
        {
            letters += 1;
            match letter {
                Letter::Errand(errand) => {
                    let now = now(machine);
                    errand(machine, now);
                }
                Letter::Subscribe(subscriber) => world.subscribers.push(subscriber),
                Letter::Stop => stop = true,
            }
        }
        if machine.deadline().is_some_and(|deadline| deadline <= now(machine)) {
            machine.handle(now(machine), Input::Timer);
        }
        world.carry_out(machine);
        if stop {
            machine.handle(now(machine), Input::Stop);
            world.carry_out(machine);
            return Next::Stop;
        }

        *is_set_up |= letters < TURN_BUDGET;
        let mut first_input = None;
        for _ in 0..TURN_BUDGET {
            if !*is_set_up || !world.network.has_work() {
                break;
            }
            if let Some(input) = world.network.step(buffer) {
                let now = now(machine);
                first_input.get_or_insert(now);
                machine.handle(now, input);
                world.carry_out(machine);
            }
        }
        first_input.into_iter().for_each(|began| vigil.note_input(began, now(machine)));
        if letters == TURN_BUDGET || world.network.has_work() || vigil.is_on(now(machine)) {
            return Next::Again;
        }
        Next::Sleep(
            machine.deadline().and_then(|at| Instant::now().checked_add(at.since(now(machine)))),
        )
    }
}

impl<M: Machine + 'static, R: Reactor> World<M, R> {
    fn carry_out(&mut self, machine: &mut M) {
        while let Some(output) = machine.poll() {
            match output {
                Output::Datagram { path, bytes } => self.network.send_datagram(path, bytes),
                Output::Connect { stream, path } => self.network.connect(stream, path),
                Output::Send { stream, bytes } => self.network.send(stream, bytes),
                Output::Close(stream) => self.network.close(stream),
                Output::Store(write) => self.writer.submit(write),
                Output::Resolve { query, name } => self.resolve(query, name),
                Output::Event(event) => {
                    self.subscribers.retain_mut(|subscriber| subscriber(&event))
                }
            }
        }
    }

    fn resolve(&self, query: QueryId, name: String) {
        let report = move |mailbox: &Mailbox<M>, found: Found| {
            mailbox.run(move |machine, now| {
                let (addresses, canonical) = (found.addresses(), found.canonical());
                machine.handle(now, Input::Resolved { query, addresses, canonical });
            });
        };
        let mailbox = self.mailbox.clone();
        if self.resolvers.run(move || report(&mailbox, Found::look_up(&name))).is_err() {
            report(&self.mailbox, Found::default());
        }
    }
}

impl<M: Machine, R> fmt::Debug for Engine<M, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").finish_non_exhaustive()
    }
}
