//! NLM's messages. Versions differ only in the width of ranges and the set of statuses.

use alloc::vec::Vec;

pub(crate) use crate::api::nlm_status::Status;
use crate::api::outcome::RpcError;
use crate::base::name::MAX_OPAQUE;
use crate::base::range::{Access, Mode, Range, Share};
use crate::base::xdr::{Malformed, Reader, Writer};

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
/// From a procedure to its _MSG form, and from that to its _RES.
pub(crate) const NEXT_FORM: u32 = 5;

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

    fn read_size(self, r: &mut Reader<'_>) -> Result<u64, Malformed> {
        if self == Self::V4 { r.u64() } else { r.u32().map(u64::from) }
    }

    fn write_size(self, w: &mut Vec<u8>, size: u64) {
        _ = if self == Self::V4 { w.u64(size) } else { w.u32(size as u32) };
    }

    fn last_byte(self) -> u64 {
        if self == Self::V4 { u64::MAX } else { u32::MAX.into() }
    }

    /// A range that overflows this version's numbers reaches the end of the file.
    fn range(self, offset: u64, length: u64) -> Range {
        let range = Range::new(offset, length);
        if range.last > self.last_byte() { Range::new(offset, 0) } else { range }
    }

    /// The closest offset and length that this version can say, and that cover `range`.
    fn numbers(self, range: Range) -> (u64, u64) {
        let fits = range.last <= self.last_byte() && range.length() <= self.last_byte();
        (range.first.min(self.last_byte()), if fits { range.length() } else { 0 })
    }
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

    /// Before version 4 there is nothing past DENIED_GRACE_PERIOD.
    fn in_version(self, version: Version) -> Self {
        match self {
            _ if version == Version::V4 => self,
            Self::Deadlock => Self::Denied,
            Self::ReadOnly | Self::StaleHandle | Self::TooBig | Self::Failed => Self::DeniedNolocks,
            _ => self,
        }
    }
}

/// Who speaks of which file. Shares have no svid, so theirs is 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Subject<'a> {
    pub(crate) caller: &'a [u8],
    pub(crate) file: &'a [u8],
    pub(crate) owner: &'a [u8],
    pub(crate) svid: i32,
}

impl<'a> Subject<'a> {
    fn read_names(r: &mut Reader<'a>) -> Result<Self, Malformed> {
        let mut name = || r.opaque(MAX_OPAQUE);
        Ok(Self { caller: name()?, file: name()?, owner: name()?, svid: 0 })
    }
}

/// The protocol's `nlm_lock`. A grant must repeat its numbers as they came, so they are kept.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Alock<'a> {
    pub(crate) version: Version,
    pub(crate) subject: Subject<'a>,
    pub(crate) offset: u64,
    pub(crate) length: u64,
}

impl<'a> Alock<'a> {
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct LockArgs<'a> {
    pub(crate) lock: Alock<'a>,
    pub(crate) mode: Mode,
    pub(crate) block: bool,
    pub(crate) reclaim: bool,
    /// The client's NSM state number.
    pub(crate) state: i32,
    /// False for NM_LOCK.
    pub(crate) monitored: bool,
}

impl LockArgs<'_> {
    /// All but the cookie.
    pub(crate) fn write<'w>(&self, w: &'w mut Vec<u8>) -> &'w mut Vec<u8> {
        write_test(w.bool(self.block), &self.lock, self.mode).bool(self.reclaim).i32(self.state)
    }
}

