//! Finds hosts by their addresses and names.

use alloc::collections::{BTreeMap, BTreeSet, btree_map};
use core::net::IpAddr;
use core::ops::Bound::{Excluded, Included, Unbounded};

use crate::base::name::{Host, Name};
use crate::state::table::ClientId;

#[derive(Debug, Default)]
pub(crate) struct Directory {
    by_address: BTreeMap<IpAddr, BTreeMap<Name, ClientId>>,
    /// For notices, whose names need not be exact. The id is never `None`, which sorts first.
    by_stem: BTreeSet<(IpAddr, Name, Option<ClientId>)>,
    /// For clients with several addresses. The name is a stem here too.
    anywhere: BTreeMap<Name, BTreeMap<ClientId, Name>>,
    /// The other addresses that each host's name has.
    by_other_address: BTreeSet<(IpAddr, Option<ClientId>)>,
}

impl Directory {
    pub(super) fn insert(&mut self, Host { address, name }: &Host, id: ClientId) {
        self.by_address.entry(*address).or_default().insert(name.clone(), id);
        self.by_stem.insert((*address, name.stem(), Some(id)));
        self.anywhere.entry(name.stem()).or_default().insert(id, name.clone());
    }

    pub(super) fn remove(&mut self, Host { address, name }: &Host, id: ClientId) {
        self.by_stem.remove(&(*address, name.stem(), Some(id)));
        if let btree_map::Entry::Occupied(mut alike) = self.anywhere.entry(name.stem()) {
            alike.get_mut().remove(&id);
            if alike.get().is_empty() {
                alike.remove();
            }
        }
        let Some(names) = self.by_address.get_mut(address) else { return };
        names.remove(name);
        if names.is_empty() {
            self.by_address.remove(address);
        }
    }

    /// Notes that the host's name resolves to `new`, and no longer to `old`.
    pub(super) fn set_name_addresses(
        &mut self,
        host: &Host,
        id: ClientId,
        old: &[IpAddr],
        new: &[IpAddr],
    ) {
        for &address in old {
            self.by_other_address.remove(&(address, Some(id)));
        }
        for &address in new.iter().filter(|&&address| address != host.address) {
            self.by_other_address.insert((address, Some(id)));
        }
    }

    /// The hosts at other addresses whose names resolve to this one too.
    pub(super) fn also_at(&self, address: IpAddr) -> impl Iterator<Item = ClientId> {
        let from_first = self.by_other_address.range((address, None)..);
        from_first.map_while(move |&(at, id)| if at == address { id } else { None })
    }

    pub(super) fn find(&self, address: IpAddr, name: &[u8]) -> Option<ClientId> {
        self.by_address.get(&address)?.get(name).copied()
    }

    /// The hosts at `address` whose names have the same [stem](Name::stem) as `name`.
    pub(super) fn alike(&self, address: IpAddr, name: &[u8]) -> impl Iterator<Item = ClientId> {
        let stem = Name::new(name).stem();
        let from_first = self.by_stem.range((address, stem.clone(), None)..);
        from_first.map_while(move |(at, of, id)| id.filter(|_| (*at, of) == (address, &stem)))
    }

    /// The hosts at any address with this name, but for case and a domain that only one has.
    pub(super) fn named(&self, name: &[u8]) -> impl Iterator<Item = ClientId> {
        let alike = self.anywhere.get(&Name::new(name).stem()).into_iter().flatten();
        alike.filter(move |(_, other)| other.likeness(name).is_some()).map(|(&id, _)| id)
    }

    pub(super) fn at(&self, address: IpAddr) -> impl Iterator<Item = ClientId> {
        self.by_address.get(&address).into_iter().flat_map(|names| names.values().copied())
    }

    pub(super) fn count_at(&self, address: IpAddr) -> usize {
        self.by_address.get(&address).map_or(0, BTreeMap::len)
    }

    /// In order, from the first or from the one after `last`.
    pub(crate) fn after(&self, last: Option<&Host>) -> impl Iterator<Item = ClientId> {
        let from = last.map_or(Unbounded, |last| Included(last.address));
        self.by_address.range((from, Unbounded)).flat_map(move |(&address, names)| {
            let from = last.filter(|last| last.address == address).map(|last| &last.name);
            names.range::<Name, _>((from.map_or(Unbounded, Excluded), Unbounded)).map(|(_, &id)| id)
        })
    }
}
