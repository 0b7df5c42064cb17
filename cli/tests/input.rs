//! The command line and the environment, as people and container platforms fill them.
#![cfg(test)]

use std::fs;
use std::path::Path;
use std::process::Command;

use lockward_tests::daemon::Daemon;
use tempfile::tempdir;

fn lockward(home: &Path, words: &str, variables: &[(&str, &str)]) -> Daemon {
    let mut command = Command::new(env!("CARGO_BIN_EXE_lockward"));
    command.args(words.split(' ')).current_dir(home).env_clear().env("HOME", home);
    Daemon::spawn(command.envs(variables.iter().copied()))
}

fn run(home: &Path, words: &str, variables: &[(&str, &str)]) -> (i32, String) {
    let mut command = lockward(home, words, variables);
    (command.wait().code().unwrap(), command.log())
}

#[test]
fn the_commands_find_the_server_through_its_settings_file_or_its_variables() {
    let home = tempdir().unwrap();
    let home = home.path();
    fs::write(home.join("a.toml"), "state-dir = '~/locks'\nportmap = 'off'\nport = 0").unwrap();
    let variables = [
        ("LOCKWARD_LISTEN", "127.0.0.1"),
        ("LOCKWARD_PORT", "tcp://192.0.2.1:4045"),
        ("LOCKWARD_GRACE_TIME", "5"),
    ];
    let server = lockward(home, "serve --config=~/a.toml --log-level INFO", &variables);
    let port = server.port();
    assert!(home.join("locks/control.sock").exists() && !home.join("~").exists());
    assert!(server.log().contains("LOCKWARD_GRACE_TIME is ignored; did you mean LOCKWARD_GRACE?"));

    for (words, variables) in [
        ("status --config a.toml", &[][..]),
        ("status", &[("LOCKWARD_CONFIG", "a.toml")]),
        ("status", &[("LOCKWARD_STATE_DIR", "~/locks")]),
        ("status --state-dir=~/locks", &[("LOCKWARD_STATE_DIR", "/elsewhere")]),
    ] {
        let (code, output) = run(home, words, variables);
        assert!(code == 0 && output.contains(&format!("127.0.0.1:{port}")), "{words}: {output}");
    }
    assert_eq!(run(home, "grace status --config a.toml", &[]), (0, "grace: none\n".into()));
    assert_eq!(run(home, "grace status --config a.toml --json", &[]), (0, "null\n".into()));
    let (code, output) = run(home, "locks --config missing.toml", &[]);
    assert!(code == 1 && output.contains("cannot read missing.toml"), "{output}");
}

#[test]
fn help_lists_the_flags_of_statd_and_sm_notify() {
    let home = tempdir().unwrap();
    for (words, flag) in [("help statd", "--no-notify"), ("help sm-notify", "-m <MINUTES>")] {
        let (code, output) = run(home.path(), words, &[]);
        assert!(code == 0 && output.contains(flag), "{output}");
    }
}

#[test]
fn a_pasted_character_in_a_flag_is_named() {
    let home = tempdir().unwrap();
    for (words, cause) in [
        ("serve --check --port\u{a0}4045", "a no-break space (U+00A0)"),
        ("serve --check \u{2013}port 4045", "a dash (U+2013)"),
    ] {
        let (code, output) = run(home.path(), words, &[]);
        assert!(code == 2 && output.contains(cause), "{output}");
    }
}
