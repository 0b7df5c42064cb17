//! Taking much out of the table at once.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::ledger::{FileId, OwnerId};
use super::{Boot, Claim, ClientId, Signal, Table};
use crate::{Freed, Range};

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
        let mut sweep = Sweep::default();
        for owner in self.ledger.owners_of(client) {
            self.sweep_owner(owner, spare, &mut sweep);
        }
        self.finish(sweep)
    }

    fn sweep_owner(&mut self, owner: OwnerId, spare: Boot, sweep: &mut Sweep) {
        let goes = |boot: Boot| spare.is_none() || boot != spare;

        for (claim, id) in self.queue.of_owner(owner).collect::<Vec<_>>() {
            if self.queue.get(id).is_some_and(|(_, boot)| goes(boot)) {
                self.queue.remove(&mut self.ledger, id);
                self.signals.push_back(Signal::Ended(id));
                sweep.freed.waiters += 1;
                sweep.touched.push((owner, claim.file));
            }
        }
        let offers = self.offers.range(Claim::least(owner, FileId::MIN)..);
        let offers = offers.take_while(|(claim, _)| claim.owner == owner);
        let offers = offers.filter_map(|(&claim, offer)| goes(offer.boot).then_some(claim));
        for claim in offers.collect::<Vec<_>>() {
            self.end_offer(claim);
            sweep.lock(owner, claim.file, claim.range);
        }
        let locks = self.held.of_owner(owner).filter(|&(.., boot)| goes(boot));
        for (file, id, _) in locks.collect::<Vec<_>>() {
            sweep.lock(owner, file, self.held.remove(&mut self.ledger, file, id));
        }
        for reservation @ (_, file, _) in self.shares.of_owner(owner).collect::<Vec<_>>() {
            self.shares.remove(&mut self.ledger, reservation);
            sweep.freed.shares += 1;
            sweep.touched.push((owner, file));
        }
    }

    fn finish(&mut self, mut sweep: Sweep) -> Freed {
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
}

impl Sweep {
    fn lock(&mut self, owner: OwnerId, file: FileId, range: Range) {
        self.freed.locks += 1;
        self.room.push((file, range));
        self.touched.push((owner, file));
    }
}
