//! What a machine tells its user.

use alloc::vec::Vec;
use core::fmt;
use core::net::{IpAddr, SocketAddr};
use core::time::Duration;

use crate::api::limits::Limit;
use crate::api::outcome::{Discard, Outcome, Refusal};
use crate::api::staleness::Staleness;
use crate::base::name::{FileHandle, Host, Name};
use crate::base::procedure::Procedure;
use crate::base::range::{Mode, Range};

/// Something that happened in a machine.
///
/// Events only inform: the server is correct whether or not anybody reads them. `Display` gives
/// one line for a log, with everything that a peer sent escaped.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A call has ended. Each call gives exactly one of these.
    #[non_exhaustive]
    Request {
        /// Who called.
        peer: SocketAddr,
        /// The user id that it claimed, if it sent AUTH_UNIX credentials.
        uid: Option<u32>,
        /// What it asked for.
        procedure: Procedure,
        /// What came of it.
        outcome: Outcome,
    },
    /// Something that was not a call was thrown away.
    #[non_exhaustive]
    Discarded {
        /// Who sent it.
        peer: SocketAddr,
        /// Why.
        reason: Discard,
    },
    /// A limit took effect other than by refusing or dropping a call.
    #[non_exhaustive]
    LimitReached {
        /// Who is affected.
        peer: IpAddr,
        /// Which limit.
        limit: Limit,
    },
    /// A host was given a lock, at once or after waiting.
    LockGranted(Lock),
    /// We have stopped telling a waiter about its lock, other than because it spoke first.
    #[non_exhaustive]
    GrantEnded {
        /// The lock.
        lock: Lock,
        /// What the waiter said.
        delivery: Delivery,
    },
    /// The result of a _MSG call was not sent, as the client's lock manager could not be reached.
    #[non_exhaustive]
    ResultUndelivered {
        /// The client.
        peer: IpAddr,
    },
    /// A host's record is on disk, so it will be told of a restart.
    #[non_exhaustive]
    HostRecorded {
        /// The host.
        host: Host,
    },
    /// An idle host's record was removed.
    #[non_exhaustive]
    HostForgotten {
        /// The host.
        host: Host,
    },
    /// A host announced a reboot.
    #[non_exhaustive]
    HostRebooted {
        /// The host.
        host: Host,
        /// Its new state number.
        state_number: i32,
        /// What it lost.
        freed: Freed,
    },
    /// A host gave up all that it had, with FREE_ALL.
    #[non_exhaustive]
    HostFreed {
        /// The host.
        host: Host,
        /// What it lost.
        freed: Freed,
    },
    /// An operator has freed what a host had, or a part of it.
    #[non_exhaustive]
    Cleared {
        /// The host.
        host: Host,
        /// What it lost.
        freed: Freed,
    },
    /// A reboot notice or FREE_ALL fitted no host, or several, and changed nothing.
    #[non_exhaustive]
    NoticeIgnored {
        /// The name in it.
        name: Name,
        /// Who sent it.
        from: IpAddr,
        /// How many known hosts call from that address.
        hosts_at_address: usize,
    },
    /// A reboot notice has reached a [`StatusMonitor`](crate::statd::StatusMonitor).
    #[non_exhaustive]
    NoticeHeard {
        /// The name in it.
        name: Name,
        /// Who sent it.
        from: IpAddr,
        /// The host's new state number.
        state_number: i32,
    },
    /// A `StatusMonitor` has put a host on its list, on disk.
    #[non_exhaustive]
    MonitorAdded {
        /// The host, as it was given to SM_MON.
        name: Name,
    },
    /// A `StatusMonitor` has taken a host off its list.
    #[non_exhaustive]
    MonitorRemoved {
        /// The host, as it was given to SM_MON.
        name: Name,
    },
    /// A `StatusMonitor` cannot monitor a host, so the lock manager will refuse its locks.
    #[non_exhaustive]
    MonitorRefused {
        /// The host, as it was given to SM_MON.
        name: Name,
        /// Why not.
        reason: Refusal,
    },
    /// SM_SIMU_CRASH has emptied a `StatusMonitor`'s list. Its hosts are now to be notified.
    #[non_exhaustive]
    CrashSimulated,
    /// We have stopped telling a local lock manager that a host which it monitors has rebooted.
    #[non_exhaustive]
    MonitorCalled {
        /// The host, as it was given to SM_MON.
        name: Name,
        /// Whether the lock manager took the call.
        delivery: Delivery,
    },
    /// The server goes on from the table of an earlier run, with no grace period.
    #[non_exhaustive]
    Resumed {
        /// How many locks it has.
        locks: usize,
        /// How many blocked requests.
        waiters: usize,
        /// How many share reservations.
        shares: usize,
        /// The time since that run's last write.
        down_for: Duration,
    },
    /// There is a stored table, but the server starts as after a crash.
    #[non_exhaustive]
    TableTooOld {
        /// The time since the last write, if the store can tell.
        down_for: Option<Duration>,
    },
    /// The time given to [`serve_until`](crate::LockServer::serve_until) has passed, so the server
    /// answers no more.
    #[non_exhaustive]
    Deposed,
    /// Only reclaims are granted from now on.
    #[non_exhaustive]
    GraceBegan {
        /// How many NLM hosts may reclaim.
        hosts: usize,
        /// How long they have.
        length: Duration,
    },
    /// A program on this host has lost a lock or a share, and does not know.
    #[non_exhaustive]
    ReclaimRefused {
        /// The host.
        host: Host,
        /// The file.
        file: FileHandle,
        /// Why.
        reason: Refusal,
    },
    /// New locks are granted again.
    #[non_exhaustive]
    GraceEnded {
        /// How many hosts reclaimed nothing, and have lost the right to.
        lapsed: usize,
    },
    /// A host's status monitor has taken the news of our restart.
    #[non_exhaustive]
    NoticeDelivered {
        /// Who was told.
        to: Recipient,
    },
    /// A host's status monitor never answered. It may still believe that it holds locks.
    #[non_exhaustive]
    NoticeGivenUp {
        /// Who was not told.
        to: Recipient,
    },
    /// The first look-up of a host that is owed a notice has failed. It will be tried again.
    #[non_exhaustive]
    NameUnresolved {
        /// The host.
        name: Name,
    },
    /// A [`Notifier`](crate::statd::Notifier) has nothing more to do.
    #[non_exhaustive]
    NoticesEnded {
        /// How many hosts have not replied.
        unreached: usize,
    },
    /// A write failed. New hosts, and with durable locks all changes, are refused until one succeeds.
    #[non_exhaustive]
    StoreFailed,
    /// A test of the way back to a host has failed, or has succeeded after a failure.
    #[non_exhaustive]
    WayBackChanged {
        /// The host.
        host: Host,
        /// What the test has found.
        way_back: WayBack,
    },
    /// A waiter got its lock only by asking again, as our grant did not reach it.
    #[non_exhaustive]
    GrantedByPolling {
        /// The lock.
        lock: Lock,
    },
    /// Grace has ended, and a host has reclaimed nothing through some of the addresses of ours that
    /// it had used. If it held locks there, it still believes that it does.
    #[non_exhaustive]
    ReclaimMissing {
        /// The host.
        host: Host,
        /// Those addresses.
        server_addresses: Vec<IpAddr>,
        /// Whether it has reclaimed through another.
        is_partial: bool,
    },
    /// A host's state number has changed with no reboot notification. Its earlier locks stay.
    #[non_exhaustive]
    StateNumberChanged {
        /// The host.
        host: Host,
        /// Its new state number.
        state_number: i32,
        /// How many locks it took with another number.
        locks: usize,
    },
    /// An UNLOCK has freed nothing, while the same name and owner hold that range at another
    /// address. Nothing shows that the two addresses are one client, so the lock stays.
    #[non_exhaustive]
    UnlockIgnored {
        /// The host that holds the lock.
        holder: Host,
        /// The owner's number for its process.
        svid: i32,
        /// The file.
        file: FileHandle,
        /// Who sent the UNLOCK.
        from: IpAddr,
        /// The address of ours that both have called.
        server_address: IpAddr,
    },
    /// The address that a host called is no longer ours, so it is notified from another.
    #[non_exhaustive]
    NoticeRerouted {
        /// The host's address.
        to: IpAddr,
        /// The address that it called.
        server_address: IpAddr,
    },
    /// A host has called a new address of ours, and the one that it used before is gone. What its
    /// owners had at the old address is theirs at the new one.
    #[non_exhaustive]
    ServerAddressReplaced {
        /// The host.
        host: Host,
        /// The address that is gone.
        old: IpAddr,
        /// The address that it calls now.
        new: IpAddr,
    },
    /// The store may be out of date, so the server starts as after a crash. A client that it does
    /// not list is told of the restart only if that client calls during grace.
    #[non_exhaustive]
    StoreStale {
        /// Why.
        reason: Staleness,
    },
    /// The store has lost confirmed writes under the running server, which now writes all its
    /// state again.
    #[non_exhaustive]
    StoreRolledBack,
    /// After [`Self::StoreRolledBack`], the store has all the state again.
    #[non_exhaustive]
    StoreRewritten,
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
            Self::HostRecorded { host } => write!(f, "{host} is on record"),
            Self::HostForgotten { host } => write!(f, "{host} was idle and is forgotten"),
            Self::HostRebooted { host, state_number, freed } => {
                write!(f, "{host} rebooted (state {state_number}); freed {freed}")
            }
            Self::HostFreed { host, freed } => write!(f, "{host} sent FREE_ALL; freed {freed}"),
            Self::Cleared { host, freed } => write!(f, "an operator freed {freed} of {host}"),
            Self::NoticeIgnored { name, from, .. } => {
                write!(f, "ignored a reboot of {name:?} told by {from}: it fits no single host")
            }
            Self::NoticeHeard { name, from, state_number } => {
                write!(f, "{from} says that {name:?} has rebooted (state {state_number})")
            }
            Self::MonitorAdded { name } => write!(f, "{name:?} is monitored"),
            Self::MonitorRemoved { name } => write!(f, "{name:?} is no longer monitored"),
            Self::MonitorRefused { name, reason } => write!(f, "cannot monitor {name:?}: {reason}"),
            Self::CrashSimulated => f.write_str("a crash is simulated: nobody is monitored now"),
            Self::MonitorCalled { name, delivery } => {
                write!(f, "the call to a local lock manager about {name:?} was {delivery}")
            }
            Self::Resumed { locks, waiters, shares, down_for } => write!(
                f,
                "going on with {locks} lock(s), {waiters} waiter(s) and {shares} share(s), stored {} s ago",
                down_for.as_secs()
            ),
            Self::TableTooOld { down_for: Some(down) } => {
                write!(f, "the stored locks are not used, as they are {} s old", down.as_secs())
            }
            Self::TableTooOld { down_for: None } => {
                f.write_str("the stored locks are not used, as their age is unknown")
            }
            Self::Deposed => {
                f.write_str("the lease was not renewed in time, so this server answers no more")
            }
            Self::GraceBegan { hosts, length } => {
                write!(f, "grace began: {hosts} host(s) have {length:?} to reclaim their locks")
            }
            Self::ReclaimRefused { host, file, reason } => {
                write!(f, "refused a reclaim of file {file} by {host}: {reason}")
            }
            Self::GraceEnded { lapsed } => {
                write!(f, "grace ended; {lapsed} host(s) reclaimed nothing")
            }
            Self::NoticeDelivered { to } => write!(f, "{to} was told of our restart"),
            Self::NoticeGivenUp { to } => write!(f, "gave up telling {to} of our restart"),
            Self::NameUnresolved { name } => {
                write!(f, "cannot tell {name:?} of our restart yet: its name does not resolve")
            }
            Self::NoticesEnded { unreached } => {
                write!(f, "the notices have ended, with {unreached} host(s) not reached")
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
                WayBack::Open => write!(f, "the status monitor of {host} answers now"),
                WayBack::Blocked => write!(
                    f,
                    "the way back to {host} is blocked: its status monitor does not answer, so it would not hear of our restart"
                ),
                WayBack::OtherMonitor => write!(
                    f,
                    "the way back to {host} leads to another machine's status monitor, so it would not hear of our restart"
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
                "the state number of {host} has changed to {state_number} with no reboot notification; {locks} earlier lock(s) stay"
            ),
            Self::UnlockIgnored { holder, svid, file, from, .. } => write!(
                f,
                "an UNLOCK from {from} freed nothing, while process {svid} on {holder} holds that range of file {file}"
            ),
            Self::NoticeRerouted { to, server_address } => write!(
                f,
                "{to} called {server_address}, which is no longer our address, so it is told of our restart from another"
            ),
            Self::ServerAddressReplaced { host, old, new } => {
                write!(f, "{host} now calls {new} in place of {old}, and keeps its locks")
            }
        }
    }
}

