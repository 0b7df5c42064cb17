//! A client's place on the network: its addresses, its mounts, and what lies on the way back to it.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use fastrand::Rng;
use lockward_core::admin::{Effect, Target};
use lockward_core::{Path, StreamId, Transport};

use super::{Host, System};
use crate::world::World;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Addressing {
    One,
    /// Its name resolves to both. Which of them it calls from may change while the server is down.
    Two,
    /// It locks from a stable address, and announces its reboots from a temporary one.
    Privacy,
    /// Each boot brings a new address, and its name follows.
    Dhcp,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum WayBack {
    Open,
    /// Only replies to its own calls get through.
    Firewall,
    /// A router with a portmapper, a lock manager and a status monitor of its own takes all calls.
    Nat,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Mount {
    /// Which of the server's two addresses.
    pub(crate) server: u8,
    pub(crate) transport: Transport,
    pub(crate) stream: Option<StreamId>,
}

const TEMPORARY: u8 = 255;
const SERVER_PORT: u16 = 4045;

fn address(is_ipv6: bool, [a, b, c, d]: [u8; 4]) -> IpAddr {
    match is_ipv6 {
        true => Ipv6Addr::from([0xfd, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, a, b, c, d]).into(),
        false => [a, b, c, d].into(),
    }
}

fn last_two_bytes(address: IpAddr) -> [u8; 2] {
    match address {
        IpAddr::V4(address) => (address.to_bits() as u16).to_be_bytes(),
        IpAddr::V6(address) => (address.to_bits() as u16).to_be_bytes(),
    }
}

/// Which of the server's two addresses this is or was. The system picks the first by itself.
pub(crate) fn server_index(local: IpAddr) -> u8 {
    last_two_bytes(local)[1].saturating_sub(1)
}

impl Addressing {
    pub(super) fn pick(rng: &mut Rng, system: System) -> Self {
        match rng.u8(..10) {
            _ if system == System::Windows => Self::One,
            0 => Self::Two,
            1 => Self::Privacy,
            2 => Self::Dhcp,
            _ => Self::One,
        }
    }
}

impl WayBack {
    pub(super) fn pick(rng: &mut Rng, system: System) -> Self {
        match rng.u8(..10) {
            // It could not even get the results of its calls.
            _ if matches!(system, System::MacOs { .. }) => Self::Open,
            0 => Self::Firewall,
            1 => Self::Nat,
            _ => Self::Open,
        }
    }
}

impl Mount {
    /// Linux may have a second mount, over another address or the other transport.
    pub(super) fn pick(rng: &mut Rng, system: System, has_two_addresses: bool) -> Vec<Self> {
        let transports = [Transport::Udp, Transport::Tcp];
        let index = usize::from(system != System::FreeBsd && rng.bool());
        let first = Self { server: 0, transport: transports[index], stream: None };
        match rng.u8(..6) {
            _ if system != System::Linux => vec![first],
            0 | 1 if has_two_addresses => vec![first, Self { server: 1, ..first }],
            2 => vec![first, Self { transport: transports[1 - index], ..first }],
            _ => vec![first],
        }
    }
}

impl Host {
    fn address_number(&self, number: u8) -> IpAddr {
        address(self.is_ipv6, [10, 0, number, self.index])
    }

    /// The address that its kernel calls from.
    pub(crate) fn address(&self) -> IpAddr {
        self.address_number(self.source)
    }

    pub(super) fn address_of_notifications(&self) -> IpAddr {
        self.address_number(if self.addressing == Addressing::Privacy {
            TEMPORARY
        } else {
            self.source
        })
    }

    /// What DNS has for it.
    pub(crate) fn listed_addresses(&self) -> Vec<IpAddr> {
        match self.addressing {
            Addressing::Two => vec![self.address_number(0), self.address_number(1)],
            _ => vec![self.address()],
        }
    }

    /// What it has mounted. Behind DNAT that stays the same when the server's address changes.
    pub(super) fn mounted_address(&self, server: u8) -> IpAddr {
        address(self.is_ipv6, [192, 0, 0, server + 1])
    }

    /// Whether a wait of its processes can end only by a poll.
    pub(crate) fn must_poll(&self) -> bool {
        self.way_back != WayBack::Open || matches!(self.mounts[..], [a, b] if a.server == b.server)
    }
}

impl World {
    /// How the server sees a message from `source` to one of its two addresses.
    pub(crate) fn path_to_server(&self, source: IpAddr, server: u8) -> Path {
        let local = address(source.is_ipv6(), [192, 0, self.server.renumberings, server + 1]);
        Path::new(SocketAddr::new(local, SERVER_PORT), SocketAddr::new(source, 700))
    }

    pub(crate) fn server_has(&self, local: IpAddr) -> bool {
        local.is_unspecified() || last_two_bytes(local)[0] == self.server.renumberings
    }

    /// The host that has or had this address.
    pub(crate) fn host_of(&self, address: IpAddr) -> usize {
        last_two_bytes(address)[1].into()
    }

    /// `None` if its host has moved on.
    pub(crate) fn host_at(&self, address: IpAddr) -> Option<usize> {
        let host = &self.hosts[self.host_of(address)];
        (host.addressing != Addressing::Dhcp || host.address() == address)
            .then(|| self.host_of(address))
    }

    /// The server is down, and comes back to a network that may have changed.
    pub(crate) fn change_addresses(&mut self) {
        if self.server.may_renumber
            && self.server.renumberings < u8::MAX
            && self.chance(self.faults.renumbering)
        {
            self.server.renumberings += 1;
            self.trace(format_args!("the server's address changes"));
            // A frozen server cannot check which addresses are still its own.
            if self.server.pair.is_some() {
                for host in &mut self.hosts {
                    host.needs_operator = true;
                }
            }
        }
        for host in 0..self.hosts.len() {
            if self.hosts[host].addressing == Addressing::Two
                && self.chance(self.faults.renumbering)
            {
                self.trace(format_args!("host {host} calls from its other address"));
                self.hosts[host].source ^= 1;
                // A LOCK from one address waits for its own process's lock at the other.
                self.hosts[host].needs_operator = true;
            }
        }
    }

    /// What an operator does about a host that is off, and whose reboot the server may not follow.
    pub(crate) fn clear_host(&mut self, host: usize) {
        let now = self.server.clock().reading(self.now);
        let Some(machine) = &mut self.server.machine else { return };
        let mut admin = machine.admin(now);
        for report in admin.hosts(None) {
            if usize::from(last_two_bytes(report.host.address())[1]) == host {
                admin
                    .clear(&Target::Host((&report.host).into()), Effect::Real)
                    .expect("it is listed");
            }
        }
        self.carry_out();
    }
}
