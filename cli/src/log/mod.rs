//! Writes a state machine's events to the log, with a rate limit so that no peer can flood it.

#[cfg(feature = "cli")]
mod cluster;
mod entry;
#[cfg(feature = "logger")]
mod setup;

use std::collections::HashMap;
use std::fmt;
use std::time::{Duration, Instant};

use lockward_core::Limit;
use tracing::Level;
use tracing::field::display;
use tracing::level_filters::LevelFilter;

use self::entry::Entry;
pub(crate) use self::entry::identity_advice;
#[cfg(feature = "logger")]
pub(crate) use self::setup::{LogFormat, init};
#[cfg(feature = "cli")]
pub(crate) use self::setup::{LogLevel, message_only};

/// The most lines that are written for each kind of event in one [`PERIOD`].
const BURST: u64 = 20;
const PERIOD: Duration = Duration::from_secs(60);

/// An event of any state machine that can be logged.
pub(crate) trait Loggable: fmt::Display + Clone + Send + 'static {
    fn entry(&self) -> Entry;

    /// What the operator can do about the event.
    fn advice(&self) -> Option<String>;
}

pub(crate) fn is_wanted(event: &impl Loggable) -> bool {
    event.entry().level <= LevelFilter::current()
}

#[derive(Debug, Default)]
pub(crate) struct Log {
    periods: HashMap<RateLimitKey, Period>,
    /// How many dropped events the log has reported so far.
    reported_missed: u64,
    reported_missed_at: Option<Instant>,
}

/// Events with the same key share one rate limit.
#[derive(Debug, PartialEq, Eq, Hash)]
struct RateLimitKey {
    kind: &'static str,
    limit: Option<Limit>,
}

#[derive(Debug)]
struct Period {
    began: Instant,
    events: u64,
}

impl Log {
    /// Logs `event`. `missed` is the total number of events that were dropped because the log could
    /// not keep up.
    pub(crate) fn write(&mut self, event: &impl Loggable, missed: u64) {
        if missed > self.reported_missed
            && self.reported_missed_at.is_none_or(|at| at.elapsed() >= PERIOD)
        {
            let count = missed - self.reported_missed;
            tracing::warn!("the log could not keep up, and {count} event(s) were dropped");
            self.reported_missed = missed;
            self.reported_missed_at = Some(Instant::now());
        }
        let Entry { level, kind, limit, peer } = event.entry();
        let peer = peer.map(display);
        if level < Level::DEBUG
            && let Some(remark) = self.admit(RateLimitKey { kind, limit })
        {
            let advice = event.advice().map(|advice| format!("; {advice}")).unwrap_or_default();
            match level {
                Level::WARN => tracing::warn!(event = kind, peer, "{event}{remark}{advice}"),
                _ => tracing::info!(event = kind, peer, "{event}{remark}{advice}"),
            }
        } else {
            // Events over the rate limit still appear in a debug log.
            tracing::debug!(event = kind, peer, "{event}");
        }
    }

    /// Counts an event against its rate limit. Returns `None` if it is over the limit, and
    /// otherwise a remark about suppressed events to append to its line, which is usually empty.
    fn admit(&mut self, key: RateLimitKey) -> Option<String> {
        let now = Instant::now();
        let period = self.periods.entry(key).or_insert(Period { began: now, events: 0 });
        let mut suppressed = 0;
        if now - period.began >= PERIOD {
            suppressed = period.events.saturating_sub(BURST);
            *period = Period { began: now, events: 0 };
        }
        period.events += 1;
        if suppressed > 0 {
            return Some(format!(" ({suppressed} similar message(s) were suppressed)"));
        }
        match period.events {
            ..BURST => Some(String::new()),
            BURST => Some(" (similar messages are suppressed for up to a minute)".into()),
            _ => None,
        }
    }
}
