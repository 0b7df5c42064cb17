//! The users of one resource on this node, and the one lock that the node has for them all.
//!
//! The node has at most one request out, and gives nothing back while it has. A release that
//! crossed a grant would otherwise leave the master and the node with different modes.

use alloc::collections::BTreeMap;

use crate::base::range::Range;
use crate::base::time::Time;
use crate::dlm::mode::{Conversion, Modes};
use crate::dlm::outbox::Outbox;
use crate::dlm::wire::{CANCEL, CONVERT, Message, NOQUEUE, RESUME};
use crate::dlm::{Grant, LockId, Mode, Notice, Refusal, Resource, Token};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Wish {
    pub(super) mode: Mode,
    pub(super) may_wait: bool,
    pub(super) since: Time,
}

#[derive(Debug, Default)]
pub(super) struct User {
    pub(super) held: Option<Grant>,
    pub(super) wish: Option<Wish>,
    /// All that it has written, if it has said.
    pub(super) written: Option<Range>,
    /// The BASTs that it has had since its last grant.
    told: Modes,
}

impl User {
    pub(super) fn grant(&mut self, out: &mut Outbox, id: LockId, grant: Grant, since: Time) {
        (self.held, self.wish, self.told) = (Some(grant), None, Modes::default());
        out.counters.grant_durations.add(out.now.since(since));
        out.tell(id, Notice::Granted(grant));
    }

    fn bast(&mut self, out: &mut Outbox, id: LockId, mode: Mode) {
        if self.held.is_some_and(|held| !held.mode.is_compatible_with(mode))
            && self.told.insert(mode)
        {
            out.tell(id, Notice::Wanted(mode));
        }
    }

    fn conversion(&self) -> Option<Conversion> {
        Some(Conversion { from: self.held?.mode, to: self.wish?.mode })
    }
}

/// The request that is out.
#[derive(Debug, Clone, Copy)]
struct Asked {
    mode: Mode,
    /// `None` for a conversion down.
    behalf: Option<(LockId, Wish)>,
    is_cancelled: bool,
}

#[derive(Debug, Default)]
pub(super) struct Line {
    /// In order of arrival.
    pub(super) users: BTreeMap<LockId, User>,
    /// What the master has us down for.
    granted: Option<Mode>,
    asked: Option<Asked>,
    /// The new request that was last cancelled, perhaps only to let another message by.
    displaced: Option<(LockId, Wish)>,
}

/// How many users have each mode.
#[derive(Debug, Clone, Copy)]
struct Census([usize; Mode::ALL.len()]);

impl Census {
    fn of(modes: impl Iterator<Item = Mode>) -> Self {
        let mut counts = [0; Mode::ALL.len()];
        modes.for_each(|mode| counts[mode as usize] += 1);
        Self(counts)
    }

    /// The modes of all but one user, who has `own`.
    fn others(self, own: Option<Mode>) -> impl Iterator<Item = Mode> {
        Mode::ALL
            .into_iter()
            .filter(move |&mode| self.0[mode as usize] > usize::from(own == Some(mode)))
    }
}

impl Line {
    fn holders(&self) -> Census {
        Census::of(self.users.values().filter_map(|user| Some(user.held?.mode)))
    }

    fn needed(&self) -> Option<Mode> {
        self.holders().others(None).reduce(Mode::join)
    }

    /// Each with whether it is a conversion, and whether the other holders here leave room for it.
    fn wishes(&self) -> impl Iterator<Item = ((LockId, Wish), bool, bool)> {
        let holders = self.holders();
        self.users.iter().filter_map(move |(&id, user)| {
            let (wish, held) = (user.wish?, user.held.map(|held| held.mode));
            let fits = holders.others(held).all(|mode| mode.is_compatible_with(wish.mode));
            Some(((id, wish), held.is_some(), fits))
        })
    }

    /// Conversions and NL go first, and the rest in order.
    fn next(&self) -> Option<(LockId, Wish)> {
        let mut first = self
            .wishes()
            .filter(|&((_, wish), converts, _)| converts || wish.mode == Mode::Null)
            .peekable();
        let found = match first.peek() {
            Some(_) => first.find(|&(.., fits)| fits),
            None => self.wishes().next().filter(|&(.., fits)| fits),
        };
        found.map(|(wish, ..)| wish)
    }

    pub(super) fn has_patient_wish(&self) -> bool {
        self.users.values().any(|user| user.wish.is_some_and(|wish| wish.may_wait))
    }

