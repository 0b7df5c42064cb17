//! The events that a machine reports, and their log lines.

use alloc::vec::Vec;
use core::fmt;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

use crate::api::identity::Check;
use crate::api::limits::Limit;
use crate::api::mirror::{Denial, Failure};
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::api::staleness::Staleness;
use crate::base::name::{FileHandle, Host, Name};
use crate::base::procedure::Procedure;
use crate::base::range::{Mode, Range};

/// Something that happened in a machine.
///
/// Events are only informational: the server is correct whether or not anybody reads them.
/// `Display` gives one log line, in which everything that a peer sent is escaped.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// An RPC call has completed. Each call produces exactly one such event.
    #[non_exhaustive]
    Request {
        /// The caller's address.
        peer: SocketAddr,
        /// The user id that the caller claimed, if it sent AUTH_UNIX credentials.
        uid: Option<u32>,
        /// The procedure that was called.
        procedure: Procedure,
        /// How the call ended.
        outcome: Outcome,
    },
    /// Input that was not a call was dropped.
    #[non_exhaustive]
    Discarded {
        /// The sender's address.
        peer: SocketAddr,
        /// Why the input was dropped.
        reason: Discard,
    },
    /// A limit took effect other than by refusing or dropping a call.
    #[non_exhaustive]
    LimitReached {
        /// The affected peer.
        peer: IpAddr,
        /// The limit that was reached.
        limit: Limit,
    },
    /// A host was given a lock, at once or after waiting.
    LockGranted(Lock),
    /// The GRANTED callback to a waiter has ended. Not reported if the waiter's own next request
    /// made the callback unnecessary.
    #[non_exhaustive]
    GrantEnded {
        /// The lock.
        lock: Lock,
        /// How the waiter responded.
        delivery: Delivery,
    },
    /// The result of a _MSG call was not sent, because the client's lock manager could not be
    /// reached.
    #[non_exhaustive]
    ResultUndelivered {
        /// The client.
        peer: IpAddr,
    },
    /// A host is now monitored: its record is on disk, so it will be notified of a restart.
    #[doc(alias = "monitored")]
    #[non_exhaustive]
    HostRecorded {
        /// The host.
        host: Host,
    },
    /// An idle host is no longer monitored, and its record was removed.
    #[doc(alias = "unmonitored")]
    #[non_exhaustive]
    HostForgotten {
        /// The host.
        host: Host,
    },
    /// A host sent a reboot notification (SM_NOTIFY).
    #[non_exhaustive]
    HostRebooted {
        /// The host.
        host: Host,
        /// The host's new NSM state number.
        state_number: i32,
        /// What the host lost.
        freed: Freed,
    },
    /// A host released its locks and shares with FREE_ALL.
    #[non_exhaustive]
    HostFreed {
        /// The host.
        host: Host,
        /// What the host lost.
        freed: Freed,
    },
    /// An operator has freed some or all of a host's locks, waiters and shares.
    #[non_exhaustive]
    Cleared {
        /// The host.
        host: Host,
        /// What the host lost.
        freed: Freed,
    },
    /// A reboot notification or FREE_ALL matched no host, or several hosts, and changed nothing.
    #[non_exhaustive]
    NoticeIgnored {
        /// The host name in the message.
        name: Name,
        /// The sender's address.
        from: IpAddr,
        /// How many known hosts call from that address.
        hosts_at_address: usize,
    },
    /// A [`StatusMonitor`](crate::statd::StatusMonitor) has received a reboot notification.
    #[doc(alias = "SM_NOTIFY")]
    #[non_exhaustive]
    NoticeHeard {
        /// The `mon_name` in the notification.
        name: Name,
        /// The sender's address.
        from: IpAddr,
        /// The host's new NSM state number.
        state_number: i32,
    },
    /// A `StatusMonitor` has added a host to its monitor list on disk.
    #[non_exhaustive]
    MonitorAdded {
        /// The host, as it was given to SM_MON.
        name: Name,
    },
    /// A `StatusMonitor` has removed a host from its monitor list.
    #[non_exhaustive]
    MonitorRemoved {
        /// The host, as it was given to SM_MON.
        name: Name,
    },
    /// A `StatusMonitor` cannot monitor a host, so the lock manager will refuse that host's locks.
    #[non_exhaustive]
    MonitorRefused {
        /// The host, as it was given to SM_MON.
        name: Name,
        /// Why the host cannot be monitored.
        reason: Refusal,
    },
    /// SM_SIMU_CRASH has emptied a `StatusMonitor`'s list. The hosts that were on the list must now
    /// be notified.
    #[non_exhaustive]
    CrashSimulated,
    /// The callback that tells a local lock manager of a monitored host's reboot has ended.
    #[non_exhaustive]
    MonitorCalled {
        /// The host, as it was given to SM_MON.
        name: Name,
        /// How the lock manager responded.
        delivery: Delivery,
    },
    /// The server has resumed from the lock table of an earlier run, with no grace period.
    #[non_exhaustive]
    Resumed {
        /// The number of locks.
        locks: usize,
        /// The number of blocked requests.
        waiters: usize,
        /// The number of share reservations.
        shares: usize,
        /// The time since that run's last write.
        down_for: Duration,
    },
    /// The stored lock table is too old to resume from, so the server starts as after a crash.
    #[non_exhaustive]
    TableTooOld {
        /// The time since the last write, if the store can tell.
        down_for: Option<Duration>,
    },
    /// The server's lease has expired, and the server has fenced itself. The time given to
    /// [`serve_until`](crate::LockServer::serve_until) has passed, so the server no longer answers.
    #[doc(alias = "lease expired")]
    #[doc(alias = "fenced")]
    #[non_exhaustive]
    Deposed,
    /// The grace period has begun. Only reclaims are granted until it ends.
    #[non_exhaustive]
    GraceBegan {
        /// How many NLM hosts may reclaim.
        hosts: usize,
        /// The length of the grace period.
        length: Duration,
    },
    /// A reclaim was refused. An application on the client has lost a lock or a share, and is not
    /// told.
    #[non_exhaustive]
    ReclaimRefused {
        /// The host.
        host: Host,
        /// The file.
        file: FileHandle,
        /// Why the reclaim was refused.
        reason: Refusal,
    },
    /// The grace period has ended, and new locks are granted again.
    #[non_exhaustive]
    GraceEnded {
        /// How many hosts reclaimed nothing, and have lost the right to reclaim.
        lapsed: usize,
    },
    /// A host's status monitor has acknowledged our reboot notification (SM_NOTIFY).
    #[non_exhaustive]
    NoticeDelivered {
        /// The notified host.
        to: Recipient,
    },
    /// A host's status monitor never acknowledged our reboot notification. The host may still
    /// believe that it holds locks.
    #[non_exhaustive]
    NoticeGivenUp {
        /// The host that was not notified.
        to: Recipient,
    },
    /// The first DNS lookup of a host that must be notified has failed. The lookup will be retried.
    #[non_exhaustive]
    NameUnresolved {
        /// The host.
        name: Name,
    },
    /// A [`Notifier`](crate::statd::Notifier) has finished sending reboot notifications.
    #[non_exhaustive]
    NoticesEnded {
        /// How many hosts have not replied.
        unreached: usize,
    },
    /// A write to the store failed. Until a write succeeds, new hosts are refused. With durable
    /// locks, all changes are refused.
    #[non_exhaustive]
    StoreFailed,
    /// A check of the callback path to a host has failed, or has succeeded after a failure.
    #[non_exhaustive]
    WayBackChanged {
        /// The host.
        host: Host,
        /// The result of the check.
        way_back: WayBack,
    },
    /// A waiter got its lock only by repeating its LOCK, because the GRANTED callback did not reach
    /// it.
    #[non_exhaustive]
    GrantedByPolling {
        /// The lock.
        lock: Lock,
    },
    /// The grace period has ended, and a host has reclaimed nothing through some of the server
    /// addresses that it had used. If the host held locks there, it still believes that it holds
    /// them.
    #[non_exhaustive]
    ReclaimMissing {
        /// The host.
        host: Host,
        /// The server addresses through which nothing was reclaimed.
        server_addresses: Vec<IpAddr>,
        /// Whether the host has reclaimed through another server address.
        is_partial: bool,
    },
    /// A host's NSM state number has changed with no reboot notification. Its earlier locks stay
    /// held.
    #[non_exhaustive]
    StateNumberChanged {
        /// The host.
        host: Host,
        /// The host's new NSM state number.
        state_number: i32,
        /// How many locks the host took with another state number.
        locks: usize,
    },
    /// An UNLOCK freed nothing, although the same `caller_name` and owner hold that range from
    /// another client address. Nothing shows that the two addresses are one client, so the lock
    /// stays held.
    #[non_exhaustive]
    UnlockIgnored {
        /// The host that holds the lock.
        holder: Host,
        /// The client's id for the process that holds the lock.
        svid: i32,
        /// The file.
        file: FileHandle,
        /// The source address of the UNLOCK.
        from: IpAddr,
        /// The server address that both client addresses have called.
        server_address: IpAddr,
    },
    /// The server address that a host used is no longer on this machine, so the reboot notification
    /// is sent from another address.
    #[non_exhaustive]
    NoticeRerouted {
        /// The host's address.
        to: IpAddr,
        /// The server address that the host used.
        server_address: IpAddr,
    },
    /// A host has called a new server address, and the server address that it used before is gone.
    /// The host's owners keep at the new address what they had at the old address.
    #[non_exhaustive]
    ServerAddressReplaced {
        /// The host.
        host: Host,
        /// The address that is gone.
        old: IpAddr,
        /// The address that the host calls now.
        new: IpAddr,
    },
    /// The store may be out of date, so the server starts as after a crash. A client that the store
    /// does not list is notified of the restart only if that client calls during the grace period.
    #[non_exhaustive]
    StoreStale {
        /// Why the store may be out of date.
        reason: Staleness,
    },
    /// The store has lost confirmed writes while the server was running. The server now writes all
    /// its state again.
    #[non_exhaustive]
    StoreRolledBack,
    /// After [`Self::StoreRolledBack`], the store has all the state again.
    #[non_exhaustive]
    StoreRewritten,
    /// The check of [file identities](crate::identity) has started or stopped working.
    #[non_exhaustive]
    IdentityCheckChanged {
        /// The new state.
        check: Check,
        /// The address at which the NFS server was last called.
        server: Option<SocketAddr>,
    },
    /// The NFS server no longer accepts a handle that has locks. The locks stay held, but do not
    /// conflict with locks through a new handle of the same file.
    #[non_exhaustive]
    HandleStale {
        /// The handle.
        handle: FileHandle,
        /// One of the hosts that hold or wait for a lock on the file.
        holder: Option<Host>,
    },
    /// Two handles that both have locks have turned out to name one file, and some of those locks
    /// conflict. All of the locks stay held.
    #[non_exhaustive]
    ConflictFound {
        /// The handle by which the file is listed from now on.
        file: FileHandle,
        /// The other handle.
        other_handle: FileHandle,
        /// The hosts of two conflicting holders. An owner of the embedder is left out.
        holders: Vec<Host>,
    },
    /// The [mirror](crate::mirror) could not take a restored or reclaimed lock on the real file. The
    /// lock stays in the table, but does not keep other programs out until a retry succeeds.
    #[non_exhaustive]
    MirrorLost {
        /// The file's identity.
        file: FileHandle,
        /// The range of the lock.
        range: Range,
        /// The mode of the lock.
        mode: Mode,
        /// The host that holds the lock, or `None` for an owner of the embedder.
        holder: Option<Host>,
        /// The host's id for the process that holds the lock.
        svid: i32,
        /// Why the lock could not be taken.
        cause: Denial,
    },
    /// After [`Self::MirrorLost`], the mirror holds all of the file's locks again.
    #[non_exhaustive]
    MirrorRegained {
        /// The file's identity.
        file: FileHandle,
    },
    /// The [mirror](crate::mirror) could not open, lock or unlock a file. No holder has lost a lock.
    #[non_exhaustive]
    MirrorFailed {
        /// The file's identity.
        file: FileHandle,
        /// What the back end has reported.
        failure: Failure,
    },
}

