//! A running server, a disk that a test controls, and one client that can be called back.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, mpsc};

use lockward_core::{Change, Config, ConfigBuilder, Event, Transport};
use lockward_store::{Error, Memory, Store, Visitor};
use lockward_tests::peer::{Channel, PATIENCE, Services, until};
use lockward_tests::story::Disk;

use crate::runtimes::{Running, Setup, Start};

pub(crate) const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
pub(crate) const SECOND_ADDRESS: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 77));
pub(crate) const LOOPBACK_6: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);

#[derive(Clone)]
struct MoodyStore(Memory, Arc<Mutex<Disk>>);

impl Store for MoodyStore {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.0.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        match until("the disk", || Some(*self.1.lock().unwrap()).filter(|&d| d != Disk::Hangs)) {
            Disk::Works => self.0.commit(changes),
            _ => Err(Error::failed("write to", "the test's disk", "it is full")),
        }
    }
}

pub(crate) struct Fixture {
    pub(crate) client: Services,
    pub(crate) port: u16,
    client_address: IpAddr,
    start: Start,
    config: Config,
    store: MoodyStore,
    events: (mpsc::Sender<Event>, mpsc::Receiver<Event>),
    running: Option<Running>,
}

impl Fixture {
    pub(crate) fn new(start: Start) -> Self {
        Self::with(start, LOOPBACK, |config| config)
    }

    pub(crate) fn with(
        start: Start,
        client_address: IpAddr,
        settings: impl FnOnce(ConfigBuilder) -> ConfigBuilder,
    ) -> Self {
        let client = Services::start(client_address, 0);
        let config = settings(Config::builder("server").portmapper_port(client.port));
        let mut fixture = Self {
            client,
            port: 0,
            client_address,
            start,
            config: config.build().unwrap(),
            store: MoodyStore(Memory::default(), Arc::new(Mutex::new(Disk::Works))),
            events: mpsc::channel(),
            running: None,
        };
        fixture.start();
        fixture
    }

    /// On a new port, since another test may have been given the last one.
    pub(crate) fn start(&mut self) {
        // Unspecified, because only then does the runtime have to pick source addresses.
        let mut addresses = vec![Ipv4Addr::UNSPECIFIED.into()];
        addresses
            .extend(self.client_address.is_ipv6().then_some(IpAddr::from(Ipv6Addr::UNSPECIFIED)));
        let running = (self.start)(Setup {
            addresses,
            config: self.config.clone(),
            store: Box::new(self.store.clone()),
            events: self.events.0.clone(),
        });
        self.port = running.port;
        self.running = Some(running);
    }

    pub(crate) fn stop(&mut self) {
        if let Some(running) = self.running.take() {
            (running.stop)();
        }
    }

    pub(crate) fn set_disk(&self, disk: Disk) {
        *self.store.1.lock().unwrap() = disk;
    }

    /// Whether the runtime still has its store open.
    pub(crate) fn store_is_open(&self) -> bool {
        Arc::strong_count(&self.store.1) > 1
    }

    pub(crate) fn channel(&self, transport: Transport) -> Channel {
        self.channel_to(self.client_address, transport)
    }

    pub(crate) fn channel_to(&self, server: IpAddr, transport: Transport) -> Channel {
        Channel::open(self.client_address, SocketAddr::new(server, self.port), transport)
    }

    /// Skips events until one is `wanted`.
    #[track_caller]
    pub(crate) fn await_event(&self, wanted: impl Fn(&Event) -> bool) {
        while !wanted(&self.events.1.recv_timeout(PATIENCE).expect("the event")) {}
    }
}

impl Drop for Fixture {
    fn drop(&mut self) {
        self.set_disk(Disk::Works);
        self.stop();
    }
}
