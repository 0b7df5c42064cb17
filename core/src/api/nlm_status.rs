//! NLM's status codes. They are here because the counters count calls by them.

use super::gate::Veto;
use super::mirror::FailureKind;
use super::outcome::{Outcome, Refusal};

/// An NLM status. The variants are in the order of their codes on the wire, from 0 (GRANTED) to 9
/// (FAILED).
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

/// The status with which NLM reports `outcome`.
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
        Outcome::Refused(Refusal::MirrorFailed(kind)) => match kind {
            FailureKind::NoSuchFile => Status::StaleHandle,
            FailureKind::ReadOnly => Status::ReadOnly,
            FailureKind::NoResources => Status::DeniedNolocks,
            FailureKind::Other => Status::Failed,
        },
        // This includes a refused reclaim: DENIED_GRACE_PERIOD would invite endless retries.
        _ => Status::Denied,
    }
}
