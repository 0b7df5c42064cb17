//! What operators do to a state directory with `cp`, `mv` and `rm`.
#![cfg(test)]

mod records;

use std::fs;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use lockward_core::Staleness;
use lockward_store::{Embedded, Error, Store};
use tempfile::TempDir;

use self::records::{contents, holding, put};

/// A child process has the open files of every test from its fork until its exec, and with them the
/// lock on their directories. So the tests take turns.
static TURN: Mutex<()> = Mutex::new(());

/// A temporary directory with the state directory `state`, whose store holds host 1.
struct Disk {
    root: TempDir,
    _turn: MutexGuard<'static, ()>,
}

impl Disk {
    fn new() -> (Self, Embedded) {
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        let disk = Self { root: TempDir::new().unwrap(), _turn: turn };
        let mut store = disk.open("state");
        store.commit(&[put(1, 3)]).unwrap();
        (disk, store)
    }

    fn open(&self, name: &str) -> Embedded {
        Embedded::open(self.root.path().join(name)).unwrap()
    }

    fn staleness(&self, name: &str) -> Option<Staleness> {
        self.open(name).load().unwrap().staleness()
    }

    fn sh(&self, script: &str) {
        let status = Command::new("sh").args(["-ec", script]).current_dir(&self.root).status();
        assert!(status.unwrap().success(), "{script}");
    }
}

#[test]
fn every_way_to_restore_a_backup_gives_a_stale_store_and_a_commit_keeps_it_so() {
    for restore in [
        "rm -r state; cp -a backup state",
        "rm -r state; mv backup state",
        "cp -a backup/. state",
        "cp backup/* state",
        "cp backup/state.redb state",
        "mv backup/state.redb state",
        "rm state/serial-*; cp -a backup/. state",
        "rm state/state.redb",
    ] {
        let (disk, mut store) = Disk::new();
        disk.sh("cp -a state backup");
        store.commit(&[put(2, 3)]).unwrap();
        drop(store);
        disk.sh(restore);
        assert!(disk.staleness("state").is_some(), "{restore}");
        disk.open("state").commit(&[put(3, 3)]).unwrap();
        assert!(disk.staleness("state").is_some(), "{restore}, and a commit");
    }
}

#[test]
fn the_original_stays_the_original() {
    for change in [
        "cp -a state backup",
        "mv state moved; mv moved state",
        "chmod -R g+r state; touch state/*",
        "cp state/state.redb same; mv same state/state.redb",
        // What a power failure may leave.
        "mv state/serial-1 state/serial-0",
    ] {
        let (disk, store) = Disk::new();
        drop(store);
        disk.sh(change);
        assert_eq!(disk.staleness("state"), None, "{change}");
    }
}

#[test]
fn a_copy_can_be_accepted_unless_it_is_known_to_be_old_or_has_been_used() {
    let (disk, mut store) = Disk::new();
    store.commit_with_age(&[], Some(std::time::Duration::from_hours(1))).unwrap();
    disk.sh("cp -a state moved; cp -a state used; cp state/state.redb old");
    store.commit(&[put(2, 3)]).unwrap();
    drop(store);
    assert!(disk.open("moved").accept_copy().unwrap());
    assert_eq!(disk.staleness("moved"), None);
    assert!(disk.open("moved").age().unwrap().is_some_and(|age| age.as_secs() >= 3600));

    disk.open("used").commit(&[]).unwrap();
    disk.sh("cp old state/state.redb");
    for name in ["used", "state"] {
        assert!(
            !disk.open(name).accept_copy().unwrap() && disk.staleness(name).is_some(),
            "{name}"
        );
    }
}

#[test]
fn an_open_store_reports_once_that_its_file_is_gone_and_starts_a_new_one() {
    for (accident, keeps_replacement) in [
        ("rm state/state.redb", false),
        ("rm -r state", false),
        ("mv state elsewhere", false),
        ("rm -r state; mv backup state", true),
        ("mv backup/state.redb state", true),
        ("cp -p backup/state.redb state", true),
        ("echo nonsense >state/state.redb", true),
    ] {
        for is_found_by_commit in [false, true] {
            let (disk, mut store) = Disk::new();
            // The clock of file times may tick only every 10 ms.
            disk.sh("cp -a state backup; sleep 0.02");
            store.commit(&[put(2, 3)]).unwrap();
            disk.sh(&format!("sleep 0.02; {accident}"));
            let result =
                if is_found_by_commit { store.commit(&[put(3, 3)]) } else { store.verify() };
            assert!(matches!(result, Err(Error::RolledBack { .. })), "{accident}: {result:?}");
            store.commit(&[put(3, 3)]).unwrap();
            store.verify().unwrap();
            let second = Embedded::open(disk.root.path().join("state"));
            assert!(matches!(second, Err(Error::InUse { .. })), "{accident}");
            drop(store);

            let expected = holding([put(3, 3), Staleness::RolledBack.record()]);
            assert_eq!(contents(&mut disk.open("state")), expected, "{accident}");
            let kept = fs::exists(disk.root.path().join("state/state.redb.replaced"));
            assert_eq!(kept.unwrap(), keeps_replacement, "{accident}");
            if accident.contains("elsewhere") {
                assert!(disk.staleness("elsewhere").is_some());
            }
        }
    }
}

#[test]
fn a_removed_file_is_missed_at_the_next_start_even_if_no_new_one_could_be_made() {
    let (disk, mut store) = Disk::new();
    disk.sh("rm state/state.redb; ln -s absent/state.redb state/state.redb");
    assert!(store.verify().is_err());
    drop(store);
    disk.sh("rm state/state.redb");
    assert_eq!(disk.staleness("state"), Some(Staleness::RolledBack));
}

#[test]
fn an_open_store_loses_nothing_when_its_files_are_only_touched_or_tidied() {
    let (disk, mut store) = Disk::new();
    disk.sh("touch -d yesterday state/state.redb; rm state/serial-*");
    store.verify().unwrap();
    for host in [2, 3] {
        store.commit(&[put(host, 3)]).unwrap();
    }
    drop(store);
    assert_eq!(contents(&mut disk.open("state")), holding((1..=3).map(|host| put(host, 3))));
}
