//! Load on real sockets: `cargo load --help`.

mod channel;
mod process;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::{Parser, ValueEnum};
use hdrhistogram::Histogram;
use lockward_bench::rig::config;
use lockward_bench::server::{Runtime, Server};
use lockward_core::FileHandle;
use lockward_testkit::internal::nlm::{Ask, bytes};
use mio::{Events, Poll};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use self::channel::Channel;
use self::process::Process;

/// Processes that each take a lock, see from another owner's side that it is held, and release it.
/// A wrong answer ends the run. Each list gives a row for each of its values.
#[derive(Parser)]
struct Args {
    /// Load this server, on which the lock manager answers at this port, and start none.
    #[arg(long, value_name = "ADDR:PORT", conflicts_with_all = ["runtime", "durable_locks"])]
    server: Option<SocketAddr>,
    /// The file to lock, in hexadecimal. Ganesha needs the handle of a real one.
    #[arg(long, default_value = "0102030405060708090a0b0c0d0e0f101112131415161718")]
    file: FileHandle,
    #[arg(long, value_delimiter = ',', default_value = "tokio,mio")]
    runtime: Vec<Runtime>,
    #[arg(long, value_delimiter = ',', default_value = "udp,tcp")]
    transport: Vec<Transport>,
    /// Connections, or UDP sockets.
    #[arg(long, value_delimiter = ',', default_value = "1,10,100,1000", value_parser = count)]
    connections: Vec<u32>,
    /// Calls that each connection keeps in flight.
    #[arg(long, value_delimiter = ',', default_value = "1", value_parser = count)]
    in_flight: Vec<u32>,
    #[arg(long)]
    durable_locks: bool,
    /// For each row.
    #[arg(long, default_value = "2", value_parser = count)]
    seconds: u32,
}

fn count(text: &str) -> anyhow::Result<u32> {
    let count = text.parse()?;
    ensure!((1..=10_000).contains(&count), "it must be from 1 to 10,000");
    Ok(count)
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Transport {
    Udp,
    Tcp,
}

fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    println!(
        "server  transport connections in flight   calls/s   p50 µs   p99 µs p99.9 µs  resent"
    );
    if let Some(address) = args.server {
        return rows(&args, "other", address);
    }
    args.runtime.iter().try_for_each(|&runtime| {
        let server = Server::start(runtime, config(args.durable_locks))?;
        rows(&args, &format!("{runtime:?}").to_lowercase(), server.address)
    })
}

fn rows(args: &Args, name: &str, server: SocketAddr) -> anyhow::Result<()> {
    for &transport in &args.transport {
        for &connections in &args.connections {
            for &in_flight in &args.in_flight {
                let mut load = Load::open(server, transport, connections, in_flight, &args.file)?;
                // Puts the host on record, and warms the caches.
                load.run(Duration::from_millis(200))?;
                let Figures { rate, nanos, resent } =
                    load.run(Duration::from_secs(args.seconds.into()))?;
                let [p50, p99, p999] =
                    [0.5, 0.99, 0.999].map(|q| nanos.value_at_quantile(q) / 1000);
                let transport = format!("{transport:?}").to_uppercase();
                println!(
                    "{name:8}{transport:10}{connections:>11}{in_flight:>10}{rate:>10.0}\
                     {p50:>9}{p99:>9}{p999:>9}{resent:>8}"
                );
            }
        }
    }
    Ok(())
}

struct Figures {
    rate: f64,
    nanos: Histogram<u64>,
    resent: u64,
}

struct Load {
    poll: Poll,
    channels: Vec<Channel>,
}

impl Load {
    fn open(
        server: SocketAddr,
        transport: Transport,
        connections: u32,
        in_flight: u32,
        file: &FileHandle,
    ) -> anyhow::Result<Self> {
        let poll = Poll::new()?;
        let channel = |index: u32| {
            let process = |n: u32| {
                let ask = bytes(2 * u64::from(n), 1).of(file.as_bytes()).by(n + 1);
                Process::new(Ask { cookie: n.to_be_bytes().into(), state: 3, ..ask })
            };
            let processes = (index * in_flight..(index + 1) * in_flight).map(process).collect();
            Channel::open(server, transport, processes, poll.registry(), index as usize)
        };
        let channels = (0..connections).map(channel).collect::<Result<_, _>>()?;
        Ok(Self { poll, channels })
    }

    /// Each process then finishes its round, so that no lock is left behind.
    fn run(&mut self, length: Duration) -> anyhow::Result<Figures> {
        const LOOK_FOR_LOSS_AFTER: Duration = Duration::from_millis(250);
        let (began, mut events) = (Instant::now(), Events::with_capacity(1024));
        let (mut nanos, mut resent, mut looked) = (Histogram::new(3)?, 0, began);
        let mut busy =
            self.channels.iter_mut().map(Channel::begin).sum::<anyhow::Result<usize>>()?;
        while busy > 0 {
            self.poll.poll(&mut events, Some(LOOK_FOR_LOSS_AFTER))?;
            for event in &events {
                busy -= self.channels[event.token().0].step(began + length, &mut nanos)?;
            }
            if looked.elapsed() >= LOOK_FOR_LOSS_AFTER {
                looked = Instant::now();
                resent +=
                    self.channels.iter_mut().map(Channel::resend).sum::<anyhow::Result<u64>>()?;
            }
        }
        Ok(Figures { rate: nanos.len() as f64 / began.elapsed().as_secs_f64(), nanos, resent })
    }
}
