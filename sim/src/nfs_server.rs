//! The NFS server that the lock server asks about file handles, and its host's portmapper.
//!
//! It gives each file a handle in each of its exports, reuses the number of a deleted file, and may
//! renumber all files when it restarts. It executes calls in any order.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use fastrand::Rng;
use lockward_core::identity::NfsServer as Location;
use lockward_core::{ConfigBuilder, Input, Limit, Path, StreamId, Time};
use lockward_testkit::internal::nfs::{self, ERR_JUKEBOX, ERR_STALE, GETATTR, NFS_PORT};
use lockward_testkit::internal::rpc::{self, Call, Cursor, Message, PORTMAP};

use crate::beliefs::FILES;
use crate::faults::SLOWEST_LOOKUP;
use crate::world::World;

/// The file that is deleted, in the seeds where a file is.
const DELETED: usize = 1;
/// The file that then gets its number.
const SUCCESSOR: usize = 0;

/// The story of a fileid that is used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reuse {
    Never,
    /// [`SUCCESSOR`] does not exist yet.
    Ahead,
    /// [`DELETED`] no longer exists, but clients go on locking its handle.
    Done,
}

#[derive(Debug)]
pub(crate) struct NfsServer {
    is_in_portmapper: bool,
    renumbers: bool,
    has_small_cache: bool,
    reuse: Reuse,
    fileids: [u32; FILES],
    /// The export that each host has mounted.
    exports: Vec<u8>,
    down_until: Time,
    frozen_until: Time,
    /// Each connection from the lock server, and whether this end still knows of it.
    streams: BTreeMap<StreamId, bool>,
    /// The start of the lock server that knows that this server exists.
    known_in_life: Option<u32>,
}

impl NfsServer {
    pub(crate) fn new(rng: &mut Rng, hosts: usize) -> Self {
        Self {
            is_in_portmapper: rng.bool(),
            renumbers: rng.bool(),
            has_small_cache: rng.bool(),
            reuse: if rng.u8(..3) == 0 { Reuse::Ahead } else { Reuse::Never },
            fileids: [100, 101],
            exports: (0..hosts).map(|_| rng.u8(..4)).collect(),
            down_until: Time::ZERO,
            frozen_until: Time::ZERO,
            streams: BTreeMap::new(),
            known_in_life: None,
        }
    }

    pub(crate) fn configure(&self, config: ConfigBuilder) -> ConfigBuilder {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, NFS_PORT));
        let location =
            if self.is_in_portmapper { Location::Registered } else { Location::Address(address) };
        // Enough for the handles that take locks, but not for those that only test.
        let handles = if self.has_small_cache { 6 } else { 1000 };
        config.nfs_server(location).limit(Limit::FileHandles, handles)
    }

    /// A handle's first byte is its file, and its second byte is its export.
    pub(crate) fn handle_in(&self, file: usize, export: u8) -> Vec<u8> {
        // Nobody can tell that two stale handles were one file, so this file has a single handle.
        let has_one_handle = file == DELETED && self.reuse != Reuse::Never;
        vec![file as u8, if has_one_handle { 0 } else { export }]
    }

    pub(crate) fn handle(&self, file: usize, host: usize) -> Vec<u8> {
        self.handle_in(file, self.exports[host])
    }

    /// The file that a client opens in place of `wanted`, which may not exist yet.
    pub(crate) fn existing_file(&self, wanted: usize) -> usize {
        if self.reuse == Reuse::Ahead { DELETED } else { wanted }
    }

    pub(crate) fn recover(&mut self) {
        self.down_until = Time::ZERO;
        self.frozen_until = Time::ZERO;
    }

    pub(crate) fn has_stream(&self, stream: StreamId) -> bool {
        self.streams.contains_key(&stream)
    }

    pub(crate) fn close(&mut self, stream: StreamId) {
        self.streams.remove(&stream);
    }

    /// A new lock server has started. `is_remembered` says that its store mentions this server.
    pub(crate) fn meet(&mut self, life: u32, is_remembered: bool) {
        self.streams.clear();
        self.known_in_life = is_remembered.then_some(life);
    }

    fn attributes(&self, handle: &[u8]) -> Result<u32, u32> {
        match usize::from(handle[0]) {
            DELETED if self.reuse == Reuse::Done => Err(ERR_STALE),
            file => Ok(self.fileids[file]),
        }
    }
}

impl World {
    fn nfs(&mut self) -> &mut NfsServer {
        self.server.nfs.as_mut().expect("this seed has an NFS server")
    }

