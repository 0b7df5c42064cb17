//! The names and addresses under which one host is known.

use core::net::IpAddr;

use smallvec::SmallVec;

use crate::base::name::Name;

/// The most addresses that are used from one DNS lookup.
pub(super) const MAX_ADDRESSES: usize = 16;

/// The known names and addresses of one host.
#[derive(Debug, Clone, Default)]
pub(crate) struct Identity {
    names: SmallVec<[Name; 1]>,
    addresses: SmallVec<[IpAddr; 1]>,
}

/// A key that is equal for all spellings of a name or an address, so that an index finds them all.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum IndexKey {
    Address(IpAddr),
    /// The first label of a host name, in lower case.
    FirstLabel(Name),
}

impl IndexKey {
    pub(super) fn of(name: &Name) -> Self {
        match name.as_address() {
            Some(address) => Self::Address(address),
            None => Self::FirstLabel(name.short_name_key()),
        }
    }
}

impl Identity {
    /// The identity that a DNS lookup has returned.
    pub(crate) fn from_lookup(canonical: Option<&str>, addresses: &[IpAddr]) -> Self {
        let mut identity = Self::default();
        if let Some(name) = canonical {
            identity = identity.with_name(&Name::new(name.as_bytes()));
        }
        for &address in addresses.iter().take(MAX_ADDRESSES) {
            identity = identity.with_address(address);
        }
        identity
    }

    /// Adds a name. A name that spells an IP address is added as an address.
    pub(crate) fn with_name(mut self, name: &Name) -> Self {
        if let Some(address) = name.as_address() {
            return self.with_address(address);
        }
        if !self.has_name(name) {
            self.names.push(name.clone());
        }
        self
    }

    pub(crate) fn with_address(mut self, address: IpAddr) -> Self {
        if !self.has_address(address) {
            self.addresses.push(address.to_canonical());
        }
        self
    }

    pub(crate) fn has_address(&self, address: IpAddr) -> bool {
        self.addresses.contains(&address.to_canonical())
    }

    pub(crate) fn has_any_address(&self) -> bool {
        !self.addresses.is_empty()
    }

    fn has_name(&self, name: &Name) -> bool {
        self.names.iter().any(|ours| ours.is_same(name))
    }

    /// Whether the two identities have a name or an address in common.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        other.names.iter().any(|name| self.has_name(name))
            || other.addresses.iter().any(|&address| self.has_address(address))
    }

    pub(super) fn index_keys(&self) -> impl Iterator<Item = IndexKey> {
        let addresses = self.addresses.iter().copied().map(IndexKey::Address);
        self.names.iter().map(IndexKey::of).chain(addresses)
    }
}
