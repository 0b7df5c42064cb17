//! A client machine: its boots, its portmapper and its status monitor.

mod addresses;
mod holes;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use lockward_core::Time;
use lockward_testkit::internal::nlm::{self, Ask, FREE_ALL, GRANTED, MSG, RES, Status, whole};
use lockward_testkit::internal::rpc::{
    self, Call, Cursor, Message, NLM, NSM, PORTMAP, Reply, SM_NOTIFY, SM_STAT, opaque, words,
};

pub(crate) use self::addresses::{Addressing, Mount, WayBack, server_index};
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
    /// Takes a denied CANCEL for its grant, and matches a reboot notification by its name alone.
    FreeBsd,
    /// Uses the _MSG forms, cancels a wait before it repeats it, and ignores the status of CANCEL.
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
        is_reclaim: bool,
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
    index: u8,
    is_ipv6: bool,
    pub(crate) addressing: Addressing,
    /// Which of its addresses it calls from.
    source: u8,
    pub(crate) way_back: WayBack,
    pub(crate) mounts: Vec<Mount>,
    /// It has mounted the server's first address by the name in the server's notifications.
    mounts_by_name: bool,
    pub(crate) cut_off_until: Time,
    /// Its processes begin no task before this, so they keep their locks.
    pub(crate) asleep_until: Time,
    pub(crate) boots: u32,
    pub(crate) is_up: bool,
    /// The xid of its unanswered SM_NOTIFY or FREE_ALL.
    announcing: Option<u32>,
    announces_alias: bool,
    portmap_version: u32,
    first_port: u16,
    /// For each address of the server: the number in the last notice, and the run that sent it.
    server_states: [Option<(u32, u32)>; 2],

    pub(crate) may_have_stranded_locks: bool,
    /// The server may lack the evidence to free what it has left at another address.
    pub(crate) needs_operator: bool,
    /// A stale store has left the server without the state number of this boot.
    pub(crate) is_boot_forgotten: bool,
    /// A stale notice may take effect until then, once its name has been looked up.
    pub(crate) stale_notice_until: Option<Time>,
    /// By run of the server: when it first tried to notify this host.
    pub(crate) notice_attempts: BTreeMap<u32, Time>,
    /// For each address of the server: the latest run that has tried to notify this host from
    /// there, and the latest that has succeeded.
    attempted_by_run: [u32; 2],
    notified_by_run: [u32; 2],
    /// The runs that have given it a whole grace period.
    pub(crate) graces_passed: BTreeSet<u32>,
    /// The runs that have had a request from it for a monitored lock.
    pub(crate) heard_by_runs: BTreeSet<u32>,
    /// By xid.
    delivered: BTreeMap<u32, Delivered>,
}