impl Event {
    /// The limit that this event is about, if any.
    pub fn limit(&self) -> Option<Limit> {
        match *self {
            Self::LimitReached { limit, .. }
            | Self::Discarded { reason: Discard::Limit(limit), .. }
            | Self::Request {
                outcome:
                    Outcome::Refused(Refusal::Limit(limit)) | Outcome::Dropped(Discard::Limit(limit)),
                ..
            } => Some(limit),
            _ => None,
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Request { peer, procedure, outcome, .. } => {
                write!(f, "{procedure} from {peer}: {outcome}")
            }
            Self::Discarded { peer, reason } => write!(f, "dropped input from {peer}: {reason}"),
            Self::LimitReached { peer, limit } => write!(f, "{peer} reached the limit {limit}"),
            Self::LockGranted(lock) => write!(f, "granted {lock}"),
            Self::GrantEnded { lock, delivery } => write!(f, "the grant of {lock} was {delivery}"),
            Self::ResultUndelivered { peer } => {
                write!(f, "a result was not sent: the lock manager of {peer} cannot be reached")
            }
            Self::HostRecorded { host } => write!(f, "{host} is now monitored"),
            Self::HostForgotten { host } => write!(f, "{host} was idle and is no longer monitored"),
            Self::HostRebooted { host, state_number, freed } => {
                write!(f, "{host} rebooted (state {state_number}); freed {freed}")
            }
            Self::HostFreed { host, freed } => write!(f, "{host} sent FREE_ALL; freed {freed}"),
            Self::Cleared { host, freed } => write!(f, "an operator freed {freed} of {host}"),
            Self::NoticeIgnored { name, from, .. } => {
                write!(
                    f,
                    "ignored a reboot notification for {name:?} from {from}: it does not match exactly one host"
                )
            }
            Self::NoticeHeard { name, from, state_number } => {
                write!(f, "{from} reports that {name:?} has rebooted (state {state_number})")
            }
            Self::MonitorAdded { name } => write!(f, "{name:?} is monitored"),
            Self::MonitorRemoved { name } => write!(f, "{name:?} is no longer monitored"),
            Self::MonitorRefused { name, reason } => write!(f, "cannot monitor {name:?}: {reason}"),
            Self::CrashSimulated => {
                f.write_str("simulated a crash (SM_SIMU_CRASH): the monitor list is now empty")
            }
            Self::MonitorCalled { name, delivery } => {
                write!(
                    f,
                    "the callback to a local lock manager about the reboot of {name:?} was {delivery}"
                )
            }
            Self::Resumed { locks, waiters, shares, down_for } => write!(
                f,
                "resuming with {locks} lock(s), {waiters} waiter(s) and {shares} share(s), stored {} s ago",
                down_for.as_secs()
            ),
            Self::TableTooOld { down_for: Some(down) } => {
                write!(f, "the stored locks are not used, as they are {} s old", down.as_secs())
            }
            Self::TableTooOld { down_for: None } => {
                f.write_str("the stored locks are not used, as their age is unknown")
            }
            Self::Deposed => f.write_str(
                "the lease was not renewed in time, so this server has stopped answering",
            ),
            Self::GraceBegan { hosts, length } => {
                write!(f, "grace began: {hosts} host(s) have {length:?} to reclaim their locks")
            }
            Self::ReclaimRefused { host, file, reason } => {
                write!(f, "refused a reclaim of file {file} by {host}: {reason}")
            }
            Self::GraceEnded { lapsed } => {
                write!(f, "grace ended; {lapsed} host(s) reclaimed nothing")
            }
            Self::NoticeDelivered { to } => write!(f, "{to} was notified of our restart"),
            Self::NoticeGivenUp { to } => write!(f, "gave up notifying {to} of our restart"),
            Self::NameUnresolved { name } => {
                write!(f, "cannot notify {name:?} of our restart yet: its name does not resolve")
            }
            Self::NoticesEnded { unreached } => {
                write!(
                    f,
                    "finished sending reboot notifications; {unreached} host(s) were not reached"
                )
            }
            Self::StoreStale { reason } => {
                write!(f, "the store may be out of date, so its locks are not used: {reason}")
            }
            Self::StoreRolledBack => {
                f.write_str("the store has lost confirmed writes, so all state is written again")
            }
            Self::StoreRewritten => f.write_str("the store has all hosts and locks again"),
            Self::StoreFailed => f.write_str("a write to the store failed"),
            Self::WayBackChanged { host, way_back } => match way_back {
                WayBack::Open => write!(f, "the status monitor of {host} is answering again"),
                WayBack::Blocked => write!(
                    f,
                    "the callback path to {host} is blocked: its status monitor does not answer, so it would not be notified of our restart"
                ),
                WayBack::OtherMonitor => write!(
                    f,
                    "the callback path to {host} leads to another machine's status monitor, so it would not be notified of our restart"
                ),
            },
            Self::GrantedByPolling { lock } => {
                write!(
                    f,
                    "the grant of {lock} did not arrive: the client got the lock only by polling"
                )
            }
            Self::ReclaimMissing { host, server_addresses, is_partial } => {
                write!(f, "grace ended, and {host} has reclaimed nothing")?;
                if *is_partial {
                    for (index, address) in server_addresses.iter().enumerate() {
                        write!(f, "{} {address}", if index == 0 { " through" } else { "," })?;
                    }
                }
                Ok(())
            }
            Self::StateNumberChanged { host, state_number, locks } => write!(
                f,
                "the state number of {host} has changed to {state_number} with no reboot notification; {locks} earlier lock(s) stay held"
            ),
            Self::UnlockIgnored { holder, svid, file, from, .. } => write!(
                f,
                "an UNLOCK from {from} freed nothing, while process {svid} on {holder} holds that range of file {file}"
            ),
            Self::NoticeRerouted { to, server_address } => write!(
                f,
                "{to} called {server_address}, which is no longer our address, so it is notified of our restart from another address"
            ),
            Self::ServerAddressReplaced { host, old, new } => {
                write!(f, "{host} now calls {new} in place of {old}, and keeps its locks")
            }
            Self::IdentityCheckChanged { check, server: None } => write!(f, "{check}"),
            Self::IdentityCheckChanged { check, server: Some(server) } => {
                write!(f, "{check} (NFS server {server})")
            }
            Self::HandleStale { handle, holder } => {
                write!(f, "file handle {handle} is stale, but is still locked")?;
                if let Some(holder) = holder {
                    write!(f, " by {holder}")?;
                }
                f.write_str("; if the file has a new handle, another client can lock it too")
            }
            Self::ConflictFound { file, other_handle, holders } => {
                write!(f, "handles {file} and {other_handle} name one file, ")?;
                f.write_str("and conflicting locks are held on it")?;
                for (index, host) in holders.iter().enumerate() {
                    write!(f, " {} {host}", if index == 0 { "by" } else { "and" })?;
                }
                Ok(())
            }
            Self::MirrorLost { file, range, mode, holder, svid, cause } => {
                write!(f, "the {mode} lock of ")?;
                match holder {
                    Some(host) => write!(f, "process {svid} on {host}")?,
                    None => f.write_str("a local owner")?,
                }
                write!(f, " on bytes {range} of {file} is not held on the real file: {cause}")
            }
            Self::MirrorRegained { file } => {
                write!(f, "all locks on {file} are held on the real file again")
            }
            Self::MirrorFailed { file, failure } => {
                write!(f, "cannot lock or unlock the real file of {file}: {failure}")
            }
        }
    }
}

