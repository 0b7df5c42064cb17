//! Linux machines in QEMU, and processes in them that hold locks.

use std::cell::Cell;
use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use lockward_tests::daemon::Daemon;
use lockward_tests::peer::{until, within};
use nix::sys::signal::Signal;

use crate::lab::{HOSTS, Lab, from_script, sh, spawn};

const SLOWEST_COMMAND: Duration = Duration::from_secs(180);

pub(crate) struct Guest {
    name: &'static str,
    number: u8,
    kernel_flags: &'static str,
    power: Option<(Daemon, UnixStream)>,
    holders: Cell<u32>,
}

impl Guest {
    /// The hosts `one` and `two`, booted side by side.
    pub(crate) fn pair(lab: &Lab) -> [Self; 2] {
        let mut guests = [Self::create(lab, "one", 11, ""), Self::create(lab, "two", 12, "")];
        guests.iter_mut().for_each(Self::power_on);
        guests.iter().for_each(Self::await_boot);
        guests
    }

    /// A machine that is off. It has `lockward` and `holder` besides an NFS client.
    pub(crate) fn create(
        lab: &Lab,
        name: &'static str,
        number: u8,
        kernel_flags: &'static str,
    ) -> Self {
        sh(&format!("mkdir -p {name}/added/etc {name}/added/sbin {name}/added/ours"));
        fs::write(format!("{name}/added/etc/hosts"), HOSTS).unwrap();
        sh(&format!(
            "cd {name}
            cp {lockward} {holder} added/sbin/
            for link in rpc.statd sm-notify; do ln -s /sbin/lockward added/ours/$link; done
            (cat {guest}/root; cd added; find . | cpio --create --format newc --quiet) >root
            mkfs.ext4 -q disk 16M
            ip tuntap add dev {name} mode tap
            ip link set dev {name} master lan up",
            lockward = lab.built("release/lockward"),
            holder = env!("CARGO_BIN_EXE_holder"),
            guest = from_script("LOCKWARD_GUEST").display(),
        ));
        Self { name, number, kernel_flags, power: None, holders: Cell::new(0) }
    }

    pub(crate) fn power_on(&mut self) {
        let Self { name, number, kernel_flags, .. } = self;
        _ = fs::remove_file(format!("{name}/shell"));
        let shell = UnixListener::bind(format!("{name}/shell")).unwrap();
        shell.set_nonblocking(true).unwrap();
        let qemu = spawn(&format!(
            "qemu-system-x86_64 -accel tcg -m 512 -nodefaults -no-reboot -display none \
            -serial stdio -serial unix:{name}/shell -kernel {guest}/kernel -initrd {name}/root \
            -append 'console=ttyS0 quiet panic=-1 no_timer_check mitigations=off \
                     cryptomgr.notests {kernel_flags}' \
            -drive if=virtio,format=raw,file={name}/disk \
            -nic tap,model=virtio-net-pci,script=no,ifname={name},mac=02:00:00:00:00:{number}",
            guest = from_script("LOCKWARD_GUEST").display(),
        ));
        let (shell, _) = until("QEMU starts", || shell.accept().ok());
        shell.set_read_timeout(Some(SLOWEST_COMMAND)).unwrap();
        self.power = Some((qemu, shell));
    }

    pub(crate) fn power_cut(&mut self) {
        self.power = None;
    }

    /// Cuts the power, and boots with another last byte in its addresses.
    pub(crate) fn reboot_as(&mut self, number: u8) {
        self.power_cut();
        self.number = number;
        self.power_on();
        self.await_boot();
    }

    /// Stops the whole machine while `meanwhile` runs, as closing a laptop does.
    pub(crate) fn sleep<T>(&self, meanwhile: impl FnOnce() -> T) -> T {
        let (qemu, _) = self.power.as_ref().expect("the guest is on");
        qemu.signal(Signal::SIGSTOP);
        let result = meanwhile();
        qemu.signal(Signal::SIGCONT);
        result
    }

    pub(crate) fn await_boot(&self) {
        let Self { name, number, .. } = self;
        self.output("the boot");
        self.run(&format!(
            "hostname {name} && echo 0 >/proc/sys/net/ipv6/conf/eth0/accept_dad; \
            ip link set lo up && ip link set eth0 up && ip address add 192.0.2.{number}/24 dev eth0 \
            && {{ [ ! -d /proc/sys/net/ipv6 ] || ip address add 2001:db8::{number}/64 dev eth0; }}"
        ));
    }

