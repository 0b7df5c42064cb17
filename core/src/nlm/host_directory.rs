//! Indexes of the known hosts, by address and by name.
//!
//! The [short name](Name::short_name_key) of a host is its first label in lower case. A reboot notification may
//! differ from the `caller_name` in case or domain, so notifications are matched through stems.

use alloc::collections::{BTreeMap, BTreeSet, btree_map};
use core::net::IpAddr;
use core::ops::Bound::{Excluded, Included, Unbounded};

use crate::base::name::{Host, Name};
use crate::state::table::ClientId;

#[derive(Debug, Default)]
pub(crate) struct HostDirectory {
    /// By source address and exact `caller_name`, which together identify a host.
    by_address: BTreeMap<IpAddr, BTreeMap<Name, ClientId>>,
    /// By source address and short name. The id is always `Some`: `None` sorts first, and so serves as
    /// the lower bound of a range.
    by_short_name: BTreeSet<(IpAddr, Name, Option<ClientId>)>,
    /// By short name alone, with each host's full name. This finds the other addresses of a client.
    by_stem_at_any_address: BTreeMap<Name, BTreeMap<ClientId, Name>>,
    /// By each address that the host's name resolves to, other than the host's own. The id is
    /// always `Some`.
    by_other_address: BTreeSet<(IpAddr, Option<ClientId>)>,
}

impl HostDirectory {
    pub(super) fn insert(&mut self, Host { address, name }: &Host, id: ClientId) {
        self.by_address.entry(*address).or_default().insert(name.clone(), id);
        self.by_short_name.insert((*address, name.short_name_key(), Some(id)));
        self.by_stem_at_any_address
            .entry(name.short_name_key())
            .or_default()
            .insert(id, name.clone());
    }

    pub(super) fn remove(&mut self, Host { address, name }: &Host, id: ClientId) {
        self.by_short_name.remove(&(*address, name.short_name_key(), Some(id)));
        if let btree_map::Entry::Occupied(mut same_stem) =
            self.by_stem_at_any_address.entry(name.short_name_key())
        {
            same_stem.get_mut().remove(&id);
            if same_stem.get().is_empty() {
                same_stem.remove();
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

    /// The hosts at other addresses whose names also resolve to `address`.
    pub(super) fn also_at(&self, address: IpAddr) -> impl Iterator<Item = ClientId> {
        let from_first = self.by_other_address.range((address, None)..);
        from_first.map_while(move |&(at, id)| if at == address { id } else { None })
    }

    pub(super) fn find(&self, address: IpAddr, name: &[u8]) -> Option<ClientId> {
        self.by_address.get(&address)?.get(name).copied()
    }

    /// The hosts at `address` whose names have the same [short name](Name::short_name_key) as `name`.
    pub(super) fn with_same_stem(
        &self,
        address: IpAddr,
        name: &[u8],
    ) -> impl Iterator<Item = ClientId> {
        let short_name_key = Name::new(name).short_name_key();
        let from_first = self.by_short_name.range((address, short_name_key.clone(), None)..);
        from_first.map_while(move |(other_address, other_stem, id)| {
            if *other_address == address && *other_stem == short_name_key { *id } else { None }
        })
    }

    /// The hosts at any address that have this name, ignoring case, and ignoring a domain that only
    /// one of the two names has.
    pub(super) fn named(&self, name: &[u8]) -> impl Iterator<Item = ClientId> {
        let same_stem = self
            .by_stem_at_any_address
            .get(&Name::new(name).short_name_key())
            .into_iter()
            .flatten();
        same_stem.filter(move |(_, other)| other.compare(name).is_some()).map(|(&id, _)| id)
    }

    pub(super) fn at(&self, address: IpAddr) -> impl Iterator<Item = ClientId> {
        self.by_address.get(&address).into_iter().flat_map(|names| names.values().copied())
    }

    pub(super) fn count_at(&self, address: IpAddr) -> usize {
        self.by_address.get(&address).map_or(0, BTreeMap::len)
    }

    /// The hosts that sort after `last`, or all hosts, in order of address and then name.
    pub(crate) fn after(&self, last: Option<&Host>) -> impl Iterator<Item = ClientId> {
        let from = last.map_or(Unbounded, |last| Included(last.address));
        self.by_address.range((from, Unbounded)).flat_map(move |(&address, names)| {
            let from = match last {
                Some(last) if last.address == address => Excluded(&last.name),
                _ => Unbounded,
            };
            names.range::<Name, _>((from, Unbounded)).map(|(_, &id)| id)
        })
    }
}
