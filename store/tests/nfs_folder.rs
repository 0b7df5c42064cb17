//! The state directory of nfs-utils, byte for byte.
#![cfg(test)]

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use lockward_core::internal::{Edit, Entry};
use lockward_core::{Change, Procedure};
use lockward_store::{Error, NfsFolder, Store};
use tempfile::TempDir;

struct StateDir(TempDir);

impl StateDir {
    fn with(files: &[(&str, &str)]) -> Self {
        let directory = Self(tempfile::tempdir().unwrap());
        for list in ["sm", "sm.bak"] {
            fs::create_dir(directory.0.path().join(list)).unwrap();
        }
        for (name, text) in files {
            fs::write(directory.0.path().join(name), text).unwrap();
        }
        directory
    }

    fn open(&self) -> NfsFolder {
        NfsFolder::open(&self.0).unwrap()
    }

    fn commit(&self, edits: &[Edit]) -> Result<(), Error> {
        self.open().commit(&edits.iter().map(Edit::encode).collect::<Vec<_>>())
    }

    #[track_caller]
    fn assert_holds(&self, expected: &[(&str, &str)]) {
        let lists = ["sm", "sm.bak"].map(|list| fs::read_dir(self.0.path().join(list)).unwrap());
        let files = lists
            .into_iter()
            .flatten()
            .flatten()
            .filter(|file| file.file_type().unwrap().is_file());
        let mut found: Vec<_> = files
            .map(|file| {
                let name = file.path().strip_prefix(&self.0).unwrap().display().to_string();
                (name, fs::read_to_string(file.path()).unwrap())
            })
            .collect();
        let mut expected: Vec<_> =
            expected.iter().map(|&(name, text)| (name.into(), text.into())).collect();
        found.sort();
        expected.sort();
        assert_eq!(found, expected);
    }
}

fn entry(host: &str, mon_name: &str, private: u8) -> Entry {
    let callback = Procedure::new(100_021, 3, 16);
    Entry::new(host.as_bytes(), mon_name.as_bytes(), b"me", callback, [private; 16]).unwrap()
}

fn line(mon_name: &str, private: u8) -> String {
    let address = if cfg!(target_endian = "little") { "0100007f" } else { "7f000001" };
    let private = format!("{private:02x}").repeat(16);
    format!("{address} 000186b5 00000003 00000010 {private} {mon_name} me\n")
}

