//! `nfs.conf`: what its `[statd]`, `[sm-notify]` and `[lockd]` sections mean.
//!
//! A value that makes no sense gets a warning and its default. It does not stop the program, as
//! a host that tells nobody of its reboot costs its peers their locks.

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
    pub(super) outgoing_port: Option<NonZeroU16>,
    pub(super) name: Option<Given<String>>,
    pub(super) folder: Option<Given<PathBuf>>,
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
    pub(super) outgoing_address: Option<Given<String>>,
    pub(super) keep_grace: bool,
}

#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Lockd {
    pub(super) tcp_port: Option<NonZeroU16>,
    pub(super) udp_port: Option<NonZeroU16>,
}

/// A setting that can only be checked by using it, and the flag or the line that it came from.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Given<T> {
    pub(super) value: T,
    pub(super) by: String,
}

impl<T> Given<T> {
    pub(super) fn by(flag: &str) -> impl Fn(T) -> Self {
        move |value| Self { value, by: flag.into() }
    }
}

impl Conf {
    /// This host's. It logs what is wrong with it.
    pub(super) fn load() -> anyhow::Result<Self> {
        let environment = |name: &OsStr| env::var_os(name).map(OsString::into_vec);
        let (conf, warnings) = Self::under(Path::new("/"), &environment)?;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(conf)
    }

    fn under(root: &Path, environment: &Environment) -> anyhow::Result<(Self, Vec<String>)> {
        let parsed = files::load(root).map_err(|error| anyhow!(error))?;
        let mut r = Reader { parsed, environment };
        let statd = Statd {
            debug: r.debug("statd"),
            port: r.port("statd", "port"),
            outgoing_port: r.port("statd", "outgoing-port"),
            name: r.given("statd", "name", text),
            folder: r.given("statd", "state-directory-path", path),
            ha_callout: r.take("statd", "ha-callout").map(|value| path(value.bytes)),
            no_notify: r.flag("statd", "no-notify") == Some(true),
        };
        let sm_notify = SmNotify {
            debug: r.debug("sm-notify"),
            force: r.flag("sm-notify", "force") == Some(true),
            retry_minutes: r.read("sm-notify", "retry-time", "a number of minutes", |minutes| {
                minutes.parse().ok()
            }),
            keep_state: r.flag("sm-notify", "update-state") == Some(false),
            outgoing_port: r.port("sm-notify", "outgoing-port"),
            outgoing_address: r.given("sm-notify", "outgoing-addr", text),
            keep_grace: r.flag("sm-notify", "lift-grace") == Some(false),
        };
        let lockd =
            Lockd { tcp_port: r.port("lockd", "port"), udp_port: r.port("lockd", "udp-port") };
        Ok((Self { statd, sm_notify, lockd }, r.warnings()))
    }
}

type Environment = dyn Fn(&OsStr) -> Option<Vec<u8>>;

/// Takes each setting out, so that only unknown ones are left.
struct Reader<'a> {
    parsed: Parsed,
    environment: &'a Environment,
}

impl Reader<'_> {
    fn take(&mut self, section: &str, key: &str) -> Option<Value> {
        let found = self.parsed.get(section, key, self.environment);
        self.parsed.values.remove(&(section.into(), key.into()));
        found.map_err(|warning| self.parsed.warnings.push(warning)).ok()?
    }

    fn given<T>(&mut self, section: &str, key: &str, of: fn(Vec<u8>) -> T) -> Option<Given<T>> {
        let Value { bytes, place } = self.take(section, key)?;
        Some(Given { value: of(bytes), by: format!("{place}: {key}") })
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
        let found = read(text.trim());
        if found.is_none() {
            let warning = format!("{place}: {key} must be {expected}, not {text:?}; it is ignored");
            self.parsed.warnings.push(warning);
        }
        found
    }

    fn flag(&mut self, section: &str, key: &str) -> Option<bool> {
        self.read(section, key, "yes or no", yes_or_no)
    }

    /// 0 is what the sample file has for "not set".
    fn port(&mut self, section: &str, key: &str) -> Option<NonZeroU16> {
        NonZeroU16::new(self.read(section, key, "a port from 0 to 65535", ports::parse)?)
    }

    /// Any class turns the whole debug log on.
    fn debug(&mut self, section: &str) -> bool {
        const CLASSES: [&str; 5] = ["general", "call", "auth", "parse", "all"];
        let is_on = |word: &str| {
            let is_class = CLASSES.iter().any(|class| class.eq_ignore_ascii_case(word));
            if is_class { Some(true) } else { yes_or_no(word) }
        };
        let any_is_on = |list: &str| {
            let mut words = list.split(',').map(str::trim).filter(|word| !word.is_empty());
            words.try_fold(false, |any, word| Some(any | is_on(word)?))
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
