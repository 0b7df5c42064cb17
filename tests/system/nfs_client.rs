//! A scripted client that locks real files of the NFS server on this host.

use lockward_core::Transport;
use lockward_tests::nfs::NFS;
use lockward_tests::nlm::{Ask, LOCK, Status, whole};
use lockward_tests::peer::Channel;
use lockward_tests::story::ip;
use lockward_tests::wire::{Call, Cursor, PORTMAP, opaque, words};

const MOUNT: u32 = 100_005;

fn channel(port: u16) -> Channel {
    Channel::open(ip("127.0.0.2"), (ip("127.0.0.1"), port).into(), Transport::Tcp)
}

/// Makes a call that must succeed, and returns the results after the status.
fn call(program: u32, procedure: u32, args: Vec<u8>) -> Vec<u8> {
    let found = channel(111).call(Call::new((PORTMAP, 2, 3), words(&[program, 3, 6, 0])));
    let port = Cursor(&found).u32().try_into().unwrap();
    let mut results = channel(port).call(Call::new((program, 3, procedure), args));
    assert_eq!(Cursor(&results).u32(), 0);
    results.split_off(4)
}

/// Removes a file from the root of an export. NFS-Ganesha would not notice a local `rm` for a while.
pub(crate) fn remove(export: &str, name: &str) {
    call(NFS, 12, [opaque(root(export)), opaque(name)].concat());
}

fn root(export: &str) -> Vec<u8> {
    Cursor(&call(MOUNT, 1, opaque(export))).opaque()
}

/// The handle of a file, whose `path` is relative to `export`.
pub(crate) fn handle(export: &str, path: &str) -> Vec<u8> {
    let mut handle = root(export);
    for name in path.split('/') {
        handle = Cursor(&call(NFS, 3, [opaque(handle), opaque(name)].concat())).opaque();
    }
    handle
}

/// Asks for an exclusive lock on a whole file.
pub(crate) fn lock(host: &str, handle: &[u8]) -> Status {
    ask(host, LOCK, whole().of(handle))
}

pub(crate) fn ask(host: &str, procedure: u32, ask: Ask) -> Status {
    channel(4045).ask(procedure, Ask { name: host.into(), state: 77, ..ask })
}