/// The state of the callback path to a host: whether the host would receive our reboot
/// notification, as tested by an SM_STAT call to its address.
#[doc(alias = "callback path")]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum WayBack {
    /// The host's status monitor answers.
    Open,
    /// The host's portmapper or status monitor does not answer.
    Blocked,
    /// A status monitor answers, but never with the host's state number. It may belong to a NAT
    /// router.
    OtherMonitor,
}

/// A byte-range lock, as a host requested it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lock {
    /// The client that requested the lock.
    pub host: Host,
    /// The client's id for the process that requested the lock.
    pub svid: i32,
    /// The file.
    pub file: FileHandle,
    /// The byte range.
    pub range: Range,
    /// Shared or exclusive.
    pub mode: Mode,
}

impl fmt::Display for Lock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, svid, file, range, mode } = self;
        write!(f, "bytes {range} ({mode}) of file {file} to process {svid} on {host}")
    }
}

/// How a callback to a peer ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// The peer accepted the call.
    Accepted,
    /// The peer refused every transmission of the call. A refused grant is undone.
    Refused,
    /// The peer refused one transmission, but may have accepted another whose reply was lost. The
    /// lock of such a grant stays held.
    InDoubt,
    /// No reply arrived. The lock of such a grant stays held.
    Unanswered,
    /// A grant could not be sent, and the waiter has stopped polling. Such a grant is undone.
    Undeliverable,
}

impl fmt::Display for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Accepted => "accepted",
            Self::Refused => "refused",
            Self::InDoubt => "refused, but an earlier transmission may have been accepted",
            Self::Unanswered => "never answered",
            Self::Undeliverable => {
                "undone, because it could not be sent and the client stopped polling"
            }
        })
    }
}

/// How much was removed from the lock table.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Freed {
    /// Byte-range locks.
    pub locks: usize,
    /// Blocked requests.
    pub waiters: usize,
    /// Share reservations.
    pub shares: usize,
}

impl fmt::Display for Freed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { locks, waiters, shares } = self;
        write!(f, "{locks} lock(s), {waiters} waiter(s) and {shares} share(s)")
    }
}

/// The status monitor to which a reboot notification is sent.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Recipient {
    /// The status monitor of the hosts at this address.
    Address(IpAddr),
    /// The status monitor of a host that a local lock manager named in SM_MON.
    Name(Name),
}

impl fmt::Display for Recipient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => write!(f, "{address}"),
            Self::Name(name) => write!(f, "{name:?}"),
        }
    }
}
