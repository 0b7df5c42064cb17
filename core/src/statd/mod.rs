//! Replacements for `rpc.statd` and `sm-notify`, for a lock manager in another program, such as the
//! kernel's lockd.
//!
//! These are the two halves of the status monitor (NSM) that is built into a
//! [`LockServer`](crate::LockServer). [`StatusMonitor`] keeps the list of hosts that the lock
//! manager monitors, and calls the lock manager when one of them reboots. After this host reboots,
//! [`Notifier`] sends a reboot notification to each host that was on the list. Before you run
//! either, store the change that [`Numbering::apply`] returns.

mod callout;
mod dns_refresh;
mod lookups;
mod monitor;
mod notifier;
pub(crate) mod records;
mod requests;

pub use callout::{Callout, CalloutId};
pub use monitor::StatusMonitor;
pub use notifier::Notifier;
pub use records::Numbering;
