//! Runs the conformance cases on each store that needs no server. For a new store, add a `Place`
//! and a test to the macro below.
#![cfg(test)]

mod cases;
#[path = "../records/mod.rs"]
mod records;

use lockward_store::{Embedded, Memory, Store};

use self::cases::{Place, with_cases};

impl Place for Memory {
    fn open(&self) -> impl Store + use<> {
        self.clone()
    }
}

impl Place for tempfile::TempDir {
    fn open(&self) -> impl Store + use<> {
        Embedded::open(self).expect("the directory can be opened")
    }
}

macro_rules! tests {
    ($($case:ident)*) => {$(
        mod $case {
            #[test]
            fn in_memory() {
                crate::cases::$case(&lockward_store::Memory::default());
            }

            #[test]
            fn embedded() {
                crate::cases::$case(&tempfile::tempdir().unwrap());
            }
        }
    )*};
}

with_cases!(tests);