/// Whether a host would hear of our restart, as SM_STAT to its address has shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum WayBack {
    /// Its status monitor answers.
    Open,
    /// Its portmapper or its status monitor does not answer.
    Blocked,
    /// A status monitor answers, but never with the host's state number. That of a NAT router does.
    OtherMonitor,
}

/// A byte-range lock, as a host asked for it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lock {
    /// The machine that asked.
    pub host: Host,
    /// Its number for the process that asked.
    pub svid: i32,
    /// The file.
    pub file: FileHandle,
    /// The bytes.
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

/// How a call of ours ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Delivery {
    /// The peer took it.
    Accepted,
    /// The peer refused every copy that was sent. A refused grant is undone.
    Refused,
    /// The peer refused one copy, but may have taken another whose answer was lost. Such a grant
    /// keeps its lock.
    InDoubt,
    /// No answer came. Such a grant keeps its lock.
    Unanswered,
    /// A grant could not be sent, and its waiter has stopped asking. Such a grant is undone.
    Undeliverable,
}

impl fmt::Display for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Accepted => "accepted",
            Self::Refused => "refused",
            Self::InDoubt => "refused once, but perhaps accepted before",
            Self::Unanswered => "never answered",
            Self::Undeliverable => "undone, as it could not be sent and the client stopped asking",
        })
    }
}

/// How much was taken out of the lock table.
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

/// A status monitor that we tell of our restart.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Recipient {
    /// That of the hosts at an address.
    Address(IpAddr),
    /// That of a host which a local lock manager named in SM_MON.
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
