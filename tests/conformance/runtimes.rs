//! How each runtime is started, on a thread of its own.

use std::net::IpAddr;
use std::sync::mpsc;
use std::thread;

use lockward_core::{Config, Event, LockServer};
use lockward_store::Store;

pub(crate) type Start = fn(Setup) -> Running;

pub(crate) struct Setup {
    pub(crate) addresses: Vec<IpAddr>,
    pub(crate) config: Config,
    pub(crate) store: Box<dyn Store>,
    /// Gets every event but those of single requests.
    pub(crate) events: mpsc::Sender<Event>,
}

pub(crate) struct Running {
    pub(crate) port: u16,
    /// Returns once the runtime has.
    pub(crate) stop: Box<dyn FnOnce()>,
}

fn is_notable(event: &Event) -> bool {
    !matches!(event, Event::Request { .. } | Event::LockGranted(_))
}

pub(crate) fn on_tokio(Setup { addresses, config, store, events: sink }: Setup) -> Running {
    use lockward_tokio::{Driver, Sockets};

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let sockets = Sockets::bind(&addresses, 0).unwrap();
    let port = sockets.addresses().next().unwrap().port();
    let make = |saved, seed, now| LockServer::new(config, saved, seed, now);
    let driver = runtime.block_on(async { Driver::new(sockets, store, make).unwrap() });
    let handle = driver.handle();
    let mut events = handle.events(is_notable);
    runtime.spawn(async move {
        while let Some(event) = events.next().await {
            _ = sink.send(event);
        }
    });
    let thread = thread::spawn(move || runtime.block_on(driver.run()));
    let stop = move || {
        handle.stop();
        thread.join().unwrap();
    };
    Running { port, stop: Box::new(stop) }
}
