//! The operator's commands, the metrics, the log and the settings, on both runtimes.
#![cfg(test)]

use std::fs;
use std::io::Write;
use std::net::{Ipv4Addr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::Command;

use lockward_core::Transport;
use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::{Channel, PATIENCE, http_get, numbered};
use lockward_tests::wire::notify;
use nix::sys::signal::{SIGKILL, SIGTERM};
use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

const LOCKWARD: &str = env!("CARGO_BIN_EXE_lockward");
const MANUAL: [&str; 2] =
    [include_str!("../../docs/commands.md"), include_str!("../../docs/metrics.md")];
const HOSTILE: &[u8] = b"-\x1b[2J\n\r\0\x7f\xff \"$(id)'";
const HOSTILE_SHOWN: &str = r"\x2d\x1b\x5b2J\x0a\x0d\x00\x7f\xff\x20\x22\x24\x28id\x29\x27";

struct Server {
    daemon: Daemon,
    state: PathBuf,
    _scratch: TempDir,
}

/// The exit code, standard output and standard error.
fn lockward(arguments: &[&str]) -> (i32, String, String) {
    let output = Command::new(LOCKWARD).args(arguments).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert_printable(&(out.clone() + &err));
    (output.status.code().unwrap(), out, err)
}

#[track_caller]
fn assert_printable(text: &str) {
    assert!(text.bytes().all(|byte| byte == b'\n' || (b' '..=b'~').contains(&byte)), "{text:?}");
}

fn on_both_runtimes(flags: &[&str], test: impl Fn(&mut Server)) {
    for runtime in ["tokio", "mio"] {
        test(&mut Server::start(&[flags, &["--runtime", runtime]].concat(), &[]));
    }
}

impl Server {
    fn start(flags: &[&str], environment: &[(&str, &str)]) -> Self {
        // Longer than the path of a socket may be.
        let scratch = tempdir().unwrap();
        let state = scratch.path().join("long".repeat(30));
        let mut command = Command::new(LOCKWARD);
        command.args(
            "serve --portmap off --port 0 --listen 127.0.0.1 --listen 127.0.47.99 --name files"
                .split(' '),
        );
        command.args(flags).arg("--state-dir").arg(&state).env_remove("RUST_LOG");
        let daemon = Daemon::spawn(command.envs(environment.iter().copied()));
        daemon.await_line("serving NLM and NSM");
        Self { daemon, state, _scratch: scratch }
    }

    fn run(&self, command: &str) -> (i32, String, String) {
        let words: Vec<_> =
            command.split(' ').chain(["--state-dir", self.state.to_str().unwrap()]).collect();
        lockward(&words)
    }

    #[track_caller]
    fn text(&self, command: &str) -> String {
        let (code, out, err) = self.run(command);
        assert_eq!((code, &*err), (0, ""), "{command}");
        out
    }

    /// Every field must be in the manual.
    #[track_caller]
    fn json(&self, command: &str) -> Value {
        let text = self.text(&format!("{command} --json"));
        let mut keys = text
            .split("\":")
            .filter_map(|before| before.rsplit_once('"'))
            .map(|(_, key)| key)
            .collect::<Vec<_>>();
        keys.pop();
        for key in keys {
            assert!(MANUAL[0].contains(&format!("`{key}`")), "{key}");
        }
        serde_json::from_str(&text).unwrap()
    }

    fn open(&self, host: u8, to: Ipv4Addr, transport: Transport) -> Channel {
        let address = self.json("status")["addresses"][0]
            .as_str()
            .unwrap()
            .replace("127.0.0.1", &to.to_string());
        Channel::open([127, 0, 47, host].into(), address.parse().unwrap(), transport)
    }

    fn ask(&self, (host, name): (u8, &[u8]), procedure: u32, ask: Ask) -> Status {
        self.open(host, Ipv4Addr::LOCALHOST, Transport::Tcp)
            .ask(procedure, Ask { name: name.into(), ..ask })
    }

    fn metrics_address(&self) -> String {
        self.daemon.await_line("metrics are at").split('/').nth(2).unwrap().into()
    }
}

const WEB: (u8, &[u8]) = (1, b"web");
const DB: (u8, &[u8]) = (2, b"db");

/// The rows without their times, after checking that the columns line up.
fn rows(table: &str) -> Vec<String> {
    let starts = |line: &str| -> Vec<_> {
        (1..line.len())
            .filter(|&at| line[..at].ends_with(' ') && !line[at..].starts_with(' '))
            .collect()
    };
    assert!(
        table.lines().all(|line| starts(line) == starts(table.lines().next().unwrap())),
        "{table}"
    );
    let is_time =
        |cell: &&str| cell.strip_suffix('s').is_some_and(|number| number.parse::<u8>().is_ok());
    let row = |line: &str| {
        line.split_whitespace().filter(|cell| !is_time(cell)).collect::<Vec<_>>().join(" ")
    };
    table.lines().skip(1).map(row).collect()
}

#[test]
fn a_hang_is_found_and_fixed_whatever_the_dead_host_calls_itself() {
    on_both_runtimes(&[], |server| {
        let dead = (3, HOSTILE);
        assert_eq!(
            server.ask(dead, LOCK, Ask { owner: HOSTILE.into(), ..bytes(0, 100).by(7) }),
            Granted
        );
        assert_eq!(server.ask(WEB, LOCK, bytes(50, 0).shared().waiting()), Blocked);
        assert_eq!(server.ask(DB, SHARE, share(READ, WRITE).of([0xab])), Granted);
        assert_eq!(
            rows(&server.text("locks --file 66696C65")),
            [
                format!("held {HOSTILE_SHOWN} 127.0.47.3 7 exclusive 0-99 - 66696c65"),
                format!(
                    "waiting web 127.0.47.1 1 shared 50-end {HOSTILE_SHOWN}@127.0.47.3/7 66696c65"
                ),
            ][..]
        );
        assert_eq!(
            rows(&server.text("locks --host DB")),
            ["share db 127.0.47.2 0 read,deny-write 0-end - ab"]
        );
        // The last column depends on whether the callback path has been tested by now.
        let host = &rows(&server.text("hosts"))[2];
        assert!(host.starts_with(&format!("{HOSTILE_SHOWN} 127.0.47.3 1 0 0 yes - ")), "{host}");
        assert!(server.text("status").contains("1 held, 1 waiting (longest wait "));

        let status = server.json("status");
        let locks = server.json("locks");
        let hosts = server.json("hosts");
        assert_eq!((&status["hosts"], &status["store"]["health"]), (&json!(3), &json!("working")));
        assert_eq!(
            (&locks[0]["blocked_by"]["host"], &locks[1]["owner"]),
            (&json!(HOSTILE_SHOWN), &json!(HOSTILE_SHOWN))
        );
        assert_eq!(
            (&locks[2]["share"]["deny"], &hosts[0]["waiters"]),
            (&json!("write"), &json!(1))
        );

        let clear = format!("clear --host {HOSTILE_SHOWN}");
        assert!(
            server
                .text(&format!("{clear} --dry-run"))
                .contains("would free 1 lock, 0 waiters and 0 shares")
        );
        assert_eq!(server.ask(WEB, LOCK, bytes(50, 0).shared().waiting()), Blocked);
        assert!(
            server
                .text(&clear)
                .ends_with("freed 1 lock, 0 waiters and 0 shares; unblocked 1 waiter\n")
        );
        assert_eq!(server.json("locks --host web")[0]["state"], "granting");
        assert_eq!(server.json("locks --host 127.0.47.3"), json!([]));
        server.daemon.await_line("an operator freed 1 lock(s)");
        assert_printable(&server.daemon.log());
    });
}

#[test]
fn clear_takes_a_file_or_an_address_and_never_guesses_a_host() {
    on_both_runtimes(&[], |server| {
        for host in [WEB, (2, b"web"), (2, b"a b")] {
            assert_eq!(server.ask(host, LOCK, whole().shared()), Granted);
        }
        for (target, expected) in [
            ("--host web", "--host web@127.0.47.1\n  --host web@127.0.47.2\n"),
            ("--host 127.0.47.2", r"--host 'a\x20b@127.0.47.2'"),
            ("--host db", "no host matches"),
            ("--file 00", "nothing is held on that file"),
            ("--address 127.0.47.1", "for a client's address, use --host"),
        ] {
            let (code, out, err) = server.run(&format!("clear {target}"));
            assert!(code == 4 && out.is_empty() && err.contains(expected), "{err}");
        }
        for usage in ["clear", "clear --process 1", "clear --file abc", "locks --file zz", "grace"]
        {
            assert_eq!(server.run(usage).0, 2, "{usage}");
        }
        let mut floating = server.open(1, Ipv4Addr::new(127, 0, 47, 99), Transport::Udp);
        assert_eq!(floating.ask(LOCK, Ask { name: "web".into(), ..whole().of("other") }), Granted);
        for (target, locks) in
            [("--address 127.0.47.99", 1), ("--host web@127.0.47.2", 1), ("--file 0x66696c65", 2)]
        {
            assert_eq!(server.json(&format!("clear {target}"))["locks"], locks);
        }
        assert_eq!(server.json("status")["locks"], 0);
    });
}

#[test]
fn a_lock_of_an_earlier_boot_is_marked_warned_of_and_can_be_cleared_alone() {
    let server = Server::start(&[], &[]);
    for (svid, state, file) in [(1, 3, "f"), (2, 5, "f"), (1, 5, "g")] {
        let ask = Ask { state, ..whole().shared().by(svid).of(file) };
        assert_eq!(server.ask((1, b"web"), LOCK, ask), Granted);
    }
    assert_eq!(server.text("locks").matches("held,earlier-boot").count(), 1);
    let warning = server.daemon.await_line("has changed to 5 with no reboot notification");
    assert!(warning.contains("WARN") && warning.contains("lockward clear"), "{warning}");

    assert_eq!(server.run("clear --host web --file 66 --process -7").0, 4);
    assert_eq!(server.json("clear --host web --file 66 --process 1")["locks"], 1);
    let left = server.json("locks");
    let is_new = |lock: &Value| lock["earlier_boot"] == false && lock["state_number"] == 5;
    assert!(
        left.as_array().is_some_and(|left| left.len() == 2 && left.iter().all(is_new)),
        "{left}"
    );
}

#[test]
fn grace_starts_and_ends_on_command() {
    on_both_runtimes(&["--grace", "10m"], |server| {
        assert!(server.text("grace start").contains("no host is monitored"));
        assert_eq!([WEB, DB].map(|host| server.ask(host, LOCK, whole().shared())), [Granted; 2]);
        assert_eq!(server.text("grace start"), "grace has begun: 2 hosts may reclaim for 10m00s\n");
        assert_eq!(server.ask(WEB, LOCK, whole().of("new")), Grace);
        assert_eq!(server.ask(WEB, LOCK, whole().shared().reclaimed()), Granted);
        assert!(server.text("status").contains("left; 1 host yet to reclaim"));
        assert_eq!(server.json("status")["unnotified"], json!(["127.0.47.1", "127.0.47.2"]));
        assert_eq!(server.json("hosts")[1]["reclaim"], "awaited");

        assert_eq!(
            server.json("grace end"),
            json!({"changed": true, "hosts": 0, "seconds_left": 0})
        );
        assert_eq!(server.ask(WEB, LOCK, whole().of("new")), Granted);
        assert_eq!(server.text("grace end"), "there is no grace period\n");
    });
}

#[test]
fn the_socket_is_private_and_a_command_says_when_no_server_runs() {
    for signal in [SIGTERM, SIGKILL] {
        on_both_runtimes(&[], |server| {
            let socket = server.state.join("control.sock");
            assert_eq!(fs::metadata(&socket).unwrap().permissions().mode() & 0o777, 0o600);
            server.daemon.signal(signal);
            server.daemon.wait();
            assert_eq!(socket.exists(), signal == SIGKILL);
            for command in ["status", "locks --json", "hosts", "clear --host a", "grace end"] {
                let expected =
                    format!("lockward: no server is running in {}\n", server.state.display());
                assert_eq!(server.run(command), (3, String::new(), expected));
            }
        });
    }
}

#[test]
fn the_metrics_count_what_happens_and_hold_nothing_that_a_peer_sent() {
    on_both_runtimes(&["--metrics", "127.0.0.1:0"], |server| {
        let address = server.metrics_address();
        assert_eq!(server.ask((3, HOSTILE), LOCK, whole()), Granted);
        assert_eq!(server.ask(WEB, LOCK, whole().waiting()), Blocked);
        assert_eq!(server.ask(DB, LOCK, whole().of("x")), Granted);
        server.open(2, Ipv4Addr::LOCALHOST, Transport::Udp).call(notify("db", 5));

        // Callers that say nothing, or nonsense, keep no scraper out.
        let mut idle: Vec<_> = (0..40).map(|_| TcpStream::connect(&address).unwrap()).collect();
        _ = idle[39].write_all(&[b'x'; 20_000]);
        let (status, page) = http_get(&address, "/metrics?a=b");
        assert_eq!(status, 200);
        for line in [
            r#"nlm_requests_total{procedure="LOCK",status="granted"} 2"#,
            r#"nlm_requests_total{procedure="LOCK",status="blocked"} 1"#,
            r#"nlm_request_duration_seconds_bucket{le="+Inf"} 3"#,
            r#"nsm_requests_total{procedure="SM_NOTIFY",result="ok"} 1"#,
            r#"nlm_callbacks_total{result="accepted"} 0"#,
            "nlm_locks_held 1",
            "nlm_blocking_queue_size 1",
            "nsm_clients_registered 3",
            "nsm_crashes_detected_total 1",
            "nsm_locks_cleaned_on_crash_total 1",
            "lockward_store_healthy 1",
        ] {
            assert!(page.lines().any(|found| found == line), "{line} is not in {page}");
        }
        assert!(!page.contains("web") && !page.contains("$(id)") && !page.contains("127.0"));
        for name in page.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
        {
            assert!(MANUAL[1].contains(&format!("`{name}")), "{name}");
        }
        assert_eq!(
            (http_get(&address, "/health"), http_get(&address, "/").0),
            ((200, "ok\n".into()), 404)
        );
    });
}

#[test]
fn a_settings_file_takes_effect_and_a_stranger_cannot_flood_the_json_log() {
    let directory = tempdir().unwrap();
    let file = directory.path().join("settings.toml");
    let settings = "\u{feff}allow = ['127.0.47.0/30']\r\nlog-format = 'json'\r\nname = 'overridden'\r\n\
        nlm-versions = [4]\r\n[limits]\r\nlocks-per-host = 1";
    fs::write(&file, settings).unwrap();
    on_both_runtimes(&["--config", file.to_str().unwrap()], |server| {
        assert_eq!(server.json("status")["name"], "files");
        assert_eq!(
            [0, 2].map(|offset| server.ask((3, HOSTILE), LOCK, bytes(offset, 1))),
            [Granted, NoLocks]
        );
        let mut client = server.open(3, Ipv4Addr::LOCALHOST, Transport::Tcp);
        assert!(client.try_call(whole().version(1).call(LOCK)).is_err());
        client.call(notify(HOSTILE, 5));

        let mut stranger = server.open(4, Ipv4Addr::LOCALHOST, Transport::Udp);
        for _ in 0..500 {
            stranger.send(&numbered(whole().call(LOCK)));
        }
        assert_eq!(server.open(4, Ipv4Addr::LOCALHOST, Transport::Tcp).receive(), None);
        assert_eq!(server.json("status")["hosts"], 1);
        assert!(server.daemon.stop().success());

        let log = server.daemon.log();
        let lines: Vec<Value> =
            log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        for (level, event, peer, advice) in [
            ("WARN", "limit-reached", "127.0.47.3", "raise `locks-per-host`"),
            ("INFO", "host-rebooted", "127.0.47.3", r"\x1b[2J\n"),
            ("WARN", "turned-away", "127.0.47.4", "--allow"),
        ] {
            let line = lines.iter().find(|line| line["event"] == event).unwrap();
            assert!(
                line["level"] == level
                    && line["peer"] == peer
                    && line["message"].as_str().unwrap().contains(advice),
                "{line}"
            );
        }
        assert!(lines.len() < 30);
    });
}

#[test]
fn a_file_can_be_checked_without_starting() {
    let directory = tempdir().unwrap();
    let file = directory.path().join("a.toml");
    let state = directory.path().join("state");
    for (text, code, expected) in [
        ("state-dir = 'state'\nport = 1", 0, "are valid"),
        ("\ngrase = 5", 1, "a.toml:2: there is no setting \"grase\"; did you mean \"grace\"?"),
        ("user = 'no-such-user'", 1, "there is no user"),
    ] {
        fs::write(&file, text).unwrap();
        let (found, out, err) = lockward(&["serve", "--check", "--config", file.to_str().unwrap()]);
        assert!(found == code && (out + &err).contains(expected) && !state.exists(), "{err}");
    }
}

#[test]
fn systemd_gets_ready_watchdog_and_stopping_notifications() {
    for runtime in ["tokio", "mio"] {
        let directory = tempdir().unwrap();
        let path = directory.path().join("notify");
        let systemd = UnixDatagram::bind(&path).unwrap();
        systemd.set_read_timeout(Some(PATIENCE)).unwrap();
        let environment = [("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "300000")];
        let server = Server::start(&["--runtime", runtime], &environment);
        let mut buffer = [0; 100];
        let mut next = || {
            systemd
                .recv(&mut buffer)
                .map(|n| String::from_utf8_lossy(&buffer[..n]).into_owned())
                .unwrap()
        };
        assert_eq!([next(), next(), next()], ["READY=1\n", "WATCHDOG=1\n", "WATCHDOG=1\n"]);
        server.daemon.signal(SIGTERM);
        assert!((0..100).any(|_| next() == "STOPPING=1\n"));
    }
}