    pub(super) fn would_deadlock(&self, conversion: Conversion) -> bool {
        conversion.closes_cycle(self.users.values().filter_map(User::conversion))
    }

    /// A request that may not wait, and would have to wait for a user of this node.
    pub(super) fn first_busy(&self) -> Option<LockId> {
        let next = self.next();
        let may_follow = |(id, wish): (LockId, Wish)| {
            next.is_some_and(|(first, ahead)| {
                first == id || !ahead.may_wait || ahead.mode.is_compatible_with(wish.mode)
            })
        };
        let mut impatient = self.wishes().filter(|((_, wish), ..)| !wish.may_wait);
        impatient.find(|&(wish, _, fits)| !fits || !may_follow(wish)).map(|((id, _), ..)| id)
    }

    pub(super) fn bast(&mut self, out: &mut Outbox, mode: Mode) {
        self.users.iter_mut().for_each(|(&id, user)| user.bast(out, id, mode));
    }

    /// Tells the holders that are in the way of this node's other users.
    pub(super) fn bast_locally(&mut self, out: &mut Outbox) {
        let wishes = Census::of(self.users.values().filter_map(|user| Some(user.wish?.mode)));
        for (&id, user) in self.users.iter_mut().filter(|(_, user)| user.held.is_some()) {
            wishes
                .others(user.wish.map(|wish| wish.mode))
                .for_each(|mode| user.bast(out, id, mode));
        }
    }

    /// What the master must be told next.
    pub(super) fn next_message(&mut self, resource: Resource) -> Option<Message> {
        let (needed, next) = (self.needed(), self.next());
        if let Some(asked) = &mut self.asked {
            let is_outdated =
                asked.behalf.is_some() && (asked.behalf != next || needed != self.granted);
            let must_cancel = is_outdated && !asked.is_cancelled;
            asked.is_cancelled |= must_cancel;
            let still_waits = |(id, wish): &(LockId, Wish)| {
                let is_same = |user: &User| user.held.is_none() && user.wish == Some(*wish);
                must_cancel && wish.mode != Mode::Null && self.users.get(id).is_some_and(is_same)
            };
            self.displaced = asked.behalf.filter(still_waits).or(self.displaced);
            return must_cancel.then_some(Message::Request(resource, asked.mode, CANCEL));
        }
        let (mode, behalf, flags) = if needed == self.granted {
            let (id, wish) = next?;
            let is_free = wish.mode == Mode::Null && needed.is_some();
            let order = match self.users[&id].held {
                None if self.displaced == next => RESUME,
                None if !is_free => 0,
                _ => CONVERT,
            };
            // It covers the old mode too, which the user keeps if it gives up before the grant.
            let mode = needed.map_or(wish.mode, |needed| needed.join(wish.mode));
            (mode, next, order | if wish.may_wait { 0 } else { NOQUEUE })
        } else {
            self.granted = needed;
            let Some(mode) = needed else { return Some(Message::Release(resource)) };
            (mode, None, CONVERT)
        };
        self.asked = Some(Asked { mode, behalf, is_cancelled: false });
        Some(Message::Request(resource, mode, flags))
    }

    /// Gives the user whose request it ends.
    pub(super) fn granted(&mut self, out: &mut Outbox, mode: Mode, token: Token) -> Option<LockId> {
        let asked = self.asked.take_if(|asked| asked.mode == mode)?;
        self.granted = Some(mode);
        let (id, wish) = asked.behalf?;
        let user = self.users.get_mut(&id).filter(|user| user.wish == Some(wish))?;
        user.grant(out, id, Grant { mode: wish.mode, token }, wish.since);
        Some(id)
    }

    /// Gives the user whose request it ends, and why.
    pub(super) fn denied(&mut self) -> Option<(LockId, Refusal)> {
        let (id, wish) = self.asked.take().filter(|asked| !asked.is_cancelled)?.behalf?;
        Some((id, if wish.may_wait { Refusal::Deadlock } else { Refusal::Busy }))
    }

    /// Forgets what the master was told, and gives what it is to be told in its place.
    pub(super) fn begin_again(&mut self) -> Option<Mode> {
        (self.granted, self.asked, self.displaced) = (self.needed(), None, None);
        self.granted
    }

    pub(super) fn is_unused(&self) -> bool {
        self.users.is_empty() && self.granted.is_none() && self.asked.is_none()
    }
}
