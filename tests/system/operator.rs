//! Operating the server, where that needs root, a release build or Debian's tools.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use lockward_core::Transport;
use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::{Channel, http_get, numbered, until};
use lockward_tests::story::ip;
use lockward_tests::wire::{notify, record};

use crate::guest::Guest;
use crate::lab::{Lab, isolated, sh, spawn, try_sh};

const METRICS: &str = "127.0.0.1:9645";
const PACKAGING: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging");

fn client() -> Channel {
    Channel::open(ip("127.0.0.2"), "127.0.0.1:4045".parse().unwrap(), Transport::Tcp)
}

fn status(lab: &Lab) -> (Option<i32>, String) {
    let mut command = lab.lockward("status");
    (command.wait().code(), command.log())
}

#[test]
fn promtool_passes_the_page_and_the_alerts() {
    isolated(|lab| {
        let _server = lab.serve(&format!("--portmap off --metrics {METRICS}"));
        for _idle_and_then_used in 0..2 {
            fs::write("page", http_get(METRICS, "/metrics").1).unwrap();
            assert_eq!(sh("promtool check metrics <page 2>&1"), "");
            assert_eq!(client().ask(LOCK, whole()), Granted);
            client().call(notify("client", 5));
        }
        sh(&format!("promtool check rules {PACKAGING}/alerts.yml"));
        let (page, rules) = (sh("cat page"), sh(&format!("grep expr: {PACKAGING}/alerts.yml")));
        let words = rules.split(|c: char| !c.is_ascii_lowercase() && c != '_');
        let metrics = words.filter(|word| {
            ["nlm_", "nsm_", "lockward_"].iter().any(|prefix| word.starts_with(prefix))
        });
        assert!(
            metrics.inspect(|name| assert!(page.contains(&format!("\n{name}")), "{name}")).count()
                > 5
        );
    });
}

#[test]
fn a_million_locks_are_listed_in_little_memory_and_outlive_a_restart() {
    isolated(|lab| {
        let (server, mut channel) = (lab.serve("--portmap off"), client());
        for batch in 0..999u64 {
            let host = |ask| Ask { name: format!("host{}", batch % 10).into(), ..ask };
            let lock = |n: u64| {
                record(&numbered(host(bytes(2 * n, 1).of(batch.to_be_bytes())).call(LOCK)).encode())
            };
            channel.socket.write_all(&(0..1000).flat_map(lock).collect::<Vec<_>>()).unwrap();
            (0..1000).for_each(|_| _ = channel.receive().unwrap());
        }
        let peak = |pid| -> u64 {
            sh(&format!("awk '/VmHWM/ {{ print $2 }}' /proc/{pid}/status")).parse().unwrap()
        };
        let before = peak(server.pid());
        for (flags, other_lines) in [(&[][..], 1), (&["--json"], 2)] {
            let mut command = Command::new(lab.built("release/lockward"));
            let mut listing =
                command.arg("locks").args(flags).stdout(Stdio::piped()).spawn().unwrap();
            let mut lines = BufReader::new(listing.stdout.take().unwrap()).lines();
            assert_eq!(lines.by_ref().take(900_000).count(), 900_000);
            // The listing is stuck on its reader now.
            assert_eq!([channel.ask(LOCK, whole()), channel.ask(UNLOCK, whole())], [Granted; 2]);
            assert!(peak(listing.id()) < 32 << 10);
            assert!(lines.count() == 99_000 + other_lines && listing.wait().unwrap().success());
        }
        assert!(peak(server.pid()) < before + before / 10);

        let (mut server, stopping) = (server, std::time::Instant::now());
        assert!(server.stop().success());
        let stopped = stopping.elapsed();
        let server = lab.serve("--portmap off");
        server.await_line("resuming with 999000 lock(s)");
        assert_eq!(client().ask(LOCK, whole().of(0u64.to_be_bytes())), Denied);
        let (whole, peak) = (stopping.elapsed(), peak(server.pid()) >> 10);
        println!(
            "the stop took {stopped:.1?}, and the restart {whole:.1?} in all, with up to {peak} MiB"
        );
    });
}

