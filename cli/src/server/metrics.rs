//! The lock server's metrics. Their names are in the manual, and must never change.

use std::fmt;
use std::net::{SocketAddr, TcpListener};

use lockward_core::Limit;
use lockward_core::admin::{Status, StoreHealth};
use lockward_core::counters::{Counters, Warnings};
use lockward_core::identity::Check;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;

use crate::metrics::{self, Health, Page, TIMEOUT};
use crate::os::acceptor::Acceptor;
use crate::server_state::last_error::LastError;
use crate::server_state::role::{self, Registration, Role};

#[derive(Debug)]
struct Snapshot {
    active: Option<(Status, Counters)>,
    store: StoreHealth,
    registration: Registration,
    addresses: Vec<SocketAddr>,
    has_gate: bool,
}

impl Snapshot {
    /// Reads the current values. Returns `None` if the lock server does not answer.
    fn take(role: &Role, errors: &LastError) -> Option<Self> {
        let lease_health = if errors.lease_error().is_some() {
            StoreHealth::Failing
        } else {
            StoreHealth::Working
        };
        let Some(serving) = role.serving() else {
            return Some(Self {
                active: None,
                store: lease_health,
                registration: Registration::None,
                addresses: Vec::new(),
                has_gate: false,
            });
        };
        let (status, counters) = serving
            .server
            .call(TIMEOUT, |server, now| (server.admin(now).status(), server.counters().clone()))?;
        let store = if status.store == StoreHealth::Working { lease_health } else { status.store };
        Some(Self {
            active: Some((status, counters)),
            store,
            registration: (serving.registration)().unwrap_or(Registration::Lost),
            addresses: serving.addresses.clone(),
            has_gate: serving.has_gate,
        })
    }
}

impl Health for Snapshot {
    fn health(&self) -> Result<&'static str, &'static str> {
        match self.store {
            StoreHealth::Working if self.registration == Registration::Lost => {
                Err("rpcbind does not list this server")
            }
            StoreHealth::Working => Ok(if self.active.is_some() { "ok" } else { "standby" }),
            StoreHealth::Stalled => Err("the store is stalled"),
            _ => Err("the store is failing"),
        }
    }

    fn readiness(&self) -> Result<&'static str, &'static str> {
        match self.registration {
            _ if self.active.is_none() => Err("standby"),
            Registration::Lost => Err("rpcbind does not list this server"),
            Registration::None if !role::is_published(&self.addresses) => {
                Err("no portmapper on this host lists this server")
            }
            _ => Ok("ok"),
        }
    }
}

pub(super) fn serve(
    listener: TcpListener,
    role: Role,
    errors: LastError,
) -> anyhow::Result<Acceptor> {
    metrics::serve(listener, move || {
        Snapshot::take(&role, &errors).ok_or("the lock server does not answer")
    })
}

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut page = Page::new(encoder);
        page.gauge(
            "lockward_active",
            "1 on the active server, and 0 on a standby.",
            self.active.is_some().into(),
        )?;
        page.gauge(
            "lockward_store_healthy",
            "1 unless the store is failing or stalled.",
            (self.store == StoreHealth::Working).into(),
        )?;
        let Some((status, counters)) = &self.active else { return Ok(()) };
        page.gauge(
            "lockward_registration_lost",
            "1 if rpcbind no longer lists this server.",
            (self.registration == Registration::Lost).into(),
        )?;
        page.gauge(
            "lockward_gate",
            "1 if an embedding server checks each request.",
            self.has_gate.into(),
        )?;
        nlm(&mut page, status, counters)?;
        nsm(&mut page, status, counters)?;
        warnings(&mut page, status, counters.warnings)?;
        identities(&mut page, status, counters)?;
        mirror(&mut page, status, counters)?;
        server(&mut page, status, counters)
    }
}

