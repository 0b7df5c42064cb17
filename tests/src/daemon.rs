//! A program that runs in the background, and whose log a test reads.

use std::fs::{self, File};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::peer::until;

/// It is killed when this is dropped.
#[derive(Debug)]
pub struct Daemon {
    child: Child,
    log: NamedTempFile,
}

impl Daemon {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().expect("a temporary file");
        let output = || File::options().append(true).open(&log).expect("the log can be opened");
        let child = command.stdin(Stdio::null()).stdout(output()).stderr(output()).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")), log }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).expect("the log can be read")).into_owned()
    }

    /// The first whole line that holds `text`.
    #[track_caller]
    pub fn await_line(&self, text: &str) -> String {
        until(text, || {
            let log = self.log();
            let line = log.split_inclusive('\n').find(|l| l.contains(text) && l.ends_with('\n'));
            line.map(|line| line.trim_end().to_owned())
        })
    }

    /// The port on which `lockward serve` says that it listens, once it has started.
    pub fn port(&self) -> u16 {
        let line = self.await_line("serving NLM and NSM");
        line.rsplit(':').next().and_then(|port| port.parse().ok()).expect("a port ends the line")
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).expect("the program is there");
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        until("the program ends", || self.child.try_wait().expect("it is our child"))
    }

    pub fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::SIGTERM);
        self.wait()
    }

    /// The log of a program that must end with status 1.
    #[track_caller]
    pub fn failure(mut self) -> String {
        assert_eq!(self.wait().code(), Some(1));
        self.log()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("--- the log of process {}:\n{}", self.pid(), self.log());
        }
    }
}
