use super::*;
use crate::args::Command;

const SAMPLE: &str = include_str!("../../../packaging/lockward.toml");

fn parse(content: impl Into<Vec<u8>>) -> Result<(Flags, Tuning), String> {
    file::parse("/etc/a.toml".as_ref(), content.into()).map_err(|error| error.to_string())
}

fn serve(flags: &str) -> Serve {
    let words: Vec<_> =
        format!("lockward serve {flags}").split_whitespace().map(Into::into).collect();
    let Command::Serve(serve) = Command::from_words(&words).unwrap() else { panic!("not serve") };
    serve
}

fn environment(variables: &[(&str, &str)]) -> Result<Environment, String> {
    let all =
        variables.iter().map(|(name, value)| (format!("LOCKWARD_{name}").into(), value.into()));
    Environment::read(all).map_err(|error| error.to_string())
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
    let settings = Settings::merge(serve("--port 2 --allow ::1").flags, file, tuning).unwrap();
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
        ("port = '127.0.0.1:1'", "and the address with --listen"),
        ("durable-locks = yes", r#"in "durable-locks = yes"; write true"#),
        ("durable-locks = False # no", "; write false"),
        ("port\u{a0}= 1", "has a no-break space (U+00A0)"),
        ("port =\u{a0}1", "has a no-break space"),
        ("name = \u{201c}files\u{201d}", "has a curly quote"),
        ("portmap = 'auto\u{200b}'", "has an invisible character"),
        ("state-dir = '$HOME/locks'", "variables are not expanded"),
        ("allow = '10.0.0.0/255.0.255.0'", "the netmask is not valid"),
        ("allow = ' , '", "the list is empty"),
        ("runtime = 'tokyo'", r#"did you mean "tokio"?"#),
        ("portmap = false", r#"expected one of ["auto", "system", "builtin", "off"]"#),
        ("allow = [\n'::1',\n'10.0.0.0/33']", "3: allow cannot be '10.0.0.0/33': the length"),
        ("allow = []", "remove the line"),
        ("nlm-versions = [2]", "one or more of 1, 3 and 4"),
        ("test-in-grace = 'maybe'", "true or false"),
        ("follow-moved-clients = 2", "true or false"),
        ("follow-moved-client = false", "did you mean \"follow-moved-clients\""),
        ("metrics = '127.0.0.1'", "an address and a port"),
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

#[test]
fn values_are_taken_as_people_type_them() {
    let expected = serve(
        "--metrics 0.0.0.0:9100 --allow 10.0.0.0/8 --allow ::1 --log-level warn --durable-locks \
         --listen 127.0.0.1 --listen ::1 --port 1 --portmap builtin --user 1000",
    );
    let typed = serve(
        "--metrics :9100 --allow 10.0.0.0/255.0.0.0,::1 --log-level WARNING --durable-locks yes \
         --listen localhost,[::1] --port=1 --portmap Built-In --user 1000",
    );
    let file = "metrics = 9100\nallow = '10.0.0.0/8, ::1'\nlog-level = 'WARN'\ndurable-locks = 'yes'\n\
                listen = ['localhost', '::1']\nport = '1'\nportmap = 'builtin\u{a0}'\nuser = 1_000";
    assert_eq!(typed.flags, expected.flags);
    assert_eq!(parse(file).unwrap().0, expected.flags);
    assert_eq!(serve("--durable-locks=no").flags.durable_locks, Some(false));
}

#[test]
fn every_key_of_the_file_has_a_variable() {
    let mut variables = Vec::new();
    let mut table = String::new();
    for line in sample_with_every_line_on().lines().filter(|line| !line.starts_with('#')) {
        if let Some((key, value)) = line.split_once(" = ") {
            let name = format!("{table}{key}").replace('-', "_").to_uppercase();
            variables.push((name, value.replace(['"', '[', ']'], "")));
        } else if let Some(name) = line.strip_prefix('[') {
            table = name.replace(']', "_");
        }
    }
    let variables: Vec<_> = variables.iter().map(|(name, value)| (&name[..], &value[..])).collect();
    let found = environment(&variables).unwrap();
    let file = file::parse("a.toml".as_ref(), sample_with_every_line_on().into()).unwrap();
    assert_eq!(((found.flags, found.tuning), found.warnings.len()), (file, 0));
}

#[test]
fn variables_rank_between_flags_and_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "port = 1\ngrace = 1\nname = 'file'\n[limits]\nlocks = 1\nhosts = 1")
        .unwrap();
    let config = file.path().to_str().unwrap();
    let variables =
        [("CONFIG", config), ("PORT", "2"), ("GRACE", "2"), ("NAME", ""), ("LIMITS_HOSTS", "2")];
    let settings =
        Settings::with_environment(serve("--port 3"), environment(&variables).unwrap()).unwrap();
    assert_eq!((settings.port, settings.grace), (Some(3), Some(Duration::from_secs(2))));
    assert_eq!(settings.name, "file");
    assert_eq!(settings.tuning.limits, [(Limit::Locks, 1), (Limit::Hosts, 2)].into());
}

#[test]
fn variables_of_kubernetes_docker_and_hooks_are_no_settings() {
    for variables in [
        &[
            ("PORT", "tcp://10.0.0.1:4045"),
            ("PORT_4045_TCP_PORT", "4045"),
            ("SERVICE_HOST", "10.0.0.1"),
            ("METRICS_PORT", "tcp://10.0.0.1:9645"),
        ][..],
        &[("NAME", "/web/lockward")],
        &[("ROLE", "active"), ("NAME", "files")],
        &[("TOKEN", "7"), ("DEAD_NODE", "2")],
    ] {
        let found = environment(variables).unwrap();
        assert_eq!((found.flags, found.warnings), Default::default());
    }
}

#[test]
fn a_mistake_in_a_variable_names_the_variable() {
    for (name, value, expected) in [
        ("PORT", "many", r#"LOCKWARD_PORT cannot be "many": expected a port"#),
        ("STATE_DIR", "\"/state\"", "the quotes are part of the value"),
        ("STORE", "'postgres://me:secret@db'", r#"cannot be "'postgres://...""#),
    ] {
        let error = environment(&[(name, value)]).unwrap_err();
        assert!(error.contains(expected), "{error}");
    }
    assert_eq!(
        environment(&[("STATEDIR", "/state"), ("LOCKS", "5")]).unwrap().warnings,
        [
            "LOCKWARD_LOCKS is ignored; did you mean LOCKWARD_LIMITS_LOCKS?",
            "LOCKWARD_STATEDIR is ignored; did you mean LOCKWARD_STATE_DIR?"
        ]
    );
}

#[test]
fn a_name_that_no_client_can_mount_gets_a_warning() {
    for (name, count) in [("files.example.org", 0), ("::1", 0), ("files:/export", 1), ("files ", 1)]
    {
        let settings =
            Settings::with_environment(serve(""), environment(&[("NAME", name)]).unwrap());
        assert_eq!(settings.unwrap().warnings.len(), count, "{name}");
    }
}
