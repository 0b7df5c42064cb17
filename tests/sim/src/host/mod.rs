//! A client machine: its boots, its portmapper and its status monitor.

mod holes;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use fastrand::Rng;
use lockward_core::{StreamId, Time, Transport};
use lockward_test_wire::nlm::{self, Ask, FREE_ALL, GRANTED, MSG, RES, whole};
use lockward_test_wire::rpc::{
    self, Call, Cursor, Message, NLM, NSM, PORTMAP, Reply, opaque, words,
};

use self::holes::Delivered;
use crate::beliefs::{Beliefs, Item};
use crate::faults::SLOWEST_LOOKUP;
use crate::network::Postmark;
use crate::process::RESEND_AFTER;
use crate::world::World;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum System {
    /// Sends state 0 in reclaims, and UNLOCK after a denied CANCEL.
    Linux,
    /// Takes a denied CANCEL for its grant.
    FreeBsd,
    /// Uses the _MSG forms, and cancels a wait before it repeats it.
    MacOs { new_xid_for_each_resend: bool },
    /// Uses shares and NM_LOCK, and FREE_ALL at boot.
    Windows,
}

/// What a message to the server is, for the judge.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Label {
    Answer,
    Request {
        owner: usize,
        boots: u32,
        cookie: u64,
        xid: u32,
        procedure: u32,
        item: Item,
    },
    /// SM_NOTIFY or FREE_ALL.
    Announcement {
        boots: u32,
        xid: u32,
    },
}

#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) system: System,
    pub(crate) name: String,
    pub(crate) alias: String,
    pub(crate) address: IpAddr,
    pub(crate) transport: Transport,
    pub(crate) stream: Option<StreamId>,
    pub(crate) cut_off_until: Time,
    pub(crate) boots: u32,
    pub(crate) is_up: bool,
    /// The xid of its unanswered SM_NOTIFY or FREE_ALL.
    announcing: Option<u32>,
    announces_alias: bool,
    portmap_version: u32,
    first_port: u16,
    /// The number in the last notice, and the run that sent it.
    server_state: Option<(u32, u32)>,

    pub(crate) may_have_stranded_locks: bool,
    /// A stale notice may take effect until then, once its name has been looked up.
    pub(crate) stale_notice_until: Option<Time>,
    /// By run of the server: when it first tried to notify this host.
    pub(crate) notice_attempts: BTreeMap<u32, Time>,
    notified_by_run: u32,
    /// The runs that have given it a whole grace period.
    pub(crate) graces_passed: BTreeSet<u32>,
    /// The runs that have had a request from it for a monitored lock.
    pub(crate) heard_by_runs: BTreeSet<u32>,
    /// By xid.
    delivered: BTreeMap<u32, Delivered>,
}

impl Host {
    pub(crate) fn new(rng: &mut Rng, index: usize) -> Self {
        let macos = System::MacOs { new_xid_for_each_resend: rng.bool() };
        let system =
            [System::Linux, System::Linux, System::FreeBsd, macos, System::Windows][rng.usize(..5)];
        let tcp = system != System::FreeBsd && rng.bool();
        Self {
            system,
            // Clones share a name.
            name: if rng.bool() { "localhost".into() } else { format!("host{index}") },
            alias: format!("alias{index}"),
            address: [10, 0, 0, index as u8].into(),
            transport: if tcp { Transport::Tcp } else { Transport::Udp },
            stream: None,
            cut_off_until: Time::ZERO,
            boots: 0,
            is_up: false,
            announcing: None,
            announces_alias: rng.u8(..4) == 0,
            portmap_version: if rng.u8(..4) == 0 { 3 } else { 2 },
            first_port: 1000,
            server_state: None,
            may_have_stranded_locks: false,
            stale_notice_until: None,
            notice_attempts: BTreeMap::new(),
            notified_by_run: 0,
            graces_passed: BTreeSet::new(),
            heard_by_runs: BTreeSet::new(),
            delivered: BTreeMap::new(),
        }
    }

    pub(crate) fn state_number(&self) -> u32 {
        2 * self.boots + 3
    }

    /// Windows frees all that it had, so it takes nothing before that is done.
    pub(crate) fn may_lock(&self) -> bool {
        self.is_up && (self.system != System::Windows || self.announcing.is_none())
    }

    pub(crate) fn move_ports(&mut self) {
        self.first_port += 2;
    }

    fn ports(&self) -> [(u32, u16); 3] {
        [(PORTMAP, 111), (NLM, self.first_port), (NSM, self.first_port + 1)]
    }

    pub(crate) fn program_at(&self, port: u16) -> Option<u32> {
        self.ports()
            .into_iter()
            .find(|&(_, at)| at == port && self.is_up)
            .map(|(program, _)| program)
    }

    pub(crate) fn is_owed_notice(&self, run: u32) -> bool {
        self.notice_attempts.contains_key(&run) && self.notified_by_run != run
    }
}

impl World {
    pub(crate) fn owners_on(&self, host: usize) -> Vec<usize> {
        (0..self.processes.len()).filter(|&owner| self.processes[owner].host == host).collect()
    }

