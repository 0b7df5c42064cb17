//! The XDR encoding of NLM's arguments and results.
//!
//! XNFS, chapter 10, defines version 3. Version 1 lacks its procedures 20 to 23. Version 4 has
//! 64-bit offsets and lengths, and five more statuses (RFC 1813, appendix II, section 6.1.4). The
//! doc comments give the XDR name of each type in version 3.

use alloc::vec::Vec;

pub(crate) use crate::api::nlm_status::Status;
use crate::api::outcome::RpcError;
use crate::base::name::MAX_OPAQUE;
use crate::base::range::{Access, Mode, Range, Share};
use crate::base::xdr::{Malformed, Reader, Writer};

// The procedure numbers are the same in all versions (RFC 1813, section 6.2).
pub(crate) const NULL: u32 = 0;
pub(crate) const TEST: u32 = 1;
const LOCK: u32 = 2;
const CANCEL: u32 = 3;
pub(crate) const UNLOCK: u32 = 4;
pub(crate) const GRANTED: u32 = 5;
const TEST_MSG: u32 = 6;
pub(crate) const GRANTED_MSG: u32 = 10;
const TEST_RES: u32 = 11;
const GRANTED_RES: u32 = 15;
const SHARE: u32 = 20;
const UNSHARE: u32 = 21;
pub(crate) const NM_LOCK: u32 = 22;
const FREE_ALL: u32 = 23;
/// The difference between the numbers of a procedure and its _MSG form, and between those of the
/// _MSG and its _RES. For example, LOCK is 2, LOCK_MSG is 7 and LOCK_RES is 12.
pub(crate) const FORM_OFFSET: u32 = 5;

/// An NLM version. NFSv2 uses versions 1 and 3, and NFSv3 uses version 4 (RFC 1813, section 6).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Version {
    V1 = 1,
    V3 = 3,
    V4 = 4,
}

impl Version {
    pub(crate) const ALL: [Self; 3] = [Self::V1, Self::V3, Self::V4];

    pub(crate) fn new(number: u32) -> Result<Self, RpcError> {
        let found = Self::ALL.into_iter().find(|&version| version as u32 == number);
        found.ok_or(RpcError::VersionMismatch { low: Self::V1 as u32, high: Self::V4 as u32 })
    }

    /// Reads an offset or a length.
    fn read_size(self, r: &mut Reader<'_>) -> Result<u64, Malformed> {
        if self == Self::V4 { r.u64() } else { r.u32().map(u64::from) }
    }

    fn write_size(self, w: &mut Vec<u8>, size: u64) {
        if self == Self::V4 {
            w.u64(size);
        } else {
            w.u32(size as u32);
        }
    }

    /// The highest offset that this version can encode.
    fn last_byte(self) -> u64 {
        if self == Self::V4 { u64::MAX } else { u32::MAX.into() }
    }

    /// Converts `l_offset` and `l_len` to a range. A length of 0 means "to the end of the file". So
    /// does a length that overflows this version's integers, which Windows is reported to send.
    fn range(self, offset: u64, length: u64) -> Range {
        let range = Range::new(offset, length);
        if range.last > self.last_byte() { Range::new(offset, 0) } else { range }
    }

    /// The smallest extent that this version can encode and that covers `range`.
    fn extent(self, range: Range) -> Extent {
        let fits = range.last <= self.last_byte() && range.length() <= self.last_byte();
        Extent {
            offset: range.first.min(self.last_byte()),
            length: if fits { range.length() } else { 0 },
        }
    }
}

/// A range as `l_offset` and `l_len`.
struct Extent {
    offset: u64,
    length: u64,
}

impl Status {
    const ALL: [Self; 10] = [
        Self::Granted,
        Self::Denied,
        Self::DeniedNolocks,
        Self::Blocked,
        Self::DeniedGracePeriod,
        Self::Deadlock,
        Self::ReadOnly,
        Self::StaleHandle,
        Self::TooBig,
        Self::Failed,
    ];

    fn read(r: &mut Reader<'_>) -> Result<Self, Malformed> {
        Self::ALL.get(r.u32()? as usize).copied().ok_or(Malformed)
    }

    /// Maps a status to one that `version` has. Before version 4, the last status is
    /// DENIED_GRACE_PERIOD. The Linux server uses the same mapping.
    fn in_version(self, version: Version) -> Self {
        match self {
            _ if version == Version::V4 => self,
            Self::Deadlock => Self::Denied,
            Self::ReadOnly | Self::StaleHandle | Self::TooBig | Self::Failed => Self::DeniedNolocks,
            _ => self,
        }
    }
}

