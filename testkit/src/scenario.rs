//! A lock server and scripted clients, on a virtual clock.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;
use lockward_core::Input;

use crate::client::{Action, Machine, Stage};
use crate::internal::story::World;
use crate::judge::Judge;
use crate::{Context, Embedder, Lock, Reply, Setup};

pub(crate) const TICK: Duration = Duration::from_millis(100);

/// A client machine of a [`Scenario`], with one process that takes locks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Client(pub(crate) usize);

/// A lock server with your [`Setup`], and clients that do what your test tells them. See the
/// [crate's example](crate).
///
/// The network takes no time and loses nothing. Time passes only in [`Self::pass`], in which clients
/// retransmit and poll. After a restart they reclaim their locks by themselves.
///
/// # Panics
///
/// Any method panics, with the transcript, once two owners hold conflicting locks. A client makes one
/// request at a time, so a request also panics while that client waits for a reply or a lock.
pub struct Scenario {
    pub(crate) stage: Stage,
    pub(crate) clients: Vec<Machine>,
    embedders: Vec<Box<dyn Embedder>>,
}

impl Scenario {
    /// Starts the server.
    ///
    /// # Panics
    ///
    /// Panics if the settings are invalid, or if the store cannot be opened and loaded.
    pub fn new(setup: Setup) -> Self {
        Self::with_seed(setup, 0)
    }

    pub(crate) fn with_seed(setup: Setup, seed: u64) -> Self {
        let Setup { config, open_store, embedders, files } = setup;
        let world = World::unsettled(config.build().expect("the settings are valid"), open_store);
        let mut judge = Judge::default();
        judge.files = files;
        let stage = Stage { world, judge, rng: Rng::with_seed(seed), loss: 0.0 };
        let mut scenario = Self { stage, clients: Vec::new(), embedders };
        scenario.attach();
        scenario
    }

    /// Adds a client with an address of its own in 10.0.0.0/8. It calls as user and group 1000.
    pub fn add_client(&mut self) -> Client {
        self.clients.push(Machine::new(&mut self.stage.world, self.clients.len()));
        Client(self.clients.len() - 1)
    }

    /// Adds a client at this IPv4 address, which no other client may have.
    pub fn add_client_at(&mut self, address: std::net::Ipv4Addr) -> Client {
        let client = self.add_client();
        self.stage.world[self.clients[client.0].host].address.set_ip(IpAddr::V4(address));
        client
    }

    /// Sets the AUTH_UNIX credentials of the client's later calls.
    pub fn set_user(&mut self, client: Client, uid: u32, gid: u32) {
        self.clients[client.0].uid = uid;
        self.clients[client.0].gid = gid;
    }

    /// Asks whether the lock could be taken (`F_GETLK`).
    #[track_caller]
    pub fn test(&mut self, client: Client, lock: &Lock) -> Reply {
        self.request(client, Action::Test, lock)
    }

    /// Takes a lock without waiting (`F_SETLK`).
    #[track_caller]
    pub fn lock(&mut self, client: Client, lock: &Lock) -> Reply {
        self.request(client, Action::Lock, lock)
    }

    /// Takes a lock, and waits for it if need be (`F_SETLKW`). After [`Reply::Blocked`] or
    /// [`Reply::Grace`] the client keeps waiting, until it [holds](Self::holds) the lock.
    #[track_caller]
    pub fn wait(&mut self, client: Client, lock: &Lock) -> Reply {
        self.request(client, Action::Wait, lock)
    }

    /// Releases the bytes of `lock`, whatever its mode.
    #[track_caller]
    pub fn unlock(&mut self, client: Client, lock: &Lock) -> Reply {
        self.request(client, Action::Unlock, lock)
    }

    /// Interrupts the client's wait.
    ///
    /// # Panics
    ///
    /// Panics if the client is not waiting for a lock.
    #[track_caller]
    pub fn cancel(&mut self, client: Client) -> Reply {
        let lock = self.clients[client.0].awaited_lock().expect("the client is waiting").clone();
        self.request(client, Action::Cancel, &lock)
    }

