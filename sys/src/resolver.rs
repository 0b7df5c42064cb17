//! The system's resolver, which blocks.
//!
//! The standard library has no canonical or reverse names. The `dns-lookup` crate has, but
//! panics on one that is not UTF-8, and peers choose what we look up.

use std::ffi::{CStr, CString};
use std::net::{IpAddr, SocketAddr};
use std::{iter, mem, ptr};

use nix::libc;
use nix::sys::socket::{SockaddrLike, SockaddrStorage};

/// What the system knows of a host. It is empty if the look-up has failed.
#[derive(Debug, Default)]
pub struct Found {
    canonical: Option<String>,
    addresses: Vec<IpAddr>,
}

impl Found {
    /// Looks up a name. For an IP address, it finds its name and then that name's addresses.
    pub fn look_up(host: &str) -> Self {
        let Ok(address) = host.parse() else { return forward(host) };
        reverse(address).map_or_else(Self::default, |name| Self {
            addresses: forward(&name).addresses,
            canonical: Some(name),
        })
    }

    /// The name behind any aliases, or the one that an address has.
    pub fn canonical(&self) -> Option<&str> {
        self.canonical.as_deref()
    }

    /// In the system's order of preference.
    pub fn addresses(&self) -> &[IpAddr] {
        &self.addresses
    }
}

#[expect(unsafe_code)]
fn forward(name: &str) -> Found {
    let (Ok(name), mut list) = (CString::new(name), ptr::null_mut()) else {
        return Found::default();
    };
    // SAFETY: Zeros are valid hints. After a success, `list` and all that it points to are valid
    // until it is freed, and nothing that borrows from it outlives this block.
    unsafe {
        let (ai_flags, ai_socktype) = (libc::AI_CANONNAME, libc::SOCK_DGRAM);
        let hints = libc::addrinfo { ai_flags, ai_socktype, ..mem::zeroed() };
        if libc::getaddrinfo(name.as_ptr(), ptr::null(), &hints, &mut list) != 0 {
            return Found::default();
        }
        let canonical =
            list.as_ref().map(|first| first.ai_canonname).filter(|name| !name.is_null());
        let found = Found {
            canonical: canonical.and_then(|name| Some(CStr::from_ptr(name).to_str().ok()?.into())),
            addresses: iter::successors(list.as_ref(), |item| item.ai_next.as_ref())
                .filter_map(|item| SockaddrStorage::from_raw(item.ai_addr, Some(item.ai_addrlen)))
                .filter_map(|address| Some(crate::ip::socket_address(&address)?.ip()))
                .collect(),
        };
        libc::freeaddrinfo(list);
        found
    }
}

#[expect(unsafe_code)]
fn reverse(address: IpAddr) -> Option<String> {
    let address = SockaddrStorage::from(SocketAddr::new(address, 0));
    let mut name = [0u8; libc::NI_MAXHOST as usize];
    let (to, room, no_service) = (name.as_mut_ptr().cast(), libc::NI_MAXHOST, ptr::null_mut());
    // SAFETY: Each pointer is valid for the length that comes with it.
    let status = unsafe {
        libc::getnameinfo(
            address.as_ptr(),
            address.len(),
            to,
            room,
            no_service,
            0,
            libc::NI_NAMEREQD,
        )
    };
    let name = CStr::from_bytes_until_nul(&name).ok().filter(|_| status == 0)?;
    name.to_str().ok().map(String::from)
}