/// The owner and the file that a request is about: the fields that `nlm_lock` and `nlm_share` begin
/// with.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Subject<'a> {
    /// `caller_name`: the client's own name for itself.
    pub(crate) caller: &'a [u8],
    /// `fh`: the NFS file handle.
    pub(crate) file: &'a [u8],
    /// `oh`: the opaque owner handle.
    pub(crate) owner: &'a [u8],
    /// The client's number for the process. A share has none, so this is 0.
    pub(crate) svid: i32,
}

impl<'a> Subject<'a> {
    fn read_names(r: &mut Reader<'a>) -> Result<Self, Malformed> {
        let mut name = || r.opaque(MAX_OPAQUE);
        Ok(Self { caller: name()?, file: name()?, owner: name()?, svid: 0 })
    }
}

/// `nlm_lock`. The offset and length are kept as they arrived, because a grant must repeat them
/// exactly (XNFS, NLM_GRANTED).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct NlmLock<'a> {
    pub(crate) version: Version,
    pub(crate) subject: Subject<'a>,
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

impl<'a> NlmLock<'a> {
    fn read(r: &mut Reader<'a>, version: Version) -> Result<Self, Malformed> {
        let names = Subject::read_names(r)?;
        let subject = Subject { svid: r.i32()?, ..names };
        Ok(Self { version, subject, offset: version.read_size(r)?, length: version.read_size(r)? })
    }

    pub(crate) fn write<'w>(&self, w: &'w mut Vec<u8>) -> &'w mut Vec<u8> {
        let Subject { caller, file, owner, svid } = self.subject;
        w.opaque(caller).opaque(file).opaque(owner).i32(svid);
        self.version.write_size(w, self.offset);
        self.version.write_size(w, self.length);
        w
    }

    pub(crate) fn range(&self) -> Range {
        self.version.range(self.offset, self.length)
    }
}

/// `nlm_lockargs` without its cookie: the arguments of LOCK and NM_LOCK.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LockArgs<'a> {
    pub(crate) lock: NlmLock<'a>,
    pub(crate) mode: Mode,
    /// Wait if there is a conflict.
    pub(crate) block: bool,
    /// The client held this lock before the server restarted.
    pub(crate) reclaim: bool,
    /// The client's NSM state number, or 0 if it is unknown.
    pub(crate) state: i32,
    /// False for NM_LOCK, which is for clients that have no status monitor (XNFS, NLM_NM_LOCK).
    pub(crate) monitored: bool,
}

impl LockArgs<'_> {
    /// Writes the arguments that follow the cookie.
    pub(crate) fn write<'w>(&self, w: &'w mut Vec<u8>) -> &'w mut Vec<u8> {
        write_test(w.bool(self.block), &self.lock, self.mode).bool(self.reclaim).i32(self.state)
    }
}

/// Writes `nlm_testargs` without its cookie: the arguments of TEST and GRANTED.
pub(crate) fn write_test<'w>(
    w: &'w mut Vec<u8>,
    lock: &NlmLock<'_>,
    mode: Mode,
) -> &'w mut Vec<u8> {
    lock.write(w.bool(mode == Mode::Exclusive))
}

