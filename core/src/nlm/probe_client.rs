//! A short check that a lock server works.

use alloc::vec::Vec;
use core::net::IpAddr;

use crate::base::net::Transport;
use crate::base::procedure::{NLM, Procedure};
use crate::base::random::{Random, Seed};
use crate::base::range::Mode;
use crate::base::xdr::{self, Malformed, Writer};
use crate::nlm::wire::{self, Alock, LockArgs, Status, Subject, Version};
use crate::rpc::lookup;
use crate::rpc::question::Question;

/// The calls that take, test and release a lock over TCP.
///
/// They use a made-up file and NM_LOCK, so they disturb no client and leave no record.
#[derive(Debug)]
pub struct Probe {
    random: Random,
    file: Vec<u8>,
}

/// One call of a [`Probe`].
#[derive(Debug)]
#[non_exhaustive]
pub struct ProbeStep {
    /// What it does, such as "take a lock".
    pub name: &'static str,
    /// The call, whose answer says what is wrong, if anything is.
    pub question: Question<Result<(), ProbeFailure>>,
}

/// A wrong answer to a [`ProbeStep`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProbeFailure {
    /// DENIED_GRACE_PERIOD.
    #[error("the server is in its grace period, and grants no new lock until that ends")]
    Grace,
    /// DENIED_NOLOCKS.
    #[error("the server has no room for a lock: it has reached a limit, or its store has failed")]
    NoLocks,
    /// STALE_FH.
    #[error("the server checks file handles, so it refuses the probe's made-up one")]
    StaleHandle,
    /// TEST said "free" of a held lock.
    #[error("the server says that a locked file is free")]
    NotHeld,
    /// Any other status.
    #[error("the server answered with NLM status {0}")]
    Status(u32),
}

impl Probe {
    /// The seed makes the file differ from that of any other probe.
    pub fn new(seed: Seed) -> Self {
        let mut random = Random::new(seed);
        let file =
            xdr::encode(|w| w.fixed(b"lockward:probe::").u64(random.u64()).u64(random.u64()));
        Self { random, file }
    }

    /// Asks the portmapper of `host`, over TCP, for the lock server's port.
    pub fn find_port(&mut self, host: IpAddr) -> Question<Option<u16>> {
        let version = lookup::versions_for(host)[0];
        let (procedure, args) = lookup::question(version, host, Transport::Tcp, (NLM, 4));
        let read: fn(&[u8]) -> _ = match version {
            2 => |results| lookup::read_port(2, results),
            _ => |results| lookup::read_port(4, results),
        };
        Question::new(self.random.u32(), procedure, &args, read)
    }

    /// The calls to make, in order. Once the first has passed, make them all, to leave no lock.
    pub fn steps(mut self) -> Vec<ProbeStep> {
        let alock = |svid| {
            let subject =
                Subject { caller: b"lockward-probe", file: &self.file, owner: b"probe", svid };
            Alock { version: Version::V4, subject, offset: 0, length: 0 }
        };
        let (holder, rival, mode) = (alock(1), alock(2), Mode::Exclusive);
        let lock = LockArgs {
            lock: holder,
            mode,
            block: false,
            reclaim: false,
            state: 0,
            monitored: false,
        };
        let lock = xdr::encode(|w| lock.write(w));
        let test = xdr::encode(|w| wire::write_test(w, &rival, mode));
        let unlock = xdr::encode(|w| holder.write(w));

        let granted: fn(&[u8]) -> _ = |results| expect(results, Status::Granted);
        let denied: fn(&[u8]) -> _ = |results| expect(results, Status::Denied);
        let steps = [
            ("take a lock", wire::NM_LOCK, &lock, granted),
            ("test that it is held", wire::TEST, &test, denied),
            ("release it", wire::UNLOCK, &unlock, granted),
            ("test that it is free", wire::TEST, &test, granted),
        ];
        steps
            .map(|(name, number, args, read)| {
                let xid = self.random.u32();
                let args = xdr::encode(|w| w.opaque(&xid.to_be_bytes()).fixed(args));
                let procedure = Procedure { program: NLM, version: 4, number };
                ProbeStep { name, question: Question::new(xid, procedure, &args, read) }
            })
            .into()
    }
}

fn expect(results: &[u8], expected: Status) -> Result<Result<(), ProbeFailure>, Malformed> {
    Ok(match wire::read_status(results)? {
        status if status == expected => Ok(()),
        Status::Granted => Err(ProbeFailure::NotHeld),
        Status::DeniedGracePeriod => Err(ProbeFailure::Grace),
        Status::DeniedNolocks => Err(ProbeFailure::NoLocks),
        Status::StaleHandle => Err(ProbeFailure::StaleHandle),
        status => Err(ProbeFailure::Status(status as u32)),
    })
}
