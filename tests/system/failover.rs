//! Two servers on one database, under faults.

use std::net::{IpAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use lockward_tests::nlm::Status::*;
use lockward_tests::nlm::*;
use lockward_tests::peer::{PATIENCE, numbered, until};
use lockward_tests::wire::Message;
use nix::sys::signal::{SIGCONT, SIGSTOP};

use crate::database::{self, PASSWORD};
use crate::guest::Guest;
use crate::lab::isolated;
use crate::node::Node;

const CLIENTS: u32 = 6;
const CONTESTED_BYTES: u64 = 3;

/// It sends each call to both servers, so one that answers out of turn is believed.
struct Client {
    number: u32,
    socket: UdpSocket,
}

/// From the answer that granted a byte until the call that released it.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Holding {
    byte: u64,
    from: Instant,
    until: Instant,
}

impl Client {
    fn new(number: u32) -> Self {
        let socket = UdpSocket::bind((IpAddr::from([192, 0, 2, 1]), 0)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
        Self { number, socket }
    }

    fn ask(&self, procedure: u32, ask: Ask) -> (Status, Option<Holder>) {
        let ask = Ask { name: format!("client{}", self.number).into(), ..ask };
        let (call, began, mut buffer) = (numbered(ask.call(procedure)), Instant::now(), [0; 512]);
        while began.elapsed() < 2 * PATIENCE {
            for server in ["192.0.2.2:4045", "192.0.2.3:4045"] {
                self.socket.send_to(&call.encode(), server).unwrap();
            }
            while let Ok(length) = self.socket.recv(&mut buffer) {
                if let Message::Reply(xid, reply) = Message::decode(&buffer[..length])
                    && xid == call.xid
                {
                    return ask.results(procedure, &reply.unwrap());
                }
            }
        }
        panic!("no server answers");
    }

    /// Asks until the answer is definite.
    fn insist(&self, procedure: u32, ask: &Ask) -> (Status, Option<Holder>) {
        until("an answer", || {
            Some(self.ask(procedure, ask.clone()))
                .filter(|(status, _)| !matches!(status, NoLocks | Blocked))
        })
    }

    fn assert_holds(&self, byte: u64) {
        let (status, holder) = self.insist(TEST, &bytes(byte, 1).by(999));
        assert_eq!(
            (status, holder.map(|holder| holder.svid)),
            (Denied, Some(self.number)),
            "a lock is lost"
        );
    }

    /// It keeps one byte throughout, and contests the others, by waiting and by trying in turn.
    fn work(&self, rounds: &AtomicU64, is_over: &AtomicBool) -> Vec<Holding> {
        let (own, mut history) = (100 + u64::from(self.number), Vec::new());
        assert_eq!(self.insist(LOCK, &bytes(own, 1).by(self.number)).0, Granted);
        while !is_over.load(SeqCst) {
            let round = rounds.fetch_add(1, SeqCst);
            let (byte, block) = (round % CONTESTED_BYTES, round.is_multiple_of(2));
            let ask = Ask { block, ..bytes(byte, 1).by(self.number) };
            match self.insist(LOCK, &ask).0 {
                Granted => {
                    let from = Instant::now();
                    [byte, own].into_iter().for_each(|byte| self.assert_holds(byte));
                    history.push(Holding { byte, from, until: Instant::now() });
                    assert_eq!(self.ask(UNLOCK, ask).0, Granted);
                }
                status => assert!(status == Denied && !block, "{status:?}"),
            }
        }
        self.assert_holds(own);
        history
    }
}

/// Ends the clients however the test ends.
struct Curtain<'a>(&'a AtomicBool);

