//! The handles through which each file was locked, where they differ from the file's name in the
//! table.
//!
//! A release must find its file without asking anybody, so these handles are kept, and stored, for
//! as long as the file has any entry.

use alloc::boxed::Box;
use alloc::collections::BTreeMap;
use alloc::vec::Vec;

use smallvec::SmallVec;

use super::Table;
use super::ids::FileId;
use crate::api::limits::Limit;

/// A handle that the store must now have, or must no longer have.
#[derive(Debug)]
pub(crate) struct HandleChange {
    pub(crate) handle: Box<[u8]>,
    pub(crate) file: Box<[u8]>,
    pub(crate) is_added: bool,
}

#[derive(Debug, Default)]
pub(super) struct Handles {
    /// A handle has several files only if a gate has changed its answer while locks were held.
    files_by_handle: BTreeMap<Box<[u8]>, SmallVec<[FileId; 2]>>,
    handles_by_file: BTreeMap<FileId, Vec<Box<[u8]>>>,
    len: usize,
}

impl Handles {
    fn files_of(&self, handle: &[u8]) -> &[FileId] {
        self.files_by_handle.get(handle).map_or(&[], SmallVec::as_slice)
    }

    pub(super) fn of_file(&self, file: FileId) -> &[Box<[u8]>] {
        self.handles_by_file.get(&file).map_or(&[], Vec::as_slice)
    }

    /// Returns whether the handle is new for this file.
    pub(super) fn insert(&mut self, handle: &[u8], file: FileId) -> bool {
        if self.files_of(handle).contains(&file) {
            return false;
        }
        self.files_by_handle.entry(handle.into()).or_default().push(file);
        self.handles_by_file.entry(file).or_default().push(handle.into());
        self.len += 1;
        true
    }

    /// Removes and returns all of a file's handles.
    pub(super) fn remove_file(&mut self, file: FileId) -> Vec<Box<[u8]>> {
        let handles = self.handles_by_file.remove(&file).unwrap_or_default();
        self.len -= handles.len();
        for handle in &handles {
            let Some(files) = self.files_by_handle.get_mut(handle) else { continue };
            files.retain(|other| *other != file);
            if files.is_empty() {
                self.files_by_handle.remove(handle);
            }
        }
        handles
    }
}

impl Table {
    /// Whether there is any lock, waiter or share on the file.
    pub(crate) fn has_file(&self, file: &[u8]) -> bool {
        self.registry.find_file(file).is_some()
    }

    pub(crate) fn file_count(&self) -> usize {
        self.registry.file_count()
    }

    /// The name of each file that has a lock, waiter or share.
    pub(crate) fn files(&self) -> impl Iterator<Item = &[u8]> {
        self.registry.file_names()
    }

    /// Whether the handle is a file's name in the table, or a file was locked through it.
    pub(crate) fn is_handle_in_use(&self, handle: &[u8]) -> bool {
        self.has_file(handle) || !self.registry.handles.files_of(handle).is_empty()
    }

    /// The files with another name that were locked through this handle.
    pub(crate) fn files_locked_through(&self, handle: &[u8]) -> impl Iterator<Item = &[u8]> {
        let files = self.registry.handles.files_of(handle);
        files.iter().map(|&file| self.registry.file_name(file))
    }

    /// The file with another name that `handle` stands for, unless the table has a file named
    /// `handle`.
    pub(crate) fn other_name_of(&self, handle: &[u8]) -> Option<&[u8]> {
        let file = self.files_locked_through(handle).next()?;
        if self.has_file(handle) { None } else { Some(file) }
    }

    /// The handles through which a file was locked, other than its name.
    pub(crate) fn handles_of(&self, file: &[u8]) -> &[Box<[u8]>] {
        self.registry.find_file(file).map_or(&[], |file| self.registry.handles.of_file(file))
    }

    /// Each remembered handle, with the name of its file.
    pub(crate) fn handles(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.registry.handles.handles_by_file.iter().flat_map(move |(&file, handles)| {
            handles.iter().map(move |handle| (&**handle, self.registry.file_name(file)))
        })
    }

    /// Checks that [`Self::remember_handle`] would stay within [`Limit::FileHandles`].
    pub(crate) fn check_room_for_handle(&self, handle: &[u8], file: &[u8]) -> Result<(), Limit> {
        let handles = &self.registry.handles;
        let spare = (handles.len + 1).saturating_sub(self.file_count());
        let Err(limit) = self.registry.limits().check(Limit::FileHandles, spare) else {
            return Ok(());
        };
        match self.registry.find_file(file) {
            Some(id) if handle != file && !handles.files_of(handle).contains(&id) => Err(limit),
            _ => Ok(()),
        }
    }

    /// Remembers that `file` was locked through `handle`. Returns false, and remembers nothing, if
    /// the table does not have the file.
    pub(crate) fn remember_handle(&mut self, handle: &[u8], file: &[u8]) -> bool {
        let Some(id) = self.registry.find_file(file) else { return false };
        self.registry.add_handle(handle, id);
        true
    }

    pub(crate) fn take_handle_changes(&mut self) -> Vec<HandleChange> {
        self.registry.take_handle_changes()
    }
}