/// The arguments of TEST and of GRANTED, but for the cookie.
pub(crate) fn write_test<'w>(w: &'w mut Vec<u8>, lock: &Alock<'_>, mode: Mode) -> &'w mut Vec<u8> {
    lock.write(w.bool(mode == Mode::Exclusive))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Op<'a> {
    Null,
    Test(Alock<'a>, Mode),
    Lock(LockArgs<'a>),
    Cancel(Alock<'a>, Mode),
    Unlock(Alock<'a>),
    /// Only a client has a use for this.
    Granted,
    GrantedResult(Status),
    /// The other _RES forms, for which also only a client has a use.
    OtherResult,
    Share {
        subject: Subject<'a>,
        share: Share,
        reclaim: bool,
    },
    Unshare(Subject<'a>, Share),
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

    pub(crate) fn caller(&self) -> Option<&'a [u8]> {
        match *self {
            Self::FreeAll(name) => Some(name),
            _ => self.subject().map(|subject| subject.caller),
        }
    }
}

/// How the results of a call travel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Form {
    /// In the reply.
    Call,
    /// In a _RES call of ours.
    Message,
}

impl Form {
    pub(crate) fn of(procedure: u32) -> Self {
        if (TEST_MSG..=GRANTED_MSG).contains(&procedure) { Self::Message } else { Self::Call }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Request<'a> {
    pub(crate) version: Version,
    pub(crate) cookie: &'a [u8],
    pub(crate) op: Op<'a>,
}

impl<'a> Request<'a> {
    pub(crate) fn read(version: u32, procedure: u32, args: &'a [u8]) -> Result<Self, RpcError> {
        let version = Version::new(version)?;
        let r = &mut Reader::new(args);
        let cookie = match procedure {
            SHARE..=FREE_ALL if version == Version::V1 => Err(RpcError::ProcedureUnavailable)?,
            NULL | FREE_ALL => &[],
            TEST..=GRANTED_RES | SHARE..=NM_LOCK => r.opaque(MAX_OPAQUE)?,
            _ => Err(RpcError::ProcedureUnavailable)?,
        };
        let plain = match Form::of(procedure) {
            Form::Call => procedure,
            Form::Message => procedure - NEXT_FORM,
        };
        Ok(Self { version, cookie, op: read_op(r, version, plain)? })
    }

    /// The results of this request. `holder` is for a denied TEST.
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
            let _sequence = w.i32(0);
        }
        if let Some(Holder { mode, svid, owner, range }) = holder {
            let (offset, length) = self.version.numbers(range);
            w.bool(mode == Mode::Exclusive).i32(svid).opaque(owner);
            self.version.write_size(w, offset);
            self.version.write_size(w, length);
        }
    }
}

fn read_op<'a>(r: &mut Reader<'a>, version: Version, procedure: u32) -> Result<Op<'a>, Malformed> {
    let mode_and_lock = |r: &mut Reader<'a>| {
        let mode = if r.bool()? { Mode::Exclusive } else { Mode::Shared };
        Ok::<_, Malformed>((mode, Alock::read(r, version)?))
    };
    Ok(match procedure {
        TEST => mode_and_lock(r).map(|(mode, lock)| Op::Test(lock, mode))?,
        LOCK | NM_LOCK => {
            let (block, (mode, lock)) = (r.bool()?, mode_and_lock(r)?);
            let (reclaim, state, monitored) = (r.bool()?, r.i32()?, procedure == LOCK);
            Op::Lock(LockArgs { lock, mode, block, reclaim, state, monitored })
        }
        CANCEL => {
            let (_block, (mode, lock)) = (r.bool()?, mode_and_lock(r)?);
            Op::Cancel(lock, mode)
        }
        UNLOCK => Op::Unlock(Alock::read(r, version)?),
        GRANTED => mode_and_lock(r).map(|_| Op::Granted)?,
        TEST_RES..GRANTED_RES => Status::read(r).map(|_| Op::OtherResult)?,
        GRANTED_RES => Op::GrantedResult(Status::read(r)?),
        SHARE | UNSHARE => {
            let subject = Subject::read_names(r)?;
            let mut access = || Access::ALL.get(r.u32()? as usize).copied().ok_or(Malformed);
            let (share, reclaim) = (Share { deny: access()?, access: access()? }, r.bool()?);
            match procedure {
                SHARE => Op::Share { subject, share, reclaim },
                _ => Op::Unshare(subject, share),
            }
        }
        FREE_ALL => {
            // The protocol allows this one name a byte more.
            let (name, _state) = (r.opaque(MAX_OPAQUE + 1)?, r.i32()?);
            Op::FreeAll(name)
        }
        _ => Op::Null,
    })
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Holder<'a> {
    pub(crate) mode: Mode,
    pub(crate) svid: i32,
    pub(crate) owner: &'a [u8],
    pub(crate) range: Range,
}

/// The status in the results of any procedure that has one.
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
        fn lock_requests_come_back_in_every_version_and_no_cut_one_does(
            version in prop::sample::select(&Version::ALL[..]),
            [cookie, caller, file, owner] in [bytes(9), bytes(9), bytes(9), bytes(9)],
            [svid, state]: [i32; 2], [offset, length]: [u64; 2], [block, reclaim, shared]: [bool; 3],
        ) {
            let subject = Subject { caller: &caller, file: &file, owner: &owner, svid };
            let [offset, length] = [offset, length].map(|size| size & version.last_byte());
            let lock = Alock { version, subject, offset, length };
            let mode = Mode::ALL[usize::from(shared)];
            let args = LockArgs { lock, mode, block, reclaim, state, monitored: true };
            let encoded = xdr::encode(|w| args.write(w.opaque(&cookie)));
            for procedure in [LOCK, LOCK + NEXT_FORM] {
                let read = |cut| Request::read(version as u32, procedure, &encoded[..cut]);
                let expected = Request { version, cookie: &cookie, op: Op::Lock(args) };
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
                let (offset, length) = version.numbers(range);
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