impl Host {
    pub(crate) fn new(rng: &mut Rng, index: usize, server_has_two_addresses: bool) -> Self {
        let macos = System::MacOs { new_xid_for_each_resend: rng.bool() };
        let system =
            [System::Linux, System::Linux, System::FreeBsd, macos, System::Windows][rng.usize(..5)];
        let addressing = Addressing::pick(rng, system);
        let is_ipv6 = addressing == Addressing::Privacy || rng.u8(..4) == 0;
        let is_clone = addressing == Addressing::One && rng.u8(..3) > 0;
        Self {
            system,
            // Clones share a name.
            name: if is_clone { "localhost".into() } else { format!("host{index}") },
            alias: format!("alias{index}"),
            index: index as u8,
            is_ipv6,
            addressing,
            source: 0,
            way_back: WayBack::pick(rng, system),
            mounts: Mount::pick(rng, system, server_has_two_addresses),
            mounts_by_name: rng.bool(),
            cut_off_until: Time::ZERO,
            asleep_until: Time::ZERO,
            boots: 0,
            is_up: false,
            announcing: None,
            announces_alias: addressing == Addressing::One && rng.u8(..4) == 0,
            portmap_version: if is_ipv6 || rng.u8(..4) == 0 { 3 } else { 2 },
            first_port: 1000,
            server_states: [None; 2],
            may_have_stranded_locks: false,
            needs_operator: false,
            is_boot_forgotten: false,
            stale_notice_until: None,
            notice_attempts: BTreeMap::new(),
            attempted_by_run: [0; 2],
            notified_by_run: [0; 2],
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
            .find(|&(_, at)| at == port && self.answers_calls())
            .map(|(program, _)| program)
    }

    fn answers_calls(&self) -> bool {
        match self.way_back {
            WayBack::Open => self.is_up,
            WayBack::Firewall => false,
            WayBack::Nat => true,
        }
    }

    /// `is_renumbered` says that the server's address is no longer the one that it has mounted.
    pub(crate) fn is_owed_notice(&self, run: u32, is_renumbered: bool) -> bool {
        let cannot_match = self.system == System::FreeBsd && is_renumbered && !self.mounts_by_name;
        let has_moved = self.addressing == Addressing::Dhcp && self.boots > 0;
        let is_owed = |server: usize| {
            self.attempted_by_run[server] == run && self.notified_by_run[server] != run
        };
        self.way_back == WayBack::Open && !cannot_match && !has_moved && (0..2).any(is_owed)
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
        machine.is_up = false;
        machine.is_boot_forgotten = false;
        machine.server_states = [None; 2];
        if machine.addressing == Addressing::Dhcp {
            machine.source += 1;
        }
        machine.needs_operator |=
            matches!(machine.addressing, Addressing::Privacy | Addressing::Dhcp);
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
        let Host { system, addressing, way_back, boots, ref mounts, .. } = self.hosts[host];
        let mounts: Vec<_> = mounts.iter().map(|mount| (mount.server, mount.transport)).collect();
        let owners = self.owners_on(host);
        self.trace(format_args!(
            "host {host} boots: {system:?}, {addressing:?}, {way_back:?}, mounts {mounts:?}, with owners {owners:?}"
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
        let (route, message) =
            ((machine.address_of_notifications(), 0), Call { xid, ..call }.encode());
        self.datagram_to_server(host, route, message, Label::Announcement { boots, xid });
        self.after(RESEND_AFTER, move |world| world.announce(host, boots, xid));
    }

    pub(crate) fn receive(&mut self, host: usize, postmark: Postmark, message: Message) {
        let call = match message {
            Message::Reply(..) if !self.hosts[host].is_up => return,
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
            (_, 0) => Ok(Vec::new()),
            (PORTMAP, _) => self.look_up(host, &call),
            _ if self.hosts[host].way_back == WayBack::Nat => Ok(answer_as_router(&call)),
            (NSM, SM_STAT) => Ok(words(&[0, self.hosts[host].state_number()])),
            (NSM, SM_NOTIFY) => Ok(self.take_notice(host, postmark, &call)),
            (NSM, _) => Ok(Vec::new()),
            (_, GRANTED) => {
                let grant = Ask::from_grant(&call);
                Ok(nlm::results(&grant.cookie, self.take_grant(host, postmark, &grant)))
            }
            (_, procedure) if procedure == GRANTED + MSG => {
                let grant = Ask::from_grant(&call);
                let result = nlm::granted_res(&grant, self.take_grant(host, postmark, &grant));
                let message = Call { xid: self.rng.u32(..), ..result }.encode();
                return self.call_server(host, 0, message, Label::Answer);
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

    /// Linux matches a notification by its name or by its sender, and FreeBSD by its name alone.
    fn take_notice(&mut self, host: usize, postmark: Postmark, call: &Call) -> Vec<u8> {
        let mut args = Cursor(&call.args);
        let (name, state) = (args.text(), args.u32());
        for server in 0..2 {
            let machine = &mut self.hosts[host];
            let is_sender = server == server_index(postmark.path.local().ip());
            let is_named = name == machine.mounted_address(server).to_string()
                || (name == "server" && server == 0 && machine.mounts_by_name);
            if !is_named && (!is_sender || machine.system == System::FreeBsd) {
                continue;
            }
            let notified_by_run = &mut machine.notified_by_run[usize::from(server)];
            *notified_by_run = postmark.run.max(*notified_by_run);
            let last = machine.server_states[usize::from(server)].replace((state, postmark.run));
            if last.is_some_and(|(number, run)| number == state && run != postmark.run) {
                self.fail(format_args!(
                    "safety: host {host} is told of two restarts under one number"
                ));
            } else if last != Some((state, postmark.run)) {
                self.trace(format_args!(
                    "host {host} hears of run {} at address {server}",
                    postmark.run
                ));
                for owner in self.owners_on(host) {
                    if self.mount_of(owner).server == server {
                        self.begin_reclaims(owner);
                    }
                }
            }
        }
        Vec::new()
    }
}

/// It has a state number of its own, ignores notifications, and refuses every grant.
fn answer_as_router(call: &Call) -> Vec<u8> {
    match (call.program, call.procedure) {
        (NSM, SM_STAT) => words(&[0, 1001]),
        (NLM, GRANTED) => nlm::results(&Ask::from_grant(call).cookie, Status::Denied),
        _ => Vec::new(),
    }
}
