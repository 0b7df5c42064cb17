//! The example NFS server, alone on its host, with Linux clients.

use lockward_tests::daemon::Daemon;

use crate::guest::{Guest, assert_sqlite_loses_no_update};
use crate::lab::{Lab, isolated, sh, spawn};

fn start(lab: &Lab) -> Daemon {
    let example = spawn(&format!("{} export state 15", lab.built("debug/examples/nfs-server")));
    example.await_line("serving NFSv3 with locks");
    example
}

#[test]
fn two_kernels_share_a_database_and_keep_their_locks_through_a_kill() {
    isolated(|lab| {
        sh("mkdir export");
        let (example, guests) = (start(lab), Guest::pair(lab));
        guests.iter().for_each(|guest| guest.mount("server:/", "vers=3"));
        assert_sqlite_loses_no_update(&guests);

        guests[0].run(
            "cd /mnt && mkdir -p old/deep && echo text >old/deep/note && ln -s deep/note old/link \
            && mkdir many && (cd many && seq 300 | xargs touch) && rm -r many && mv old new",
        );
        assert_eq!(guests[1].run("ls /mnt | xargs; cat /mnt/new/link"), "counter.db new\ntext");

        let [holder, rival] = guests.each_ref().map(|guest| guest.holder("new/deep/note"));
        assert_eq!(holder.ask("try write 0 10"), "ok");
        drop(example);
        let _example = start(lab);
        assert_eq!(rival.ask("try write 0 10"), "EAGAIN");
        assert_eq!(rival.ask("test read 0 0"), "write 0 10");
        rival.tell("wait write 0 10");
        assert_eq!((holder.ask("try unlock 0 0"), rival.answer()), ("ok".into(), "ok".into()));
    });
}
