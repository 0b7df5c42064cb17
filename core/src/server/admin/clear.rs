//! Freeing locks on an administrator's request, such as those of a dead host.

use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;

use super::{Admin, HostPattern};
use crate::api::event::{Event, Freed};
use crate::base::name::{FileHandle, Host};
use crate::server::LockServer;
use crate::state::table::{ClientId, Selector};

/// How many hosts a [`NoSingleHost`] error lists.
const MAX_CANDIDATES: usize = 20;

/// What to [clear](Admin::clear).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// All of one host's locks, waiters and shares.
    Host(HostPattern),
    /// The locks and shares on a file. Its waiters stay, and are granted their locks in turn.
    File(FileHandle),
    /// Everything that was requested at one server address, for example when that address moves to
    /// another server.
    ServerAddress(IpAddr),
    /// Everything that matches several conditions at once.
    Matching(Filter),
}

/// Conditions that must all hold, for [`Target::Matching`]. A filter with no condition matches
/// nothing.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[must_use]
pub struct Filter {
    host: Option<HostPattern>,
    file: Option<FileHandle>,
    svid: Option<i32>,
    server_address: Option<IpAddr>,
}

impl Filter {
    /// A filter with no condition yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Matches only this host's locks, waiters and shares.
    pub fn host(self, host: HostPattern) -> Self {
        Self { host: Some(host), ..self }
    }

    /// Matches only the locks and shares on this file. Its waiters stay, and are granted their
    /// locks in turn.
    pub fn file(self, file: FileHandle) -> Self {
        Self { file: Some(file), ..self }
    }

    /// Matches only the NLM owners with this svid. Each host and each mount numbers its svids
    /// separately.
    pub fn process(self, svid: i32) -> Self {
        Self { svid: Some(svid), ..self }
    }

    /// Matches only what was requested at this server address.
    pub fn server_address(self, address: IpAddr) -> Self {
        Self { server_address: Some(address.to_canonical()), ..self }
    }
}

/// Whether [`Admin::clear`] makes its changes, or is a dry run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Free the locks.
    Real,
    /// Only report what would be freed.
    DryRun,
}

/// What was freed, or would be freed in a dry run.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cleared {
    /// The totals, including what the embedder's own owners had.
    pub freed: Freed,
    /// What each host had, sorted by address and then by name.
    pub hosts: Vec<(Host, Freed)>,
    /// How many waiters were granted their locks as a result, and are being notified. 0 in a dry
    /// run.
    #[doc(alias = "granted")]
    pub served: usize,
}

/// The error for a [`HostPattern`] that matches several hosts, or none.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NoSingleHost {
    /// How many hosts the pattern matches.
    #[doc(alias = "matches")]
    pub fitting: usize,
    /// Up to 20 of the matching hosts. If none matches, this is one host that the pattern
    /// resembles, or else up to 20 of all known hosts.
    pub candidates: Vec<Host>,
}

impl fmt::Display for NoSingleHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the pattern matches {} hosts, but must match exactly one", self.fitting)
    }
}

impl core::error::Error for NoSingleHost {}

impl Admin<'_> {
    /// Frees locks without notifying their holders, so **a holder that is still alive continues to
    /// believe that it has them**. When this returns, the locks are gone and the waiters' grants
    /// are being sent. A host that is left with nothing also loses the right to reclaim.
    pub fn clear(&mut self, target: &Target, effect: Effect) -> Result<Cleared, NoSingleHost> {
        let filter = match target.clone() {
            Target::Host(pattern) => Filter::new().host(pattern),
            Target::File(file) => Filter::new().file(file),
            Target::ServerAddress(address) => Filter::new().server_address(address),
            Target::Matching(filter) => filter,
        };
        if filter == Filter::new() {
            return Ok(Cleared { freed: Freed::default(), hosts: Vec::new(), served: 0 });
        }
        let file = filter.file.as_ref().map(|handle| self.file_named_by(handle));
        let selector = Selector {
            client: filter.host.as_ref().map(|pattern| self.single_host(pattern)).transpose()?,
            file: file.as_ref().map(FileHandle::as_bytes),
            number: filter.svid,
            server_address: filter.server_address,
        };
        let LockServer { io, shared, nlm, .. } = self.server;
        let mut plan = shared.table.select(selector);
        // If the target is a whole host, it loses its right to reclaim even if it holds nothing.
        if let Selector { client: Some(id), file: None, number: None, server_address: None } =
            selector
        {
            plan.by_client.entry(id).or_default();
        }
        let mut hosts = Vec::new();
        for (&id, &freed) in &plan.by_client {
            if let Some(host) = nlm.hosts().host(id) {
                hosts.push((host.clone(), freed));
            }
        }
        hosts.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        let mut cleared = Cleared { freed: plan.total(), hosts, served: 0 };
        if effect == Effect::DryRun {
            return Ok(cleared);
        }

        let waiters_before = shared.table.counts().waiters;
        let mut emptied: Vec<_> = plan.by_client.keys().copied().collect();
        shared.table.apply_release(plan);
        emptied.retain(|&id| nlm.hosts().host(id).is_some() && shared.table.is_idle(id));
        cleared.served = waiters_before - cleared.freed.waiters - shared.table.counts().waiters;
        for (host, freed) in cleared.hosts.iter().cloned() {
            nlm.note_cleared(&host);
            io.events.report(Event::Cleared { host, freed });
        }
        nlm.revoke_reclaim_rights(io, &emptied);
        self.server.finish();
        Ok(cleared)
    }

    /// Whether the store has recorded that the hosts which [`Self::clear`] left with nothing may
    /// not reclaim. Until it has, they could reclaim after a crash.
    pub fn is_clearing_stored(&self) -> bool {
        self.server.nlm.hosts().are_revocations_stored()
    }

    fn single_host(&self, pattern: &HostPattern) -> Result<ClientId, NoSingleHost> {
        let hosts = self.server.nlm.hosts();
        let mut matching: Vec<_> =
            hosts.directory.after(None).filter(|&id| pattern.fits(&hosts[id].host)).collect();
        if let Some(&exact) = matching.iter().find(|&&id| pattern.is_exactly(&hosts[id].host)) {
            matching = [exact].into();
        }
        let name = |id| hosts[id].host.clone();
        let candidates = match matching[..] {
            [only] if pattern.is_certain_match(&hosts[only].host) => return Ok(only),
            [similar] => {
                return Err(NoSingleHost { fitting: 0, candidates: [name(similar)].into() });
            }
            [] => hosts.directory.after(None).take(MAX_CANDIDATES).map(name).collect(),
            _ => matching.iter().copied().take(MAX_CANDIDATES).map(name).collect(),
        };
        Err(NoSingleHost { fitting: matching.len(), candidates })
    }
}
