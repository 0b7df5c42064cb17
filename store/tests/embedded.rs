//! The embedded store: crashes, damage, other versions and other servers.

mod records;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use lockward_core::Staleness;
use lockward_store::{Embedded, Error, Store};

use self::records::{contents, holding, put, put_raw};

/// The bytes of a `state.redb` that holds hosts 1 to 3.
struct Files {
    /// As a crash leaves the file.
    crashed: Vec<u8>,
    /// As a clean stop leaves the file.
    clean: Vec<u8>,
}

fn files() -> Files {
    let directory = tempfile::tempdir().expect("a temporary directory");
    let read = || fs::read(directory.path().join("state.redb")).expect("the file is there");
    let mut store = Embedded::open(&directory).expect("a new store");
    for number in 1..=3 {
        store.commit(&[put(number, 3)]).expect("a commit");
    }
    let crashed = read();
    drop(store);
    Files { crashed, clean: read() }
}

fn copy_with_hosts(last: u32) -> BTreeMap<Vec<u8>, Vec<u8>> {
    holding((1..=last).map(|number| put(number, 3)).chain([Staleness::Copy.record()]))
}

/// Loads a store from these bytes, and checks that this leaves them as they were.
fn load(directory: &Path, bytes: &[u8]) -> Result<Embedded, Error> {
    let path = directory.join("state.redb");
    fs::write(&path, bytes).expect("the file can be written");
    let result = Embedded::open(directory).and_then(|mut store| store.load().map(|_| store));
    assert!(fs::read(path).is_ok_and(|after| after == bytes), "the file was touched");
    result
}

#[test]
fn a_crash_loses_nothing_that_was_committed() {
    let directory = tempfile::tempdir().unwrap();
    let crashed = files().crashed;
    let mut store = load(directory.path(), &crashed).unwrap();
    store.commit(&[put(4, 3)]).unwrap();
    assert_eq!(contents(&mut store), copy_with_hosts(4));
}

#[test]
fn an_empty_cut_or_foreign_file_is_refused_with_advice() {
    let directory = tempfile::tempdir().unwrap();
    let clean = files().clean;
    for bytes in [&[][..], &clean[..100], &clean[..4096], b"some other file", &[0; 8192]] {
        let error = load(directory.path(), bytes).unwrap_err();
        assert!(matches!(error, Error::Damaged { .. }), "{error}");
        assert!(error.to_string().contains("state.redb is damaged"));
        assert!(error.to_string().contains("move it aside"));
    }
}

#[test]
fn a_flipped_bit_is_refused_or_harmless_and_never_loses_a_record() {
    let directory = tempfile::tempdir().unwrap();
    let Files { crashed, clean } = files();
    for file in [crashed, clean] {
        let in_records =
            file.windows(4).enumerate().filter(|(_, w)| w == b"name").map(|(at, _)| at);
        let in_pages = (4096..file.len()).step_by(4096).filter(|&at| file[at] != 0).take(20);
        let mut refused = 0;
        for at in (0..320).step_by(9).chain(in_records).chain(in_pages) {
            let mut damaged = file.clone();
            damaged[at] ^= 1;
            match load(directory.path(), &damaged) {
                Ok(mut store) => {
                    assert_eq!(contents(&mut store), copy_with_hosts(3), "{at}");
                }
                Err(_) => refused += 1,
            }
        }
        assert!(refused >= 3, "damage to each of the three records must be noticed");
    }
}

#[test]
fn a_newer_layout_or_record_is_refused_untouched() {
    let source = tempfile::tempdir().unwrap();
    let directory = tempfile::tempdir().unwrap();
    let path = source.path().join("state.redb");
    Embedded::open(&source).unwrap().commit(&[put_raw(1, &[99])]).unwrap();
    let newer_record = fs::read(&path).unwrap();

    Embedded::open(&source).unwrap().commit(&[put(1, 3)]).unwrap();
    let database = redb::Database::open(&path).unwrap();
    let transaction = database.begin_write().unwrap();
    let meta = redb::TableDefinition::<&str, u32>::new("lockward");
    transaction.open_table(meta).unwrap().insert("format", 2).unwrap();
    transaction.commit().unwrap();
    let newer_layout = fs::read(&path).unwrap();

    let mut newer_redb = files().clean;
    newer_redb[64] = 99;
    newer_redb[192] = 99;

    for bytes in [newer_record, newer_layout, newer_redb] {
        let error = load(directory.path(), &bytes).unwrap_err();
        assert!(error.to_string().contains("newer version of Lockward"), "{error}");
    }
}

#[test]
fn only_one_store_can_open_a_directory() {
    let directory = tempfile::tempdir().unwrap();
    let first = Embedded::open(&directory).unwrap();
    assert!(matches!(Embedded::open(&directory), Err(Error::InUse { .. })));
    drop(first);
    Embedded::open(&directory).unwrap();
}

#[test]
fn the_directory_is_created_for_its_owner_alone() {
    let parent = tempfile::tempdir().unwrap();
    let directory = parent.path().join("a/b");
    Embedded::open(&directory).unwrap();
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!((mode(&directory), mode(&directory.join("state.redb"))), (0o700, 0o600));
}

#[test]
fn a_crash_while_the_file_was_being_created_is_a_first_start() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("state.redb.new"), "half a file").unwrap();
    assert_eq!(Embedded::open(&directory).unwrap().load().unwrap().hosts().len(), 0);
}

#[test]
fn a_link_to_a_missing_file_is_not_a_first_start() {
    let directory = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("unmounted/state.redb", directory.path().join("state.redb"))
        .unwrap();
    assert!(Embedded::open(&directory).unwrap_err().to_string().starts_with("cannot open"));
}
