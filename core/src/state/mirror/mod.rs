//! Keeps the back end's locks on the real files equal to the union of the table's locks.
//!
//! The safety rule is that the back end holds at least what any owner has been granted:
//!
//! - The table grants only within its coverage, and the coverage grows only once the back end has
//!   confirmed a lock.
//! - The coverage shrinks before the back end is asked to unlock, and never below the union.
//!
//! Restored and reclaimed locks break that rule until they have been taken again, so they come
//! before all other work. `file` has the steps for one file, and this module schedules the files.

mod file;

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, BTreeSet, VecDeque};
use core::fmt;
use core::time::Duration;

use self::file::{Context, Job, MirroredFile};
use super::table::{LockSummary, MirrorNeed, Span, Table};
use crate::api::limits::{Limit, Limits};
use crate::api::mirror::{Call, Denial, Failure, FailureKind, Report};
use crate::base::name::FileHandle;
use crate::base::range::{Mode, Range};
use crate::base::time::{Time, earliest};

/// New locks wait for at most this long while the restored locks are taken again. After that a file
/// that hangs delays only its own requests.
const MAX_RESTORE_TIME: Duration = Duration::from_secs(5);

pub(crate) type BackEnd = Box<dyn FnMut(Call) + Send>;

/// What a request needs to know from the back end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Question {
    Test(Range, Mode),
    /// After `Ok` the range is covered. The coverage lasts only until the next [`Mirror::poll`],
    /// unless the table has a lock there by then.
    Cover(Range, Mode),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct QuestionId(u64);

/// Something about one file that the server must pass on.
#[derive(Debug)]
pub(crate) enum Finding {
    Answer(QuestionId, Result<(), Denial>),
    /// The waiters for this range and mode cannot be granted, because the back end has failed.
    WaitFailed(Range, Mode, FailureKind),
    /// The releases before [`Mirror::report_narrowing`] have reached the real file, or have failed.
    Narrowed,
    /// The back end has taken a range for waiters, or a restored or reclaimed range. Grants may be due.
    Covered,
    Lost(LockSummary, Denial),
    /// Every lock that was lost has been taken again, or has been released.
    Regained,
    Failed(Failure),
}

#[derive(Default)]
pub(crate) struct Mirror {
    back_end: Option<BackEnd>,
    max_wait_jobs: usize,
    files: BTreeMap<FileHandle, MirroredFile>,
    /// The files that may have a next step.
    ready: BTreeSet<FileHandle>,
    retries: BTreeSet<(Time, FileHandle)>,
    unprotected: BTreeSet<FileHandle>,
    /// The files that had locks when the mirror started, and have not had one attempt at each.
    restoring: BTreeSet<FileHandle>,
    restoring_until: Option<Time>,
    findings: VecDeque<(FileHandle, Finding)>,
    last_question: u64,
}

impl Mirror {
    /// Starts to mirror the table, beginning with the locks that it already has.
    pub(crate) fn start(
        &mut self,
        now: Time,
        limits: &Limits,
        table: &mut Table,
        back_end: BackEnd,
    ) {
        self.back_end = Some(back_end);
        self.max_wait_jobs = limits[Limit::WaitersPerFile];
        table.start_mirroring();
        for name in table.files() {
            let name = FileHandle::new(name);
            self.file(&name).note_change(Range::ALL);
            self.restoring.insert(name);
            self.restoring_until = Some(now + MAX_RESTORE_TIME);
        }
    }

    pub(crate) fn report(&self) -> Option<Report> {
        self.back_end.as_ref()?;
        Some(Report { files: self.files.len(), unprotected_files: self.unprotected.len() })
    }

    /// The file's state, which is about to change.
    fn file(&mut self, name: &FileHandle) -> &mut MirroredFile {
        self.ready.insert(name.clone());
        self.files.entry(name.clone()).or_default()
    }

    /// Queues a question, which gets one [`Finding::Answer`].
    pub(crate) fn ask(&mut self, name: &FileHandle, question: Question) -> QuestionId {
        self.last_question += 1;
        let id = QuestionId(self.last_question);
        self.file(name).push(Job::Question(id, question));
        id
    }

