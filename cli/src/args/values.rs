//! Parses the values that flags, environment variables and the settings file have in common.

use std::ffi::OsString;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use lockward_core::Subnet;
use nix::unistd::User;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Server {
    pub(crate) host: String,
    pub(crate) port: Option<u16>,
}

fn without_brackets(text: &str) -> &str {
    text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text)
}

pub(crate) fn listen_address(text: &str) -> Result<IpAddr, &'static str> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("localhost") {
        return Ok(Ipv4Addr::LOCALHOST.into());
    }
    without_brackets(text).parse().map_err(|_| {
        let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        if has_port || text.parse::<u16>().is_ok() {
            "give only the address here, and the port with --port"
        } else if text.contains('/') {
            "give one of this host's addresses, without a prefix length"
        } else {
            "expected an IP address, such as 192.0.2.1 or ::1"
        }
    })
}

pub(crate) fn listen_port(text: &str) -> Result<u16, &'static str> {
    text.trim().parse().map_err(|_| {
        if text.contains(':') {
            "give only the port here, and the address with --listen"
        } else {
            "expected a port from 0 to 65535"
        }
    })
}

/// A port alone means all IPv4 addresses.
pub(crate) fn metrics_address(text: &str) -> Result<SocketAddr, &'static str> {
    let text = text.trim();
    let text = match text.rsplit_once(':').unwrap_or(("", text)) {
        ("" | "*", port) => format!("0.0.0.0:{port}"),
        ("localhost", port) => format!("127.0.0.1:{port}"),
        _ => text.into(),
    };
    text.parse().map_err(
        |_| "expected a port, or an address and a port such as 127.0.0.1:9645 or [::]:9645",
    )
}

/// Also takes an IPv4 netmask in place of the prefix length, as `/etc/exports` does.
pub(crate) fn subnet(text: &str) -> Result<Subnet, String> {
    let mut text = text.trim().to_owned();
    if let Some((address, mask)) = text.split_once('/')
        && let Ok(mask) = mask.parse::<Ipv4Addr>().map(Ipv4Addr::to_bits)
    {
        if mask.leading_ones() != mask.count_ones() || address.contains(':') {
            return Err("the netmask is not valid for this address".into());
        }
        text = format!("{address}/{}", mask.leading_ones());
    }
    text.parse().map_err(|error| format!("{error}"))
}

pub(crate) fn boolean(text: &str) -> Result<bool, &'static str> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "y" | "on" | "1" => Ok(true),
        "false" | "no" | "n" | "off" | "0" => Ok(false),
        _ => Err("expected true or false"),
    }
}

pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().parse().map(Duration::from_secs);
    let length = seconds
        .or_else(|_| humantime::parse_duration(text.trim()))
        .map_err(|_| "expected whole seconds, or a time such as 5m")?;
    if length < Duration::from_secs(1) { Err("expected at least 1 second") } else { Ok(length) }
}

pub(super) fn port_number(text: &str) -> Result<u16, String> {
    let number = text.parse().ok().filter(|&port| port != 0);
    number.ok_or_else(|| format!("{text:?} is not a port from 1 to 65535"))
}

pub(super) fn server(text: &str) -> Result<Server, String> {
    let is_bare_ipv6 =
        text.ends_with(']') || (!text.starts_with('[') && text.matches(':').count() > 1);
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !is_bare_ipv6 => (host, Some(port_number(port)?)),
        _ => (text, None),
    };
    match without_brackets(host) {
        "" => Err("the host is missing".into()),
        host => Ok(Server { host: host.into(), port }),
    }
}

/// Like [`server`], and also takes the source of a mount. A port there is that of NFS, not of NLM.
pub(super) fn server_or_export(text: &str) -> Result<Server, String> {
    let text = text.trim();
    let rest = text.strip_prefix("nfs://").unwrap_or(text);
    if rest == text && !text.contains('/') {
        return server(text);
    }
    if rest.contains("://") {
        return Err("expected HOST, HOST:PORT or HOST:/EXPORT".into());
    }
    let host = rest.split('/').next().unwrap_or(rest);
    Ok(Server { port: None, ..server(host.strip_suffix(':').unwrap_or(host))? })
}

