//! `lockward serve` and `lockward probe`, as an operator runs them.
#![cfg(test)]

use std::fs;
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use lockward_core::Transport;
use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::{LOCK, Status, whole};
use lockward_tests::peer::Channel;
use lockward_tests::wire::notify;
use nix::sys::signal::Signal;
use tempfile::{TempDir, tempdir};

const LOCKWARD: &str = env!("CARGO_BIN_EXE_lockward");
const CLIENT: Ipv4Addr = Ipv4Addr::new(127, 0, 45, 1);

fn serve_command(program: impl AsRef<Path>, flags: &[&str]) -> Command {
    let mut command = Command::new(program.as_ref());
    command.args(["serve", "--portmap", "off", "--listen", "127.0.0.1"]).args(flags);
    if !flags.contains(&"--port") {
        command.args(["--port", "0"]);
    }
    command.env_remove("RUST_LOG");
    command
}

fn serve(state: impl AsRef<Path>, flags: &[&str]) -> Daemon {
    Daemon::spawn(serve_command(LOCKWARD, flags).arg("--state-dir").arg(state.as_ref()))
}

/// The server as an ordinary user, whose home is the returned directory.
fn serve_unprivileged(flags: &[&str], xdg: Option<&str>) -> (Daemon, TempDir) {
    let home = tempdir().unwrap();
    fs::set_permissions(&home, fs::Permissions::from_mode(0o777)).unwrap();
    // Another process copies it, or a child forked by a parallel test could hold it open.
    assert!(Command::new("cp").arg(LOCKWARD).arg(home.path()).status().unwrap().success());
    let mut command = serve_command(home.path().join("lockward"), flags);
    command.env("HOME", home.path()).env_remove("XDG_STATE_HOME");
    command.envs(xdg.map(|xdg| ("XDG_STATE_HOME", home.path().join(xdg))));
    if nix::unistd::geteuid().is_root() {
        command.uid(65534).gid(65534);
    }
    (Daemon::spawn(&mut command), home)
}

fn probe(port: u16) -> Daemon {
    Daemon::spawn(Command::new(LOCKWARD).args(["probe", &format!("127.0.0.1:{port}")]))
}

fn channel(server: &Daemon) -> Channel {
    Channel::open(CLIENT.into(), (Ipv4Addr::LOCALHOST, server.port()).into(), Transport::Tcp)
}

#[test]
fn the_probe_passes_and_leaves_no_record() {
    let state = tempdir().unwrap();
    for runtime in ["tokio", "mio", "tokio"] {
        let mut server = serve(&state, &["--name", "files", "--runtime", runtime]);
        let mut probe = probe(server.port());
        assert!(probe.wait().success());
        assert_eq!(
            probe.log().lines().filter(|l| l.starts_with("ok") && l.ends_with("ms")).count(),
            5
        );
        assert!(server.stop().success());
        let expected = format!("state is in {}, with 0 host(s)", state.path().display());
        assert!(server.log().contains(&expected) && server.log().contains("as \"files\""));
        assert!(server.log().contains("--portmap off"));
    }
}

#[test]
fn the_probe_says_when_nothing_listens_or_nothing_answers() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let log = probe(silent.local_addr().unwrap().port()).failure();
    assert!(log.contains("could not take a lock: no answer"), "{log}");

    let closed = std::net::TcpStream::connect(silent.local_addr().unwrap()).unwrap();
    let log = probe(closed.local_addr().unwrap().port()).failure();
    assert!(log.contains("no lock server at 127.0.0.1:"), "{log}");
}

#[test]
fn after_a_kill_the_holder_reclaims_and_the_probe_names_grace() {
    let state = tempdir().unwrap();
    let server = serve(&state, &[]);
    assert_eq!(channel(&server).ask(LOCK, whole()), Status::Granted);
    drop(server);

    let server = serve(&state, &["--grace", "600"]);
    server.await_line("grace began: 1 host(s) have 600s");
    assert_eq!(channel(&server).ask(LOCK, whole().reclaimed()), Status::Granted);
    assert!(probe(server.port()).failure().contains("grace period"));
}

