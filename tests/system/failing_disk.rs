//! ext4 on a block device whose writes fail, and then work again.

use std::fs;

use lockward_core::internal::Edit;
use lockward_store::dlm::FileArbiter;
use lockward_store::{NfsFolder, Store};
use lockward_tests::fixtures::cluster;
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::until;

use crate::lab::{isolated, sh, try_sh};
use crate::service::{channel, stop};

/// A loop device on a sparse file, mounted at `/run/disk`. Only its free blocks are holes, so the
/// journal goes on working while writes of new data fail.
struct Disk;

impl Disk {
    fn new() -> Self {
        sh("mkdir backing /run/disk; mount -t tmpfs -o size=80M none backing
            head -c 64M /dev/zero >backing/image
            mkfs.ext4 -q -b 4096 -E nodiscard,assume_storage_prezeroed=1 backing/image
            mount -o loop backing/image /run/disk");
        Self
    }

    fn fail(&self) {
        sh("sync -f /run/disk; fstrim /run/disk");
        assert_eq!(try_sh("head -c 80M /dev/zero >backing/filler"), None);
    }

    fn work(&self) {
        sh("rm backing/filler");
    }

    /// Empties the page cache.
    fn remount(&self) {
        sh("umount /run/disk; mount -o loop backing/image /run/disk");
    }
}

#[test]
fn a_failed_fsync_damages_nothing_whether_or_not_the_server_is_restarted() {
    isolated(|lab| {
        let disk = Disk::new();
        let host = |n: u64| Ask { name: format!("{n:01000}").into(), ..bytes(n, 1) };
        for (state, restarts) in [("disk/a", false), ("disk/b", true)] {
            let mut server = lab.service(state, "");
            let mut client = channel(&server);
            assert_eq!(client.ask(LOCK, host(0)), Granted);
            disk.fail();
            let refused = (1..2000).find(|&n| client.ask(LOCK, host(n)) == NoLocks).unwrap();
            if restarts {
                drop(server);
                disk.work();
                server = lab.service(state, "--grace 1");
                client = channel(&server);
                assert!((0..refused).all(|n| client.ask(LOCK, host(n).reclaimed()) == Granted));
            } else {
                disk.work();
            }
            until("a write succeeds", || {
                (client.ask(LOCK, host(refused)) == Granted).then_some(())
            });
            stop(server);

            disk.remount();
            let server = lab.service(state, "");
            let mut client = channel(&server);
            assert!((0..=refused).all(|n| client.ask(LOCK, bytes(n, 1)) == Denied));
            stop(server);
        }
    });
}

#[test]
fn the_directory_of_nfs_utils_and_an_arbiters_file_show_only_what_the_disk_has() {
    isolated(|_| {
        let disk = Disk::new();
        // So the block of `state` is a hole too, and overwriting it fails.
        sh("fstrim /run/disk; mkdir /run/disk/sm; fallocate -l 4 /run/disk/state");
        let mut folder = NfsFolder::open("/run/disk").unwrap();
        let mut arbiter = FileArbiter::open("/run/disk/arbiter").unwrap();
        cluster::make(&mut arbiter);
        let read =
            || ["state", "arbiter"].map(|name| fs::read(format!("/run/disk/{name}")).unwrap());

        disk.fail();
        assert!(folder.commit(&[Edit::State(5).encode()]).is_err());
        assert!(cluster::try_to_join(&mut arbiter).is_err());
        disk.work();
        let cached = read();
        disk.remount();
        assert_eq!(read(), cached);
        cluster::assert_whole(&mut arbiter);
    });
}
