//! Records spelled out word by word, so that these tests also pin the stored format.

use std::collections::BTreeMap;

use lockward_core::Change;
use lockward_store::Store;

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// The key of the host "name" at the IPv4 address `number`.
pub(crate) fn key(number: u32) -> Vec<u8> {
    words(&[2, 4, number, 4, u32::from_be_bytes(*b"name")])
}

/// The record of that host, which has called 192.0.2.1. `notified_state` is the NSM state number of
/// its last reboot notification.
pub(crate) fn put(number: u32, notified_state: u32) -> Change {
    put_raw(number, &[1, 0, 1, notified_state, 3, 1, 4, 0xc000_0201, 0])
}

pub(crate) fn put_raw(number: u32, value: &[u32]) -> Change {
    Change::Put { key: key(number).into(), value: words(value).into() }
}

pub(crate) fn contents(store: &mut impl Store) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut all = BTreeMap::new();
    let mut keep = |key: &[u8], value: &[u8]| {
        assert_eq!(all.insert(key.to_vec(), value.to_vec()), None);
        Ok(())
    };
    store.scan(&mut keep).expect("the store can be read");
    all
}

/// What a store holds after these puts.
pub(crate) fn holding(puts: impl IntoIterator<Item = Change>) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let parts = |change| match change {
        Change::Put { key, value } => (key.into(), value.into()),
        Change::Delete { .. } => panic!("not a put"),
    };
    puts.into_iter().map(parts).collect()
}