pub(super) fn local_path_parser() -> impl TypedValueParser<Value = PathBuf> {
    OsStringValueParser::new().try_map(|text: OsString| local_path(Path::new(""), text.as_ref()))
}

/// A path, which starts from `base` if it is relative. `~` and `~USER` stand for home directories,
/// because no shell expands them in a file, or after `--flag=`.
pub(crate) fn local_path(base: &Path, path: &Path) -> Result<PathBuf, String> {
    let literal = base.join(path);
    let mut parts = path.iter();
    let first = parts.next().ok_or("the path is empty")?;
    // 0.1.0 took every path literally, and its state must not be left behind.
    if literal.exists() {
        return Ok(literal);
    }
    if path.iter().any(|part| part.as_bytes().starts_with(b"$")) {
        return Err("variables are not expanded here; write the full path".into());
    }
    let home = match first.to_str().and_then(|first| first.strip_prefix('~')) {
        None => return Ok(literal),
        Some("") => {
            std::env::home_dir().ok_or("there is no home directory; write the full path")?
        }
        Some(name) => match User::from_name(name) {
            Ok(Some(user)) => user.dir,
            _ => return Err(format!("there is no user {name:?}; write the full path")),
        },
    };
    Ok(home.join(parts.as_path()))
}

/// A character that word processors and web pages put in place of an ASCII one.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Lookalike(char);

impl Lookalike {
    pub(crate) fn find(text: &str) -> Option<Self> {
        text.chars().map(Self).find(|found| found.kind().is_some())
    }

    /// What the character is, and what to do with it.
    fn kind(self) -> Option<(&'static str, &'static str)> {
        match self.0 {
            '\u{a0}' | '\u{202f}' => Some(("a no-break space", "replace it with a plain space")),
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
                Some(("an invisible character", "remove it"))
            }
            '\u{2018}'..='\u{201f}' => Some(("a curly quote", "replace it with a straight quote")),
            '\u{2010}'..='\u{2015}' | '\u{2212}' => Some(("a dash", "replace it with - or --")),
            other if other.is_whitespace() && !other.is_ascii() => {
                Some(("a special space", "replace it with a plain space"))
            }
            _ => None,
        }
    }
}

impl fmt::Display for Lookalike {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, remedy) = self.kind().unwrap_or_default();
        write!(f, "{kind} (U+{:04X}); {remedy}", u32::from(self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_may_be_a_name_an_address_or_the_source_of_a_mount() {
        for (text, host, port) in [
            ("files", "files", None),
            ("files:99", "files", Some(99)),
            ("127.0.0.1:99", "127.0.0.1", Some(99)),
            ("::1", "::1", None),
            ("[::1]", "::1", None),
            ("[::1]:99", "::1", Some(99)),
            ("files:/export/a:b", "files", None),
            ("[::1]:/", "::1", None),
            ("nfs://files:2049/export", "files", None),
        ] {
            assert_eq!(server_or_export(text), Ok(Server { host: host.into(), port }));
        }
        for bad in ["", ":99", "files:", "files:0", "files:65536", "[::1]:x", "/export", "ftp://a"]
        {
            assert!(server_or_export(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn a_tilde_is_a_home_directory_unless_it_has_been_used_literally() {
        let base = tempfile::tempdir().unwrap();
        let expand = |text: &str| local_path(base.path(), text.as_ref());
        assert_eq!(expand("~/locks"), Ok(std::env::home_dir().unwrap().join("locks")));
        assert_eq!(expand("~root/a"), Ok(User::from_name("root").unwrap().unwrap().dir.join("a")));
        assert_eq!(expand("a/~"), Ok(base.path().join("a/~")));
        for (bad, why) in [("~no one/a", "no user"), ("$HOME/a", "not expanded"), ("", "empty")] {
            assert!(expand(bad).unwrap_err().contains(why), "{bad}");
        }
        std::fs::create_dir_all(base.path().join("~/locks")).unwrap();
        assert_eq!(expand("~/locks"), Ok(base.path().join("~/locks")));
    }
}
