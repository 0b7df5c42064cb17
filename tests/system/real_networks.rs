//! A real Linux client with several mounts or addresses, or behind a firewall or NAT.

use std::fs;
use std::net::IpAddr;
use std::time::Duration;

use lockward_core::{FileHandle, Transport};
use lockward_tests::daemon::Daemon;
use lockward_tests::nlm::{Ask, LOCK, Status, UNLOCK, bytes, whole};
use lockward_tests::peer::{Channel, Services, until, within};

use crate::guest::Guest;
use crate::lab::{HOSTS, Lab, isolated, sh};

fn ip(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn boot(lab: &Lab) -> Guest {
    let mut guest = Guest::create(lab, "one", 11, "");
    guest.power_on();
    guest.await_boot();
    guest
}

/// Makes `one` resolve to just these addresses.
fn set_dns(addresses: &[&str]) {
    let others = HOSTS.lines().filter(|line| !line.ends_with(" one")).map(str::to_owned);
    let lines: Vec<_> =
        others.chain(addresses.iter().map(|address| format!("{address} one"))).collect();
    fs::write("hosts", lines.join("\n") + "\n").unwrap();
}

fn command(lab: &Lab, arguments: &str) -> String {
    sh(&format!("{} {arguments}", lab.built("release/lockward")))
}

/// The rows of `locks`, each as its words.
fn locks(lab: &Lab) -> Vec<Vec<String>> {
    let words = |row: &str| row.split_whitespace().map(str::to_owned).collect();
    command(lab, "locks").lines().skip(1).map(words).collect()
}

/// Another client's request for the file of the first lock that is listed.
fn on_locked_file(lab: &Lab, ask: Ask) -> Ask {
    let handle: FileHandle = locks(lab)[0].last().unwrap().parse().unwrap();
    ask.of(handle.as_bytes())
}

fn other_client() -> Channel {
    Channel::open(ip("192.0.2.1"), "192.0.2.1:4045".parse().unwrap(), Transport::Tcp)
}

fn crash(lab: &Lab, server: Daemon, grace: u32) -> Daemon {
    drop(server);
    lab.serve(&format!("--grace {grace}"))
}

fn await_locks(lab: &Lab, count: usize) {
    until("the locks are as expected", || (locks(lab).len() == count).then_some(()));
}

/// One test, since booting takes longer than all the rest.
#[test]
fn a_client_with_two_mounts_two_addresses_or_a_new_one_keeps_its_locks_apart_and_gets_them_back() {
    isolated(|lab| {
        let _daemons = (lab.rpcbind(), lab.nfs_server());
        set_dns(&["192.0.2.11", "192.0.2.21"]);
        let (mut server, mut guest) = (lab.serve(""), boot(lab));
        guest.mount("192.0.2.1:/export", "vers=3");
        let holder = guest.holder("file");
        assert_eq!(holder.ask("try write 0 1"), "ok");

        // A long owner handle does not break F_GETLK.
        let long = Ask { owner: vec![7; 120], ..on_locked_file(lab, bytes(5, 1)) };
        assert_eq!(other_client().ask(LOCK, long.clone()), Status::Granted);
        assert_eq!(holder.ask("test write 5 1"), "write 5 1");
        other_client().ask(UNLOCK, long);

        // A process on a second mount has the same svid, and is another owner.
        sh("ip address add 192.0.2.10/24 dev lan");
        guest.run("mkdir /m2; mount.nfs 192.0.2.10:/export /m2 -o vers=3");
        let second = guest.holder("../m2/file");
        assert_eq!(second.ask("try write 0 1"), "EAGAIN");
        second.kill();
        assert_eq!(locks(lab).len(), 1);

        // The same backup is restored twice, and the client reclaims each time.
        sh("cp /var/lib/lockward/state.redb backup");
        for _ in 0..2 {
            drop(server);
            sh("cp backup /var/lib/lockward/state.redb");
            server = lab.serve("");
            await_locks(lab, 1);
        }

        // It sleeps through a whole grace period.
        server = guest.sleep(|| {
            let server = crash(lab, server, 1);
            server.await_line(r#"grace ended, and "one" at 192.0.2.11 has reclaimed nothing"#);
            server
        });
        await_locks(lab, 1);

        // It reclaims and unlocks from its second address.
        assert_eq!(holder.ask("try write 0 1"), "ok");
        guest.run(
            "ip address add 192.0.2.21/24 dev eth0; ip route add 192.0.2.1 dev eth0 src 192.0.2.21",
        );
        server = crash(lab, server, 5);
        await_locks(lab, 1);
        assert_eq!(locks(lab)[0][2], "192.0.2.21");
        guest.run("ip route del 192.0.2.1");
        assert_eq!(holder.ask("try unlock 0 0"), "ok");
        assert_eq!(locks(lab).len(), 0);

        // It announces its reboot from an address that no name has, as with IPv6 privacy addresses.
        server.await_line("grace ended;");
        assert_eq!(holder.ask("try write 0 1"), "ok");
        guest.reboot_as(11);
        guest.run(
            "ip address add 192.0.2.99/24 dev eth0; ip route add 192.0.2.1 dev eth0 src 192.0.2.99",
        );
        guest.run("rpcbind && sm-notify && rpc.statd --no-notify");
        await_locks(lab, 0);

        // It comes back with a new address, which its name follows.
        guest.run("ip route del 192.0.2.1; mount.nfs 192.0.2.1:/export /mnt -o vers=3");
        assert_eq!(guest.holder("file").ask("try write 0 1"), "ok");
        guest.reboot_as(31);
        set_dns(&["192.0.2.31"]);
        guest.mount("192.0.2.1:/export", "vers=3");
        await_locks(lab, 0);
    });
}

#[test]
fn a_client_behind_a_firewall_or_nat_is_warned_of_and_its_waiter_gets_its_turn() {
    isolated(|lab| {
        // The router is played on a second address of this host, so port 111 must be free there.
        let flags = "--listen 192.0.2.1 --grace 1";
        let (server, _nfs_server) = (lab.serve(flags), lab.nfs_server());
        let mut guest = boot(lab);
        sh("nft add table ip wall '{ chain out { type filter hook output priority 0;
                ip daddr 192.0.2.11 th dport 111 drop; }; }'");
        guest.mount("192.0.2.1:/export", "vers=3");
        let holder = guest.holder("file");
        assert_eq!(holder.ask("try write 0 1"), "ok");
        server.await_line(r#"the callback path to "one" at 192.0.2.11 is blocked"#);
        assert!(command(lab, "hosts").ends_with("blocked"));
        let rival = |svid| on_locked_file(lab, whole().by(svid).waiting());
        let [first, second] = [rival(1), rival(2)];
        assert_eq!(holder.ask("try unlock 0 0"), "ok");
        guest.reboot_as(11);

        sh("ip address add 192.0.2.50/24 dev lan
            nft add table ip router '{ chain in { type nat hook input priority 100;
                ip saddr 192.0.2.11 th dport 4045 snat to 192.0.2.50; }; }'");
        let router = Services::start(ip("192.0.2.50"), 111);
        router.responder().grant_answer = Status::Denied;
        router.responder().state_number = Some(1001);
        guest.mount("192.0.2.1:/export", "vers=3");

        // The router refuses the first grant. The second is kept from the rival until the guest polls.
        let (mut other, waiter) = (other_client(), guest.holder("file"));
        assert_eq!(other.ask(LOCK, first.clone()), Status::Granted);
        waiter.tell("wait write 0 0");
        await_locks(lab, 2);
        server.await_line(r#"the callback path to "one" at 192.0.2.50 leads to another machine"#);
        other.ask(UNLOCK, first);
        until("the rival has the lock", || {
            (other.ask(LOCK, Ask { block: false, ..second.clone() }) == Status::Granted)
                .then_some(())
        });
        within(Duration::from_secs(60), "the guest polls", || {
            (locks(lab).len() == 2).then_some(())
        });
        other.ask(UNLOCK, second.clone());
        until("the router refuses again", || {
            (router.responder().grants().len() == 2).then_some(())
        });
        assert_eq!(other.ask(LOCK, Ask { block: false, ..second }), Status::Denied);
        assert_eq!(waiter.answer(), "ok");
        server.await_line("the client got the lock only by polling");

        drop(server);
        let server = lab.serve(flags);
        server.await_line(r#"grace ended, and "one" at 192.0.2.50 has reclaimed nothing"#);
    });
}

#[test]
fn a_server_whose_address_has_changed_hands_its_locks_over_and_still_notifies() {
    isolated(|lab| {
        sh("ip address add 192.0.2.50/24 dev lan; ip address add 192.0.2.60/32 dev lan");
        let services = Services::start(ip("192.0.2.50"), 111);
        let call = |address: &str| {
            Channel::open(ip("192.0.2.50"), (ip(address), 4045).into(), Transport::Udp)
        };
        let mut server = lab.serve("--portmap off");
        assert_eq!(call("192.0.2.60").ask(LOCK, whole()), Status::Granted);
        assert!(server.stop().success());

        sh("ip address del 192.0.2.60/32 dev lan; ip address add 192.0.2.61/32 dev lan");
        let server = lab.serve("--portmap off");
        assert_eq!(call("192.0.2.61").ask(LOCK, whole()), Status::Granted);
        server.await_line("now calls 192.0.2.61 in place of 192.0.2.60");
        assert_eq!(call("192.0.2.1").ask(LOCK, whole()), Status::Denied);
        assert_eq!(call("192.0.2.61").ask(LOCK, Ask { state: 77, ..whole() }), Status::Granted);
        drop(server);

        // With this, as beside keepalived, a socket can be bound to an address that is gone.
        sh("ip address del 192.0.2.61/32 dev lan; echo 1 >/proc/sys/net/ipv4/ip_nonlocal_bind");
        let server = lab.serve("--portmap off");
        server.await_line("192.0.2.50 called 192.0.2.61, which is no longer our address");
        until("it is notified", || (services.responder().all_notices().len() == 2).then_some(()));
    });
}

#[test]
fn a_mount_on_the_servers_own_host_takes_the_registration_until_it_ends() {
    isolated(|lab| {
        let (_daemons, guest) = ((lab.rpcbind(), lab.nfs_server()), boot(lab));
        let await_log =
            |text: &str| until(text, || guest.run("cat /tmp/log").contains(text).then_some(()));
        guest.run("rpcbind; lockward serve >/tmp/log 2>&1 &");
        await_log("registered with rpcbind");
        guest.run("mount.nfs 192.0.2.1:/export /mnt -o vers=3");
        let cause =
            r#"That is the kernel's lock manager, which the NFSv3 mount on "/mnt" has started"#;
        await_log(cause);
        assert!(guest.run("lockward status; [ $? = 5 ]").contains(cause));
        guest.run("umount /mnt");
        await_log("registered with rpcbind again");
        guest.run("lockward status && lockward probe");
    });
}