fn nlm(page: &mut Page<'_>, status: &Status, counters: &Counters) -> fmt::Result {
    page.requests("nlm_requests", "NLM calls.", "status", &counters.nlm)?;
    page.histogram(
        "nlm_request_duration_seconds",
        "Time from the arrival of an NLM call to its completion.",
        counters.nlm.durations(),
    )?;
    page.gauge("nlm_locks_held", "Byte-range locks held.", status.stats.locks)?;
    page.gauge("nlm_shares_held", "Share reservations held.", status.stats.shares)?;
    page.gauge("nlm_blocking_queue_size", "Blocked requests.", status.stats.waiters)?;
    page.seconds(
        "nlm_longest_wait_seconds",
        "Age of the oldest blocked request.",
        status.longest_wait,
    )?;
    page.gauge("nlm_hosts", "Known hosts.", status.stats.hosts)?;
    let grants = counters.grants;
    page.counters(
        "nlm_callbacks",
        "Completed GRANTED callbacks to blocked clients.",
        "result",
        [
            ("accepted", grants.accepted),
            ("refused", grants.refused),
            ("in_doubt", grants.in_doubt),
            ("unanswered", grants.unanswered),
            ("undeliverable", grants.undeliverable),
            ("withdrawn", grants.withdrawn),
        ],
    )?;
    page.histogram(
        "nlm_callback_duration_seconds",
        "Time until a GRANTED callback was answered or abandoned.",
        &counters.grant_durations,
    )?;
    page.gauge("nlm_grace_active", "1 during a grace period.", status.grace.is_some().into())?;
    page.seconds(
        "nlm_grace_remaining_seconds",
        "Time left in the grace period.",
        status.grace.map(|grace| grace.left),
    )?;
    page.counter("nlm_grace_periods", "Grace periods started.", counters.grace_periods)?;
    let reclaims = [("granted", counters.reclaims_granted), ("refused", counters.reclaims_refused)];
    page.counters("nlm_reclaims", "Reclaims of locks and shares.", "result", reclaims)?;
    page.counter(
        "nlm_deadlocks",
        "Blocking requests refused because they would deadlock.",
        counters.deadlocks,
    )?;
    page.counter("nlm_locks_cleared", "Locks that an operator has freed.", counters.locks_cleared)
}

fn nsm(page: &mut Page<'_>, status: &Status, counters: &Counters) -> fmt::Result {
    page.requests("nsm_requests", "NSM calls.", "result", &counters.nsm)?;
    page.histogram(
        "nsm_request_duration_seconds",
        "Time from the arrival of an NSM call to its completion.",
        counters.nsm.durations(),
    )?;
    page.gauge("nsm_clients_registered", "Monitored hosts, and SM_MON entries.", status.monitored)?;
    let notices =
        [("delivered", counters.notices_delivered), ("given_up", counters.notices_given_up)];
    page.counters(
        "nsm_notifications",
        "Reboot notifications of this server that were delivered or abandoned.",
        "result",
        notices,
    )?;
    page.histogram(
        "nsm_notification_duration_seconds",
        "Time until a reboot notification was delivered.",
        &counters.notice_durations,
    )?;
    page.gauge(
        "nsm_notifications_unanswered",
        "Reboot notifications for the last restart that are still unanswered.",
        status.unnotified,
    )?;
    page.counter(
        "nsm_crashes_detected",
        "Reboots that known hosts have announced.",
        counters.reboots,
    )?;
    page.counter(
        "nsm_locks_cleaned_on_crash",
        "Locks freed because their host rebooted.",
        counters.locks_freed_by_reboots,
    )?;
    page.counter(
        "nsm_notices_ignored",
        "Reboot notifications that did not match exactly one host.",
        status.stats.notices_ignored,
    )
}

