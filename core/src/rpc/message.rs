//! The headers of RPC calls and replies (RFC 5531).

use alloc::vec::Vec;

use crate::api::outcome::RpcError;
use crate::base::credentials::{AUTH_UNIX, Credentials};
use crate::base::procedure::Procedure;
use crate::base::xdr::{Malformed, Reader, Writer};

const RPC_VERSION: u32 = 2;
const AUTH_NONE: u32 = 0;
/// The longest body of a credential or a verifier.
const MAX_AUTH: usize = 400;

// msg_type
const CALL: u32 = 0;
const REPLY: u32 = 1;

// reply_stat
const MSG_ACCEPTED: u32 = 0;
const MSG_DENIED: u32 = 1;

// accept_stat
const SUCCESS: u32 = 0;
const PROG_UNAVAIL: u32 = 1;
const PROG_MISMATCH: u32 = 2;
const PROC_UNAVAIL: u32 = 3;
const GARBAGE_ARGS: u32 = 4;
const SYSTEM_ERR: u32 = 5;

// reject_stat
const RPC_MISMATCH: u32 = 0;
const AUTH_ERROR: u32 = 1;

// auth_stat
const AUTH_BADCRED: u32 = 1;
const AUTH_REJECTEDCRED: u32 = 2;

/// A transaction id, which matches a reply to its call.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Xid(pub(crate) u32);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message<'a> {
    Call(Call<'a>),
    /// A call with an unsupported RPC version or bad credentials, which the RPC layer rejects.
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

/// Reads an `opaque_auth`: its flavor and its body.
fn read_auth<'a>(r: &mut Reader<'a>) -> Result<(u32, &'a [u8]), Malformed> {
    Ok((r.u32()?, r.opaque(MAX_AUTH)?))
}

fn read_credentials<'a>(r: &mut Reader<'a>) -> Result<Option<Credentials<'a>>, RpcError> {
    let bad = |Malformed| RpcError::BadCredentials;
    let (flavor, body) = read_auth(r).map_err(bad)?;
    let _verifier = read_auth(r).map_err(bad)?;
    match flavor {
        AUTH_NONE => Ok(None),
        AUTH_UNIX => Credentials::read(body).map(Some).map_err(bad),
        _ => Err(RpcError::RejectedCredentials),
    }
}

/// Reads the body of a reply: the results, or the error that the server reported.
fn read_reply(mut r: Reader<'_>) -> Result<Result<&[u8], RpcError>, Malformed> {
    let reply_stat = r.u32()?;
    if reply_stat == MSG_ACCEPTED {
        let _verifier = read_auth(&mut r)?;
    }
    Ok(Err(match (reply_stat, r.u32()?) {
        (MSG_ACCEPTED, SUCCESS) => return Ok(Ok(r.rest())),
        (MSG_ACCEPTED, PROG_UNAVAIL) => RpcError::ProgramUnavailable,
        (MSG_ACCEPTED, PROG_MISMATCH) => {
            RpcError::VersionMismatch { low: r.u32()?, high: r.u32()? }
        }
        (MSG_ACCEPTED, PROC_UNAVAIL) => RpcError::ProcedureUnavailable,
        (MSG_ACCEPTED, GARBAGE_ARGS) => RpcError::GarbageArguments,
        (MSG_ACCEPTED, SYSTEM_ERR) => RpcError::SystemError,
        (MSG_DENIED, RPC_MISMATCH) => RpcError::RpcMismatch,
        (MSG_DENIED, AUTH_ERROR) => match r.u32()? {
            AUTH_BADCRED => RpcError::BadCredentials,
            _ => RpcError::RejectedCredentials,
        },
        _ => return Err(Malformed),
    }))
}

impl Call<'_> {
    pub(crate) fn write(&self, w: &mut Vec<u8>) {
        let Procedure { program, version, number } = self.procedure;
        w.u32(self.xid.0).u32(CALL).u32(RPC_VERSION).u32(program).u32(version).u32(number);
        if let Some(credentials) = self.credentials {
            credentials.write(w);
        } else {
            write_auth_none(w);
        }
        // The verifier is always AUTH_NONE.
        write_auth_none(w).fixed(self.args);
    }
}

fn write_auth_none(w: &mut Vec<u8>) -> &mut Vec<u8> {
    w.u32(AUTH_NONE).u32(0)
}

pub(crate) fn write_reply(w: &mut Vec<u8>, xid: Xid, result: Result<&[u8], RpcError>) {
    fn accepted(w: &mut Vec<u8>, status: u32) -> &mut Vec<u8> {
        write_auth_none(w.u32(MSG_ACCEPTED)).u32(status)
    }
    w.u32(xid.0).u32(REPLY);
    match result {
        Ok(results) => accepted(w, SUCCESS).fixed(results),
        Err(RpcError::ProgramUnavailable) => accepted(w, PROG_UNAVAIL),
        Err(RpcError::VersionMismatch { low, high }) => {
            accepted(w, PROG_MISMATCH).u32(low).u32(high)
        }
        Err(RpcError::ProcedureUnavailable) => accepted(w, PROC_UNAVAIL),
        Err(RpcError::GarbageArguments) => accepted(w, GARBAGE_ARGS),
        Err(RpcError::SystemError) => accepted(w, SYSTEM_ERR),
        Err(RpcError::RpcMismatch) => {
            w.u32(MSG_DENIED).u32(RPC_MISMATCH).u32(RPC_VERSION).u32(RPC_VERSION)
        }
        Err(RpcError::BadCredentials) => w.u32(MSG_DENIED).u32(AUTH_ERROR).u32(AUTH_BADCRED),
        Err(RpcError::RejectedCredentials) => {
            w.u32(MSG_DENIED).u32(AUTH_ERROR).u32(AUTH_REJECTEDCRED)
        }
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

    /// Checks that an independent implementation decodes the message, and encodes the same bytes.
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
        fn calls_round_trip(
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
    fn every_reply_round_trips() {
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
