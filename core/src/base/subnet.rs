//! IP networks in CIDR notation.

use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use core::str::FromStr;

/// An IP network in CIDR notation, such as `192.0.2.0/24`. Without a prefix length, it is a single
/// address.
#[doc(alias = "CIDR")]
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Subnet {
    address: IpAddr,
    length: u32,
}

/// Why text is not a valid [`Subnet`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SubnetError {
    /// The text before the slash is not an IP address.
    #[error("expected an IP address or a network, such as 192.0.2.0/24 or 2001:db8::/32")]
    Address,
    /// The text after the slash is not a valid prefix length for the address.
    #[error("the length after the / must be from 0 to 32, or to 128 for IPv6")]
    Length,
}

impl Subnet {
    pub(crate) const LOOPBACK: [Self; 2] = [
        Self { address: IpAddr::V4(Ipv4Addr::LOCALHOST), length: 8 },
        Self { address: IpAddr::V6(Ipv6Addr::LOCALHOST), length: 128 },
    ];

    /// Whether `address` is in this network. An IPv4-mapped IPv6 address counts as its IPv4
    /// address.
    pub fn contains(self, address: IpAddr) -> bool {
        let common_bits = match (self.address, address.to_canonical()) {
            (IpAddr::V4(ours), IpAddr::V4(theirs)) => {
                (ours.to_bits() ^ theirs.to_bits()).leading_zeros()
            }
            (IpAddr::V6(ours), IpAddr::V6(theirs)) => {
                (ours.to_bits() ^ theirs.to_bits()).leading_zeros()
            }
            _ => return false,
        };
        common_bits >= self.length
    }
}

impl FromStr for Subnet {
    type Err = SubnetError;

    fn from_str(text: &str) -> Result<Self, SubnetError> {
        let (written, prefix) = match text.split_once('/') {
            Some((address, prefix)) => (address, Some(prefix)),
            None => (text, None),
        };
        let written: IpAddr = written.parse().map_err(|_| SubnetError::Address)?;
        let bits = |address: IpAddr| if address.is_ipv4() { 32 } else { 128 };
        let written_length: u32 = match prefix {
            Some(prefix) => prefix.parse().map_err(|_| SubnetError::Length)?,
            None => bits(written),
        };
        // An IPv4-mapped network is stored as IPv4, which removes 96 bits from its prefix.
        let address = written.to_canonical();
        match written_length.checked_sub(bits(written) - bits(address)) {
            Some(length) if length <= bits(address) => Ok(Self { address, length }),
            _ => Err(SubnetError::Length),
        }
    }
}

impl fmt::Display for Subnet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.length)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_subnet_holds_the_addresses_that_start_with_its_bits() {
        for (subnet, inside, outside) in [
            ("192.0.2.128/25", "192.0.2.255", "192.0.2.127"),
            ("192.0.2.7/24", "::ffff:192.0.2.9", "192.0.3.7"),
            ("192.0.2.7", "192.0.2.7", "192.0.2.6"),
            ("0.0.0.0/0", "255.0.0.1", "::"),
            ("::/0", "2001:db8::1", "192.0.2.7"),
            ("2001:db8::/127", "2001:db8::1", "2001:db8::2"),
            ("::ffff:10.0.0.0/104", "10.9.9.9", "11.0.0.0"),
        ] {
            let subnet: Subnet = subnet.parse().unwrap();
            assert!(
                subnet.contains(inside.parse().unwrap())
                    && !subnet.contains(outside.parse().unwrap())
            );
        }
        for bad in ["", "files", "10/8", "10.0.0.0/", "10.0.0.0/33", "::/129", "::ffff:10.0.0.0/8"]
        {
            assert!(bad.parse::<Subnet>().is_err(), "{bad}");
        }
    }
}
