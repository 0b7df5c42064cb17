//! What a host asks of the server.

use lockward_core::{Event, Machine};

use super::{HostId, World};
use crate::internal::nlm::{Ask, CANCEL, Holder, LOCK, Status, TEST, UNLOCK};
use crate::internal::rpc::{self as wire, Call, Cursor, Reply};

/// A request that has been sent, and whose reply may come later.
#[derive(Debug, Clone)]
pub struct Sent {
    host: HostId,
    ask: Ask,
    pub call: Call,
}

impl<M: Machine<Event = Event>> World<M> {
    pub fn try_call(&mut self, host: HostId, call: Call) -> Option<Reply> {
        let call = self.numbered(call);
        self.send_bytes(host, &call.encode());
        self.reply(host, call.xid)
    }

    /// The results of a call that must be answered at once.
    pub fn call(&mut self, host: HostId, call: Call) -> Vec<u8> {
        self.try_call(host, call).expect("a reply").expect("no RPC error")
    }

    /// The request with the host's name and state number. Reclaims have none, as on Linux.
    pub fn as_host(&self, host: HostId, ask: Ask) -> Ask {
        let state = if ask.reclaim { 0 } else { self[host].state };
        Ask { name: self[host].name.clone(), state, ..ask }
    }

    pub fn send(&mut self, host: HostId, procedure: u32, ask: Ask) -> Sent {
        let ask = self.as_host(host, ask);
        let sent = Sent { host, call: self.numbered(ask.call(procedure)), ask };
        self.resend(&sent);
        sent
    }

    /// Sends the very same bytes again.
    pub fn resend(&mut self, sent: &Sent) {
        self.send_bytes(sent.host, &sent.call.encode());
    }

    fn results(&mut self, sent: &Sent) -> Option<(Status, Option<Holder>)> {
        let results = self.reply(sent.host, sent.call.xid)?.expect("no RPC error");
        Some(sent.ask.results(sent.call.procedure, &results))
    }

    pub fn status(&mut self, sent: &Sent) -> Option<Status> {
        self.results(sent).map(|(status, _)| status)
    }

    pub fn ask(&mut self, host: HostId, procedure: u32, ask: Ask) -> Status {
        let sent = self.send(host, procedure, ask);
        self.status(&sent).expect("a reply")
    }

    pub fn lock(&mut self, host: HostId, ask: Ask) -> Status {
        self.ask(host, LOCK, ask)
    }

    /// A LOCK that must be granted.
    #[track_caller]
    pub fn hold(&mut self, host: HostId, ask: Ask) {
        assert_eq!(self.lock(host, ask), Status::Granted);
    }

    /// A LOCK that must block.
    #[track_caller]
    pub fn wait(&mut self, host: HostId, ask: Ask) {
        assert_eq!(self.lock(host, ask.waiting()), Status::Blocked);
    }

    #[track_caller]
    pub fn unlock(&mut self, host: HostId, ask: Ask) {
        assert_eq!(self.ask(host, UNLOCK, ask), Status::Granted);
    }

    pub fn cancel(&mut self, host: HostId, ask: Ask) -> Status {
        self.ask(host, CANCEL, ask.waiting())
    }

    /// Who is in the way of an owner that has nothing. TEST must give a definite answer.
    #[track_caller]
    pub fn holder(&mut self, host: HostId, ask: Ask) -> Option<Holder> {
        let sent = self.send(host, TEST, ask.by(999));
        let (status, holder) = self.results(&sent).expect("a reply");
        assert!(matches!(status, Status::Granted | Status::Denied), "{status:?}");
        holder
    }

    /// The offset and the length of the lock in the way.
    #[track_caller]
    pub fn held(&mut self, host: HostId, ask: Ask) -> Option<(u64, u64)> {
        self.holder(host, ask).map(|holder| holder.range)
    }

    /// The offset and the length in each grant that the host has been sent.
    pub fn grants(&self, host: HostId) -> Vec<(u64, u64)> {
        self[host].services.grants().iter().map(|grant| (grant.offset, grant.length)).collect()
    }

    pub fn notify(&mut self, from: HostId, name: impl AsRef<[u8]>, state: u32) {
        assert_eq!(self.call(from, wire::notify(name, state)), []);
    }

    /// The host takes its next state number, and says so.
    pub fn reboot(&mut self, host: HostId) {
        self[host].state += 2;
        self.notify(host, self[host].name.clone(), self[host].state);
    }

    pub fn server_state(&mut self, host: HostId) -> u32 {
        let results = self.call(host, wire::stat());
        let mut c = Cursor(&results);
        assert_eq!(c.u32(), 0);
        c.u32()
    }
}