    pub(crate) fn inject_nfs_faults(&mut self) {
        if self.nfs().reuse == Reuse::Ahead && self.chance(0.02) {
            self.trace(format_args!("file {DELETED} is deleted, and its number is used again"));
            self.count("nfs: a fileid was reused");
            self.nfs().fileids.swap(SUCCESSOR, DELETED);
            self.nfs().reuse = Reuse::Done;
        }
        if self.chance(self.faults.nfs_freeze_per_second) {
            let length = self.up_to(2 * self.server.grace);
            self.trace(format_args!("the NFS server is frozen for {length:?}"));
            self.nfs().frozen_until = self.now + length;
        }
        if self.chance(self.faults.nfs_restart_per_second) {
            self.restart_nfs_server();
        }
    }

    fn restart_nfs_server(&mut self) {
        let down = self.latency(0.5, 2 * self.server.grace);
        self.trace(format_args!("the NFS server is down for {down:?}"));
        self.nfs().down_until = self.now + down;
        if self.nfs().renumbers {
            self.count("nfs: restarted with new fileids");
            let first = self.rng.u32(100..103);
            self.nfs().fileids = [first, 100 + (first + self.rng.u32(1..=2) - 100) % 3];
        }
        // After a power cut, the lock server finds out only when it sends.
        let is_power_cut = self.chance(0.3);
        for stream in self.nfs().streams.clone().into_keys() {
            self.nfs().streams.insert(stream, false);
            if !is_power_cut {
                self.reset_nfs_stream(stream);
            }
        }
    }

    fn reset_nfs_stream(&mut self, stream: StreamId) {
        self.on_nfs_stream(stream, move |world| world.input(Input::Closed(stream)));
    }

    /// Does `action` after a delay, unless the lock server has closed the stream by then.
    fn on_nfs_stream(&mut self, stream: StreamId, action: impl FnOnce(&mut Self) + 'static) {
        let delay = self.latency(self.faults.slow_nfs, SLOWEST_LOOKUP / 4);
        self.in_this_run(delay, move |world| {
            if world.nfs().has_stream(stream) {
                action(world);
            }
        });
    }

    /// Returns false if the connection is not to the NFS server or its portmapper.
    pub(crate) fn connect_to_nfs(&mut self, stream: StreamId, path: Path) -> bool {
        let peer = path.peer();
        let now = self.now;
        if self.server.nfs.is_none() || (peer.port() != NFS_PORT && !peer.ip().is_loopback()) {
            return false;
        }
        let is_accepted = peer.port() != NFS_PORT || now >= self.nfs().down_until;
        self.nfs().streams.insert(stream, is_accepted);
        if is_accepted {
            self.on_nfs_stream(stream, move |world| world.input(Input::Opened { stream, path }));
        } else {
            self.reset_nfs_stream(stream);
        }
        true
    }

    pub(crate) fn bytes_to_nfs(&mut self, stream: StreamId, bytes: &[u8]) {
        let mut bytes = bytes.to_vec();
        while let Some(record) = rpc::take_record(&mut bytes) {
            let Message::Call(call) = Message::decode(&record) else { panic!("not a call") };
            self.on_nfs_stream(stream, move |world| world.execute_nfs_call(stream, call));
        }
    }

    fn execute_nfs_call(&mut self, stream: StreamId, call: Call) {
        let life = self.server.life;
        let now = self.now;
        let results = if call.program == PORTMAP {
            // A server that is not listed and that nobody remembers does not exist for Lockward.
            let is_listed = now >= self.nfs().down_until || self.nfs().known_in_life != Some(life);
            rpc::words(&[if is_listed { NFS_PORT.into() } else { 0 }])
        } else if !self.nfs().streams[&stream] {
            return self.reset_nfs_stream(stream);
        } else if now < self.nfs().frozen_until {
            return self.after(Duration::from_secs(1), move |world| {
                if world.server.life == life && world.nfs().has_stream(stream) {
                    world.execute_nfs_call(stream, call);
                }
            });
        } else if call.procedure != GETATTR {
            Vec::new()
        } else if self.chance(self.faults.slow_nfs / 2.0) {
            nfs::getattr_results(Err(ERR_JUKEBOX))
        } else {
            nfs::getattr_results(self.nfs().attributes(&Cursor(&call.args).opaque()))
        };
        let reply = rpc::record(&rpc::encode_reply(call.xid, &Ok(results)));
        self.on_nfs_stream(stream, move |world| {
            if call.program != PORTMAP {
                world.nfs().known_in_life = Some(life);
            }
            world.input(Input::Received { stream, bytes: &reply });
        });
    }
}