/// A procedure and its arguments. A _MSG procedure decodes to the same value as its synchronous
/// form.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Op<'a> {
    Null,
    Test(NlmLock<'a>, Mode),
    Lock(LockArgs<'a>),
    Cancel(NlmLock<'a>, Mode),
    Unlock(NlmLock<'a>),
    /// GRANTED, which only a client expects to receive.
    Granted,
    /// GRANTED_RES: a client's answer to GRANTED_MSG.
    GrantedResult(Status),
    /// Any other _RES procedure, which only a client expects to receive.
    OtherResult,
    Share {
        subject: Subject<'a>,
        share: Share,
        reclaim: bool,
    },
    Unshare(Subject<'a>, Share),
    /// FREE_ALL, with the name of the client that has rebooted.
    FreeAll(&'a [u8]),
}

impl<'a> Op<'a> {
    pub(crate) fn is_reclaim(&self) -> bool {
        matches!(
            self,
            Self::Lock(LockArgs { reclaim: true, .. }) | Self::Share { reclaim: true, .. }
        )
    }

    pub(crate) fn subject(&self) -> Option<Subject<'a>> {
        match *self {
            Self::Test(lock, _)
            | Self::Lock(LockArgs { lock, .. })
            | Self::Cancel(lock, _)
            | Self::Unlock(lock) => Some(lock.subject),
            Self::Share { subject, .. } | Self::Unshare(subject, _) => Some(subject),
            _ => None,
        }
    }

    /// The client's name, if the procedure has one.
    pub(crate) fn caller(&self) -> Option<&'a [u8]> {
        match *self {
            Self::FreeAll(name) => Some(name),
            _ => self.subject().map(|subject| subject.caller),
        }
    }
}

/// How the results of a call are returned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// Synchronously, in the RPC reply.
    Call,
    /// Asynchronously, in a _RES call to the client.
    Message,
}

impl Form {
    pub(crate) fn of(procedure: u32) -> Self {
        if (TEST_MSG..=GRANTED_MSG).contains(&procedure) { Self::Message } else { Self::Call }
    }
}

/// A decoded NLM call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct NlmRequest<'a> {
    pub(crate) version: Version,
    /// An opaque value that the results must repeat. Only the cookie ties a _RES to its _MSG.
    pub(crate) cookie: &'a [u8],
    pub(crate) op: Op<'a>,
    /// The arguments as they arrived, which are copied if the call is deferred.
    pub(crate) encoded: &'a [u8],
}

impl<'a> NlmRequest<'a> {
    pub(crate) fn read(version: u32, procedure: u32, args: &'a [u8]) -> Result<Self, RpcError> {
        let version = Version::new(version)?;
        let r = &mut Reader::new(args);
        let cookie = match procedure {
            SHARE..=FREE_ALL if version == Version::V1 => {
                return Err(RpcError::ProcedureUnavailable);
            }
            NULL | FREE_ALL => &[],
            TEST..=GRANTED_RES | SHARE..=NM_LOCK => r.opaque(MAX_OPAQUE)?,
            _ => return Err(RpcError::ProcedureUnavailable),
        };
        let plain = match Form::of(procedure) {
            Form::Call => procedure,
            Form::Message => procedure - FORM_OFFSET,
        };
        Ok(Self { version, cookie, op: read_op(r, version, plain)?, encoded: args })
    }

    /// Writes the results of this request: `nlm_res`, `nlm_testres`, `nlm_shareres` or nothing.
    /// Only a denied TEST has a `holder`.
    pub(crate) fn write_results(
        &self,
        w: &mut Vec<u8>,
        status: Status,
        holder: Option<Holder<'_>>,
    ) {
        if let Op::Null | Op::GrantedResult(_) | Op::OtherResult | Op::FreeAll(_) = self.op {
            return;
        }
        w.opaque(self.cookie).u32(status.in_version(self.version) as u32);
        if let Op::Share { .. } | Op::Unshare(..) = self.op {
            // The `sequence` field. The Linux and macOS servers also send 0.
            w.i32(0);
        }
        if let Some(Holder { mode, svid, owner, range }) = holder {
            let Extent { offset, length } = self.version.extent(range);
            w.bool(mode == Mode::Exclusive).i32(svid).opaque(owner);
            self.version.write_size(w, offset);
            self.version.write_size(w, length);
        }
    }
}

fn read_mode(r: &mut Reader<'_>) -> Result<Mode, Malformed> {
    let is_exclusive = r.bool()?;
    Ok(if is_exclusive { Mode::Exclusive } else { Mode::Shared })
}

/// Reads `fsh_mode` or `fsh_access`. Both use 0 for none, 1 for read, 2 for write and 3 for both.
fn read_access(r: &mut Reader<'_>) -> Result<Access, Malformed> {
    Access::ALL.get(r.u32()? as usize).copied().ok_or(Malformed)
}

/// Reads the arguments that follow the cookie. For a _MSG call, `procedure` is the number of its
/// synchronous form.
fn read_op<'a>(r: &mut Reader<'a>, version: Version, procedure: u32) -> Result<Op<'a>, Malformed> {
    Ok(match procedure {
        TEST | GRANTED => {
            let mode = read_mode(r)?;
            let lock = NlmLock::read(r, version)?;
            if procedure == TEST { Op::Test(lock, mode) } else { Op::Granted }
        }
        LOCK | NM_LOCK => {
            let block = r.bool()?;
            let mode = read_mode(r)?;
            let lock = NlmLock::read(r, version)?;
            let reclaim = r.bool()?;
            let state = r.i32()?;
            Op::Lock(LockArgs { lock, mode, block, reclaim, state, monitored: procedure == LOCK })
        }
        CANCEL => {
            let _block = r.bool()?;
            let mode = read_mode(r)?;
            Op::Cancel(NlmLock::read(r, version)?, mode)
        }
        UNLOCK => Op::Unlock(NlmLock::read(r, version)?),
        TEST_RES..GRANTED_RES => {
            let _status = Status::read(r)?;
            Op::OtherResult
        }
        GRANTED_RES => Op::GrantedResult(Status::read(r)?),
        SHARE | UNSHARE => {
            let subject = Subject::read_names(r)?;
            let deny = read_access(r)?;
            let access = read_access(r)?;
            let share = Share { deny, access };
            // UNSHARE ignores this field (XNFS, NLM_UNSHARE).
            let reclaim = r.bool()?;
            match procedure {
                SHARE => Op::Share { subject, share, reclaim },
                _ => Op::Unshare(subject, share),
            }
        }
        FREE_ALL => {
            // This name has the limit LM_MAXNAMELEN, which is one more than that of `caller_name`.
            let name = r.opaque(MAX_OPAQUE + 1)?;
            // The state number is unused (XNFS, NLM_FREE_ALL).
            let _state = r.i32()?;
            Op::FreeAll(name)
        }
        _ => Op::Null,
    })
}

