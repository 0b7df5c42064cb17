//! What each release has stored opens whole, and a newer version of it is refused untouched.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use lockward_core::Change;
use lockward_store::dlm::{Arbiter, FileArbiter};
use lockward_store::{Embedded, Error, Store};
use lockward_tests::fixtures::{cluster, of_each_release, records, table};
use siphasher::sip::SipHasher13;
use tempfile::TempDir;

const STATE: &str = "state.redb";
const LATER: u32 = 1000;

fn copy(fixture: &Path, name: &str) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::copy(fixture, folder.path().join(name)).unwrap();
    folder
}

fn state_files() -> impl Iterator<Item = std::path::PathBuf> {
    ["crash.redb", "clean-stop.redb"].into_iter().flat_map(of_each_release)
}

#[track_caller]
fn assert_refused_untouched(file: &Path, open: impl FnOnce() -> Result<(), Error>) {
    let (before, result) = (fs::read(file).unwrap(), open());
    assert!(matches!(result, Err(Error::Newer { .. })), "{result:?}");
    assert!(fs::read(file).unwrap() == before, "the file was touched");
}

#[test]
fn state_files_open_whole_and_have_every_kind_of_record() {
    let mut kinds = BTreeSet::new();
    for fixture in state_files() {
        let folder = copy(&fixture, STATE);
        let mut store = Embedded::open(&folder).unwrap();
        table::assert_whole(&mut store);
        store.commit(&[]).unwrap();
        table::assert_whole(&mut store);
        kinds.extend(
            records(&mut store)
                .iter()
                .map(|(Change::Put { key, .. } | Change::Delete { key })| key[3]),
        );
    }
    assert!((1..=10).all(|kind| kinds.contains(&kind)), "{kinds:?}");
}

/// Version 1 of a holding has no transport and no NLM version.
#[test]
fn a_lock_stored_without_its_transport_goes_to_the_first_request_that_matches() {
    for fixture in state_files() {
        let folder = copy(&fixture, STATE);
        table::assert_adopted_once(&mut Embedded::open(&folder).unwrap());
    }
}

#[test]
fn what_is_written_today_passes_the_same_check() {
    for ending in [table::Ending::Crash, table::Ending::CleanStop] {
        let mut store = lockward_store::Memory::default();
        store.commit(&table::make(ending)).unwrap();
        table::assert_whole(&mut store);
    }
}

#[test]
fn a_newer_layout_or_any_newer_record_is_refused_untouched() {
    let refuse = |folder: &TempDir| {
        let load = || Embedded::open(folder)?.load().map(drop);
        assert_refused_untouched(&folder.path().join(STATE), load);
    };
    for fixture in state_files() {
        let folder = copy(&fixture, STATE);
        let all = records(&mut Embedded::open(&folder).unwrap());
        let database = redb::Database::open(folder.path().join(STATE)).unwrap();
        let (transaction, meta) =
            (database.begin_write().unwrap(), redb::TableDefinition::<&str, u32>::new("lockward"));
        transaction.open_table(meta).unwrap().insert("format", LATER).unwrap();
        transaction.commit().unwrap();
        drop(database);
        refuse(&folder);

        let mut kinds = BTreeSet::new();
        for record in all {
            if let Change::Put { key, value } = record
                && kinds.insert(key[3])
            {
                let (folder, value) =
                    (copy(&fixture, STATE), [&LATER.to_be_bytes(), &value[4..]].concat());
                Embedded::open(&folder)
                    .unwrap()
                    .commit(&[Change::Put { key, value: value.into() }])
                    .unwrap();
                refuse(&folder);
            }
        }
    }
}

#[test]
fn an_arbiters_file_opens_whole() {
    for fixture in of_each_release("arbiter") {
        let folder = copy(&fixture, "arbiter");
        cluster::assert_whole(&mut FileArbiter::open(folder.path().join("arbiter")).unwrap());
    }
}

#[test]
fn a_newer_arbiters_file_or_record_is_refused_untouched() {
    const FILE_VERSION: usize = 16;
    const RECORD: usize = 88;
    for fixture in of_each_release("arbiter") {
        for version in [FILE_VERSION, RECORD] {
            let (folder, mut bytes) = (TempDir::new().unwrap(), fs::read(&fixture).unwrap());
            bytes[version..][..4].copy_from_slice(&LATER.to_be_bytes());
            let (body, checksum) = bytes[RECORD..].split_last_chunk_mut().unwrap();
            *checksum = SipHasher13::new().hash(body).to_be_bytes();
            let path = folder.path().join("arbiter");
            fs::write(&path, bytes).unwrap();
            assert_refused_untouched(&path, || FileArbiter::open(&path)?.check());
            assert_eq!(fs::read_dir(&folder).unwrap().count(), 1);
        }
    }
}