    /// Starts what a distribution starts at boot, and mounts `export` on `/mnt`.
    pub(crate) fn mount(&self, export: &str, options: &str) {
        self.mount_with("/sbin", export, options);
    }

    /// The same with the `sm-notify` and the `rpc.statd` of one folder: `/sbin` or `/ours`.
    pub(crate) fn mount_with(&self, suite: &str, export: &str, options: &str) {
        self.run(&format!("rpcbind && {suite}/sm-notify && {suite}/rpc.statd --no-notify"));
        self.run(&format!("mount.nfs {export} /mnt -o {options}"));
    }

    /// The output of a shell line, which must succeed.
    #[track_caller]
    pub(crate) fn run(&self, line: &str) -> String {
        writeln!(self.shell(), "{line}").unwrap();
        self.output(line)
    }

    fn shell(&self) -> &UnixStream {
        &self.power.as_ref().expect("the guest is on").1
    }

    #[track_caller]
    fn output(&self, of: &str) -> String {
        let mut output = String::new();
        for line in BufReader::new(self.shell()).lines() {
            let line =
                line.unwrap_or_else(|error| panic!("{}: {of}: {error}: {output}", self.name));
            match line.trim().strip_prefix("=== ") {
                Some("0") => return output.trim().to_owned(),
                Some(_) => break,
                None => output += &format!("{line}\n"),
            }
        }
        panic!("{}: {of} failed: {output}", self.name);
    }

    pub(crate) fn holder(&self, file: &str) -> Holder<'_> {
        let pipe = format!("/tmp/holder{}", self.holders.replace(self.holders.get() + 1));
        let start =
            format!("mkfifo {pipe}; : >{pipe}.out; holder /mnt/{file} 0<>{pipe} >>{pipe}.out");
        Holder {
            pid: self.run(&format!("{start} & echo $!")),
            guest: self,
            pipe,
            answers: Cell::new(0),
        }
    }
}

/// See `src/bin/holder.rs` for what it can be told.
pub(crate) struct Holder<'a> {
    guest: &'a Guest,
    pid: String,
    pipe: String,
    answers: Cell<usize>,
}

impl Holder<'_> {
    pub(crate) fn tell(&self, request: &str) {
        self.guest.run(&format!("echo {request} >{}", self.pipe));
    }

    /// The next answer, if it has come.
    pub(crate) fn poll(&self) -> Option<String> {
        let all = self.guest.run(&format!("cat {}.out", self.pipe));
        let answer = all.lines().nth(self.answers.get())?;
        self.answers.set(self.answers.get() + 1);
        Some(answer.to_owned())
    }

    #[track_caller]
    pub(crate) fn answer(&self) -> String {
        within(SLOWEST_COMMAND, "the holder answers", || self.poll())
    }

    #[track_caller]
    pub(crate) fn ask(&self, request: &str) -> String {
        self.tell(request);
        self.answer()
    }

    pub(crate) fn kill(self) {
        self.guest.run(&format!("kill -KILL {}", self.pid));
    }
}

/// Both guests add to one counter in a SQLite database at the same time.
pub(crate) fn assert_sqlite_loses_no_update(guests: &[Guest; 2]) {
    count_with_sqlite(guests, ["/mnt/counter.db"; 2], || {});
}

/// Like [`assert_sqlite_loses_no_update`], with each guest's path to the database. `meanwhile` runs
/// when both have begun.
pub(crate) fn count_with_sqlite(guests: &[Guest; 2], paths: [&str; 2], meanwhile: impl FnOnce()) {
    guests[0].run(&format!("sqlite3 {} 'create table counter as select 0 as value'", paths[0]));
    for (guest, path) in guests.iter().zip(paths) {
        guest.run(&format!(
            "(seq 40 | sed 's/.*/update counter set value = value + 1;/' \
            | sqlite3 -cmd '.timeout 120000' {path}; touch /tmp/counted) >/tmp/sqlite 2>&1 &",
        ));
    }
    meanwhile();
    for guest in guests {
        assert_eq!(guest.run("until [ -e /tmp/counted ]; do sleep 0.2; done; cat /tmp/sqlite"), "");
    }
    let check = format!("sqlite3 {} 'select value from counter; pragma integrity_check'", paths[1]);
    assert_eq!(guests[1].run(&check), "80\nok");
}
