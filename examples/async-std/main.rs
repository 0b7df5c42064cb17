//! A lock server on async-std that uses the core directly. It shows how to drive Lockward from any
//! event loop.
//!
//! ```sh
//! cargo run -p lockward-examples --example async-std -- STATE_DIR [ADDRESS:PORT]
//! ```

mod connection;
mod driver;

use std::error::Error;
use std::net::SocketAddr;

use lockward_core::{Config, LockServer, Time};
use lockward_store::{Embedded, Store};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use self::driver::Driver;

fn main() -> Result<(), Box<dyn Error>> {
    let mut args = std::env::args().skip(1);
    let mut store =
        Embedded::open(args.next().ok_or("usage: async-std STATE_DIR [ADDRESS:PORT]")?)?;
    let address: SocketAddr = args.next().as_deref().unwrap_or("127.0.0.1:4045").parse()?;

    let mut seed = [0; 16];
    getrandom::fill(&mut seed)?;
    let config = Config::builder("localhost").build()?;
    let server = LockServer::new(config, store.load()?, seed.into(), Time::ZERO);

    let mut signals = Signals::new([SIGINT, SIGTERM])?;
    async_std::task::block_on(async {
        let mut driver = Driver::new(store)?;
        println!("listening on {}", driver.listen(address).await?);
        let stop = async_std::task::spawn_blocking(move || _ = signals.forever().next());
        driver.run(server, |event| println!("{event}"), stop).await;
        Ok(())
    })
}
