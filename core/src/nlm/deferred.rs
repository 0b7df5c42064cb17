//! A call that is run later, with its arguments kept as bytes.

use alloc::boxed::Box;

use super::wire::{Op, Request};
use crate::api::gate::Verdict;
use crate::api::outcome::RpcError;
use crate::rpc::{Endpoint, IncomingCall};

#[derive(Debug)]
pub(super) struct Deferred {
    pub(super) incoming: IncomingCall,
    pub(super) args: Box<[u8]>,
    pub(super) verdict: Verdict,
    /// It has been carried out, and only its answer is left.
    pub(super) is_taken: bool,
}

pub(super) fn read<'a>(incoming: &IncomingCall, args: &'a [u8]) -> Result<Request<'a>, RpcError> {
    Request::read(incoming.procedure.version, incoming.procedure.number, args)
}

impl Deferred {
    /// `None` if there is no room, in which case the call has been dropped.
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
            is_taken: false,
        })
    }

    fn op(&self) -> Option<Op<'_>> {
        read(&self.incoming, &self.args).ok().map(|request| request.op)
    }

    /// Whether it takes something for a run of its host before the one numbered `state`. Nobody
    /// would release that.
    pub(super) fn predates(&self, state: i32) -> bool {
        match self.op() {
            Some(Op::Lock(args)) => state == 0 || args.state != state,
            op => matches!(op, Some(Op::Share { .. })),
        }
    }

    pub(super) fn is_reclaim(&self) -> bool {
        self.op().is_some_and(|op| op.is_reclaim())
    }

    pub(super) fn is_about(&self, file: &[u8]) -> bool {
        match &self.verdict {
            Verdict::Allow => self.op().and_then(|op| op.subject()).is_some_and(|s| s.file == file),
            Verdict::AllowAs(identity) => identity == file,
            Verdict::Refuse(_) | Verdict::Later => false,
        }
    }
}
