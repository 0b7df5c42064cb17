//! A node's metrics. Their names are in the manual, and must never change.

use std::fmt;
use std::net::TcpListener;

use lockward_core::dlm::{Counters, Phase, Status};
use lockward_tokio::dlm::Member;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;

use crate::metrics::{self, Health, Page, TIMEOUT};
use crate::os::acceptor::Acceptor;
use crate::runtime::remote::Remote;

#[derive(Debug)]
struct Snapshot {
    status: Status,
    counters: Counters,
    has_arbiter: bool,
}

pub(super) fn serve(listener: TcpListener, node: Remote<Member>) -> anyhow::Result<Acceptor> {
    metrics::serve(listener, move || {
        let snapshot = node.call(TIMEOUT, |member, _| Snapshot {
            status: member.node().status(),
            counters: member.node().counters().clone(),
            has_arbiter: member.arbiter_error().is_none(),
        });
        snapshot.ok_or("the node does not answer")
    })
}

impl Health for Snapshot {
    fn health(&self) -> Result<&'static str, &'static str> {
        match (self.has_arbiter, self.status.phase) {
            (false, _) => Err("the arbiter is failing"),
            (true, Phase::Ready) => Ok("ok"),
            (true, _) => Err("the node is not ready for lock requests"),
        }
    }
}

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let Self { status, counters, has_arbiter } = self;
        let mut page = Page::new(encoder);
        let is_master = status.members.first().is_some_and(|master| master.id == status.id);
        let suspects = status.members.iter().filter(|member| member.is_suspect).count();
        let is_ready = status.phase == Phase::Ready;
        page.gauge("dlm_ready", "1 if this node can request locks.", is_ready.into())?;
        page.gauge("dlm_master", "1 on the master.", is_master.into())?;
        page.gauge(
            "dlm_arbiter_healthy",
            "1 unless the last request to the arbiter failed.",
            (*has_arbiter).into(),
        )?;
        page.gauge(
            "dlm_epoch",
            "The number of the current membership view.",
            status.epoch as usize,
        )?;
        page.gauge("dlm_members", "Nodes in the current membership view.", status.members.len())?;
        page.gauge(
            "dlm_suspects",
            "Members that have been silent for one lease period.",
            suspects,
        )?;
        page.gauge(
            "dlm_journals_pending",
            "Dead nodes whose journals have not been replayed yet.",
            status.recovering.len(),
        )?;
        page.gauge("dlm_locks_held", "Locks held by this node's users.", status.held)?;
        page.gauge(
            "dlm_requests_waiting",
            "Blocked requests of this node's users.",
            status.waiting,
        )?;
        page.counter(
            "dlm_basts",
            "Blocking notifications (BASTs) delivered to this node's users.",
            counters.basts,
        )?;
        page.counter(
            "dlm_basts_ignored",
            "BASTs that holders ignored while this node was the master.",
            counters.basts_ignored,
        )?;
        page.counter("dlm_lapses", "Times that this node lost its lease.", counters.lapses)?;
        page.counter(
            "dlm_locks_lost",
            "Locks lost because this node lost its lease.",
            counters.locks_lost,
        )?;
        page.counter("dlm_views", "Membership views that this node has been in.", counters.views)?;
        page.counter("dlm_deaths", "Node failures that this node has seen.", counters.deaths)?;
        page.counter(
            "dlm_connections_rejected",
            "Connections closed because of the data that they sent.",
            counters.rejected,
        )?;
        page.counter(
            "dlm_arbiter_unanswered",
            "Requests that the arbiter did not answer in time.",
            counters.unanswered,
        )?;
        let results = [
            ("granted", counters.grant_durations.count()),
            ("busy", counters.busy),
            ("timed_out", counters.timed_out),
            ("deadlock", counters.deadlocks),
            ("other", counters.other_refusals),
        ];
        page.counters("dlm_requests", "Requests that have been answered.", "result", results)?;
        page.histogram(
            "dlm_grant_duration_seconds",
            "Time from a request to its grant.",
            &counters.grant_durations,
        )
    }
}
