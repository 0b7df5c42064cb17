//! The flags of `lockward serve` that the environment and the settings file can set too.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use clap::{Args, ValueEnum};
use lockward_core::identity::NfsServer;
use lockward_core::{Config, Subnet};

use super::NFS_PORT;
use super::store::StoreArg;
use super::values::{
    Server, boolean, duration, listen_address, listen_port, local_path_parser, metrics_address,
    port_number, server, subnet,
};
use crate::log::{LogFormat, LogLevel};

/// The settings that have a flag.
#[derive(Debug, Default, PartialEq, Eq, Args)]
pub(crate) struct Flags {
    /// The state directory, which holds the list of clients [default: /var/lib/lockward as root,
    /// else $XDG_STATE_HOME/lockward]
    #[arg(long, value_name = "DIR", value_parser = local_path_parser())]
    pub(crate) state_dir: Option<PathBuf>,

    /// The IP addresses to listen on, separated by commas; may be repeated [default: all]
    #[arg(long, value_name = "ADDR", value_delimiter = ',', value_parser = listen_address)]
    pub(crate) listen: Vec<IpAddr>,

    /// The port for NLM and NSM, over UDP and TCP; 0 picks a free port [default: 4045]
    #[arg(long, value_parser = listen_port)]
    pub(crate) port: Option<u16>,

    /// The name that clients use to mount this server, which is sent in its reboot notifications
    /// [default: the host name]
    #[arg(long)]
    pub(crate) name: Option<String>,

    /// How long clients have to reclaim their locks after a restart [default: 90]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) grace: Option<Duration>,

    /// The event loop to run on [default: tokio]
    #[arg(long, value_enum)]
    pub(crate) runtime: Option<Runtime>,

    /// How to publish the server's port to clients [default: auto]
    #[arg(long, value_enum)]
    pub(crate) portmap: Option<Portmap>,

    /// The NFS server to ask which file each handle names: auto (the one in this host's portmapper,
    /// if any), off, or its address [default: auto]
    #[arg(long, value_name = "auto|off|HOST:PORT")]
    pub(crate) nfs: Option<Nfs>,

    /// List an NFS server that does not register itself, such as rclone, in the portmapper
    #[arg(long, value_name = "nfs=PORT,mount=PORT")]
    pub(crate) register: Option<Register>,

    /// Accept calls only from these networks or addresses, separated by commas; may be repeated
    /// [default: all]
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = subnet)]
    pub(crate) allow: Vec<Subnet>,

    /// Run as this user after binding the ports; each part is a name or a number
    #[arg(long, value_name = "USER[:GROUP]")]
    pub(crate) user: Option<String>,

    /// Where to store the state: embedded, memory, or a postgres:// URL. Servers with the same name
    /// and database fail over to each other [default: embedded]
    #[arg(long, value_name = "STORE")]
    pub(crate) store: Option<StoreArg>,

    /// A file whose first line is the database's password [default: PGPASSWORD]
    #[arg(long, value_name = "FILE", value_parser = local_path_parser())]
    pub(crate) store_password_file: Option<PathBuf>,

    /// Store every lock before granting it, so that a crash needs no grace period
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = boolean)]
    pub(crate) durable_locks: Option<bool>,

    /// How long a standby waits before it takes over from an unresponsive active server [default:
    /// 10]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub(crate) lease: Option<Duration>,

    /// A shell command to run when this server becomes active, for example to add the service's IP
    /// address
    #[arg(long, value_name = "COMMAND")]
    pub(crate) on_active: Option<String>,

    /// A shell command to run at startup, and when this server stops being active
    #[arg(long, value_name = "COMMAND")]
    pub(crate) on_standby: Option<String>,

    /// Serve /metrics, /health and /ready over HTTP on this address
    #[arg(long, value_name = "[ADDR]:PORT", value_parser = metrics_address)]
    pub(crate) metrics: Option<SocketAddr>,

    /// The log format [default: text]
    #[arg(long, value_enum, value_name = "FORMAT")]
    pub(crate) log_format: Option<LogFormat>,

    /// The log level; debug logs every request [default: RUST_LOG, else info]
    #[arg(long, value_enum, value_name = "LEVEL")]
    pub(crate) log_level: Option<LogLevel>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Portmap {
    /// Register with rpcbind if it is running, else run the built-in portmapper, else log a warning
    Auto,
    /// Register with rpcbind, and fail if that is not possible
    System,
    /// Run the built-in portmapper on port 111, and fail if that is not possible
    #[value(alias = "built-in")]
    Builtin,
    /// Do not publish the port
    Off,
}