/// `nlm_holder`: the conflicting lock in the results of a denied TEST.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Holder<'a> {
    pub(crate) mode: Mode,
    pub(crate) svid: i32,
    pub(crate) owner: &'a [u8],
    pub(crate) range: Range,
}

/// Reads the status from the results of any procedure that has one.
pub(crate) fn read_status(results: &[u8]) -> Result<Status, Malformed> {
    let mut r = Reader::new(results);
    let _cookie = r.opaque(MAX_OPAQUE)?;
    Status::read(&mut r)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::testing::{bytes, cases};
    use crate::base::xdr;

    proptest! {
        #![proptest_config(cases(256))]

        #[test]
        fn lock_requests_round_trip_in_every_version_and_truncated_ones_are_rejected(
            version in prop::sample::select(&Version::ALL[..]),
            [cookie, caller, file, owner] in [bytes(9), bytes(9), bytes(9), bytes(9)],
            [svid, state]: [i32; 2], [offset, length]: [u64; 2], [block, reclaim, shared]: [bool; 3],
        ) {
            let subject = Subject { caller: &caller, file: &file, owner: &owner, svid };
            let [offset, length] = [offset, length].map(|size| size & version.last_byte());
            let lock = NlmLock { version, subject, offset, length };
            let mode = Mode::ALL[usize::from(shared)];
            let args = LockArgs { lock, mode, block, reclaim, state, monitored: true };
            let encoded = xdr::encode(|w| args.write(w.opaque(&cookie)));
            for procedure in [LOCK, LOCK + FORM_OFFSET] {
                let read = |cut| NlmRequest::read(version as u32, procedure, &encoded[..cut]);
                let op = Op::Lock(args);
                let expected = NlmRequest { version, cookie: &cookie, op, encoded: &encoded };
                prop_assert_eq!(read(encoded.len()), Ok(expected));
                prop_assert!((0..encoded.len()).all(|n| read(n) == Err(RpcError::GarbageArguments)));
            }
        }

        #[test]
        fn a_holder_is_never_reported_smaller_than_it_is(
            offset in prop_oneof![0..9u64, 0xffff_fff0..0x1_0000_0010u64, any::<u64>()],
            length in prop_oneof![0..40u64, 0xffff_fff0..0x1_0000_0010u64, any::<u64>()],
        ) {
            let range = Range::new(offset, length);
            for version in Version::ALL {
                let Extent { offset, length } = version.extent(range);
                prop_assert!(offset.max(length) <= version.last_byte());
                let reported = version.range(offset, length);
                prop_assert_eq!(reported.hull(range), reported);
                prop_assert!(version != Version::V4 || reported == range);
            }
        }
    }

    #[test]
    fn old_versions_get_only_the_statuses_that_they_know() {
        let numbers = |version| Status::ALL.map(|status| status.in_version(version) as u32);
        assert_eq!(numbers(Version::V4), [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
        assert_eq!(numbers(Version::V3), [0, 1, 2, 3, 4, 1, 2, 2, 2, 2]);
        assert_eq!(numbers(Version::V1), numbers(Version::V3));
    }
}
