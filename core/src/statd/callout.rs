//! The high-availability callout, through which a cluster copies the monitor list between nodes.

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

/// Names a [`Callout`] that has not ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct CalloutId(pub(super) Waiter);

/// Who waits for a callout. Each has one at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Waiter {
    Request(u64),
    Hearing(u64),
}

impl Callout {
    /// What to pass to [`StatusMonitor::callout_ended`](super::StatusMonitor::callout_ended).
    pub fn id(&self) -> CalloutId {
        self.id
    }

    /// The program's arguments: `add-client` or `del-client` with mon_name and my_name, or
    /// `sm-notify` with the notice's name, its sender, and its state number unless that is
    /// negative. A name may hold any byte but 0, so never pass these through a shell.
    pub fn arguments(&self) -> impl Iterator<Item = &[u8]> {
        self.arguments.0.iter().map(Vec::as_slice)
    }
}

#[derive(Debug)]
pub(super) struct Arguments(Vec<Vec<u8>>);

impl Arguments {
    pub(super) fn added(key: &MonitorKey) -> Self {
        Self::of_entry("add-client", key)
    }

    pub(super) fn removed(key: &MonitorKey) -> Self {
        Self::of_entry("del-client", key)
    }

    fn of_entry(verb: &str, key: &MonitorKey) -> Self {
        Self(
            [verb.as_bytes(), key.peer.as_bytes(), key.lock_manager.name.as_bytes()]
                .map(Vec::from)
                .into(),
        )
    }

    pub(super) fn notified(notification: &Notification, from: IpAddr) -> Self {
        let name =
            notification.name.as_bytes().iter().copied().take_while(|&byte| byte != 0).collect();
        let mut arguments = Vec::from(["sm-notify".into(), name, from.to_string().into()]);
        arguments.extend((notification.state >= 0).then(|| notification.state.to_string().into()));
        Self(arguments)
    }
}

#[derive(Default)]
pub(super) struct Program(pub(super) Option<Box<dyn FnMut(Callout) + Send>>);

impl Program {
    /// False if there is no program, and so nothing to wait for.
    pub(super) fn run(&mut self, waiter: Waiter, arguments: Arguments) -> bool {
        let Some(run) = &mut self.0 else { return false };
        run(Callout { id: CalloutId(waiter), arguments });
        true
    }
}

impl fmt::Debug for Program {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Program")
    }
}
