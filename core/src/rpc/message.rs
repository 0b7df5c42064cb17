//! The envelope of calls and replies.

use alloc::vec::Vec;

use crate::api::outcome::RpcError;
use crate::base::credentials::{AUTH_UNIX, Credentials};
use crate::base::procedure::Procedure;
use crate::base::xdr::{Malformed, Reader, Writer};

const RPC_VERSION: u32 = 2;
const CALL: u32 = 0;
const REPLY: u32 = 1;
const ACCEPTED: u32 = 0;
const DENIED: u32 = 1;
const AUTH_NONE: u32 = 0;
const MAX_AUTH: usize = 400;

/// Ties a reply to its call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Xid(pub(crate) u32);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message<'a> {
    Call(Call<'a>),
    /// A call that RPC itself must refuse.
    BadCall(Xid, Procedure, RpcError),
    Reply(Xid, Result<&'a [u8], RpcError>),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Call<'a> {
    pub(crate) xid: Xid,
    pub(crate) procedure: Procedure,
    /// `None` for AUTH_NONE.
    pub(crate) credentials: Option<Credentials<'a>>,
    pub(crate) args: &'a [u8],
}

impl<'a> Message<'a> {
    pub(crate) fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut r = Reader::new(bytes);
        let xid = Xid(r.u32()?);
        match r.u32()? {
            CALL => Self::read_call(xid, r),
            REPLY => Ok(Self::Reply(xid, read_reply(r)?)),
            _ => Err(Malformed),
        }
    }

    fn read_call(xid: Xid, mut r: Reader<'a>) -> Result<Self, Malformed> {
        let rpc_version = r.u32()?;
        let procedure = Procedure { program: r.u32()?, version: r.u32()?, number: r.u32()? };
        let credentials = match rpc_version {
            RPC_VERSION => read_credentials(&mut r),
            _ => Err(RpcError::RpcMismatch),
        };
        Ok(match credentials {
            Ok(credentials) => Self::Call(Call { xid, procedure, credentials, args: r.rest() }),
            Err(error) => Self::BadCall(xid, procedure, error),
        })
    }
}

fn read_auth<'a>(r: &mut Reader<'a>) -> Result<(u32, &'a [u8]), Malformed> {
    Ok((r.u32()?, r.opaque(MAX_AUTH)?))
}

fn read_credentials<'a>(r: &mut Reader<'a>) -> Result<Option<Credentials<'a>>, RpcError> {
    let bad = |Malformed| RpcError::BadCredentials;
    let (flavour, body) = read_auth(r).map_err(bad)?;
    let _verifier = read_auth(r).map_err(bad)?;
    match flavour {
        AUTH_NONE => Ok(None),
        AUTH_UNIX => Credentials::read(body).map(Some).map_err(bad),
        _ => Err(RpcError::RejectedCredentials),
    }
}

fn read_reply(mut r: Reader<'_>) -> Result<Result<&[u8], RpcError>, Malformed> {
    let accepted = r.u32()?;
    if accepted == ACCEPTED {
        let _verifier = read_auth(&mut r)?;
    }
    Ok(Err(match (accepted, r.u32()?) {
        (ACCEPTED, 0) => return Ok(Ok(r.rest())),
        (ACCEPTED, 1) => RpcError::ProgramUnavailable,
        (ACCEPTED, 2) => RpcError::VersionMismatch { low: r.u32()?, high: r.u32()? },
        (ACCEPTED, 3) => RpcError::ProcedureUnavailable,
        (ACCEPTED, 4) => RpcError::GarbageArguments,
        (ACCEPTED, 5) => RpcError::SystemError,
        (DENIED, 0) => RpcError::RpcMismatch,
        (DENIED, 1) => match r.u32()? {
            1 => RpcError::BadCredentials,
            _ => RpcError::RejectedCredentials,
        },
        _ => return Err(Malformed),
    }))
}

impl Call<'_> {
    pub(crate) fn write(&self, w: &mut Vec<u8>) {
        let Procedure { program, version, number } = self.procedure;
        w.u32(self.xid.0).u32(CALL).u32(RPC_VERSION).u32(program).u32(version).u32(number);
        match self.credentials {
            Some(credentials) => credentials.write(w),
            None => _ = no_auth(w),
        }
        no_auth(w).fixed(self.args);
    }
}

fn no_auth(w: &mut Vec<u8>) -> &mut Vec<u8> {
    w.u32(AUTH_NONE).u32(0)
}

pub(crate) fn write_reply(w: &mut Vec<u8>, xid: Xid, result: Result<&[u8], RpcError>) {
    fn accepted(w: &mut Vec<u8>, status: u32) -> &mut Vec<u8> {
        no_auth(w.u32(ACCEPTED)).u32(status)
    }
    w.u32(xid.0).u32(REPLY);
    match result {
        Ok(results) => accepted(w, 0).fixed(results),
        Err(RpcError::ProgramUnavailable) => accepted(w, 1),
        Err(RpcError::VersionMismatch { low, high }) => accepted(w, 2).u32(low).u32(high),
        Err(RpcError::ProcedureUnavailable) => accepted(w, 3),
        Err(RpcError::GarbageArguments) => accepted(w, 4),
        Err(RpcError::SystemError) => accepted(w, 5),
        Err(RpcError::RpcMismatch) => w.u32(DENIED).u32(0).u32(RPC_VERSION).u32(RPC_VERSION),
        Err(RpcError::BadCredentials) => w.u32(DENIED).u32(1).u32(1),
        Err(RpcError::RejectedCredentials) => w.u32(DENIED).u32(1).u32(2),
    };
}

impl From<Malformed> for RpcError {
    fn from(_: Malformed) -> Self {
        Self::GarbageArguments
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::base::testing::{bytes, cases};
    use crate::rpc::record;

    /// Another implementation must read the message, and write it back as it was.
    fn cross_check(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut marked = Vec::new();
        record::write(&mut marked, write);
        let theirs = onc_rpc::RpcMessage::try_from(&marked[..]).unwrap();
        assert_eq!(theirs.serialise().unwrap(), marked);
        marked.split_off(4)
    }

    proptest! {
        #![proptest_config(cases(256))]

        #[test]
        fn calls_come_back(
            [xid, program, version, number, uid, gid]: [u32; 6], unix: bool,
            machine in bytes(60), groups in prop::collection::vec(any::<[u8; 4]>(), 0..=16),
            args: [u8; 8],
        ) {
            let credentials =
                unix.then_some(Credentials { machine: &machine, uid, gid, groups: &groups });
            let procedure = Procedure { program, version, number };
            let call = Call { xid: Xid(xid), procedure, credentials, args: &args };
            let encoded = cross_check(|w| call.write(w));
            prop_assert_eq!(Message::read(&encoded), Ok(Message::Call(call)));
        }
    }

    #[test]
    fn every_reply_comes_back() {
        for result in [
            Ok(&b"four"[..]),
            Err(RpcError::RpcMismatch),
            Err(RpcError::BadCredentials),
            Err(RpcError::RejectedCredentials),
            Err(RpcError::ProgramUnavailable),
            Err(RpcError::VersionMismatch { low: 1, high: 4 }),
            Err(RpcError::ProcedureUnavailable),
            Err(RpcError::GarbageArguments),
            Err(RpcError::SystemError),
        ] {
            let encoded = cross_check(|w| write_reply(w, Xid(7), result));
            assert_eq!(Message::read(&encoded), Ok(Message::Reply(Xid(7), result)));
        }
    }
}
