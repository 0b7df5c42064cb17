//! A cluster of 3 to 7 DLM nodes, through crashes, pauses, clock drift, one-way partitions, broken
//! connections and an arbiter that is absent or slow.

mod application;
mod judge;
mod network;
mod world;

use lockward_core::dlm::{Event, Notice, Refusal};

use crate::Report;

/// Runs one seed. With `trace`, the report has a line for everything that happened.
pub fn simulate(seed: u64, trace: bool) -> Report {
    world::World::new(seed, trace).run()
}

/// A few hundred seeds must reach each of these, or the simulator proves little.
pub const RARE_PATHS: &[&str] = &[
    "arbiter: acted late",
    "lock: BAST",
    "lock: BAST ignored",
    "lock: busy",
    "lock: converted",
    "lock: deadlock",
    "lock: lost",
    "lock: timed out",
    "master: a lower id came back",
    "master: died",
    "node: cut off for long",
    "node: lapsed",
    "node: left",
    "node: suspect, and heard again",
    "replay: abandoned",
    "replay: freed a lock",
    "replay: taken over",
];

fn path_of_notice(notice: Notice) -> Option<&'static str> {
    Some(match notice {
        Notice::Wanted(_) => "lock: BAST",
        Notice::Lost => "lock: lost",
        Notice::Refused(Refusal::Busy) => "lock: busy",
        Notice::Refused(Refusal::Deadlock) => "lock: deadlock",
        Notice::Refused(Refusal::TimedOut) => "lock: timed out",
        _ => return None,
    })
}

fn path_of_event(event: &Event) -> Option<&'static str> {
    Some(match event {
        Event::BastIgnored { .. } => "lock: BAST ignored",
        Event::Lapsed { .. } => "node: lapsed",
        Event::Left { .. } => "node: left",
        Event::HeardAgain { .. } => "node: suspect, and heard again",
        _ => return None,
    })
}
