//! Bugs that the simulator must catch. Each is an edit to a copy of the source, so none can
//! reach a build of Lockward.

use std::path::Path;
use std::process::Command;
use std::{fs, io};

#[derive(Debug)]
pub struct Bug {
    pub name: &'static str,
    /// Under `core/src`.
    pub file: &'static str,
    /// Must stand in the file exactly once.
    pub right: &'static str,
    pub wrong: &'static str,
}

/// Each bug must be caught by one of this many seeds, counted from 0.
pub const SEEDS_FOR_A_BUG: u64 = 5000;

pub const BUGS: &[Bug] = &[
    Bug {
        name: "a lock is granted before its host's record is stored",
        file: "nlm/manager.rs",
        right: ".map(|()| Admission::AfterWrite(id));",
        wrong: ".and_then(|()| take(&mut self.table, asker.owner_on(id))).map(Admission::Now);",
    },
    Bug {
        name: "there is no replay cache",
        file: "rpc/endpoint.rs",
        right: "self.replay.insert(self.out.now(), fingerprint, results);",
        wrong: "",
    },
    Bug {
        name: "grace ends on the first reclaim",
        file: "nlm/manager.rs",
        right: "self.hosts[id].note_reclaim(asker.route.local),",
        wrong: "self.close_grace(out),",
    },
    Bug {
        name: "a lock is freed when its grant gets no answer",
        file: "nlm/grants.rs",
        right: "_ => table.keep(waiter),\n        }\n        let Grant",
        wrong: "Delivery::InDoubt => table.keep(waiter), _ => table.retract(waiter), } let Grant",
    },
    Bug {
        name: "refusing a grant's second copy frees the lock",
        file: "rpc/caller.rs",
        right: "call.refused && call.void_copies == call.copies",
        wrong: "call.refused",
    },
    Bug {
        name: "a late notice frees the locks taken since the reboot",
        file: "nlm/recovery.rs",
        right: "free_client(id, NonZeroI32::new(state))",
        wrong: "free_client(id, None)",
    },
    Bug {
        name: "a host that missed grace may reclaim after the next restart",
        file: "nlm/recovery.rs",
        right: "entry.lapse();",
        wrong: "",
    },
    Bug {
        name: "the state number is not raised",
        file: "nsm/state.rs",
        right: "next_number(number).wrapping_add(step) & i32::MAX",
        wrong: "number",
    },
    Bug {
        name: "only the first of the readers that wait is served",
        file: "locks/offers.rs",
        right: "self.signals.push_back(Signal::Offered(waiter));",
        wrong: "self.signals.push_back(Signal::Offered(waiter)); if true { return; }",
    },
    Bug {
        name: "a shared grant is sent again while its owner waits to upgrade",
        file: "locks/offers.rs",
        right: "self.offers.get(&claim).is_some_and(|offer| !offer.cancelled)",
        wrong: "self.offers.get(&claim).is_some_and(|offer| !offer.cancelled && claim.mode != Mode::Shared)",
    },
    Bug {
        name: "a saved table is not voided at the start",
        file: "server/keeper.rs",
        right: "if self.wants_header() { self.header().put() } else { Header::delete() }",
        wrong: "self.header().put()",
    },
    Bug {
        name: "an answer leaves before its change is stored",
        file: "outbox.rs",
        right: "journal.is_guarding && !self.is_neutral",
        wrong: "journal.is_guarding && !self.is_neutral && !self.mirrors_table",
    },
    Bug {
        name: "the replay cache does not outlive a restart",
        file: "server/keeper.rs",
        right: "self.io.replay.set_key(header.replay_key);",
        wrong: "",
    },
    Bug {
        name: "a refusal frees a lock whose grant an earlier run had sent",
        file: "nlm/grants.rs",
        right: "io.doubt(call);",
        wrong: "",
    },
    Bug {
        name: "the table of a restored copy is trusted",
        file: "server/keeper.rs",
        right: "header.filter(|_| self.nlm.manager.stale.is_none())",
        wrong: "header.filter(|_| self.nlm.manager.stale != Some(crate::Staleness::RolledBack))",
    },
    Bug {
        name: "a stale store with no host brings no grace period",
        file: "nlm/recovery.rs",
        right: "hosts > 0 || self.stale.is_some()",
        wrong: "hosts > 0",
    },
    Bug {
        name: "lost commits are not written again, but for the hosts",
        file: "server/keeper.rs",
        right: "journal.add(self.nlm.records().chain([self.unnotified()]));",
        wrong: "journal.add([self.unnotified()]);",
    },
    Bug {
        name: "lost commits are not written again, but for the locks",
        file: "server/rewrite.rs",
        right: "records.extend(self.client_records());",
        wrong: "",
    },
    Bug {
        name: "a standby takes the address after its term has ended",
        file: "failover.rs",
        right: "Stage::Activating(..) if !may_serve",
        wrong: "Stage::Activating(..) if self.is_stopping",
    },
    Bug {
        name: "a stopping server gives the lease up before its last write",
        file: "failover.rs",
        right: "&[Step::BeginStop, Step::ReleaseAddress, Step::FinishStop]",
        wrong: "&[Step::BeginStop, Step::ReleaseAddress]",
    },
    Bug {
        name: "a lease leaves no room for a slow clock",
        file: "lease.rs",
        right: "(self.length - self.length / 10)",
        wrong: "self.length",
    },
    Bug {
        name: "a server answers after its lease has ended",
        file: "server/mod.rs",
        right: "self.serves_until.is_some_and(|until| until <= now)",
        wrong: "self.serves_until.is_some_and(|until| until + CHECK_STORE_AFTER <= now)",
    },
    Bug {
        name: "an owner is the same at every address of the server",
        file: "nlm/manager.rs",
        right: "server_address: self.route.local,",
        wrong: "server_address: self.route.with_any_source().local,",
    },
    Bug {
        name: "an owner is the same over both transports",
        file: "nlm/handler.rs",
        right: "transport: origin.transport(),",
        wrong: "transport: crate::Transport::Udp,",
    },
    Bug {
        name: "a grant is sent although another mount would take it",
        file: "locks/mounts.rs",
        right: "if let Some(owner) = twin {",
        wrong: "if let Some(owner) = twin.filter(|_| false) {",
    },
    Bug {
        name: "locks stay with a server address that is gone",
        file: "nlm/addresses.rs",
        right: "self.table.replace_server_address(id, old, route.local);",
        wrong: "",
    },
    Bug {
        name: "no notification leaves once the address that was called is gone",
        file: "nsm/notices.rs",
        right: "route: route.with_any_source(), our_name: 0",
        wrong: "route, our_name: 0",
    },
    Bug {
        name: "a notification has no name that FreeBSD can match",
        file: "nsm/service.rs",
        right: "names.push(Name::new(local.to_string().as_bytes()));",
        wrong: "",
    },
    Bug {
        name: "a clone's reboot counts by its name alone",
        file: "nlm/reboots.rs",
        right: "if is_from_name && addresses.contains(&address) {",
        wrong: "if is_from_name || addresses.contains(&address) {",
    },
    Bug {
        name: "any answer to SM_STAT confirms a clone's reboot",
        file: "nlm/monitoring.rs",
        right: "if probed.answer == Some(Some(state)) {",
        wrong: "if probed.answer.is_some() {",
    },
    Bug {
        name: "a silent client has moved, though its name never had its address",
        file: "nlm/monitoring.rs",
        right: " && !entry.record.name_addresses.is_empty()",
        wrong: "",
    },
    Bug {
        name: "a clone's UNLOCK frees the lock",
        file: "nlm/handler.rs",
        right: "if addresses.contains(&holder.host.address) && addresses.contains(&asker.route.peer) {",
        wrong: "if addresses.contains(&holder.host.address) {",
    },
    Bug {
        name: "a clone reclaims with the right of another",
        file: "nlm/reclaims.rs",
        right: "if !addresses.contains(&asker.route.peer) {",
        wrong: "if addresses.is_empty() {",
    },
    Bug {
        name: "a reclaim from a client's second address is refused",
        file: "nlm/reclaims.rs",
        right: "entry.right = Right::All;",
        wrong: "return Ok(None);",
    },
    Bug {
        name: "a late reclaim is granted whatever has happened to its file",
        file: "nlm/reclaims.rs",
        right: "has_right && !self.table.may_have_granted_on(wanted.file.as_bytes())",
        wrong: "has_right",
    },
    Bug {
        name: "a late reclaim gives back the right to reclaim everything",
        file: "nlm/hosts.rs",
        right: "        if !self[id].record.lapsed {\n",
        wrong: "        if self[id].record.lapsed || !self[id].record.lapsed {\n",
    },
    Bug {
        name: "a waiter that stops polling loses a lock that it may have heard of",
        file: "nlm/grants.rs",
        right: "                && !table.may_have_heard(waiter)\n            {\n                let (lock",
        wrong: "            {\n                let (lock",
    },
    Bug {
        name: "a CANCEL_MSG that crosses a grant leaves the lock",
        file: "nlm/handler.rs",
        right: "self.grants.cancel(self.io, table, waiter);",
        wrong: "table.keep(waiter);",
    },
    Bug {
        name: "a grant leaves before its lock is stored",
        file: "outbox.rs",
        right: "Some(journal) => journal.hold(Message::Checkpoint(token)),",
        wrong: "Some(_) => self.reached_checkpoints.push_back(token),",
    },
    Bug {
        name: "a dead node's locks are freed before its journal is done",
        file: "dlm/master.rs",
        right: "self.queues.reset(|node| view.is_recovering(node));",
        wrong: "self.queues.reset(|_| false);",
    },
    Bug {
        name: "a new master grants before the old one's journal is done",
        file: "dlm/master.rs",
        right: "self.queues.is_frozen = !self.unknown.is_empty();",
        wrong: "",
    },
    Bug {
        name: "a message of an earlier view counts",
        file: "dlm/node/routing.rs",
        right: "header.epoch != view.epoch",
        wrong: "header.epoch > view.epoch",
    },
    Bug {
        name: "a member that is put out leaves the view before its lease has ended",
        file: "dlm/roster/mod.rs",
        right: "seat.expires <= now",
        wrong: "seat.expires <= now || seat.is_barred",
    },
    Bug {
        name: "a node gives up a lock while it has a request out",
        file: "dlm/users/line.rs",
        right: "if let Some(asked) = &mut self.asked {",
        wrong: "if let Some(asked) = self.asked.as_mut().filter(|_| needed == self.granted) {",
    },
    Bug {
        name: "a release during a change of view invalidates nothing",
        file: "dlm/node/routing.rs",
        right: "Session::Open(false)",
        wrong: "Session::Open(true)",
    },
];

