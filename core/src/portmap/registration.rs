//! One entry of a portmapper, and the rpcbind calls that add, remove and list entries (RFC 1833,
//! section 2).

use alloc::vec::Vec;
use core::fmt;
use core::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{DUMP, SET, UNSET};
use crate::base::net::{Transport, unspecified_like};
use crate::base::procedure::{MOUNT, NFS, NLM, NSM, PORTMAP, Procedure};
use crate::base::xdr::{self, Malformed, Reader, Writer};
use crate::rpc::lookup::{self, MAX_STRING};
use crate::rpc::question::Question;

const GETTIME: u32 = 6;
const GETSTAT: u32 = 12;
/// How many procedures an `rpcb_stat` has call counts for.
const RPCBSTAT_HIGHPROC: usize = 13;

/// A portmapper entry: where one version of a program listens, for one transport and address
/// family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Registration {
    pub(super) program: u32,
    pub(super) version: u32,
    pub(super) transport: Transport,
    pub(super) address: SocketAddr,
}

impl Registration {
    /// Creates an entry. `address` is the address that the program has bound, and may be a
    /// wildcard. An entry covers one address family, so a dual-stack socket needs one entry for
    /// IPv4 and one for IPv6.
    pub fn new(program: u32, version: u32, transport: Transport, address: SocketAddr) -> Self {
        Self { program, version, transport, address }
    }

    /// The entries for each (program, version) in `programs`, which serve both UDP and TCP at the
    /// `bound` addresses, all on one port. The IPv4 entries come first.
    pub fn all(programs: &[(u32, u32)], bound: impl IntoIterator<Item = SocketAddr>) -> Vec<Self> {
        let bound: Vec<_> = bound.into_iter().collect();
        let mut all = Vec::new();
        for netid in Netid::ALL {
            let mut of_family =
                bound.iter().filter(|bound| unspecified_like(bound.ip()) == netid.family);
            let Some(mut address) = of_family.next().copied() else { continue };
            // An entry holds only one address. For several, register the wildcard, which stands for
            // whichever address the client called.
            if of_family.next().is_some() {
                address.set_ip(netid.family);
            }
            for &(program, version) in programs {
                all.push(Self::new(program, version, netid.transport, address));
            }
        }
        all
    }

    /// The entries for version 3 of an NFS server that serves TCP at the `bound` addresses, and
    /// does not register itself. Only the IP addresses of `bound` are used.
    pub fn nfs(port: u16, bound: impl IntoIterator<Item = SocketAddr>) -> Vec<Self> {
        Self::over_tcp(NFS, port, bound)
    }

    /// Like [`Self::nfs`], for the MOUNT service.
    pub fn mount(port: u16, bound: impl IntoIterator<Item = SocketAddr>) -> Vec<Self> {
        Self::over_tcp(MOUNT, port, bound)
    }

    fn over_tcp(program: u32, port: u16, bound: impl IntoIterator<Item = SocketAddr>) -> Vec<Self> {
        let bound = bound.into_iter().map(|address| SocketAddr::new(address.ip(), port));
        let mut entries = Self::all(&[(program, 3)], bound);
        entries.retain(|entry| entry.transport == Transport::Tcp);
        entries
    }

