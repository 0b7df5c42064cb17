use std::fs;

use super::*;

const CLEAN: &str = "\
[general]
pipefs-directory=/run/rpc_pipefs
[statd]
port=662
outgoing-port=2020
ha-callout=/usr/local/bin/Callout
no-notify=yes
debug=call,auth
[sm-notify]
retry-time=0
update-state=n
lift-grace=off
force=1
[lockd]
udp-port=32769
port=32803
";

fn load(files: &[(&str, &[u8])]) -> Result<(Conf, Vec<String>), String> {
    let root = tempfile::tempdir().unwrap();
    for (name, content) in files {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    let environment = |name: &OsStr| match name.to_str() {
        Some("SET") => Some("700".into()),
        Some("EMPTY") => Some(Vec::new()),
        _ => None,
    };
    let relative = |text: String| text.replace(root.path().to_str().unwrap(), "");
    let (conf, warnings) =
        Conf::under(root.path(), &environment).map_err(|e| relative(e.to_string()))?;
    Ok((conf, warnings.into_iter().map(relative).collect()))
}

/// The port of `[statd]`, from files that have no mistake.
#[track_caller]
fn port(files: &[(&str, &str)]) -> u16 {
    let files: Vec<_> = files.iter().map(|(name, text)| (*name, text.as_bytes())).collect();
    let (conf, warnings) = load(&files).unwrap();
    assert_eq!(warnings, [""; 0]);
    conf.statd.port.map_or(0, NonZeroU16::get)
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let expected = Conf {
        statd: Statd {
            debug: true,
            port: NonZeroU16::new(662),
            outgoing_port: NonZeroU16::new(2020),
            ha_callout: Some("/usr/local/bin/Callout".into()),
            no_notify: true,
            ..Statd::default()
        },
        sm_notify: SmNotify {
            force: true,
            retry_minutes: Some(0),
            keep_state: true,
            keep_grace: true,
            ..SmNotify::default()
        },
        lockd: Lockd { tcp_port: NonZeroU16::new(32803), udp_port: NonZeroU16::new(32769) },
    };
    let marked = format!("\u{feff}{CLEAN}");
    for saved in [
        CLEAN.into(),
        marked.clone().into(),
        CLEAN.replace('\n', "\r\n").into(),
        CLEAN.replace('\n', "\r").into(),
        CLEAN.trim_end().into(),
        CLEAN.to_uppercase().replace("/USR/LOCAL/BIN/CALLOUT", "/usr/local/bin/Callout").into(),
        CLEAN.replace('=', "\t= \u{a0}").replace('\n', " \t\n\t").replace('[', "[ ").into(),
        CLEAN.replace('\n', " # café\n; naïve\n").into(),
        [b"# caf\xe9\n", CLEAN.trim_end().as_bytes(), b" ; caf\xe9"].concat(),
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<u8>>(),
    ] {
        let (conf, warnings) = load(&[("etc/nfs.conf", &saved)]).unwrap();
        assert_eq!((&conf, warnings), (&expected, vec![]), "{}", saved.escape_ascii());
    }
}

#[test]
fn quotes_comments_arguments_and_names_are_read_as_nfs_utils_reads_them() {
    for (text, expected) in [
        ("[statd] junk\nport = '1' junk\n", 1),
        ("[statd]\nport = 1;2\n", 1),
        ("[statd]\nport = 1\nport = 2\nport =\nport = # none\n", 2),
        ("[statd]\nport = \\\r\n 3\n", 3),
        ("[statd]\nport = 1\n[statd \"other\"]\nport = 2\n[nfsd]\nport = 3\nnonsense\n", 1),
        ("[statd]\nport = \"$SET\"\n[environment]\nSET = 1\n", 700),
        ("[statd]\nport = $EMPTY\n[Environment]\nempty = $Next\nnext = 5\n", 5),
        ("[statd]\nport = $UNSET\n", 0),
        ("[statd]\nport = 1\nport = 0\ndebug = 0\ninclude = -missing\n", 0),
    ] {
        assert_eq!(port(&[("etc/nfs.conf", text)]), expected, "{text}");
    }
    let (conf, _) = load(&[("etc/nfs.conf", b"[statd]\nha-callout = \"/a b#c=d\" # e")]).unwrap();
    assert_eq!(conf.statd.ha_callout, Some("/a b#c=d".into()));
}

#[test]
fn an_included_file_inherits_the_section_and_leaks_none() {
    let main = ("etc/nfs.conf", "[statd]\ninclude = more/a\n");
    assert_eq!(port(&[main, ("etc/more/a", "include = b"), ("etc/more/b", "port = 1")]), 1);
    let main = ("etc/nfs.conf", "[statd]\ninclude = a\ninclude = a\nport = 2\n");
    assert_eq!(port(&[main, ("etc/a", "[nfsd]\n")]), 2);
}

#[test]
fn later_files_win_in_version_order() {
    let order = ["usr/etc/nfs.conf", "usr/etc/nfs.conf.d/z.conf", "etc/nfs.conf"].map(String::from);
    let drop_ins = ["01", "010", "09", "1", "9", "10", "a9", "a10"];
    let order = [&order[..], &drop_ins.map(|name| format!("etc/nfs.conf.d/{name}.conf"))].concat();
    for pair in order.windows(2) {
        assert_eq!(
            port(&[(&pair[0], "[statd]\nport=1"), (&pair[1], "[statd]\nport=2")]),
            2,
            "{pair:?}"
        );
    }
    for unread in ["usr/etc/nfs.conf", "etc/nfs.conf.d/.a.conf", "etc/nfs.conf.d/a.conf~"] {
        assert_eq!(port(&[("etc/nfs.conf", ""), (unread, "[statd]\nport=1")]), 0);
    }
}

#[test]
fn a_mistake_is_named_with_its_line_and_changes_nothing() {
    for (text, expected) in [
        ("[statd]\n\nport = 65536", "3: port must be a port from 0 to 65535, not \"65536\""),
        (
            "[lockd]\r\n# \\\r\n\r\nport = \x1b[2J",
            "4: port must be a port from 0 to 65535, not \"\\u{1b}",
        ),
        ("[sm-notify]\nforce = maybe", "2: force must be yes or no"),
        ("[sm-notify]\nretry-time = -1", "2: retry-time must be a number of minutes"),
        ("[statd]\ndebug = call,loud", "2: debug must be"),
        ("[statd]\nprot = 662", "2: [statd] has no setting \"prot\""),
        ("[statd]\nport 662", "2: this line has no ="),
        ("[statd]\nport = \"662", "2: the closing quote is missing"),
        ("[statd\nport = 662", "1: the ] is missing"),
        ("port = 662", "1: this line is outside any [section]"),
        ("[\0s\0t\0a\0t\0d\0]\0\n\0p\0", "1: this is not text; save the file as UTF-8"),
        ("[statd]\ninclude = missing", "2: cannot include \"/etc/missing\""),
        ("[statd]\ninclude = /dev/zero", "2: cannot include \"/dev/zero\""),
        ("[statd]\nport = $a\n[environment]\na = $b\nb = $a", "2: the $ names in port refer to"),
    ] {
        let (conf, warnings) = load(&[("etc/nfs.conf", text.as_bytes())]).unwrap();
        assert_eq!((conf, warnings.len()), (Conf::default(), 1), "{text}");
        assert!(warnings[0].starts_with(&format!("/etc/nfs.conf:{expected}")), "{warnings:?}");
    }
}

#[test]
fn a_number_before_a_remark_is_used_with_a_warning() {
    let text = b"[statd]\nport = 566 // firewall\n[sm-notify]\nretry-time = 5 minutes";
    let (conf, warnings) = load(&[("etc/nfs.conf", text)]).unwrap();
    assert_eq!((conf.statd.port, conf.sm_notify.retry_minutes), (NonZeroU16::new(566), Some(5)));
    assert!(warnings.len() == 2 && warnings[0].contains("only 566 is used"), "{warnings:?}");
}

#[test]
fn includes_without_end_are_an_error() {
    let files =
        [("etc/nfs.conf", &b"[nfsd]\ninclude = a"[..]), ("etc/a", b"\ninclude = ./nfs.conf")];
    assert!(load(&files).unwrap_err().starts_with("/etc/a:2: an include loop"));

    let doubling = |n: u32| (format!("etc/{n}"), format!("include = {}\n", n + 1).repeat(2));
    let chain: Vec<_> = (0..40).map(doubling).collect();
    let mut files: Vec<_> = chain.iter().map(|(name, text)| (&name[..], text.as_bytes())).collect();
    files.push(("etc/nfs.conf", b"[statd]\ninclude = 0"));
    assert!(load(&files).unwrap_err().contains("files are included"));
}
