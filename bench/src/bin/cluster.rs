//! The cluster lock manager on loopback, with its default timers: `cargo cluster`.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::ensure;
use hdrhistogram::Histogram;
use lockward_core::dlm::{Config, Mode, NodeId, Resource, Wait};
use lockward_mio::Handle;
use lockward_mio::dlm::{Cluster, Member};
use lockward_store::dlm::FileArbiter;

const CALLS: usize = 5000;
const DEATHS: usize = 5;

fn start(id: u32, arbiter: &Path) -> anyhow::Result<(Cluster, Handle<Member>)> {
    let config = Config::builder(NodeId::new(id)?, "127.0.0.1:0".parse()?).build()?;
    let (driver, cluster) = lockward_mio::dlm::join(config, FileArbiter::open(arbiter)?, ())?;
    let handle = driver.handle();
    thread::spawn(|| driver.run());
    drop(cluster.lock(Resource::named("joined"), Mode::Null, Wait::Default)?);
    Ok((cluster, handle))
}

/// What `work` gives is dropped after the time has been taken.
fn time<T>(name: &str, mut work: impl FnMut(usize) -> anyhow::Result<T>) -> anyhow::Result<()> {
    let mut nanos = Histogram::<u64>::new(3)?;
    for call in 0..CALLS {
        // So each call finds every thread asleep, as the round trip does.
        thread::sleep(Duration::from_micros(500));
        let (began, _result) = (Instant::now(), work(call)?);
        nanos.record(began.elapsed().as_nanos() as u64)?;
    }
    let [p50, p99] = [0.5, 0.99].map(|quantile| nanos.value_at_quantile(quantile) / 1000);
    println!("{name:32}{p50:>8}{p99:>8}");
    Ok(())
}

fn round_trip() -> anyhow::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (mut ours, (mut theirs, _)) =
        (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
    [&ours, &theirs].into_iter().try_for_each(|stream| stream.set_nodelay(true))?;
    let mut message = [0; 72];
    thread::spawn(move || {
        while theirs.read_exact(&mut message).and_then(|()| theirs.write_all(&message)).is_ok() {}
    });
    time("round trip of the network", |_| {
        Ok(ours.write_all(&message).and_then(|()| ours.read_exact(&mut message))?)
    })
}

fn main() -> anyhow::Result<()> {
    let folder = tempfile::tempdir()?;
    let arbiter = &folder.path().join("arbiter");
    let (mut master, other, _third) =
        (start(1, arbiter)?, start(2, arbiter)?.0, start(3, arbiter)?);
    println!("{:32}{:>8}{:>8}", "", "p50 µs", "p99 µs");
    round_trip()?;
    for (name, cluster) in [("grant on the master", &master.0), ("grant on another node", &other)] {
        time(name, |call| {
            Ok(cluster.lock(Resource::inode(1, call as u64), Mode::Exclusive, Wait::Never)?)
        })?;
    }

    let (resource, mut times) = (Resource::named("the master's"), Vec::new());
    for death in 0..DEATHS {
        let lost = master.0.lock(resource, Mode::Exclusive, Wait::Default)?;
        // At different points between two renewals.
        thread::sleep(Duration::from_millis(200) * death as u32);
        master.1.stop();
        let (began, heir) = (Instant::now(), other.lock(resource, Mode::Exclusive, Wait::Default)?);
        times.push(began.elapsed());
        ensure!(!lost.is_held() && heir.token() > lost.token(), "the lock was held twice");
        master = start(1, arbiter)?;
    }
    times.sort();
    println!("from the master's death until its lock is granted, with a lease of 5 s: {times:.2?}");
    Ok(())
}
