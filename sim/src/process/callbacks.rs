//! What a process does when the server calls: it takes grants, and reclaims after a notice.

use std::time::Duration;

use lockward_core::Transport;
use lockward_testkit::internal::nlm::{Ask, Status};

use super::{Step, Task};
use crate::beliefs::{Hole, Item};
use crate::host::{System, server_index};
use crate::network::Postmark;
use crate::world::World;

impl World {
    /// Like the real ones, it matches on the sender, the svid, the file and the range, and not on the
    /// mode or the transport. Every process that matches takes the grant.
    pub(crate) fn take_grant(&mut self, host: usize, postmark: Postmark, grant: &Ask) -> Status {
        let (sender, mut status) = (server_index(postmark.path.local().ip()), Status::Denied);
        for owner in self.owners_on(host) {
            if self.processes[owner].svid == grant.svid
                && self.mount_of(owner).server == sender
                && self.offer_grant(owner, postmark, grant) == Status::Granted
            {
                status = Status::Granted;
            }
        }
        status
    }

    fn offer_grant(&mut self, owner: usize, postmark: Postmark, grant: &Ask) -> Status {
        let is_for_other_mount =
            postmark.stream.is_some() != (self.mount_of(owner).transport == Transport::Tcp);
        if self.is_interrupted_as_grant_arrives(owner) {
            self.count("cancel: crossed its grant");
            self.cancel(owner, true);
        }
        let process = &mut self.processes[owner];
        let fits = |task: &&mut Task| {
            task.next == Step::Take { block: true }
                && task.item.offset_and_length() == (grant.offset, grant.length)
                && task.item.file == grant.file[0].into()
        };
        let Some(task) = process.task.as_mut().filter(fits) else {
            if let Some(&(_, item)) =
                process.accepted.iter().find(|(cookie, _)| *cookie == grant.cookie)
            {
                self.undermine(owner, item.slots(), Hole::DoubledGrant);
            }
            self.trace(format_args!("owner {owner} refuses a grant"));
            return Status::Denied;
        };
        // A server that has not heard of this wait since it started cannot know that the process
        // would take the grant of its client's other mount.
        let is_unknown_twin = is_for_other_mount && task.answered_in_life < Some(postmark.life);
        if task.answered.is_none_or(|answered| postmark.step < answered) || is_unknown_twin {
            task.hole = Some(Hole::StaleGrant);
        }
        process.accepted.push((grant.cookie.clone(), task.item));
        if process.rpc.is_some() {
            task.granted_by = Some(postmark.run);
            self.trace(format_args!("owner {owner} accepts a grant, with a call still out"));
        } else {
            self.trace(format_args!("owner {owner} accepts a grant"));
            self.acquire(owner, postmark.run);
        }
        Status::Granted
    }

    /// By chance alone, a CANCEL_MSG would almost never cross a grant.
    fn is_interrupted_as_grant_arrives(&mut self, owner: usize) -> bool {
        let process = &self.processes[owner];
        let waits =
            process.task.as_ref().is_some_and(|task| task.next == Step::Take { block: true });
        waits
            && process.rpc.is_none()
            && matches!(self.system(owner), System::MacOs { .. })
            && self.chance(self.faults.interrupt)
    }

    pub(crate) fn begin_reclaims(&mut self, owner: usize) {
        let is_windows = self.system(owner) == System::Windows;
        let process = &mut self.processes[owner];
        process.reclaims = self.beliefs[owner].items(|belief| belief.reclaimable);
        process.reclaims.retain(|item| item.is_share() || !is_windows);
        if let Some(task) = process.task.as_mut().filter(|task| !is_windows || task.item.is_share())
        {
            task.must_ask_again = true;
        }
        if process.rpc.is_none() {
            self.proceed(owner);
        }
    }

    pub(super) fn reclaim_answered(
        &mut self,
        owner: usize,
        item: Item,
        status: Status,
        postmark: Postmark,
    ) {
        let (host, run) = (&self.hosts[self.processes[owner].host], postmark.run);
        if status != Status::Granted {
            let in_time = host
                .notice_attempts
                .get(&run)
                .is_some_and(|&at| postmark.sent < at + self.server.grace);
            let is_current =
                self.beliefs[owner].within(item.slots()).all(|b| b.run == run && b.hole.is_none());
            if (in_time || is_current) && !self.tainted {
                self.fail(format_args!("safety: owner {owner}'s reclaim of {item:?} was refused"));
            }
            self.beliefs[owner].within(item.slots()).for_each(|belief| belief.reclaimable = false);
            return self.proceed(owner);
        }
        let (mut is_second, mut was_late, mut was_overrun) = (false, false, false);
        for belief in self.beliefs[owner].within(item.slots()) {
            is_second |= belief.run == run;
            belief.run = belief.run.max(run);
            if belief.hole == Some(Hole::Unlisted { run }) {
                belief.hole = None;
            }
            if let Some(Hole::MissedGrace { run: missed }) = belief.hole
                && missed <= run
            {
                was_late |= missed == run;
                // A host that has asked for nothing since it missed grace must have been refused.
                belief.hole =
                    host.heard_by_runs.range(missed..run).next().map(|_| Hole::ReclaimedTooLate);
                was_overrun |= std::mem::take(&mut belief.was_overrun) && belief.hole.is_none();
            }
        }
        // The server also confirms a reclaim of what it has since given to this owner in another way.
        let may_hold_anew = host.may_have_stranded_locks
            || self.processes[owner].task.as_ref().is_some_and(|task| task.item.file == item.file);
        if was_overrun && !may_hold_anew {
            self.fail(format_args!(
                "safety: owner {owner} got {item:?} back, although another has held it since"
            ));
        }
        if is_second && item.is_share() {
            self.may_strand(self.processes[owner].host, "it has reclaimed a share twice");
        }
        self.count("reclaim: granted");
        if was_late {
            self.count("reclaim: granted after grace");
            // Before the host's other reclaims, which it must not win by this one.
            if self.chance(self.faults.crash_per_late_reclaim) {
                self.after(Duration::ZERO, Self::crash_server);
            }
        }
        self.judge(owner, item);
        self.proceed(owner);
    }
}
