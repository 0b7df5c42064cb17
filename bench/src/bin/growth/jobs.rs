//! The jobs. Each checks its answers, and its size is the default limit that bounds it.

use std::time::Instant;

use lockward_bench::rig::{Rig, Spent, path_of};
use lockward_core::Input;
use lockward_core::admin::{Effect, Target};
use lockward_testkit::internal::nlm::Status::{Blocked, Deadlock, Granted};
use lockward_testkit::internal::nlm::{Ask, LOCK, UNLOCK, bytes, whole};
use lockward_testkit::internal::rpc::notify;

type Step = fn(&mut Rig, u32);

pub struct Job {
    pub name: &'static str,
    pub size: u32,
    pub durable_locks: bool,
    /// Not timed.
    pub prepare: Step,
    pub work: Step,
}

const fn job(name: &'static str, size: u32, prepare: Step, work: Step) -> Job {
    Job { name, size, durable_locks: false, prepare, work }
}

const fn durable(job: Job) -> Job {
    Job { durable_locks: true, ..job }
}

pub const JOBS: &[Job] = &[
    job("locks on one file, disjoint", 100_000, nothing, disjoint_locks),
    job("locks on one file, overlapping readers", 100_000, nothing, readers),
    job("locks, 1,000 to a file and an owner", 1_000_000, nothing, locks),
    job("files, a lock on each", 1_000_000, nothing, files),
    job("hosts, a lock for each", 100_000, nothing, hosts),
    job("hosts forgotten at once", 100_000, idle_hosts, forget_hosts),
    job("hosts at one address reboot", 10_000, neighbours, neighbours_reboot),
    job("waiters on one file", 10_000, nothing, equal_waiters),
    job("hand-over, equal ranges", 10_000, equal_waiters, hand_over),
    job("hand-over, ranges that all overlap", 10_000, unequal_waiters, hand_over),
    job("hand-over, all at once", 10_000, disjoint_waiters, grant_all),
    job("chain of waits, each joins its end", 10_000, disjoint_locks, chain),
    job("chain of waits, closed to a cycle", 10_000, open_chain, close_chain),
    job("a host with many locks reboots", 100_000, disjoint_locks, reboot),
    job("clear --address", 1_000_000, locks, clear_address),
    job("status", 100_000, hosts, |rig, _| _ = rig.run(|server, now| server.admin(now).status())),
    job("stop with a full table", 1_000_000, locks, stop),
    job("start after a stop", 1_000_000, |rig, size| (locks(rig, size), stop(rig, size)).1, start),
    durable(job("start after a crash, durable locks", 1_000_000, locks, start)),
    job("notices, a tenth of hosts silent", 10_000, hosts, notices),
    durable(job("notices that outlast grace, durable locks", 10_000, unreached, late_notices)),
];

/// As long as those of Linux's and Ganesha's servers.
fn handle(file: u32) -> Vec<u8> {
    file.to_be_bytes().repeat(8)
}

fn byte(n: u32) -> Ask {
    bytes(2 * u64::from(n), 1)
}

fn nothing(_: &mut Rig, _: u32) {}

fn disjoint_locks(rig: &mut Rig, size: u32) {
    (0..size).for_each(|n| rig.expect(1, LOCK, &byte(n).by(n), Granted));
}

fn readers(rig: &mut Rig, size: u32) {
    (0..size).for_each(|n| rig.expect(1, LOCK, &bytes(n.into(), 0).shared().by(n), Granted));
}

fn locks(rig: &mut Rig, size: u32) {
    for n in 0..size {
        rig.expect(n / 100_000, LOCK, &byte(n).of(handle(n / 1000)).by(n / 1000), Granted);
    }
}

fn files(rig: &mut Rig, size: u32) {
    (0..size).for_each(|n| rig.expect(n / 100_000, LOCK, &whole().of(handle(n)), Granted));
}

fn hosts(rig: &mut Rig, size: u32) {
    (0..size).for_each(|n| rig.expect(n, LOCK, &byte(n), Granted));
}

fn idle_hosts(rig: &mut Rig, size: u32) {
    hosts(rig, size);
    (0..size).for_each(|n| rig.expect(n, UNLOCK, &byte(n), Granted));
}

