//! `lockward serve`: runs the library's server with the operator's settings.

mod hook;
mod user;

use std::io::{self, Write};
use std::process::ExitCode;

use tracing::{error, warn};

use crate::args::{LogFormat, Serve};
use crate::log;
use crate::os::descriptors;
use crate::settings::Settings;

pub(crate) fn run(args: Serve) -> anyhow::Result<ExitCode> {
    let only_check = args.check;
    let settings = Settings::new(args)?;
    let log_format = settings.log_format;
    log::init(log_format, Some(settings.log_level), settings.ignore_rust_log)?;
    for warning in &settings.warnings {
        warn!("{warning}");
    }
    descriptors::raise_limit();
    let result = if only_check { check(&settings) } else { serve(settings) };
    match result {
        Err(error) if log_format == LogFormat::Json => {
            error!("{error:#}");
            Ok(ExitCode::FAILURE)
        }
        result => result.map(|()| ExitCode::SUCCESS),
    }
}

fn check(settings: &Settings) -> anyhow::Result<()> {
    settings.server().validate()?;
    if let Some(name) = &settings.user {
        user::find(name)?;
    }
    Ok(writeln!(io::stdout(), "the settings are valid")?)
}

fn serve(settings: Settings) -> anyhow::Result<()> {
    let mut server = settings.server().stop_on_signals().notify_systemd();
    if let Some(line) = settings.on_active.clone() {
        let name = settings.name.clone();
        server = server.on_active(move || Ok(hook::run(&line, "active", &name)?));
    }
    if let Some(line) = settings.on_standby.clone() {
        let name = settings.name.clone();
        server = server.on_standby(move || Ok(hook::run(&line, "standby", &name)?));
    }
    if let Some(user) = settings.user.as_deref().map(user::find).transpose()? {
        server = server.after_bind(move || Ok(user::switch_to(&user, &settings)?));
    }
    Ok(server.start()?.wait()?)
}
