//! What runs on a node: users that lock, convert, write and release, a cache, and replays.

use std::time::Duration;

use lockward_core::dlm::{
    Action, Grant, Invalidation, Journal, LockId, Mode, Notice, Refusal, Resource, Wait,
};
use lockward_core::{Input, Range};

use super::judge::{BLOCKS, RESOURCES, Verdict, Who};
use super::path_of_notice;
use super::world::{Happening, LEASE, Run, World};

#[derive(Debug, Clone, Copy)]
pub(super) struct Use {
    id: LockId,
    resource: usize,
    held: Option<Grant>,
    asked: Option<(Mode, Wait)>,
}

fn resource_of(index: usize) -> Resource {
    Resource::inode(1, index as u64)
}

impl World {
    fn pick_request(&mut self) -> (Mode, Wait) {
        let short = Wait::For(Duration::from_micros(self.rng.u64(..LEASE / 4)));
        let waits = [Wait::Never, Wait::Default, short, Wait::Forever, Wait::Forever];
        (self.modes[self.rng.usize(..self.modes.len())], waits[self.rng.usize(..waits.len())])
    }

    pub(super) fn user_acts(&mut self, who @ (run, user): Who) {
        // A node's users learn of a lapse before they act, as each call begins with that.
        self.input(run, Input::Timer);
        let (block, read) =
            ((self.rng.usize(..RESOURCES), self.rng.usize(..BLOCKS)), self.judge.writes);
        self.hosts[run.node].cache.entry(block).or_insert(read);
        let (mode, wait) = self.pick_request();
        match (self.hosts[run.node].users[user], self.rng.u8(..10)) {
            (None, _) if self.is_ending => return,
            (None, _) => self.lock(who, block.0 % self.resources, mode, wait),
            (Some(Use { asked: Some(_), .. }), roll) if roll > 1 || self.is_ending => {}
            (Some(Use { asked: Some(_), id, .. }), 1) => {
                self.call(run, |node, now| node.cancel(now, id))
            }
            (Some(held @ Use { asked: None, id, .. }), 6..) if !self.is_ending => {
                self.write_unless_covered(run, held, Some(mode));
                self.hosts[run.node].users[user] = Some(Use { asked: Some((mode, wait)), ..held });
                self.note(|| format!("{who:?} converts to {mode}, {wait:?}"));
                self.call(run, |node, now| node.convert(now, id, mode, wait));
            }
            (Some(held), _) => self.unlock(who, held),
        }
        let longest = if self.rng.u8(..30) == 0 { 2 * LEASE } else { self.pace };
        self.within(longest, Happening::User(who));
    }

    pub(super) fn lock(&mut self, who @ (run, user): Who, resource: usize, mode: Mode, wait: Wait) {
        self.note(|| format!("{who:?} asks for {resource} in {mode}, {wait:?}"));
        let (host, now) = (&mut self.hosts[run.node], self.now);
        let (time, Some(node)) = (host.clock(now), &mut host.node) else { return };
        let id = node.lock(time, resource_of(resource), mode, wait);
        host.users[user] = Some(Use { id, resource, held: None, asked: Some((mode, wait)) });
        self.carry_out(run);
    }

    fn unlock(&mut self, who @ (run, user): Who, held: Use) {
        self.note(|| format!("{who:?} unlocks"));
        self.write_unless_covered(run, held, None);
        self.hosts[run.node].users[user] = None;
        self.judge.release(who, self.hosts[run.node].term);
        self.call(run, |node, now| node.unlock(now, held.id));
    }

    /// A writer writes last thing before it gives up its mode.
    fn write_unless_covered(
        &mut self,
        run: Run,
        Use { id, resource, held, .. }: Use,
        next: Option<Mode>,
    ) {
        use Mode::*;
        let Some(Grant { mode: mode @ (ConcurrentWrite | ProtectedWrite | Exclusive), .. }) = held
        else {
            return;
        };
        let keeps_out = |next: Mode| {
            Mode::ALL.iter().all(|m| m.is_compatible_with(mode) || !m.is_compatible_with(next))
        };
        if !next.is_some_and(keeps_out) {
            let (block, says_so) = (self.rng.usize(..BLOCKS), self.rng.bool());
            self.judge.write(resource, block, mode);
            if says_so {
                self.call(run, |node, _| node.note_written(id, Range::new(block as u64, 1)));
            }
        }
    }

