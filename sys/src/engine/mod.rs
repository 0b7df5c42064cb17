//! The body of a runtime's loop, as plain synchronous code.
//!
//! A runtime adds only the waiting. It tells the [`Engine`] which sockets are ready, calls
//! [`Engine::turn`], and sleeps for as long as the result says. Nothing here knows the machine's
//! protocol.

mod busy_poll;
mod mailbox;

use std::sync::mpsc::Receiver;
use std::time::Instant;
use std::{fmt, io};

use lockward_core::{Input, Machine, Output, QueryId, Saved, Seed, Time};
use lockward_store::{Store, Writer};

use self::busy_poll::BusyPoll;
use self::mailbox::{Command, Subscriber};
pub use self::mailbox::{Done, EVENT_BACKLOG, Mailbox, Missed, Stopped};
use crate::clock::Clock;
use crate::network::Network;
use crate::reactor::{Reactor, Readiness, Token};
use crate::resolver::Found;
use crate::sockets::Sockets;
use crate::workers::Workers;

/// The most socket steps, and the most commands, in one turn. The limit keeps a flood from starving
/// the timer, the commit acknowledgements and the runtime's other tasks.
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
    /// The operating system could not provide a thread, a file descriptor or a random seed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Random bytes from the operating system.
pub fn random_bytes() -> io::Result<[u8; 16]> {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).map_err(|error| {
        io::Error::other(format!("cannot get random bytes from the system: {error}"))
    })?;
    Ok(bytes)
}

/// A seed from the operating system.
pub fn random_seed() -> io::Result<Seed> {
    random_bytes().map(Seed::from)
}

/// What to do after a turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// Poll the sockets without blocking, and take another turn.
    Again,
    /// Wait for a socket or the mailbox, but not past this deadline, if there is one.
    Sleep(Option<Instant>),
    /// Drop the engine, which waits for the last commit.
    Stop,
}

/// A machine with its sockets, its clock and its store.
pub struct Engine<M: Machine, R> {
    machine: M,
    clock: Clock,
    buffer: Box<[u8]>,
    inbox: Receiver<Command<M>>,
    /// Whether the commands posted before the start have all run. No socket is read until then, so
    /// that the embedder's setup precedes the first client call.
    is_set_up: bool,
    busy_poll: BusyPoll,
    outputs: Outputs<M, R>,
}

/// Executes a machine's outputs.
struct Outputs<M: Machine, R> {
    network: Network<R>,
    writer: Writer,
    resolvers: Workers,
    mailbox: Mailbox<M>,
    subscribers: Vec<Subscriber<M::Event>>,
}

impl<M: Machine + 'static, R: Reactor> Engine<M, R> {
    /// Loads the store, and calls `make` to build the machine. `wake` must interrupt the runtime's
    /// current or next sleep.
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
        let outputs = Outputs {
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
            busy_poll: BusyPoll::new(),
            outputs,
        })
    }

    /// A handle through which other threads reach this engine.
    pub fn mailbox(&self) -> Mailbox<M> {
        self.outputs.mailbox.clone()
    }

    /// The reactor that was given to [`Self::new`].
    pub fn reactor(&mut self) -> &mut R {
        &mut self.outputs.network.reactor
    }

    /// Records that a socket's readiness has changed. A spurious call is harmless.
    pub fn mark_ready(&mut self, token: Token, readiness: Readiness) {
        self.outputs.network.mark_ready(token, readiness);
    }

    /// Does a bounded amount of work, without blocking.
    pub fn turn(&mut self) -> Next {
        let Self { machine, clock, buffer, inbox, is_set_up, busy_poll, outputs } = self;
        let now =
            |machine: &M| if machine.is_leased() { clock.lease_time() } else { clock.awake_time() };
        let mut commands = 0;
        let mut stop = false;
        while commands < TURN_BUDGET
            && !stop
            && let Ok(command) = inbox.try_recv()
        {
            commands += 1;
            match command {
                Command::Task(task) => {
                    let now = now(machine);
                    task(machine, now);
                }
                Command::Subscribe(subscriber) => outputs.subscribers.push(subscriber),
                Command::Stop => stop = true,
            }
        }
        if machine.deadline().is_some_and(|deadline| deadline <= now(machine)) {
            machine.handle(now(machine), Input::Timer);
        }
        outputs.drain(machine);
        if stop {
            machine.handle(now(machine), Input::Stop);
            outputs.drain(machine);
            return Next::Stop;
        }

        *is_set_up |= commands < TURN_BUDGET;
        let mut first_input = None;
        for _ in 0..TURN_BUDGET {
            if !*is_set_up || !outputs.network.has_work() {
                break;
            }
            if let Some(input) = outputs.network.step(buffer) {
                let now = now(machine);
                first_input.get_or_insert(now);
                machine.handle(now, input);
                outputs.drain(machine);
            }
        }
        if let Some(began) = first_input {
            busy_poll.note_input(began, now(machine));
        }
        if commands == TURN_BUDGET
            || outputs.network.has_work()
            || busy_poll.is_active(now(machine))
        {
            return Next::Again;
        }
        Next::Sleep(
            machine.deadline().and_then(|at| Instant::now().checked_add(at.since(now(machine)))),
        )
    }
}

impl<M: Machine + 'static, R: Reactor> Outputs<M, R> {
    fn drain(&mut self, machine: &mut M) {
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

    /// Looks up `name` on a worker thread. If no thread can be started, the lookup is reported as
    /// failed.
    fn resolve(&self, query: QueryId, name: String) {
        let report = move |mailbox: &Mailbox<M>, found: Found| {
            mailbox.run(move |machine, now| {
                let addresses = found.addresses();
                let canonical = found.canonical();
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
