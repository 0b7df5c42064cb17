//! Uses inotify to see the changes that `sm-notify` makes in the state directory.

use std::ffi::OsString;
use std::path::Path;
use std::thread;
use std::time::Duration;

use lockward_store::NfsFolder;
use nix::errno::Errno;
use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify, InotifyEvent};

/// The pause after each report, so that a burst of changes causes only one more.
const PAUSE: Duration = Duration::from_millis(50);

/// Calls `report` with the state number, now and whenever another program has written it.
pub(super) fn state(directory: NfsFolder, report: impl Fn(i32) + Send + 'static) {
    let path = directory.path().to_owned();
    let written = AddWatchFlags::IN_MOVED_TO | AddWatchFlags::IN_CLOSE_WRITE;
    watch(&path, written, Files::Visible, move || {
        if let Ok(Some(state)) = directory.state_number() {
            report(state);
        }
    });
}

/// Calls `report` now, and whenever records have been moved out of `sm`.
pub(super) fn retirement(directory: &NfsFolder, report: impl Fn() + Send + 'static) {
    watch(&directory.path().join("sm"), AddWatchFlags::IN_MOVED_FROM, Files::Visible, report);
}

/// Calls `report` whenever the file `name` is created.
pub(super) fn creation(directory: &Path, name: OsString, report: impl Fn() + Send + 'static) {
    watch(directory, AddWatchFlags::IN_CREATE, Files::Named(name), report);
}

enum Files {
    /// All but dot files, which are temporary files that have not been renamed into place yet.
    /// These are also reported once at the start, because they may just have changed.
    Visible,
    Named(OsString),
}

fn watch(
    directory: &Path,
    changes: AddWatchFlags,
    files: Files,
    report: impl Fn() + Send + 'static,
) {
    let reports_at_start = matches!(files, Files::Visible);
    let is_relevant = move |event: &InotifyEvent| match &files {
        Files::Visible => {
            !event.name.as_ref().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
        }
        Files::Named(name) => event.name.as_ref() == Some(name),
    };
    let start = || -> anyhow::Result<()> {
        let inotify = Inotify::init(InitFlags::IN_CLOEXEC)?;
        inotify.add_watch(directory, changes)?;
        if reports_at_start {
            report();
        }
        thread::Builder::new().name("watch".into()).spawn(move || {
            loop {
                match inotify.read_events() {
                    Ok(events) if events.iter().any(&is_relevant) => {
                        report();
                        thread::sleep(PAUSE);
                    }
                    Ok(_) | Err(Errno::EINTR) => {}
                    Err(_) => break,
                }
            }
        })?;
        Ok(())
    };
    if let Err(error) = start() {
        tracing::warn!(
            "cannot watch {} ({error}), so a later sm-notify will go unnoticed",
            directory.display()
        );
    }
}
