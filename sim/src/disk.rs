//! The server's store: slow and failing commits, lost commits, and restored copies.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use lockward_core::{Change, Input, Saved, Staleness, Time, Write};
use lockward_testkit::internal::rpc::Cursor;

use crate::beliefs::{Hole, SLOTS};
use crate::host::server_index;
use crate::world::World;

const HOST_RECORD: u32 = 2;

#[derive(Debug, Clone)]
struct Content {
    records: BTreeMap<Vec<u8>, Vec<u8>>,
    written_at: Time,
}

pub(crate) struct Disk {
    content: Content,
    /// What a backup, or a replica that lags, has.
    copy: Option<Content>,
    /// The content has gone back in time, and the store has not noticed yet.
    is_rolled_back: bool,
    pub(crate) unstored: VecDeque<Write>,
}

impl Disk {
    pub(crate) fn new() -> Self {
        let content = Content { records: BTreeMap::new(), written_at: Time::ZERO };
        Self { content, copy: None, is_rolled_back: false, unstored: VecDeque::new() }
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.content.records.keys()
    }

    fn apply(&mut self, change: Change) {
        match change {
            Change::Put { key, value } => self.content.records.insert(key.into(), value.into()),
            Change::Delete { key } => self.content.records.remove(&key[..]),
        };
    }

    /// What a real store does before each commit, and when it is loaded. Says whether it was needed.
    fn mark_if_rolled_back(&mut self) -> bool {
        let is_rolled_back = std::mem::take(&mut self.is_rolled_back);
        if is_rolled_back {
            self.apply(Staleness::RolledBack.record());
        }
        is_rolled_back
    }

    pub(crate) fn commit(&mut self, now: Time, write: Write) {
        self.mark_if_rolled_back();
        self.content.written_at = now;
        if write.replaces_all() {
            self.content.records.clear();
        }
        for change in write.into_changes() {
            self.apply(change);
        }
    }

    /// Each monitored address, with each address of the server that it has called.
    fn routes(&self) -> Vec<(IpAddr, IpAddr)> {
        let address = |bytes: Vec<u8>| match <[u8; 4]>::try_from(bytes) {
            Ok(v4) => IpAddr::from(v4),
            Err(v6) => <[u8; 16]>::try_from(v6).expect("an address").into(),
        };
        let mut routes = Vec::new();
        for (key, value) in &self.content.records {
            let mut key = Cursor(key);
            if key.u32() == HOST_RECORD {
                // docs/store.md has the layout.
                let (peer, mut value) = (address(key.opaque()), Cursor(&value[20..]));
                for _ in 0..value.u32() {
                    routes.push((peer, address(value.opaque())));
                    value.u32();
                }
            }
        }
        routes
    }
}

impl World {
    pub(crate) fn inject_disk_faults(&mut self) {
        if self.chance(0.05) {
            self.server.disk.copy = Some(self.server.disk.content.clone());
        }
        if self.chance(self.faults.rollback_per_second)
            && self.server.machine.is_some()
            && let Some(copy) = self.server.disk.copy.clone()
        {
            self.trace(format_args!("the store loses its commits since {:?}", copy.written_at));
            (self.server.disk.content, self.server.disk.is_rolled_back) = (copy, true);
            let delay = self.up_to(Duration::from_secs(2));
            self.in_this_run(delay, |world| {
                if world.server.disk.mark_if_rolled_back() {
                    world.input(Input::StoreRolledBack);
                }
            });
        }
    }

    /// Gives what is stored, and its age. The operator may have restored a backup first.
    pub(crate) fn load_store(&mut self) -> (Saved, Duration) {
        if self.chance(self.faults.restore)
            && let Some(copy) = self.server.disk.copy.clone()
        {
            self.trace(format_args!("a backup of {:?} is restored", copy.written_at));
            self.count("store: a copy was restored");
            self.server.disk.content = copy;
            self.server.disk.apply(Staleness::Copy.record());
        }
        let disk = &mut self.server.disk;
        disk.mark_if_rolled_back();
        let (mut saved, age) = (Saved::default(), self.now.since(disk.content.written_at));
        for (key, value) in &disk.content.records {
            saved.insert(key, value).expect("the server can read its own records");
        }
        saved.set_age(age);
        (saved, age)
    }

    /// Excuses what no server can know when it starts from a stale store.
    pub(crate) fn note_stale_start(&mut self) {
        let (routes, run) = (self.server.disk.routes(), self.server.run);
        for owner in 0..self.processes.len() {
            let (host, server) = (self.processes[owner].host, self.mount_of(owner).server);
            // Whatever the store says of a missed grace period, the host may have been monitored
            // afresh in a write that is lost. So it must be allowed to reclaim.
            self.hosts[host].heard_by_runs.insert(run - 1);
            self.hosts[host].is_boot_forgotten = true;
            let is_listed = routes.iter().any(|&(peer, local)| {
                self.host_at(peer) == Some(host) && server_index(local) == server
            });
            if is_listed {
                continue;
            }
            self.trace(format_args!("the store does not list owner {owner}"));
            let (slots, hole) = (0..=SLOTS - 1, Hole::Unlisted { run });
            self.tainted = true;
            self.processes[owner].undermine(&slots, hole);
            for belief in self.beliefs[owner].within(slots) {
                belief.hole.get_or_insert(hole);
            }
        }
    }

    pub(crate) fn store(&mut self, write: Write) {
        self.server.disk.unstored.push_back(write);
        if self.server.disk.unstored.len() == 1 {
            self.begin_commit();
        }
    }

    pub(crate) fn does_write_fail(&mut self) -> bool {
        self.chance(self.faults.failed_write)
            || self.server.pair.as_ref().is_some_and(|pair| pair.is_cut_off(self.now))
    }

    fn begin_commit(&mut self) {
        let count = self.server.disk.unstored.len();
        let time = self.latency(self.faults.slow_write, Duration::from_secs(8));
        self.in_this_run(time, move |world| {
            let has_lost_commits = world.server.disk.mark_if_rolled_back();
            let fails = world.does_write_fail() || has_lost_commits;
            let stored_anyway = fails && world.rng.bool();
            if stored_anyway {
                world.count("store: unknown outcome");
            }
            let disk = &mut world.server.disk;
            let writes: Vec<_> = disk.unstored.drain(..count).collect();
            let last = writes[count - 1].id();
            if !fails || stored_anyway {
                for write in writes {
                    disk.commit(world.now, write);
                }
            }
            if !disk.unstored.is_empty() {
                world.begin_commit();
            }
            if has_lost_commits {
                world.input(Input::StoreRolledBack);
            }
            world.input(if fails { Input::StoreFailed(last) } else { Input::Stored(last) });
        });
    }
}
