//! Settings of the kernel's lock manager, lockd. Its files in `/proc` exist only once its module is
//! loaded.

use std::fs::File;
use std::io::{self, Write};
use std::num::NonZeroU16;
use std::path::Path;
use std::process::{Command, Stdio};

use tracing::{debug, info, warn};

const STATE: &str = "/proc/sys/fs/nfs/nsm_local_state";
const END_GRACE: &str = "/proc/fs/lockd/nlm_end_grace";
const TCP_PORT: &str = "/proc/sys/fs/nfs/nlm_tcpport";
const UDP_PORT: &str = "/proc/sys/fs/nfs/nlm_udpport";

fn write(path: &str, text: &str) -> io::Result<()> {
    File::options().write(true).truncate(true).open(path)?.write_all(text.as_bytes())
}

/// Tells lockd the NSM state number. If lockd is loaded later, it gets the number in the reply to
/// its first SM_MON.
pub(super) fn set_state(state: i32) {
    // Some kernels read this file as a signed number, and others as an unsigned one.
    let unsigned = |_| write(STATE, &state.cast_unsigned().to_string());
    if let Err(error) = write(STATE, &state.to_string()).or_else(unsigned) {
        debug!("cannot pass state number {state} to the kernel: {STATE}: {error}");
    }
}

pub(super) fn end_grace() {
    match write(END_GRACE, "Y") {
        Ok(()) => info!("ended the kernel's grace period"),
        Err(error) => debug!("cannot end the kernel's grace period: {END_GRACE}: {error}"),
    }
}

/// Sets lockd's ports, and loads its module if needed. The UDP port defaults to the TCP port.
pub(super) fn set_ports(tcp: Option<NonZeroU16>, udp: Option<NonZeroU16>) {
    if tcp.or(udp).is_some() && !Path::new(TCP_PORT).exists() {
        let loaded = Command::new("/sbin/modprobe").arg("lockd").stdin(Stdio::null()).status();
        debug!("modprobe lockd: {loaded:?}");
    }
    for (path, port) in [(TCP_PORT, tcp), (UDP_PORT, udp.or(tcp))] {
        if let Some(port) = port
            && let Err(error) = write(path, &port.to_string())
        {
            warn!("cannot set the port of the kernel's lock manager: {path}: {error}");
        }
    }
}
