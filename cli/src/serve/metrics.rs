//! The lock server's metrics. Their names are in the manual, and stay for good.

use std::fmt;
use std::net::TcpListener;

use lockward_core::Limit;
use lockward_core::admin::{Status, StoreHealth};
use lockward_core::counters::{Counters, Warnings};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;

use crate::metrics::{self, Health, PATIENCE, Page};
use crate::server_state::last_error::LastError;
use crate::server_state::role::Role;

#[derive(Debug)]
struct Snapshot {
    active: Option<(Status, Counters)>,
    store: StoreHealth,
    /// Its registration with rpcbind is gone.
    is_lost: bool,
}

impl Snapshot {
    /// `None` if the lock server does not answer.
    fn take(role: &Role, errors: &LastError) -> Option<Self> {
        let of_lease = errors.of_lease().map_or(StoreHealth::Working, |_| StoreHealth::Failing);
        let Some(serving) = role.serving() else {
            return Some(Self { active: None, store: of_lease, is_lost: false });
        };
        let (status, counters) = serving.server.call(PATIENCE, |server, now| {
            (server.admin(now).status(), server.counters().clone())
        })?;
        let store = if status.store == StoreHealth::Working { of_lease } else { status.store };
        Some(Self {
            active: Some((status, counters)),
            store,
            is_lost: (serving.registration)().is_err(),
        })
    }
}

impl Health for Snapshot {
    fn health(&self) -> Result<&'static str, &'static str> {
        match self.store {
            StoreHealth::Working if self.is_lost => Err("rpcbind does not list this server"),
            StoreHealth::Working => Ok(if self.active.is_some() { "ok" } else { "standby" }),
            StoreHealth::Stalled => Err("the store is stalled"),
            _ => Err("the store is failing"),
        }
    }
}

pub(super) fn serve(listener: TcpListener, role: Role, errors: LastError) -> anyhow::Result<()> {
    metrics::serve(listener, move || {
        Snapshot::take(&role, &errors).ok_or("the lock server does not answer")
    })
}

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let mut page = Page::new(encoder);
        page.count(
            "lockward_active",
            "1 on the active server, and 0 on a standby.",
            self.active.iter().count(),
        )?;
        page.count(
            "lockward_store_healthy",
            "1 unless the store is failing or stalled.",
            (self.store == StoreHealth::Working).into(),
        )?;
        let Some((status, counters)) = &self.active else { return Ok(()) };
        page.count(
            "lockward_registration_lost",
            "1 if rpcbind no longer lists this server.",
            self.is_lost.into(),
        )?;
        nlm(&mut page, status, counters)?;
        nsm(&mut page, status, counters)?;
        warnings(&mut page, status, counters.warnings)?;
        server(&mut page, status, counters)
    }
}

fn nlm(page: &mut Page<'_>, status: &Status, counters: &Counters) -> fmt::Result {
    page.requests("nlm_requests", "NLM calls.", "status", &counters.nlm)?;
    page.histogram(
        "nlm_request_duration_seconds",
        "Time that NLM calls waited for their end.",
        counters.nlm.durations(),
    )?;
    page.count("nlm_locks_held", "Byte-range locks held.", status.stats.locks)?;
    page.count("nlm_shares_held", "Share reservations held.", status.stats.shares)?;
    page.count("nlm_blocking_queue_size", "Blocked requests.", status.stats.waiters)?;
    page.seconds(
        "nlm_longest_wait_seconds",
        "Age of the oldest blocked request.",
        status.longest_wait,
    )?;
    page.count("nlm_hosts", "Known hosts.", status.stats.hosts)?;
    let grants = counters.grants;
    page.counters(
        "nlm_callbacks",
        "Grants to waiters that have ended.",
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
        "Time until a grant was answered or given up.",
        &counters.grant_durations,
    )?;
    page.count("nlm_grace_active", "1 during a grace period.", status.grace.iter().count())?;
    page.seconds(
        "nlm_grace_remaining_seconds",
        "What is left of the grace period.",
        status.grace.map(|grace| grace.left),
    )?;
    page.counter("nlm_grace_periods", "Grace periods begun.", counters.grace_periods)?;
    let reclaims = [("granted", counters.reclaims_granted), ("refused", counters.reclaims_refused)];
    page.counters("nlm_reclaims", "Reclaims of locks and shares.", "result", reclaims)?;
    page.counter("nlm_deadlocks", "Waits refused as deadlocks.", counters.deadlocks)?;
    page.counter("nlm_locks_cleared", "Locks that an operator has freed.", counters.locks_cleared)
}

