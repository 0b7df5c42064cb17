//! The portmapper's table of registrations, and who may change each registration.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;

use super::Registration;
use super::registration::Netid;
use crate::api::limits::{Limit, Limits};
use crate::api::outcome::Refusal;

/// The owner of a registration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Registrant {
    /// The program that embeds the portmapper. Not even root can replace its entries, so the
    /// kernel's lock manager cannot take over from Lockward's unnoticed.
    Embedder,
    /// A local user, by uid.
    User(u32),
    /// A caller on an unprivileged loopback port.
    Unknown,
}

impl Registrant {
    pub(super) const ROOT: Self = Self::User(0);

    fn may_remove(self, owner: Self) -> bool {
        self == owner || self == Self::Embedder || (self == Self::ROOT && owner != Self::Embedder)
    }

    /// The owner string, as rpcbind shows it.
    pub(super) fn name(self) -> String {
        match self {
            Self::Embedder | Self::ROOT => "superuser".into(),
            Self::User(uid) => format!("{uid}"),
            Self::Unknown => "unknown".into(),
        }
    }
}

/// Ordered by program first, so that the entries of one program are adjacent.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    program: u32,
    version: u32,
    netid: Netid,
}

#[derive(Debug, Default)]
pub(super) struct Registry(BTreeMap<Key, (Registration, Registrant)>);

impl Registry {
    pub(super) fn all(&self) -> impl Iterator<Item = &(Registration, Registrant)> {
        self.0.values()
    }

    pub(super) fn of_program(&self, program: u32) -> impl Iterator<Item = Registration> {
        let from_first = self.0.range(Key { program, version: 0, netid: Netid::ALL[0] }..);
        from_first.map_while(move |(key, &(found, _))| (key.program == program).then_some(found))
    }

    pub(super) fn find(&self, program: u32, version: u32, netid: Netid) -> Option<Registration> {
        self.0.get(&Key { program, version, netid }).map(|&(found, _)| found)
    }

    /// Finds this version of the program, or else any other version. The server of another version
    /// then tells the caller which versions it supports.
    pub(super) fn find_nearest(
        &self,
        program: u32,
        version: u32,
        netid: Netid,
    ) -> Option<Registration> {
        let other = || self.of_program(program).find(|found| found.netid() == netid);
        self.find(program, version, netid).or_else(other)
    }

    pub(super) fn replace(&mut self, new: Registration, by: Registrant) {
        let key = Key { program: new.program, version: new.version, netid: new.netid() };
        self.0.insert(key, (new, by));
    }

    /// The entries that callers have made.
    pub(super) fn of_callers(&self) -> impl Iterator<Item = (Registration, Registrant)> {
        self.all().copied().filter(|&(_, by)| by != Registrant::Embedder)
    }

    /// Adds an entry. Repeating an identical entry succeeds, and a different address is a conflict.
    pub(super) fn set(
        &mut self,
        limits: &Limits,
        new: Registration,
        by: Registrant,
    ) -> Result<(), Refusal> {
        match self.find(new.program, new.version, new.netid()) {
            Some(old) if old == new => return Ok(()),
            Some(_) => return Err(Refusal::Conflict),
            None => limits.check(Limit::Registrations, self.0.len() + 1)?,
        }
        self.replace(new, by);
        Ok(())
    }

    /// Removes the entries for all of `netids`, or none if `by` may not remove one of them.
    /// Succeeds if there is nothing to remove.
    pub(super) fn unset(
        &mut self,
        (program, version): (u32, u32),
        netids: &[Netid],
        by: Registrant,
    ) -> Result<(), Refusal> {
        let keys = || netids.iter().map(|&netid| Key { program, version, netid });
        if !keys().filter_map(|key| self.0.get(&key)).all(|&(_, owner)| by.may_remove(owner)) {
            return Err(Refusal::NotAllowed);
        }
        for key in keys() {
            self.0.remove(&key);
        }
        Ok(())
    }
}
