//! The calls and replies that wait for the mirror.
//!
//! Each file has a queue, and only its first call has a question before the mirror. A later call
//! from the same address for the same handle joins the queue even if it has no question. Otherwise
//! an UNLOCK or a CANCEL could overtake the LOCK that it undoes.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec::Vec;
use core::net::IpAddr;
use core::time::Duration;

use super::deferred::DeferredCall;
use crate::api::limits::Limit;
use crate::api::outcome::Discard;
use crate::base::name::FileHandle;
use crate::base::time::{Time, earliest};
use crate::rpc::{Endpoint, IncomingCall};
use crate::state::mirror::{Mirror, Question, QuestionId};

/// A call is dropped after this long, and its client retransmits it.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// The reply to a release is sent after this long, even if the real file is still locked.
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// One client address may use a quarter of [`Limit::Inquiries`].
const SHARE_OF_INQUIRIES: usize = 4;

/// The source address of a call, and its file handle.
type Sender = (IpAddr, FileHandle);

#[derive(Debug)]
struct QueuedCall {
    call: DeferredCall,
    sender: Sender,
    file: FileHandle,
}

/// The successful reply to a call that has released or downgraded a lock.
#[derive(Debug)]
pub(super) struct HeldReply {
    pub(super) incoming: IncomingCall,
    pub(super) results: Vec<u8>,
    file: FileHandle,
    until: Time,
}

/// Calls are identified by their serial numbers, and so are in order of arrival.
#[derive(Debug, Default)]
pub(super) struct MirrorQueue {
    calls: BTreeMap<u64, QueuedCall>,
    by_file: BTreeSet<(FileHandle, u64)>,
    by_sender: BTreeSet<(Sender, u64)>,
    count_by_address: BTreeMap<IpAddr, usize>,
    /// Each file's unanswered question, and the call that has asked it.
    questions: BTreeMap<FileHandle, (QuestionId, u64)>,
    /// The files that may have calls, but no unanswered question.
    files_to_resume: Vec<FileHandle>,
    /// Oldest first.
    replies: BTreeMap<u64, HeldReply>,
    replies_by_file: BTreeSet<(FileHandle, u64)>,
    last_reply: u64,
}

impl MirrorQueue {
    /// The file in whose queue an earlier call from the same address for this handle waits.
    #[inline]
    pub(super) fn earlier_queue(
        &self,
        incoming: &IncomingCall,
        handle: &[u8],
    ) -> Option<&FileHandle> {
        if self.calls.is_empty() {
            return None;
        }
        let sender = (incoming.origin.peer(), FileHandle::new(handle));
        let (_, serial) =
            self.by_sender.range((sender.clone(), 0)..(sender, incoming.serial)).next()?;
        Some(&self.calls.get(serial)?.file)
    }

    /// Adds a call to the queue of `file`, and asks its question unless the file already has one.
    pub(super) fn push(
        &mut self,
        io: &mut Endpoint,
        mirror: &mut Mirror,
        call: DeferredCall,
        file: FileHandle,
        question: Option<Question>,
    ) {
        let address = call.incoming.origin.peer();
        let by_peer = self.count_by_address.get(&address).copied().unwrap_or(0);
        // A question outlives a call that is dropped.
        let in_all = self.calls.len().max(self.questions.len());
        let room =
            io.limits.check_peer_share(Limit::Inquiries, in_all, by_peer, SHARE_OF_INQUIRIES);
        if let Err(limit) = room {
            return io.discard(call.incoming, Discard::Limit(limit));
        }
        let serial = call.incoming.serial;
        if let Some(question) = question
            && !self.questions.contains_key(&file)
        {
            self.questions.insert(file.clone(), (mirror.ask(&file, question), serial));
        }
        let handle = call.op().and_then(|op| op.subject()).map_or(&[][..], |subject| subject.file);
        let sender = (address, FileHandle::new(handle));
        self.by_file.insert((file.clone(), serial));
        self.by_sender.insert((sender.clone(), serial));
        *self.count_by_address.entry(address).or_default() += 1;
        self.calls.insert(serial, QueuedCall { call, sender, file });
    }

    fn take(&mut self, serial: u64) -> Option<DeferredCall> {
        let QueuedCall { call, sender, file } = self.calls.remove(&serial)?;
        let count = self.count_by_address.entry(sender.0).or_insert(1);
        *count -= 1;
        if *count == 0 {
            self.count_by_address.remove(&sender.0);
        }
        self.by_file.remove(&(file, serial));
        self.by_sender.remove(&(sender, serial));
        Some(call)
    }