fn nsm(page: &mut Page<'_>, status: &Status, counters: &Counters) -> fmt::Result {
    page.requests("nsm_requests", "NSM calls.", "result", &counters.nsm)?;
    page.histogram(
        "nsm_request_duration_seconds",
        "Time that NSM calls waited for their end.",
        counters.nsm.durations(),
    )?;
    page.count("nsm_clients_registered", "Hosts on record, and SM_MON entries.", status.monitored)?;
    let notices =
        [("delivered", counters.notices_delivered), ("given_up", counters.notices_given_up)];
    page.counters(
        "nsm_notifications",
        "Notices of our restart that have ended.",
        "result",
        notices,
    )?;
    page.histogram(
        "nsm_notification_duration_seconds",
        "Time until a notice was delivered.",
        &counters.notice_durations,
    )?;
    page.count(
        "nsm_notifications_unanswered",
        "Notices of our last restart that have no reply.",
        status.unnotified,
    )?;
    page.counter(
        "nsm_crashes_detected",
        "Reboots that known hosts have announced.",
        counters.reboots,
    )?;
    page.counter(
        "nsm_locks_cleaned_on_crash",
        "Locks that those reboots have freed.",
        counters.locks_freed_by_reboots,
    )?;
    page.counter(
        "nsm_notices_ignored",
        "Reboot notices that fitted no single host.",
        status.stats.notices_ignored,
    )
}

fn warnings(page: &mut Page<'_>, status: &Status, warnings: Warnings) -> fmt::Result {
    page.count(
        "nsm_holders_unreachable",
        "Hosts that hold locks, and would not hear of our restart.",
        status.unreachable_holders,
    )?;
    for (name, help, count) in [
        (
            "nsm_way_back_failures",
            "Times that the way back to a host was found not to work.",
            warnings.way_back_failed,
        ),
        (
            "nlm_locks_granted_by_polling",
            "Waiters that got their lock only by asking again.",
            warnings.granted_by_polling,
        ),
        (
            "nlm_reclaims_missing",
            "Hosts that let grace end with no reclaim through some address of ours.",
            warnings.reclaim_missing,
        ),
        (
            "nsm_unannounced_state_changes",
            "New state numbers that came with no reboot notification, and left locks behind.",
            warnings.state_number_changed,
        ),
        (
            "nlm_unlocks_ignored",
            "UNLOCKs from another address than that of the lock, which freed nothing.",
            warnings.unlock_ignored,
        ),
        (
            "nsm_notifications_rerouted",
            "Notifications of our restart that left from another address than the one called.",
            warnings.notice_rerouted,
        ),
    ] {
        page.counter(name, help, count)?;
    }
    Ok(())
}

fn server(page: &mut Page<'_>, status: &Status, counters: &Counters) -> fmt::Result {
    let limits = Limit::ALL.iter().map(|&limit| (limit.name(), counters.times_reached(limit)));
    page.counters("lockward_limits_reached", "Times that a limit took effect.", "limit", limits)?;
    page.counter(
        "lockward_replay_hits",
        "Repeated calls answered from the replay cache.",
        counters.replay_hits,
    )?;
    page.count("lockward_replay_bytes", "Size of the replay cache.", status.stats.replay_bytes)?;
    page.count(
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
        "Times that the store has lost confirmed writes under this server.",
        counters.store_rollbacks,
    )?;
    page.count(
        "lockward_store_was_stale",
        "1 if this server started from a store that may have been out of date.",
        counters.started_stale.into(),
    )?;
    page.counter("lockward_store_failures", "Writes that have failed.", counters.writes_failed)
}
