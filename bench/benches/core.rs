//! The codec, the table and a whole call, with no I/O: `cargo bench -p lockward-bench`.

use std::hint::black_box;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use lockward_bench::rig::{Rig, config, path_of};
use lockward_core::{Input, Machine, Mode, Output, Range, StreamId};
use lockward_testkit::internal::nlm::{LOCK, Status, UNLOCK, bytes};
use lockward_testkit::internal::rpc::{Call, NLM, record};

const FILE: [u8; 24] = [7; 24];
const BATCH: u64 = 64;

/// A server with so many locks on the file, between which there is room for more.
fn holding(held: u64) -> Rig {
    let mut rig = Rig::new(config(false));
    for n in 0..held {
        rig.expect(1, LOCK, &bytes(2 * n, 1).of(FILE).by(1000 + n as u32 % 100), Status::Granted);
    }
    rig
}

/// Calls that arrive in one read, again and again with new xids. Each reply must end in `last`.
fn stream(c: &mut Criterion, name: &str, held: u64, calls: Vec<Call>, last: u32) {
    let (mut rig, stream, mut xid) = (holding(held), StreamId::accepted(1), 1u32 << 24);
    rig.input(Input::Opened { stream, path: path_of(1) });
    let (mut input, mut xids_at) = (Vec::new(), Vec::new());
    for call in &calls {
        xids_at.push(input.len() + 4);
        input.extend(record(&call.encode()));
    }
    let (group, name) = name.split_once('/').expect("a group and a name");
    let mut group = c.benchmark_group(group);
    group.throughput(Throughput::Elements(calls.len() as u64)).bench_function(name, |b| {
        b.iter(|| {
            for &at in &xids_at {
                xid += 1;
                input[at..at + 4].copy_from_slice(&xid.to_be_bytes());
            }
            rig.server.handle(rig.now, Input::Received { stream, bytes: &input });
            while let Some(output) = rig.server.poll() {
                if let Output::Send { bytes, .. } = black_box(output) {
                    let mut replies = bytes.chunks(bytes.len() / calls.len());
                    assert!(replies.all(|reply| reply.ends_with(&last.to_be_bytes())));
                }
            }
        })
    });
}

fn codec(c: &mut Criterion) {
    const GARBAGE_ARGS: u32 = 4;
    let null = Call::new((NLM, 4, 0), Vec::new());
    stream(c, "codec/NULL", 0, vec![null; BATCH as usize], 0);
    // Without its last field it is decoded to the end, and reaches neither the cache nor the table.
    let mut lock = bytes(0, 1).of(FILE).call(LOCK);
    lock.args.truncate(lock.args.len() - 4);
    stream(c, "codec/LOCK", 0, vec![lock; BATCH as usize], GARBAGE_ARGS);
}

fn table(c: &mut Criterion) {
    let mut group = c.benchmark_group("table");
    for held in [1, 10_000, 90_000] {
        let (mut rig, mut n) = (holding(held), 0);
        let mut local = rig.server.local(rig.now);
        let owner = local.add_client().owner("owner");
        group.throughput(Throughput::Elements(2)).bench_function(format!("{held} held"), |b| {
            b.iter(|| {
                n = (n + 7919) % held;
                let range = Range::new(2 * n + 1, 1);
                assert_eq!(local.lock(&owner, &FILE, range, Mode::Exclusive), Ok(()));
                assert_eq!(local.unlock(&owner, &FILE, range), Ok(()));
            })
        });
    }
}

fn call(c: &mut Criterion) {
    for held in [1, 10_000] {
        let ask = |n: u64| bytes(2 * n * (held / BATCH + 1) + 1, 1).of(FILE).by(n as u32);
        let calls = [LOCK, UNLOCK].map(|procedure| (0..BATCH).map(move |n| ask(n).call(procedure)));
        stream(c, &format!("call/{held} held"), held, calls.into_iter().flatten().collect(), 0);
    }
}

criterion_group!(benches, codec, table, call);
criterion_main!(benches);