    /// Ends a question, and returns the call that has asked it, unless that call has been dropped.
    pub(super) fn take_asker(&mut self, file: &FileHandle, id: QuestionId) -> Option<DeferredCall> {
        let &(_, serial) = self.questions.get(file).filter(|(asked, _)| *asked == id)?;
        self.questions.remove(file);
        self.files_to_resume.push(file.clone());
        self.take(serial)
    }

    /// Removes and returns the first call of a file that has no unanswered question.
    #[inline]
    pub(super) fn pop_ready(&mut self) -> Option<DeferredCall> {
        while let Some(file) = self.files_to_resume.last() {
            if !self.questions.contains_key(file)
                && let Some(serial) = first_of(&self.by_file, file)
            {
                return self.take(serial);
            }
            self.files_to_resume.pop();
        }
        None
    }

    pub(super) fn calls_mut(&mut self) -> impl Iterator<Item = &mut DeferredCall> {
        self.calls.values_mut().map(|queued| &mut queued.call)
    }

    /// Drops the calls from `address` that predate the boot with this state number.
    pub(super) fn drop_calls_before_reboot(
        &mut self,
        io: &mut Endpoint,
        address: IpAddr,
        state: i32,
    ) {
        let senders = self.by_sender.range(((address, FileHandle::new(&[])), 0)..);
        let mut serials: Vec<_> = senders
            .take_while(|(sender, _)| sender.0 == address)
            .map(|&(_, serial)| serial)
            .collect();
        serials.retain(|serial| {
            self.calls.get(serial).is_some_and(|queued| queued.call.predates(state))
        });
        for serial in serials {
            self.discard(io, serial, Discard::HostRebooted);
        }
    }

    fn discard(&mut self, io: &mut Endpoint, serial: u64, reason: Discard) {
        if let Some(call) = self.take(serial) {
            io.discard(call.incoming, reason);
        }
    }

    /// Drops each call that has timed out, together with its sender's later calls. If those ran, the
    /// retransmission of the dropped call would run after them, out of order.
    pub(super) fn expire(&mut self, io: &mut Endpoint) {
        while let Some(oldest) = self.calls.values().next()
            && oldest.call.incoming.arrived + CALL_TIMEOUT <= io.now()
        {
            let sender = oldest.sender.clone();
            while let Some(serial) = first_of(&self.by_sender, &sender) {
                self.discard(io, serial, Discard::MirrorBehind);
            }
        }
        if self.calls.is_empty() && self.questions.is_empty() && self.replies.is_empty() {
            // Empty collections keep memory.
            *self = Self::default();
        }
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        earliest([
            self.calls.values().next().map(|oldest| oldest.call.incoming.arrived + CALL_TIMEOUT),
            self.replies.values().next().map(|oldest| oldest.until),
        ])
    }
}

/// Held replies. Once a client has been told that a range is free, a process on the server may
/// expect to get that range.
impl MirrorQueue {
    pub(super) fn hold_reply(
        &mut self,
        io: &mut Endpoint,
        mirror: &mut Mirror,
        incoming: IncomingCall,
        file: FileHandle,
        results: &[u8],
    ) {
        let Some(incoming) = io.defer(incoming, results.len()) else { return };
        mirror.report_narrowing(&file);
        self.last_reply += 1;
        self.replies_by_file.insert((file.clone(), self.last_reply));
        let until = io.now() + REPLY_TIMEOUT;
        self.replies
            .insert(self.last_reply, HeldReply { incoming, results: results.into(), file, until });
    }

    pub(super) fn pop_reply_for(&mut self, file: &FileHandle) -> Option<HeldReply> {
        self.take_reply(first_of(&self.replies_by_file, file)?)
    }

    pub(super) fn pop_overdue_reply(&mut self, now: Time) -> Option<HeldReply> {
        let (&number, _) =
            self.replies.first_key_value().filter(|(_, reply)| reply.until <= now)?;
        self.take_reply(number)
    }

    fn take_reply(&mut self, number: u64) -> Option<HeldReply> {
        let reply = self.replies.remove(&number)?;
        self.replies_by_file.remove(&(reply.file.clone(), number));
        Some(reply)
    }
}

/// The lowest number that `index` has for `key`.
fn first_of<K: Ord + Clone>(index: &BTreeSet<(K, u64)>, key: &K) -> Option<u64> {
    let (found, number) = index.range((key.clone(), 0)..).next()?;
    if found == key { Some(*number) } else { None }
}
