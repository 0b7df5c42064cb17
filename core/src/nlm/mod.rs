//! The Network Lock Manager (NLM), versions 1, 3 and 4.
//!
//! The protocol is defined in X/Open's *Protocols for Interworking: XNFS, Version 3W*, chapter 10,
//! cited here as "XNFS" with the name of the procedure's page. RFC 1813, appendix II, lists the
//! changes in version 4. Many rules here come from neither document, but from the behaviour of a
//! client, which the comment then names.
//!
//! # The path of a call
//!
//! | module | job |
//! |---|---|
//! | `service` | [`Service`], which owns all NLM state and is the server's only entry point |
//! | `dispatch` | takes a call through the reply cache, the gate and the handler, and replies |
//! | `wire` | the XDR encoding of arguments and results |
//! | `generations` | invalidates cached replies once the locks that they granted are released |
//! | `authorization` | asks the embedder's gate, and queues calls until it has decided and their file is identified |
//! | `files` | chooses the file in the lock table that a request's handle stands for |
//! | `handler` | executes each procedure |
//! | `manager` | admits a lock or share: checks grace, monitors the host, updates the table |
//! | `mirroring`, `mirror_queue` | asks the mirror about a LOCK or a TEST, and queues the calls meanwhile |
//! | `deferred` | a call that waits for the gate, the NFS server, the mirror, a write or a name lookup |
//!
//! # Calls to clients
//!
//! | module | job |
//! |---|---|
//! | `callbacks` | where a callback goes, and the _RES calls that answer _MSG calls |
//! | `grants` | the GRANTED callback, and what its outcome does to the lock |
//! | `ambiguous_grants` | stops grants that a client would match to the wrong request |
//! | `grant_key` | the fields by which a client matches a grant |
//! | `expiring_map` | short-lived facts about waits that are not in the lock table |
//!
//! # Hosts and their identity
//!
//! | module | job |
//! |---|---|
//! | `hosts`, `host_entry` | the known hosts, and the writes of their records |
//! | `host_directory` | finds hosts by address and by name |
//! | `mounts` | the mount as a part of an owner's identity |
//! | `multihomed` | reclaims and UNLOCKs that come from another address of a client |
//! | `lookups` | DNS lookups, which show whether two addresses belong to one client |
//! | `server_addresses` | moves locks from a server address that is gone to its replacement |
//!
//! # Crash recovery
//!
//! | module | job |
//! |---|---|
//! | `recovery` | a server restart: restoring hosts, and the start and end of grace |
//! | `reclaims` | who may reclaim what, during grace and after it |
//! | `client_reboots` | a client reboot: SM_NOTIFY and FREE_ALL release its locks |
//! | `monitoring` | interprets SM_STAT replies: tests callback paths and confirms reboots |
//! | `stat_probes` | schedules and sends SM_STAT |
//!
//! `probe_client` is not part of the server. It is a small NLM client for health checks.
//!
//! # Terms
//!
//! - A **host** is a `caller_name` together with a source address. It is **monitored** once its
//!   record is durable, so that it will be notified of a restart and may reclaim.
//! - A **route** is the pair of a host's address and the server address that it called.
//! - A **boot** is one run of a client, identified by its NSM state number.
//! - A **pending grant** is a lock that the table has reserved for a waiter, and that the client
//!   has not yet accepted.
//! - A **poll** is a blocking LOCK that a waiting client sends again.

mod ambiguous_grants;
mod authorization;
mod callbacks;
mod client_reboots;
mod deferred;
mod dispatch;
mod expiring_map;
mod files;
mod generations;
mod grant_key;
mod grants;
mod handler;
mod host_directory;
mod host_entry;
mod hosts;
mod lookups;
mod manager;
mod mirror_queue;
mod mirroring;
mod monitoring;
mod mounts;
mod multihomed;
pub(crate) mod probe_client;
mod reclaims;
mod recovery;
mod server_addresses;
mod service;
mod stat_probes;
pub(crate) mod wire;

pub(crate) use host_entry::ReclaimStatus;
pub(crate) use hosts::Hosts;
pub(crate) use recovery::Restart;
pub(crate) use service::Service;
