//! A node's metrics. Their names are in the manual, and stay for good.

use std::fmt;
use std::net::TcpListener;

use lockward_core::dlm::{Counters, Phase, Status};
use lockward_tokio::dlm::Member;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::DescriptorEncoder;

use crate::metrics::{self, Health, PATIENCE, Page};
use crate::runtime::remote::Remote;

#[derive(Debug)]
struct Snapshot {
    status: Status,
    counters: Counters,
    has_arbiter: bool,
}

pub(super) fn serve(listener: TcpListener, node: Remote<Member>) -> anyhow::Result<()> {
    metrics::serve(listener, move || {
        let snapshot = node.call(PATIENCE, |member, _| Snapshot {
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
            (true, _) => Err("the node cannot ask for locks"),
        }
    }
}

impl Collector for Snapshot {
    fn encode(&self, encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let (Self { status, counters: c, has_arbiter }, mut page) = (self, Page::new(encoder));
        let is_master = status.members.first().is_some_and(|master| master.id == status.id);
        let suspects = status.members.iter().filter(|member| member.is_suspect).count();
        for (name, help, value) in [
            (
                "dlm_ready",
                "1 if this node can ask for locks.",
                (status.phase == Phase::Ready).into(),
            ),
            ("dlm_master", "1 on the master.", is_master.into()),
            (
                "dlm_arbiter_healthy",
                "1 unless the last question has failed.",
                (*has_arbiter).into(),
            ),
            ("dlm_epoch", "The number of the view.", status.epoch as usize),
            ("dlm_members", "Members of the view.", status.members.len()),
            ("dlm_suspects", "Members that have been silent for a lease.", suspects),
            (
                "dlm_journals_pending",
                "Dead nodes whose journals are not done.",
                status.recovering.len(),
            ),
            ("dlm_locks_held", "Locks of this node's users.", status.held),
            ("dlm_requests_waiting", "Requests of this node's users that wait.", status.waiting),
        ] {
            page.count(name, help, value)?;
        }
        for (name, help, value) in [
            ("dlm_basts", "BASTs given to this node's users.", c.basts),
            ("dlm_basts_ignored", "BASTs that this node, as master, saw ignored.", c.basts_ignored),
            ("dlm_lapses", "Times that this node lost its lease.", c.lapses),
            ("dlm_locks_lost", "Locks lost with it.", c.locks_lost),
            ("dlm_views", "Views that this node has been in.", c.views),
            ("dlm_deaths", "Deaths of nodes that this node has seen.", c.deaths),
            ("dlm_connections_rejected", "Connections closed for what came over them.", c.rejected),
            (
                "dlm_arbiter_unanswered",
                "Questions that the arbiter did not answer in time.",
                c.unanswered,
            ),
        ] {
            page.counter(name, help, value)?;
        }
        let results = [
            ("granted", c.grant_durations.count()),
            ("busy", c.busy),
            ("timed_out", c.timed_out),
            ("deadlock", c.deadlocks),
            ("other", c.other_refusals),
        ];
        page.counters("dlm_requests", "Requests that have been answered.", "result", results)?;
        page.histogram(
            "dlm_grant_duration_seconds",
            "Time from a request to its grant.",
            &c.grant_durations,
        )
    }
}