#[test]
fn status_and_health_show_a_full_disk_and_a_lost_registration() {
    isolated(|lab| {
        sh("mkdir /var/lib/lockward; mount -t tmpfs -o size=8M none /var/lib/lockward");
        let (rpcbind, _server) = (lab.rpcbind(), lab.serve(&format!("--metrics {METRICS}")));
        let (mut channel, host) =
            (client(), |n: u64| Ask { name: format!("{n:01000}").into(), ..bytes(n, 1) });
        assert!((0..60).all(|n| channel.ask(LOCK, host(n)) == Granted));
        assert_eq!(try_sh("head -c 9M /dev/zero >/var/lib/lockward/filler"), None);
        (60..5000).find(|&n| channel.ask(LOCK, host(n)) == NoLocks).unwrap();
        let (code, output) = status(lab);
        assert!(
            code == Some(5) && output.contains("FAILING") && output.contains("No space left"),
            "{output}"
        );
        assert_eq!(http_get(METRICS, "/health"), (503, "the store is failing\n".into()));

        // A dry run stores nothing, so it does not wait for what an earlier command has left unstored.
        let lockward = lab.built("release/lockward");
        let clear = |flags: &str| try_sh(&format!("{lockward} clear {flags}"));
        // The record of one host might still fit into the file's free pages, but not those of all.
        assert_eq!(clear("--address 127.0.0.1"), None);
        assert!(clear(&format!("--host {:01000} --dry-run", 0)).is_some());

        sh("rm /var/lib/lockward/filler");
        until("it recovers by itself", || (http_get(METRICS, "/health").0 == 200).then_some(()));
        assert!(matches!(status(lab), (Some(0), output) if output.contains("with rpcbind")));
        drop(rpcbind);
        assert!(matches!(status(lab), (Some(5), output) if output.contains("LOST")));
    });
}

#[test]
fn as_another_user_it_keeps_its_ports_its_state_and_nothing_of_root() {
    isolated(|lab| {
        sh(&format!("cp {} /run/", lab.built("release/lockward")));
        let as_user = |uid: u32| {
            let mut command = spawn(&format!(
                "setpriv --reuid {uid} --regid {uid} --clear-groups /run/lockward status --state-dir /var/lib/lockward"
            ));
            (command.wait().code().unwrap(), command.log())
        };
        let rpcbind = lab.rpcbind();
        let as_root = lab.serve("");
        assert_eq!(client().ask(LOCK, whole()), Granted);
        drop(as_root);

        let mut server = lab.serve("--user nobody --port 900 --metrics 127.0.0.1:901");
        server.await_line("1 host(s) monitored");
        let threads = sh(&format!(
            "cat /proc/{}/task/*/status | grep -E '^(Uid|Groups|Cap)' | sort -u",
            server.pid()
        ));
        assert!(
            threads.contains("Uid:\t65534\t65534\t65534\t65534") && !threads.contains("Uid:\t0")
        );
        assert!(
            threads
                .lines()
                .filter(|line| line.starts_with("Cap"))
                .all(|line| line.ends_with("\t0000000000000000"))
        );
        assert_eq!(
            (http_get("127.0.0.1:901", "/health").0, status(lab).0, as_user(65534).0),
            (200, Some(0), 0)
        );
        for loosen in
            ["true", "chmod 755 /var/lib/lockward; chmod 666 /var/lib/lockward/control.sock"]
        {
            sh(loosen);
            assert!(
                matches!(as_user(4321), (1, output) if output.contains("only root and the user"))
            );
        }
        assert!(server.stop().success() && !sh("rpcinfo -p").contains("nlockmgr"));

        drop(rpcbind);
        let _server = lab.serve("--user 65534 --state-dir /var/lib/new/er --allow 10.0.0.0/8");
        assert!(sh("rpcinfo -p").contains("nlockmgr"));
        assert!(
            lab.lockward("serve --portmap off --port 0 --user nobody --state-dir /var/lib/nfs")
                .failure()
                .contains("Permission denied")
        );
        assert_eq!(sh("stat -c %u /var/lib/nfs"), "0");
    });
}

