//! The commands and their flags.

use std::ffi::OsString;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use clap::{Args, Parser, ValueEnum};

pub(crate) const DEFAULT_PORT: u16 = 4045;

/// File locking and crash recovery for NFSv3 (NLM and NSM)
#[derive(Debug, Parser)]
#[command(name = "lockward", version)]
pub(crate) enum Command {
    /// Run the lock server
    #[command(after_help = "Set RUST_LOG=debug to log every request.")]
    Serve(Serve),
    /// Take, test and release a lock on a server, and time each step
    Probe(Probe),
    /// Be rpc.statd, the status monitor for the kernel's lock manager
    #[command(disable_help_flag = true)]
    Statd(Verbatim),
    /// Be sm-notify, which tells NFS peers that this host has rebooted
    #[command(disable_help_flag = true)]
    SmNotify(Verbatim),
}

/// Flags that a command reads itself, since it must treat mistakes as nfs-utils does.
#[derive(Debug, Args)]
pub(crate) struct Verbatim {
    #[arg(allow_hyphen_values = true, trailing_var_arg = true)]
    pub(crate) flags: Vec<OsString>,
}

#[derive(Debug, Args)]
pub(crate) struct Serve {
    /// Where to keep the list of clients [default: /var/lib/lockward as root, else
    /// $XDG_STATE_HOME/lockward]
    #[arg(long, value_name = "DIR")]
    pub(crate) state_dir: Option<PathBuf>,

    /// An IP address to listen on; may be repeated [default: all]
    #[arg(long, value_name = "ADDR", value_parser = listen_address)]
    pub(crate) listen: Vec<IpAddr>,

    /// The port for NLM and NSM, over UDP and TCP; 0 picks a free one
    #[arg(long, default_value_t = DEFAULT_PORT)]
    pub(crate) port: u16,

    /// The name in our reboot notices, under which clients mount us [default: the host name]
    #[arg(long)]
    pub(crate) name: Option<String>,

    /// How long clients have to reclaim their locks after a restart
    #[arg(long, value_name = "SECONDS", default_value_t = 90)]
    pub(crate) grace: u32,

    /// The event loop to run on
    #[arg(long, value_enum, default_value_t = Runtime::Tokio)]
    pub(crate) runtime: Runtime,

    /// How clients find our port
    #[arg(long, value_enum, default_value_t = Portmap::Auto)]
    pub(crate) portmap: Portmap,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Portmap {
    /// Register with rpcbind if it runs, else serve the portmapper, else warn
    Auto,
    /// Register with rpcbind, or fail
    System,
    /// Serve the portmapper on port 111, or fail
    Builtin,
    /// Do neither
    Off,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Runtime {
    Tokio,
    Mio,
}

#[derive(Debug, Args)]
pub(crate) struct Probe {
    /// The server [default: this host; its portmapper's port, or else 4045]
    #[arg(value_name = "HOST[:PORT]", value_parser = server)]
    pub(crate) server: Option<Server>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Server {
    pub(crate) host: String,
    pub(crate) port: Option<u16>,
}

fn without_brackets(text: &str) -> &str {
    text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text)
}

fn listen_address(text: &str) -> Result<IpAddr, &'static str> {
    without_brackets(text).parse().map_err(|_| match text.parse::<SocketAddr>() {
        Ok(_) => "give the address alone, and the port with --port",
        Err(_) => "expected an IP address, such as 192.0.2.1 or ::1",
    })
}

fn server(text: &str) -> Result<Server, String> {
    let is_bare_ipv6 =
        text.ends_with(']') || (!text.starts_with('[') && text.matches(':').count() > 1);
    let (host, port) = match text.rsplit_once(':').filter(|_| !is_bare_ipv6) {
        Some((host, port)) => {
            let number = port.parse().ok().filter(|&port| port != 0);
            (host, Some(number.ok_or_else(|| format!("{port:?} is not a port from 1 to 65535"))?))
        }
        None => (text, None),
    };
    match without_brackets(host) {
        "" => Err("the host is missing".into()),
        host => Ok(Server { host: host.into(), port }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_may_be_a_name_or_an_address_with_or_without_a_port() {
        for (text, host, port) in [
            ("files", "files", None),
            ("files:99", "files", Some(99)),
            ("127.0.0.1:99", "127.0.0.1", Some(99)),
            ("::1", "::1", None),
            ("[::1]", "::1", None),
            ("[::1]:99", "::1", Some(99)),
        ] {
            assert_eq!(server(text), Ok(Server { host: host.into(), port }));
        }
        for bad in ["", ":99", "files:", "files:0", "files:65536", "[::1]:x"] {
            assert!(server(bad).is_err(), "{bad}");
        }
    }
}
