//! Does each job at one size and at ten times that: `cargo growth [PART_OF_A_NAME]`.

mod jobs;

use std::time::Duration;
use std::{env, thread};

use lockward_bench::rig::{Rig, config};
use lockward_bench::server::{Runtime, Server};
use lockward_core::Machine;
use nix::sys::resource::{UsageWho, getrusage};

use self::jobs::{JOBS, Job};

/// The machine's other work only ever adds time, so the best of these counts.
const TURNS: usize = 3;

struct Figures {
    each: Duration,
    longest: Duration,
    bytes_each: i64,
    waited: Duration,
}

fn measure(job: &Job, size: u32) -> Figures {
    let mut rig = Rig::new(config(job.durable_locks));
    (job.prepare)(&mut rig, size);
    let began = rig.now;
    rig.spent = Default::default();
    (job.work)(&mut rig, size);
    let (spent, waited) = (rig.spent, rig.now.since(began));
    // The replay cache has a limit of its own, and is no part of what a job keeps.
    rig.wait_until(|rig| rig.server.stats().replay_bytes == 0 || rig.server.deadline().is_none());
    let bytes = -allocation_counter::measure(|| drop(rig.server)).bytes_current;
    let (each, bytes_each) = (spent.in_all / size, bytes / i64::from(size));
    Figures { each, longest: spent.longest, bytes_each, waited }
}

fn report(job: &Job) {
    for size in [job.size / 10, job.size] {
        let turns: Vec<_> = (0..TURNS).map(|_| measure(job, size)).collect();
        let best = |figure: fn(&Figures) -> Duration| {
            format!("{:.1?}", turns.iter().map(figure).min().unwrap_or_default())
        };
        let (each, longest, waited) = (best(|f| f.each), best(|f| f.longest), best(|f| f.waited));
        let (name, bytes) = (job.name, turns[0].bytes_each);
        println!("{name:44}{size:>8}{each:>10}{longest:>10}{bytes:>7}{waited:>10}");
    }
}

fn idle(runtime: Runtime) -> anyhow::Result<()> {
    let wake_ups =
        || getrusage(UsageWho::RUSAGE_SELF).map(|usage| usage.voluntary_context_switches());
    let _server = Server::start(runtime, config(false))?;
    thread::sleep(Duration::from_secs(1));
    let before = wake_ups()?;
    thread::sleep(Duration::from_secs(3));
    // One of them is this thread's own sleep.
    println!("idle on {runtime:?} for 3 s: {} wake-ups", wake_ups()? - before - 1);
    Ok(())
}

fn main() -> anyhow::Result<()> {
    let wanted = env::args().nth(1).unwrap_or_default();
    println!(
        "{:44}{:>8}{:>10}{:>10}{:>7}{:>10}",
        "job", "size", "each", "longest", "bytes", "waited"
    );
    JOBS.iter().filter(|job| job.name.contains(&wanted)).for_each(report);
    [Runtime::Tokio, Runtime::Mio]
        .into_iter()
        .filter(|_| "idle".contains(&wanted))
        .try_for_each(idle)
}
