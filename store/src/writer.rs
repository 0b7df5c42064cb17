//! The thread that commits, so that no event loop waits for a disk.

use std::io;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{self, JoinHandle};

use lockward_core::{Input, Write};

use crate::Store;

/// Commits writes in order. Those that arrive during one commit share the next, and its sync.
///
/// Dropping it waits for the writes that were submitted, and closes the store.
#[derive(Debug)]
pub struct Writer {
    running: Option<(Sender<Write>, JoinHandle<()>)>,
}

impl Writer {
    /// Starts the thread. After each commit it gives `report` the input for the machine:
    /// [`Input::Stored`] or [`Input::StoreFailed`].
    pub fn spawn(
        store: impl Store,
        report: impl FnMut(Input<'static>) + Send + 'static,
    ) -> io::Result<Self> {
        let (sender, writes) = mpsc::channel();
        let builder = thread::Builder::new().name("lockward-store".into());
        let thread = builder.spawn(move || commit_in_groups(store, &writes, report))?;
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

fn commit_in_groups(
    mut store: impl Store,
    writes: &Receiver<Write>,
    mut report: impl FnMut(Input<'static>),
) {
    /// Bounds how long the first write of a group waits for the rest.
    const LARGEST_GROUP: usize = 10_000;
    let mut failing = false;
    while let Ok(first) = writes.recv() {
        let (mut last, mut changes) = (first.id(), first.into_changes());
        for write in writes.try_iter().take(LARGEST_GROUP) {
            last = write.id();
            changes.extend(write.into_changes());
        }
        let result = store.commit(&changes);
        match &result {
            Err(error) if !failing => {
                tracing::error!("{error}; new hosts are refused until a write succeeds");
            }
            Ok(()) if failing => tracing::info!("the store works again"),
            _ => {}
        }
        failing = result.is_err();
        report(if failing { Input::StoreFailed(last) } else { Input::Stored(last) });
    }
}
