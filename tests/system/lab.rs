//! A private host for each test: new namespaces with no route out, which end with the test.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs, thread};

use lockward_tests::daemon::Daemon;
use lockward_tests::peer::until;
use tempfile::TempDir;

const INSIDE: &str = "LOCKWARD_LAB";

pub(crate) const HOSTS: &str = "\
127.0.0.1 localhost
192.0.2.1 server
2001:db8::1 server6
192.0.2.10 files
192.0.2.11 one
2001:db8::11 one
192.0.2.12 two
2001:db8::12 two
";

/// Runs the calling test again in namespaces of its own, and there runs `test`.
pub(crate) fn isolated(test: impl FnOnce(&Lab)) {
    if let Some(scratch) = env::var_os(INSIDE) {
        let lab = Lab::enter(scratch.into());
        test(&lab);
        return fs::write(lab.path("passed"), "").unwrap();
    }
    let scratch = TempDir::new().unwrap();
    let output = Command::new("unshare")
        .args(["--net", "--mount", "--uts", "--pid", "--fork", "--kill-child", "--mount-proc"])
        .arg(env::current_exe().unwrap())
        .args(["--nocapture", "--exact", thread::current().name().unwrap()])
        .env(INSIDE, scratch.path())
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    println!("{printed}");
    assert!(scratch.path().join("passed").exists());
}

pub(crate) fn from_script(variable: &str) -> PathBuf {
    env::var_os(variable).expect("these tests are run by tests/system/run").into()
}

/// The output of a shell script, or `None` if it fails.
pub(crate) fn try_sh(script: &str) -> Option<String> {
    let output = Command::new("sh").args(["-ec", script]).output().unwrap();
    eprint!("{}", String::from_utf8_lossy(&output.stderr));
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

#[track_caller]
pub(crate) fn sh(script: &str) -> String {
    try_sh(script).unwrap_or_else(|| panic!("failed: {script}"))
}

pub(crate) fn spawn(command: &str) -> Daemon {
    Daemon::spawn(Command::new("sh").args(["-c", &format!("exec {command}")]))
}

pub(crate) fn await_program(program: u32, version: u32) {
    until("the program answers", || try_sh(&format!("rpcinfo -t 127.0.0.1 {program} {version}")));
}

pub(crate) struct Lab {
    scratch: PathBuf,
}

impl Lab {
    fn enter(scratch: PathBuf) -> Self {
        let lab = Self { scratch };
        env::set_current_dir(&lab.scratch).unwrap();
        fs::write("hosts", HOSTS).unwrap();
        fs::write("nsswitch.conf", "hosts: files\n").unwrap();
        sh("hostname server
            mount --bind hosts /etc/hosts
            mount --bind nsswitch.conf /etc/nsswitch.conf
            mount -t tmpfs none /run
            mount -t tmpfs none /var/lib
            mkdir -p /run/rpcbind /var/lib/nfs/sm /var/lib/nfs/sm.bak
            ip link set lo up
            ip link add lan address 02:00:00:00:00:01 up type bridge
            ip address add 192.0.2.1/24 dev lan
            ip address add 2001:db8::1/64 dev lan nodad");
        lab
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.scratch.join(name)
    }

    /// The path of a program under the build folder.
    pub(crate) fn built(&self, program: &str) -> String {
        from_script("LOCKWARD_TARGET").join(program).display().to_string()
    }

    /// Runs `lockward`, without waiting for anything.
    pub(crate) fn lockward(&self, arguments: &str) -> Daemon {
        spawn(&format!("{} {arguments}", self.built("release/lockward")))
    }

    /// Runs a command of `lockward` to its end, and returns its exit code and its output.
    pub(crate) fn run(&self, arguments: &str) -> (i32, String) {
        let mut command = self.lockward(arguments);
        (command.wait().code().expect("an exit code"), command.log())
    }

    pub(crate) fn serve(&self, flags: &str) -> Daemon {
        let server = self.lockward(&format!("serve {flags}"));
        server.port();
        server
    }

    pub(crate) fn rpcbind(&self) -> Daemon {
        let rpcbind = spawn("rpcbind -f");
        await_program(100_000, 2);
        rpcbind
    }

    /// NFS-Ganesha with its own locking off, exporting `/export`, and `/export/inner` once more as
    /// `/inner`.
    pub(crate) fn nfs_server(&self) -> Daemon {
        let server = spawn(&self.nfs_server_command());
        await_program(100_003, 3);
        server
    }

    pub(crate) fn nfs_server_command(&self) -> String {
        let scratch = self.scratch.display();
        let settings = format!(
            "NFS_CORE_PARAM {{
                Protocols = 3; Enable_NLM = false; Enable_RQUOTA = false; Mount_Path_Pseudo = true;
            }}
            NFSv4 {{ Graceless = true; RecoveryRoot = {scratch}; }}
            NFS_KRB5 {{ Active_krb5 = false; }}
            EXPORT {{
                Export_Id = 7; Path = {scratch}/export; Pseudo = /export; Protocols = 3;
                Access_Type = RW; Squash = No_Root_Squash; FSAL {{ Name = VFS; }}
            }}
            EXPORT {{
                Export_Id = 8; Path = {scratch}/export/inner; Pseudo = /inner; Protocols = 3;
                Access_Type = RW; Squash = No_Root_Squash; FSAL {{ Name = VFS; }}
            }}"
        );
        fs::create_dir_all("export/inner").unwrap();
        // The scripted clients do not call as root.
        sh("chmod 777 export export/inner");
        fs::write("ganesha.conf", settings).unwrap();
        format!("ganesha.nfsd -F -L STDERR -N CRIT -f {scratch}/ganesha.conf -p /run/g.pid")
    }
}
