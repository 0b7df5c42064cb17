//! Holds POSIX locks on one file, inside a guest of the system tests.
//!
//! Each line of input is `try|wait|test read|write|unlock OFFSET LENGTH`, and gets one line back.

use std::fs::File;
use std::io;

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc::{F_RDLCK, F_UNLCK, F_WRLCK, flock};

const KINDS: [(&str, i32); 3] = [("read", F_RDLCK), ("write", F_WRLCK), ("unlock", F_UNLCK)];

fn main() -> io::Result<()> {
    let path = std::env::args().nth(1).expect("the file to lock");
    let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
    for line in io::stdin().lines() {
        println!("{}", obey(&file, &line?).unwrap_or_else(|| "bad request".into()));
    }
    Ok(())
}

fn obey(file: &File, line: &str) -> Option<String> {
    let [verb, kind, offset, length] = line.split(' ').collect::<Vec<_>>()[..] else { return None };
    let mut lock = flock {
        l_type: KINDS.iter().find(|(name, _)| *name == kind)?.1 as i16,
        l_whence: 0,
        l_start: offset.parse().ok()?,
        l_len: length.parse().ok()?,
        l_pid: 0,
    };
    let result = match verb {
        "try" => fcntl(file, FcntlArg::F_SETLK(&lock)),
        "wait" => fcntl(file, FcntlArg::F_SETLKW(&lock)),
        _ => fcntl(file, FcntlArg::F_GETLK(&mut lock)),
    };
    let (found, _) = KINDS.iter().find(|(_, kind)| *kind == lock.l_type.into())?;
    Some(match result {
        Err(errno) => format!("{errno:?}"),
        Ok(_) if verb != "test" => "ok".into(),
        Ok(_) if *found == "unlock" => "free".into(),
        Ok(_) => format!("{found} {} {}", lock.l_start, lock.l_len),
    })
}
