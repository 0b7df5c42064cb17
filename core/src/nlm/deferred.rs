//! A call that waits for the gate's verdict, for the NFS server, for the mirror, for a write of its
//! host's record, or for a name lookup.

use alloc::boxed::Box;

use super::wire::{NlmRequest, Op};
use crate::api::gate::Verdict;
use crate::api::outcome::RpcError;
use crate::rpc::{Endpoint, IncomingCall};

#[derive(Debug)]
pub(super) struct DeferredCall {
    pub(super) incoming: IncomingCall,
    /// The encoded arguments. A decoded request borrows from its buffer, so it cannot be kept.
    pub(super) args: Box<[u8]>,
    pub(super) verdict: Verdict,
    /// The call has been executed, and only its reply is waiting.
    pub(super) is_executed: bool,
}

pub(super) fn decode<'a>(
    incoming: &IncomingCall,
    args: &'a [u8],
) -> Result<NlmRequest<'a>, RpcError> {
    NlmRequest::read(incoming.procedure.version, incoming.procedure.number, args)
}

impl DeferredCall {
    /// Returns `None`, and drops the call, if the limit on deferred calls has been reached.
    pub(super) fn new(
        io: &mut Endpoint,
        incoming: IncomingCall,
        args: &[u8],
        verdict: Verdict,
    ) -> Option<Self> {
        Some(Self {
            incoming: io.defer(incoming, args.len())?,
            args: args.into(),
            verdict,
            is_executed: false,
        })
    }

    pub(super) fn op(&self) -> Option<Op<'_>> {
        decode(&self.incoming, &self.args).ok().map(|request| request.op)
    }

    /// Whether the call would acquire a lock or share for a boot other than the one with the state
    /// number `state`, where 0 means unknown. Such a call is dropped when its host reboots, because
    /// no process would ever release what it acquired.
    pub(super) fn predates(&self, state: i32) -> bool {
        match self.op() {
            Some(Op::Lock(args)) => state == 0 || args.state != state,
            // SHARE carries no state number.
            Some(Op::Share { .. }) => true,
            _ => false,
        }
    }

    pub(super) fn is_reclaim(&self) -> bool {
        self.op().is_some_and(|op| op.is_reclaim())
    }

    /// Whether the gate has allowed the call, and `file` is its file's identity in the lock table.
    pub(super) fn is_for_file(&self, file: &[u8]) -> bool {
        match &self.verdict {
            Verdict::Allow => self.op().and_then(|op| op.subject()).is_some_and(|s| s.file == file),
            Verdict::AllowAs(identity) => identity == file,
            Verdict::Refuse(_) | Verdict::Later => false,
        }
    }
}
