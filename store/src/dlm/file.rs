//! The arbiter for nodes on one host.
//!
//! A file lock would not work, because a node that froze while holding it would cost all other
//! nodes their leases. Instead, compare-and-swap is built from renames. A writer creates a draft (a
//! temporary file), removes all other drafts, reads the record, and renames its draft over the
//! file. If another writer has started in between, the draft is gone and the rename fails.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use lockward_core::RecordError;
use lockward_core::dlm::{Question, Ruling};
use nix::time::{ClockId, clock_gettime};

use super::{Arbiter, check_record, contention_error, invalid_record};
use crate::Error;

const MAGIC: &[u8; 16] = b"lockward arbiter";
const VERSION: u32 = 1;
/// The most that is read, in case the path names some other large file. 64 members need far less.
const MAX_FILE_BYTES: u64 = 1 << 20;

type BootId = [u8; 36];

/// An arbiter that keeps the cluster's record in a file on a local file system. It keeps temporary
/// files in a directory beside that file, whose name ends in `.drafts`.
#[derive(Debug)]
pub struct FileArbiter {
    path: PathBuf,
    drafts: PathBuf,
    boot: BootId,
}

/// The arbiter's clock. It pauses across a reboot, and setting the system date does not affect it.
#[derive(Debug, Clone, Copy)]
struct Clock {
    boot: BootId,
    /// The arbiter's time, in microseconds.
    time: u64,
    /// The host's uptime at that moment, in microseconds.
    uptime: u64,
}

/// The stored record, if there is one, and the current time.
struct Snapshot {
    record: Option<Vec<u8>>,
    clock: Clock,
}

/// A temporary file that is to replace the arbiter's file.
struct Draft {
    path: PathBuf,
    file: File,
}

impl FileArbiter {
    /// Opens the arbiter at `path`. The first request creates the file, but its directory must
    /// exist.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        let open = |path: &Path| {
            if path.as_os_str().as_encoded_bytes().ends_with(b"/") {
                return Err(io::Error::other("it names a directory, not a file"));
            }
            // All nodes must rename onto the same path, and none may replace a symlink.
            let path =
                if path.is_symlink() { fs::canonicalize(path) } else { std::path::absolute(path) }?;
            let boot = fs::read("/proc/sys/kernel/random/boot_id")?;
            let boot = *boot.first_chunk().ok_or(io::ErrorKind::InvalidData)?;
            Ok::<_, io::Error>(Self { drafts: path.with_added_extension("drafts"), path, boot })
        };
        open(path.as_ref()).map_err(|cause| Error::failed("use", path.as_ref().display(), cause))
    }

    fn place(&self) -> String {
        format!("the arbiter's file {}", self.path.display())
    }

    fn read(&self) -> Result<Snapshot, Error> {
        let mut bytes = Vec::new();
        let failed = |cause| Error::failed("read", self.place(), cause);
        match fs::metadata(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Ok(found) if !found.is_file() => {
                return Err(failed(io::Error::other("it is not a regular file")));
            }
            _ => {
                let file = File::open(&self.path).map_err(failed)?;
                file.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map_err(failed)?;
            }
        }
        let uptime =
            clock_gettime(ClockId::CLOCK_BOOTTIME).map_err(|errno| failed(errno.into()))?;
        let mut now =
            Clock { boot: self.boot, time: 0, uptime: Duration::from(uptime).as_micros() as u64 };
        if bytes.is_empty() {
            return Ok(Snapshot { record: None, clock: now });
        }
        if !bytes.starts_with(MAGIC) {
            return Err(failed(io::Error::other(
                "it is not an arbiter's file, and was left unchanged",
            )));
        }
        let (then, record) = decode(&bytes).map_err(|error| invalid_record(self.place(), error))?;
        let passed = if then.boot == now.boot { now.uptime.saturating_sub(then.uptime) } else { 0 };
        now.time = then.time.saturating_add(passed);
        Ok(Snapshot { record: Some(record.into()), clock: now })
    }

    /// Waits up to `timeout` for an advisory lock, so that writers seldom conflict. Correctness
    /// does not depend on that lock, so the caller proceeds even without it.
    fn wait_for_lock(&self, timeout: Duration) -> io::Result<File> {
        let directory = File::open(&self.drafts)?;
        let began = Instant::now();
        while directory.try_lock().is_err() && began.elapsed() < timeout {
            thread::sleep(Duration::from_millis(1));
        }
        Ok(directory)
    }

    fn create_drafts_directory(&self) -> io::Result<()> {
        match fs::create_dir(&self.drafts) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            result => result,
        }
    }

    fn begin_draft(&self) -> io::Result<Draft> {
        // No other writer may ever have this name, and process ids repeat across containers.
        let unique = fs::read_to_string("/proc/sys/kernel/random/uuid")?;
        let path = self.drafts.join(unique.trim());
        let file = File::create_new(&path)?;
        for entry in fs::read_dir(&self.drafts)? {
            let other = entry?.path();
            if other != path {
                ignore_not_found(fs::remove_file(other))?;
            }
        }
        Ok(Draft { path, file })
    }

    /// Writes the draft and renames it over the file. Returns `false` if another writer has removed
    /// the draft.
    fn finish_draft(&self, Draft { path, mut file }: Draft, bytes: &[u8]) -> io::Result<bool> {
        file.write_all(bytes)?;
        file.sync_data()?;
        let is_swapped = ignore_not_found(fs::rename(path, &self.path))?;
        if let Some(directory) = self.path.parent() {
            File::open(directory)?.sync_all()?;
        }
        Ok(is_swapped)
    }
}