fn forget_hosts(rig: &mut Rig, _: u32) {
    rig.wait_until(|rig| rig.server.stats().hosts == 0);
}

fn neighbours(rig: &mut Rig, size: u32) {
    for n in 0..size {
        rig.expect(1, LOCK, &Ask { name: format!("host{n}.example").into(), ..byte(n) }, Granted);
    }
}

fn neighbours_reboot(rig: &mut Rig, size: u32) {
    (0..size).for_each(|n| _ = rig.call(1, notify(format!("host{n}.example"), 3)));
    assert_eq!(rig.server.stats().locks, 0);
}

fn waiters(rig: &mut Rig, size: u32, ask: fn(u32) -> Ask) {
    rig.expect(0, LOCK, &whole(), Granted);
    (0..size).for_each(|n| rig.expect(1 + n % 100, LOCK, &ask(n).by(n).waiting(), Blocked));
}

fn equal_waiters(rig: &mut Rig, size: u32) {
    waiters(rig, size, |_| whole());
}

fn unequal_waiters(rig: &mut Rig, size: u32) {
    waiters(rig, size, |n| bytes(n.into(), 0));
}

fn disjoint_waiters(rig: &mut Rig, size: u32) {
    waiters(rig, size, byte);
}

fn hand_over(rig: &mut Rig, size: u32) {
    let mut holder = (0, whole());
    for n in 0..size {
        rig.expect(holder.0, UNLOCK, &holder.1, Granted);
        rig.wait_until(|rig| rig.server.counters().grants.accepted > n.into());
        holder = rig.grants.pop_front().expect("a grant");
        assert_eq!(holder.1.svid, n);
    }
}

fn grant_all(rig: &mut Rig, size: u32) {
    rig.expect(0, UNLOCK, &whole(), Granted);
    rig.wait_until(|rig| rig.server.counters().grants.accepted == size.into());
}

/// Each owner waits for the one before, so the search for a cycle goes the whole length.
fn chain(rig: &mut Rig, size: u32) {
    (1..size).for_each(|n| rig.expect(1, LOCK, &byte(n - 1).by(n).waiting(), Blocked));
}

fn open_chain(rig: &mut Rig, size: u32) {
    disjoint_locks(rig, size);
    (1..size).rev().for_each(|n| rig.expect(1, LOCK, &byte(n - 1).by(n).waiting(), Blocked));
}

fn close_chain(rig: &mut Rig, size: u32) {
    rig.expect(1, LOCK, &byte(size - 1).by(0).waiting(), Deadlock);
}

fn reboot(rig: &mut Rig, _: u32) {
    rig.call(1, notify("client", 3));
    assert_eq!(rig.server.stats().locks, 0);
}

fn clear_address(rig: &mut Rig, size: u32) {
    let target = Target::ServerAddress(path_of(0).local().ip());
    let cleared = rig.run(|server, now| server.admin(now).clear(&target, Effect::Real));
    assert_eq!(cleared.map(|cleared| cleared.freed.locks), Ok(size as usize));
}

fn stop(rig: &mut Rig, _: u32) {
    rig.input(Input::Stop);
}

fn start(rig: &mut Rig, size: u32) {
    let began = Instant::now();
    rig.start_again();
    rig.spent = Spent { in_all: began.elapsed(), longest: began.elapsed() };
    assert_eq!(rig.server.stats().locks, size as usize);
}

fn notices(rig: &mut Rig, size: u32) {
    rig.is_silent = |host| host % 10 == 0;
    rig.start_again();
    rig.wait_until(|rig| rig.server.counters().notices_delivered == u64::from(size / 10 * 9));
}

fn unreached(rig: &mut Rig, size: u32) {
    hosts(rig, size);
    rig.is_silent = |_| true;
    rig.run(|server, now| server.admin(now).start_grace());
    rig.run(|server, now| server.admin(now).end_grace());
}

fn late_notices(rig: &mut Rig, size: u32) {
    rig.is_silent = |_| false;
    rig.wait_until(|rig| rig.server.counters().notices_delivered == size.into());
}
