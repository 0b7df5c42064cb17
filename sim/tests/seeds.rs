//! A few hundred seeds on every change. `cargo simulate` runs more.

use std::collections::BTreeSet;

use lockward_sim::{RARE_PATHS, cluster, planted, simulate};

#[test]
fn three_hundred_seeds_pass_and_a_few_more_reach_every_rare_path() {
    let mut missed = BTreeSet::from_iter(RARE_PATHS.iter().copied());
    for seed in 0..1500 {
        if seed >= 300 && missed.is_empty() {
            break;
        }
        let report = simulate(seed, false);
        assert_eq!(report.failure, None, "see it with: cargo simulate replay {seed}");
        missed.retain(|path| !report.counters.contains_key(path));
    }
    assert!(missed.is_empty(), "{missed:?}");
}

#[test]
fn a_seed_gives_the_same_bytes_each_time_traced_or_not_and_another_gives_others() {
    for seed in 0..10 {
        let (first, second) = (simulate(seed, true), simulate(seed, true));
        assert!(first == second && !first.trace.is_empty());
        assert_eq!(first.digest, simulate(seed, false).digest);
        assert_ne!(first.digest, simulate(seed + 1, false).digest);
    }
}

#[test]
fn every_planted_bug_still_has_its_place_in_the_source() {
    for bug in planted::bugs() {
        let source = std::fs::read_to_string(planted::workspace().join("core/src").join(bug.file));
        assert_eq!(source.unwrap().matches(bug.right).count(), 1, "{}", bug.name);
    }
}

#[test]
fn three_hundred_clusters_pass_reach_every_rare_path_and_can_be_replayed() {
    let mut reached = BTreeSet::new();
    for seed in 0..300 {
        let report = cluster::simulate(seed, false);
        assert_eq!(report.failure, None, "see it with: cargo simulate replay {seed} --dlm");
        assert!(seed >= 10 || report.digest == cluster::simulate(seed, true).digest);
        reached.extend(report.counters.into_keys());
    }
    let missed: Vec<_> =
        cluster::RARE_PATHS.iter().filter(|path| !reached.contains(*path)).collect();
    assert!(missed.is_empty(), "{missed:?}");
}

/// One node accuses another before the rest have told the arbiter that they cannot hear it either.
#[test]
fn a_short_dead_after_does_not_put_the_larger_side_out() {
    assert_eq!(cluster::simulate(40_349, false).failure, None);
}
