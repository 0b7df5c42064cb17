//! What every store must do. The system tests run these on PostgreSQL too.

use std::sync::mpsc;
use std::time::Duration;

use lockward_core::{Change, Input, Write, WriteId};
use lockward_store::{Error, Store, Writer};

use super::records::{contents, holding, key, put, put_raw};

/// Where a store lives, so that it can be opened again.
pub(crate) trait Place {
    fn open(&self) -> impl Store + use<Self>;
}

/// Passes the name of every case to a macro.
macro_rules! with_cases {
    ($use:ident) => {
        $use!(
            a_new_store_is_a_first_start
            a_commit_is_seen_at_once_and_after_reopening
            changes_take_effect_in_order
            any_bytes_and_many_records_are_kept
            a_newer_record_refuses_the_whole_store
            a_damaged_record_refuses_the_whole_store
            a_writer_stores_all_that_was_submitted_and_reports_in_order
            the_time_since_the_last_commit_is_known
        );
    };
}
pub(crate) use with_cases;

fn delete(number: u32) -> Change {
    Change::Delete { key: key(number).into() }
}

pub(crate) fn a_new_store_is_a_first_start(place: &impl Place) {
    assert_eq!(place.open().load().unwrap(), lockward_core::Saved::default());
}

pub(crate) fn a_commit_is_seen_at_once_and_after_reopening(place: &impl Place) {
    let mut store = place.open();
    store.commit(&[put(1, 3), put(2, 3)]).unwrap();
    assert_eq!(contents(&mut store), holding([put(1, 3), put(2, 3)]));
    drop(store);
    assert_eq!(contents(&mut place.open()), holding([put(1, 3), put(2, 3)]));
    assert_eq!(place.open().load().unwrap().hosts().len(), 2);
}

pub(crate) fn changes_take_effect_in_order(place: &impl Place) {
    let mut store = place.open();
    store.commit(&[put(1, 3), put(1, 5), put(2, 3), delete(2), put(3, 3)]).unwrap();
    store.commit(&[delete(3), put(3, 7), delete(99)]).unwrap();
    store.commit(&[]).unwrap();
    assert_eq!(contents(&mut store), holding([put(1, 5), put(3, 7)]));
}

pub(crate) fn any_bytes_and_many_records_are_kept(place: &impl Place) {
    let odd = Change::Put { key: vec![0xff; 2100].into(), value: vec![0; 9000].into() };
    let changes: Vec<_> = (0..3000).map(|n| put(n, 3)).chain([odd]).collect();
    place.open().commit(&changes).unwrap();
    assert_eq!(contents(&mut place.open()), holding(changes));
}

pub(crate) fn a_newer_record_refuses_the_whole_store(place: &impl Place) {
    place.open().commit(&[put(1, 3), put_raw(2, &[99, 0])]).unwrap();
    assert!(matches!(place.open().load(), Err(Error::Newer { .. })));
}

pub(crate) fn a_damaged_record_refuses_the_whole_store(place: &impl Place) {
    place.open().commit(&[put(1, 3), put_raw(2, &[1, 0])]).unwrap();
    assert!(matches!(place.open().load(), Err(Error::Damaged { .. })));
}

pub(crate) fn a_writer_stores_all_that_was_submitted_and_reports_in_order(place: &impl Place) {
    let (sender, reports) = mpsc::channel();
    let writer = Writer::spawn(place.open(), move |r| sender.send(r).unwrap()).unwrap();
    for number in 1..=200 {
        writer.submit(Write::new(WriteId::new(number.into()), vec![put(number, 3)]));
    }
    drop(writer);
    let stored = |report| match report {
        Input::Stored(write) => write,
        other => panic!("{other:?}"),
    };
    let confirmed: Vec<_> = reports.iter().map(stored).collect();
    assert!(confirmed.is_sorted());
    assert_eq!(confirmed.last(), Some(&WriteId::new(200)));
    assert_eq!(contents(&mut place.open()), holding((1..=200).map(|n| put(n, 3))));
}

pub(crate) fn the_time_since_the_last_commit_is_known(place: &impl Place) {
    place.open().commit(&[put(1, 3)]).unwrap();
    assert!(place.open().age().unwrap().is_some_and(|age| age < Duration::from_mins(10)));
}