fn warnings(page: &mut Page<'_>, status: &Status, warnings: Warnings) -> fmt::Result {
    page.gauge(
        "nsm_holders_unreachable",
        "Hosts that hold locks and would not receive a reboot notification.",
        status.unreachable_holders,
    )?;
    page.counter(
        "nsm_way_back_failures",
        "Failed tests of the callback path to a host.",
        warnings.way_back_failed,
    )?;
    page.counter(
        "nlm_locks_granted_by_polling",
        "Blocked requests that got their lock only by polling.",
        warnings.granted_by_polling,
    )?;
    page.counter(
        "nlm_reclaims_missing",
        "Hosts that reclaimed nothing through one of this server's addresses during grace.",
        warnings.reclaim_missing,
    )?;
    page.counter(
        "nsm_unannounced_state_changes",
        "New state numbers that came with no reboot notification, and left locks behind.",
        warnings.state_number_changed,
    )?;
    page.counter(
        "nlm_unlocks_ignored",
        "UNLOCK calls that freed nothing because the lock was taken from another address.",
        warnings.unlock_ignored,
    )?;
    page.counter(
        "nsm_notifications_rerouted",
        "Reboot notifications sent from an address other than the one that the client used.",
        warnings.notice_rerouted,
    )
}

fn identities(page: &mut Page<'_>, status: &Status, counters: &Counters) -> fmt::Result {
    let report = &status.identities;
    page.gauge(
        "lockward_identities_checked",
        "1 if the NFS server is asked which file each handle names, and answers.",
        (report.check == Check::Working).into(),
    )?;
    page.gauge(
        "lockward_nfs_server_silent",
        "1 while requests for unknown handles wait for an NFS server that does not answer.",
        matches!(report.check, Check::Silent(_)).into(),
    )?;
    page.gauge(
        "lockward_nfs_server_refuses",
        "1 while the NFS server refuses to say which file a handle names.",
        (report.check == Check::Refused).into(),
    )?;
    page.gauge("lockward_handles_cached", "File handles in the cache.", report.handles)?;
    page.gauge(
        "nlm_stale_handles",
        "Handles that have locks, and that the NFS server calls stale.",
        report.stale_handles,
    )?;
    page.counter(
        "nlm_conflicts_found",
        "Times that conflicting locks were found on two handles of one file.",
        counters.warnings.conflict_found,
    )?;
    page.counter(
        "lockward_getattr_calls",
        "GETATTR calls to the NFS server.",
        counters.getattr_calls,
    )
}

fn mirror(page: &mut Page<'_>, status: &Status, counters: &Counters) -> fmt::Result {
    page.gauge(
        "lockward_mirror_files",
        "Real files that are open because the locks are mirrored onto them.",
        status.mirror.map_or(0, |report| report.files),
    )?;
    page.gauge(
        "lockward_mirror_unprotected_files",
        "Files with a lock that could not be taken again on the real file.",
        status.mirror.map_or(0, |report| report.unprotected_files),
    )?;
    page.counter(
        "lockward_mirror_locks_lost",
        "Restored or reclaimed locks that could not be taken on the real file.",
        counters.warnings.mirror_lost,
    )?;
    page.counter(
        "lockward_mirror_failures",
        "Failures to open, lock or unlock a real file.",
        counters.mirror_failures,
    )
}

fn server(page: &mut Page<'_>, status: &Status, counters: &Counters) -> fmt::Result {
    let limits = Limit::ALL.iter().map(|&limit| (limit.name(), counters.times_reached(limit)));
    page.counters("lockward_limits_reached", "Times that a limit was reached.", "limit", limits)?;
    page.counter(
        "lockward_replay_hits",
        "Retransmitted calls answered from the reply cache.",
        counters.replay_hits,
    )?;
    page.gauge("lockward_replay_bytes", "Size of the reply cache.", status.stats.replay_bytes)?;
    page.gauge(
        "lockward_connections",
        "Open TCP connections from clients.",
        status.stats.connections,
    )?;
    page.counter(
        "lockward_turned_away",
        "Calls and connections from networks that are not allowed.",
        counters.turned_away,
    )?;
    page.histogram(
        "lockward_store_write_duration_seconds",
        "Time until a write was durable or had failed.",
        &counters.write_durations,
    )?;
    page.counter(
        "lockward_store_rollbacks",
        "Times that the store lost confirmed writes while this server was using it.",
        counters.store_rollbacks,
    )?;
    page.gauge(
        "lockward_store_was_stale",
        "1 if this server started from a store that may have been out of date.",
        counters.started_stale.into(),
    )?;
    page.counter("lockward_store_failures", "Failed writes to the store.", counters.writes_failed)
}
