//! Turns the server's events into a log that no peer can flood.

use std::collections::HashMap;
use std::io;
use std::mem::{self, Discriminant};
use std::time::{Duration, Instant};

use anyhow::Context;
use lockward_core::{Delivery, Event, Outcome, Refusal};
use tracing::Level;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

/// Of each kind of event, so many lines are written in a period.
const BURST: u64 = 20;
const PERIOD: Duration = Duration::from_secs(60);

pub(crate) fn init() -> anyhow::Result<()> {
    let filter = match std::env::var("RUST_LOG") {
        Ok(text) if !text.is_empty() => text.parse().context("RUST_LOG is not a log filter")?,
        _ => Targets::new().with_default(Level::INFO),
    };
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(io::stderr);
    tracing_subscriber::registry().with(lines.log_internal_errors(false)).with(filter).init();
    Ok(())
}

pub(crate) fn is_wanted(event: &Event) -> bool {
    level(event) <= LevelFilter::current()
}

fn level(event: &Event) -> Level {
    match event {
        _ if event.limit().is_some() => Level::WARN,
        Event::Request {
            outcome:
                Outcome::Refused(Refusal::LateReclaim | Refusal::NotOnRecord | Refusal::StoreFailed),
            ..
        }
        | Event::GrantEnded(_, Delivery::InDoubt | Delivery::Unanswered)
        | Event::MonitorCalled { delivery: Delivery::Unanswered, .. }
        | Event::ResultUndelivered { .. }
        | Event::NoticeIgnored { .. }
        | Event::MonitorRefused { .. }
        | Event::NameUnresolved(_)
        | Event::NoticeGivenUp(_) => Level::WARN,
        Event::HostRebooted { .. }
        | Event::HostFreed { .. }
        | Event::NoticeHeard { .. }
        | Event::MonitorCalled { .. }
        | Event::CrashSimulated
        | Event::GraceBegan { .. }
        | Event::GraceEnded { .. }
        | Event::NoticeDelivered(_) => Level::INFO,
        _ => Level::DEBUG,
    }
}

/// What an operator can do about it.
fn advice(event: &Event) -> Option<String> {
    Some(match event {
        Event::NoticeIgnored { name, from, hosts_at_address, .. } => {
            // Only a plain name is put into a command that somebody may paste into a shell.
            let name = name.as_host_name().filter(|_| *hosts_at_address == 0);
            let host = name.map_or_else(|| from.to_string(), str::to_owned);
            format!("if it did reboot and held locks, free them with: lockward clear --host {host}")
        }
        Event::GrantEnded(_, Delivery::InDoubt | Delivery::Unanswered) => {
            "the lock stays held until that host releases it or reboots".into()
        }
        Event::ResultUndelivered { .. } => "check that its firewall lets us reach port 111".into(),
        Event::NoticeGivenUp(_) => {
            "if it is running, its programs may believe that they hold locks: restart them".into()
        }
        _ => return None,
    })
}

#[derive(Debug, Default)]
pub(crate) struct Log {
    /// For each kind of event: when its period began, and how many there have been in it.
    periods: HashMap<Discriminant<Event>, (Instant, u64)>,
    /// How many missed events have been owned up to, and when the last were.
    missed: (u64, Option<Instant>),
}

impl Log {
    /// `missed` counts the events that never got here, because the log could not keep up.
    pub(crate) fn write(&mut self, event: &Event, missed: u64) {
        let (known, told_at) = self.missed;
        if missed > known && told_at.is_none_or(|at| at.elapsed() >= PERIOD) {
            tracing::warn!("the log fell behind, and {} event(s) are missing", missed - known);
            self.missed = (missed, Some(Instant::now()));
        }
        let level = level(event);
        if level == Level::DEBUG {
            return tracing::debug!("{event}");
        }
        let now = Instant::now();
        let (began, count) = self.periods.entry(mem::discriminant(event)).or_insert((now, 0));
        let mut line = event.to_string();
        line.extend(advice(event).map(|advice| format!("; {advice}")));
        if now - *began >= PERIOD {
            if *count > BURST {
                line += &format!(" ({} like this were left out before)", *count - BURST);
            }
            (*began, *count) = (now, 0);
        }
        *count += 1;
        if *count == BURST {
            line += " (more like this are left out for up to a minute)";
        }
        match level {
            _ if *count > BURST => tracing::debug!("{line}"),
            Level::WARN => tracing::warn!("{line}"),
            _ => tracing::info!("{line}"),
        }
    }
}
