//! A small NLM client that checks whether a lock server works.

use alloc::vec::Vec;
use core::net::IpAddr;

use super::wire::{self, LockArgs, NlmLock, Status, Subject, Version};
use crate::base::name::PROBE_HANDLE_PREFIX;
use crate::base::net::Transport;
use crate::base::procedure::{NLM, Procedure};
use crate::base::random::{Random, Seed};
use crate::base::range::Mode;
use crate::base::xdr::{self, Malformed, Writer};
use crate::rpc::lookup;
use crate::rpc::question::Question;

/// A health check: the calls that take, test and release a lock over TCP.
///
/// The calls use a made-up file handle and NM_LOCK, so they disturb no client, and the server does
/// not monitor the caller.
#[derive(Debug)]
pub struct Probe {
    random: Random,
    file: Vec<u8>,
}

/// One call of a [`Probe`].
#[derive(Debug)]
#[non_exhaustive]
pub struct ProbeStep {
    /// What the call does, such as "take a lock".
    pub name: &'static str,
    /// The call. Its decoded reply is an error if the server answered incorrectly.
    pub question: Question<Result<(), ProbeFailure>>,
}

/// An unexpected reply to a [`ProbeStep`].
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
    /// TEST reported no conflict with a lock that is held.
    #[error("the server says that a locked file is free")]
    NotHeld,
    /// Any other status.
    #[error("the server answered with NLM status {0}")]
    Status(u32),
}

impl Probe {
    /// Creates a probe. The seed makes its file handle differ from those of other probes.
    pub fn new(seed: Seed) -> Self {
        let mut random = Random::new(seed);
        let file =
            xdr::encode(|w| w.fixed(PROBE_HANDLE_PREFIX).u64(random.u64()).u64(random.u64()));
        Self { random, file }
    }

    /// The call that asks the portmapper of `host`, over TCP, for the lock server's port.
    pub fn find_port(&mut self, host: IpAddr) -> Question<Option<u16>> {
        lookup::port_question(self.random.u32(), host, Transport::Tcp, (NLM, 4))
    }

    /// The calls to make, in order. If the first succeeds, make all of the others even if one
    /// fails, so that no lock is left behind.
    pub fn steps(mut self) -> Vec<ProbeStep> {
        let whole_file = |svid| {
            let subject =
                Subject { caller: b"lockward-probe", file: &self.file, owner: b"probe", svid };
            NlmLock { version: Version::V4, subject, offset: 0, length: 0 }
        };
        let holder = whole_file(1);
        let other_owner = whole_file(2);
        let mode = Mode::Exclusive;
        let lock = LockArgs {
            lock: holder,
            mode,
            block: false,
            reclaim: false,
            state: 0,
            monitored: false,
        };
        let lock = xdr::encode(|w| lock.write(w));
        let test = xdr::encode(|w| wire::write_test(w, &other_owner, mode));
        let unlock = xdr::encode(|w| holder.write(w));

        let granted: fn(&[u8]) -> _ = |results| expect(results, Status::Granted);
        let denied: fn(&[u8]) -> _ = |results| expect(results, Status::Denied);
        let mut step = |name, number, args: &[u8], read| {
            let xid = self.random.u32();
            let args = xdr::encode(|w| w.opaque(&xid.to_be_bytes()).fixed(args));
            let procedure = Procedure { program: NLM, version: 4, number };
            ProbeStep { name, question: Question::new(xid, procedure, &args, read) }
        };
        alloc::vec![
            step("take a lock", wire::NM_LOCK, &lock, granted),
            step("test that it is held", wire::TEST, &test, denied),
            step("release it", wire::UNLOCK, &unlock, granted),
            step("test that it is free", wire::TEST, &test, granted),
        ]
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