#[test]
fn an_interrupt_stops_it_cleanly() {
    let state = tempdir().unwrap();
    let mut server = serve(&state, &[]);
    server.port();
    server.signal(Signal::SIGINT);
    assert!(server.wait().success());
}

#[test]
fn an_ordinary_user_gets_a_state_directory_of_their_own() {
    for (xdg, expected) in [(None, ".local/state/lockward"), (Some("xdg"), "xdg/lockward")] {
        let (server, home) = serve_unprivileged(&[], xdg);
        server.port();
        assert!(home.path().join(expected).join("state.redb").is_file());
    }
}

#[test]
fn an_unwritable_directory_is_named() {
    let directory = tempdir().unwrap();
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o555)).unwrap();
    let inside = directory.path().join("new");
    let directory = directory.path();
    for (state, action) in [(directory, "write to"), (&inside, "create")] {
        let (server, _home) = serve_unprivileged(&["--state-dir", state.to_str().unwrap()], None);
        let expected =
            format!("cannot {action} the state directory {}: Permission denied", state.display());
        assert!(server.failure().contains(&expected));
    }
}

#[test]
fn a_port_in_use_is_named() {
    let state = tempdir().unwrap();
    let taken = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap();
    let log = serve(&state, &["--port", &address.port().to_string()]).failure();
    assert!(log.contains(&format!("cannot listen on {address} (UDP): the port is already in use")));
}

#[test]
fn a_second_server_on_one_directory_is_refused_and_the_first_keeps_running() {
    let state = tempdir().unwrap();
    let first = serve(&state, &[]);
    let port = first.port();
    assert!(serve(&state, &[]).failure().contains("another server is using the state directory"));
    assert!(probe(port).wait().success());
}

#[test]
fn a_damaged_store_is_refused_untouched() {
    let state = tempdir().unwrap();
    fs::write(state.path().join("state.redb"), "damaged").unwrap();
    assert!(serve(&state, &[]).failure().contains("state.redb is damaged"));
    assert_eq!(fs::read(state.path().join("state.redb")).unwrap(), b"damaged");
}

#[test]
fn bad_flags_are_explained() {
    let state = tempdir().unwrap();
    for (flags, expected) in [
        (["--listen", "127.0.0.1:99"], "the port with --port"),
        (["--listen", "files"], "expected an IP address"),
        (["--grace", "soon"], "--grace"),
        (["--name", ""], "name must have 1 to 1024 bytes"),
    ] {
        let mut server = serve(&state, &flags);
        assert!(!server.wait().success() && server.log().contains(expected), "{}", server.log());
    }
}

#[test]
fn ignored_notifications_are_logged_escaped_with_a_command_and_cannot_flood() {
    let state = tempdir().unwrap();
    let mut server = serve(&state, &[]);
    let mut channel = channel(&server);
    channel.call(notify("ghost", 5));
    for _ in 0..500 {
        channel.call(notify("$(id)\n\x1b[2J", 5));
    }
    server.stop();
    let log = server.log();
    assert!(log.contains("`lockward locks --host ghost`"));
    assert!(log.contains(r#""$(id)\n\x1b[2J""#) && log.contains(&format!("--host {CLIENT}`")));
    assert!(log.lines().count() < 30 && !log.contains('\x1b'));
}

#[test]
fn generate_writes_a_page_for_each_command_and_completions_without_what_is_hidden() {
    let directory = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_lockward"));
    assert!(command.arg("generate").arg(directory.path()).status().unwrap().success());
    let read = |name| fs::read_to_string(directory.path().join(name)).unwrap();
    assert!(read("lockward-serve.8").contains(r"\-\-durable\-locks"));
    assert!(read("lockward-statd.8").contains(r"\-\-ha\-callout"));
    assert!(read("lockward-dlm-run.8").contains(".SH NOTES"));
    for completions in ["lockward.bash", "lockward.fish", "_lockward"].map(read) {
        assert!(completions.contains("on-recover"));
    }
    assert!(!read("lockward.bash").contains("replay"));
}
