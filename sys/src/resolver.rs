//! Name look-up on threads, since the system's resolver blocks.

use std::collections::VecDeque;
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;

/// So many names can be slow at once before another has to wait.
const MAX_THREADS: usize = 64;

type Job = (String, Box<dyn FnOnce(Vec<IpAddr>) + Send>);

#[derive(Default)]
struct Pool {
    jobs: VecDeque<Job>,
    threads: usize,
}

/// Starts threads as they are needed. Each ends when no name is left.
#[derive(Clone, Default)]
pub(crate) struct Resolver(Arc<Mutex<Pool>>);

impl Resolver {
    fn pool(&self) -> MutexGuard<'_, Pool> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `answer` gets no addresses if the look-up fails.
    pub(crate) fn resolve(&self, name: String, answer: impl FnOnce(Vec<IpAddr>) + Send + 'static) {
        let mut pool = self.pool();
        pool.jobs.push_back((name, Box::new(answer)));
        if pool.threads == MAX_THREADS {
            return;
        }
        let resolver = self.clone();
        match thread::Builder::new().name("lockward-resolve".into()).spawn(move || resolver.work())
        {
            Ok(_) => pool.threads += 1,
            Err(_) if pool.threads > 0 => {}
            Err(_) => pool.jobs.drain(..).for_each(|(_, answer)| answer(Vec::new())),
        }
    }

    fn work(&self) {
        while let Some((name, answer)) = self.next_job() {
            let found = (name.as_str(), 0).to_socket_addrs().into_iter().flatten();
            answer(found.map(|address| address.ip()).collect());
        }
    }

    fn next_job(&self) -> Option<Job> {
        let mut pool = self.pool();
        let job = pool.jobs.pop_front();
        pool.threads -= usize::from(job.is_none());
        job
    }
}
