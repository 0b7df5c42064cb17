//! The patterns by which an administrator names a host.

use alloc::vec::Vec;
use core::convert::Infallible;
use core::net::IpAddr;
use core::str::FromStr;

use crate::base::name::{Host, Name, hex_byte};

/// A pattern that matches hosts: a name, an address, or both as `NAME@ADDRESS`.
///
/// A name matches in any letter case, and with or without its domain. It may contain escapes such
/// as `\x1b` and `\n`, so any name can be entered as it is displayed.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostPattern {
    name: Name,
    address: AddressPart,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum AddressPart {
    Absent,
    Explicit(IpAddr),
    /// The whole pattern is this address. Some clients also use their address as their name.
    InPlaceOfName(IpAddr),
}

impl HostPattern {
    /// Whether the pattern matches this host. It may match other hosts too.
    #[doc(alias = "matches")]
    pub fn fits(&self, host: &Host) -> bool {
        let name_matches = || host.name.compare(self.name.as_bytes()).is_some();
        match self.address {
            AddressPart::Absent => name_matches(),
            AddressPart::Explicit(address) => host.address == address && name_matches(),
            AddressPart::InPlaceOfName(address) => {
                host.address == address || host.name == self.name
            }
        }
    }

    /// Whether a matching host is certainly the intended one. Otherwise the pattern may be meant
    /// for an unknown host with a similar name.
    pub(super) fn is_certain_match(&self, host: &Host) -> bool {
        let given = self.name.as_bytes();
        let name = host.name.as_bytes();
        match self.address {
            AddressPart::Absent if host.name.as_address().is_some() => given == name,
            AddressPart::Absent => given.len() <= name.len(),
            AddressPart::Explicit(address) | AddressPart::InPlaceOfName(address) => {
                host.address == address
            }
        }
    }

    /// Whether the pattern is this host's exact name and address, and so identifies no other host.
    pub(super) fn is_exactly(&self, host: &Host) -> bool {
        self.address == AddressPart::Explicit(host.address) && self.name == host.name
    }
}

impl From<&Host> for HostPattern {
    fn from(host: &Host) -> Self {
        Self { name: host.name.clone(), address: AddressPart::Explicit(host.address) }
    }
}

impl FromStr for HostPattern {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        if let Some((name, suffix)) = text.rsplit_once('@')
            && let Some(address) = parse_address(suffix)
        {
            return Ok(Self { name: unescape(name), address: AddressPart::Explicit(address) });
        }
        let address = parse_address(text).map_or(AddressPart::Absent, AddressPart::InPlaceOfName);
        Ok(Self { name: unescape(text), address })
    }
}

/// Parses an IP address, which may be in square brackets.
fn parse_address(text: &str) -> Option<IpAddr> {
    Name::new(text.trim_matches(['[', ']']).as_bytes()).as_address()
}

/// Undoes the escaping of [`Name`]'s `Display`. Any other backslash stands for itself.
fn unescape(text: &str) -> Name {
    let mut text = text.as_bytes();
    let mut bytes = Vec::new();
    while let Some(&first) = text.first() {
        let (byte, length) = match *text {
            [b'\\', b'x', high, low, ..] if let Some(byte) = hex_byte(high, low) => (byte, 4),
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', quoted @ (b'\\' | b'\'' | b'"'), ..] => (quoted, 2),
            _ => (first, 1),
        };
        bytes.push(byte);
        text = &text[length..];
    }
    Name::new(&bytes)
}
