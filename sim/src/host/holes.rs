//! The judge's view of a host's traffic: where a hole in NLM has opened, and for which locks.

use std::net::IpAddr;
use std::time::Duration;

use lockward_core::{Path, Time};
use lockward_testkit::internal::nlm;
use lockward_testkit::internal::rpc::{Cursor, Message, NSM, PORTMAP};

use super::{Label, System, server_index};
use crate::beliefs::{CELLS, FILES, Hole, SLOTS};
use crate::faults::SLOWEST_LOOKUP;
use crate::world::World;

const NO_LOCKS: u32 = 2;

/// The first copy of a call that has reached a run of the server.
#[derive(Debug, Clone, Copy)]
pub(super) struct Delivered {
    run: u32,
    at: Time,
    from: IpAddr,
    label: Label,
    answer: Option<Answered>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Answered {
    ForGood,
    /// As a server does that cannot store, and so cannot store this either.
    NoLocks,
}

impl World {
    /// Looks at a message as it leaves the server.
    pub(crate) fn note_departure(&mut self, host: usize, path: Path, message: &Message) {
        match message {
            Message::Call(call)
                if call.program == PORTMAP && call.args.starts_with(&NSM.to_be_bytes()) =>
            {
                self.note_notice_attempt(host, path);
            }
            Message::Call(_) => {}
            Message::Reply(xid, reply) => {
                let Some(call) = self.hosts[host].delivered.get_mut(xid) else { return };
                let results = reply.as_deref().ok().filter(|results| !results.is_empty());
                let is_refusal = results.map(Cursor).is_some_and(|mut results| {
                    results.opaque();
                    results.u32() == NO_LOCKS
                });
                call.answer = Some(if is_refusal { Answered::NoLocks } else { Answered::ForGood });
                if let Label::Request { owner, cookie, .. } = call.label {
                    self.processes[owner].note_answer(cookie, self.step, self.server.life);
                }
            }
        }
    }

    /// One grace period after the server first tries to tell a host, that host's time is up.
    /// A server that never tries, or that ends grace sooner, has no excuse.
    fn note_notice_attempt(&mut self, host: usize, path: Path) {
        let (run, machine) = (self.server.run, &mut self.hosts[host]);
        // Probes need the same lookup. They come later, or go to hosts that are new in this run.
        if !self.server.monitored_at_start.contains(&path.peer().ip()) {
            return;
        }
        let first = machine.notice_attempts.get(&run).copied();
        if first.is_none_or(|at| at == self.now) {
            machine.attempted_by_run[usize::from(server_index(path.local().ip()))] = run;
        }
        if first.is_some() {
            return;
        }
        machine.notice_attempts.insert(run, self.now);
        self.in_this_run(self.server.grace, move |world| {
            world.hosts[host].graces_passed.insert(run);
            for owner in world.owners_on(host) {
                for belief in
                    world.beliefs[owner].within(0..=SLOTS - 1).filter(|belief| belief.run < run)
                {
                    belief.hole.get_or_insert(Hole::MissedGrace { run });
                    world.tainted = true;
                }
            }
        });
    }

    /// The next server need not know these calls, even if it goes on from the table.
    pub(crate) fn forget_refusals(&mut self) {
        let calls = self.hosts.iter_mut().flat_map(|host| host.delivered.values_mut());
        calls.filter(|call| call.answer == Some(Answered::NoLocks)).for_each(|call| call.run = 0);
    }

    pub(crate) fn lose_unmonitored_locks(&mut self) {
        for owner in 0..self.processes.len() {
            if self.hosts[self.processes[owner].host].system == System::Windows {
                for base in (0..FILES).map(|file| file * (CELLS + 1)) {
                    self.undermine(owner, base..=base + CELLS - 1, Hole::Unmonitored);
                }
            }
        }
    }

    pub(crate) fn may_strand(&mut self, host: usize, why: &str) {
        self.trace(format_args!(
            "host {host} may be left with a lock that it does not know of: {why}"
        ));
        (self.hosts[host].may_have_stranded_locks, self.tainted) = (true, true);
    }

    /// Looks for the holes that open when a message reaches the server.
    pub(crate) fn note_delivery(&mut self, host: usize, from: IpAddr, label: Label) {
        let (Label::Request { boots, xid, .. } | Label::Announcement { boots, xid }) = label else {
            return;
        };
        let (run, now, machine) = (self.server.run, self.now, &mut self.hosts[host]);
        // The server must know a repeat in the same run, for as long as it keeps replies. But one
        // that keeps its table stands only by the calls that it has answered.
        let is_recent = |call: &Delivered| {
            call.run == run && call.from == from && now.since(call.at) < Duration::from_mins(2)
        };
        let first = machine.delivered.get(&xid).copied();
        let earlier = first
            .filter(|call| !is_recent(call) || call.answer.is_some() || !self.server.keeps_tables);
        let is_known_repeat = earlier.as_ref().is_some_and(is_recent);
        if !first.as_ref().is_some_and(is_recent) {
            machine.delivered.insert(xid, Delivered { run, at: now, from, label, answer: None });
        }
        let (from_earlier_boot, is_windows) =
            (boots != machine.boots, machine.system == System::Windows);

        let Label::Request { owner, cookie, procedure, item, is_reclaim, .. } = label else {
            let is_finished = from_earlier_boot || (is_windows && machine.announcing != Some(xid));
            // Its reclaims have no state number, so they cannot be told from locks of an earlier boot.
            let is_ambiguous = machine.is_boot_forgotten && machine.system == System::Linux;
            if (is_finished || is_ambiguous) && !is_known_repeat {
                machine.stale_notice_until = Some(now + SLOWEST_LOOKUP);
                let hole = if is_windows { Hole::StaleRequest } else { Hole::StaleNotice };
                self.owners_on(host)
                    .into_iter()
                    .for_each(|owner| self.undermine(owner, 0..=SLOTS - 1, hole));
            }
            return;
        };
        // A reclaim that comes after grace must not put a host on record again.
        if matches!(procedure, nlm::LOCK | nlm::SHARE) && (!is_reclaim || self.server.in_grace) {
            machine.heard_by_runs.insert(run);
        }
        let is_awaited = self.processes[owner].awaits(cookie);
        // FREE_ALL makes the server forget what it has answered to that host.
        let is_run = !is_known_repeat || (from_earlier_boot && is_windows);
        let takes = matches!(procedure, nlm::LOCK | nlm::NM_LOCK | nlm::SHARE);
        if is_run && !is_awaited && procedure != nlm::TEST {
            self.undermine(owner, item.slots(), Hole::StaleRequest);
        }
        if is_run
            && takes
            && (!is_awaited || earlier.is_some() || self.processes[owner].has_resent_as_new())
        {
            self.may_strand(host, "a request ran again, or after its owner had finished with it");
        }
    }
}