    pub(crate) fn reboot(&mut self, host: usize) {
        self.trace(format_args!("host {host} loses power"));
        self.network.break_streams_of(host);
        for owner in self.owners_on(host) {
            self.processes[owner].kill();
            self.beliefs[owner] = Beliefs::default();
        }
        let machine = &mut self.hosts[host];
        (machine.is_up, machine.server_state) = (false, None);
        machine.boots += 1;
        machine.move_ports();
        let (boots, down) = (machine.boots, SLOWEST_LOOKUP + self.up_to(Duration::from_secs(10)));
        self.after(down, move |world| {
            if world.hosts[host].boots == boots {
                world.boot(host);
            }
        });
    }

    pub(crate) fn boot(&mut self, host: usize) {
        let Host { system, transport, boots, .. } = self.hosts[host];
        let owners = self.owners_on(host);
        self.trace(format_args!(
            "host {host} boots: {system:?} on {transport:?}, with owners {owners:?}"
        ));
        self.hosts[host].is_up = true;
        if boots > 0 {
            // The network is often up before the name service, so a notice may come late.
            let (xid, late) =
                (self.rng.u32(..), self.latency(self.faults.delay * 2.0, Duration::from_secs(30)));
            self.hosts[host].announcing = Some(xid);
            self.after(late, move |world| world.announce(host, boots, xid));
        }
        owners.into_iter().for_each(|owner| self.think(owner));
    }

    fn announce(&mut self, host: usize, boots: u32, xid: u32) {
        let machine = &self.hosts[host];
        if (machine.boots, machine.announcing) != (boots, Some(xid)) {
            return;
        }
        let call = match machine.system {
            System::Windows => Ask { name: machine.name.clone().into(), ..whole() }.call(FREE_ALL),
            _ if machine.announces_alias => rpc::notify(&machine.alias, machine.state_number()),
            _ => rpc::notify(&machine.name, machine.state_number()),
        };
        self.call_server(
            host,
            Transport::Udp,
            Call { xid, ..call }.encode(),
            Label::Announcement { boots, xid },
        );
        self.after(RESEND_AFTER, move |world| world.announce(host, boots, xid));
    }

    pub(crate) fn receive(&mut self, host: usize, postmark: Postmark, message: Message) {
        let call = match message {
            _ if !self.hosts[host].is_up => return,
            Message::Reply(xid, reply) => {
                self.hosts[host].announcing.take_if(|ours| *ours == xid);
                return self.take_reply(host, postmark, xid, &reply.expect("no RPC error"));
            }
            Message::Call(call) => call,
        };
        if self.hosts[host].program_at(postmark.path.peer().port()) != Some(call.program) {
            return;
        }
        let reply = match (call.program, call.procedure) {
            (PORTMAP, _) => self.look_up(host, &call),
            (NSM, _) => Ok(self.take_notice(host, postmark, &call)),
            (_, GRANTED) => {
                let grant = Ask::from_grant(&call);
                Ok(nlm::results(&grant.cookie, self.take_grant(host, postmark, &grant)))
            }
            (_, procedure) if procedure == GRANTED + MSG => {
                let grant = Ask::from_grant(&call);
                let result = nlm::granted_res(&grant, self.take_grant(host, postmark, &grant));
                let (message, transport) =
                    (Call { xid: self.rng.u32(..), ..result }.encode(), self.hosts[host].transport);
                return self.call_server(host, transport, message, Label::Answer);
            }
            (_, procedure) => return self.take_result(host, postmark, procedure - RES, &call.args),
        };
        self.reply_to_server(host, postmark, rpc::encode_reply(call.xid, &reply));
    }

    fn look_up(&mut self, host: usize, call: &Call) -> Reply {
        let (program, version) = (Cursor(&call.args).u32(), self.hosts[host].portmap_version);
        let port = self.hosts[host].ports().into_iter().find(|&(found, _)| found == program);
        let port =
            port.filter(|_| !self.chance(self.faults.failed_lookup)).map_or(0, |(_, port)| port);
        match call.version {
            asked if asked != version => Err(vec![0, 2, version, version]),
            2 => Ok(words(&[port.into()])),
            _ => Ok(opaque(format!("0.0.0.0.{}.{}", port >> 8, port & 255))),
        }
    }

    fn take_notice(&mut self, host: usize, postmark: Postmark, call: &Call) -> Vec<u8> {
        let mut args = Cursor(&call.args);
        let (_name, state, machine) = (args.opaque(), args.u32(), &mut self.hosts[host]);
        machine.notified_by_run = machine.notified_by_run.max(postmark.run);
        let last = machine.server_state.replace((state, postmark.run));
        if last.is_some_and(|(number, run)| number == state && run != postmark.run) {
            self.fail(format_args!("safety: host {host} is told of two restarts under one number"));
        } else if last != Some((state, postmark.run)) {
            self.trace(format_args!("host {host} hears of run {}", postmark.run));
            self.owners_on(host).into_iter().for_each(|owner| self.begin_reclaims(owner));
        }
        Vec::new()
    }
}
