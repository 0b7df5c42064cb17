//! The library's server, inside the test's process and on both runtimes.
#![cfg(test)]

use std::fs::{self, File};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{io, thread};

use lockward::gate::{Verdict, Veto};
use lockward::mirror::{Denial, Lockable, Mirror};
use lockward::store::Memory;
use lockward::{Builder, Mode, Portmap, Range, Runtime, Server};
use lockward_core::Transport;
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::{Channel, http_get, until};
use tempfile::{TempDir, tempdir};

const RUNTIMES: [Runtime; 2] = [Runtime::Tokio, Runtime::Mio];

fn builder(state: &Path) -> Builder {
    let on_loopback = Server::builder().listen([127, 0, 0, 1].into()).port(0);
    on_loopback.portmap(Portmap::Off).nfs_server(None).state_dir(state)
}

fn ask(server: &Server, procedure: u32, ask: Ask) -> Status {
    Channel::open([127, 0, 49, 1].into(), server.addresses()[0], Transport::Tcp).ask(procedure, ask)
}

/// The exit code and the output of an operator's command.
fn operate(state: &Path, command: &str) -> (i32, String) {
    let mut lockward = Command::new(env!("CARGO_BIN_EXE_lockward"));
    let output = lockward.args(command.split(' ')).arg("--state-dir").arg(state).output().unwrap();
    (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
}

/// A directory with the files `file` and `other`, and the way to open them by those handles.
fn export() -> (TempDir, impl Fn(&[u8]) -> io::Result<File> + Clone + Send + Sync + 'static) {
    let directory = tempdir().unwrap();
    for name in ["file", "other"] {
        fs::write(directory.path().join(name), "").unwrap();
    }
    let root = directory.path().to_owned();
    (directory, move |handle: &[u8]| {
        File::options()
            .read(true)
            .write(true)
            .open(root.join(String::from_utf8_lossy(handle).as_ref()))
    })
}

#[test]
fn a_stop_and_a_drop_both_keep_the_locks_and_free_every_port() {
    for runtime in RUNTIMES {
        let state = tempdir().unwrap();
        let metrics = TcpListener::bind("127.0.49.2:0").unwrap().local_addr().unwrap();
        let start = || builder(state.path()).runtime(runtime).metrics(metrics).start().unwrap();
        let server = start();
        assert_eq!(ask(&server, LOCK, bytes(0, 1)), Granted);
        let handle = server.handle().unwrap();
        server.stop().unwrap();
        assert!(handle.call(|_, _| ()).is_err() && TcpStream::connect(metrics).is_err());
        assert_eq!(operate(state.path(), "status").0, 3);

        assert_eq!(ask(&start(), LOCK, bytes(1, 1)), Granted);
        let server = start();
        assert_eq!(ask(&server, LOCK, bytes(1, 1).by(2)), Denied);
        assert!(http_get(&metrics.to_string(), "/metrics").1.contains("\nnlm_locks_held 1\n"));
    }
}

#[test]
fn it_starts_and_stops_inside_an_async_runtime() {
    let state = tempdir().unwrap();
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(async {
        let server = builder(state.path()).start().unwrap();
        assert!(builder(state.path()).start().is_err());
        let handle = server.handle().unwrap();
        let owner = handle
            .call_async(|server, now| server.local(now).add_client().owner("me"))
            .await
            .unwrap();
        let waited = handle.request_async(move |server, now, done| {
            server.local(now).wait(&owner, b"file", Range::ALL, Mode::Shared, done);
        });
        assert_eq!(waited.await, Ok(Ok(())));
        server.stopper().stop();
        server.wait_async().await.unwrap();
    });
}

#[test]
fn it_installs_no_logger_and_no_signal_handler() {
    let caught = || {
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let mask = status.lines().find_map(|line| line.strip_prefix("SigCgt:\t")).unwrap();
        // SIGHUP, SIGINT and SIGTERM.
        u64::from_str_radix(mask, 16).unwrap() & (1 << 0 | 1 << 1 | 1 << 14)
    };
    let state = tempdir().unwrap();
    let _server = builder(state.path()).start().unwrap();
    assert_eq!((caught(), tracing::dispatcher::has_been_set()), (0, false));
}

#[test]
fn the_operators_commands_see_clients_and_local_owners() {
    let state = tempdir().unwrap();
    let server = builder(state.path())
        .on_start(|server, now, _| {
            let owner = server.local(now).add_client().owner("backup job");
            server.local(now).lock(&owner, b"file", Range::new(0, 1), Mode::Shared).unwrap();
        })
        .start()
        .unwrap();
    assert_eq!(ask(&server, LOCK, bytes(1, 1)), Granted);
    assert_eq!(ask(&server, LOCK, bytes(0, 1).by(2).waiting()), Blocked);
    let (_, table) = operate(state.path(), "locks");
    assert_eq!((table.lines().count(), table.matches("(local)").count()), (4, 2), "{table}");
    let (_, json) = operate(state.path(), "locks --json");
    assert!(
        json.contains(r#""owner":"backup\\x20job""#)
            && json.matches(r#""local":true"#).count() == 1
    );
    assert_eq!(operate(state.path(), "clear --host client").0, 0);
    assert_eq!(server.handle().unwrap().call(|server, _| server.stats().locks), Ok(1));
}

#[test]
fn a_gate_decides_now_or_later_and_stands_in_for_the_nfs_server() {
    for runtime in RUNTIMES {
        let state = tempdir().unwrap();
        let gated = builder(state.path()).runtime(runtime).gate(|inquiry, locks| {
            let [b'/', name @ ..] = inquiry.handle else {
                return Verdict::Refuse(Veto::StaleHandle);
            };
            let (locks, ticket, name) = (locks.clone(), inquiry.ticket, name.to_ascii_lowercase());
            thread::spawn(move || locks.decide(ticket, Verdict::AllowAs(name)));
            Verdict::Later
        });
        let server = gated.start().unwrap();
        assert_eq!(ask(&server, LOCK, whole()), Stale);
        assert_eq!(ask(&server, LOCK, whole().of("/File")), Granted);
        assert_eq!(ask(&server, LOCK, whole().of("/FILE").by(2)), Denied);
        assert!(operate(state.path(), "status").1.contains("left to the embedding server's gate"));
    }
}

#[test]
fn a_store_of_the_embedders_own_keeps_the_locks_and_is_not_left_unnoticed() {
    let state = tempdir().unwrap();
    let store = Memory::default();
    let start = || builder(state.path()).store(store.clone()).start().unwrap();
    assert_eq!(ask(&start(), LOCK, whole()), Granted);
    assert_eq!(ask(&start(), LOCK, whole().by(2)), Denied);

    let error = builder(state.path()).start().unwrap_err().to_string();
    assert!(error.contains("last kept its state in the embedding server's own store"), "{error}");
    builder(state.path()).forget_clients().start().unwrap().stop().unwrap();
}

#[test]
fn a_mistake_in_the_settings_is_named_and_nothing_is_created() {
    let parent = tempdir().unwrap();
    let state = parent.path().join("state");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    for (builder, expected) in [
        (builder(&state).register_nfs(2049), "cannot be used with Portmap::Off"),
        (builder(&state).register_mount(0), "other than 0"),
        (builder(&state).on_active(|| Ok(())), "needs a database"),
        (builder(&state).name(""), "name must have"),
        (builder(&state).port(taken.local_addr().unwrap().port()), "in use"),
        (builder(&state).after_bind(|| Err("no such user".into())), "no such user"),
    ] {
        let error = format!("{:#}", builder.start().unwrap_err());
        assert!(error.contains(expected) && !state.exists(), "{error}");
    }
}

#[test]
fn a_panic_in_the_event_loop_stops_the_whole_server() {
    let state = tempdir().unwrap();
    let server = builder(state.path()).start().unwrap();
    server.handle().unwrap().post(|_, _| panic!("a bug of the embedder"));
    assert!(server.wait().unwrap_err().to_string().contains("panicked"));
    assert_eq!(operate(state.path(), "status").0, 3);
}

#[test]
fn clients_and_a_process_on_the_server_exclude_each_other() {
    for runtime in RUNTIMES {
        let state = tempdir().unwrap();
        let (_export, open) = export();
        let server = builder(state.path()).runtime(runtime).mirror(open.clone()).start().unwrap();
        let mut process = open(b"file").unwrap();
        process.lock_range(Range::new(0, 10), Mode::Shared).unwrap();
        assert_eq!(ask(&server, TEST, bytes(5, 1)), Denied);
        assert_eq!(ask(&server, LOCK, bytes(5, 1)), Denied);
        assert_eq!(ask(&server, LOCK, whole().of("missing")), Stale);

        assert_eq!(ask(&server, LOCK, bytes(10, 10)), Granted);
        for _ in 0..50 {
            assert_eq!(ask(&server, LOCK, bytes(12, 2)), Granted);
            assert!(process.lock_range(Range::new(12, 2), Mode::Shared).is_err());
            assert_eq!(ask(&server, UNLOCK, bytes(12, 2)), Granted);
            // After a second the reply leaves anyway, which a busy machine could reach.
            until("the range is free", || {
                process.test_range(Range::new(12, 2), Mode::Exclusive).ok()
            });
        }
        let Err(Denial::Conflict(found)) = process.test_range(Range::new(12, 0), Mode::Shared)
        else {
            panic!("the rest of the lock is gone")
        };
        assert_eq!((found.range(), found.mode()), (Range::new(14, 6), Mode::Exclusive));

        assert_eq!(ask(&server, LOCK, bytes(0, 1).waiting()), Blocked);
        drop(process);
        until("the waiter gets the range", || {
            open(b"file").unwrap().test_range(Range::new(0, 1), Mode::Shared).err()
        });
    }
}

#[test]
fn two_servers_on_one_directory_exclude_each_others_clients_and_report_what_a_restart_loses() {
    let states = [tempdir().unwrap(), tempdir().unwrap()];
    let (_export, open) = export();
    let start = |index: usize| builder(states[index].path()).mirror(open.clone()).start().unwrap();
    let [first, second] = [start(0), start(1)];
    assert_eq!([ask(&first, LOCK, whole()), ask(&first, LOCK, whole().of("other"))], [Granted; 2]);
    assert_eq!(ask(&second, LOCK, whole()), Denied);

    first.stop().unwrap();
    assert_eq!(ask(&second, LOCK, whole()), Granted);
    let first = start(0);
    assert_eq!(ask(&first, TEST, whole().of("missing")), Stale);
    assert_eq!(ask(&second, LOCK, whole().of("other")), Denied);
    assert!(operate(states[0].path(), "status").1.contains("1 file UNPROTECTED"));
    assert!(operate(states[0].path(), "doctor").1.contains("FAIL  mirror"));

    assert_eq!(ask(&second, UNLOCK, whole()), Granted);
    until("the lock is regained", || {
        Some(()).filter(|()| !operate(states[0].path(), "status").1.contains("UNPROTECTED"))
    });
    assert_eq!(ask(&second, LOCK, whole()), Denied);
}

#[test]
fn a_lack_of_descriptors_or_a_panic_refuses_one_request_and_harms_no_holder() {
    let state = tempdir().unwrap();
    let (_export, open) = export();
    let opened = Arc::new(AtomicUsize::new(0));
    let (count, open_file) = (opened.clone(), open.clone());
    let mirror = Mirror::new(move |handle| {
        assert_ne!(handle, b"bug");
        count.fetch_add(1, SeqCst);
        open_file(handle)
    });
    let server = builder(state.path()).mirror_with(mirror.max_files(1)).start().unwrap();
    assert_eq!(ask(&server, LOCK, whole().of("bug")), Failed);
    assert_eq!(ask(&server, LOCK, bytes(0, 1)), Granted);
    let before = opened.load(SeqCst);
    assert_eq!(ask(&server, LOCK, whole().of("other")), NoLocks);
    assert_eq!((ask(&server, LOCK, bytes(1, 1).by(2)), opened.load(SeqCst)), (Granted, before));
    assert!(open(b"file").unwrap().test_range(Range::new(0, 1), Mode::Shared).is_err());

    assert_eq!([ask(&server, UNLOCK, whole()), ask(&server, UNLOCK, whole().by(2))], [Granted; 2]);
    assert_eq!(ask(&server, LOCK, whole().of("other")), Granted);
}
