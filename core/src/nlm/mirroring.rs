//! What LOCK and TEST need from the mirror, and what its answers mean for them.
//!
//! The mirror is asked only if the lock table has no conflict, and does not already cover the range.

use super::Service;
use super::handler::{Handler, Progress};
use super::manager::Deferral;
use super::mirror_queue::HeldReply;
use crate::api::mirror::{Denial, FailureKind, ForeignLock};
use crate::api::outcome::{Outcome, Refusal};
use crate::base::name::FileHandle;
use crate::rpc::Endpoint;
use crate::state::SharedState;
use crate::state::mirror::{Question, QuestionId};
use crate::state::table::{Owner, Span};

/// What the mirror says about a TEST that has found no conflict in the table.
pub(super) enum MirrorTest {
    Free,
    Held(ForeignLock),
    Refused(Refusal),
    Unknown(Deferral),
}

impl Handler<'_> {
    /// Checks a new lock against the mirror. With `Ok(None)` the request goes on to the table.
    #[inline]
    pub(super) fn lock_in_mirror(
        &mut self,
        owner: Option<Owner<'_>>,
        span: Span<'_>,
        block: bool,
    ) -> Result<Option<Deferral>, Refusal> {
        let SharedState { table, grace, .. } = &mut *self.shared;
        if table.is_covered(span) || grace.is_active() || table.test(owner, span).is_some() {
            return Ok(None);
        }
        let Progress::Denied(denial) = self.progress else {
            return Ok(Some(Deferral::RunAfterMirror(Some(Question::Cover(
                span.range, span.mode,
            )))));
        };
        let refusal = match denial {
            Denial::Conflict(_) => Refusal::Conflict,
            Denial::Failure(failure) => Refusal::MirrorFailed(failure.kind),
        };
        // The request may repeat a lock that the mirror has lost. To grant it could make two holders.
        // After a refusal, or a wait that it cancels, the client would never release the lock. So
        // the request gets no reply.
        let is_held =
            |owner| table.holds(owner, span) || table.granted_waiter(owner, span).is_some();
        if owner.is_some_and(is_held) && refusal != Refusal::MirrorFailed(FailureKind::NoSuchFile) {
            return Err(Refusal::NotMirrored);
        }
        if block && refusal == Refusal::Conflict {
            // The table queues a waiter, for which the mirror polls.
            return Ok(None);
        }
        if block && let Some(owner) = owner {
            // If this request is a poll, its client now stops waiting.
            table.end_wait_unless_grant_sent(owner, span);
        }
        Err(refusal)
    }

    pub(super) fn test_in_mirror(&self, span: Span<'_>) -> MirrorTest {
        match self.progress {
            _ if self.shared.table.is_covered(span) => MirrorTest::Free,
            Progress::Allowed => MirrorTest::Free,
            Progress::Denied(Denial::Conflict(foreign)) => MirrorTest::Held(*foreign),
            // FreeBSD reads DENIED_NOLOCKS in a TEST reply as "unlocked".
            Progress::Denied(Denial::Failure(failure)) => {
                let is_no_locks = failure.kind == FailureKind::NoResources;
                let kind = if is_no_locks { FailureKind::Other } else { failure.kind };
                MirrorTest::Refused(Refusal::MirrorFailed(kind))
            }
            _ => {
                let question = Question::Test(span.range, span.mode);
                MirrorTest::Unknown(Deferral::RunAfterMirror(Some(question)))
            }
        }
    }
}

impl Service {
    /// Runs the call that has asked this question, if it is an NLM call.
    pub(crate) fn on_mirror_answer(
        &mut self,
        shared: &mut SharedState,
        io: &mut Endpoint,
        file: &FileHandle,
        id: QuestionId,
        result: &Result<(), Denial>,
    ) {
        if let Some(call) = self.mirror_queue.take_asker(file, id) {
            let progress = result.as_ref().err().map_or(Progress::Allowed, Progress::Denied);
            self.resume(shared, io, call, progress);
        }
    }

    /// Sends the replies that have waited for the real file to be unlocked.
    pub(crate) fn on_mirror_narrowed(&mut self, io: &mut Endpoint, file: &FileHandle) {
        while let Some(HeldReply { incoming, results, .. }) = self.mirror_queue.pop_reply_for(file)
        {
            self.answer(io, incoming, Outcome::Done, &results);
        }
    }

    pub(crate) fn on_mirror_started(&mut self, io: &mut Endpoint) {
        self.grants.wait_for_mirror(&mut io.client);
    }

    pub(crate) fn on_mirror_covered(&mut self, io: &mut Endpoint) {
        self.grants.retry_unmirrored(&mut io.storage);
    }

    pub(super) fn expire_mirror_queue(&mut self, io: &mut Endpoint) {
        self.mirror_queue.expire(io);
        while let Some(reply) = self.mirror_queue.pop_overdue_reply(io.now()) {
            self.answer(io, reply.incoming, Outcome::Done, &reply.results);
        }
    }
}