    pub(super) fn act(&mut self, run: Run, action: Action) -> Verdict {
        let (term, host) = ((run, self.term_of(run)), &mut self.hosts[run.node]);
        match action {
            Action::Ask(question) => self.ask_arbiter(run, question),
            Action::SafeUntil(time) => self.judge.extend(term, host.true_time(time)),
            Action::Tell(id, notice) => return self.tell(run, id, notice),
            Action::Invalidate(Invalidation::Everything) => host.cache.clear(),
            Action::Invalidate(Invalidation::Part(resource, range)) => {
                host.cache.retain(|&(of, block), _| {
                    let into = (block as u64).checked_sub(range.offset());
                    resource_of(of) != resource
                        || into.is_none_or(|into| (1..=into).contains(&range.length()))
                })
            }
            Action::Replay(journal) => {
                if self.judge.begin_replay(self.now, journal, term)? {
                    self.count("replay: taken over");
                }
                self.within(self.replay_time, Happening::Replayed(term, journal));
            }
            Action::Abandon(_) => self.count("replay: abandoned"),
        }
        Ok(())
    }

    pub(super) fn replay_ends(&mut self, term @ (run, _): (Run, u32), journal: Journal) -> Verdict {
        if !self.judge.is_safe(self.now, term) || self.term_of(run) != term.1 {
            return Ok(());
        } else if self.is_faulty && self.rng.u8(..10) == 0 {
            self.judge.end_replay(journal);
            self.call(run, |node, now| node.replay_failed(now, journal));
            return Ok(());
        }
        if self.judge.replayed(journal)? {
            self.count("replay: freed a lock");
        }
        self.call(run, |node, now| node.replayed(now, journal));
        Ok(())
    }

    fn tell(&mut self, run: Run, id: LockId, notice: Notice) -> Verdict {
        path_of_notice(notice).into_iter().for_each(|path| self.count(path));
        let host = &mut self.hosts[run.node];
        let user = host.users.iter().position(|user| user.is_some_and(|user| user.id == id));
        let Some((user, slot)) = user.map(|user| (user, &mut host.users[user])) else {
            return Err(format!("{notice:?} for {id:?}, which has ended"));
        };
        let Some(using @ Use { resource, held, asked, .. }) = *slot else { return Ok(()) };
        match (notice, asked) {
            (Notice::Granted(grant), Some((mode, _))) if grant.mode == mode => {
                *slot = Some(Use { held: Some(grant), asked: None, ..using });
                self.judge.grant(
                    self.now,
                    ((run, user), host.term),
                    resource,
                    grant,
                    &host.cache,
                )?;
                held.into_iter().for_each(|_| self.count("lock: converted"));
            }
            (Notice::Refused(why), Some((_, wait))) if may_refuse(why, wait, held.is_some()) => {
                *slot = held.map(|_| Use { asked: None, ..using });
            }
            (Notice::Wanted(mode), _)
                if held.is_some_and(|held| !held.mode.is_compatible_with(mode)) => {}
            (Notice::Leaving, _) if held.is_some() => {}
            (Notice::Lost, _) if held.is_some() => *slot = None,
            _ => return Err(format!("{notice:?} does not fit {using:?}")),
        }
        Ok(())
    }
}

fn may_refuse(why: Refusal, wait: Wait, is_conversion: bool) -> bool {
    match why {
        Refusal::Busy => wait == Wait::Never,
        Refusal::TimedOut => wait != Wait::Forever,
        Refusal::Deadlock => is_conversion,
        _ => matches!(why, Refusal::Cancelled | Refusal::Leaving),
    }
}
