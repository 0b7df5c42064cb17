//! How an operator names a host.

use alloc::vec::Vec;
use core::convert::Infallible;
use core::net::IpAddr;
use core::str::FromStr;

use crate::base::name::{Host, Name};

/// A name, an address, or both as `NAME@ADDRESS`.
///
/// A name fits whatever its case, and with or without its domain. It may hold escapes such as
/// `\x1b` and `\n`, so any name can be given as it is shown.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct HostPattern {
    name: Name,
    place: Place,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Place {
    Anywhere,
    At(IpAddr),
    /// The name is this address, which some clients also give as their name.
    Itself(IpAddr),
}

impl HostPattern {
    /// Whether it fits this host, and perhaps others.
    pub fn fits(&self, host: &Host) -> bool {
        let is_alike = || host.name.likeness(self.name.as_bytes()).is_some();
        match self.place {
            Place::Anywhere => is_alike(),
            Place::At(address) => host.address == address && is_alike(),
            Place::Itself(address) => host.address == address || host.name == self.name,
        }
    }

    /// Whether a host that it fits is the one meant, and not a namesake of one that we do not know.
    pub(super) fn surely_means(&self, host: &Host) -> bool {
        let (given, name) = (self.name.as_bytes(), host.name.as_bytes());
        match self.place {
            Place::Anywhere if host.name.as_address().is_some() => given == name,
            Place::Anywhere => given.len() <= name.len(),
            Place::At(address) | Place::Itself(address) => host.address == address,
        }
    }

    /// Whether it gives this host in full, and so means no other.
    pub(super) fn spells(&self, host: &Host) -> bool {
        self.place == Place::At(host.address) && self.name == host.name
    }
}

impl From<&Host> for HostPattern {
    fn from(host: &Host) -> Self {
        Self { name: host.name.clone(), place: Place::At(host.address) }
    }
}

impl FromStr for HostPattern {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        let address = |text: &str| Name::new(text.trim_matches(['[', ']']).as_bytes()).as_address();
        let (name, place) =
            match text.rsplit_once('@').and_then(|(name, at)| Some((name, address(at)?))) {
                Some((name, address)) => (name, Place::At(address)),
                None => (text, address(text).map_or(Place::Anywhere, Place::Itself)),
            };
        Ok(Self { name: Name::new(&unescape(name.as_bytes())), place })
    }
}

/// Undoes what [`Name`]'s `Display` does. Any other backslash stands for itself.
fn unescape(mut text: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some(&first) = text.first() {
        let (byte, length) = match *text {
            [b'\\', b'x', high, low, ..]
                if let Some(byte) = crate::base::name::hex_byte(high, low) =>
            {
                (byte, 4)
            }
            [b'\\', b'n', ..] => (b'\n', 2),
            [b'\\', b'r', ..] => (b'\r', 2),
            [b'\\', b't', ..] => (b'\t', 2),
            [b'\\', quoted @ (b'\\' | b'\'' | b'"'), ..] => (quoted, 2),
            _ => (first, 1),
        };
        bytes.push(byte);
        text = &text[length..];
    }
    bytes
}
