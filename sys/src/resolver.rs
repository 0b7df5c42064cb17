//! Blocking name lookups through the system's resolver.
//!
//! The standard library cannot look up canonical or reverse names. The `dns-lookup` crate can, but
//! it panics on a name that is not UTF-8, and peers choose the names that we look up.

use std::ffi::{CStr, CString};
use std::net::{IpAddr, SocketAddr};
use std::{iter, mem, ptr};

use nix::libc;
use nix::sys::socket::{SockaddrLike, SockaddrStorage};

/// The result of a host lookup. It is empty if the lookup failed.
#[derive(Debug, Default)]
pub struct Found {
    canonical: Option<String>,
    addresses: Vec<IpAddr>,
}

impl Found {
    /// Looks up a host name. For an IP address, this does a reverse lookup, and then a forward
    /// lookup of the resulting name.
    pub fn look_up(host: &str) -> Self {
        let Ok(address) = host.parse() else { return forward(host) };
        let Some(name) = reverse(address) else { return Self::default() };
        Self { addresses: forward(&name).addresses, canonical: Some(name) }
    }

    /// The canonical name of a host name, or the reverse name of an address.
    pub fn canonical(&self) -> Option<&str> {
        self.canonical.as_deref()
    }

    /// The host's addresses, in the resolver's order of preference.
    pub fn addresses(&self) -> &[IpAddr] {
        &self.addresses
    }
}

#[expect(unsafe_code)]
fn forward(name: &str) -> Found {
    let Ok(name) = CString::new(name) else { return Found::default() };
    let mut list = ptr::null_mut();
    // SAFETY: Zeros are valid hints. After a success, `list` and all that it points to are valid
    // until it is freed, and nothing that borrows from it outlives this block.
    unsafe {
        let hints = libc::addrinfo {
            ai_flags: libc::AI_CANONNAME,
            ai_socktype: libc::SOCK_DGRAM,
            ..mem::zeroed()
        };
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
    let no_service = ptr::null_mut();
    // SAFETY: Each pointer is valid for the length that comes with it.
    let status = unsafe {
        libc::getnameinfo(
            address.as_ptr(),
            address.len(),
            name.as_mut_ptr().cast(),
            libc::NI_MAXHOST,
            no_service,
            0,
            libc::NI_NAMEREQD,
        )
    };
    if status != 0 {
        return None;
    }
    let name = CStr::from_bytes_until_nul(&name).ok()?;
    name.to_str().ok().map(String::from)
}
