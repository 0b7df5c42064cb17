//! The body of a runtime's loop, as plain synchronous code.
//!
//! A runtime adds only the waiting: it tells the [`Engine`] which sockets are ready, lets it take
//! a turn, and sleeps as long as that says. Nothing here knows what protocol the machine speaks.

use std::fmt;
use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Instant;

use lockward_core::{Input, Machine, Output, Time, Write};

use socket2::Socket;

use crate::Sockets;
use crate::network::Network;
use crate::resolver::Resolver;

/// How many socket steps and letters a turn takes, so that a flood starves neither the timer,
/// nor the store's reports, nor other tasks.
const TURN_BUDGET: usize = 64;
/// Holds the largest datagram.
const BUFFER_BYTES: usize = 1 << 16;

/// Names a socket to a [`Reactor`]. It is used again once the socket is closed.
pub type Token = usize;

/// Keeps a socket open for as long as a [`Reactor`] watches it.
#[derive(Debug)]
pub struct Watched(pub(crate) Arc<Socket>);

impl AsRawFd for Watched {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Watches sockets, edge-triggered, for both reading and writing.
pub trait Reactor {
    /// Starts watching. Each change must lead to [`Engine::mark_ready`].
    fn watch(&mut self, token: Token, socket: Watched) -> io::Result<()>;

    /// Stops watching, and lets go of the socket.
    fn unwatch(&mut self, token: Token);
}

/// What a [`Reactor`] knows of a socket that has changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Readiness {
    /// It may be readable or writable.
    Open,
    /// The same, and the peer has closed its end or there is an error.
    HungUp,
}

/// What to do after a turn.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Next {
    /// There is more work: look at the sockets without waiting, and take another turn.
    Again,
    /// Wait for a socket or the mailbox, but not past this moment.
    Sleep(Option<Instant>),
    /// Drop the engine.
    Stop,
}

/// Is shown each event, and says whether it wants more. It must not block.
type Subscriber<E> = Box<dyn FnMut(&E) -> bool + Send>;
type Errand<M> = Box<dyn FnOnce(&mut M, Time) + Send>;

enum Letter<M: Machine> {
    Errand(Errand<M>),
    Subscribe(Subscriber<M::Event>),
    Stop,
}

/// Reaches a running machine from any thread. What is posted after it has stopped is dropped.
pub struct Mailbox<M: Machine> {
    letters: Sender<Letter<M>>,
    wake: Arc<dyn Fn() + Send + Sync>,
}

/// The engine's end of a [`Mailbox`].
pub struct Inbox<M: Machine> {
    letters: Receiver<Letter<M>>,
    mailbox: Mailbox<M>,
}

impl<M: Machine> Mailbox<M> {
    /// `wake` must end the runtime's current or next sleep.
    pub fn new(wake: impl Fn() + Send + Sync + 'static) -> (Self, Inbox<M>) {
        let (sender, letters) = mpsc::channel();
        let mailbox = Self { letters: sender, wake: Arc::new(wake) };
        (mailbox.clone(), Inbox { letters, mailbox })
    }

    /// Runs `errand` on the machine, in its loop.
    pub fn run(&self, errand: impl FnOnce(&mut M, Time) + Send + 'static) {
        self.post(Letter::Errand(Box::new(errand)));
    }

    /// Gives the machine an input.
    pub fn input(&self, input: Input<'static>) {
        self.run(move |machine, now| machine.handle(now, input));
    }

    /// Shows each event to `subscriber` until it returns false. It must not block.
    pub fn subscribe(&self, subscriber: impl FnMut(&M::Event) -> bool + Send + 'static) {
        self.post(Letter::Subscribe(Box::new(subscriber)));
    }

    /// Ends the loop, after what was posted before.
    pub fn stop(&self) {
        self.post(Letter::Stop);
    }

    fn post(&self, letter: Letter<M>) {
        if self.letters.send(letter).is_ok() {
            (self.wake)();
        }
    }
}

impl<M: Machine> Clone for Mailbox<M> {
    fn clone(&self) -> Self {
        Self { letters: self.letters.clone(), wake: self.wake.clone() }
    }
}

/// A machine with its sockets, its clock and its way to the store.
pub struct Engine<M: Machine, R> {
    machine: M,
    /// The moment that is [`Time::ZERO`].
    origin: Instant,
    buffer: Box<[u8]>,
    world: World<M, R>,
}

/// Where a machine's outputs go.
struct World<M: Machine, R> {
    network: Network<R>,
    store: Box<dyn FnMut(Write) + Send>,
    resolver: Resolver,
    inbox: Inbox<M>,
    subscribers: Vec<Subscriber<M::Event>>,
}

impl<M: Machine + 'static, R: Reactor> Engine<M, R> {
    /// The clock starts now, at [`Time::ZERO`]. `store` must not block, and reports through the
    /// mailbox.
    pub fn new(
        machine: M,
        sockets: Sockets,
        reactor: R,
        inbox: Inbox<M>,
        store: impl FnMut(Write) + Send + 'static,
    ) -> io::Result<Self> {
        let world = World {
            network: Network::new(reactor, sockets, machine.unread_limit())?,
            store: Box::new(store),
            resolver: Resolver::default(),
            inbox,
            subscribers: Vec::new(),
        };
        Ok(Self { machine, origin: Instant::now(), buffer: vec![0; BUFFER_BYTES].into(), world })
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
        let Self { machine, origin, buffer, world } = self;
        let now = || Time::ZERO + origin.elapsed();
        let (mut letters, mut stop) = (0, false);
        while letters < TURN_BUDGET
            && !stop
            && let Ok(letter) = world.inbox.letters.try_recv()
        {
            letters += 1;
            match letter {
                Letter::Errand(errand) => errand(machine, now()),
                Letter::Subscribe(subscriber) => world.subscribers.push(subscriber),
                Letter::Stop => stop = true,
            }
        }
        if machine.deadline().is_some_and(|deadline| deadline <= now()) {
            machine.handle(now(), Input::Timer);
        }
        world.carry_out(machine);
        if stop {
            return Next::Stop;
        }

        for _ in 0..TURN_BUDGET {
            if !world.network.has_work() {
                break;
            }
            if let Some(input) = world.network.step(buffer) {
                machine.handle(now(), input);
                world.carry_out(machine);
            }
        }
        if letters == TURN_BUDGET || world.network.has_work() {
            return Next::Again;
        }
        Next::Sleep(machine.deadline().and_then(|at| origin.checked_add(at.since(Time::ZERO))))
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
                Output::Store(write) => (self.store)(write),
                Output::Resolve { query, name } => {
                    let mailbox = self.inbox.mailbox.clone();
                    self.resolver.resolve(name, move |addresses| {
                        mailbox.run(move |machine, now| {
                            machine.handle(now, Input::Resolved { query, addresses: &addresses });
                        });
                    });
                }
                Output::Event(event) => {
                    self.subscribers.retain_mut(|subscriber| subscriber(&event))
                }
            }
        }
    }
}

impl<M: Machine> fmt::Debug for Mailbox<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mailbox").finish_non_exhaustive()
    }
}

impl<M: Machine> fmt::Debug for Inbox<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Inbox").finish_non_exhaustive()
    }
}

impl<M: Machine, R> fmt::Debug for Engine<M, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").finish_non_exhaustive()
    }
}
