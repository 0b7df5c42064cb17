//! The built-in portmapper: portmap v2, and rpcbind v3 and v4 (RFC 1833).

use alloc::string::String;
use alloc::vec::Vec;
use core::net::SocketAddr;

use super::registration::{Netid, Rpcb};
use super::registry::{Registrant, Registry};
use super::{DUMP, Registration, SET, UNSET};
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::machine::{Input, Machine, Output};
use crate::api::outcome::{Refusal, RpcError};
use crate::base::net::Transport;
use crate::base::procedure::PORTMAP;
use crate::base::random::Seed;
use crate::base::time::Time;
use crate::base::xdr::{Reader, Writer};
use crate::rpc::lookup::{self, LOOK_UP};
use crate::rpc::{Call, Endpoint, IncomingCall, Origin};

const NULL: u32 = 0;
const GETVERSADDR: u32 = 9;
const GETADDRLIST: u32 = 11;

/// A portmapper, as a [`Machine`] to be run on [port 111](super::PORT). It stores nothing.
///
/// Only callers on this host may change it. It has no CALLIT, and no DUMP for a remote UDP caller,
/// since a forged request could aim their replies at anybody.
#[derive(Debug)]
pub struct Portmapper {
    io: Endpoint,
    registry: Registry,
}

/// The call ran, and either did its work or was refused.
type Ran = Result<Result<(), Refusal>, RpcError>;

impl Portmapper {
    /// The programs and versions that it serves. Register them too, for `rpcinfo`.
    pub const PROGRAMS: &[(u32, u32)] = &[(PORTMAP, 2), (PORTMAP, 3), (PORTMAP, 4)];

    /// A portmapper with these entries. Of `config` it uses the limits, the timer of
    /// connections, and who is allowed besides this host itself.
    pub fn new(
        config: &Config,
        entries: impl IntoIterator<Item = Registration>,
        seed: Seed,
        now: Time,
    ) -> Self {
        let mut portmapper =
            Self { io: Endpoint::new(config, now, seed), registry: Registry::default() };
        portmapper.io.allow_loopback();
        entries.into_iter().for_each(|entry| portmapper.register(entry));
        portmapper
    }

    /// Adds an entry in place of any for the same program, version, transport and family.
    /// No caller can remove it.
    pub fn register(&mut self, entry: Registration) {
        self.registry.replace(entry, Registrant::Embedder);
    }

    /// Removes every entry for one version of a program.
    pub fn unregister(&mut self, program: u32, version: u32) {
        _ = self.registry.unset((program, version), &Netid::ALL, Registrant::Embedder);
    }

    fn dispatch(&mut self, incoming: IncomingCall, call: &Call<'_>) {
        let (origin, mut results) = (&incoming.origin, Vec::new());
        let (r, w, number) = (&mut Reader::new(call.args), &mut results, call.procedure.number);
        let amplifies = origin.transport() == Transport::Udp && registrant(origin).is_err();
        let ran = match (call.procedure.program, call.procedure.version) {
            (PORTMAP, 2..=4) if number == NULL => Ok(Ok(())),
            (PORTMAP, 2..=4) if number == DUMP && amplifies => Err(RpcError::ProcedureUnavailable),
            (PORTMAP, 2) => self.portmap(origin, number, r, w),
            (PORTMAP, version @ (3 | 4)) => self.rpcbind(origin, (version, number), r, w),
            (PORTMAP, _) => Err(RpcError::VersionMismatch { low: 2, high: 4 }),
            _ => Err(RpcError::ProgramUnavailable),
        };
        match ran {
            Ok(result) => {
                if let SET | UNSET = number {
                    results.bool(result.is_ok());
                }
                self.io.reply(incoming, result.into(), &results);
            }
            Err(error) => self.io.reject(incoming, error),
        }
    }

    /// Version 2 knows only IPv4.
    fn portmap(
        &mut self,
        origin: &Origin,
        number: u32,
        r: &mut Reader<'_>,
        w: &mut Vec<u8>,
    ) -> Ran {
        if number == DUMP {
            for (entry, _) in self.registry.all().filter(|(entry, _)| entry.address.is_ipv4()) {
                w.bool(true).u32(entry.program).u32(entry.version);
                w.u32(lookup::protocol(entry.transport)).u32(entry.address.port().into());
            }
            w.bool(false);
            return Ok(Ok(()));
        } else if number > DUMP {
            return Err(RpcError::ProcedureUnavailable);
        }
        let (program, version, protocol, port) = (r.u32()?, r.u32()?, r.u32()?, r.u32()?);
        let netid =
            Netid::IPV4.into_iter().find(|netid| lookup::protocol(netid.transport) == protocol);
        Ok(match number {
            SET => {
                let entry = netid.zip(u16::try_from(port).ok()).map(|(netid, port)| {
                    Registration::new(
                        program,
                        version,
                        netid.transport,
                        (netid.family, port).into(),
                    )
                });
                self.set(origin, entry)
            }
            UNSET => registrant(origin)
                .and_then(|by| self.registry.unset((program, version), &Netid::IPV4, by)),
            _ => {
                let found =
                    netid.and_then(|netid| self.registry.find_nearest(program, version, netid));
                w.u32(found.map_or(0, |found| found.address.port().into()));
                Ok(())
            }
        })
    }

