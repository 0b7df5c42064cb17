//! The high-availability callout (`rpc.statd --ha-callout`): a program that a cluster uses to copy
//! the monitor list between nodes. Its arguments are those of nfs-utils.

use alloc::boxed::Box;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::fmt;
use core::net::IpAddr;

use crate::nsm::Notification;
use crate::storage::records::MonitorKey;

/// One run of the callout program.
/// See [`StatusMonitor::set_callout`](super::StatusMonitor::set_callout).
#[derive(Debug)]
pub struct Callout {
    id: CalloutId,
    arguments: Arguments,
}

/// Identifies a [`Callout`] that has not ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct CalloutId(pub(super) Waiter);

/// The call that waits for a callout. A call waits for one callout at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Waiter {
    /// An SM_MON, SM_UNMON or SM_UNMON_ALL call.
    MonitorRequest(u64),
    /// An SM_NOTIFY call.
    Notification(u64),
}

impl Callout {
    /// The id to pass to [`StatusMonitor::callout_ended`](super::StatusMonitor::callout_ended).
    pub fn id(&self) -> CalloutId {
        self.id
    }

    /// The arguments of the callout program, in one of three forms:
    ///
    /// - `add-client MON_NAME MY_NAME`
    /// - `del-client MON_NAME MY_NAME`
    /// - `sm-notify MON_NAME SENDER_ADDRESS STATE_NUMBER`, without the state number if it is
    ///   negative
    ///
    /// A name may contain any byte except 0, so never pass the arguments through a shell.
    pub fn arguments(&self) -> impl Iterator<Item = &[u8]> {
        self.arguments.0.iter().map(Vec::as_slice)
    }
}

#[derive(Debug)]
pub(super) struct Arguments(Vec<Vec<u8>>);

impl Arguments {
    pub(super) fn add_client(key: &MonitorKey) -> Self {
        Self::of_entry("add-client", key)
    }

    pub(super) fn del_client(key: &MonitorKey) -> Self {
        Self::of_entry("del-client", key)
    }

    fn of_entry(verb: &str, key: &MonitorKey) -> Self {
        let mon_name = key.peer.as_bytes();
        let my_name = key.lock_manager.name.as_bytes();
        Self(Vec::from([verb.into(), mon_name.into(), my_name.into()]))
    }

    pub(super) fn sm_notify(notification: &Notification, from: IpAddr) -> Self {
        // A program argument cannot contain a 0 byte.
        let name =
            notification.name.as_bytes().iter().copied().take_while(|&byte| byte != 0).collect();
        let mut arguments = Vec::from(["sm-notify".into(), name, from.to_string().into()]);
        if notification.state >= 0 {
            arguments.push(notification.state.to_string().into());
        }
        Self(arguments)
    }
}

/// The embedder's function that starts the callout program, if one is set.
#[derive(Default)]
pub(super) struct CalloutProgram(pub(super) Option<Box<dyn FnMut(Callout) + Send>>);

impl CalloutProgram {
    /// Starts a callout. Returns false if no program is set, so that there is nothing to wait for.
    pub(super) fn start(&mut self, waiter: Waiter, arguments: Arguments) -> bool {
        let Some(run) = &mut self.0 else { return false };
        run(Callout { id: CalloutId(waiter), arguments });
        true
    }
}

impl fmt::Debug for CalloutProgram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("CalloutProgram")
    }
}
