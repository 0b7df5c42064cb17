//! What is registered, and who may change it.

use alloc::collections::BTreeMap;
use alloc::format;
use alloc::string::String;

use super::Registration;
use super::registration::Netid;
use crate::api::limits::{Limit, Limits};
use crate::api::outcome::Refusal;

/// Who made a registration.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Registrant {
    /// The program that the portmapper is part of. Not even root can displace it, so the kernel's
    /// lock manager cannot take over from ours unnoticed.
    Embedder,
    User(u32),
    /// Somebody on an unreserved loopback port.
    Unknown,
}

impl Registrant {
    pub(super) const ROOT: Self = Self::User(0);

    fn may_remove(self, owner: Self) -> bool {
        self == owner || self == Self::Embedder || (self == Self::ROOT && owner != Self::Embedder)
    }

    /// As rpcbind shows it.
    pub(super) fn name(self) -> String {
        match self {
            Self::Embedder | Self::ROOT => "superuser".into(),
            Self::User(uid) => format!("{uid}"),
            Self::Unknown => "unknown".into(),
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Registry(BTreeMap<(u32, u32, Netid), (Registration, Registrant)>);

impl Registry {
    pub(super) fn all(&self) -> impl Iterator<Item = &(Registration, Registrant)> {
        self.0.values()
    }

    pub(super) fn of_program(&self, program: u32) -> impl Iterator<Item = Registration> {
        let from_first = self.0.range((program, 0, Netid::ALL[0])..);
        from_first.map_while(move |(key, &(found, _))| (key.0 == program).then_some(found))
    }

    pub(super) fn find(&self, program: u32, version: u32, netid: Netid) -> Option<Registration> {
        self.0.get(&(program, version, netid)).map(|&(found, _)| found)
    }

    /// Another version will do: its server tells the caller which versions there are.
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
        self.0.insert((new.program, new.version, new.netid()), (new, by));
    }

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

    /// Removes all of them or none. Removing nothing succeeds.
    pub(super) fn unset(
        &mut self,
        (program, version): (u32, u32),
        netids: &[Netid],
        by: Registrant,
    ) -> Result<(), Refusal> {
        let keys = || netids.iter().map(|&netid| (program, version, netid));
        if !keys().filter_map(|key| self.0.get(&key)).all(|&(_, owner)| by.may_remove(owner)) {
            return Err(Refusal::NotAllowed);
        }
        keys().for_each(|key| _ = self.0.remove(&key));
        Ok(())
    }
}
