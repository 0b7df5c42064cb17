//! The embedding server's own clients, and their requests that complete later.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;

use super::local::{Client, Conflict, Holder, Owner};
use crate::api::mirror::{Denial, FailureKind, ForeignLock};
use crate::api::outcome::Refusal;
use crate::base::callback::Callback;
use crate::base::name::FileHandle;
use crate::base::range::{Mode, Range};
use crate::nlm::Hosts;
use crate::state::mirror::{Question, QuestionId};
use crate::state::table::{ClientId, OnConflict, Signal, Span, Table, WaiterId};
use crate::state::{SharedState, TestFailure};
use crate::storage::{Durability, Release};

/// A lock or a test that may have to ask the mirror.
#[derive(Debug)]
pub(super) struct Request {
    pub(super) owner: Owner,
    pub(super) file: FileHandle,
    pub(super) range: Range,
    pub(super) mode: Mode,
    pub(super) done: Completion,
}

#[derive(Debug)]
pub(super) enum Completion {
    Lock(Callback<Result<(), Refusal>>),
    Test(Callback<Result<Option<Conflict>, Refusal>>),
}

impl Request {
    pub(super) fn refuse(self, refusal: Refusal) {
        match self.done {
            Completion::Lock(done) => done.call(Err(refusal)),
            Completion::Test(done) => done.call(Err(refusal)),
        }
    }

    pub(super) fn is_lock_on(&self, owner: &Owner, file: &[u8]) -> bool {
        matches!(self.done, Completion::Lock(_))
            && self.owner == *owner
            && self.file.as_bytes() == file
    }

    pub(super) fn is_from(&self, client: Client) -> bool {
        self.owner.client() == client
    }
}

/// Tests a lock against the table. Fails with [`Refusal::NotMirrored`] if a foreign lock may conflict.
pub(super) fn test(
    shared: &SharedState,
    hosts: &Hosts,
    owner: &Owner,
    span: Span<'_>,
) -> Result<Option<Conflict>, Refusal> {
    match shared.test_failure(Some(owner.key()), span) {
        None if shared.table.is_covered(span) => Ok(None),
        None => Err(Refusal::NotMirrored),
        Some(TestFailure::Grace) => Err(Refusal::Grace),
        Some(TestFailure::Lock(found)) => Ok(Some(Conflict::of(hosts, found))),
    }
}

pub(super) fn lock(
    shared: &mut SharedState,
    owner: &Owner,
    span: Span<'_>,
    reclaim: bool,
) -> Result<(), Refusal> {
    shared.grace.admit(reclaim)?;
    let on_conflict = if reclaim { OnConflict::RefuseReclaim } else { OnConflict::Refuse };
    shared.table.lock(owner.key(), span, None, on_conflict).map(|_| ())
}

#[derive(Debug, Default)]
pub(super) struct LocalOwners {
    pub(super) clients: BTreeSet<ClientId>,
    /// Equal waits of one owner are one waiter, with a callback for each.
    pub(super) waiters: BTreeMap<WaiterId, Vec<Callback<Result<(), Refusal>>>>,
    awaiting_mirror: BTreeMap<QuestionId, Request>,
}

impl LocalOwners {
    /// Completes a request, or asks the mirror if it must. `answer` is the mirror's, once it has one.
    pub(super) fn run(
        &mut self,
        shared: &mut SharedState,
        storage: &mut Durability,
        hosts: &Hosts,
        request: Request,
        answer: Option<Result<(), Denial>>,
    ) {
        let Request { owner, file, range, mode, done } = request;
        let span = Span { file: file.as_bytes(), range, mode };
        let (question, done) = match done {
            Completion::Lock(done) => match (lock(shared, &owner, span, false), answer) {
                (Ok(()), _) => {
                    return storage.call_back(Release::AfterCommit, || done.call(Ok(())));
                }
                (Err(Refusal::NotMirrored), Some(Err(denial))) => {
                    return done.call(foreign_conflict(denial).and(Err(Refusal::Conflict)));
                }
                (Err(Refusal::NotMirrored), _) => {
                    (Question::Cover(range, mode), Completion::Lock(done))
                }
                (refused, _) => return done.call(refused),
            },
            Completion::Test(done) => match (test(shared, hosts, &owner, span), answer) {
                (Err(Refusal::NotMirrored), None) => {
                    (Question::Test(range, mode), Completion::Test(done))
                }
                (Err(Refusal::NotMirrored), Some(answer)) => {
                    return done.call(answer.err().map(foreign_conflict).transpose());
                }
                (result, _) => return done.call(result),
            },
        };
        let id = shared.mirror.ask(&file, question);
        self.awaiting_mirror.insert(id, Request { owner, file, range, mode, done });
    }

    /// Completes the request that has asked this question, if it is a local one.
    pub(super) fn on_mirror_answer(
        &mut self,
        shared: &mut SharedState,
        storage: &mut Durability,
        hosts: &Hosts,
        id: QuestionId,
        answer: Result<(), Denial>,
    ) {
        if let Some(request) = self.awaiting_mirror.remove(&id) {
            self.run(shared, storage, hosts, request, Some(answer));
        }
    }

    /// Cancels the requests that wait for the mirror and pass `is_cancelled`.
    pub(super) fn cancel_requests(&mut self, is_cancelled: impl Fn(&Request) -> bool) {
        for (_, request) in self.awaiting_mirror.extract_if(.., |_, request| is_cancelled(request))
        {
            request.refuse(Refusal::Cancelled);
        }
    }

    /// Ends the local waits for this span, which the mirror has failed to lock.
    pub(super) fn refuse_waits(&mut self, table: &mut Table, span: Span<'_>, kind: FailureKind) {
        for waiter in table.waiters_for(span).collect::<Vec<_>>() {
            let Some(callbacks) = self.waiters.remove(&waiter) else { continue };
            table.end_wait(waiter);
            for callback in callbacks {
                callback.call(Err(Refusal::MirrorFailed(kind)));
            }
        }
    }

    /// Handles a signal from the table if it is about a local waiter, and returns whether it was.
    pub(super) fn on_signal(
        &mut self,
        storage: &mut Durability,
        table: &mut Table,
        signal: Signal,
    ) -> bool {
        let (Signal::Granted(waiter) | Signal::Ended(waiter)) = signal else { return false };
        let Some(callbacks) = self.waiters.remove(&waiter) else { return false };
        let finish = move |result| {
            for callback in callbacks {
                callback.call(result);
            }
        };
        if let Signal::Granted(_) = signal {
            table.accept(waiter);
            storage.call_back(Release::AfterCommit, || finish(Ok(())));
        } else {
            finish(Err(Refusal::Cancelled));
        }
        true
    }
}

fn foreign_conflict(denial: Denial) -> Result<Conflict, Refusal> {
    match denial {
        Denial::Conflict(ForeignLock { range, mode, process }) => {
            Ok(Conflict { holder: Holder::Foreign { process }, range, mode })
        }
        Denial::Failure(failure) => Err(Refusal::MirrorFailed(failure.kind)),
    }
}
