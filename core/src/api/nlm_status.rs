//! NLM's status codes. They are here because the counters count calls by them.

use super::gate::Veto;
use super::outcome::{Outcome, Refusal};

/// An NLM status.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Status {
    Granted,
    Denied,
    DeniedNolocks,
    Blocked,
    DeniedGracePeriod,
    Deadlock,
    ReadOnly,
    StaleHandle,
    TooBig,
    Failed,
}

pub(crate) fn status_of(outcome: Outcome) -> Status {
    match outcome {
        Outcome::Done => Status::Granted,
        Outcome::Blocked => Status::Blocked,
        Outcome::Refused(Refusal::Deadlock) => Status::Deadlock,
        Outcome::Refused(Refusal::Grace) => Status::DeniedGracePeriod,
        Outcome::Refused(Refusal::Limit(_) | Refusal::StoreFailed) => Status::DeniedNolocks,
        Outcome::Refused(Refusal::Vetoed(Veto::StaleHandle)) => Status::StaleHandle,
        Outcome::Refused(Refusal::Vetoed(Veto::ReadOnly)) => Status::ReadOnly,
        Outcome::Refused(Refusal::Vetoed(Veto::Failed)) => Status::Failed,
        // Also a refused reclaim: DENIED_GRACE_PERIOD would invite the client to try for ever.
        _ => Status::Denied,
    }
}
