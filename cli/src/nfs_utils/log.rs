//! The log of `rpc.statd` and `sm-notify`. It goes to syslog, or with `-d` to standard error.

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
    sink: Sink,
}

#[derive(Clone)]
struct Sink {
    program: &'static CStr,
    only_standard_error: Arc<AtomicBool>,
    progress: ProgressBar,
}

/// Writes one log line. Each call of `write` must hold a whole line.
struct Line<'a> {
    sink: &'a Sink,
    level: Level,
}

impl Log {
    pub(super) fn init(program: &'static CStr) -> Self {
        _ = openlog(Some(program), LogFlags::LOG_PID, Facility::LOG_DAEMON);
        let sink =
            Sink { program, only_standard_error: Arc::default(), progress: ProgressBar::hidden() };
        let (filter, level) = reload::Layer::new(LevelFilter::INFO);
        let lines = fmt::layer()
            .without_time()
            .with_level(false)
            .with_target(false)
            .fmt_fields(fmt::format::debug_fn(crate::log::message_only));
        let lines = lines.with_writer(sink.clone()).log_internal_errors(false);
        tracing_subscriber::registry().with(filter).with(lines).init();
        Self { level, sink }
    }

    /// Turns debug logging on, and sends the log only to standard error.
    pub(super) fn show_all(&self) {
        self.sink.only_standard_error.store(true, Relaxed);
        self.set_debug(true);
    }

    pub(super) fn set_debug(&self, on: bool) {
        _ = self.level.reload(if on { LevelFilter::DEBUG } else { LevelFilter::INFO });
    }

    /// The progress bar, which starts hidden. Once it is shown, log lines do not overwrite it.
    pub(super) fn progress(&self) -> ProgressBar {
        self.sink.progress.clone()
    }
}

impl<'a> MakeWriter<'a> for Sink {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line { sink: self, level: Level::INFO }
    }

    fn make_writer_for(&'a self, event: &Metadata<'_>) -> Line<'a> {
        Line { sink: self, level: *event.level() }
    }
}

impl Write for Line<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let &mut Self { sink, level } = self;
        let text = String::from_utf8_lossy(bytes);
        let text = text.trim();
        let only_standard_error = sink.only_standard_error.load(Relaxed);
        // Warnings and errors also go to standard error, so that whoever starts the program sees
        // them. In the background, standard error is /dev/null.
        if only_standard_error || level <= Level::WARN {
            let line = format!("{}: {text}\n", sink.program.to_string_lossy());
            _ = sink.progress.suspend(|| io::stderr().write_all(line.as_bytes()));
        }
        if only_standard_error {
            return Ok(bytes.len());
        }
        let severity = match level {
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
