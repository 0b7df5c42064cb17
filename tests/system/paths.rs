//! `locks --paths`, and `--file` with a path, on a real NFS server.

use std::fs;

use lockward_tests::nlm::Status::Granted;

use crate::lab::{isolated, sh};
use crate::nfs_client::{handle, lock, remove};

const ODD_NAME: &str = "a b\n\x1b[2J";
const ESCAPED: &str = r"/export/deep/er/a\x20b\x0a\x1b\x5b2J";

#[test]
fn paths_are_found_and_escaped_by_a_walk_that_has_a_limit() {
    isolated(|lab| {
        let _daemons = (lab.rpcbind(), lab.nfs_server(), lab.serve(""));
        sh("mkdir -p export/deep/er; cd export; touch gone; cd deep; seq 1500 | xargs touch");
        fs::write(format!("export/deep/er/{ODD_NAME}"), "").unwrap();
        assert_eq!(lock("one", &handle("/export", &format!("deep/er/{ODD_NAME}"))), Granted);

        let (code, listing) = lab.run("locks --paths");
        assert!(code == 0 && listing.trim_end().ends_with(ESCAPED), "{listing}");
        assert!(lab.run("locks --paths --json").1.contains(&ESCAPED.replace('\\', r"\\")));
        assert!(lab.run(&format!("locks --file 'server:{ESCAPED}'")).1.contains("held   one"));
        let (code, listing) = lab.run("locks --paths --walk-limit 1000");
        assert!(code == 0 && listing.contains("stopped after 1000 entries"), "{listing}");

        assert_eq!(lock("one", &handle("/export", "gone")), Granted);
        remove("/export", "gone");
        assert_eq!([lock("one", &[7; 100]), lock("one", b"made up")], [Granted; 2]);
        assert_eq!(lab.run(&format!("locks --file 'server:{ESCAPED}'")).0, 0);
        let (_, listing) = lab.run("locks --paths");
        assert!(listing.contains(ESCAPED) && listing.contains("found for 3 file(s)"), "{listing}");
    });
}

#[test]
fn a_path_through_any_export_selects_the_file_and_a_wrong_path_frees_nothing() {
    isolated(|lab| {
        let _daemons = (lab.rpcbind(), lab.nfs_server());
        sh("cd export/inner; touch a b idle; ln -s a link");
        for flags in ["--state-dir on", "--state-dir off --nfs off"] {
            let _server = lab.serve(flags);
            let state_dir = flags.split(' ').take(2).collect::<Vec<_>>().join(" ");
            let command = |arguments: &str| lab.run(&format!("{arguments} {state_dir}"));
            for path in ["inner/a", "inner/b"] {
                assert_eq!(lock("one", &handle("/export", path)), Granted);
            }
            for (path, code, message) in [
                ("server:/inner/idle", 4, "nothing is held on that file"),
                ("server:/inner/typo", 1, "typo: no such file or directory"),
                ("server:/inner/link", 1, "link is a symbolic link"),
                ("server:/srv/a", 1, "in no export. The exports are: "),
                ("server:9:/inner/a", 1, "no NFS server at 192.0.2.1:9"),
                ("/inner/a", 2, "expected SERVER:/PATH"),
            ] {
                let (exit, output) = command(&format!("clear --file {path}"));
                assert!(exit == code && output.contains(message), "{path}: {exit}: {output}");
            }
            assert_eq!(command("locks --file server:/inner/a").1.lines().count(), 2);
            assert!(
                command("clear --host one --file localhost:/inner/a").1.contains("freed 1 lock")
            );
            assert!(command("locks --paths").1.trim_end().ends_with("/inner/b"));
            assert_eq!(command("locks").1.lines().count(), 2);
        }
    });
}
