//! Calls to a client's lock manager: where they go, and the _RES calls that answer _MSG calls.
//!
//! In the asynchronous form of NLM, the result of a call such as LOCK_MSG is a separate call such
//! as LOCK_RES (XNFS, NLM_LOCK_MSG). The macOS client uses only this form.

use alloc::collections::BTreeMap;
use core::net::IpAddr;
use core::time::Duration;

use super::wire;
use crate::api::event::{Delivery, Event};
use crate::api::events::Events;
use crate::api::limits::{Limit, Limits};
use crate::base::procedure::NLM;
use crate::rpc::{
    Auth, CallId, Completion, IncomingCall, ReplySource, Request, RetryPolicy, RpcClient, Target,
};
use crate::storage::Release;

/// Longer retries would be useless, because macOS retransmits an unanswered _MSG after 4 s.
const RESULT_RETRY_POLICY: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_secs(5), give_up_after: Duration::from_secs(5) };

/// The lock manager of the host that sent `incoming`.
///
/// A request carries no callback address, so a callback goes to the request's source address, with
/// the request's transport and NLM version. It must come from the server address that the client
/// called, because Linux refuses a grant from any other address.
pub(super) fn target_of(incoming: &IncomingCall) -> Target {
    Target {
        route: incoming.origin.path.route(),
        local_port: incoming.origin.our_port(),
        transport: incoming.origin.transport(),
        program: NLM,
        version: incoming.procedure.version,
        reply_source: ReplySource::CalledAddress,
    }
}

/// The _RES calls that have not been sent yet.
#[derive(Debug, Default)]
pub(super) struct ResultCalls {
    /// The client address that each call goes to.
    unsent: BTreeMap<CallId, IpAddr>,
}

impl ResultCalls {
    /// Sends the _RES for a _MSG call.
    pub(super) fn send(
        &mut self,
        limits: &Limits,
        events: &mut Events,
        rpc: &mut RpcClient,
        incoming: &IncomingCall,
        results: &[u8],
    ) {
        let peer = incoming.origin.peer();
        if let Err(limit) = limits.check(Limit::UnsentResults, self.unsent.len() + 1) {
            events.report(Event::LimitReached { peer, limit });
            return;
        }
        let call = rpc.start(Request {
            target: target_of(incoming),
            procedure: incoming.procedure.number + wire::FORM_OFFSET,
            args: results.into(),
            write_prefix: None,
            auth: Auth::Root,
            release: Release::AfterCommit,
            completion: Completion::OneWay,
            retry_policy: RESULT_RETRY_POLICY,
        });
        self.unsent.insert(call, peer);
    }

    /// If `call` was a _RES that could not be delivered, reports that.
    pub(super) fn call_ended(&mut self, events: &mut Events, call: CallId, delivery: Delivery) {
        if let Some(peer) = self.unsent.remove(&call)
            && delivery != Delivery::Accepted
        {
            events.report(Event::ResultUndelivered { peer });
        }
    }
}
