//! A lock that is held.

use std::time::Instant;

use lockward_core::dlm::{Grant, LockId, Mode, Notice, Refusal, Resource, Token, Wait};
use lockward_core::{Range, Time};

use super::member::{Member, MemberHandle};
use super::watch::{Feed, News, Watch};

/// A lock, from its request on. Dropping it releases the lock.
#[derive(Debug)]
struct Claim {
    member: MemberHandle,
    watch: Watch,
}

impl Claim {
    fn post(&self, work: impl FnOnce(&mut Member, Time, LockId) + Send + 'static) {
        let watch = self.watch.clone();
        self.member.mailbox.run(move |member, now| {
            let id = watch.news().id;
            if let Some(id) = id {
                work(member, now, id);
            }
        });
    }

    /// The answer to the request with this number, counted from 1.
    async fn answer(&self, number: u64, if_ended: Refusal) -> Result<Grant, Refusal> {
        self.watch
            .until(|news| match news.answers {
                (count, None) if count == number => Some(news.grant.ok_or(if_ended)),
                (count, Some(why)) if count == number => Some(Err(why)),
                _ => news.has_ended.then_some(Err(if_ended)),
            })
            .await
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.post(Member::unlock);
    }
}

/// Withdraws a conversion whose future is dropped. After the answer that does nothing.
struct Withdraw<'a>(&'a Claim);

impl Drop for Withdraw<'_> {
    fn drop(&mut self) {
        self.0.post(|member, now, id| member.node.cancel(now, id));
    }
}

/// A lock on a resource of the cluster. Dropping it releases the lock.
///
/// It can be lost at any time. So look at [`Self::is_held`] before each write, and have what is
/// written to check [`Self::token`], since a process can freeze between the look and the write.
#[derive(Debug)]
#[must_use = "the lock is released when this is dropped"]
pub struct Guard {
    claim: Claim,
    first: Grant,
    requests: u64,
}

impl Guard {
    pub(super) async fn acquire(
        member: MemberHandle,
        resource: Resource,
        mode: Mode,
        wait: Wait,
    ) -> Result<Self, Refusal> {
        let claim = Claim { member, watch: Watch::default() };
        let feed = Feed(claim.watch.clone());
        claim.member.mailbox.run(move |member, now| member.lock(now, (resource, mode, wait), feed));
        Ok(Self { first: claim.answer(1, Refusal::Leaving).await?, claim, requests: 1 })
    }

    fn grant(&self) -> Grant {
        self.claim.watch.news().grant.unwrap_or(self.first)
    }

    /// How it is held.
    pub fn mode(&self) -> Mode {
        self.grant().mode
    }

    /// Its fencing token. A conversion up brings a greater one.
    pub fn token(&self) -> Token {
        self.grant().token
    }

    /// Until when the lock is certain, or `None` if it is lost. Each renewal moves that on.
    pub fn safe_until(&self) -> Option<Instant> {
        self.claim.member.lease.end_for(&self.claim.watch)
    }

    /// Whether it is still held. This looks at the clock, so it is right even if the node hangs.
    pub fn is_held(&self) -> bool {
        self.safe_until().is_some()
    }

    /// Changes its mode. The lock is held meanwhile, and as it was after a refusal. Finish writing
    /// before asking for a mode that does not cover the present one.
    ///
    /// Dropping the future withdraws the request, but the grant may have been quicker.
    pub async fn convert(&mut self, mode: Mode, wait: Wait) -> Result<(), Refusal> {
        self.requests += 1;
        self.claim.post(move |member, now, id| member.node.convert(now, id, mode, wait));
        let _withdraw = Withdraw(&self.claim);
        self.claim.answer(self.requests, Refusal::NotHeld).await.map(drop)
    }

    /// Says what has been written, so that other nodes need drop only that from their caches.
    /// Without this they drop the whole resource.
    pub fn note_written(&self, range: Range) {
        self.claim.post(move |member, _, id| member.node.note_written(id, range));
    }

    /// Waits for [`Notice::Wanted`], [`Notice::Leaving`] or [`Notice::Lost`], which is the last and
    /// comes again at each call. Dropping the future loses none.
    pub async fn notice(&mut self) -> Notice {
        let next = |news: &mut News| {
            news.has_ended.then_some(Notice::Lost).or_else(|| news.notices.pop_front())
        };
        self.claim.watch.until(next).await
    }
}