    fn rpcbind(
        &mut self,
        origin: &Origin,
        procedure: (u32, u32),
        r: &mut Reader<'_>,
        w: &mut Vec<u8>,
    ) -> Ran {
        match procedure {
            (_, DUMP) => {
                for (entry, owner) in self.registry.all() {
                    entry.write(w.bool(true), owner.name().as_bytes());
                }
                w.bool(false);
            }
            (_, SET) => return Ok(self.set(origin, Rpcb::read(r)?.registration())),
            (_, UNSET) => {
                let Rpcb { program, version, netid, .. } = Rpcb::read(r)?;
                let one = Netid::parse(netid);
                let netids = if netid.is_empty() { &Netid::ALL[..] } else { one.as_slice() };
                return Ok(registrant(origin)
                    .and_then(|by| self.registry.unset((program, version), netids, by)));
            }
            (_, LOOK_UP) | (4, GETVERSADDR) => {
                let Rpcb { program, version, netid, .. } = Rpcb::read(r)?;
                // The answer is for the transport that the question came on, if that was a network.
                let named = origin.local_user.and(Netid::parse(netid));
                let netid = named.unwrap_or(Netid::new(origin.transport(), origin.peer()));
                let found = match procedure.1 {
                    LOOK_UP => self.registry.find_nearest(program, version, netid),
                    _ => self.registry.find(program, version, netid),
                };
                w.opaque(
                    found.map(|found| reachable(found, origin)).unwrap_or_default().as_bytes(),
                );
            }
            (4, GETADDRLIST) => self.list_addresses(origin, &Rpcb::read(r)?, w),
            _ => return Err(RpcError::ProcedureUnavailable),
        }
        Ok(Ok(()))
    }

    fn set(&mut self, origin: &Origin, entry: Option<Registration>) -> Result<(), Refusal> {
        let by = registrant(origin)?;
        let entry = entry.filter(|entry| entry.address.port() != 0).ok_or(Refusal::BadAddress)?;
        self.registry.set(&self.io.limits, entry, by)
    }

    fn list_addresses(&self, origin: &Origin, wanted: &Rpcb<'_>, w: &mut Vec<u8>) {
        const CONNECTIONLESS: u32 = 1;
        const CONNECTED_WITH_ORDERLY_RELEASE: u32 = 3;
        let family = if origin.peer().is_ipv4() { "inet" } else { "inet6" };
        for (transport, semantics, protocol) in [
            (Transport::Tcp, CONNECTED_WITH_ORDERLY_RELEASE, "tcp"),
            (Transport::Udp, CONNECTIONLESS, "udp"),
        ] {
            let netid = Netid::new(transport, origin.peer());
            if let Some(found) = self.registry.find(wanted.program, wanted.version, netid) {
                w.bool(true)
                    .opaque(reachable(found, origin).as_bytes())
                    .opaque(netid.name().as_bytes());
                w.u32(semantics).opaque(family.as_bytes()).opaque(protocol.as_bytes());
            }
        }
        w.bool(false);
    }
}

/// Who the caller is, if it is on this host.
fn registrant(origin: &Origin) -> Result<Registrant, Refusal> {
    match origin.local_user {
        _ if !origin.peer().is_loopback() => Err(Refusal::NotAllowed),
        Some(uid) => Ok(Registrant::User(uid)),
        None if origin.is_root_on_this_host() => Ok(Registrant::ROOT),
        None => Ok(Registrant::Unknown),
    }
}

/// The universal address at which this caller can reach a program.
fn reachable(entry: Registration, origin: &Origin) -> String {
    let (bound, called) = (entry.address.ip(), origin.path.local().ip());
    let ip =
        if bound.is_unspecified() && bound.is_ipv4() == called.is_ipv4() { called } else { bound };
    lookup::format_address(SocketAddr::new(ip, entry.address.port()))
}

impl Machine for Portmapper {
    type Event = Event;

    fn handle(&mut self, now: Time, mut input: Input<'_>) {
        self.io.handle(now, input);
        while let Some((origin, message)) = self.io.next_message(&mut input) {
            if let Some((incoming, call)) = self.io.open(origin, &message, None) {
                self.dispatch(incoming, &call);
            }
        }
    }

    fn poll(&mut self) -> Option<Output<'_, Event>> {
        self.io.poll()
    }

    fn deadline(&self) -> Option<Time> {
        self.io.deadline()
    }

    fn unread_limit(&self) -> usize {
        self.io.unread_limit()
    }
}
