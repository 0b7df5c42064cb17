//! The mirror's work on one file, one call at a time.
//!
//! The file is first *settled*: wherever the table has changed, the coverage is made equal to the
//! union of the locks. Then the next job runs. A job covers or tests a range for a request.

use alloc::collections::{BTreeSet, VecDeque};
use core::mem;
use core::time::Duration;

use super::{Finding, Question, QuestionId};
use crate::api::mirror::{Denial, ForeignLock, Operation};
use crate::base::name::FileHandle;
use crate::base::range::{Mode, Range};
use crate::base::range_map::RangeSet;
use crate::base::time::Time;
use crate::state::table::{Span, Table};

/// The kernel announces no release, so a denied operation is repeated. The delay doubles each time.
const FIRST_RETRY: Duration = Duration::from_millis(10);
const LONGEST_RETRY_FOR_WAITERS: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(2);
/// Beyond this many changed ranges, they are replaced by one range that contains them all. That
/// bounds their memory while the back end hangs.
const MAX_CHANGED_RANGES: usize = 64;

/// What the steps of one file work on.
pub(super) struct Context<'a> {
    pub(super) name: &'a FileHandle,
    pub(super) table: &'a mut Table,
    pub(super) findings: &'a mut VecDeque<(FileHandle, Finding)>,
}

