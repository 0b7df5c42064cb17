//! Single RPC calls without an endpoint, for tools that may block: the probe, and registration with
//! rpcbind.

use alloc::vec::Vec;

use super::message::{Call, Message, Xid};
use super::record::{self, Assembler};
use crate::api::outcome::RpcError;
use crate::base::credentials::Credentials;
use crate::base::net::Transport;
use crate::base::procedure::Procedure;
use crate::base::xdr::Malformed;

const MAX_REPLY: usize = 1 << 20;

/// One RPC call, and the decoder for its reply. The caller does the I/O.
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
    /// The received data is not a valid reply to this call.
    #[error("the response is not a valid RPC reply to the call")]
    Malformed,
    /// The server replied with an RPC error.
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
        let xid = Xid(xid);
        let mut record = Vec::new();
        let credentials = Some(Credentials::root(b"lockward"));
        record::write(&mut record, |w| Call { xid, procedure, credentials, args }.write(w));
        Self { xid, record, assembler: Assembler::default(), read }
    }

    /// The bytes to send over `transport`.
    pub fn bytes(&self, transport: Transport) -> &[u8] {
        match transport {
            Transport::Udp => &self.record[record::MARK_SIZE..],
            Transport::Tcp => &self.record,
        }
    }

    /// Takes a datagram, or the next bytes of a stream. Returns `None` if the reply is not complete
    /// yet.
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