    #[track_caller]
    fn request(&mut self, client: Client, action: Action, lock: &Lock) -> Reply {
        let machine = &mut self.clients[client.0];
        let is_waiting = machine.awaited_lock().is_some() && action != Action::Cancel;
        assert!(
            !machine.has_unanswered_call() && !is_waiting,
            "{} is still waiting for a reply or a lock:\n{}",
            machine.holder,
            self.stage.judge.transcript
        );
        machine.begin(&mut self.stage, action, lock);
        self.settle();
        self.assert_safe();
        self.reply(client)
    }

    /// The latest reply to the client's last request. A wait that has succeeded is
    /// [`Reply::Granted`].
    pub fn reply(&self, client: Client) -> Reply {
        self.clients[client.0].reply
    }

    /// Whether the client believes that it holds all of `lock`, in that mode or a stronger one.
    pub fn holds(&self, client: Client, lock: &Lock) -> bool {
        self.stage.judge.holds(&self.clients[client.0].holder, lock)
    }

    /// Lets virtual time pass.
    #[track_caller]
    pub fn pass(&mut self, mut time: Duration) {
        while !time.is_zero() {
            let step = time.min(TICK);
            time -= step;
            self.tick(step);
            self.assert_safe();
        }
    }

    /// The client loses power, boots, and notifies the server.
    #[track_caller]
    pub fn reboot(&mut self, client: Client) {
        self.clients[client.0].reboot(&mut self.stage);
        self.settle();
        self.assert_safe();
    }

    /// The server dies, and starts again at once from what its store has.
    #[track_caller]
    pub fn crash(&mut self) {
        self.crash_for(Duration::ZERO);
        self.assert_safe();
    }

    /// The server stops cleanly, and starts again at once.
    #[track_caller]
    pub fn restart(&mut self) {
        self.stop_for(Duration::ZERO);
        self.assert_safe();
    }

    /// Runs your own code on the lock server, as an [`Embedder`] would.
    #[track_caller]
    pub fn embed<T>(&mut self, work: impl FnOnce(&mut Context<'_>) -> T) -> T {
        let result = work(&mut self.stage.context());
        self.settle();
        self.assert_safe();
        result
    }

    /// One line for each thing that has happened, with its virtual time.
    pub fn transcript(&self) -> &str {
        &self.stage.judge.transcript
    }

    #[track_caller]
    fn assert_safe(&self) {
        assert!(self.stage.judge.failure.is_none(), "\n{}", self.transcript());
    }

    pub(crate) fn tick(&mut self, time: Duration) {
        self.stage.world.pass(time);
        self.settle();
    }

    pub(crate) fn crash_for(&mut self, down: Duration) {
        self.stage.note("the server crashes");
        self.start_after(down);
    }

    pub(crate) fn stop_for(&mut self, down: Duration) {
        self.stage.note("the server stops");
        self.stage.world.input(Input::Stop);
        self.advance_clients();
        self.start_after(down);
    }

    fn start_after(&mut self, down: Duration) {
        self.stage.note_events();
        self.stage.world.start_unsettled_after(down);
        self.stage.note("the server starts");
        self.attach();
    }

    fn attach(&mut self) {
        for embedder in &mut self.embedders {
            embedder.start(&mut self.stage.context());
        }
        self.settle();
    }

    /// Lets the embedder and the clients act until nothing is left to do at this moment.
    pub(crate) fn settle(&mut self) {
        loop {
            self.stage.world.settle();
            self.advance_clients();
            for embedder in &mut self.embedders {
                embedder.step(&mut self.stage.context());
            }
            self.stage.world.settle();
            if !self.advance_clients() {
                return self.stage.note_events();
            }
        }
    }

    /// Returns whether any client has done anything.
    fn advance_clients(&mut self) -> bool {
        let mut has_acted = false;
        while self.clients.iter_mut().any(|client| client.advance(&mut self.stage)) {
            has_acted = true;
        }
        has_acted
    }
}

impl Stage {
    fn context(&mut self) -> Context<'_> {
        self.note_events();
        let now = self.world.now();
        Context { server: &mut self.world.server, now, rng: &mut self.rng, judge: &mut self.judge }
    }
}

impl fmt::Debug for Scenario {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scenario").field("clients", &self.clients).finish_non_exhaustive()
    }
}
