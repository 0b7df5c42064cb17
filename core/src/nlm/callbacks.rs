//! Calling a client's lock manager, and the results of its _MSG calls.

use alloc::collections::BTreeMap;
use core::net::IpAddr;
use core::time::Duration;

use super::wire;
use crate::api::event::{Delivery, Event};
use crate::api::events::Events;
use crate::api::limits::Limit;
use crate::api::limits::Limits;
use crate::base::procedure::NLM;
use crate::rpc::RpcClient;
use crate::rpc::{
    Auth, CallId, Completion, IncomingCall, ReplySource, Request, RetryPolicy, Target,
};
use crate::storage::Release;

/// After this the client has sent its _MSG again.
const RESULT_PATIENCE: RetryPolicy =
    RetryPolicy { fast_for: Duration::from_secs(5), give_up_after: Duration::from_secs(5) };

/// The caller's own lock manager, reached the way that it reached us.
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

/// The _RES calls that have not left yet, and whom each is for.
#[derive(Debug, Default)]
pub(super) struct Results(BTreeMap<CallId, IpAddr>);

impl Results {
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
        if let Err(limit) = limits.check(Limit::UnsentResults, self.0.len() + 1) {
            return events.report(Event::LimitReached { peer, limit });
        }
        let call = rpc.start(Request {
            target: target_of(incoming),
            procedure: incoming.procedure.number + wire::NEXT_FORM,
            args: results.into(),
            write_prefix: None,
            auth: Auth::Root,
            release: Release::AfterCommit,
            completion: Completion::OneWay,
            retry_policy: RESULT_PATIENCE,
        });
        self.0.insert(call, peer);
    }

    pub(super) fn call_ended(&mut self, events: &mut Events, (call, delivery): (CallId, Delivery)) {
        if let Some(peer) = self.0.remove(&call)
            && delivery != Delivery::Accepted
        {
            events.report(Event::ResultUndelivered { peer });
        }
    }
}
