//! The built-in portmapper: portmap version 2 (RFC 1833, section 3), and rpcbind versions 3 and 4
//! (section 2).

use alloc::boxed::Box;
use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;
use core::net::SocketAddr;

use super::registration::{Netid, Rpcb};
use super::registry::{Registrant, Registry};
use super::{DUMP, Registration, SET, UNSET, snapshot};
use crate::api::config::Config;
use crate::api::event::Event;
use crate::api::machine::{Input, Machine, Output};
use crate::api::outcome::{Refusal, RpcError};
use crate::base::net::Transport;
use crate::base::procedure::PORTMAP;
use crate::base::random::Seed;
use crate::base::time::Time;
use crate::base::xdr::{Malformed, Reader, Writer};
use crate::rpc::lookup::{self, LOOK_UP};
use crate::rpc::{Call, Endpoint, IncomingCall, Origin};
use crate::storage::records::RecordError;

const NULL: u32 = 0;
const GETVERSADDR: u32 = 9;
const GETADDRLIST: u32 = 11;

/// A portmapper, as a [`Machine`] to be run on [port 111](super::PORT). It needs no store, but see
/// [`Self::on_change`].
///
/// Only callers on this host may change registrations. CALLIT is not served, nor is DUMP for a
/// remote UDP caller, because a request with a forged source address could direct their replies at
/// any host.
#[derive(Debug)]
pub struct Portmapper {
    io: Endpoint,
    registry: Registry,
    saver: Option<Saver>,
}

type Save = dyn FnMut(&[u8]) + Send;

struct Saver {
    save: Box<Save>,
    last_saved: Vec<u8>,
}

impl fmt::Debug for Saver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Saver").finish_non_exhaustive()
    }
}

/// The outer error is an RPC error. The inner result says whether a valid call succeeded or was
/// refused.
type CallResult = Result<Result<(), Refusal>, RpcError>;

impl Portmapper {
    /// The RPC program and versions that the portmapper serves. Register these too, so that
    /// `rpcinfo` lists them.
    pub const PROGRAMS: &[(u32, u32)] = &[(PORTMAP, 2), (PORTMAP, 3), (PORTMAP, 4)];

    /// Creates a portmapper with these registrations.
    ///
    /// From `config` it uses the limits, the idle timeout of connections, and the allowed subnets.
    /// Loopback callers are always allowed.
    pub fn new(
        config: &Config,
        entries: impl IntoIterator<Item = Registration>,
        seed: Seed,
        now: Time,
    ) -> Self {
        let mut portmapper = Self {
            io: Endpoint::new(config, now, seed),
            registry: Registry::default(),
            saver: None,
        };
        portmapper.io.allow_loopback();
        for entry in entries {
            portmapper.register(entry);
        }
        portmapper
    }

    /// Adds a registration, replacing any for the same program, version, transport and address
    /// family. No RPC caller can remove it.
    pub fn register(&mut self, entry: Registration) {
        self.registry.replace(entry, Registrant::Embedder);
    }

    /// Removes every registration for one version of a program.
    pub fn unregister(&mut self, program: u32, version: u32) {
        // The embedder may remove any registration, so this cannot be refused.
        _ = self.registry.unset((program, version), &Netid::ALL, Registrant::Embedder);
    }

    /// Calls `save` with a snapshot of the callers' registrations: now, and whenever a caller has
    /// changed them, before that caller gets its reply.
    ///
    /// A program registers only when it starts. So give the last snapshot to [`Self::restore`]
    /// after a restart, or clients can no longer find that program.
    pub fn on_change(&mut self, save: impl FnMut(&[u8]) + Send + 'static) {
        self.saver = Some(Saver { save: Box::new(save), last_saved: Vec::new() });
        self.save_if_changed();
    }