/// Converts success to `true`, and a missing file to `false`.
fn ignore_not_found(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        result => result.map(|()| true),
    }
}

impl Arbiter for FileArbiter {
    fn check(&mut self) -> Result<(), Error> {
        check_record(self.place(), self.read()?.record)?;
        self.create_drafts_directory()
            .map_err(|cause| Error::failed("write beside", self.place(), cause))
    }

    fn ask(&mut self, question: &Question) -> Result<Ruling, Error> {
        let began = Instant::now();
        let timeout = question.patience();
        let place = self.place();
        let failed = |cause| Error::failed("write to", &place, cause);
        self.create_drafts_directory().map_err(failed)?;
        let _lock = self.wait_for_lock(timeout / 4).map_err(failed)?;
        while began.elapsed() < timeout {
            let attempt = Instant::now();
            let draft = self.begin_draft().map_err(failed)?;
            let Snapshot { record: old, clock } = self.read()?;
            let ruled = question.rule(old.as_deref(), Duration::from_micros(clock.time));
            let (new, ruling) = ruled.map_err(|error| invalid_record(&place, error))?;
            if self.finish_draft(draft, &encode(clock, &new)).map_err(failed)? {
                return Ok(ruling);
            }
            // Back off for a pseudo-random time, or two writers could remove each other's drafts
            // forever.
            thread::sleep((attempt.elapsed() * (1 + clock.uptime as u32 % 8)).min(timeout / 4));
        }
        Err(contention_error(place))
    }
}

/// Encodes the file. The record has its own checksum, and the clock is protected by its complement.
fn encode(Clock { boot, time, uptime }: Clock, record: &[u8]) -> Vec<u8> {
    let numbers = [time, uptime, !time, !uptime].map(u64::to_be_bytes);
    [&MAGIC[..], &VERSION.to_be_bytes(), &boot, numbers.as_flattened(), record].concat()
}

fn decode(bytes: &[u8]) -> Result<(Clock, &[u8]), RecordError> {
    fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], RecordError> {
        rest.split_off(..N).and_then(|head| head.try_into().ok()).ok_or(RecordError::Damaged)
    }
    let rest = &mut bytes.strip_prefix(MAGIC).ok_or(RecordError::Damaged)?;
    match u32::from_be_bytes(take(rest)?) {
        0 => return Err(RecordError::Damaged),
        VERSION => {}
        _ => return Err(RecordError::Newer),
    }
    let boot = take(rest)?;
    let mut number = || take(rest).map(u64::from_be_bytes);
    let time = number()?;
    let uptime = number()?;
    if number()? != !time || number()? != !uptime {
        return Err(RecordError::Damaged);
    }
    Ok((Clock { boot, time, uptime }, *rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_writer_that_froze_keeps_nobody_out_and_cannot_write_when_it_wakes() {
        let directory = tempfile::tempdir().unwrap();
        let mut frozen = FileArbiter::open(directory.path().join("a")).unwrap();
        let other = FileArbiter::open(directory.path().join("a")).unwrap();
        frozen.check().unwrap();
        let _lock = frozen.wait_for_lock(Duration::ZERO).unwrap();
        let stale = frozen.begin_draft().unwrap();
        other.wait_for_lock(Duration::from_millis(5)).unwrap();
        let fresh = other.begin_draft().unwrap();
        assert!(other.finish_draft(fresh, b"fresh").unwrap());
        assert!(!frozen.finish_draft(stale, b"stale").unwrap());
        assert_eq!(fs::read(&other.path).unwrap(), b"fresh");
    }

    #[test]
    fn the_clock_stands_still_across_a_reboot() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let arbiter = FileArbiter::open(&file).unwrap();
        for (boot, has_run) in [([b'0'; 36], false), (arbiter.boot, true)] {
            fs::write(&file, encode(Clock { boot, time: 77, uptime: 0 }, b"")).unwrap();
            assert_eq!(arbiter.read().unwrap().clock.time > 77, has_run);
        }
    }
}
