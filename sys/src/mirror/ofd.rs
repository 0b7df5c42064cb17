//! Open file description locks (`man 2 fcntl`). They conflict with the POSIX locks of every process,
//! this one included, and belong to the open file, so closing another descriptor leaves them alone.

use std::fs::File;

use lockward_core::mirror::{Denial, FailureKind, ForeignLock};
use lockward_core::{Mode, Range};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, SEEK_SET, c_int, c_short, flock, off_t};

use super::{Lockable, failure, io_failure};

/// How often a lock is tried if its conflict is gone by the time that it is looked up.
const ATTEMPTS: usize = 3;

impl Lockable for File {
    fn test_range(&mut self, range: Range, mode: Mode) -> Result<(), Denial> {
        let Some(mut found) = describe(range, Some(mode)) else { return Ok(()) };
        retry(|| fcntl(&*self, FcntlArg::F_OFD_GETLK(&mut found))).map_err(denial)?;
        let mode = match c_int::from(found.l_type) {
            F_UNLCK => return Ok(()),
            F_RDLCK => Mode::Shared,
            _ => Mode::Exclusive,
        };
        let range = Range::new(found.l_start.unsigned_abs(), found.l_len.unsigned_abs());
        let lock = ForeignLock::new(range, mode);
        // The process is -1 for another open file description lock.
        Err(Denial::Conflict(if found.l_pid > 0 { lock.held_by(found.l_pid) } else { lock }))
    }

    fn lock_range(&mut self, range: Range, mode: Mode) -> Result<(), Denial> {
        for _ in 0..ATTEMPTS {
            match set(self, range, Some(mode)) {
                Err(Errno::EAGAIN | Errno::EACCES) => self.test_range(range, mode)?,
                Err(Errno::EBADF) if mode == Mode::Exclusive => {
                    return Err(failure(FailureKind::ReadOnly, "the file is not open for writing"));
                }
                result => return result.map_err(denial),
            }
        }
        Err(Denial::Conflict(ForeignLock::new(range, Mode::Exclusive)))
    }

    fn unlock_range(&mut self, range: Range) -> Result<(), Denial> {
        set(self, range, None).map_err(denial)
    }
}

fn set(file: &File, range: Range, mode: Option<Mode>) -> nix::Result<()> {
    let Some(lock) = describe(range, mode) else { return Ok(()) };
    retry(|| fcntl(file, FcntlArg::F_OFD_SETLK(&lock)))
}

/// NLM's offsets are unsigned, and the kernel's are signed. No process can lock a byte beyond the
/// kernel's last, so those bytes are left out. Returns `None` if no byte remains.
fn describe(range: Range, mode: Option<Mode>) -> Option<flock> {
    let start = off_t::try_from(range.offset()).ok()?;
    let length = off_t::try_from(range.length()).ok();
    let length = length.filter(|&length| start.checked_add(length - 1).is_some());
    let kind = match mode {
        None => F_UNLCK,
        Some(Mode::Shared) => F_RDLCK,
        Some(Mode::Exclusive) => F_WRLCK,
    };
    Some(flock {
        l_type: kind as c_short,
        l_whence: SEEK_SET as c_short,
        l_start: start,
        l_len: length.unwrap_or(0),
        l_pid: 0,
    })
}

fn retry(mut call: impl FnMut() -> nix::Result<c_int>) -> nix::Result<()> {
    loop {
        match call() {
            Err(Errno::EINTR) => {}
            result => return result.map(drop),
        }
    }
}

fn denial(errno: Errno) -> Denial {
    io_failure(&errno.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const LAST: u64 = off_t::MAX.unsigned_abs();

    #[test]
    fn a_range_is_cut_at_the_kernels_last_byte() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let [mut ours, mut theirs] = [(); 2].map(|()| file.reopen().unwrap());
        assert_eq!(ours.lock_range(Range::new(LAST + 1, 5), Mode::Exclusive), Ok(()));
        assert_eq!(theirs.test_range(Range::ALL, Mode::Exclusive), Ok(()));

        assert_eq!(ours.lock_range(Range::new(LAST - 1, 5), Mode::Shared), Ok(()));
        let found = ForeignLock::new(Range::new(LAST - 1, 0), Mode::Shared);
        assert_eq!(
            theirs.lock_range(Range::new(LAST, 1), Mode::Exclusive),
            Err(Denial::Conflict(found))
        );
        assert_eq!(theirs.lock_range(Range::new(0, LAST - 1), Mode::Exclusive), Ok(()));
    }

    #[test]
    fn a_file_that_is_open_only_for_reading_takes_only_shared_locks() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut ours = File::open(file.path()).unwrap();
        assert_eq!(ours.lock_range(Range::ALL, Mode::Shared), Ok(()));
        let refused = ours.lock_range(Range::ALL, Mode::Exclusive);
        assert!(
            matches!(refused, Err(Denial::Failure(why)) if why.kind() == FailureKind::ReadOnly)
        );
    }
}
