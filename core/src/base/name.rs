//! Host names and file handles. Peers choose these bytes, so they are escaped whenever they are
//! shown.

use core::fmt;
use core::net::IpAddr;
use core::str::FromStr;

use bytes::Bytes;
use smallvec::SmallVec;

use crate::base::net::Route;

/// The longest name, file handle, owner handle or cookie that NLM and NSM carry.
pub(crate) const MAX_OPAQUE: usize = 1024;

/// How the made-up file handle of a probe begins.
pub(crate) const PROBE_HANDLE_PREFIX: &[u8; 16] = b"lockward:probe::";

/// A host's name, such as NLM's `caller_name` or NSM's `mon_name`. Not always UTF-8. `Display`
/// escapes everything except printable ASCII.
#[doc(alias = "caller_name")]
#[doc(alias = "mon_name")]
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Bytes);

impl Name {
    pub(crate) fn new(bytes: &[u8]) -> Self {
        Self(Bytes::copy_from_slice(bytes))
    }

    /// The name as it was sent.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The name as text, if it is safe to pass to a resolver or on a command line: letters, digits,
    /// `.`, `-` and `_`, starting with a letter or a digit.
    pub fn as_host_name(&self) -> Option<&str> {
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_".contains(byte);
        let is_valid = self.0.first().is_some_and(u8::is_ascii_alphanumeric)
            && self.0.len() <= 254
            && self.0.iter().all(is_allowed);
        if is_valid { str::from_utf8(&self.0).ok() } else { None }
    }

    /// Whether the name is [a host name](Self::as_host_name) or an IP address, with an optional
    /// scope id. Neither can be mistaken for a path or a command-line option.
    pub(crate) fn is_host_name_or_address(&self) -> bool {
        self.as_host_name().is_some() || self.as_route().is_some()
    }

    /// The IP address, if the name is an address literal.
    pub(crate) fn as_address(&self) -> Option<IpAddr> {
        self.as_route().map(|route| route.peer)
    }

    /// The route to the IP address, if the name is an address literal. Includes the scope id, which
    /// Linux appends for a link-local peer, as in `fe80::1%2`.
    pub(crate) fn as_route(&self) -> Option<Route> {
        let text = str::from_utf8(&self.0).ok()?;
        let (address, scope) = text.split_once('%').unwrap_or((text, "0"));
        let address = address.parse::<IpAddr>().ok()?;
        let scope = scope.parse().ok()?;
        Some(Route { scope, ..Route::to(address.to_canonical()) })
    }

    /// The short host name, or `None` if the name has no domain or is an IP address.
    pub(crate) fn without_domain(&self) -> Option<Self> {
        let label = first_label(&self.0);
        let has_domain = (1..self.0.len()).contains(&label.len()) && self.as_address().is_none();
        has_domain.then(|| Self::new(label))
    }

    /// Whether the two names are equal, ignoring case and a trailing dot.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.compare(&other.0) == Some(NameMatch::Same)
    }

    /// The first label in lower case. Two names with any [`NameMatch`] have the same key.
    pub(crate) fn short_name_key(&self) -> Self {
        Self(first_label(&self.0).to_ascii_lowercase().into())
    }

    /// How closely this name matches `other`, or `None` if they name different hosts.
    pub(crate) fn compare(&self, other: &[u8]) -> Option<NameMatch> {
        let ours = without_trailing_dot(&self.0);
        let theirs = without_trailing_dot(other);
        if ours.eq_ignore_ascii_case(theirs) {
            Some(NameMatch::Same)
        } else if first_label(ours).eq_ignore_ascii_case(theirs)
            || first_label(theirs).eq_ignore_ascii_case(ours)
        {
            Some(NameMatch::ShortName)
        } else {
            None
        }
    }
}

fn without_trailing_dot(name: &[u8]) -> &[u8] {
    name.strip_suffix(b".").unwrap_or(name)
}

fn first_label(name: &[u8]) -> &[u8] {
    name.split(|&byte| byte == b'.').next().unwrap_or(name)
}

/// How closely two host names match, ignoring case.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum NameMatch {
    Same,
    /// The short names are equal, and only one of the two names has a domain.
    ShortName,
}

impl core::borrow::Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.0.escape_ascii())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

/// A client machine, identified by its `caller_name` and its source address.
///
/// Neither is enough alone: cloned machines share a name, and clients behind one NAT share an
/// address.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Host {
    pub(crate) address: IpAddr,
    pub(crate) name: Name,
}

impl Host {
    /// The `caller_name` in the host's requests.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The source address of the host's requests.
    pub fn address(&self) -> IpAddr {
        self.address
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {}", self.name, self.address)
    }
}

/// An NFS file handle. `Display` and `FromStr` use hexadecimal.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FileHandle(SmallVec<[u8; 64]>);

impl FileHandle {
    /// A handle with these bytes.
    pub fn new(bytes: &[u8]) -> Self {
        Self(SmallVec::from_slice(bytes))
    }

    /// The handle as it was sent.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// The error for text that is not a [`FileHandle`] in hexadecimal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("expected a file handle, as pairs of hexadecimal digits")]
#[non_exhaustive]
pub struct FileHandleError;

impl FromStr for FileHandle {
    type Err = FileHandleError;

    /// Ignores a leading `0x` and any colons, which packet decoders print.
    fn from_str(text: &str) -> Result<Self, FileHandleError> {
        let digits = text.strip_prefix("0x").unwrap_or(text).replace(':', "");
        let (pairs, []) = digits.as_bytes().as_chunks() else { return Err(FileHandleError) };
        pairs
            .iter()
            .map(|&[high, low]| hex_byte(high, low))
            .collect::<Option<_>>()
            .map(Self)
            .ok_or(FileHandleError)
    }
}

/// Decodes two hexadecimal digits.
pub(crate) fn hex_byte(high: u8, low: u8) -> Option<u8> {
    let digit = |digit| char::from(digit).to_digit(16);
    Some((digit(high)? << 4 | digit(low)?) as u8)
}

impl fmt::Display for FileHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for byte in &self.0 {
            write!(f, "{byte:02x}")?;
        }
        Ok(())
    }
}

impl fmt::Debug for FileHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn names_are_alike_but_for_case_and_a_domain_on_one_side() {
        for (ours, theirs, expected) in [
            ("Web", "wEB", Some(NameMatch::Same)),
            ("web.a.test.", "web.a.test", Some(NameMatch::Same)),
            ("web", "web.a.test", Some(NameMatch::ShortName)),
            ("WEB.a.test", "web", Some(NameMatch::ShortName)),
            ("web.a.test", "web.b.test", None),
            ("web.a", "web.a.test", None),
            ("web", "web2", None),
        ] {
            assert_eq!(Name::new(ours.as_bytes()).compare(theirs.as_bytes()), expected, "{ours}");
        }
    }

    #[test]
    fn control_bytes_and_quotes_are_escaped() {
        assert_eq!(Name::new(b"a\n\x1b[2J\xff\"").to_string(), r#"a\n\x1b[2J\xff\""#);
    }

    #[test]
    fn only_plain_names_pass_as_host_names() {
        assert_eq!(Name::new(b"web-1.a_b.test").as_host_name(), Some("web-1.a_b.test"));
        for bad in [&b""[..], b"-rf", b"a b", b"$(id)", b"a\0b", b".a", &[b'a'; 255]] {
            assert_eq!(Name::new(bad).as_host_name(), None);
        }
    }
}
