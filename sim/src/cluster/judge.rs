//! Judges safety from what applications are told, and from nothing inside a node.

use std::collections::BTreeMap;

use lockward_core::dlm::{Grant, Journal, Mode};

use super::world::{Micros, Run};

pub(super) const RESOURCES: usize = 3;
pub(super) const BLOCKS: usize = 2;

/// A user: its node's run, and its number there.
pub(super) type Who = (Run, usize);
pub(super) type Verdict = Result<(), String>;

/// It ends with a release or with a replay, and not with the death of its holder.
#[derive(Debug)]
struct Holding {
    who: Who,
    /// Which of the run's memberships it belongs to.
    term: u32,
    resource: usize,
    grant: Grant,
}

#[derive(Debug, Default)]
struct Resource {
    /// The greatest token that each mode has had.
    tokens: [u64; 6],
    /// The latest write to each block that was released, by its writer's mode.
    released: [[u64; 6]; BLOCKS],
}

/// The number of the latest write at the time when each block was read.
pub(super) type Cache = BTreeMap<(usize, usize), u64>;

#[derive(Debug, Default)]
pub(super) struct Judge {
    holdings: Vec<Holding>,
    /// Until when an application may go on, by true time, even if its node has died or is frozen.
    safe_until: BTreeMap<(Run, u32), Micros>,
    replays: Vec<(Journal, (Run, u32))>,
    resources: [Resource; RESOURCES],
    pub(super) writes: u64,
}

fn ensure(is_so: bool, complaint: impl FnOnce() -> String) -> Verdict {
    if is_so { Ok(()) } else { Err(complaint()) }
}

impl Judge {
    pub(super) fn extend(&mut self, term: (Run, u32), until: Micros) {
        self.safe_until.insert(term, until);
    }

    pub(super) fn is_safe(&self, now: Micros, term: (Run, u32)) -> bool {
        self.safe_until.get(&term).is_some_and(|&until| now < until)
    }

    pub(super) fn grant(
        &mut self,
        now: Micros,
        (who, term): (Who, u32),
        resource: usize,
        grant: Grant,
        cache: &Cache,
    ) -> Verdict {
        let earlier = self.release(who, term);
        for other in self.holdings.iter().filter(|other| other.resource == resource) {
            ensure(other.grant.mode.is_compatible_with(grant.mode), || {
                let is_alive = self.is_safe(now, (other.who.0, other.term));
                let what =
                    if is_alive { "two holders" } else { "granted before the journal was done" };
                format!("{what}: {who:?} has {grant:?} beside {other:?}")
            })?;
        }
        ensure(self.is_safe(now, (who.0, term)), || format!("{who:?} has a grant with no lease"))?;
        self.holdings.push(Holding { who, term, resource, grant });
        let Resource { tokens, released } = &mut self.resources[resource];
        let rivals = || Mode::ALL.into_iter().filter(|mode| !mode.is_compatible_with(grant.mode));
        if let Some(earlier) = earlier.filter(|earlier| earlier.token == grant.token) {
            let is_down = rivals().all(|mode| !mode.is_compatible_with(earlier.mode));
            return ensure(is_down, || format!("{who:?} has gone up with its old token"));
        }
        for rival in rivals() {
            ensure(tokens[rival as usize] < grant.token.get(), || {
                format!("a token fell: {grant:?}")
            })?;
            for (block, released) in released.iter().enumerate() {
                let is_fresh = cache
                    .get(&(resource, block))
                    .is_none_or(|&read| read >= released[rival as usize]);
                ensure(is_fresh, || format!("{who:?} has {grant:?} with block {block} stale"))?;
            }
        }
        tokens[grant.mode as usize] = tokens[grant.mode as usize].max(grant.token.get());
        Ok(())
    }

    pub(super) fn release(&mut self, who: Who, term: u32) -> Option<Grant> {
        let index = self.holdings.iter().position(|held| (held.who, held.term) == (who, term))?;
        Some(self.holdings.swap_remove(index).grant)
    }

    pub(super) fn write(&mut self, resource: usize, block: usize, mode: Mode) {
        self.writes += 1;
        self.resources[resource].released[block][mode as usize] = self.writes;
    }

    /// Says whether another had begun it.
    pub(super) fn begin_replay(
        &mut self,
        now: Micros,
        journal: Journal,
        by: (Run, u32),
    ) -> Result<bool, String> {
        for held in self.holdings.iter().filter(|held| held.who.0.id() == journal.node()) {
            let is_over =
                !self.is_safe(now, (held.who.0, held.term)) && held.grant.token < journal.token();
            ensure(is_over, || format!("{journal:?} is replayed while {held:?} goes on"))?;
        }
        let others = || self.replays.iter().filter(|(other, _)| other.node() == journal.node());
        ensure(!others().any(|&(_, by)| self.is_safe(now, by)), || {
            format!("two replay {journal:?}")
        })?;
        let is_taken_over = others().next().is_some();
        self.replays.push((journal, by));
        Ok(is_taken_over)
    }

    pub(super) fn end_replay(&mut self, journal: Journal) {
        self.replays.retain(|(other, _)| *other != journal);
    }

    /// Says whether it has freed a lock.
    pub(super) fn replayed(&mut self, journal: Journal) -> Result<bool, String> {
        self.end_replay(journal);
        let dead = self.holdings.extract_if(.., |held| held.who.0.id() == journal.node());
        let dead: Vec<_> = dead.collect();
        for held @ &Holding { resource, grant, .. } in &dead {
            ensure(grant.token < journal.token(), || format!("{held:?} began during {journal:?}"))?;
            (0..BLOCKS).for_each(|block| self.write(resource, block, grant.mode));
            let token = &mut self.resources[resource].tokens[grant.mode as usize];
            *token = journal.token().get().max(*token);
        }
        Ok(!dead.is_empty())
    }

    pub(super) fn is_clear(&self) -> bool {
        self.holdings.is_empty()
    }
}