/// Under a real systemd, as the first process of a namespace in a guest.
#[test]
fn the_units_start_a_node_and_the_server_in_its_sandbox_and_restart_one_that_hangs() {
    isolated(|lab| {
        sh(&format!(
            "mkdir -p one/added/etc/systemd/system one/added/etc/default one/added/usr/bin; cd one/added
            programs='/lib/systemd/systemd /bin/systemctl'
            (echo $programs; ldd $programs | grep -o '/[^ :]*') | xargs -n 1 | sort -u | xargs cp -L --parents -t .
            ln -s /sbin/lockward usr/bin/; cp /etc/os-release {PACKAGING}/lockward.toml etc/
            cd etc/systemd/system
            sed 's/^WatchdogSec=.*/WatchdogSec=6/' {PACKAGING}/lockward.service >lockward.service
            cp {PACKAGING}/lockward-dlm.service .
            for target in sysinit basic default; do echo '[Unit]' >$target.target; done"
        ));
        let mut guest = Guest::create(lab, "one", 11, "");
        guest.power_on();
        guest.await_boot();
        guest.run(
            "mkdir /new && mount -t tmpfs -o mode=755 none /new && cp -a /bin /etc /lib /lib64 /sbin /usr /new/ \
            && cd /new && mkdir -p dev proc run sys tmp var/lib var/tmp && ln -s /run var/run && mount --move . / \
            && (container=test unshare -p -f chroot . /lib/systemd/systemd </dev/null >/tmp/systemd 2>&1 &)",
        );
        let inside = |line: &str| {
            guest.run(&format!("nsenter -t $(pidof systemd) -p -r -w -- sh -c '{line}' 2>&1; true"))
        };
        until("systemd runs", || {
            (inside("systemctl is-system-running") == "running").then_some(())
        });
        // Outside a container systemd does this itself. Credentials reach a unit only by it.
        inside("mount --make-rshared /");
        inside("mkdir /run/rpcbind; rpcbind");
        assert_eq!(inside("systemctl start lockward"), "", "{}", guest.run("cat /tmp/systemd"));
        let status =
            inside("lockward status; lockward probe; stat -c %u /var/lib/lockward/state.redb");
        assert!(
            status.contains("with rpcbind")
                && status.contains("test that it is free")
                && !status.ends_with("\n0"),
            "{status}"
        );

        inside("systemctl kill -s STOP lockward");
        let state = || inside("systemctl show --value -p NRestarts -p SubState lockward | xargs");
        until("the watchdog restarts it", || (state() == "1 running").then_some(()));
        assert!(inside("lockward status").contains("with rpcbind"));

        inside(
            r#"cd /etc; echo secret >lockward.password; chmod 600 lockward.password
            mkdir systemd/system/lockward.service.d
            printf "[Service]\nLoadCredential=password:/etc/lockward.password\n" >systemd/system/lockward.service.d/a.conf
            echo store = \"postgres://lockward@127.0.0.1/lockward\" >lockward.toml
            echo store-password-file = \"/run/credentials/lockward.service/password\" >>lockward.toml"#
                .replace('\n', ";")
                .as_str(),
        );
        let status = inside("systemctl daemon-reload; systemctl restart lockward; lockward status");
        assert!(status.contains("standby"), "{status}");

        inside("echo FLAGS=--id 1 --listen 127.0.0.1 --arbiter /run/a >/etc/default/lockward-dlm");
        assert_eq!(
            inside("systemctl start lockward-dlm; lockward dlm run disk -- echo ran"),
            "ran"
        );
        assert_eq!(
            inside(
                "systemctl stop lockward-dlm; systemctl show --value -p Result lockward-dlm | xargs"
            ),
            "success"
        );
    });
}