impl Drop for Curtain<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn thirty_faults_under_load_lose_no_lock_and_double_none() {
    isolated(|lab| {
        let (mut postgres, nodes) = (database::Server::create(), Node::pair(lab));
        let serve = |index: usize| {
            nodes[index].serve(&format!(
                "--durable-locks --lease 2 --portmap off --runtime {}",
                ["tokio", "mio"][index]
            ))
        };
        let mut servers = [serve(0), serve(1)];
        let (rounds, is_over) =
            (&[(); CLIENTS as usize].map(|()| AtomicU64::new(0)), &AtomicBool::new(false));
        let await_progress = || {
            let before = rounds.each_ref().map(|count| count.load(SeqCst));
            let has_moved = || {
                rounds.iter().zip(before).all(|(count, before)| count.load(SeqCst) > before + 50)
            };
            until("every client goes on", || has_moved().then_some(()));
            until("one is active", || nodes.iter().position(Node::is_active))
        };
        let mut history: Vec<_> = thread::scope(|scope| {
            let curtain = Curtain(is_over);
            let work =
                |(number, rounds)| scope.spawn(move || Client::new(number).work(rounds, is_over));
            let clients: Vec<_> = (0..CLIENTS).zip(rounds).map(work).collect();
            for fault in 0..30 {
                let active = await_progress();
                let standby = &nodes[1 - active];
                match fault % 5 {
                    0 => {
                        servers[active].signal(nix::sys::signal::SIGKILL);
                        servers[active].wait();
                        servers[active] = serve(active);
                    }
                    1 => {
                        servers[active].signal(SIGSTOP);
                        standby.await_active();
                        servers[active].signal(SIGCONT);
                    }
                    2 => {
                        nodes[active].cut("back");
                        standby.await_active();
                        nodes[active].reconnect();
                    }
                    3 => {
                        postgres.crash();
                        thread::sleep(Duration::from_millis(100 * fault));
                        postgres = database::Server::start();
                    }
                    _ => {
                        servers[active].signal(SIGSTOP);
                        thread::sleep(Duration::from_millis(70 * fault));
                        servers[active].signal(SIGCONT);
                    }
                }
            }
            await_progress();
            drop(curtain);
            clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
        });

        history.sort();
        let overlap = history
            .windows(2)
            .find(|pair| pair[0].byte == pair[1].byte && pair[1].from < pair[0].until);
        assert_eq!(overlap, None);
        let locks = until("one is active", || nodes.iter().find_map(|node| node.ask("locks")));
        assert_eq!(locks.lines().count(), 1 + CLIENTS as usize, "{locks}");
        assert!(servers.iter().all(|server| !server.log().contains(PASSWORD)));
        println!("30 faults, {} holdings, none lost and none doubled", history.len());
    });
}

/// The second fail-over is back to a server without durable locks, and so by way of grace.
#[test]
fn a_linux_client_keeps_its_lock_while_the_address_moves() {
    isolated(|lab| {
        let (_postgres, [a, b]) = (database::Server::create(), Node::pair(lab));
        let _daemons = [&a, &b].map(|node| {
            let rpcbind = node.spawn("rpcbind -f");
            until("rpcbind starts", || node.try_sh("rpcinfo -t 127.0.0.1 100000 2 2>&1"));
            let nfs = node.spawn(&lab.nfs_server_command());
            until("NFS starts", || node.try_sh("rpcinfo -t 127.0.0.1 100003 3 2>&1"));
            (rpcbind, nfs)
        });
        let flags = "--lease 5 --grace 10 --on-standby 'ip address flush dev front to 192.0.2.10' \
            --on-active 'ip address replace 192.0.2.10/32 dev front && (busybox arping -qU -c 2 -I front 192.0.2.10 &)'";
        let first = a.serve(&format!("{flags} --durable-locks"));
        a.await_active();
        let mut second = b.serve(&format!("{flags} --durable-locks --runtime mio"));
        let guests = Guest::pair(lab);
        guests.iter().for_each(|guest| guest.mount("files:/export", "vers=3"));
        let (holder, newcomer, waiter) =
            (guests[0].holder("f"), guests[1].holder("f"), guests[1].holder("f"));
        assert_eq!([holder.ask("try write 0 1"), newcomer.ask("try write 0 1")], ["ok", "EAGAIN"]);
        waiter.tell("wait write 0 1");
        until("it waits", || a.ask("locks").filter(|locks| locks.contains("waiting")));
        assert!(!b.try_sh("rpcinfo -p").unwrap().contains("nlockmgr"));

        let power_cut = Instant::now();
        a.cut("front");
        drop(first);
        assert_eq!(newcomer.ask("try write 1 1"), "ok");
        println!(
            "with a lease of 5 s, a new lock took {:.1?} from the power cut",
            power_cut.elapsed()
        );
        assert_eq!((newcomer.ask("try write 0 1"), waiter.poll()), ("EAGAIN".into(), None));
        assert_eq!([holder.ask("try unlock 0 1"), waiter.answer()], ["ok"; 2]);
        assert!(
            second.log().contains("resuming with 1 lock(s), 1 waiter(s)")
                && !second.log().contains("grace")
        );

        let first = a.serve(flags);
        a.reconnect();
        assert!(second.stop().success());
        first.await_line("resuming with 2 lock(s)");
        assert_eq!(holder.ask("try write 0 1"), "EAGAIN");

        let second = b.serve(flags);
        a.cut("front");
        drop(first);
        second.await_line("192.0.2.12 was notified of our restart");
        assert_eq!(holder.ask("try write 0 1"), "EAGAIN");
        assert!(second.log().contains("grace ended"));
    });
}
