//! Lets a run of `sm-notify` stop an earlier run that has the same source.
//!
//! A run with another source must continue, because a cluster agent starts one run for each
//! floating address. The later run creates and removes a file whose name stands for its source, and
//! the earlier run watches for that file.

use std::fs::{self, File};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use lockward_store::NfsFolder;

use super::source::Source;
use crate::nfs_utils::{directory, watch};

/// Stops the earlier runs that have this source. If this fails, both runs notify the hosts, with
/// the same state number.
pub(super) fn request(directory: &NfsFolder, source: &Source) {
    let path = directory.path().join(file_name(source));
    let signal = || {
        _ = fs::remove_file(&path);
        File::create_new(&path).and_then(|_| fs::remove_file(&path))
    };
    if signal().is_err() {
        _ = directory::with_owners_access(directory, signal);
    }
}

/// Calls `stop` when a later run has this source.
pub(super) fn on_request(directory: &NfsFolder, source: &Source, stop: impl Fn() + Send + 'static) {
    watch::creation(directory.path(), file_name(source).into(), stop);
}

fn file_name(source: &Source) -> String {
    let hash = BuildHasherDefault::<DefaultHasher>::default()
        .hash_one((source.name(), source.addresses()));
    format!(".lockward-takeover-{hash:016x}")
}
