//! Reaching a running node.

use std::sync::mpsc::{self, Receiver};
use std::{io, thread};

use lockward_core::dlm::{Config, Mode, Node, Question, Refusal, Resource, Wait};
use lockward_core::{Seed, Time};
use lockward_store::Error;
use lockward_store::dlm::Arbiter;

use super::guard::Guard;
use super::lease::Term;
use super::member::{Application, Member, MemberHandle};
use super::watch::{Feed, Watch};
use crate::engine::{Mailbox, StartError};
use crate::sockets::Sockets;

/// Takes locks through a node. Its futures run on any executor, and clones are cheap.
#[derive(Debug, Clone)]
pub struct Cluster {
    member: MemberHandle,
}

impl Cluster {
    /// Takes a lock for a new user, who excludes this node's other users too. Dropping the future
    /// withdraws the request.
    pub async fn lock(&self, resource: Resource, mode: Mode, wait: Wait) -> Result<Guard, Refusal> {
        Guard::acquire(self.member.clone(), resource, mode, wait).await
    }

    /// Refuses all requests, tells the holders, and leaves once their guards are dropped. Stop the
    /// node after this: one that is stopped before counts as dead, and its journal is replayed.
    pub async fn leave(&self) {
        let watch = Watch::default();
        let feed = Feed(watch.clone());
        self.member.mailbox.run(|member, now| member.leave(now, feed));
        watch.until(|news| news.has_ended.then_some(())).await;
    }
}

/// For a runtime: listens, and has `drive` make its driver of the sockets and the machine.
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
        // That may pass, and each question will show whether it has.
        Ok(()) | Err(Error::Unreachable { .. }) => {}
        Err(error) => return Err(error.into()),
    }
    let (questions, asked) = mpsc::channel();
    let lease = Term::default();
    let members_lease = lease.clone();
    let make = move |seed, now| {
        let node = Node::new(config.with_port(port), seed, now);
        Member::new(node, Box::new(application), questions, members_lease)
    };
    let (mailbox, driver) = drive(sockets, Box::new(make))?;
    let handle = MemberHandle { mailbox: mailbox.clone(), lease };
    let cluster = Cluster { member: handle.clone() };
    mailbox.run(|member, _| member.own_handle = Some(handle));
    thread::Builder::new()
        .name("lockward-arbiter".into())
        .spawn(move || consult(arbiter, &asked, &mailbox))?;
    Ok((driver, cluster))
}

/// Ends when the member is dropped.
fn consult(mut arbiter: impl Arbiter, asked: &Receiver<Question>, mailbox: &Mailbox<Member>) {
    let mut was_failing = false;
    while let Ok(oldest) = asked.recv() {
        // The node has abandoned every request but the latest.
        let question = asked.try_iter().last().unwrap_or(oldest);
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
