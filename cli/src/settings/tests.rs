use clap::Parser;

use super::*;
use crate::args::Command;

const SAMPLE: &str = include_str!("../../../packaging/lockward.toml");

fn parse(content: impl Into<Vec<u8>>) -> Result<(Flags, Tuning), String> {
    file::parse("/etc/a.toml".as_ref(), content.into()).map_err(|error| error.to_string())
}

/// The sample has `#key = value` for a setting, and `# Text` for a comment.
fn sample_with_every_line_on() -> String {
    let is_setting = |line: &&str| line.starts_with(|first: char| first.is_ascii_lowercase());
    let lines =
        SAMPLE.lines().map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line));
    lines.map(|line| format!("{line}\n")).collect()
}

#[test]
fn the_sample_sets_nothing_and_shows_every_flag_limit_and_timer_with_its_default() {
    assert_eq!(parse(SAMPLE), Ok(Default::default()));
    let (flags, tuning) = parse(sample_with_every_line_on()).unwrap();
    let all = format!("{flags:?} {tuning:?}");
    assert!(
        !all.contains("None") && !all.contains("[]") && tuning.limits.len() == Limit::ALL.len()
    );

    let examples_off = Flags { name: None, allow: Vec::new(), store_password_file: None, ..flags };
    let config = |file, tuning| {
        format!(
            "{:?}",
            Settings::merge(Flags::default(), file, tuning).unwrap().server().validate()
        )
    };
    assert_eq!(config(examples_off, tuning), config(Flags::default(), Tuning::default()));
}

#[test]
fn flags_override_the_file() {
    let file =
        "port = 1\ngrace = '2m'\nallow = ['10.0.0.0/8']\nlisten = '::1'\nstate-dir = 'state'";
    let (file, tuning) = parse(file).unwrap();
    let Command::Serve(serve) = Command::parse_from(["", "serve", "--port", "2", "--allow", "::1"])
    else {
        panic!("not serve")
    };
    let settings = Settings::merge(serve.flags, file, tuning).unwrap();
    assert_eq!((settings.port, settings.grace), (Some(2), Some(Duration::from_secs(120))));
    assert_eq!(format!("{:?} {}", settings.listen, settings.allow[0]), "[::1] ::1/128");
    assert_eq!((settings.allow.len(), settings.state_dir), (1, "/etc/state".into()));
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let clean = format!("# café\n{}", sample_with_every_line_on());
    let marked = format!("\u{feff}{clean}");
    for saved in [
        marked.clone().into(),
        clean.replace('\n', "\r\n").into(),
        clean.replace('\n', "\r").into(),
        clean.trim_end().into(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<u8>>(),
    ] {
        assert_eq!(parse(saved).unwrap(), parse(clean.clone()).unwrap());
    }
    assert!(parse(*b"\n# caf\xe9").unwrap_err().starts_with("/etc/a.toml:2: this is not UTF-8"));
    assert!(parse(*b"p\0o\0r\0t\0").unwrap_err().contains("UTF-16 without a byte-order mark"));
}

#[test]
fn every_mistake_gets_its_line_and_a_suggestion() {
    for (text, expected) in [
        ("\nprot = 1", r#"2: there is no setting "prot"; did you mean "port"?"#),
        ("STATE_DIR = 'a'", r#"1: there is no setting "STATE_DIR"; did you mean "state-dir"?"#),
        ("hosts = 5", r#"did you mean "hosts", under [limits]?"#),
        (
            "[limit]\nlocks = 5",
            r#"2: there is no setting "limit.locks"; did you mean "locks", under [limits]?"#,
        ),
        ("[timers]\ngrace = 5", r#"did you mean "grace", above the first [table]?"#),
        ("zzz = 1", "the sample file lists"),
        ("port = 65536", "1: port cannot be 65536: expected a port from 0 to 65535"),
        ("port = '1'", "without quotes"),
        ("runtime = 'tokyo'", r#"did you mean "tokio"?"#),
        ("portmap = false", r#"expected one of ["auto", "system", "builtin", "off"]"#),
        ("allow = [\n'::1',\n'10.0.0.0/33']", "3: allow cannot be '10.0.0.0/33': the length"),
        ("allow = []", "remove the line"),
        ("nlm-versions = [2]", "one or more of 1, 3 and 4"),
        ("test-in-grace = 'yes'", "true or false"),
        ("follow-moved-clients = 'off'", "true or false"),
        ("follow-moved-client = false", "did you mean \"follow-moved-clients\""),
        ("metrics = '9100'", "an address and a port"),
        ("name = ''", "1 to 1024 bytes"),
        ("grace = -1", "whole seconds"),
        ("store = postgres://me:secret@db/locks", r#"in "store = postgres://..."; text needs"#),
        ("store = ['postgres://me:secret@db/locks']", "cannot be ['postgres://...: expected text"),
        ("grace = 0", "at least 1 second"),
        ("[limts]", r#"there is no setting "limts""#),
        (
            "[timers]\nreplay-for = 0",
            "2: timers.replay-for cannot be 0: expected at least 1 second",
        ),
        ("[limits]\nmessage-bytes = 100", "must be from 512 to"),
        ("port = 1\r\nname = files", r#"in "name = files"; text needs quotes"#),
        ("grace = 5m", "text needs quotes"),
        ("allow = [10.0.0.0/8]", "text needs quotes"),
        ("port = 1\nport = 2", "2: duplicate key"),
        ("prot = 1\nport = true", "?\n/etc/a.toml:2: port cannot be true"),
    ] {
        let error = parse(text).unwrap_err();
        assert!(error.starts_with("/etc/a.toml:") && error.contains(expected), "{error}");
    }
}
