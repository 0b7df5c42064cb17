//! Telling systemd how the server is. Without systemd, none of this does anything.

use std::thread;

use sd_notify::NotifyState;

/// Also feeds the watchdog, for as long as no machine's loop hangs. A failing store does not
/// stop that, since a restart would mend nothing and cost every client a grace period.
pub(crate) fn ready(wait_for_event_loop: impl Fn() + Send + 'static) -> anyhow::Result<()> {
    notify(NotifyState::Ready);
    if let Some(pause) = sd_notify::watchdog_enabled().map(|limit| limit / 3) {
        thread::Builder::new().name("watchdog".into()).spawn(move || {
            loop {
                wait_for_event_loop();
                notify(NotifyState::Watchdog);
                thread::sleep(pause);
            }
        })?;
    }
    Ok(())
}

pub(crate) fn stopping() {
    notify(NotifyState::Stopping);
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::debug!("cannot reach systemd: {error}");
    }
}
