//! Testing, taking and releasing share reservations.

use super::Table;
use super::shares::Reservation;
use super::types::Owner;
use crate::api::outcome::Refusal;
use crate::base::range::Share;

impl Table {
    /// Whether another owner has a conflicting share. `requester` is `None` if its client is
    /// unknown.
    pub(crate) fn test_share(
        &self,
        requester: Option<Owner<'_>>,
        file: &[u8],
        share: Share,
    ) -> bool {
        let Some(file) = self.registry.find_file(file) else { return false };
        let requester = requester.and_then(|requester| self.registry.find_owner(requester));
        self.shares.conflicts(requester, file, share)
    }

    /// Takes a share reservation. If the owner has an equal one, its count increases.
    pub(crate) fn share(
        &mut self,
        owner: Owner<'_>,
        file: &[u8],
        share: Share,
    ) -> Result<(), Refusal> {
        self.reclaim_share(owner, file, share)?;
        if let Some(file) = self.registry.find_file(file) {
            self.track_grant(file);
        }
        Ok(())
    }

    /// Like [`Self::share`], but does not count as a new grant for [`Self::may_have_granted_on`].
    pub(crate) fn reclaim_share(
        &mut self,
        owner: Owner<'_>,
        file: &[u8],
        share: Share,
    ) -> Result<(), Refusal> {
        let owner = self.registry.intern_owner(owner);
        let file = self.registry.intern_file(file);
        let result = self.shares.add(&mut self.registry, Reservation { owner, file, share });
        self.registry.remove_if_unused(owner, file);
        result
    }

    pub(crate) fn holds_share(&self, owner: Owner<'_>, file: &[u8], share: Share) -> bool {
        self.find_reservation(owner, file, share).is_some_and(|found| self.shares.contains(found))
    }

    /// Releases one equal share reservation, if the owner has any.
    pub(crate) fn unshare(&mut self, owner: Owner<'_>, file: &[u8], share: Share) {
        let Some(reservation) = self.find_reservation(owner, file, share) else { return };
        self.shares.remove_one(&mut self.registry, reservation);
        self.registry.remove_if_unused(reservation.owner, reservation.file);
    }

    fn find_reservation(&self, owner: Owner<'_>, file: &[u8], share: Share) -> Option<Reservation> {
        let owner = self.registry.find_owner(owner)?;
        let file = self.registry.find_file(file)?;
        Some(Reservation { owner, file, share })
    }
}
