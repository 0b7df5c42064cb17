//! The server side of the control socket. Each connection gets a thread, which fetches long lists
//! from the lock server one page at a time, so a slow reader delays nobody else.

use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use lockward_core::Freed;
use lockward_core::admin::{
    self, Admin, Effect, Filter, HostPattern, Listing, Reclaim, StoreHealth,
};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::Serialize;

use super::messages::{Exit, Failure, GraceChange, Reply, Request, Target};
use super::{SOCKET, ServerInfo, reports};
use crate::os::acceptor::Acceptor;
use crate::os::unix_socket::{self, SocketFile};
use crate::server_state::role::Serving;

const MAX_REQUEST_BYTES: u64 = 64 << 10;
/// How long to wait for a request to arrive, and for the store to commit a change.
const TIMEOUT: Duration = Duration::from_secs(10);

/// Dropping this removes the socket. Do that while the state directory is still locked.
pub(crate) struct ControlSocket {
    _file: SocketFile,
    _acceptor: Acceptor,
}

pub(crate) fn start(info: ServerInfo) -> anyhow::Result<ControlSocket> {
    let (listener, file) = unix_socket::listen(&info.state_dir, SOCKET)?;
    let info = Arc::new(info);
    let acceptor = Acceptor::start("control", listener, move |listener| {
        let (stream, _) = listener.accept()?;
        let info = info.clone();
        thread::Builder::new().spawn(move || serve(&stream, &info)).map(drop)
    })?;
    Ok(ControlSocket { _file: file, _acceptor: acceptor })
}

fn serve(stream: &UnixStream, info: &ServerInfo) -> io::Result<()> {
    let mut session = Session {
        serving: info.role.serving(),
        replies: BufWriter::with_capacity(64 << 10, stream),
    };
    let result = read_request(stream).and_then(|request| session.run(request, info));
    session.write(&result.map_or_else(Reply::<()>::Failure, |()| Reply::End))?;
    session.replies.flush()
}

fn read_request(stream: &UnixStream) -> Result<Request, Failure> {
    let uid = getsockopt(stream, sockopt::PeerCredentials).map_err(failed)?.uid();
    if ![0, geteuid().as_raw()].contains(&uid) {
        return Err(failed(
            "only root and the user who runs the server may use its control socket",
        ));
    }
    let mut line = String::new();
    stream.set_read_timeout(Some(TIMEOUT)).map_err(failed)?;
    BufReader::new(stream.take(MAX_REQUEST_BYTES)).read_line(&mut line).map_err(failed)?;
    serde_json::from_str(&line).map_err(|_| {
        failed(format!(
            "the running server, version {}, does not support this command",
            env!("CARGO_PKG_VERSION")
        ))
    })
}

fn failed(cause: impl ToString) -> Failure {
    Exit::Failed.because(cause)
}

struct Session<'a> {
    serving: Option<Arc<Serving>>,
    replies: BufWriter<&'a UnixStream>,
}

