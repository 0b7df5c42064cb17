//! A host on which to run `rpc.statd` and `sm-notify`, with stand-ins for the kernel and for peers.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::net::UnixDatagram;
use std::{fs, thread};

use lockward_core::Transport;
use lockward_mio::rpcbind::{self, Registered};
use lockward_tests::daemon::Daemon;
use lockward_tests::peer::{Channel, Services, until};
use lockward_tests::wire::{Call, Cursor, NLM, NSM};

use nix::sched::{CloneFlags, unshare};

use crate::lab::{Lab, await_program, sh, spawn, try_sh};

/// The copies of our executable are here, and the programs of nfs-utils in `/sbin`.
pub(crate) const OURS: &str = "/run/ours";
pub(crate) const NFS: &str = "/var/lib/nfs";
pub(crate) const PRIVATE: &str = "07070707070707070707070707070707";

pub(crate) struct NfsHost {
    lockd: Services,
    syslog: UnixDatagram,
    _rpcbind: Option<(Registered, Daemon)>,
}

impl NfsHost {
    /// In state 7. The kernel's files are plain ones, so that the real kernel is told nothing.
    pub(crate) fn new(lab: &Lab) -> Self {
        let host = Self::without_rpcbind(lab);
        let rpcbind = lab.rpcbind();
        let registered = rpcbind::register(&[(NLM, 3)], [([127, 0, 0, 1], 4045).into()]).unwrap();
        Self { _rpcbind: Some((registered, rpcbind)), ..host }
    }

    /// The stand-in for lockd listens on port 4045, but is not registered.
    pub(crate) fn without_rpcbind(lab: &Lab) -> Self {
        sh(&format!(
            "mkdir -p {OURS} /run/etc /run/dev/pts
            for name in lockward rpc.statd sm-notify; do cp {lockward} {OURS}/$name; done
            cd /etc; cp -a alternatives group host.conf hosts netconfig nsswitch.conf passwd protocols rpc services /run/etc/
            cd /dev; cp -a null urandom /run/dev/; ln -s pts/ptmx /run/dev/ptmx
            mount --bind /run/etc /etc; mount --bind /run/dev /dev; mount -t devpts none /dev/pts
            mount -t tmpfs none /proc/sys/fs; mount -t tmpfs none /proc/fs
            mkdir /proc/sys/fs/nfs /proc/fs/lockd; cd /proc/sys/fs/nfs
            touch nsm_local_state nlm_tcpport nlm_udpport /proc/fs/lockd/nlm_end_grace
            echo 10000 >/proc/sys/net/unix/max_dgram_qlen",
            lockward = lab.built("release/lockward"),
        ));
        fs::write(format!("{NFS}/state"), 7i32.to_ne_bytes()).unwrap();
        let syslog = UnixDatagram::bind("/dev/log").unwrap();
        syslog.set_nonblocking(true).unwrap();
        sh("chmod 666 /dev/log");
        Self { lockd: Services::start(Ipv4Addr::LOCALHOST.into(), 4045), syslog, _rpcbind: None }
    }

    /// A host in a namespace of its own, whose portmapper and status monitor answer at `address`.
    pub(crate) fn peer(&self, link: &'static str, address: &'static str) -> Services {
        let boot = thread::spawn(move || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            let rest = if address.contains(':') { "64 nodad" } else { "24" };
            sh(&format!(
                "ip link add eth0 up type veth peer name {link} netns 1
                ip address add dev eth0 {address}/{rest}"
            ));
            Services::start(address.parse().unwrap(), 111)
        });
        let services = boot.join().unwrap();
        sh(&format!("ip link set dev {link} master lan up"));
        services
    }

    /// Runs in the foreground, and answers.
    pub(crate) fn statd(&self, suite: &str, flags: &str) -> Daemon {
        let statd = spawn(&format!("{suite}/rpc.statd -F {flags}"));
        await_program(NSM, 1);
        statd
    }

    /// The name, the state number and the source of each call that lockd has had.
    pub(crate) fn await_callbacks(&self, count: usize) -> Vec<(String, u32, SocketAddr)> {
        let calls =
            || Some(self.lockd.responder().calls_to(NLM, 16)).filter(|all| all.len() >= count);
        let calls = until("lockd is called", calls).into_iter().map(|arrival| {
            let mut c = Cursor(&arrival.call.args);
            (c.text(), c.u32(), arrival.from)
        });
        calls.collect()
    }

    /// What has reached the system log since the last look.
    pub(crate) fn syslog(&self) -> String {
        let (mut buffer, mut lines) = ([0; 4096], String::new());
        while let Ok(length) = self.syslog.recv(&mut buffer) {
            lines += &(String::from_utf8_lossy(&buffer[..length]) + "\n");
        }
        lines
    }
}

pub(crate) fn statd_port() -> Option<u16> {
    try_sh("rpcinfo -p 127.0.0.1 | grep -m 1 'tcp.*status'")?
        .split_whitespace()
        .nth(3)?
        .parse()
        .ok()
}

pub(crate) fn channel(from: &str) -> Channel {
    let from: IpAddr = from.parse().unwrap();
    Channel::open(from, (from, statd_port().unwrap()).into(), Transport::Tcp)
}

/// The first word of the result of a call from this host.
pub(crate) fn ask(call: Call) -> u32 {
    Cursor(&channel("127.0.0.1").call(call)).u32()
}

pub(crate) fn record(mon_name: &str, my_name: &str) -> String {
    format!("0100007f 000186b5 00000003 00000010 {PRIVATE} {mon_name} {my_name}\n")
}

pub(crate) fn put_on_record(host: &str) {
    fs::write(format!("{NFS}/sm/{host}"), record(host, "server.test")).unwrap();
}

pub(crate) fn sm_notify(flags: &str) -> (i32, String) {
    exit(&format!("{OURS}/sm-notify {flags}"))
}

pub(crate) fn state() -> i32 {
    i32::from_ne_bytes(fs::read(format!("{NFS}/state")).unwrap().try_into().unwrap())
}

/// The paths of the records, such as `sm/one`.
pub(crate) fn files() -> String {
    sh(&format!("cd {NFS}; find sm sm.bak -type f ! -name .lockward-portmapper | sort | xargs"))
}

/// The exit code and the output of a command line.
pub(crate) fn exit(command: &str) -> (i32, String) {
    let mut program = spawn(command);
    (program.wait().code().unwrap(), program.log())
}
