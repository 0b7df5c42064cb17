//! Single calls, for tools that may block: the probe, and registration with rpcbind.

use alloc::vec::Vec;

use crate::api::outcome::RpcError;
use crate::base::credentials::Credentials;
use crate::base::net::Transport;
use crate::base::procedure::Procedure;
use crate::base::xdr::Malformed;
use crate::rpc::message::{Call, Message, Xid};
use crate::rpc::record::{self, Assembler};

const MAX_REPLY: usize = 1 << 20;

/// One RPC call, and the way to read its answer. The caller does the I/O.
#[derive(Debug)]
pub struct Question<T> {
    xid: Xid,
    record: Vec<u8>,
    assembler: Assembler,
    read: fn(&[u8]) -> Result<T, Malformed>,
}

/// Why a [`Question`] got no answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AnswerError {
    /// What came is not the reply to this call.
    #[error("what came back is not an RPC reply to the call")]
    Malformed,
    /// The server gave an RPC error.
    #[error(transparent)]
    Rpc(#[from] RpcError),
}

impl<T> Question<T> {
    pub(crate) fn new(
        xid: u32,
        procedure: Procedure,
        args: &[u8],
        read: fn(&[u8]) -> Result<T, Malformed>,
    ) -> Self {
        let (xid, mut record) = (Xid(xid), Vec::new());
        let credentials = Some(Credentials::root(b"lockward"));
        record::write(&mut record, |w| Call { xid, procedure, credentials, args }.write(w));
        Self { xid, record, assembler: Assembler::default(), read }
    }

    /// What to send.
    pub fn bytes(&self, transport: Transport) -> &[u8] {
        match transport {
            Transport::Udp => &self.record[record::MARK..],
            Transport::Tcp => &self.record,
        }
    }

    /// Takes a datagram, or the next bytes of a stream. `None` means that more must come.
    pub fn receive(
        &mut self,
        transport: Transport,
        mut bytes: &[u8],
    ) -> Result<Option<T>, AnswerError> {
        let message = match transport {
            Transport::Udp => Ok(Some(bytes.into())),
            Transport::Tcp => self.assembler.next(&mut bytes, MAX_REPLY),
        };
        let Some(message) = message.map_err(|_| AnswerError::Malformed)? else { return Ok(None) };
        match Message::read(&message) {
            Ok(Message::Reply(xid, result)) if xid == self.xid => {
                (self.read)(result?).map(Some).map_err(|_| AnswerError::Malformed)
            }
            _ => Err(AnswerError::Malformed),
        }
    }
}
