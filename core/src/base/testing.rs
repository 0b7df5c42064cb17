//! Helpers for the property tests.

use alloc::vec::Vec;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

/// A configuration with a fixed seed, so that a failure is reproduced on every run.
pub(crate) fn cases(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(100_021),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub(crate) fn bytes(max: usize) -> impl Strategy<Value = Vec<u8>> {
    proptest::collection::vec(any::<u8>(), 0..=max)
}
