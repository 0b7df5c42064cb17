//! `nfs.conf`: what its `[statd]`, `[sm-notify]` and `[lockd]` sections mean.
//!
//! An invalid value causes a warning, and the default is used. It does not stop the program,
//! because a host that sends no reboot notifications costs its peers their locks.

mod files;
mod parse;
#[cfg(test)]
mod tests;

use std::env;
use std::ffi::{OsStr, OsString};
use std::num::NonZeroU16;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::anyhow;

use self::parse::{Parsed, Value};
use super::ports;
use crate::server::Portmap;

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Conf {
    pub(super) statd: Statd,
    pub(super) sm_notify: SmNotify,
    pub(super) lockd: Lockd,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Statd {
    pub(super) debug: bool,
    pub(super) port: Option<NonZeroU16>,
    pub(super) portmap: Option<Portmap>,
    pub(super) outgoing_port: Option<NonZeroU16>,
    pub(super) name: Option<Sourced<String>>,
    pub(super) directory: Option<Sourced<PathBuf>>,
    pub(super) ha_callout: Option<PathBuf>,
    pub(super) no_notify: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct SmNotify {
    pub(super) debug: bool,
    pub(super) force: bool,
    pub(super) retry_minutes: Option<u32>,
    pub(super) keep_state: bool,
    pub(super) outgoing_port: Option<NonZeroU16>,
    pub(super) outgoing_address: Option<Sourced<String>>,
    pub(super) keep_grace: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Lockd {
    pub(super) tcp_port: Option<NonZeroU16>,
    pub(super) udp_port: Option<NonZeroU16>,
}

/// A setting that can be checked only by using it, with its origin for error messages.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Sourced<T> {
    pub(super) value: T,
    /// The flag, or the file and line, that the value came from.
    pub(super) origin: String,
}

impl<T> Sourced<T> {
    pub(super) fn from_flag(flag: &str) -> impl Fn(T) -> Self {
        move |value| Self { value, origin: flag.into() }
    }
}

impl Conf {
    /// Reads this host's `nfs.conf`, and logs a warning for each mistake in it.
    pub(super) fn load() -> anyhow::Result<Self> {
        let environment = |name: &OsStr| env::var_os(name).map(OsString::into_vec);
        let (conf, warnings) = Self::under(Path::new("/"), &environment)?;
        for warning in warnings {
            tracing::warn!("{warning}");
        }
        Ok(conf)
    }

    fn under(root: &Path, environment: &Environment) -> anyhow::Result<(Self, Vec<String>)> {
        let parsed = files::load(root).map_err(|error| anyhow!(error))?;
        let mut reader = Reader { parsed, environment };
        let statd = Statd {
            debug: reader.debug("statd"),
            port: reader.port("statd", "port"),
            portmap: reader.read("statd", "portmap", "auto, system or builtin", portmap),
            outgoing_port: reader.port("statd", "outgoing-port"),
            name: reader.given("statd", "name", text),
            directory: reader.given("statd", "state-directory-path", path),
            ha_callout: reader.take("statd", "ha-callout").map(|value| path(value.bytes)),
            no_notify: reader.flag("statd", "no-notify") == Some(true),
        };
        let sm_notify = SmNotify {
            debug: reader.debug("sm-notify"),
            force: reader.flag("sm-notify", "force") == Some(true),
            retry_minutes: reader.read(
                "sm-notify",
                "retry-time",
                "a number of minutes",
                |minutes| minutes.parse().ok(),
            ),
            keep_state: reader.flag("sm-notify", "update-state") == Some(false),
            outgoing_port: reader.port("sm-notify", "outgoing-port"),
            outgoing_address: reader.given("sm-notify", "outgoing-addr", text),
            keep_grace: reader.flag("sm-notify", "lift-grace") == Some(false),
        };
        let lockd = Lockd {
            tcp_port: reader.port("lockd", "port"),
            udp_port: reader.port("lockd", "udp-port"),
        };
        Ok((Self { statd, sm_notify, lockd }, reader.warnings()))
    }
}

type Environment = dyn Fn(&OsStr) -> Option<Vec<u8>>;

/// Removes each setting as it is read, so that only unknown settings are left at the end.
struct Reader<'a> {
    parsed: Parsed,
    environment: &'a Environment,
}

impl Reader<'_> {
    fn take(&mut self, section: &str, key: &str) -> Option<Value> {
        let found = self.parsed.get(section, key, self.environment);
        self.parsed.values.remove(&(section.into(), key.into()));
        match found {
            Ok(value) => value,
            Err(warning) => {
                self.parsed.warnings.push(warning);
                None
            }
        }
    }

    fn given<T>(&mut self, section: &str, key: &str, of: fn(Vec<u8>) -> T) -> Option<Sourced<T>> {
        let Value { bytes, place } = self.take(section, key)?;
        Some(Sourced { value: of(bytes), origin: format!("{place}: {key}") })
    }

    fn read<T>(
        &mut self,
        section: &str,
        key: &str,
        expected: &str,
        read: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        let Value { bytes, place } = self.take(section, key)?;
        let text = text(bytes);
        if let Some(found) = read(text.trim()) {
            return Some(found);
        }
        // nfs-utils reads numbers with atoi, so `port = 566 // firewall` works there.
        let number = text.trim().split(|c: char| !c.is_ascii_digit()).next().unwrap_or_default();
        let found = if number.is_empty() { None } else { read(number) };
        let outcome = match found {
            Some(_) => format!("only {number} is used; begin a remark with #"),
            None => "it is ignored".into(),
        };
        let warning = format!("{place}: {key} must be {expected}, not {text:?}; {outcome}");
        self.parsed.warnings.push(warning);
        found
    }

    fn flag(&mut self, section: &str, key: &str) -> Option<bool> {
        self.read(section, key, "yes or no", yes_or_no)
    }

    /// Reads a port. 0 means "not set", as in the sample `nfs.conf`.
    fn port(&mut self, section: &str, key: &str) -> Option<NonZeroU16> {
        NonZeroU16::new(self.read(section, key, "a port from 0 to 65535", ports::parse)?)
    }

    /// Reads the `debug` setting. Any of the log classes of nfs-utils turns the whole debug log on.
    fn debug(&mut self, section: &str) -> bool {
        const CLASSES: [&str; 5] = ["general", "call", "auth", "parse", "all"];
        let is_on = |word: &str| {
            let is_class = CLASSES.iter().any(|class| class.eq_ignore_ascii_case(word));
            if is_class { Some(true) } else { yes_or_no(word) }
        };
        let any_is_on = |list: &str| {
            let mut any = false;
            for word in list.split(',').map(str::trim).filter(|word| !word.is_empty()) {
                any |= is_on(word)?;
            }
            Some(any)
        };
        let expected = "0, 1 or a list of general, call, auth, parse and all";
        self.read(section, "debug", expected, any_is_on) == Some(true)
    }

    fn warnings(self) -> Vec<String> {
        let unknown =
            self.parsed.values.iter().filter(|((section, _), _)| section != "environment");
        let unknown = unknown.map(|((section, key), Value { place, .. })| {
            format!("{place}: [{section}] has no setting {key:?}; it is ignored")
        });
        self.parsed.warnings.iter().cloned().chain(unknown).collect()
    }
}

pub(super) fn portmap(word: &str) -> Option<Portmap> {
    match word.trim().to_ascii_lowercase().as_str() {
        "auto" => Some(Portmap::Auto),
        "system" => Some(Portmap::System),
        "builtin" | "built-in" => Some(Portmap::Builtin),
        _ => None,
    }
}

fn yes_or_no(word: &str) -> Option<bool> {
    match word.to_ascii_lowercase().as_str() {
        "1" | "t" | "true" | "y" | "yes" | "on" => Some(true),
        "0" | "f" | "false" | "n" | "no" | "off" => Some(false),
        _ => None,
    }
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8_lossy(&bytes).into()
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}
