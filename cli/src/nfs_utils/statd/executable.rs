//! Finds the executable to start as `sm-notify`.
//!
//! Pacemaker and OpenRC find `sm-notify` and `rpc.statd` by the file that a process runs. If both
//! ran one file, stopping one would kill the other.

use std::ffi::{CStr, OsStr};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{self, Path, PathBuf};

use nix::libc;

const OWN: &str = "/proc/self/exe";

/// The installed `sm-notify` if it is a copy of this program, else this program. That of nfs-utils
/// will not do, because it does not say when it has moved the records.
///
/// Call this before the working directory changes.
pub(super) fn sm_notify() -> PathBuf {
    let own = if Path::new(OWN).exists() { OWN.into() } else { started_as() };
    let beside = fs::canonicalize(&own).map(|own| own.with_file_name("sm-notify"));
    let installed = ["/usr/sbin/sm-notify", "/sbin/sm-notify"].map(PathBuf::from);
    beside.into_iter().chain(installed).find(|other| is_copy(&own, other)).unwrap_or(own)
}

fn is_copy(own: &Path, other: &Path) -> bool {
    let length = |path| fs::metadata(path).map(|found| found.len()).ok();
    length(own) == length(other)
        && fs::read(own).is_ok_and(|own| fs::read(other).is_ok_and(|other| own == other))
}

/// The path that was passed to `execve`. Unlike the first argument, it is never a bare name that
/// was looked up in `PATH`.
#[expect(unsafe_code)]
fn started_as() -> PathBuf {
    // SAFETY: The call only reads the auxiliary vector.
    let name = unsafe { libc::getauxval(libc::AT_EXECFN) } as *const libc::c_char;
    if name.is_null() {
        return OWN.into();
    }
    // SAFETY: AT_EXECFN points to a C string, which lasts as long as the process.
    let name = OsStr::from_bytes(unsafe { CStr::from_ptr(name) }.to_bytes());
    path::absolute(name).unwrap_or_else(|_| name.into())
}
