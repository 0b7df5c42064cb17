//! The client side of the control socket.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;

use crate::control::SOCKET;
use crate::control::messages::{Exit, Failure, Reply, Request};
use crate::os::unix_socket;
use crate::state_dir::{SYSTEM_STATE_DIR, default_state_dir};

const TIMEOUT: Duration = Duration::from_secs(20);

/// The replies to one request.
pub(super) struct Replies {
    stream: BufReader<UnixStream>,
    line: String,
}

impl Replies {
    pub(super) fn send(request: &Request, state_dir: Option<PathBuf>) -> Result<Self, Failure> {
        let is_default = state_dir.is_none();
        let directory = state_dir
            .map_or_else(default_state_dir, Ok)
            .map_err(|error| Exit::Failed.because(error))?;
        let connected = unix_socket::connect(&directory, SOCKET);
        let mut stream =
            connected.map_err(|error| cannot_connect(&error, &directory, is_default))?;
        let mut send = || {
            stream.set_read_timeout(Some(TIMEOUT))?;
            writeln!(stream, "{}", serde_json::to_string(request)?)
        };
        // A server that refuses us closes the connection at once. Its reply still says why.
        _ = send();
        Ok(Self { stream: BufReader::with_capacity(64 << 10, stream), line: String::new() })
    }

    /// Reads the next item. Returns `None` after the last one.
    pub(super) fn next<T: DeserializeOwned>(&mut self) -> Result<Option<T>, Failure> {
        self.line.clear();
        match self.stream.read_line(&mut self.line) {
            Ok(_) if self.line.ends_with('\n') => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                let why = format!(
                    "the server has not answered for {TIMEOUT:?}; it may still run the command"
                );
                return Err(Exit::Unhealthy.because(why));
            }
            _ => {
                return Err(
                    Exit::NotRunning.because("the server stopped before it finished its reply")
                );
            }
        }
        match serde_json::from_str(&self.line) {
            Ok(Reply::Item(item)) => Ok(Some(item)),
            Ok(Reply::End) => Ok(None),
            Ok(Reply::Failure(failure)) => Err(failure),
            Err(error) => Err(Exit::Failed.because(format!(
                "cannot parse the reply; the server may run another version of Lockward: {error}"
            ))),
        }
    }

    pub(super) fn single<T: DeserializeOwned>(mut self) -> Result<T, Failure> {
        self.next()?.ok_or_else(|| Exit::Failed.because("the server sent an empty reply"))
    }
}

fn cannot_connect(error: &io::Error, directory: &Path, is_default: bool) -> Failure {
    let system = Path::new(SYSTEM_STATE_DIR);
    let place = directory.display();
    match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => {
            let hint = if !is_default {
                ""
            } else if directory != system && system.exists() {
                "; to reach the system-wide server, run this as root"
            } else {
                "; to use another directory, give --state-dir"
            };
            Exit::NotRunning.because(format!("no server is running in {place}{hint}"))
        }
        ErrorKind::PermissionDenied => Exit::Failed
            .because(format!("only root and the user who runs the server may use {place}")),
        _ => Exit::Failed.because(format!("cannot reach the server in {place}: {error}")),
    }
}
