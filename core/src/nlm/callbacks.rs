//! Calling a client's lock manager, and the results of its _MSG calls.

use alloc::collections::BTreeMap;
use core::net::IpAddr;
use core::time::Duration;

use super::wire;
use crate::api::event::{Delivery, Event};
use crate::api::limits::Limit;
use crate::base::procedure::NLM;
use crate::rpc::{CallId, Endpoint, Exchange, Patience, Request, Style, Target};

/// After this the client has sent its _MSG again.
const RESULT_PATIENCE: Patience =
    Patience { brisk: Duration::from_secs(5), in_all: Duration::from_secs(5) };

/// The caller's own lock manager, reached the way that it reached us.
pub(super) fn target_of(exchange: &Exchange) -> Target {
    Target {
        route: exchange.origin.path.route(),
        local_port: exchange.origin.our_port(),
        transport: exchange.origin.transport(),
        program: NLM,
        version: exchange.procedure.version,
    }
}

/// The _RES calls that have not left yet, and whom each is for.
#[derive(Debug, Default)]
pub(super) struct Results(BTreeMap<CallId, IpAddr>);

impl Results {
    /// Sends the _RES for a _MSG call.
    pub(super) fn send(&mut self, io: &mut Endpoint, exchange: &Exchange, results: &[u8]) {
        let peer = exchange.origin.peer();
        if let Err(limit) = io.limits.check(Limit::UnsentResults, self.0.len() + 1) {
            return io.out.event(Event::LimitReached { peer, limit });
        }
        let call = io.call(Request {
            target: target_of(exchange),
            procedure: exchange.procedure.number + wire::NEXT_FORM,
            args: results.into(),
            style: Style::OneWay,
            patience: RESULT_PATIENCE,
        });
        self.0.insert(call, peer);
    }

    pub(super) fn call_ended(&mut self, io: &mut Endpoint, (call, delivery): (CallId, Delivery)) {
        if let Some(peer) = self.0.remove(&call)
            && delivery != Delivery::Accepted
        {
            io.out.event(Event::ResultUndelivered { peer });
        }
    }
}
