//! Readiness, shutdown and watchdog notifications for systemd. They do nothing without systemd.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;

use sd_notify::NotifyState;

/// The pings to systemd's watchdog end when this is dropped.
#[must_use]
pub(crate) struct Watchdog {
    _alive: Sender<()>,
}

/// Tells systemd that the service is ready, and starts a thread that pings its watchdog.
///
/// Each ping waits for `wait_for_event_loop` to return, so a hung event loop causes a restart. A
/// failing store does not, because a restart would not fix the store and would cost every client a
/// grace period.
pub(crate) fn ready(wait_for_event_loop: impl Fn() + Send + 'static) -> anyhow::Result<Watchdog> {
    notify(NotifyState::Ready);
    let (alive, dropped) = mpsc::channel();
    if let Some(interval) = sd_notify::watchdog_enabled().map(|timeout| timeout / 3) {
        thread::Builder::new().name("watchdog".into()).spawn(move || {
            loop {
                wait_for_event_loop();
                notify(NotifyState::Watchdog);
                if dropped.recv_timeout(interval) != Err(RecvTimeoutError::Timeout) {
                    return;
                }
            }
        })?;
    }
    Ok(Watchdog { _alive: alive })
}

pub(crate) fn stopping() {
    notify(NotifyState::Stopping);
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::debug!("cannot reach systemd: {error}");
    }
}
