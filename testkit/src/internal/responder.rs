//! The services of another machine: its portmapper, lock manager, status monitor and NFS server.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use lockward_core::Transport;

use crate::internal::nfs::{self, GETATTR, NFS};
use crate::internal::nlm::{self, Ask, GRANTED, MSG, Status};
use crate::internal::rpc::{
    Call, Cursor, NLM, NSM, PORTMAP, Reply, SM_NOTIFY, SM_STAT, opaque, words,
};

/// A call that reached a client machine, heard or not.
#[derive(Debug, Clone)]
pub struct Arrival {
    pub at: Duration,
    pub from: SocketAddr,
    pub port: u16,
    pub transport: Transport,
    pub call: Call,
}

#[derive(Debug, Clone)]
pub struct Responder {
    /// By program.
    pub ports: BTreeMap<u32, u16>,
    pub portmap_versions: Vec<u32>,
    /// Programs that say nothing.
    pub deaf: BTreeSet<u32>,
    pub grant_answer: Status,
    /// If this is `Some`, only a grant for one of these requests is accepted, which removes it.
    pub waits: Option<Vec<Ask>>,
    /// What SM_STAT is answered with. `None` gives empty results.
    pub state_number: Option<u32>,
    /// The fileid of each handle, or the error with which GETATTR fails. Other handles are stale.
    pub files: BTreeMap<Vec<u8>, Result<u32, u32>>,
    pub arrivals: Vec<Arrival>,
}

impl Responder {
    pub fn new(portmapper: u16, nlm: u16, nsm: u16) -> Self {
        Self {
            ports: [(PORTMAP, portmapper), (NLM, nlm), (NSM, nsm)].into(),
            portmap_versions: vec![2, 3, 4],
            deaf: BTreeSet::new(),
            grant_answer: Status::Granted,
            waits: None,
            state_number: None,
            files: BTreeMap::new(),
            arrivals: Vec::new(),
        }
    }

    /// The reply, and any call that the machine makes in return.
    pub fn respond(&mut self, arrival: Arrival) -> Option<(Reply, Option<Call>)> {
        let (call, port) = (arrival.call.clone(), arrival.port);
        self.arrivals.push(arrival);
        if self.deaf.contains(&call.program) || self.ports.get(&call.program) != Some(&port) {
            return None;
        }
        Some(match (call.program, call.procedure) {
            (PORTMAP, 0) => (Ok(Vec::new()), None),
            (PORTMAP, _) => (self.look_up(&call), None),
            (NLM, GRANTED) => {
                let grant = Ask::from_grant(&call);
                (Ok(nlm::results(&grant.cookie, self.answer(&grant))), None)
            }
            (NLM, procedure) if procedure == GRANTED + MSG => {
                let grant = Ask::from_grant(&call);
                (Ok(vec![]), Some(nlm::granted_res(&grant, self.answer(&grant))))
            }
            (NSM, SM_STAT) if let Some(state) = self.state_number => (Ok(words(&[0, state])), None),
            (NFS, GETATTR) => {
                let answer = self.files.get(&Cursor(&call.args).opaque()).copied();
                (Ok(nfs::getattr_results(answer.unwrap_or(Err(nfs::ERR_STALE)))), None)
            }
            _ => (Ok(vec![]), None),
        })
    }

    /// Like the real clients, this matches a grant by its file and range, and not by its mode.
    fn answer(&mut self, grant: &Ask) -> Status {
        let Some(waits) = &mut self.waits else { return self.grant_answer };
        let is_for = |wait: &mut Ask| {
            (&wait.file, wait.offset, wait.length) == (&grant.file, grant.offset, grant.length)
        };
        if waits.extract_if(.., is_for).count() > 0 { Status::Granted } else { Status::Denied }
    }

    fn look_up(&self, call: &Call) -> Reply {
        assert_eq!(call.procedure, 3);
        if !self.portmap_versions.contains(&call.version) {
            let versions = &self.portmap_versions;
            return Err(vec![0, 2, versions[0], versions[versions.len() - 1]]);
        }
        let port = self.ports.get(&Cursor(&call.args).u32());
        Ok(match call.version {
            2 => words(&[port.map_or(0, |&port| port.into())]),
            // Only the port of this may be used.
            _ => opaque(port.map_or(String::new(), |p| format!("0.0.0.0.{}.{}", p >> 8, p & 255))),
        })
    }

    pub fn calls_to(&self, program: u32, procedure: u32) -> Vec<Arrival> {
        let fits = |a: &&Arrival| (a.call.program, a.call.procedure) == (program, procedure);
        self.arrivals.iter().filter(fits).cloned().collect()
    }

    /// Every GRANTED and GRANTED_MSG so far.
    pub fn grants(&self) -> Vec<Ask> {
        let calls = self.arrivals.iter().map(|arrival| &arrival.call);
        let is_grant =
            |c: &&Call| c.program == NLM && [GRANTED, GRANTED + MSG].contains(&c.procedure);
        calls.filter(is_grant).map(Ask::from_grant).collect()
    }

    /// Every question to the portmapper so far about this program.
    pub fn lookups_of(&self, program: u32) -> Vec<Arrival> {
        let mut lookups = self.calls_to(PORTMAP, 3);
        lookups.retain(|arrival| Cursor(&arrival.call.args).u32() == program);
        lookups
    }

    /// Like [`Self::all_notices`], less those that have an address for a name.
    pub fn notices(&self) -> Vec<(String, u32)> {
        let mut notices = self.all_notices();
        notices.retain(|(name, _)| name.parse::<IpAddr>().is_err());
        notices
    }

    /// The name and the state number of every SM_NOTIFY so far.
    pub fn all_notices(&self) -> Vec<(String, u32)> {
        let read = |arrival: Arrival| {
            let mut c = Cursor(&arrival.call.args);
            (c.text(), c.u32())
        };
        self.calls_to(NSM, SM_NOTIFY).into_iter().map(read).collect()
    }
}