    /// Whether a portmapper can have only one of the two entries.
    #[doc(hidden)]
    pub fn has_same_key(&self, other: &Self) -> bool {
        self.program == other.program
            && self.version == other.version
            && self.netid() == other.netid()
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

    /// The RPCBPROC_SET call that adds this entry. rpcbind refuses if it has another address for
    /// the same program, version, transport and family.
    #[doc(hidden)]
    pub fn set(&self, xid: u32) -> Question<bool> {
        self.change(xid, SET)
    }

    /// The RPCBPROC_UNSET call that removes this entry. rpcbind accepts it only from root, or from
    /// the user who added the entry.
    #[doc(hidden)]
    pub fn unset(&self, xid: u32) -> Question<bool> {
        self.change(xid, UNSET)
    }

    fn change(&self, xid: u32, number: u32) -> Question<bool> {
        // rpcbind takes the owner from the socket, and ignores the one in the call.
        let args = xdr::encode(|w| self.write(w, b""));
        Question::new(xid, rpcbind(number), &args, |results| Reader::new(results).bool())
    }

    /// A call to the registered program's NULL procedure, to check that the program is running.
    #[doc(hidden)]
    pub fn ping(&self, xid: u32) -> Question<()> {
        let procedure = Procedure { program: self.program, version: self.version, number: 0 };
        Question::new(xid, procedure, &[], |_| Ok(()))
    }

    /// The RPCBPROC_DUMP call, which here returns only the UDP and TCP entries.
    #[doc(hidden)]
    pub fn list(xid: u32) -> Question<Vec<Self>> {
        Question::new(xid, rpcbind(DUMP), &[], |results| {
            let mut r = Reader::new(results);
            let mut found = Vec::new();
            while r.bool()? {
                found.extend(Rpcb::read(&mut r)?.registration());
            }
            Ok(found)
        })
    }

    /// The RPCBPROC_GETTIME call, which hardly any other program makes.
    #[doc(hidden)]
    pub fn time(xid: u32) -> Question<()> {
        Question::new(xid, rpcbind(GETTIME), &[], |_| Ok(()))
    }

    /// The RPCBPROC_GETSTAT call, which here returns how many [GETTIME](Self::time) calls rpcbind
    /// has had.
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

    /// Encodes this entry as an [`Rpcb`].
    pub(super) fn write<'w>(&self, w: &'w mut Vec<u8>, owner: &[u8]) -> &'w mut Vec<u8> {
        w.u32(self.program).u32(self.version).opaque(self.netid().name().as_bytes());
        w.opaque(lookup::format_address(self.address).as_bytes()).opaque(owner)
    }
}

fn rpcbind(number: u32) -> Procedure {
    Procedure { program: PORTMAP, version: 3, number }
}

/// Reads one `rpcb_stat` (RFC 1833, section 2.1), and returns its call count for each procedure.
fn read_call_counts(r: &mut Reader<'_>) -> Result<[u32; RPCBSTAT_HIGHPROC], Malformed> {
    let mut counts = [0; RPCBSTAT_HIGHPROC];
    for count in &mut counts {
        *count = r.u32()?;
    }
    let _setinfo = r.u32()?;
    let _unsetinfo = r.u32()?;
    skip_stat_list(r, 4)?; // `addrinfo`: lookups.
    skip_stat_list(r, 6)?; // `rmtinfo`: remote calls.
    Ok(counts)
}

/// Skips a linked list whose items each have `integers` 32-bit fields and then a netid.
fn skip_stat_list(r: &mut Reader<'_>, integers: usize) -> Result<(), Malformed> {
    while r.bool()? {
        for _ in 0..integers {
            r.u32()?;
        }
        r.opaque(MAX_STRING)?;
    }
    Ok(())
}

impl fmt::Display for Registration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.program {
            NLM => f.write_str("the lock manager (nlockmgr)")?,
            NSM => f.write_str("the status monitor (status)")?,
            NFS => f.write_str("the NFS server (nfs)")?,
            MOUNT => f.write_str("the mount service (mountd)")?,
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

/// A network id: a transport and an address family, such as `udp6`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Netid {
    /// The wildcard address of the family.
    pub(super) family: IpAddr,
    pub(super) transport: Transport,
}

impl Netid {
    /// Every netid, in ascending order.
    pub(super) const ALL: [Self; 4] = {
        let v4 = IpAddr::V4(Ipv4Addr::UNSPECIFIED);
        let v6 = IpAddr::V6(Ipv6Addr::UNSPECIFIED);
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

/// The `rpcb` structure, in which rpcbind's calls carry an entry (RFC 1833, section 2.1).
#[derive(Debug, Clone, Copy)]
pub(super) struct Rpcb<'a> {
    pub(super) program: u32,
    pub(super) version: u32,
    pub(super) netid: &'a [u8],
    address: &'a [u8],
}

impl<'a> Rpcb<'a> {
    pub(super) fn read(r: &mut Reader<'a>) -> Result<Self, Malformed> {
        let rpcb = Self {
            program: r.u32()?,
            version: r.u32()?,
            netid: r.opaque(MAX_STRING)?,
            address: r.opaque(MAX_STRING)?,
        };
        let _owner = r.opaque(MAX_STRING)?;
        Ok(rpcb)
    }

    /// The entry that this structure describes. `None` for a transport other than UDP and TCP, or
    /// for an address without a port.
    pub(super) fn registration(&self) -> Option<Registration> {
        let netid = Netid::parse(self.netid)?;
        let (host, port) = lookup::split_address(self.address)?;
        let ip = host.parse().ok().filter(|&ip| unspecified_like(ip) == netid.family);
        let address = SocketAddr::new(ip.unwrap_or(netid.family), port);
        Some(Registration::new(self.program, self.version, netid.transport, address))
    }
}
