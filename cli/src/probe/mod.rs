//! `lockward probe`: runs the core's probe against a server, and prints each step.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use lockward_core::internal::Probe;
use lockward_core::{Transport, portmap};
use lockward_sys::internal::Client;

use crate::args;
use crate::server::DEFAULT_PORT;

const TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) fn run(args: &args::Probe) -> anyhow::Result<()> {
    let hosts = match &args.server {
        Some(server) => (server.host.as_str(), 0)
            .to_socket_addrs()
            .with_context(|| format!("cannot look up {:?}", server.host))?
            .collect(),
        None => vec![SocketAddr::from(([127, 0, 0, 1], 0))],
    };
    let port = args.server.as_ref().and_then(|server| server.port);
    let mut probe = Probe::new(lockward_sys::internal::random_seed()?);
    let mut client = connect(&mut probe, &hosts, port)?;

    let mut first_failure = None;
    for (index, step) in probe.steps().into_iter().enumerate() {
        let began = Instant::now();
        let answer = client.ask(step.question);
        report(matches!(answer, Ok(Ok(()))), step.name, began);
        let context = || format!("could not {}", step.name);
        if let Err(failure) = answer.with_context(context)? {
            first_failure.get_or_insert(anyhow!(failure).context(context()));
            // The first step takes the lock. After any later failure, continue so as to release it.
            if index == 0 {
                break;
            }
        }
    }
    first_failure.map_or(Ok(()), Err)
}

/// Tries each address of the server. Without `port`, tries the port that the server's portmapper
/// lists, and then the default port.
fn connect(probe: &mut Probe, hosts: &[SocketAddr], port: Option<u16>) -> anyhow::Result<Client> {
    let mut failure = anyhow!("the host has no address");
    for &host in hosts {
        let mut ports = match port {
            Some(port) => vec![port],
            None => ask_portmapper(probe, host).into_iter().chain([DEFAULT_PORT]).collect(),
        };
        ports.dedup();
        for address in ports.into_iter().map(|port| with_port(host, port)) {
            let began = Instant::now();
            let client = Client::connect(address, Transport::Tcp, TIMEOUT);
            report(client.is_ok(), &format!("connect to {address}"), began);
            match client {
                Ok(client) => return Ok(client),
                Err(error) => {
                    failure = anyhow!(error).context(format!("no lock server at {address}"))
                }
            }
        }
    }
    Err(failure)
}

fn ask_portmapper(probe: &mut Probe, host: SocketAddr) -> Option<u16> {
    let began = Instant::now();
    let client = Client::connect(with_port(host, portmap::PORT), Transport::Tcp, TIMEOUT);
    let why = match client.and_then(|mut client| client.ask(probe.find_port(host.ip()))) {
        Ok(Some(port)) => {
            report(true, &format!("ask the portmapper: port {port}"), began);
            return Some(port);
        }
        Ok(None) => "lists no lock server",
        Err(_) => "does not answer",
    };
    _ = writeln!(
        io::stdout(),
        "note  the portmapper of {} {why}, so NFS clients will not find a lock server there",
        host.ip()
    );
    None
}

fn with_port(mut address: SocketAddr, port: u16) -> SocketAddr {
    address.set_port(port);
    address
}

fn report(passed: bool, step: &str, began: Instant) {
    let word = if passed { "ok" } else { "FAIL" };
    let millis = began.elapsed().as_secs_f64() * 1e3;
    // A closed pipe must not keep the probe from releasing its lock.
    _ = writeln!(io::stdout(), "{word:5} {step:36} {millis:8.2} ms");
}
