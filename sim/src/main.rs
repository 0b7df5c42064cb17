//! `cargo simulate run 0..100000` checks many seeds, and `cargo simulate replay 7` shows one.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::ops::Range;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{panic, thread};

use clap::Parser;
use fastrand::Rng;
use indicatif::{ProgressBar, ProgressStyle};
use lockward_sim::{Counters, Report, cluster, planted, simulate};

/// Runs Lockward's core in a simulated world full of faults
#[derive(Debug, Parser)]
enum Command {
    /// Check a range of seeds, and stop at the first that fails
    Run {
        /// A range such as 0..1000, or a count of seeds, which start at a random one
        #[arg(value_name = "FIRST..END|COUNT", value_parser = seeds)]
        seeds: Range<u64>,
        /// Carry on past failures, and list them all
        #[arg(long)]
        keep_going: bool,
        /// A cluster of DLM nodes, and not a lock server
        #[arg(long)]
        dlm: bool,
    },
    /// Print all that happens in one seed
    Replay {
        seed: u64,
        /// A cluster of DLM nodes, and not a lock server
        #[arg(long)]
        dlm: bool,
    },
    /// Plant bugs in a copy of the source, one at a time, and check that each is caught
    Planted {
        /// Only those whose file begins so, such as dlm, or whose name has these words
        #[arg(default_value = "")]
        filter: String,
    },
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let parse = || match text.split_once("..") {
        Some((first, end)) => Some(first.parse().ok()?..end.parse().ok()?),
        None => {
            // Far above any range that is typed by hand.
            let first = Rng::with_seed(RandomState::new().hash_one(())).u64(1 << 32..1 << 48);
            Some(first..first.checked_add(text.parse().ok()?)?)
        }
    };
    parse().filter(|seeds| !seeds.is_empty()).ok_or("expected a range such as 0..1000, or a count")
}

fn main() -> ExitCode {
    let world = |dlm| if dlm { cluster::simulate } else { simulate };
    let (failures, dlm) = match Command::parse() {
        Command::Run { seeds, keep_going, dlm } => (run(seeds, keep_going, world(dlm)), dlm),
        Command::Planted { filter } => return hunt_planted_bugs(&filter),
        Command::Replay { seed, dlm } => {
            let (report, mut out) = (world(dlm)(seed, true), io::stdout().lock());
            // The reader may have had enough, as `head` does.
            _ = report.trace.iter().try_for_each(|line| writeln!(out, "{line}"));
            (Vec::from_iter(report.failure.map(|failure| (seed, failure))), dlm)
        }
    };
    let Some((first, _)) = failures.first() else { return ExitCode::SUCCESS };
    for (seed, failure) in &failures {
        eprintln!("seed {seed} failed: {failure}");
    }
    eprintln!("see it with: cargo simulate replay {first}{}", if dlm { " --dlm" } else { "" });
    ExitCode::FAILURE
}

fn hunt_planted_bugs(filter: &str) -> ExitCode {
    let fits = |bug: &&planted::Bug| bug.file.starts_with(filter) || bug.name.contains(filter);
    let bugs: Vec<_> = planted::bugs().filter(fits).collect();
    let mut caught = 0;
    for bug in &bugs {
        match bug.hunt() {
            Ok(Some(complaint)) => {
                caught += 1;
                println!("caught  {}\n        {complaint:.100}", bug.name);
            }
            Ok(None) => println!("MISSED  {}", bug.name),
            Err(error) => println!("ERROR   {}\n{error}", bug.name),
        }
    }
    println!("{caught} of {} bugs caught within {} seeds", bugs.len(), planted::SEEDS_FOR_A_BUG);
    if caught == bugs.len().max(1) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

/// Gives the lowest seed that fails, or with `keep_going` all that do, in order.
fn run(
    seeds: Range<u64>,
    keep_going: bool,
    simulate: fn(u64, bool) -> Report,
) -> Vec<(u64, String)> {
    println!("running the seeds {seeds:?}");
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} seeds, {eta} left");
    let progress =
        ProgressBar::new(seeds.end - seeds.start).with_style(style.expect("a valid template"));
    let (next, end) = (AtomicU64::new(seeds.start), AtomicU64::new(seeds.end));
    let results = Mutex::new((Counters::new(), Vec::new()));
    let digest = AtomicU64::new(0);
    let work = || {
        while let Some(seed) =
            Some(next.fetch_add(1, Relaxed)).filter(|&seed| seed < end.load(Relaxed))
        {
            let panicked = |_| Report { failure: Some("a panic".into()), ..Report::default() };
            let report = panic::catch_unwind(|| simulate(seed, false)).unwrap_or_else(panicked);
            // A sum, as the order of the seeds differs from run to run.
            digest.fetch_add(report.digest, Relaxed);
            let (counters, failures) = &mut *results.lock().expect("no panic while it is held");
            report
                .counters
                .into_iter()
                .for_each(|(path, _)| *counters.entry(path).or_default() += 1);
            if let Some(failure) = report.failure {
                failures.push((seed, failure));
                if !keep_going {
                    end.fetch_min(seed, Relaxed);
                }
            }
            progress.inc(1);
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, Into::into) {
            scope.spawn(work);
        }
    });
    progress.finish_and_clear();

    let (counters, mut failures) = results.into_inner().expect("no panic while it is held");
    if failures.is_empty() {
        println!("{:>8}  in which this happened", "seeds");
        counters.iter().for_each(|(path, count)| println!("{count:8}  {path}"));
        println!("digest of all output: {:016x}", digest.into_inner());
        println!("{} seeds passed: {seeds:?}", seeds.end - seeds.start);
    } else if keep_going {
        println!("{} of {} seeds failed", failures.len(), seeds.end - seeds.start);
    }
    failures.sort_unstable();
    if !keep_going {
        failures.truncate(1);
    }
    failures
}
