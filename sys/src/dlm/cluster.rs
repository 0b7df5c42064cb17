//! Starts a node, and takes locks through it.

use std::sync::mpsc::{self, Receiver};
use std::{io, thread};

use lockward_core::dlm::{Config, Mode, Node, Question, Refusal, Resource, Wait};
use lockward_core::{Seed, Time};
use lockward_store::Error;
use lockward_store::dlm::Arbiter;

use super::guard::Guard;
use super::lease::LeaseExpiry;
use super::member::{Application, Member, MemberHandle};
use super::watch::{Watch, WatchSender};
use crate::engine::{Mailbox, StartError};
use crate::sockets::Sockets;

/// A handle for taking locks through a running node. Its futures run on any executor, and it is
/// cheap to clone.
#[derive(Debug, Clone)]
pub struct Cluster {
    member: MemberHandle,
}

impl Cluster {
    /// Acquires a lock. Each call is a separate lock owner, which also conflicts with other owners
    /// on this node. Dropping the future cancels the request.
    pub async fn lock(&self, resource: Resource, mode: Mode, wait: Wait) -> Result<Guard, Refusal> {
        Guard::acquire(self.member.clone(), resource, mode, wait).await
    }

    /// Leaves the cluster. The node refuses all requests, notifies the lock holders, and leaves
    /// once their guards are dropped.
    ///
    /// Stop the node only after this. A node that stops without leaving counts as dead, and its
    /// journal is replayed.
    pub async fn leave(&self) {
        let watch = Watch::default();
        let sender = WatchSender(watch.clone());
        self.member.mailbox.run(|member, now| member.leave(now, sender));
        watch.until(|state| state.is_closed.then_some(())).await;
    }
}

/// For runtimes: binds the node's listener, and calls `drive` to build a driver from the sockets
/// and the machine.
#[doc(hidden)]
pub fn start<D>(
    config: Config,
    mut arbiter: impl Arbiter,
    application: impl Application,
    drive: impl FnOnce(
        Sockets,
        Box<dyn FnOnce(Seed, Time) -> Member>,
    ) -> Result<(Mailbox<Member>, D), StartError>,
) -> Result<(D, Cluster), StartError> {
    let sockets =
        Sockets::listen(config.address()).map_err(|error| io::Error::new(error.kind(), error))?;
    let port = sockets.addresses().next().map_or(0, |address| address.port());
    match arbiter.check() {
        // An unreachable arbiter may recover, and each later request tries it again.
        Ok(()) | Err(Error::Unreachable { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    let (request_sender, requests) = mpsc::channel();
    let lease = LeaseExpiry::default();
    let members_lease = lease.clone();
    let make = move |seed, now| {
        let node = Node::new(config.with_port(port), seed, now);
        Member::new(node, Box::new(application), request_sender, members_lease)
    };
    let (mailbox, driver) = drive(sockets, Box::new(make))?;
    let handle = MemberHandle { mailbox: mailbox.clone(), lease };
    let cluster = Cluster { member: handle.clone() };
    mailbox.run(|member, _| member.own_handle = Some(handle));
    thread::Builder::new()
        .name("lockward-arbiter".into())
        .spawn(move || run_arbiter_thread(arbiter, &requests, &mailbox))?;
    Ok((driver, cluster))
}

/// The arbiter thread, which sends the node's requests to the arbiter. It exits when the member is
/// dropped.
fn run_arbiter_thread(
    mut arbiter: impl Arbiter,
    requests: &Receiver<Question>,
    mailbox: &Mailbox<Member>,
) {
    let mut was_failing = false;
    while let Ok(oldest) = requests.recv() {
        // The node has abandoned every request but the latest.
        let question = requests.try_iter().last().unwrap_or(oldest);
        let result = arbiter.ask(&question).map_err(|error| error.to_string());
        let error = result.as_ref().err().cloned();
        mailbox.run(|member, now| match result {
            Ok(ruling) => {
                member.node.answer(now, ruling);
                member.arbiter_error = None;
            }
            Err(error) => member.arbiter_error = Some(error),
        });
        match &error {
            Some(error) if !was_failing => tracing::warn!("{error}; trying again"),
            None if was_failing => tracing::info!("the arbiter is responding again"),
            _ => {}
        }
        was_failing = error.is_some();
    }
}
