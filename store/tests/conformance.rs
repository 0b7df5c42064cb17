//! What every store must do. A new one adds a `Place` and a line at the end.

mod records;

use std::sync::mpsc;

use lockward_core::{Change, Input, Write, WriteId};
use lockward_store::{Embedded, Error, Memory, Store, Writer};

use self::records::{contents, holding, key, put, put_raw};

/// Where a store lives, so that it can be opened again.
trait Place {
    fn open(&self) -> impl Store + use<Self>;
}

impl Place for Memory {
    fn open(&self) -> impl Store + use<> {
        self.clone()
    }
}

impl Place for tempfile::TempDir {
    fn open(&self) -> impl Store + use<> {
        Embedded::open(self).expect("the folder can be opened")
    }
}

fn delete(number: u32) -> Change {
    Change::Delete { key: key(number).into() }
}

macro_rules! conformance {
    ($backend:ident, $place:expr) => {
        mod $backend {
            use super::*;

            #[test]
            fn a_new_store_is_a_first_start() {
                assert_eq!($place.open().load().unwrap(), lockward_core::Saved::default());
            }

            #[test]
            fn a_commit_is_seen_at_once_and_after_reopening() {
                let place = $place;
                let mut store = place.open();
                store.commit(&[put(1, 3), put(2, 3)]).unwrap();
                assert_eq!(contents(&mut store), holding([put(1, 3), put(2, 3)]));
                drop(store);
                assert_eq!(contents(&mut place.open()), holding([put(1, 3), put(2, 3)]));
                assert_eq!(place.open().load().unwrap().hosts().len(), 2);
            }

            #[test]
            fn changes_take_effect_in_order() {
                let place = $place;
                let mut store = place.open();
                store.commit(&[put(1, 3), put(1, 5), put(2, 3), delete(2), put(3, 3)]).unwrap();
                store.commit(&[delete(3), put(3, 7), delete(99)]).unwrap();
                store.commit(&[]).unwrap();
                assert_eq!(contents(&mut store), holding([put(1, 5), put(3, 7)]));
            }

            #[test]
            fn any_bytes_and_many_records_are_kept() {
                let odd = Change::Put { key: vec![0xff; 2100].into(), value: vec![0; 9000].into() };
                let changes: Vec<_> = (0..3000).map(|n| put(n, 3)).chain([odd]).collect();
                let place = $place;
                place.open().commit(&changes).unwrap();
                assert_eq!(contents(&mut place.open()), holding(changes));
            }

            #[test]
            fn a_newer_record_refuses_the_whole_store() {
                let place = $place;
                place.open().commit(&[put(1, 3), put_raw(2, &[2, 0])]).unwrap();
                assert!(matches!(place.open().load(), Err(Error::Newer { .. })));
            }

            #[test]
            fn a_damaged_record_refuses_the_whole_store() {
                let place = $place;
                place.open().commit(&[put(1, 3), put_raw(2, &[1, 0])]).unwrap();
                assert!(matches!(place.open().load(), Err(Error::Damaged { .. })));
            }

            #[test]
            fn a_writer_stores_all_that_was_submitted_and_reports_in_order() {
                let (place, (sender, reports)) = ($place, mpsc::channel());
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
        }
    };
}

conformance!(memory, Memory::default());
conformance!(embedded, tempfile::tempdir().unwrap());
