//! The portmapper, through which clients find every other RPC program.

use alloc::vec::Vec;
use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::procedure::{NLM, NSM, PORTMAP};
use crate::rpc::lookup::{self, MAX_STRING};
use crate::xdr::{self, Malformed, Reader, Writer};
use crate::{Procedure, Question, Transport};

/// The port of every portmapper.
pub const PORT: u16 = 111;

const SET: u32 = 1;
const UNSET: u32 = 2;
const DUMP: u32 = 4;

/// Where one version of a program listens, over one transport and address family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Registration {
    program: u32,
    version: u32,
    transport: Transport,
    address: SocketAddr,
}

impl Registration {
    /// `address` is what the program has bound, and may be unspecified.
    pub fn new(program: u32, version: u32, transport: Transport, address: SocketAddr) -> Self {
        Self { program, version, transport, address }
    }

    /// The RPC program.
    pub fn program(&self) -> u32 {
        self.program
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
    pub fn set(&self, xid: u32) -> Question<bool> {
        self.change(xid, SET)
    }

    /// Asks rpcbind to remove this. It says no to all but root and the user who added it.
    pub fn unset(&self, xid: u32) -> Question<bool> {
        self.change(xid, UNSET)
    }

    fn change(&self, xid: u32, number: u32) -> Question<bool> {
        // rpcbind takes the owner from the socket, and ignores the one in the call.
        let args = xdr::encode(|w| self.write(w, b""));
        Question::new(xid, rpcbind(number), &args, |results| Reader::new(results).bool())
    }

    /// Asks the program itself whether it is there, with its NULL procedure.
    pub fn ping(&self, xid: u32) -> Question<()> {
        let procedure = Procedure { program: self.program, version: self.version, number: 0 };
        Question::new(xid, procedure, &[], |_| Ok(()))
    }

    /// Asks rpcbind for all that it has over UDP and TCP.
    pub fn list(xid: u32) -> Question<Vec<Self>> {
        Question::new(xid, rpcbind(DUMP), &[], |results| {
            let (mut r, mut found) = (Reader::new(results), Vec::new());
            while r.bool()? {
                found.extend(Self::read(&mut r)?);
            }
            Ok(found)
        })
    }

    fn netid(&self) -> &'static str {
        lookup::netid(self.transport, self.address.ip())
    }

    /// The protocol's `rpcb`.
    fn write<'w>(&self, w: &'w mut Vec<u8>, owner: &[u8]) -> &'w mut Vec<u8> {
        w.u32(self.program).u32(self.version).opaque(self.netid().as_bytes());
        w.opaque(lookup::format_address(self.address).as_bytes()).opaque(owner)
    }

    /// `None` for a transport other than UDP and TCP, or an address that makes no sense.
    fn read(r: &mut Reader<'_>) -> Result<Option<Self>, Malformed> {
        let (program, version) = (r.u32()?, r.u32()?);
        let (netid, address, _owner) =
            (r.opaque(MAX_STRING)?, r.opaque(MAX_STRING)?, r.opaque(MAX_STRING)?);
        Ok(parse_netid(netid).zip(lookup::split_address(address)).map(
            |((transport, any), (host, port))| {
                let ip = host.parse().ok().filter(|ip: &IpAddr| ip.is_ipv4() == any.is_ipv4());
                Self {
                    program,
                    version,
                    transport,
                    address: SocketAddr::new(ip.unwrap_or(any), port),
                }
            },
        ))
    }
}

fn rpcbind(number: u32) -> Procedure {
    Procedure { program: PORTMAP, version: 3, number }
}

/// The transport, and the unspecified address of the family.
fn parse_netid(netid: &[u8]) -> Option<(Transport, IpAddr)> {
    let families = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    let mut all =
        [Transport::Udp, Transport::Tcp].into_iter().flat_map(|t| families.map(|f| (t, f)));
    all.find(|&(transport, family)| lookup::netid(transport, family).as_bytes() == netid)
}

impl fmt::Display for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.program {
            NLM => f.write_str("the lock manager (nlockmgr)")?,
            NSM => f.write_str("the status monitor (status)")?,
            program => write!(f, "program {program}")?,
        }
        write!(f, ", version {}, on {} port {}", self.version, self.netid(), self.address.port())
    }
}