    /// Asks for a [`Finding::Narrowed`].
    pub(crate) fn report_narrowing(&mut self, name: &FileHandle) {
        self.file(name).is_narrowing_awaited = true;
    }

    /// Takes the back end's result.
    pub(crate) fn finish_call(
        &mut self,
        table: &mut Table,
        call: Call,
        result: Result<(), Denial>,
    ) {
        // An added lock must be compared with what was lost before this result.
        self.take_needs(table);
        let name = &call.file;
        let Some(file) = self.files.get_mut(name) else { return };
        file.finish_call(&mut Context { name, table, findings: &mut self.findings }, result);
        self.ready.insert(call.file);
    }

    /// Makes the calls that are due, and returns the next finding. Act on each finding before the
    /// next call of this method.
    #[inline]
    pub(crate) fn poll(&mut self, now: Time, table: &mut Table) -> Option<(FileHandle, Finding)> {
        self.back_end.as_ref()?;
        loop {
            self.take_needs(table);
            if let Some(finding) = self.findings.pop_front() {
                return Some(finding);
            }
            let name = self.ready.pop_first()?;
            self.step(now, table, name);
        }
    }

    fn take_needs(&mut self, table: &mut Table) {
        let max_wait_jobs = self.max_wait_jobs;
        for (name, need) in table.take_mirror_needs() {
            let file = self.file(&name);
            match need {
                MirrorNeed::Removed(range) => file.note_change(range),
                MirrorNeed::Waiter(range, mode) => file.note_waiter(range, mode, max_wait_jobs),
                MirrorNeed::Added(lock) => {
                    file.note_change(lock.range);
                    let span = Span { file: name.as_bytes(), range: lock.range, mode: lock.mode };
                    if let Some(cause) = file.cause_of_loss(lock.range)
                        && !table.is_covered(span)
                    {
                        self.findings.push_back((name, Finding::Lost(lock, cause)));
                    }
                }
            }
        }
    }

    fn step(&mut self, now: Time, table: &mut Table, name: FileHandle) {
        let Some(file) = self.files.get_mut(&name) else { return };
        let old_retry = file.retry_at;
        let jobs_before = file.job_count();
        let context = &mut Context { name: &name, table, findings: &mut self.findings };
        let operation = file.step(context, now, self.restoring_until.is_none());
        if file.retry_at != old_retry {
            if let Some(at) = old_retry {
                self.retries.remove(&(at, name.clone()));
            }
            self.retries.extend(file.retry_at.map(|at| (at, name.clone())));
        }
        if file.has_lost_locks() {
            self.unprotected.insert(name.clone());
        } else {
            self.unprotected.remove(&name);
        }
        let is_restored = file.is_settled() && self.restoring.remove(&name);
        if operation.is_none() && file.job_count() < jobs_before {
            // A job has ended. Its request must run before the file's next step.
            self.ready.insert(name.clone());
        } else if file.is_unused() {
            self.files.remove(&name);
        }
        if is_restored && self.restoring.is_empty() {
            self.end_restoring();
        }
        if let (Some(operation), Some(back_end)) = (operation, &mut self.back_end) {
            back_end(Call { file: name, operation });
        }
    }

    fn end_restoring(&mut self) {
        self.restoring.clear();
        self.restoring_until = None;
        self.ready.extend(self.files.keys().cloned());
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        earliest([self.restoring_until, self.retries.first().map(|&(at, _)| at)])
    }

    pub(crate) fn on_timer(&mut self, now: Time, table: &mut Table) {
        if self.restoring_until.is_some_and(|until| until <= now) {
            self.end_restoring();
        }
        if self.files.is_empty() && self.findings.is_empty() {
            // Empty collections keep memory.
            let Self { max_wait_jobs, last_question, .. } = *self;
            *self = Self {
                back_end: self.back_end.take(),
                max_wait_jobs,
                last_question,
                ..Self::default()
            };
        }
        while self.retries.first().is_some_and(|&(at, _)| at <= now)
            && let Some((_, name)) = self.retries.pop_first()
        {
            self.file(&name).retry();
            table.retry_waiters(name.as_bytes(), Range::ALL);
        }
    }
}

impl fmt::Debug for Mirror {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Mirror").field("files", &self.files).finish_non_exhaustive()
    }
}
