//! One entry of a portmapper, and the calls that ask rpcbind about it.

use alloc::vec::Vec;
use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{DUMP, SET, UNSET};
use crate::base::net::{Transport, unspecified_like};
use crate::base::procedure::{NLM, NSM, PORTMAP, Procedure};
use crate::base::xdr::{self, Malformed, Reader, Writer};
use crate::rpc::lookup::{self, MAX_STRING};
use crate::rpc::question::Question;

const GETTIME: u32 = 6;
const GETSTAT: u32 = 12;

/// Where one version of a program listens, over one transport and address family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Registration {
    pub(super) program: u32,
    pub(super) version: u32,
    pub(super) transport: Transport,
    pub(super) address: SocketAddr,
}

impl Registration {
    /// `address` is what the program has bound, and may be unspecified. It stands for one family,
    /// so a socket that takes both IPv4 and IPv6 needs an entry for each.
    pub fn new(program: u32, version: u32, transport: Transport, address: SocketAddr) -> Self {
        Self { program, version, transport, address }
    }

    /// The entries for each (program, version) that serves both UDP and TCP at the addresses
    /// which it has `bound`, all on one port. IPv4 comes first.
    pub fn all(programs: &[(u32, u32)], bound: impl IntoIterator<Item = SocketAddr>) -> Vec<Self> {
        let (bound, mut all): (Vec<_>, _) = (bound.into_iter().collect(), Vec::new());
        for netid in Netid::ALL {
            let mut of_family =
                bound.iter().filter(|bound| unspecified_like(bound.ip()) == netid.family);
            let Some(&(mut address)) = of_family.next() else { continue };
            // There is room for one address, and the unspecified one means "the one you called".
            if of_family.next().is_some() {
                address.set_ip(netid.family);
            }
            all.extend(
                programs
                    .iter()
                    .map(|&(p, version)| Self::new(p, version, netid.transport, address)),
            );
        }
        all
    }

    /// The RPC program.
    pub fn program(&self) -> u32 {
        self.program
    }

    /// The program's version.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// UDP or TCP.
    pub fn transport(&self) -> Transport {
        self.transport
    }

    /// The bound address.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Asks rpcbind to add this. It says no if it has another address for the same program,
    /// version, transport and family.
    #[doc(hidden)]
    pub fn set(&self, xid: u32) -> Question<bool> {
        self.change(xid, SET)
    }

    /// Asks rpcbind to remove this. It says no to all but root and the user who added it.
    #[doc(hidden)]
    pub fn unset(&self, xid: u32) -> Question<bool> {
        self.change(xid, UNSET)
    }

    fn change(&self, xid: u32, number: u32) -> Question<bool> {
        // rpcbind takes the owner from the socket, and ignores the one in the call.
        let args = xdr::encode(|w| self.write(w, b""));
        Question::new(xid, rpcbind(number), &args, |results| Reader::new(results).bool())
    }

    /// Asks the program itself whether it is there, with its NULL procedure.
    #[doc(hidden)]
    pub fn ping(&self, xid: u32) -> Question<()> {
        let procedure = Procedure { program: self.program, version: self.version, number: 0 };
        Question::new(xid, procedure, &[], |_| Ok(()))
    }

    /// Asks rpcbind for all that it has over UDP and TCP.
    #[doc(hidden)]
    pub fn list(xid: u32) -> Question<Vec<Self>> {
        Question::new(xid, rpcbind(DUMP), &[], |results| {
            let (mut r, mut found) = (Reader::new(results), Vec::new());
            while r.bool()? {
                found.extend(Rpcb::read(&mut r)?.registration());
            }
            Ok(found)
        })
    }

    /// Asks rpcbind for the time, which hardly any program does.
    #[doc(hidden)]
    pub fn time(xid: u32) -> Question<()> {
        Question::new(xid, rpcbind(GETTIME), &[], |_| Ok(()))
    }

