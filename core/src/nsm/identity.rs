//! The names and addresses under which one host is known.

use core::net::IpAddr;

use smallvec::SmallVec;

use crate::base::name::Name;

/// How many of a name's addresses are used.
pub(super) const MAX_ADDRESSES: usize = 16;

#[derive(Debug, Clone, Default)]
pub(crate) struct Identity {
    names: SmallVec<[Name; 1]>,
    addresses: SmallVec<[IpAddr; 1]>,
}

/// What all spellings of a name or an address have in common, so that an index finds them.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Group {
    Address(IpAddr),
    Stem(Name),
}

impl Group {
    pub(super) fn of(name: &Name) -> Self {
        name.as_address().map_or_else(|| Self::Stem(name.stem()), Self::Address)
    }
}

impl Identity {
    /// What a look-up has found.
    pub(crate) fn found(canonical: Option<&str>, addresses: &[IpAddr]) -> Self {
        let known = canonical
            .iter()
            .fold(Self::default(), |known, name| known.and_name(&Name::new(name.as_bytes())));
        addresses.iter().take(MAX_ADDRESSES).copied().fold(known, Self::and_address)
    }

    pub(crate) fn and_name(mut self, name: &Name) -> Self {
        match name.as_address() {
            Some(address) => return self.and_address(address),
            None if self.has_name(name) => {}
            None => self.names.push(name.clone()),
        }
        self
    }

    pub(crate) fn and_address(mut self, address: IpAddr) -> Self {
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

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        other.names.iter().any(|name| self.has_name(name))
            || other.addresses.iter().any(|&address| self.has_address(address))
    }

    pub(super) fn groups(&self) -> impl Iterator<Item = Group> {
        let addresses = self.addresses.iter().copied().map(Group::Address);
        self.names.iter().map(Group::of).chain(addresses)
    }
}
