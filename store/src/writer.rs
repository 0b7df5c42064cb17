//! The thread that commits, so that no event loop waits for a disk.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

use lockward_core::{Change, Input, Write, WriteId};

use crate::{Error, Store, delete_all};

const VERIFY_EVERY: Duration = Duration::from_secs(1);
/// Bounds how long the first write of a group waits for the rest.
const LARGEST_GROUP: usize = 10_000;

/// Commits writes in order. Those that arrive during one commit share the next, and its sync.
///
/// Dropping it waits for the writes that were submitted, and closes the store.
#[derive(Debug)]
pub struct Writer {
    running: Option<(Sender<Write>, JoinHandle<()>)>,
}

impl Writer {
    /// Starts the thread. After each commit it gives `report` the input for the machine:
    /// [`Input::Stored`] or [`Input::StoreFailed`]. If the store has lost confirmed commits, it
    /// also gives [`Input::StoreRolledBack`].
    pub fn spawn(
        store: impl Store,
        report: impl FnMut(Input<'static>) + Send + 'static,
    ) -> io::Result<Self> {
        let (sender, writes) = mpsc::channel();
        let builder = thread::Builder::new().name("lockward-store".into());
        let committer = Committer { store, report, failing: false };
        let thread = builder.spawn(move || committer.commit_in_groups(&writes))?;
        Ok(Self { running: Some((sender, thread)) })
    }

    /// Queues a write, without blocking.
    pub fn submit(&self, write: Write) {
        if let Some((sender, _)) = &self.running {
            // Only a panic ends the thread. The write is then never confirmed, which is safe.
            _ = sender.send(write);
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Some((sender, thread)) = self.running.take() {
            drop(sender);
            _ = thread.join();
        }
    }
}

struct Committer<S, R> {
    store: S,
    report: R,
    failing: bool,
}

impl<S: Store, R: FnMut(Input<'static>)> Committer<S, R> {
    fn commit_in_groups(mut self, writes: &Receiver<Write>) {
        loop {
            match writes.recv_timeout(VERIFY_EVERY) {
                Ok(first) => {
                    self.commit_group(
                        [first].into_iter().chain(writes.try_iter().take(LARGEST_GROUP)),
                    );
                }
                Err(RecvTimeoutError::Timeout) => self.verify(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn commit_group(&mut self, writes: impl Iterator<Item = Write>) {
        let (mut changes, mut ends) = (Vec::new(), Vec::new());
        for write in writes {
            if write.replaces_all() {
                self.commit(&mem::take(&mut changes), 0, &mem::take(&mut ends));
                self.replace_all(write);
            } else {
                let id = write.id();
                changes.extend(write.into_changes());
                ends.push((id, changes.len()));
            }
        }
        self.commit(&changes, 0, &ends);
    }

    /// Commits the writes that begin at `start` in `changes`, and end where `ends` says.
    fn commit(&mut self, changes: &[Change], start: usize, ends: &[(WriteId, usize)]) {
        let Some(&(last, end)) = ends.last() else { return };
        match self.store.commit(&changes[start..end]) {
            // The other writes of the group must not fail with the one that it is about.
            Err(Error::Obstructed { .. }) if ends.len() > 1 => {
                let (earlier, later) = ends.split_at(ends.len() / 2);
                self.commit(changes, start, earlier);
                self.commit(changes, earlier[earlier.len() - 1].1, later);
            }
            result => self.report_commit(last, result),
        }
    }

    fn replace_all(&mut self, write: Write) {
        let id = write.id();
        let result = delete_all(&mut self.store).and_then(|mut changes| {
            changes.extend(write.into_changes());
            self.store.commit(&changes)
        });
        self.report_commit(id, result);
    }

    /// Other errors are left to the next commit, as nothing needs the store at present.
    fn verify(&mut self) {
        if let Err(error @ Error::RolledBack { .. }) = self.store.verify() {
            self.report_rollback(&error);
        }
    }

    fn report_rollback(&mut self, error: &Error) {
        tracing::warn!("{error}");
        (self.report)(Input::StoreRolledBack);
    }

    fn report_commit(&mut self, last: WriteId, result: Result<(), Error>) {
        match &result {
            Err(error @ Error::RolledBack { .. }) => self.report_rollback(error),
            Err(error @ Error::Obstructed { .. }) => tracing::error!("{error}"),
            Err(error) if !mem::replace(&mut self.failing, true) => {
                tracing::error!("{error}; what must be stored is refused until a write succeeds");
            }
            Ok(()) if mem::take(&mut self.failing) => tracing::info!("the store works again"),
            _ => {}
        }
        (self.report)(if result.is_ok() { Input::Stored(last) } else { Input::StoreFailed(last) });
    }
}
