//! The rates at which things go wrong. Each seed picks its own, and turns many off altogether, so
//! that one fault does not always hide another.

use std::time::Duration;

use fastrand::Rng;

/// No packet is older than this. It is under every grace period, and the replay cache's age.
pub(crate) const LONGEST_DELAY: Duration = Duration::from_secs(10);
pub(crate) const SLOWEST_LOOKUP: Duration = Duration::from_secs(3);

/// Chances, each for one packet, write, call or second.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Faults {
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    pub(crate) delay: f64,
    pub(crate) reset: f64,
    pub(crate) failed_lookup: f64,
    pub(crate) slow_write: f64,
    pub(crate) failed_write: f64,
    pub(crate) slow_gate: f64,
    pub(crate) slow_nfs: f64,
    pub(crate) slow_mirror: f64,
    pub(crate) failed_mirror: f64,
    pub(crate) foreign_lock_per_second: f64,
    pub(crate) interrupt: f64,
    /// For each start of the server: that its address changes, and that a host's does.
    pub(crate) renumbering: f64,
    /// For each start of the server: that a backup has been restored.
    pub(crate) restore: f64,
    /// That the store loses commits under the running server.
    pub(crate) rollback_per_second: f64,
    pub(crate) crash_per_output: f64,
    pub(crate) crash_per_late_reclaim: f64,
    pub(crate) crash_per_second: f64,
    pub(crate) stop_per_second: f64,
    pub(crate) freeze_per_second: f64,
    pub(crate) outage_per_second: f64,
    pub(crate) reboot_per_second: f64,
    pub(crate) partition_per_second: f64,
    /// That a host sleeps with its locks while the server crashes.
    pub(crate) sleep_per_second: f64,
    pub(crate) move_per_second: f64,
    pub(crate) purge_per_second: f64,
    pub(crate) nfs_restart_per_second: f64,
    pub(crate) nfs_freeze_per_second: f64,
}

impl Faults {
    pub(crate) fn pick(rng: &mut Rng) -> Self {
        let mut up_to = |most: f64| if rng.u8(..5) < 2 { 0.0 } else { most * rng.f64() };
        Self {
            loss: up_to(0.3),
            duplication: up_to(0.2),
            delay: up_to(0.3),
            reset: up_to(0.1),
            failed_lookup: up_to(0.4),
            slow_write: up_to(0.8),
            failed_write: up_to(0.4),
            slow_gate: up_to(0.2),
            slow_nfs: up_to(0.5),
            slow_mirror: up_to(0.5),
            failed_mirror: up_to(0.3),
            foreign_lock_per_second: up_to(0.3),
            interrupt: up_to(0.6),
            renumbering: up_to(0.8),
            restore: up_to(0.3),
            rollback_per_second: up_to(0.02),
            crash_per_output: up_to(0.002),
            crash_per_late_reclaim: up_to(1.0),
            crash_per_second: up_to(0.02),
            stop_per_second: up_to(0.03),
            freeze_per_second: up_to(0.04),
            outage_per_second: up_to(0.03),
            reboot_per_second: up_to(0.03),
            partition_per_second: up_to(0.03),
            sleep_per_second: up_to(0.03),
            move_per_second: up_to(0.03),
            purge_per_second: up_to(0.002),
            nfs_restart_per_second: up_to(0.06),
            nfs_freeze_per_second: up_to(0.02),
        }
    }
}