impl<'a> Context<'a> {
    fn span(&self, range: Range, mode: Mode) -> Span<'a> {
        Span { file: self.name.as_bytes(), range, mode }
    }

    fn report(&mut self, finding: Finding) {
        self.findings.push_back((self.name.clone(), finding));
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Job {
    Question(QuestionId, Question),
    /// Covers a range for the waiters in its queue.
    Wait(Range, Mode),
}

/// Why the call that the back end is working on was made.
#[derive(Debug, Clone, Copy)]
enum Purpose {
    Narrow {
        range: Range,
        from: Option<Mode>,
    },
    Retake(Range, Mode),
    /// Covers a part of the current job's range.
    Cover(Range, Mode),
    Test,
    Close,
}

#[derive(Debug, Default)]
pub(super) struct MirroredFile {
    call: Option<Purpose>,
    /// The back end has had a call since the last `Close`.
    is_open: bool,
    /// Where the coverage may differ from the union of the locks.
    changed: RangeSet,
    /// Where the table has a lock that the back end could not take.
    lost: RangeSet,
    last_cause_of_loss: Option<Denial>,
    has_failed_to_narrow: bool,
    /// While this is set, the file is not settled, as that would undo the job's earlier calls.
    current_job: Option<Job>,
    /// The current job's range is covered before this offset.
    job_offset: u64,
    jobs: VecDeque<Job>,
    /// The waits that have a job.
    waits: BTreeSet<(Range, Mode)>,
    has_denied_waits: bool,
    pub(super) is_narrowing_awaited: bool,
    pub(super) retry_at: Option<Time>,
    last_retry_delay: Duration,
}

impl MirroredFile {
    pub(super) fn push(&mut self, job: Job) {
        self.jobs.push_back(job);
    }

    pub(super) fn job_count(&self) -> usize {
        self.jobs.len() + usize::from(self.current_job.is_some())
    }

    pub(super) fn note_change(&mut self, range: Range) {
        self.changed.insert(range);
        if self.changed.len() > MAX_CHANGED_RANGES {
            let hull = self.changed.ranges().fold(range, Range::hull);
            self.changed.insert(hull);
        }
    }

    pub(super) fn note_waiter(&mut self, range: Range, mode: Mode, max_jobs: usize) {
        if self.waits.len() >= max_jobs {
            // Some of the jobs are for cancelled waits. The retry finds this waiter again.
            self.has_denied_waits = true;
        } else if self.waits.insert((range, mode)) {
            self.push(Job::Wait(range, mode));
        }
    }

    pub(super) fn has_lost_locks(&self) -> bool {
        !self.lost.is_empty()
    }

    /// Why a part of `range` could not be taken, if that is so.
    pub(super) fn cause_of_loss(&self, range: Range) -> Option<Denial> {
        self.lost.overlapping(range).next()?;
        self.last_cause_of_loss.clone()
    }

    pub(super) fn is_settled(&self) -> bool {
        self.changed.is_empty()
            && !matches!(self.call, Some(Purpose::Narrow { .. } | Purpose::Retake(..)))
    }

    pub(super) fn is_unused(&self) -> bool {
        !self.is_open && self.call.is_none() && self.jobs.is_empty() && self.retry_at.is_none()
    }

    /// Returns the next operation for the back end, if it has none yet and there is work.
    pub(super) fn step(
        &mut self,
        context: &mut Context<'_>,
        now: Time,
        may_start_jobs: bool,
    ) -> Option<Operation> {
        if self.call.is_some() {
            return None;
        }
        let (purpose, operation) = self.next_call(context, now, may_start_jobs)?;
        self.call = Some(purpose);
        self.is_open = operation != Operation::Close;
        Some(operation)
    }

    fn next_call(
        &mut self,
        context: &mut Context<'_>,
        now: Time,
        may_start_jobs: bool,
    ) -> Option<(Purpose, Operation)> {
        if let Some(job) = self.current_job {
            return self.call_for(context, job);
        }
        let is_needed = context.table.has_locks_on(context.name.as_bytes())
            || !self.jobs.is_empty()
            || self.has_denied_waits;
        if self.is_open && !is_needed {
            context.table.set_coverage(context.name, Range::ALL, None);
            *self = Self { is_narrowing_awaited: self.is_narrowing_awaited, ..Self::default() };
            return Some((Purpose::Close, Operation::Close));
        }
        if let Some(call) = self.settle(context) {
            return Some(call);
        }
        if mem::take(&mut self.is_narrowing_awaited) {
            context.report(Finding::Narrowed);
        }
        // The delay starts only now, so that retries cannot keep the jobs from running.
        self.schedule_retry(now);
        if !may_start_jobs {
            return None;
        }
        let job = self.jobs.pop_front()?;
        self.current_job = Some(job);
        self.job_offset = job.lock().0.first;
        self.call_for(context, job)
    }

    /// The call for the first changed range in which the coverage differs from the union.
    fn settle(&mut self, context: &mut Context<'_>) -> Option<(Purpose, Operation)> {
        loop {
            let changed = self.changed.ranges().next()?;
            let (uniform, needed) = context.table.union_prefix(context.name.as_bytes(), changed);
            let (range, held) = context.table.coverage_prefix(context.name, uniform);
            self.changed.remove(range);
            if let Some(mode) = needed
                && held < needed
            {
                return Some((Purpose::Retake(range, mode), Operation::Lock(range, mode)));
            }
            self.forget_loss(context, range);
            if held > needed {
                // From now on the table must grant nothing that this call takes away.
                context.table.set_coverage(context.name, range, needed);
                let operation = match needed {
                    Some(mode) => Operation::Lock(range, mode),
                    None => Operation::Unlock(range),
                };
                return Some((Purpose::Narrow { range, from: held }, operation));
            }
        }
    }

    /// The job's next call. If it needs none, the job ends.
    fn call_for(&mut self, context: &mut Context<'_>, job: Job) -> Option<(Purpose, Operation)> {
        let (range, mode) = job.lock();
        let span = context.span(range, mode);
        let is_cancelled =
            matches!(job, Job::Wait(..)) && context.table.waiters_for(span).next().is_none();
        let rest = context.span(Range { first: self.job_offset, ..range }, mode);
        let gap = if is_cancelled { None } else { context.table.first_uncovered(rest) };
        let Some(gap) = gap else {
            self.end_job(context, Ok(()));
            return None;
        };
        self.job_offset = gap.first;
        if let Job::Question(_, Question::Test(..)) = job {
            return Some((Purpose::Test, Operation::Test(range, mode)));
        }
        // A shared lock on the whole range would downgrade the exclusive locks within it.
        let part = if mode == Mode::Shared { gap } else { range };
        Some((Purpose::Cover(part, mode), Operation::Lock(part, mode)))
    }

    pub(super) fn finish_call(&mut self, context: &mut Context<'_>, result: Result<(), Denial>) {
        match (self.call.take(), result) {
            (Some(Purpose::Narrow { range, from }), Err(denial)) => {
                context.table.set_coverage(context.name, range, from);
                self.has_failed_to_narrow = true;
                if let Denial::Failure(failure) = denial {
                    context.report(Finding::Failed(failure));
                }
            }
            (Some(Purpose::Retake(range, mode)), Ok(())) => {
                context.table.set_coverage(context.name, range, Some(mode));
                self.forget_loss(context, range);
                // The other lost ranges may have been freed too.
                self.last_retry_delay = Duration::ZERO;
                context.table.retry_waiters(context.name.as_bytes(), range);
                context.report(Finding::Covered);
            }
            (Some(Purpose::Retake(range, _)), Err(denial)) => self.lose(context, range, denial),
            (Some(Purpose::Cover(range, mode)), Ok(())) => {
                if self.lost.overlapping(range).next().is_some() {
                    context.report(Finding::Covered);
                }
                context.table.set_coverage(context.name, range, Some(mode));
                // The request may have gone, or its next call may be denied.
                self.note_change(range);
            }
            (Some(Purpose::Cover(..) | Purpose::Test), result) => self.end_job(context, result),
            (Some(Purpose::Narrow { .. } | Purpose::Close) | None, _) => {}
        }
    }

    /// Notes that the coverage is sufficient in `range`.
    fn forget_loss(&mut self, context: &mut Context<'_>, range: Range) {
        if self.has_lost_locks() {
            self.lost.remove(range);
            if !self.has_lost_locks() {
                context.report(Finding::Regained);
            }
        }
    }

    /// Notes that a restored or reclaimed range could not be taken, and reports its locks once.
    fn lose(&mut self, context: &mut Context<'_>, attempted: Range, denial: Denial) {
        let mut range = attempted;
        if let Denial::Conflict(foreign) = &denial
            && let Some(common) = attempted.intersection(foreign.range)
        {
            // The bytes on each side of the foreign lock can still be protected.
            range = common;
            for rest in attempted.subtract(common).into_iter().flatten() {
                self.changed.insert(rest);
            }
        }
        if self.lost.prefix(range) != (range, Some(())) {
            for lock in context.table.locks_in(context.name.as_bytes(), range) {
                if self.lost.overlapping(lock.range).next().is_none() {
                    context.report(Finding::Lost(lock, denial.clone()));
                }
            }
            self.lost.insert(range);
        }
        self.last_cause_of_loss = Some(denial);
    }

    fn end_job(&mut self, context: &mut Context<'_>, result: Result<(), Denial>) {
        let Some(job) = self.current_job.take() else { return };
        if let Err(Denial::Failure(failure)) = &result {
            context.report(Finding::Failed(failure.clone()));
        }
        // Earlier waiters get the range before the request that has asked for it.
        if result.is_ok() && !matches!(job, Job::Question(_, Question::Test(..))) {
            context.table.retry_waiters(context.name.as_bytes(), job.lock().0);
        }
        match job {
            Job::Question(id, _) => context.report(Finding::Answer(id, result)),
            Job::Wait(range, mode) => {
                self.waits.remove(&(range, mode));
                self.has_denied_waits |= result.is_err();
                match result {
                    Ok(()) => context.report(Finding::Covered),
                    Err(Denial::Conflict(foreign)) => self.skip_waits_behind(foreign),
                    Err(Denial::Failure(failure)) => {
                        context.report(Finding::WaitFailed(range, mode, failure.kind));
                    }
                }
            }
        }
    }

    /// Leaves the waits that this lock also blocks to the next retry. A call for each of thousands
    /// would keep the file's other requests waiting.
    fn skip_waits_behind(&mut self, foreign: ForeignLock) {
        self.waits.retain(|&(range, mode)| {
            !range.overlaps(foreign.range) || mode.max(foreign.mode) == Mode::Shared
        });
        self.jobs
            .retain(|job| matches!(job, Job::Question(..)) || self.waits.contains(&job.lock()));
    }

    fn schedule_retry(&mut self, now: Time) {
        if !self.has_denied_waits && !self.has_lost_locks() && !self.has_failed_to_narrow {
            self.retry_at = None;
            if self.jobs.is_empty() {
                self.last_retry_delay = Duration::ZERO;
            }
            return;
        }
        let longest = if self.has_denied_waits { LONGEST_RETRY_FOR_WAITERS } else { LONGEST_RETRY };
        let delay = (2 * self.last_retry_delay).clamp(FIRST_RETRY, longest);
        if self.retry_at.is_none_or(|at| at > now + longest) {
            self.retry_at = Some(now + delay);
            self.last_retry_delay = delay;
        }
    }

    /// Repeats what was denied. The caller has the table name its waiters again.
    pub(super) fn retry(&mut self) {
        self.retry_at = None;
        self.has_denied_waits = false;
        if mem::take(&mut self.has_failed_to_narrow) {
            self.changed.insert(Range::ALL);
        }
        for range in self.lost.ranges() {
            self.changed.insert(range);
        }
    }
}

impl Job {
    fn lock(self) -> (Range, Mode) {
        let (Self::Wait(range, mode)
        | Self::Question(_, Question::Test(range, mode) | Question::Cover(range, mode))) = self;
        (range, mode)
    }
}