impl Session<'_> {
    /// Runs `work` on the lock server's thread, and waits for its result.
    fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Admin<'_>) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let standby = || {
            Exit::NotRunning
                .because("this server is a standby; run the command on the active server")
        };
        let answer = self
            .serving
            .as_ref()
            .ok_or_else(standby)?
            .server
            .call(Duration::MAX, |server, now| work(&mut server.admin(now)));
        answer.ok_or_else(|| Exit::NotRunning.because("the server is stopping"))
    }

    fn write(&mut self, reply: &Reply<impl Serialize>) -> io::Result<()> {
        serde_json::to_writer(&mut self.replies, reply)?;
        self.replies.write_all(b"\n")
    }

    fn send(&mut self, item: impl Serialize) -> Result<(), Failure> {
        self.write(&Reply::Item(item)).map_err(failed)
    }

    fn run(&mut self, request: Request, info: &ServerInfo) -> Result<(), Failure> {
        match request {
            Request::Status => match self.serving.clone() {
                Some(serving) => {
                    self.send(reports::status(self.ask(|admin| admin.status())?, &serving, info))
                }
                None => self.send(reports::standby(info)),
            },
            Request::Locks { host, file } => {
                let host = host.as_deref().map(pattern);
                if let Some(host) = &host
                    && self.count_hosts(|report| host.fits(&report.host))? == 0
                {
                    return Err(Exit::NoMatch
                        .because("no host matches; `lockward hosts` lists the known hosts"));
                }
                let mut listing = Listing::new();
                if let Some(host) = host {
                    listing = listing.of_host(host);
                }
                if let Some(file) = file {
                    listing = listing.of_file(file.parse().map_err(failed)?);
                }
                self.locks(listing)
            }
            Request::Hosts => self.each_host(|session, report| session.send(reports::host(report))),
            Request::Clear { target, dry_run } => {
                self.clear(target, if dry_run { Effect::DryRun } else { Effect::Real })
            }
            Request::StartGrace => {
                let (hosts, grace) =
                    self.ask(|admin| (admin.start_grace(), admin.status().grace))?;
                let seconds_left = grace.map_or(0, |grace| reports::seconds_up(grace.left));
                self.send(GraceChange { changed: hosts > 0, hosts, seconds_left })
            }
            Request::EndGrace => self.end_grace(),
        }
    }

    fn locks(&mut self, mut listing: Listing) -> Result<(), Failure> {
        while let (Some(page), rest) = self.ask(move |admin| (admin.list(&mut listing), listing))? {
            for claim in page.into_iter().filter_map(reports::claim) {
                self.send(claim)?;
            }
            listing = rest;
        }
        Ok(())
    }

    fn each_host(
        &mut self,
        mut visit: impl FnMut(&mut Self, admin::HostReport) -> Result<(), Failure>,
    ) -> Result<(), Failure> {
        let mut page = self.ask(|admin| admin.hosts(None))?;
        while let Some(last) = page.last().map(|report| report.host.clone()) {
            for report in page {
                visit(self, report)?;
            }
            page = self.ask(move |admin| admin.hosts(Some(&last)))?;
        }
        Ok(())
    }

    fn count_hosts(
        &mut self,
        counts: impl Fn(&admin::HostReport) -> bool,
    ) -> Result<usize, Failure> {
        let mut count = 0;
        self.each_host(|_, report| {
            count += usize::from(counts(&report));
            Ok(())
        })?;
        Ok(count)
    }

    fn clear(&mut self, target: Target, effect: Effect) -> Result<(), Failure> {
        let (target, no_match_message) = match target {
            Target::Host(host) => (admin::Target::Host(pattern(&host)), None),
            Target::File(file) => (
                admin::Target::File(file.parse().map_err(failed)?),
                Some("nothing is held on that file"),
            ),
            Target::Address(address) => (
                admin::Target::ServerAddress(address),
                Some(
                    "no lock was requested through that server address; for a client's address, \
                     use --host",
                ),
            ),
            Target::Matching { host, file, process, address } => {
                let mut filter = Filter::new();
                if let Some(host) = host {
                    filter = filter.host(pattern(&host));
                }
                if let Some(file) = file {
                    filter = filter.file(file.parse().map_err(failed)?);
                }
                if let Some(process) = process {
                    filter = filter.process(process);
                }
                if let Some(address) = address {
                    filter = filter.server_address(address);
                }
                (
                    admin::Target::Matching(filter),
                    Some("no lock matches all of the conditions; see `lockward locks`"),
                )
            }
        };
        let cleared = self
            .ask(move |admin| admin.clear(&target, effect))?
            .map_err(reports::no_single_host)?;
        if let Some(message) = no_match_message
            && cleared.freed == Freed::default()
        {
            return Err(Exit::NoMatch.because(message));
        }
        if effect == Effect::Real && !self.wait_until(|admin| admin.is_clearing_stored())? {
            return Err(failed(
                "the locks are freed, but the store has not recorded that yet. Until it does, a \
                 crash would let their hosts reclaim them; see `lockward status`",
            ));
        }
        self.send(reports::cleared(cleared, effect))
    }

    /// Polls `check` until it returns true. Returns false if it has not within [`TIMEOUT`].
    fn wait_until(&self, check: fn(&mut Admin<'_>) -> bool) -> Result<bool, Failure> {
        let began = Instant::now();
        while !self.ask(check)? {
            if began.elapsed() > TIMEOUT {
                return Ok(false);
            }
            thread::sleep(Duration::from_millis(10));
        }
        Ok(true)
    }

    fn end_grace(&mut self) -> Result<(), Failure> {
        let before = self.ask(|admin| admin.status())?;
        if before.grace.is_some() && before.store != StoreHealth::Working {
            return Err(failed(
                "the grace period cannot end until the store works, so nothing was changed; see \
                 `lockward status`",
            ));
        }
        let hosts = self.count_hosts(|host| {
            host.reclaim == Some(Reclaim::Awaited) && host.locks + host.waiters + host.shares == 0
        })?;
        let has_ended = |admin: &mut Admin<'_>| {
            admin.end_grace();
            admin.status().grace.is_none()
        };
        if !self.wait_until(has_ended)? {
            return Err(failed(
                "hosts that had not begun to reclaim may no longer do so, and the grace period \
                 ends once the store has recorded that; see `lockward status`",
            ));
        }
        self.send(GraceChange { changed: before.grace.is_some(), hosts, seconds_left: 0 })
    }
}

fn pattern(text: &str) -> HostPattern {
    let Ok(pattern) = text.parse();
    pattern
}
