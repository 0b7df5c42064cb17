//! The NFS server says which handles name the same file.

mod finding_the_server;
mod merging;
mod restarts;
mod rules;
mod upkeep;

use lockward_core::admin::{Claim, Listing};
use lockward_core::identity::{Check, NfsServer, Report};
use lockward_core::{ConfigBuilder, Input};
use lockward_tests::nfs::{GETATTR, NFS, NFS_PORT};

use crate::prelude::*;

/// A lock server beside an NFS server, and two clients.
struct Site {
    w: World,
    nfs: HostId,
    a: HostId,
    b: HostId,
}

fn asking(config: ConfigBuilder) -> ConfigBuilder {
    config.nfs_server(NfsServer::Registered)
}

impl Site {
    /// The handles `one` and `two` name one file, and `other` names another.
    fn new() -> Self {
        Self::with(asking)
    }

    fn with(settings: impl FnOnce(ConfigBuilder) -> ConfigBuilder) -> Self {
        let (mut w, [a, b, nfs]) = World::with(settings).and_hosts();
        w[nfs].address.set_ip(ip("127.0.0.1"));
        w[nfs].services.ports.insert(NFS, NFS_PORT);
        let mut site = Self { w, nfs, a, b };
        site.set(&[("one", Ok(1)), ("two", Ok(1)), ("other", Ok(2))]);
        site.w.pass(secs(6));
        site
    }

    fn set(&mut self, answers: &[(&str, Result<u32, u32>)]) {
        for &(handle, answer) in answers {
            self.w[self.nfs].services.files.insert(handle.into(), answer);
        }
    }

    fn hold(&mut self, host: HostId, handle: &str) {
        self.w.hold(host, whole().of(handle));
    }

    fn lock(&mut self, host: HostId, handle: &str) -> Status {
        self.w.lock(host, whole().of(handle))
    }

    fn unlock(&mut self, host: HostId, handle: &str) {
        self.w.unlock(host, whole().of(handle));
    }

    /// Sends a LOCK that must get no reply yet.
    #[track_caller]
    fn lock_that_waits(&mut self, host: HostId, handle: &str) -> Sent {
        let sent = self.w.send(host, LOCK, whole().of(handle));
        assert_eq!(self.w.status(&sent), None);
        sent
    }

    /// The NFS server stops answering, and keeps its connection open.
    fn freeze_nfs(&mut self) {
        self.w[self.nfs].services.deaf.insert(NFS);
    }

    /// The NFS server answers again, and enough time passes for a retransmission.
    fn thaw_nfs(&mut self) {
        self.w[self.nfs].services.deaf.remove(&NFS);
        self.w.pass(secs(6));
    }

    /// The NFS server exits, and removes its entry from the portmapper.
    fn stop_nfs(&mut self) {
        self.w[self.nfs].services.ports.remove(&NFS);
        self.w.close_streams_of(self.nfs);
    }

    fn start_nfs(&mut self) {
        self.w[self.nfs].services.ports.insert(NFS, NFS_PORT);
        self.w.pass(secs(2));
    }

    fn getattrs(&self) -> usize {
        self.w[self.nfs].services.calls_to(NFS, GETATTR).len()
    }

    /// Sends results for the latest GETATTR of this handle.
    fn answer_by_hand(&mut self, handle: &str, results: Vec<u8>) {
        let calls = self.w[self.nfs].services.calls_to(NFS, GETATTR);
        let arrival = calls.iter().rfind(|arrival| arrival.call.args == opaque(handle)).unwrap();
        let bytes = record(&encode_reply(arrival.call.xid, &Ok(results)));
        let [stream] = self.w.open_streams()[..] else { panic!("not one connection") };
        self.w.input(Input::Received { stream, bytes: &bytes });
    }

    fn report(&mut self) -> Report {
        self.w.admin(|admin| admin.status().identities)
    }

    fn claims(&mut self) -> Vec<Claim> {
        self.w.admin(|admin| admin.list(&mut Listing::new()).unwrap())
    }

    fn reported_checks(&self) -> Vec<Check> {
        let mut checks = Vec::new();
        for event in &self.w.events {
            if let Event::IdentityCheckChanged { check, .. } = event {
                checks.push(check.clone());
            }
        }
        checks
    }

    fn stale_reports(&self) -> usize {
        self.w.count(|event| matches!(event, Event::HandleStale { .. }))
    }
}