    /// Asks rpcbind how often it has been asked for the [time](Self::time).
    #[doc(hidden)]
    pub fn count_time_calls(xid: u32) -> Question<u32> {
        // GETSTAT gives statistics for versions 2, 3 and 4 in turn (RFC 1833, section 2.1).
        Question::new(xid, Procedure { version: 4, ..rpcbind(GETSTAT) }, &[], |results| {
            let r = &mut Reader::new(results);
            read_call_counts(r)?;
            Ok(read_call_counts(r)?[GETTIME as usize])
        })
    }

    pub(super) fn netid(&self) -> Netid {
        Netid::new(self.transport, self.address.ip())
    }

    /// Writes it as an [`Rpcb`].
    pub(super) fn write<'w>(&self, w: &'w mut Vec<u8>, owner: &[u8]) -> &'w mut Vec<u8> {
        w.u32(self.program).u32(self.version).opaque(self.netid().name().as_bytes());
        w.opaque(lookup::format_address(self.address).as_bytes()).opaque(owner)
    }
}

fn rpcbind(number: u32) -> Procedure {
    Procedure { program: PORTMAP, version: 3, number }
}

/// Reads one `rpcb_stat`, and gives its count of calls for each procedure.
fn read_call_counts(r: &mut Reader<'_>) -> Result<[u32; 13], Malformed> {
    let mut counts = [0; 13];
    for count in &mut counts {
        *count = r.u32()?;
    }
    let (_sets, _unsets) = (r.u32()?, r.u32()?);
    // The lists of lookups and of remote calls. Each item is some numbers and a netid.
    for numbers in [4, 6] {
        while r.bool()? {
            for _ in 0..numbers {
                r.u32()?;
            }
            r.opaque(MAX_STRING)?;
        }
    }
    Ok(counts)
}

impl fmt::Display for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.program {
            NLM => f.write_str("the lock manager (nlockmgr)")?,
            NSM => f.write_str("the status monitor (status)")?,
            program => write!(f, "program {program}")?,
        }
        write!(
            f,
            ", version {}, on {} port {}",
            self.version,
            self.netid().name(),
            self.address.port()
        )
    }
}

/// A transport over an address family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Netid {
    /// The family's unspecified address.
    pub(super) family: IpAddr,
    pub(super) transport: Transport,
}

impl Netid {
    /// In order.
    pub(super) const ALL: [Self; 4] = {
        let (v4, v6) = (IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED));
        [
            Self { family: v4, transport: Transport::Udp },
            Self { family: v4, transport: Transport::Tcp },
            Self { family: v6, transport: Transport::Udp },
            Self { family: v6, transport: Transport::Tcp },
        ]
    };
    pub(super) const IPV4: [Self; 2] = [Self::ALL[0], Self::ALL[1]];

    pub(super) fn new(transport: Transport, address: IpAddr) -> Self {
        Self { family: unspecified_like(address), transport }
    }

    pub(super) fn parse(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|netid| netid.name().as_bytes() == name)
    }

    pub(super) fn name(self) -> &'static str {
        lookup::netid(self.transport, self.family)
    }
}

/// An entry as rpcbind's calls carry it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Rpcb<'a> {
    pub(super) program: u32,
    pub(super) version: u32,
    pub(super) netid: &'a [u8],
    address: &'a [u8],
}

impl<'a> Rpcb<'a> {
    pub(super) fn read(r: &mut Reader<'a>) -> Result<Self, Malformed> {
        let (program, version) = (r.u32()?, r.u32()?);
        let mut string = || r.opaque(MAX_STRING);
        let (netid, address, _owner) = (string()?, string()?, string()?);
        Ok(Self { program, version, netid, address })
    }

    /// `None` for a transport other than UDP and TCP, or an address with no port.
    pub(super) fn registration(&self) -> Option<Registration> {
        let (netid, (host, port)) =
            (Netid::parse(self.netid)?, lookup::split_address(self.address)?);
        let ip = host.parse().ok().filter(|&ip| unspecified_like(ip) == netid.family);
        let address = SocketAddr::new(ip.unwrap_or(netid.family), port);
        Some(Registration::new(self.program, self.version, netid.transport, address))
    }
}
