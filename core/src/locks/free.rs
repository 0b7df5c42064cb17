//! Taking much out of the table at once.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;
use core::ops::ControlFlow;

use super::ledger::{FileId, OwnerId};
use super::{Boot, Claim, ClientId, Owner, Scope, Signal, Table};
use crate::{Freed, Mode, Range};

/// What has been taken out so far. Waiters are served only when all of it is gone, so that they
/// are served in order, and none of them is about to go itself.
#[derive(Debug, Default)]
struct Sweep {
    freed: Freed,
    room: Vec<(FileId, Range)>,
    touched: Vec<(OwnerId, FileId)>,
}

impl Table {
    /// Frees all that a client has, but for the locks and waiters of the boot to `spare`.
    pub(crate) fn free_client(&mut self, client: ClientId, spare: Boot) -> Freed {
        self.free(self.ledger.owners_of(client), None, spare)
    }

    pub(crate) fn free_owner(&mut self, owner: Owner<'_>) -> Freed {
        self.free(self.ledger.find_owner(owner), None, None)
    }

    pub(crate) fn free_file(&mut self, file: &[u8]) -> Freed {
        let Some(file) = self.ledger.find_file(file) else { return Freed::default() };
        let mut owners: BTreeSet<_> = self.shares.owners_on(file).collect();
        owners.extend(self.queue.owners_on(file));
        let everything = (Range::ALL, Mode::Exclusive);
        _ = self.held.visit_conflicts::<()>(&self.ledger, (None, file), everything, |lock| {
            owners.insert(lock.owner);
            ControlFlow::Continue(())
        });
        self.free(owners, Some(file), None)
    }

    fn free(
        &mut self,
        owners: impl IntoIterator<Item = OwnerId>,
        file: Option<FileId>,
        spare: Boot,
    ) -> Freed {
        let mut sweep = Sweep::default();
        for owner in owners {
            self.sweep(Scope { owner, file }, spare, &mut sweep);
        }
        // One search for each file: a search for each lock could meet every line each time.
        sweep.room.sort_unstable();
        let mut candidates = BTreeSet::new();
        for room in sweep.room.chunk_by(|a, b| a.0 == b.0) {
            let hull = room.iter().fold(room[0].1, |hull, &(_, range)| hull.hull(range));
            self.queue.collect_firsts(&self.ledger, (room[0].0, hull), &mut candidates);
        }
        self.serve(candidates);
        for (owner, file) in sweep.touched {
            self.ledger.tidy(owner, file);
        }
        sweep.freed
    }

    fn sweep(&mut self, scope: Scope, spare: Boot, sweep: &mut Sweep) {
        let (owner, goes) = (scope.owner, |boot: Boot| spare.is_none() || boot != spare);

        for (claim, id) in self.queue.within(scope).collect::<Vec<_>>() {
            if self.queue.get(id).is_some_and(|(_, boot)| goes(boot)) {
                self.queue.remove(&mut self.ledger, id);
                self.signals.push_back(Signal::Ended(id));
                sweep.freed.waiters += 1;
                sweep.room.push((claim.file, claim.range));
                sweep.touched.push((owner, claim.file));
            }
        }
        let offers = self.offers.range(Claim::least(owner, scope.first_file())..);
        let offers = offers.take_while(|(claim, _)| scope.contains(claim.owner, claim.file));
        let offers = offers.filter_map(|(&claim, offer)| goes(offer.boot).then_some(claim));
        for claim in offers.collect::<Vec<_>>() {
            self.end_offer(claim);
            sweep.lock(owner, claim.file, claim.range);
        }
        let locks = self.held.within(scope).filter(|&(.., boot)| goes(boot));
        for (file, id, _) in locks.collect::<Vec<_>>() {
            sweep.lock(owner, file, self.held.remove(&mut self.ledger, file, id));
        }
        for reservation @ (_, file, _) in self.shares.within(scope).collect::<Vec<_>>() {
            self.shares.remove(&mut self.ledger, reservation);
            sweep.freed.shares += 1;
            sweep.touched.push((owner, file));
        }
    }
}

impl Sweep {
    fn lock(&mut self, owner: OwnerId, file: FileId, range: Range) {
        self.freed.locks += 1;
        self.room.push((file, range));
        self.touched.push((owner, file));
    }
}
