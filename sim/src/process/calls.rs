//! A process's calls: their bytes, their resends, and finding their answers.

use lockward_testkit::internal::nlm::{self, Ask};
use lockward_testkit::internal::rpc::{Call, Cursor};

use super::{RESEND_AFTER, Rpc, Step};
use crate::beliefs::{Item, Rights};
use crate::host::{Label, System};
use crate::network::Postmark;
use crate::world::World;

impl World {
    pub(super) fn call(&mut self, owner: usize, item: Item, step: Step, is_reclaim: bool) {
        let handle = self.handle_for(owner, item, step);
        let (host, system) = (&self.hosts[self.processes[owner].host], self.system(owner));
        let procedure = match step {
            Step::Test => nlm::TEST,
            Step::Cancel { .. } => nlm::CANCEL,
            Step::Take { .. } if item.is_share() => nlm::SHARE,
            Step::Take { .. } if system == System::Windows => nlm::NM_LOCK,
            Step::Take { .. } => nlm::LOCK,
            Step::Release if item.is_share() => nlm::UNSHARE,
            Step::Release => nlm::UNLOCK,
        };
        let ((offset, length), cookie, svid) =
            (item.offset_and_length(), self.rng.u64(..), self.processes[owner].svid);
        let ask = Ask {
            cookie: cookie.to_be_bytes().into(),
            name: host.name.clone().into(),
            owner: format!("{svid}@client").into(),
            exclusive: item.rights == Rights::EXCLUSIVE,
            block: matches!(step, Step::Take { block: true } | Step::Cancel { .. }),
            reclaim: is_reclaim,
            state: match system {
                System::Windows => 0,
                System::Linux if is_reclaim => 0,
                _ => host.state_number(),
            },
            access: item.rights.access,
            deny: item.rights.deny,
            ..nlm::bytes(offset, length).by(svid).of(handle)
        };
        self.trace(format_args!(
            "owner {owner} asks {step:?} {item:?}{}",
            if is_reclaim { " as a reclaim" } else { "" }
        ));
        let (xid, sent_in) = (self.rng.u32(..), self.phase);
        self.processes[owner].rpc = Some(Rpc {
            is_reclaim,
            procedure,
            item,
            cookie,
            xid,
            ask,
            sent_in,
            resent_as_new: false,
        });
        self.transmit(owner);
    }

    fn handle_for(&mut self, owner: usize, item: Item, step: Step) -> Vec<u8> {
        let host = self.processes[owner].host;
        match &self.server.nfs {
            // Through any of many exports, so that the server keeps meeting new handles.
            Some(nfs) if step == Step::Test => nfs.handle_in(item.file, self.rng.u8(..)),
            Some(nfs) => nfs.handle(item.file, host),
            None => self.embedder.handle(item.file, host),
        }
    }

    fn transmit(&mut self, owner: usize) {
        let (host, Some(rpc)) = (self.processes[owner].host, &self.processes[owner].rpc) else {
            return;
        };
        let Rpc { procedure, item, cookie, xid, is_reclaim, .. } = *rpc;
        let form = if let System::MacOs { .. } = self.system(owner) { nlm::MSG } else { 0 };
        let message = Call { xid, ..rpc.ask.call(procedure + form) }.encode();
        let label = Label::Request {
            owner,
            boots: self.hosts[host].boots,
            cookie,
            xid,
            procedure,
            item,
            is_reclaim,
        };
        self.call_server(host, self.processes[owner].mount, message, label);
        self.set_alarm(owner, RESEND_AFTER, Self::retransmit);
    }

    fn retransmit(&mut self, owner: usize) {
        let as_new = self.system(owner) == System::MacOs { new_xid_for_each_resend: true };
        if let Some(rpc) = self.processes[owner].rpc.as_mut().filter(|_| as_new) {
            (rpc.xid, rpc.resent_as_new) = (self.rng.u32(..), true);
        }
        let process = &self.processes[owner];
        self.hosts[process.host].mounts[process.mount].stream = None;
        self.transmit(owner);
    }

    pub(crate) fn take_reply(&mut self, host: usize, postmark: Postmark, xid: u32, results: &[u8]) {
        // The reply to a _MSG is empty.
        self.take_results(host, postmark, results, |rpc| rpc.xid == xid && !results.is_empty());
    }

    pub(crate) fn take_result(
        &mut self,
        host: usize,
        postmark: Postmark,
        procedure: u32,
        results: &[u8],
    ) {
        let cookie = Cursor(results).opaque();
        self.take_results(host, postmark, results, |rpc| {
            (rpc.procedure, &rpc.ask.cookie) == (procedure, &cookie)
        });
    }

    fn take_results(
        &mut self,
        host: usize,
        postmark: Postmark,
        results: &[u8],
        fits: impl Fn(&Rpc) -> bool,
    ) {
        for owner in self.owners_on(host) {
            let Some(rpc) = self.processes[owner].rpc.take_if(|rpc| fits(rpc)) else { continue };
            let (status, _) = rpc.ask.results(rpc.procedure, results);
            self.trace(format_args!(
                "owner {owner} is answered {status:?} by run {}",
                postmark.run
            ));
            match rpc.is_reclaim {
                true => self.reclaim_answered(owner, rpc.item, status, postmark),
                false => self.task_answered(owner, status, postmark.run, rpc.sent_in),
            }
        }
    }
}
