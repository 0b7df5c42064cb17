//! `lockward doctor`, beside a real NFS server.

use lockward_tests::nlm::Status::Granted;
use lockward_tests::peer::until;

use crate::lab::{Lab, await_program, isolated, sh, spawn};
use crate::nfs_client::{handle, lock, remove};

/// The exit code, and the names of the checks that fail. Each of those must have a remedy.
fn failures(lab: &Lab, flags: &str) -> (i32, Vec<String>) {
    let (code, output) = lab.run(&format!("doctor {flags}"));
    let mut names = Vec::new();
    for (line, next) in output.lines().zip(output.lines().skip(1).chain([""])) {
        if let Some(rest) = line.strip_prefix("FAIL  ") {
            assert!(next.trim_start().starts_with("remedy: "), "{output}");
            names.extend(rest.split(' ').next().map(String::from));
        }
    }
    (code, names)
}

#[test]
fn a_sound_host_passes_and_the_scratch_files_are_removed() {
    isolated(|lab| {
        let daemons = (lab.rpcbind(), lab.nfs_server(), lab.serve(""));
        daemons.2.await_line("file identities are checked");
        let (code, output) = lab.run("doctor --scratch server:/inner");
        assert_eq!((code, output.matches("a lock follows").count()), (0, 5), "{output}");
        assert!(output.contains("this host can read 2 exports"), "{output}");
        assert_eq!(sh("ls -A export/inner"), "");

        let manual = include_str!("../../docs/commands.md");
        let (_, json) = lab.run("doctor --scratch server:/inner --json");
        assert!(json.contains("\"safe\": true"), "{json}");
        for line in json.lines().filter(|line| line.contains("\"check\":")) {
            let name = line.split('"').nth(3).unwrap();
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
        assert_eq!(failures(lab, "--scratch server:/inner/none"), (5, vec!["scratch".into()]));
    });
}

#[test]
fn each_fault_fails_its_own_check() {
    isolated(|lab| {
        assert_eq!(failures(lab, ""), (3, vec!["server".into()]));
        let _rpcbind = lab.rpcbind();
        let statd = spawn("rpc.statd -F --no-notify");
        await_program(100_024, 1);
        let server = lab.serve("--portmap off --store memory --nfs off");
        let expected = ["registration", "lock-managers", "store", "nfs-server"];
        assert_eq!(failures(lab, ""), (5, expected.map(String::from).into()));
        drop((server, statd));

        let _daemons = (lab.nfs_server(), lab.serve("--state-dir other"));
        sh("touch export/file");
        // Nothing answers SM_STAT at this client's address but the lock server itself.
        assert_eq!(lock("one", &handle("/export", "file")), Granted);
        remove("/export", "file");
        until("the stale handle and the callback path are found", || {
            let (code, names) = failures(lab, "--state-dir other");
            (code == 5 && names == ["handles", "callback-path"]).then_some(())
        });
    });
}
