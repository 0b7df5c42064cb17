//! A thread pool for blocking work, in which a slow job does not delay the others.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use std::{fmt, io, thread};

/// How many jobs can block at once before the next job has to wait. This is twice the number that
/// remote peers can start by default, which leaves room for local work.
const MAX_THREADS: usize = 512;
const STACK_BYTES: usize = 512 << 10;
const IDLE_TIMEOUT: Duration = Duration::from_secs(1);

type Job = Box<dyn FnOnce() + Send>;

#[derive(Default)]
struct Pool {
    jobs: VecDeque<Job>,
    threads: usize,
    /// The number of threads that are not running a job.
    idle: usize,
}

/// A thread pool that starts threads on demand. A thread exits after a short idle time.
#[derive(Clone, Default)]
pub struct Workers(Arc<Shared>);

#[derive(Default)]
struct Shared {
    pool: Mutex<Pool>,
    job_queued: Condvar,
}

impl Workers {
    fn pool(&self) -> MutexGuard<'_, Pool> {
        self.0.pool.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Queues `job`. If the pool has no thread and cannot start one, this drops the job and fails.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) -> io::Result<()> {
        let mut pool = self.pool();
        match self.ensure_idle_thread(&mut pool) {
            Err(error) if pool.threads == 0 => return Err(error),
            _ => pool.jobs.push_back(Box::new(job)),
        }
        self.0.job_queued.notify_one();
        Ok(())
    }

    /// Starts a thread if none is idle. A worker also calls this when it leaves jobs in the queue,
    /// so the pool grows one thread at a time, and a burst of quick jobs needs only a few threads.
    fn ensure_idle_thread(&self, pool: &mut Pool) -> io::Result<()> {
        if pool.idle == 0 && pool.threads < MAX_THREADS {
            let workers = self.clone();
            let thread = thread::Builder::new().stack_size(STACK_BYTES);
            thread.name("lockward-worker".into()).spawn(move || workers.work())?;
            pool.threads += 1;
            pool.idle += 1;
        }
        Ok(())
    }

    fn work(&self) {
        let mut pool = self.pool();
        loop {
            let waited = self
                .0
                .job_queued
                .wait_timeout_while(pool, IDLE_TIMEOUT, |pool| pool.jobs.is_empty());
            pool = waited.unwrap_or_else(PoisonError::into_inner).0;
            pool.idle -= 1;
            let Some(job) = pool.jobs.pop_front() else { break };
            if !pool.jobs.is_empty() {
                _ = self.ensure_idle_thread(&mut pool);
            }
            drop(pool);
            job();
            pool = self.pool();
            pool.idle += 1;
        }
        pool.threads -= 1;
    }
}

impl fmt::Debug for Workers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Workers").finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Barrier, mpsc};

    use super::*;

    #[test]
    fn jobs_that_block_delay_no_other() {
        let workers = Workers::default();
        let barrier = Arc::new(Barrier::new(100));
        let (done, results) = mpsc::channel();
        for _ in 0..100 {
            let barrier = barrier.clone();
            let done = done.clone();
            workers.run(move || done.send(barrier.wait().is_leader()).unwrap()).unwrap();
        }
        let ended = (0..100).map(|_| results.recv_timeout(Duration::from_secs(30)).unwrap());
        assert_eq!(ended.filter(|&leader| leader).count(), 1);
    }
}
