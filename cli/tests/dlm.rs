//! `lockward dlm`, with nodes on one machine.
#![cfg(test)]

use std::fs;
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use lockward_tests::daemon::Daemon;
use lockward_tests::peer::{http_get, until};
use nix::sys::signal::{SIGCONT, SIGINT, SIGKILL, SIGSTOP, SIGTERM, SIGUSR1, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

const MANUAL: &str = include_str!("../../docs/cluster.md");
/// A script that starts a process in a new session, and prints its PID and the inner supervisor's.
const LINGER: &str = "setsid sleep 100 & echo holding $! $PPID; wait";

struct Cluster(TempDir);

impl Cluster {
    fn new() -> Self {
        Self(tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn spawn(&self, arguments: &str, last: &[&str]) -> Daemon {
        let mut command = Command::new(env!("CARGO_BIN_EXE_lockward"));
        Daemon::spawn(
            command.current_dir(&self.0).arg("dlm").args(arguments.split_whitespace()).args(last),
        )
    }

    fn node(&self, id: u32, flags: &[&str]) -> Daemon {
        let runtime = ["tokio", "mio"][id as usize % 2];
        let line = format!(
            "node --id {id} --listen 127.0.0.1:0 --arbiter arbiter --state-dir {id} --runtime {runtime}"
        );
        let node = self.spawn(&line, flags);
        node.await_line("has joined");
        node
    }

    fn run(&self, node: u32, flags: &str, script: &str) -> Daemon {
        self.spawn(&format!("run --state-dir {node} {flags} disk -- sh -c"), &[script])
    }

    /// Takes the lock. Also returns the PIDs of the lingering process and of the inner supervisor.
    fn hold(&self, node: u32) -> (Daemon, [Pid; 2]) {
        let run = self.run(node, "", LINGER);
        let line = run.await_line("holding");
        (run, [1, 2].map(|at| Pid::from_raw(line.split(' ').nth(at).unwrap().parse().unwrap())))
    }

    fn status(&self, node: u32) -> Value {
        serde_json::from_str(&end(self.spawn(&format!("status --json --state-dir {node}"), &[])).1)
            .unwrap()
    }

    fn await_waiter(&self, node: u32) {
        until("it waits", || {
            self.status(node)["locks"]
                .as_array()?
                .iter()
                .any(|lock| lock["wanted"] == "EX")
                .then_some(())
        });
    }
}

fn end(mut daemon: Daemon) -> (Option<i32>, String) {
    (daemon.wait().code(), daemon.log())
}

/// A script that succeeds only if the process has gone.
fn if_gone(pid: Pid) -> String {
    format!("! kill -0 {pid} 2>/dev/null")
}

#[test]
fn run_gives_the_commands_status_a_rising_token_and_codes_of_its_own() {
    let c = Cluster::new();
    assert_eq!(end(c.run(1, "", "true")), (Some(69), "lockward: no node is running in 1\n".into()));
    let _nodes = [c.node(1, &[]), c.node(2, &[])];
    let tokens = [1, 2, 2, 1]
        .map(|node| end(c.run(node, "", "echo $LOCKWARD_TOKEN")).1.trim().parse::<i64>().unwrap());
    assert!(tokens.is_sorted_by(|a, b| a < b));
    assert_eq!(end(c.run(2, "", "exit 7")).0, Some(7));
    assert_eq!(end(c.run(2, "", "kill -9 $$")).0, Some(137));
    assert_eq!(end(c.spawn("run --state-dir 2 disk -- ./nothing", &[])).0, Some(127));

    let reader = c.run(1, "--mode pr", "echo holding; exec sleep 100");
    reader.await_line("holding");
    for node in [1, 2] {
        assert_eq!(end(c.run(node, "--mode PR --no-wait", "true")).0, Some(0));
        assert_eq!(
            end(c.run(node, "--no-wait", "true")),
            (Some(75), "lockward: cannot lock \"disk\": the lock is taken\n".into())
        );
        assert_eq!(end(c.run(node, "--wait 0.1", "true")).0, Some(75));
    }
}

#[test]
fn signals_are_passed_on_and_nothing_outlives_the_lock_however_run_ends() {
    let c = Cluster::new();
    let _nodes = [c.node(1, &[]), c.node(2, &[])];
    let trapping = c.run(1, "", "trap 'exit 9' USR1; echo holding; sleep 100 & wait");
    trapping.await_line("holding");
    trapping.signal(SIGUSR1);
    assert_eq!(end(trapping).0, Some(9));

    for (signal, is_for_supervisor) in [(SIGTERM, false), (SIGKILL, false), (SIGKILL, true)] {
        let (holder, [lingering, supervisor]) = c.hold(1);
        let next = c.run(2, "", &if_gone(lingering));
        c.await_waiter(2);
        if is_for_supervisor {
            kill(supervisor, signal).unwrap()
        } else {
            holder.signal(signal)
        }
        assert_eq!(end(next).0, Some(0));
    }
}

#[test]
fn a_killed_or_frozen_masters_command_ends_and_its_journal_comes_before_the_next() {
    for signal in [SIGKILL, SIGSTOP] {
        let c = Cluster::new();
        // It fails at first, and is run again.
        let replay =
            "test -e tried || { touch tried; exit 1; }; echo $LOCKWARD_DEAD_NODE >replayed";
        let [master, _other] = [1, 2].map(|id| c.node(id, &["--on-recover", replay]));
        let (holder, [lingering, _]) = c.hold(1);
        let next = c.run(2, "", &format!("cat replayed && {}", if_gone(lingering)));
        c.await_waiter(2);
        master.signal(signal);
        assert!(matches!(end(holder), (Some(76), log) if log.contains("the command was killed")));
        assert_eq!(end(next), (Some(0), "1\n".into()));
        if signal == SIGSTOP {
            master.signal(SIGCONT);
            master.await_line("1 lock(s) are lost");
            assert_eq!(end(c.run(1, "", "true")).0, Some(0));
        }
    }
}

#[test]
fn a_node_that_is_stopped_ends_its_commands_and_leaves_no_journal() {
    let c = Cluster::new();
    let [mut first, second] = [1, 2].map(|id| c.node(id, &["--on-recover", "touch replayed"]));
    // A shell runs its trap only once its child has ended.
    let holder = c.run(1, "", "trap 'exit 3' TERM; sh -c 'echo holding; exec sleep 100'");
    holder.await_line("holding");
    assert!(first.stop().success());
    assert_eq!((end(holder).0, end(c.run(2, "", "true")).0), (Some(3), Some(0)));
    assert!(
        !c.path("replayed").exists()
            && !second.log().contains("dead")
            && !c.path("1/dlm.sock").exists()
    );
}

#[test]
fn mistakes_and_garbage_get_a_clear_error_and_harm_no_member() {
    let c = Cluster::new();
    let member = c.node(1, &[]);
    let (_holder, [lingering, _]) = c.hold(1);
    let before = c.status(1);
    let address = before["members"][0]["address"].as_str().unwrap();
    fs::write(c.path("notes"), "my notes").unwrap();
    for (flags, why) in [
        (
            "--id 1 --listen 127.0.0.1:0 --arbiter arbiter",
            &*format!("the node at {address} has id 1"),
        ),
        (&format!("--id 2 --listen {address} --arbiter arbiter"), "already in use"),
        ("--id 2 --listen 0.0.0.0:7600 --arbiter arbiter", "must connect to this node's address"),
        ("--id 2 --listen 127.0.0.1:0 --arbiter notes", "not an arbiter's file"),
        ("--id 2 --listen 127.0.0.1:0 --arbiter new/", "names a directory"),
        ("--id 2 --listen 127.0.0.1:0 --arbiter no/folder", "No such file"),
        ("--id 2 --listen 127.0.0.1:0 --arbiter postgres:/db/locks", "must begin with postgres://"),
        ("--id 2 --listen 127.0.0.1:0 --arbiter arbiter --dead-after 1", "longer than the lease"),
    ] {
        let log = c.spawn(&format!("node --state-dir other {flags}"), &[]).failure();
        assert!(log.contains(why), "{log}");
    }
    let nowhere = format!(
        "postgres://me:secret@{}/locks",
        c.path("none").display().to_string().replace('/', "%2F")
    );
    let cut_off =
        c.spawn("node --state-dir other --id 2 --listen 127.0.0.1:0 --arbiter", &[&nowhere]);
    cut_off.await_line("cannot reach the database");
    let (code, status) = end(c.spawn("status --state-dir other", &[]));
    assert!(
        code == Some(5)
            && status.contains("FAILING")
            && !(status + &cut_off.log()).contains("secret")
    );

    for (bytes, why) in
        [(&b"\x1b[2J"[..], "does not speak the DLM protocol"), (b"SFXM\x02\0", "speaks version 2")]
    {
        TcpStream::connect(address).unwrap().write_all(bytes).unwrap();
        member.await_line(why);
    }
    assert_eq!((c.status(1), kill(lingering, None)), (before, Ok(())));
}

#[test]
fn status_and_the_metrics_show_the_cluster_and_are_in_the_manual() {
    let c = Cluster::new();
    let _first = c.node(1, &[]);
    let second = c.node(2, &["--metrics", "127.0.0.1:0"]);
    let holder = c.spawn(
        "run --state-dir 2 --mode PW",
        &["a\x1b[m", "--", "sh", "-c", "echo $LOCKWARD_TOKEN.; exec sleep 100"],
    );
    let token: u64 = holder.await_line(".").trim_end_matches('.').parse().unwrap();
    let status = c.status(2);
    assert_eq!((&status["phase"], &status["master"]), (&json!("ready"), &json!(1)));
    assert_eq!(
        status["locks"],
        json!([{"resource": "a\\x1b[m", "held": "PW", "token": token, "wanted": null}])
    );
    let (code, table) = end(c.spawn("status --state-dir 2", &[]));
    assert!(
        code == Some(0) && table.contains("this node") && table.contains("a\\x1b[m"),
        "{table}"
    );

    let line = second.await_line("metrics are at");
    let address = line.rsplit('/').nth(1).unwrap();
    let (_, page) = http_get(address, "/metrics");
    assert_eq!(http_get(address, "/health"), (200, "ok\n".into()));
    assert!(
        ["dlm_members 2", "dlm_locks_held 1", "dlm_master 0"]
            .iter()
            .all(|line| page.contains(line)),
        "{page}"
    );
    let metrics = page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let objects = [&status, &status["members"][0], &status["locks"][0]];
    let fields = objects
        .into_iter()
        .flat_map(|object| object.as_object().unwrap().keys().map(String::as_str));
    let missing: Vec<_> =
        metrics.chain(fields).filter(|name| !MANUAL.contains(&format!("`{name}"))).collect();
    assert!(missing.is_empty(), "{missing:?}");
}

#[test]
fn nothing_outlives_the_lock_when_the_whole_job_is_killed_or_run_is_nested() {
    let c = Cluster::new();
    let lockward = env!("CARGO_BIN_EXE_lockward");
    let _nodes = [c.node(1, &[]), c.node(2, &[])];
    fs::write(c.path("linger"), LINGER).unwrap();
    fs::write(c.path("deep"), "if [ $1 = 0 ]; then sh linger; else sh deep $(($1 - 1)); fi; true")
        .unwrap();
    let inner = format!("{lockward} dlm run --state-dir 1 disk -- sh deep 30");
    let wait = "until [ -e end ]; do sleep 0.01; done; rm end";
    for script in
        [format!("setsid {inner} & {wait}; kill -9 -$!; sleep 100"), format!("{inner} & {wait}")]
    {
        let outer = c.spawn("run --state-dir 1 outer -- sh -c", &[&script]);
        let lingering = outer.await_line("holding").split(' ').nth(1).unwrap().parse().unwrap();
        let next = c.run(2, "", &if_gone(Pid::from_raw(lingering)));
        c.await_waiter(2);
        fs::write(c.path("end"), "").unwrap();
        assert_eq!(end(next).0, Some(0), "{script}");
    }
}

#[test]
fn run_ends_with_any_signal_and_spares_what_it_has_not_started() {
    let c = Cluster::new();
    let _node = c.node(1, &[]);
    // If the tests run in the background, their children would inherit an ignored SIGINT.
    signal_hook::flag::register_conditional_default(SIGINT as i32, Arc::new(true.into())).unwrap();
    assert_eq!(end(c.run(1, "", "kill -40 $$")).0, Some(168));
    // A shell's loop continues unless its child has died of the interrupt.
    assert_eq!(c.run(1, "", "kill -INT $$").wait().signal(), Some(2));
    let script = "(until [ -e go ]; do sleep 0.01; done; touch spared) & exec $0 dlm run --state-dir 1 disk -- true";
    let mut shell = Command::new("sh");
    shell.current_dir(&c.0).args(["-c", script, env!("CARGO_BIN_EXE_lockward")]);
    assert!(Daemon::spawn(&mut shell).wait().success());
    fs::write(c.path("go"), "").unwrap();
    until("the helper ends by itself", || c.path("spared").exists().then_some(()));
}

/// The kernel hangs up on a process group that loses its last parent outside, if one in it is
/// stopped.
#[test]
fn run_brings_no_hang_up_on_a_script_that_has_no_shell_above_it() {
    let c = Cluster::new();
    let _node = c.node(1, &[]);
    let script = "sleep 100 & kill -STOP $!
        $0 dlm run --state-dir 1 disk -- sleep 0.3; kill -KILL $!; wait $!";
    let mut shell = Command::new("setsid");
    shell.current_dir(&c.0).args(["sh", "-c", script, env!("CARGO_BIN_EXE_lockward")]);
    assert_eq!(end(Daemon::spawn(&mut shell)).0, Some(128 + SIGKILL as i32));
}
