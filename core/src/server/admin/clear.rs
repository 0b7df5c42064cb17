//! Freeing what a dead host holds.

use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;

use super::{Admin, HostPattern};
use crate::api::event::{Event, Freed};
use crate::base::name::{FileHandle, Host};
use crate::server::LockServer;
use crate::state::table::{ClientId, Selector};

/// How many hosts an error names.
const MOST_CANDIDATES: usize = 20;

/// What to [clear](Admin::clear).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// All that one host holds and awaits.
    Host(HostPattern),
    /// The locks and shares on a file. Its waiters stay, and are served.
    File(FileHandle),
    /// All that was asked for at one of our addresses, as when that moves to another server.
    ServerAddress(IpAddr),
    /// What matches several conditions at once.
    Matching(Filter),
}

/// Conditions that must all hold, for [`Target::Matching`]. One with no condition matches nothing.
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

    /// Only what this host has.
    pub fn host(self, host: HostPattern) -> Self {
        Self { host: Some(host), ..self }
    }

    /// Only the locks and shares on this file. Its waiters stay, and are served.
    pub fn file(self, file: FileHandle) -> Self {
        Self { file: Some(file), ..self }
    }

    /// Only what the NLM owners with this svid have. Each host and each mount has svids of its own.
    pub fn process(self, svid: i32) -> Self {
        Self { svid: Some(svid), ..self }
    }

    /// Only what was asked for at this address of ours.
    pub fn server_address(self, address: IpAddr) -> Self {
        Self { server_address: Some(address.to_canonical()), ..self }
    }
}

/// Whether to act.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Do it.
    Real,
    /// Only say what it would free.
    DryRun,
}

/// What was freed, or would be.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cleared {
    /// All of it, with what the embedder's own owners had.
    pub freed: Freed,
    /// What each host had, by address and then name.
    pub hosts: Vec<(Host, Freed)>,
    /// How many waiters have got their locks, and are being told. 0 in a dry run.
    pub served: usize,
}

/// A [`HostPattern`] fits several hosts, or none.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NoSingleHost {
    /// How many it fits.
    pub fitting: usize,
    /// Up to 20 of those. If it fits none, one that it resembles, or up to 20 of all hosts.
    pub candidates: Vec<Host>,
}

impl fmt::Display for NoSingleHost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "that fits {} hosts", self.fitting)
    }
}

impl core::error::Error for NoSingleHost {}

impl Admin<'_> {
    /// Frees locks without telling their holders, so **one that is alive goes on believing that
    /// it has them**. When this returns they are gone, and the waiters' grants are on their way.
    /// A host that is left with nothing also loses the right to reclaim.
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
        let selector = Selector {
            client: filter.host.as_ref().map(|pattern| self.single_host(pattern)).transpose()?,
            file: filter.file.as_ref().map(FileHandle::as_bytes),
            number: filter.svid,
            server_address: filter.server_address,
        };
        let LockServer { io, shared, nlm, .. } = self.server;
        let mut doomed = shared.table.select(selector);
        // A host that has nothing still loses its right to reclaim, if all of it is meant.
        if let Selector { client: Some(id), file: None, number: None, server_address: None } =
            selector
        {
            doomed.by_client.entry(id).or_default();
        }
        let hosts = doomed.by_client.iter();
        let mut hosts: Vec<_> = hosts
            .filter_map(|(&id, &freed)| Some((nlm.hosts().host(id)?.clone(), freed)))
            .collect();
        hosts.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let mut cleared = Cleared { freed: doomed.total(), hosts, served: 0 };
        if effect == Effect::DryRun {
            return Ok(cleared);
        }

        let [_, waiters, _] = shared.table.counts();
        let mut emptied: Vec<_> = doomed.by_client.keys().copied().collect();
        shared.table.apply_release(doomed);
        emptied.retain(|&id| nlm.hosts().host(id).is_some() && shared.table.is_idle(id));
        cleared.served = waiters - cleared.freed.waiters - shared.table.counts()[1];
        for (host, freed) in cleared.hosts.iter().cloned() {
            nlm.note_cleared(&host);
            io.events.report(Event::Cleared { host, freed });
        }
        nlm.revoke_reclaim_rights(io, &emptied);
        self.server.finish();
        Ok(cleared)
    }

    /// Whether the store says by now that the hosts which [`Self::clear`] has left with nothing
    /// may not reclaim. Until then, a crash would let them.
    pub fn is_clearing_stored(&self) -> bool {
        self.server.nlm.hosts().are_revocations_stored()
    }

    fn single_host(&self, pattern: &HostPattern) -> Result<ClientId, NoSingleHost> {
        let hosts = self.server.nlm.hosts();
        let mut fitting: Vec<_> =
            hosts.directory.after(None).filter(|&id| pattern.fits(&hosts[id].host)).collect();
        if let Some(&spelt) = fitting.iter().find(|&&id| pattern.spells(&hosts[id].host)) {
            fitting = [spelt].into();
        }
        let name = |id| hosts[id].host.clone();
        let candidates = match fitting[..] {
            [only] if pattern.surely_means(&hosts[only].host) => return Ok(only),
            [alike] => return Err(NoSingleHost { fitting: 0, candidates: [name(alike)].into() }),
            [] => hosts.directory.after(None).take(MOST_CANDIDATES).map(name).collect(),
            _ => fitting.iter().copied().take(MOST_CANDIDATES).map(name).collect(),
        };
        Err(NoSingleHost { fitting: fitting.len(), candidates })
    }
}