    /// Adds the registrations in a snapshot, each with its owner, if `is_running` says that its
    /// program still runs. Existing registrations stay. A refused snapshot changes nothing.
    pub fn restore(
        &mut self,
        snapshot: &[u8],
        mut is_running: impl FnMut(&Registration) -> bool,
    ) -> Result<(), RecordError> {
        for (entry, by) in snapshot::decode(snapshot)? {
            let is_taken =
                self.registry.find(entry.program, entry.version, entry.netid()).is_some();
            if !is_taken && is_running(&entry) {
                self.registry.replace(entry, by);
            }
        }
        Ok(())
    }

    fn save_if_changed(&mut self) {
        let Some(saver) = &mut self.saver else { return };
        let snapshot = snapshot::encode(&self.registry);
        if snapshot != saver.last_saved {
            (saver.save)(&snapshot);
            saver.last_saved = snapshot;
        }
    }

    fn dispatch(&mut self, incoming: IncomingCall, call: &Call<'_>) {
        let mut results = Vec::new();
        match self.run(&incoming.origin, call, &mut results) {
            Ok(result) => {
                if let SET | UNSET = call.procedure.number {
                    results.bool(result.is_ok());
                    if result.is_ok() {
                        self.save_if_changed();
                    }
                }
                self.io.reply(incoming, result.into(), &results);
            }
            Err(error) => self.io.reject(incoming, error),
        }
    }

    /// Runs a call and writes its results to `w`, except for the boolean of SET and UNSET.
    fn run(&mut self, origin: &Origin, call: &Call<'_>, w: &mut Vec<u8>) -> CallResult {
        if call.procedure.program != PORTMAP {
            return Err(RpcError::ProgramUnavailable);
        }
        if !(2..=4).contains(&call.procedure.version) {
            return Err(RpcError::VersionMismatch { low: 2, high: 4 });
        }
        let is_remote_udp = origin.transport() == Transport::Udp && !origin.peer().is_loopback();
        match call.procedure.number {
            NULL => Ok(Ok(())),
            // The large reply would allow traffic amplification.
            DUMP if is_remote_udp => Err(RpcError::ProcedureUnavailable),
            _ if call.procedure.version == 2 => self.run_portmap(origin, call, w),
            _ => self.run_rpcbind(origin, call, w),
        }
    }

    /// Runs a call of version 2, which can express only IPv4.
    fn run_portmap(&mut self, origin: &Origin, call: &Call<'_>, w: &mut Vec<u8>) -> CallResult {
        match call.procedure.number {
            SET => return Ok(self.set(origin, Mapping::read(call.args)?.registration())),
            UNSET => {
                let Mapping { program, version, .. } = Mapping::read(call.args)?;
                return Ok(self.unset(origin, program, version, &Netid::IPV4));
            }
            LOOK_UP => {
                let Mapping { program, version, netid, .. } = Mapping::read(call.args)?;
                let found =
                    netid.and_then(|netid| self.registry.find_nearest(program, version, netid));
                w.u32(found.map_or(0, |found| found.address.port().into()));
            }
            DUMP => {
                for (entry, _) in self.registry.all().filter(|(entry, _)| entry.address.is_ipv4()) {
                    w.bool(true).u32(entry.program).u32(entry.version);
                    w.u32(lookup::protocol(entry.transport)).u32(entry.address.port().into());
                }
                w.bool(false);
            }
            _ => return Err(RpcError::ProcedureUnavailable),
        }
        Ok(Ok(()))
    }

