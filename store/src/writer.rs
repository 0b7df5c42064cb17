//! Group commit on a background thread, so that no event loop waits for a disk.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;
use std::{io, mem};

use lockward_core::{Change, Input, Write, WriteId};

use crate::{Error, Store, delete_all};

const VERIFY_INTERVAL: Duration = Duration::from_secs(1);
/// The most queued writes that join one group. It limits how long the first write waits for the
/// rest.
const MAX_GROUP_WRITES: usize = 10_000;

/// Commits writes in order, with group commit: the writes that arrive during one commit share the
/// next commit and its sync.
///
/// Dropping the writer waits for the submitted writes, and closes the store.
#[derive(Debug)]
pub struct Writer {
    running: Option<Running>,
}

#[derive(Debug)]
struct Running {
    sender: Sender<Write>,
    thread: JoinHandle<()>,
}

impl Writer {
    /// Starts the commit thread. After each commit it calls `report` with the input for the
    /// machine: [`Input::Stored`] or [`Input::StoreFailed`]. If the store has lost acknowledged
    /// commits, it also reports [`Input::StoreRolledBack`].
    pub fn spawn(
        store: impl Store,
        report: impl FnMut(Input<'static>) + Send + 'static,
    ) -> io::Result<Self> {
        let (sender, writes) = mpsc::channel();
        let builder = thread::Builder::new().name("lockward-store".into());
        let committer = Committer { store, report, failing: false };
        let thread = builder.spawn(move || committer.commit_in_groups(&writes))?;
        Ok(Self { running: Some(Running { sender, thread }) })
    }

    /// Queues a write, without blocking.
    pub fn submit(&self, write: Write) {
        if let Some(Running { sender, .. }) = &self.running {
            // Only a panic ends the thread. The write is then never acknowledged, which is safe.
            _ = sender.send(write);
        }
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        if let Some(Running { sender, thread }) = self.running.take() {
            drop(sender);
            _ = thread.join();
        }
    }
}

/// Where one write ends among the concatenated changes of its group.
#[derive(Clone, Copy)]
struct WriteEnd {
    id: WriteId,
    end: usize,
}

struct Committer<S, R> {
    store: S,
    report: R,
    /// A failure has been logged, and no commit has succeeded since.
    failing: bool,
}

impl<S: Store, R: FnMut(Input<'static>)> Committer<S, R> {
    fn commit_in_groups(mut self, writes: &Receiver<Write>) {
        loop {
            match writes.recv_timeout(VERIFY_INTERVAL) {
                Ok(first) => {
                    self.commit_group(
                        [first].into_iter().chain(writes.try_iter().take(MAX_GROUP_WRITES)),
                    );
                }
                Err(RecvTimeoutError::Timeout) => self.verify(),
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn commit_group(&mut self, writes: impl Iterator<Item = Write>) {
        let mut changes = Vec::new();
        let mut ends = Vec::new();
        for write in writes {
            if write.replaces_all() {
                self.commit(&mem::take(&mut changes), 0, &mem::take(&mut ends));
                self.replace_all(write);
            } else {
                let id = write.id();
                changes.extend(write.into_changes());
                ends.push(WriteEnd { id, end: changes.len() });
            }
        }
        self.commit(&changes, 0, &ends);
    }

    /// Commits the writes in `ends` together. Their changes begin at `changes[start]`.
    fn commit(&mut self, changes: &[Change], start: usize, ends: &[WriteEnd]) {
        let Some(&WriteEnd { id: last, end }) = ends.last() else { return };
        match self.store.commit(&changes[start..end]) {
            // One record cannot be written. Bisect the group, so that only the write of that record
            // fails.
            Err(Error::Obstructed { .. }) if ends.len() > 1 => {
                let (earlier, later) = ends.split_at(ends.len() / 2);
                self.commit(changes, start, earlier);
                self.commit(changes, earlier[earlier.len() - 1].end, later);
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

    /// Checks for a rollback. Other errors are left for the next commit, since nothing needs the
    /// store now.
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
            Err(error) if !self.failing => {
                self.failing = true;
                tracing::error!(
                    "{error}; requests that need the store are refused until a write succeeds"
                );
            }
            Ok(()) if self.failing => {
                self.failing = false;
                tracing::info!("the store works again");
            }
            _ => {}
        }
        (self.report)(if result.is_ok() { Input::Stored(last) } else { Input::StoreFailed(last) });
    }
}