impl Flags {
    /// Takes each setting that is not given here from `other`. A list is taken as a whole.
    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            state_dir: self.state_dir.or(other.state_dir),
            listen: if self.listen.is_empty() { other.listen } else { self.listen },
            port: self.port.or(other.port),
            name: self.name.or(other.name),
            grace: self.grace.or(other.grace),
            runtime: self.runtime.or(other.runtime),
            portmap: self.portmap.or(other.portmap),
            nfs: self.nfs.or(other.nfs),
            register: self.register.or(other.register),
            allow: if self.allow.is_empty() { other.allow } else { self.allow },
            user: self.user.or(other.user),
            store: self.store.or(other.store),
            store_password_file: self.store_password_file.or(other.store_password_file),
            durable_locks: self.durable_locks.or(other.durable_locks),
            lease: self.lease.or(other.lease),
            on_active: self.on_active.or(other.on_active),
            on_standby: self.on_standby.or(other.on_standby),
            metrics: self.metrics.or(other.metrics),
            log_format: self.log_format.or(other.log_format),
            log_level: self.log_level.or(other.log_level),
        }
    }
}

impl From<Portmap> for crate::server::Portmap {
    fn from(flag: Portmap) -> Self {
        match flag {
            Portmap::Auto => Self::Auto,
            Portmap::System => Self::System,
            Portmap::Builtin => Self::Builtin,
            Portmap::Off => Self::Off,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Runtime {
    Tokio,
    Mio,
}

impl From<Runtime> for crate::runtime::Runtime {
    fn from(flag: Runtime) -> Self {
        match flag {
            Runtime::Tokio => Self::Tokio,
            Runtime::Mio => Self::Mio,
        }
    }
}

/// The value of `--nfs`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Nfs {
    Off,
    Ask(NfsServer),
}

impl FromStr for Nfs {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected auto, off, or HOST:PORT, such as 127.0.0.1:2049";
        let text = text.trim();
        match text.to_ascii_lowercase().as_str() {
            "auto" => return Ok(Self::Ask(NfsServer::Registered)),
            "off" => return Ok(Self::Off),
            _ => {}
        }
        if text.contains('/') {
            return Err(format!(
                "{EXPECTED}, with no path; all of the server's exports are covered"
            ));
        }
        let Server { host, port } = server(text).map_err(|why| format!("{why}; {EXPECTED}"))?;
        if let Ok(address) = host.parse::<IpAddr>() {
            return Ok(Self::Ask(NfsServer::Address((address, port.unwrap_or(NFS_PORT)).into())));
        }
        // A name needs its port. Otherwise a mistyped keyword would be a server that never answers.
        let named = NfsServer::Named(host, port.ok_or(EXPECTED)?);
        let checked = Config::builder("any").nfs_server(named.clone()).build();
        checked.map(|_| Self::Ask(named)).map_err(|error| error.to_string())
    }
}

/// The value of `--register`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Register {
    pub(crate) nfs: Option<u16>,
    pub(crate) mount: Option<u16>,
}

impl FromStr for Register {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected nfs=PORT,mount=PORT, such as nfs=2049,mount=2049";
        let mut register = Self::default();
        for part in text.split(',') {
            let (name, port) = part.split_once('=').ok_or(EXPECTED)?;
            let name = name.trim().to_ascii_lowercase();
            let slot = match name.as_str() {
                "nfs" => &mut register.nfs,
                "mount" | "mountd" => &mut register.mount,
                _ => return Err(format!("there is no program {name:?}; {EXPECTED}")),
            };
            if slot.replace(port_number(port.trim())?).is_some() {
                return Err(format!("{name} is given twice"));
            }
        }
        Ok(register)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn register_takes_one_port_for_each_program() {
        let both = Register { nfs: Some(2049), mount: Some(20048) };
        assert_eq!("nfs=2049,mount=20048".parse(), Ok(both));
        assert_eq!("Mountd = 20048, NFS = 2049".parse(), Ok(both));
        assert_eq!("nfs=2049".parse(), Ok(Register { mount: None, ..both }));
        for bad in ["", "2049", "nfs", "nfs=", "nfs=0", "nlm=1", "nfs=1,nfs=2", "nfs=1;mount=2"] {
            assert!(bad.parse::<Register>().is_err(), "{bad}");
        }
    }

    #[test]
    fn the_nfs_server_is_a_keyword_an_address_or_a_name_with_a_port() {
        let at = |address: &str| Nfs::Ask(NfsServer::Address(address.parse().unwrap()));
        for (text, expected) in [
            ("Auto", Nfs::Ask(NfsServer::Registered)),
            ("off", Nfs::Off),
            ("192.0.2.1", at("192.0.2.1:2049")),
            ("[::1]:99", at("[::1]:99")),
            ("files:99", Nfs::Ask(NfsServer::Named("files".into(), 99))),
        ] {
            assert_eq!(text.parse(), Ok(expected));
        }
        for bad in ["", "none", "2049", ":2049", "files:/export", "files:0", "a b:99"] {
            assert!(bad.parse::<Nfs>().is_err(), "{bad}");
        }
    }
}
