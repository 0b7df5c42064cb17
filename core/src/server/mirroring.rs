//! Connects the mirror to its back end, and passes its findings to the requests that wait for them.

use alloc::boxed::Box;

use super::LockServer;
use crate::api::event::Event;
use crate::api::mirror::{Call, Denial};
use crate::base::time::Time;
use crate::state::mirror::Finding;
use crate::state::table::{LockSummary, Span};

impl LockServer {
    /// Holds the table's byte-range locks on the real files too. See [`mirror`](crate::mirror).
    ///
    /// `back_end` runs inside the machine and must not block. It starts each call, and the result is
    /// given to [`Self::finish_mirror_call`]. Set the back end once, before the server runs. The
    /// back end must release all its locks when the server is dropped.
    pub fn set_mirror(&mut self, back_end: impl FnMut(Call) + Send + 'static) {
        let Self { shared, io, nlm, .. } = self;
        shared.mirror.start(io.now(), &io.limits, &mut shared.table, Box::new(back_end));
        nlm.on_mirror_started(io);
        self.finish();
    }

    /// Supplies the result of a call that this server has given to its mirror's back end.
    pub fn finish_mirror_call(&mut self, now: Time, call: Call, result: Result<(), Denial>) {
        if self.begin_input(now) {
            self.shared.mirror.finish_call(&mut self.shared.table, call, result);
            self.finish();
        }
    }

    /// Lets the mirror work until it has a finding, and acts on that. Returns whether it had one.
    #[inline]
    pub(super) fn advance_mirror(&mut self) -> bool {
        let Self { shared, io, nlm, local, .. } = self;
        let Some((file, finding)) = shared.mirror.poll(io.now(), &mut shared.table) else {
            return false;
        };
        match finding {
            Finding::Answer(id, result) => {
                nlm.on_mirror_answer(shared, io, &file, id, &result);
                local.on_mirror_answer(shared, &mut io.storage, nlm.hosts(), id, result);
            }
            // An NLM waiter cannot be told. It stays, and its next poll asks the mirror again.
            Finding::WaitFailed(range, mode, kind) => {
                let span = Span { file: file.as_bytes(), range, mode };
                local.refuse_waits(&mut shared.table, span, kind);
            }
            Finding::Narrowed => nlm.on_mirror_narrowed(io, &file),
            Finding::Covered => nlm.on_mirror_covered(io),
            Finding::Lost(LockSummary { client, number: svid, range, mode }, cause) => {
                let holder = nlm.hosts().host(client).cloned();
                io.events.report(Event::MirrorLost { file, range, mode, holder, svid, cause });
            }
            Finding::Regained => io.events.report(Event::MirrorRegained { file }),
            Finding::Failed(failure) => io.events.report(Event::MirrorFailed { file, failure }),
        }
        true
    }
}
