//! The process's logger, which writes to standard error.

use std::io;

use anyhow::Context;
use tracing::Level;
use tracing::field::Field;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{Writer, debug_fn};
use tracing_subscriber::layer::{Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(feature = "cli", derive(clap::ValueEnum))]
pub(crate) enum LogLevel {
    Error,
    #[cfg_attr(feature = "cli", value(alias = "warning"))]
    Warn,
    Info,
    #[cfg_attr(feature = "cli", value(alias = "trace"))]
    Debug,
}

/// Sets up logging to standard error. `RUST_LOG` overrides `level`, unless `ignore_rust_log` is
/// set.
pub(crate) fn init(
    format: LogFormat,
    level: Option<LogLevel>,
    ignore_rust_log: bool,
) -> anyhow::Result<()> {
    let filter = match std::env::var("RUST_LOG") {
        Ok(text) if !text.is_empty() && !ignore_rust_log => {
            text.parse().context("RUST_LOG is not a valid log filter")?
        }
        _ => Targets::new().with_default(match level.unwrap_or(LogLevel::Info) {
            LogLevel::Error => Level::ERROR,
            LogLevel::Warn => Level::WARN,
            LogLevel::Info => Level::INFO,
            LogLevel::Debug => Level::DEBUG,
        }),
    };
    let lines = tracing_subscriber::fmt::layer().with_target(false).with_writer(io::stderr);
    let lines = lines.log_internal_errors(false);
    let lines = match format {
        LogFormat::Text => lines.fmt_fields(debug_fn(message_only)).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    // A logger that the process already has stays in place.
    _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
    Ok(())
}

/// Formats only the message of a log line. The other fields repeat it in machine-readable form.
pub(crate) fn message_only(
    line: &mut Writer<'_>,
    field: &Field,
    value: &dyn std::fmt::Debug,
) -> std::fmt::Result {
    if field.name() == "message" { write!(line, "{value:?}") } else { Ok(()) }
}
