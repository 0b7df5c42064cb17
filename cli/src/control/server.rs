//! The server's end of the control socket. Each caller gets a thread, which asks the machine for
//! a page at a time, so a slow reader holds up nobody.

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
use crate::os::unix_socket::{self, SocketFile};
use crate::server_state::role::Serving;

const LONGEST_REQUEST: u64 = 64 << 10;
/// How long the store is waited for.
const PATIENCE: Duration = Duration::from_secs(10);

pub(crate) fn start(facts: ServerInfo) -> anyhow::Result<SocketFile> {
    let (listener, file) = unix_socket::listen(&facts.state_dir, SOCKET)?;
    let facts = Arc::new(facts);
    thread::Builder::new().name("control".into()).spawn(move || {
        for stream in listener.incoming() {
            let facts = facts.clone();
            let serve = |stream| thread::Builder::new().spawn(move || serve(&stream, &facts));
            if stream.and_then(serve).is_err() {
                thread::sleep(Duration::from_millis(100));
            }
        }
    })?;
    Ok(file)
}

fn serve(stream: &UnixStream, facts: &ServerInfo) -> io::Result<()> {
    let mut session = Session {
        serving: facts.role.serving(),
        replies: BufWriter::with_capacity(64 << 10, stream),
    };
    let result = read_request(stream).and_then(|request| session.run(request, facts));
    session.write(&result.map_or_else(Reply::<()>::Failure, |()| Reply::End))?;
    session.replies.flush()
}

fn read_request(stream: &UnixStream) -> Result<Request, Failure> {
    let uid = getsockopt(stream, sockopt::PeerCredentials).map_err(failed)?.uid();
    if ![0, geteuid().as_raw()].contains(&uid) {
        return Err(failed("only root and the user who runs the server may ask it"));
    }
    let mut line = String::new();
    stream.set_read_timeout(Some(PATIENCE)).map_err(failed)?;
    BufReader::new(stream.take(LONGEST_REQUEST)).read_line(&mut line).map_err(failed)?;
    serde_json::from_str(&line).map_err(|_| {
        failed(format!(
            "the running server, version {}, has no such command",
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
    fn ask<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Admin<'_>) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let standby = || Exit::NotRunning.because("this server is a standby; ask the active one");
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

    fn run(&mut self, request: Request, facts: &ServerInfo) -> Result<(), Failure> {
        match request {
            Request::Status => match self.serving.clone() {
                Some(serving) => {
                    self.send(reports::status(self.ask(|admin| admin.status())?, &serving, facts))
                }
                None => self.send(reports::standby(facts)),
            },
            Request::Locks { host, file } => {
                let host = host.as_deref().map(pattern);
                if let Some(host) = &host
                    && self.count_hosts(|report| host.fits(&report.host))? == 0
                {
                    return Err(Exit::NoMatch.because("no host fits; `lockward hosts` lists them"));
                }
                let listing = host.into_iter().fold(Listing::new(), Listing::of_host);
                let file = file.map(|file| file.parse()).transpose().map_err(failed)?;
                self.locks(file.into_iter().fold(listing, Listing::of_file))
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
            page.into_iter().filter_map(reports::claim).try_for_each(|claim| self.send(claim))?;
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
            page.into_iter().try_for_each(|report| visit(self, report))?;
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
        let (target, if_nothing) = match target {
            Target::Host(host) => (admin::Target::Host(pattern(&host)), None),
            Target::File(file) => (
                admin::Target::File(file.parse().map_err(failed)?),
                Some("nothing is held on that file"),
            ),
            Target::Address(address) => (
                admin::Target::ServerAddress(address),
                Some(
                    "nothing was taken at that address of this server; for a client's, use --host",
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
                    Some("nothing matches all of that; see `lockward locks`"),
                )
            }
        };
        let cleared = self
            .ask(move |admin| admin.clear(&target, effect))?
            .map_err(reports::no_single_host)?;
        match if_nothing.filter(|_| cleared.freed == Freed::default()) {
            Some(message) => Err(Exit::NoMatch.because(message)),
            None if effect == Effect::Real
                && !self.comes_true(|admin| admin.is_clearing_stored())? =>
            {
                Err(failed(
                    "the locks are freed, but the store has not taken that. Until it does, a crash \
                 would let their hosts reclaim them; see `lockward status`",
                ))
            }
            None => self.send(reports::cleared(cleared, effect)),
        }
    }

    fn comes_true(&self, check: fn(&mut Admin<'_>) -> bool) -> Result<bool, Failure> {
        let began = Instant::now();
        while !self.ask(check)? {
            if began.elapsed() > PATIENCE {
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
                "grace cannot end until the store works, so nothing was changed; see `lockward status`",
            ));
        }
        let hosts = self.count_hosts(|host| {
            host.reclaim == Some(Reclaim::Awaited) && host.locks + host.waiters + host.shares == 0
        })?;
        let has_ended = |admin: &mut Admin<'_>| {
            admin.end_grace();
            admin.status().grace.is_none()
        };
        if !self.comes_true(has_ended)? {
            return Err(failed(
                "hosts that had not begun may no longer reclaim, and grace ends once the store has \
                 taken that; see `lockward status`",
            ));
        }
        self.send(GraceChange { changed: before.grace.is_some(), hosts, seconds_left: 0 })
    }
}

fn pattern(text: &str) -> HostPattern {
    let Ok(pattern) = text.parse();
    pattern
}
