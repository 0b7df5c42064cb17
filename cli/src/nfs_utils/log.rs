//! Where the two programs log: to the system log, or with `-d` to standard error.

use std::ffi::CStr;
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use indicatif::ProgressBar;
use nix::syslog::{Facility, LogFlags, Severity, openlog, syslog};
use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, fmt, reload};

pub(super) struct Log {
    level: reload::Handle<LevelFilter, Registry>,
    outlet: Outlet,
}

#[derive(Clone)]
struct Outlet {
    program: &'static CStr,
    only_standard_error: Arc<AtomicBool>,
    progress: ProgressBar,
}

/// Takes one whole line.
struct Line<'a>(&'a Outlet, Level);

impl Log {
    pub(super) fn init(program: &'static CStr) -> Self {
        _ = openlog(Some(program), LogFlags::LOG_PID, Facility::LOG_DAEMON);
        let outlet = Outlet {
            program,
            only_standard_error: Arc::default(),
            progress: ProgressBar::hidden(),
        };
        let (filter, level) = reload::Layer::new(LevelFilter::INFO);
        let lines = fmt::layer()
            .without_time()
            .with_level(false)
            .with_target(false)
            .fmt_fields(fmt::format::debug_fn(crate::log::message_alone));
        let lines = lines.with_writer(outlet.clone()).log_internal_errors(false);
        tracing_subscriber::registry().with(filter).with(lines).init();
        Self { level, outlet }
    }

    /// The whole log, on standard error alone.
    pub(super) fn show_all(&self) {
        self.outlet.only_standard_error.store(true, Relaxed);
        self.set_debug(true);
    }

    pub(super) fn set_debug(&self, on: bool) {
        _ = self.level.reload(if on { LevelFilter::DEBUG } else { LevelFilter::INFO });
    }

    /// A hidden bar, which lines on standard error stay clear of once it is shown.
    pub(super) fn progress(&self) -> ProgressBar {
        self.outlet.progress.clone()
    }
}

impl<'a> MakeWriter<'a> for Outlet {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line(self, Level::INFO)
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Line<'a> {
        Line(self, *event.level())
    }
}

impl Write for Line<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (&mut Self(outlet, level), text) = (self, String::from_utf8_lossy(bytes));
        let (text, only_here) = (text.trim(), outlet.only_standard_error.load(Relaxed));
        // Whoever starts us should see trouble at once. In the background this goes nowhere.
        if only_here || level <= Level::WARN {
            let line = format!("{}: {text}\n", outlet.program.to_string_lossy());
            _ = outlet.progress.suspend(|| io::stderr().write_all(line.as_bytes()));
        }
        let severity = match level {
            _ if only_here => return Ok(bytes.len()),
            Level::ERROR => Severity::LOG_ERR,
            Level::WARN => Severity::LOG_WARNING,
            Level::INFO => Severity::LOG_INFO,
            _ => Severity::LOG_DEBUG,
        };
        _ = syslog(severity, text);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