    /// Runs a call of version 3 or 4.
    fn run_rpcbind(&mut self, origin: &Origin, call: &Call<'_>, w: &mut Vec<u8>) -> CallResult {
        let r = &mut Reader::new(call.args);
        match (call.procedure.version, call.procedure.number) {
            (_, SET) => return Ok(self.set(origin, Rpcb::read(r)?.registration())),
            (_, UNSET) => {
                let Rpcb { program, version, netid, .. } = Rpcb::read(r)?;
                let named = Netid::parse(netid);
                // An empty netid means all netids.
                let netids = if netid.is_empty() { &Netid::ALL[..] } else { named.as_slice() };
                return Ok(self.unset(origin, program, version, netids));
            }
            (_, LOOK_UP) | (4, GETVERSADDR) => {
                let Rpcb { program, version, netid, .. } = Rpcb::read(r)?;
                // Like rpcbind, answer for the transport that the call arrived on. The netid in the
                // arguments counts only on a Unix socket.
                let netid = match Netid::parse(netid) {
                    Some(named) if origin.local_user.is_some() => named,
                    _ => Netid::new(origin.transport(), origin.peer()),
                };
                let found = if call.procedure.number == LOOK_UP {
                    self.registry.find_nearest(program, version, netid)
                } else {
                    self.registry.find(program, version, netid)
                };
                let address = found.map(|found| universal_address(found, origin));
                w.opaque(address.unwrap_or_default().as_bytes());
            }
            (_, DUMP) => {
                for (entry, owner) in self.registry.all() {
                    entry.write(w.bool(true), owner.name().as_bytes());
                }
                w.bool(false);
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

    fn unset(
        &mut self,
        origin: &Origin,
        program: u32,
        version: u32,
        netids: &[Netid],
    ) -> Result<(), Refusal> {
        let by = registrant(origin)?;
        self.registry.unset((program, version), netids, by)
    }

    /// Writes the results of GETADDRLIST, for the caller's address family.
    fn list_addresses(&self, origin: &Origin, wanted: &Rpcb<'_>, w: &mut Vec<u8>) {
        const CONNECTIONLESS: u32 = 1;
        const CONNECTED_WITH_ORDERLY_RELEASE: u32 = 3;
        let family = if origin.peer().is_ipv4() { "inet" } else { "inet6" };
        for transport in [Transport::Tcp, Transport::Udp] {
            let (semantics, protocol) = match transport {
                Transport::Tcp => (CONNECTED_WITH_ORDERLY_RELEASE, "tcp"),
                Transport::Udp => (CONNECTIONLESS, "udp"),
            };
            let netid = Netid::new(transport, origin.peer());
            if let Some(found) = self.registry.find(wanted.program, wanted.version, netid) {
                w.bool(true)
                    .opaque(universal_address(found, origin).as_bytes())
                    .opaque(netid.name().as_bytes());
                w.u32(semantics).opaque(family.as_bytes()).opaque(protocol.as_bytes());
            }
        }
        w.bool(false);
    }
}

/// The arguments of SET, UNSET and GETPORT in version 2.
struct Mapping {
    program: u32,
    version: u32,
    /// `None` for a protocol other than TCP and UDP.
    netid: Option<Netid>,
    port: u32,
}

impl Mapping {
    fn read(args: &[u8]) -> Result<Self, Malformed> {
        let mut r = Reader::new(args);
        let program = r.u32()?;
        let version = r.u32()?;
        let protocol = r.u32()?;
        let port = r.u32()?;
        let netid =
            Netid::IPV4.into_iter().find(|netid| lookup::protocol(netid.transport) == protocol);
        Ok(Self { program, version, netid, port })
    }

    /// The registration that SET asks for, or `None` if the protocol or the port is invalid.
    fn registration(&self) -> Option<Registration> {
        let netid = self.netid?;
        let address = SocketAddr::new(netid.family, u16::try_from(self.port).ok()?);
        Some(Registration::new(self.program, self.version, netid.transport, address))
    }
}

/// Identifies a caller on this host, and refuses any other. As in rpcbind, the identity comes from
/// the transport, and not from the owner in the arguments.
fn registrant(origin: &Origin) -> Result<Registrant, Refusal> {
    if !origin.peer().is_loopback() {
        return Err(Refusal::NotAllowed);
    }
    match origin.local_user {
        Some(uid) => Ok(Registrant::User(uid)),
        None if origin.is_root_on_this_host() => Ok(Registrant::ROOT),
        None => Ok(Registrant::Unknown),
    }
}

/// The universal address at which the caller can reach a program. A wildcard address is replaced by
/// the address that was called, because a FreeBSD client calls the address that GETADDR returns.
fn universal_address(entry: Registration, origin: &Origin) -> String {
    let bound = entry.address.ip();
    let called = origin.path.local().ip();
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
