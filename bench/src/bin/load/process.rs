//! One process of a client: its round of calls, and the answers that they must get.

use std::time::Instant;

use anyhow::{bail, ensure};
use lockward_testkit::internal::nlm::{Ask, LOCK, Status, TEST, UNLOCK};
use lockward_testkit::internal::rpc::Reply;

const ROUND: [(u32, Status); 3] =
    [(LOCK, Status::Granted), (TEST, Status::Denied), (UNLOCK, Status::Granted)];

pub struct Process {
    ask: Ask,
    /// Encoded once, as the load must cost less than the server.
    calls: [Vec<u8>; ROUND.len()],
    step: usize,
    /// When the call that is out was first sent.
    pub sent: Option<Instant>,
}

impl Process {
    pub fn new(ask: Ask) -> Self {
        let stranger = ask.clone().by(0);
        let call = |procedure| if procedure == TEST { &stranger } else { &ask }.call(procedure);
        Self {
            calls: ROUND.map(|(procedure, _)| call(procedure).encode()),
            ask,
            step: 0,
            sent: None,
        }
    }

    pub fn is_between_rounds(&self) -> bool {
        self.step == 0
    }

    pub fn begin_call(&mut self, xid: u32, now: Instant) {
        self.calls[self.step][..4].copy_from_slice(&xid.to_be_bytes());
        self.sent = Some(now);
    }

    pub fn call(&self) -> &[u8] {
        &self.calls[self.step]
    }

    /// Gives the time at which the call was sent, or `None` for a second copy of an earlier reply.
    pub fn take_reply(&mut self, xid: u32, reply: Reply) -> anyhow::Result<Option<Instant>> {
        let Some(sent) = self.sent.take_if(|_| self.calls[self.step][..4] == xid.to_be_bytes())
        else {
            return Ok(None);
        };
        let (procedure, wanted) = ROUND[self.step];
        let Ok(results) = reply else { bail!("procedure {procedure} was rejected: {reply:?}") };
        let (status, holder) = self.ask.results(procedure, &results);
        ensure!(status == wanted, "procedure {procedure} got {status:?}, and not {wanted:?}");
        let held = (self.ask.offset, self.ask.length);
        ensure!(holder.is_none_or(|holder| holder.range == held), "TEST has named another lock");
        self.step = (self.step + 1) % ROUND.len();
        Ok(Some(sent))
    }
}
