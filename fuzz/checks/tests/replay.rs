//! Runs each fuzz target on its seeds, and on those cut short and with a bit flipped.

use lockward_fuzz_checks::{TARGETS, seeds};

#[test]
fn no_seed_is_a_finding() {
    for (name, target) in TARGETS {
        let seeds = seeds(name);
        assert!(!seeds.is_empty(), "{name}");
        for (index, mut seed) in seeds.into_iter().enumerate() {
            let at = index * 31 % seed.len();
            target(&seed);
            target(&seed[..at]);
            seed[at] ^= 1 << (index % 8);
            target(&seed);
        }
    }
}