pub fn workspace() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

impl Bug {
    /// Builds the simulator with this bug under `target/planted`, and gives its complaint, if any.
    pub fn hunt(&self) -> io::Result<Option<String>> {
        let copy = workspace().join("target/planted");
        sync(workspace(), &copy)?;
        let file = copy.join("core/src").join(self.file);
        fs::write(&file, fs::read_to_string(&file)?.replacen(self.right, self.wrong, 1))?;
        let output = Command::new(env!("CARGO"))
            .args(["simulate", "run", &format!("0..{SEEDS_FOR_A_BUG}")])
            .args(self.file.starts_with("dlm/").then_some("--dlm"))
            .current_dir(&copy)
            .env("CARGO_TARGET_DIR", "target")
            .output()?;
        let printed = String::from_utf8_lossy(&output.stderr);
        match printed.lines().find(|line| line.starts_with("seed ")) {
            None if !output.status.success() => Err(io::Error::other(printed.into_owned())),
            complaint => Ok(complaint.map(str::to_owned)),
        }
    }
}

/// Makes `to` a copy of `from`. Equal files are left alone, so Cargo builds only what has changed.
fn sync(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)?.chain(fs::read_dir(to)?) {
        let name = entry?.file_name();
        let (from, to) = (from.join(&name), to.join(&name));
        if ["target", ".git", "corpus"].iter().any(|skipped| name == *skipped) {
            continue;
        } else if from.is_dir() {
            sync(&from, &to)?;
        } else if !from.exists() {
            if to.is_dir() { fs::remove_dir_all(&to) } else { fs::remove_file(&to) }?;
        } else if fs::read(&to).ok() != Some(fs::read(&from)?) {
            fs::write(&to, fs::read(&from)?)?;
        }
    }
    Ok(())
}