#[test]
fn lines_are_added_replaced_and_removed_and_the_file_goes_with_the_last() {
    let directory = StateDir::with(&[]);
    directory.commit(&[Edit::Put(entry("h", "a", 1)), Edit::Put(entry("h", "b", 0xab))]).unwrap();
    directory.assert_holds(&[("sm/h", &(line("a", 1) + &line("b", 0xab)))]);
    assert_eq!(
        fs::metadata(directory.0.path().join("sm/h")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    directory.commit(&[Edit::Put(entry("h", "a", 2)), Edit::Delete(entry("h", "b", 0))]).unwrap();
    directory.assert_holds(&[("sm/h", &line("a", 2))]);
    directory
        .commit(&[Edit::Delete(entry("h", "a", 0)), Edit::Delete(entry("gone", "a", 0))])
        .unwrap();
    directory.assert_holds(&[]);
}

#[test]
fn a_large_group_comes_back_whole_over_what_a_crash_left() {
    let directory = StateDir::with(&[("sm/.lockward-7.new", "half")]);
    let longest = "h".repeat(254);
    let hosts = (0..100).map(|number| format!("2001:db8::{number}")).chain([longest]);
    directory
        .commit(&hosts.map(|host| Edit::Put(entry(&host, "a", 1))).collect::<Vec<_>>())
        .unwrap();
    assert_eq!(directory.open().load().unwrap().monitors(), 101);
    assert_eq!(fs::read_dir(directory.0.path().join("sm")).unwrap().count(), 101);
}

#[test]
fn the_state_is_four_bytes_in_the_order_of_this_host() {
    for old in [&[][..], &[("state", "")], &[("state", "abc")]] {
        let directory = StateDir::with(old);
        assert_eq!(directory.open().state_number().unwrap(), None);
        directory.commit(&[Edit::State(259)]).unwrap();
        assert_eq!(fs::read(directory.0.path().join("state")).unwrap(), 259i32.to_ne_bytes());
        assert_eq!(directory.open().state_number().unwrap(), Some(259));
    }
}

#[test]
fn no_name_can_leave_the_directory_or_add_a_line() {
    let new = |host: &str, mon_name: &str, my_name: &str| {
        Entry::new(
            host.as_bytes(),
            mon_name.as_bytes(),
            my_name.as_bytes(),
            Procedure::new(1, 2, 3),
            [0; 16],
        )
    };
    for host in ["", ".", "..", "../state", "/etc/passwd", "a/b", ".hidden", "a\0b", "::1%../x"] {
        assert_eq!(new(host, "a", "me"), None, "{host}");
    }
    assert_eq!(
        [new("h", "", "me"), new("h", "a b", "me"), new("h", "a", "me\nmore")],
        [None, None, None]
    );
    let foreign = Change::Put { key: "key".into(), value: "value".into() };
    assert!(StateDir::with(&[]).open().commit(&[foreign]).is_err());
}

#[test]
fn stray_files_and_damaged_lines_stay_as_they_are() {
    let good = line("a", 1);
    let unended = line("b", 2).to_uppercase().replace('\n', "");
    let mixed = format!("junk\n{good}0100007f 000186b5 0000");
    let stray = [
        ("sm/.hidden", &*good),
        ("sm/not a host", &good),
        ("sm/empty", ""),
        ("sm/notes", "call Tuesday\n"),
        ("sm/a.new", &good),
        ("sm/mixed.new", &good),
    ];
    let directory =
        StateDir::with(&[&stray[..], &[("sm/mixed", &mixed), ("sm/unended", &unended)]].concat());
    assert_eq!(directory.open().load().unwrap().monitors(), 2);

    directory.commit(&[Edit::Put(entry("mixed", "c", 3))]).unwrap();
    assert_eq!(directory.open().retire().unwrap().load().unwrap().monitors(), 3);
    let left = "junk\n0100007f 000186b5 0000\n";
    let moved = good.clone() + &line("c", 3);
    let changed = [("sm/mixed", left), ("sm.bak/mixed", &moved), ("sm.bak/unended", &unended)];
    directory.assert_holds(&[&stray[..], &changed].concat());
}

#[test]
fn a_link_a_directory_or_a_pipe_is_neither_followed_nor_replaced() {
    let directory = StateDir::with(&[("outside", &line("a", 1))]);
    let sm = directory.0.path().join("sm");
    symlink("../outside", sm.join("link")).unwrap();
    symlink("../outside", sm.join(".lockward-0.new")).unwrap();
    fs::create_dir(sm.join("directory")).unwrap();
    nix::unistd::mkfifo(&sm.join("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    for host in ["link", "directory", "pipe"] {
        let result = directory.commit(&[Edit::Put(entry(host, "b", 2))]);
        assert!(matches!(result, Err(Error::Obstructed { .. })), "{result:?}");
    }
    directory.commit(&[Edit::Put(entry("h", "b", 2))]).unwrap();
    assert_eq!(directory.open().retire().unwrap().load().unwrap().monitors(), 1);
    assert_eq!(fs::read_to_string(directory.0.path().join("outside")).unwrap(), line("a", 1));
    assert_eq!(fs::read_dir(sm).unwrap().count(), 3);
}

#[test]
fn retiring_keeps_what_an_earlier_run_left() {
    let old = line("a", 1) + &line("b", 1);
    let new = line("b", 2);
    let directory = StateDir::with(&[("sm.bak/h", &old), ("sm/h", &new), ("sm.bak/other", &old)]);
    directory.open().retire().unwrap();
    directory.assert_holds(&[("sm.bak/h", &(line("a", 1) + &new)), ("sm.bak/other", &old)]);
}

#[test]
fn a_missing_sm_is_an_error_and_a_missing_sm_bak_is_made() {
    let directory = StateDir::with(&[("sm/h", &line("a", 1))]);
    fs::remove_dir(directory.0.path().join("sm.bak")).unwrap();
    assert_eq!(directory.open().retire().unwrap().load().unwrap().monitors(), 1);
    fs::remove_dir(directory.0.path().join("sm")).unwrap();
    assert!(NfsFolder::open(&directory.0).unwrap_err().to_string().contains("/sm: No such file"));
}
