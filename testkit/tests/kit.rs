//! The kit passes sound embedders, and catches each kind of mistake that it is meant for.
#![cfg(test)]

use std::collections::VecDeque;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use lockward_core::gate::{Action, Ticket, Verdict, Veto};
use lockward_core::{Change, Limit};
use lockward_store::{Embedded, Error, Memory, Store, Visitor};
use lockward_testkit::{Context, Embedder, Lock, Range, Reply, Scenario, Setup, replay, simulate};

fn whole() -> Lock {
    Lock::exclusive("file", Range::ALL)
}

#[track_caller]
fn assert_caught(setup: impl FnMut() -> Setup) {
    let failure = simulate(0..50, setup).unwrap_err();
    let last = failure.transcript().lines().last().unwrap();
    assert!(last.contains("FAILURE: two owners hold conflicting locks"), "{failure:?}");
}

#[test]
fn the_defaults_pass_and_meet_every_fault() {
    let summary = simulate(0..20, Setup::new).unwrap();
    assert!(summary.grants > 500 && summary.restarts > 20 && summary.reboots > 20, "{summary:?}");
    let all: String = (0..10).map(|seed| replay(seed, Setup::new())).collect();
    for line in
        ["is lost", "are lost", "cancels", "reclaims", "store hangs", "store fails", "server stops"]
    {
        assert!(all.contains(line), "{line}");
    }
}

#[test]
fn durable_locks_and_small_limits_pass() {
    simulate(0..10, || Setup::new().config(|config| config.durable_locks(true))).unwrap();
    simulate(0..10, || Setup::new().config(|config| config.limit(Limit::WaitersPerFile, 1)))
        .unwrap();
}

#[test]
fn a_seed_always_gives_the_same_transcript_and_a_failure_has_that_transcript() {
    let setup = || Setup::new().file(["a", "b"]);
    let failure = simulate(5..50, setup).unwrap_err();
    assert_eq!(replay(failure.seed(), setup()), failure.transcript());
    assert_ne!(replay(failure.seed() + 1, setup()), failure.transcript());
}

#[test]
fn a_run_that_grants_nothing_does_not_pass() {
    let failure =
        simulate(0..2, || Setup::new().gate(|_| Verdict::Refuse(Veto::Failed))).unwrap_err();
    assert!(failure.to_string().contains("no client was granted a lock"));
    assert!(simulate(0..0, Setup::new).is_err());
}

#[test]
fn the_embedded_store_passes() {
    let setup = || {
        let directory = tempfile::tempdir().unwrap();
        Setup::new().store(move || Embedded::open(&directory))
    };
    assert!(simulate(0..4, setup).unwrap().restarts > 0);
}

/// Confirms each commit at once, but writes it only with the next.
struct WriteBehind {
    disk: Memory,
    cached: Vec<Change>,
}

impl Store for WriteBehind {
    fn scan(&mut self, visitor: &mut Visitor<'_>) -> Result<(), Error> {
        self.disk.scan(visitor)
    }

    fn commit(&mut self, changes: &[Change]) -> Result<(), Error> {
        self.disk.commit(&std::mem::replace(&mut self.cached, changes.into()))
    }
}

#[test]
fn a_store_that_confirms_too_early_is_caught() {
    assert_caught(|| {
        let disk = Memory::default();
        Setup::new().store(move || Ok(WriteBehind { disk: disk.clone(), cached: Vec::new() }))
    });
}

/// Decides after a random delay. Its handles go stale at a restart if it `forgets_handles`.
#[derive(Default)]
struct SlowGate {
    forgets_handles: bool,
    starts: u32,
    tickets: Option<Receiver<Ticket>>,
    undecided: VecDeque<Ticket>,
}

impl Embedder for SlowGate {
    fn start(&mut self, context: &mut Context<'_>) {
        let (sender, tickets) = mpsc::channel();
        self.starts += 1;
        self.tickets = Some(tickets);
        self.undecided.clear();
        let stale_until = if self.forgets_handles && self.starts > 1 { 5 } else { 0 };
        let mut inquiries = 0;
        context.server().set_gate(move |inquiry| {
            inquiries += 1;
            if inquiries <= stale_until {
                return Verdict::Refuse(Veto::StaleHandle);
            }
            sender.send(inquiry.ticket).unwrap();
            Verdict::Later
        });
    }

    fn step(&mut self, context: &mut Context<'_>) {
        self.undecided.extend(self.tickets.iter().flat_map(Receiver::try_iter));
        let index = context.random(20) as usize;
        if let Some(ticket) = self.undecided.remove(index) {
            let now = context.now();
            context.server().decide(now, ticket, Verdict::Allow);
        }
    }
}

#[test]
fn a_gate_that_answers_late_passes_unless_it_refuses_reclaims() {
    simulate(0..10, || Setup::new().embedder(SlowGate::default())).unwrap();
    assert_caught(|| {
        Setup::new().embedder(SlowGate { forgets_handles: true, ..SlowGate::default() })
    });
}

#[test]
fn a_script_sees_a_late_reply() {
    let mut scenario = Scenario::new(Setup::new().embedder(SlowGate::default()));
    let client = scenario.add_client();
    assert_eq!(scenario.lock(client, &whole()), Reply::Pending);
    scenario.pass(Duration::from_secs(20));
    assert_eq!(scenario.reply(client), Reply::Granted);
}

#[test]
fn a_gate_sees_the_address_and_the_user_of_a_scripted_client() {
    let mut scenario = Scenario::new(Setup::new().gate(|inquiry| {
        let is_root = inquiry.credentials.is_some_and(|credentials| credentials.uid() == 0);
        match inquiry.action {
            _ if inquiry.peer.ip().to_string() == "203.0.113.9" => Verdict::Refuse(Veto::Failed),
            Action::Lock(_) if !is_root => Verdict::Refuse(Veto::ReadOnly),
            _ => Verdict::Allow,
        }
    }));
    let stranger = scenario.add_client_at([203, 0, 113, 9].into());
    let client = scenario.add_client();
    assert_eq!(scenario.test(stranger, &whole()), Reply::Failed);
    assert_eq!(scenario.lock(client, &whole()), Reply::ReadOnly);
    scenario.set_user(client, 0, 0);
    assert_eq!(scenario.lock(client, &whole()), Reply::Granted);
}

#[test]
fn a_script_can_cancel_reboot_and_restart() {
    let mut scenario = Scenario::new(Setup::new());
    let [a, b] = [scenario.add_client(), scenario.add_client()];
    assert_eq!(scenario.lock(a, &whole()), Reply::Granted);
    assert_eq!(scenario.wait(b, &whole()), Reply::Blocked);
    assert_eq!(scenario.cancel(b), Reply::Granted);
    assert_eq!(scenario.unlock(a, &Lock::shared("file", Range::new(0, 5))), Reply::Granted);
    assert!(
        !scenario.holds(a, &whole()) && scenario.holds(a, &Lock::shared("file", Range::new(5, 9)))
    );

    scenario.restart();
    assert_eq!(scenario.wait(b, &whole()), Reply::Blocked);
    scenario.reboot(a);
    assert!(scenario.holds(b, &whole()));
    scenario.crash();
    assert_eq!(scenario.lock(a, &Lock::shared("other", Range::ALL)), Reply::Grace);
}

#[test]
#[should_panic = "two owners hold conflicting locks: client 0 has bytes 0-end"]
fn a_script_panics_at_a_double_holder() {
    let mut scenario = Scenario::new(Setup::new());
    let client = scenario.add_client();
    scenario.embed(|context| context.hold("an owner that never asked", &whole()));
    scenario.lock(client, &whole());
}
